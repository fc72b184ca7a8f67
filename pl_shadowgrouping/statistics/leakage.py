"""The check on a claimed symmetry that shots in the Z basis give for free."""

import numpy as np

from ..readout.outcomes import Outcomes
from ..support.bits import Array
from ..support.checks import warn
from .linear import LinearEstimator

_NOISE_PER_WIRE = 0.03  # the chance of a flip that is still put down to a device's noise
_MOST_NOISE = 0.75
_FALSE_ALARM = 1e-3


def count_leaks(estimator: LinearEstimator, outcomes: Outcomes) -> Array:
    """Return the shots seen outside the sector, and all that could have shown that."""
    if not estimator.sector:
        return np.zeros(2, np.int64)
    telling = outcomes.select(estimator.shows_sector[outcomes.settings])
    outside = ~estimator.sector.holds(telling.bits)
    return np.array([telling.counts[outside].sum(), telling.counts.sum()])


def warn_if_leaking(estimator: LinearEstimator, leaks: Array, noiseless: bool = False) -> None:
    outside, shots = leaks
    if not outside:
        return
    from scipy.special import bdtrc

    calibration = estimator.incidence.calibration
    per_wire = _NOISE_PER_WIRE + (0 if calibration is None else calibration.rates.max())
    noise = min(1 - (1 - per_wire) ** estimator.table.qubits, _MOST_NOISE)
    if noiseless or bdtrc(outside - 1, shots, noise) < _FALSE_ALARM:
        # Without the figure, Python shows the same warning once in a training run.
        warn(
            "The leakage out of the sector of symmetry= is too large to be noise, so the energy "
            "may be biased and its bound does not hold. Estimate.leakage gives the share of "
            "Z-basis shots outside it. Check the values and the circuit, or pass symmetry=None."
        )
