"""What a calibration's own shot noise adds. All circuits that use it share that error."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from ..readout.rates import PLANNING_RATES, Calibration
from ..support.bits import Array, unpack
from .linear import LinearEstimator

SHARE = 0.5  # of δ

Weighted = Sequence[tuple[float, LinearEstimator]]


def calibration_of(parts: Weighted) -> Calibration | None:
    calibrations = (estimator.incidence.calibration for _, estimator in parts)
    return next(filter(None, calibrations), None)


def rate_variances(calibration: Calibration) -> Array:
    """(wires, 2), by Laplace's rule, so that a rate which showed no error is still uncertain."""
    rates = np.add(calibration.errors, 1) / np.add(calibration.trials, 2)
    return rates * (1 - rates) / calibration.trials


def split_delta(parts: Weighted, delta: float, adaptive: bool = False) -> tuple[float, float]:
    """Return the δ that is left for the shots, and a bound on the calibration's bias at the rest.

    It holds for every state at once, so also for one that was trained with this calibration. An
    `adaptive` sum has plans or weights that were chosen from corrected outcomes.
    """
    calibration = calibration_of(parts)
    if calibration is None:
        return delta, 0.0
    # A reference may come from corrected outcomes too, and it shapes shares and masks.
    adaptive |= any(e.tuned_shares is not None or e.incidence.windows is not None for _, e in parts)
    own = SHARE * delta if adaptive else SHARE * delta / 2
    errors = _rate_errors(calibration, own)
    shifts = 2 * errors.max(axis=1) / calibration._contrasts  # of the mean of a corrected Z
    uniform, exposures = 0.0, np.zeros(len(shifts))
    for weight, estimator in parts:
        incidence = estimator.incidence
        sizes = np.abs(weight * estimator.table.coeffs[incidence.terms] * estimator.shares)
        entries = np.flatnonzero(sizes)
        if not len(entries) or incidence.places is None:
            continue
        uniform += sizes @ (incidence.products(1 + shifts) - 1)
        rows, qubits = np.nonzero(unpack(incidence.supports[entries], estimator.table.qubits))
        places = incidence.places[incidence.owners[entries[rows]], qubits]
        exposures += np.bincount(places, sizes[entries[rows]], len(shifts))
    contrasts = calibration._contrasts - errors.sum(axis=1)
    if adaptive or contrasts.min() <= 0:
        return (1 - SHARE) * delta, uniform
    # To first order the qubits' errors are independent, and Bernstein's inequality adds them up.
    higher = uniform - exposures @ (shifts * (1 - errors.sum(axis=1) / contrasts))
    steps = (2 * exposures / contrasts)[:, None] / calibration.trials
    rates = np.minimum(calibration.rates + errors, 0.5)
    variance = (steps**2 * calibration.trials * rates * (1 - rates)).max(axis=1).sum()
    # The worst state picks one rate of each qubit, and its sign.
    log_term = math.log(len(PLANNING_RATES) / own) + np.count_nonzero(exposures) * math.log(4)
    first = math.sqrt(2 * variance * log_term) + 2 / 3 * steps.max() * log_term
    return (1 - SHARE) * delta, min(uniform, first + higher)


def check_calibration(
    parts: Weighted, delta: float, precision: float, adaptive: bool = False
) -> None:
    """Refuse a precision that no number of shots could reach with this calibration."""
    check_floor(split_delta(parts, delta, adaptive)[1], precision)


def check_floor(floor: float, precision: float) -> None:
    """The same, given what the calibration adds to the bound."""
    if floor >= precision:
        raise ValueError(
            f"precision={precision:g} is out of reach: the shot noise of calibration= alone adds "
            f"{floor:.3g} to the bound. Calibrate with {math.ceil((2 * floor / precision) ** 2)} "
            "times the shots, or ask for less."
        )


@lru_cache(maxsize=8)  # every output asks for the same
def _rate_errors(calibration: Calibration, delta: float) -> Array:
    """(wires, 2): Clopper-Pearson limits on the error of every rate, which hold together."""
    from scipy.special import betaincinv

    errors, trials = np.array(calibration.errors), np.array(calibration.trials)
    tail = delta / (2 * errors.size)
    low = np.where(errors > 0, betaincinv(np.maximum(errors, 1), trials - errors + 1, tail), 0)
    high = 1 - betaincinv(trials - errors, errors + 1, tail)
    return np.maximum(high - calibration.rates, calibration.rates - low)
