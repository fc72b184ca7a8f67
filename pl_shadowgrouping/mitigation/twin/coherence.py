"""Coherent errors of a circuit that should prepare a basis state.

Random errors leave its state diagonal. A coherent one gives the string with some wires flipped an
amplitude a, and X on those wires then has the mean 2 Re a. On an odd number, Y has ±2 Im a.
"""

from dataclasses import replace

import numpy as np

from ...paulis.table import PauliTable
from ...readout.incidence import Incidence
from ...statistics.linear import LinearEstimator
from ...statistics.run import Run
from ...support.bits import Array, count_ones, pack
from .tuning import COHERENT_PATTERNS, SURE


def beyond_noise(means: Array | float, errors: Array | float, threshold: float) -> Array:
    """Return the sizes of means less one standard error; 0 within `threshold` of those."""
    return np.where(np.abs(means) > threshold * errors, np.abs(means) - errors, 0)


def commonest_flips(in_z: Run, bits: Array) -> Array:
    """Return the packed differences between the bits and the commonest other outcomes."""
    flips = (in_z.outcomes.bits ^ pack(bits[None]))[np.argsort(-in_z.outcomes.counts)]
    return np.unique(flips[flips.any(axis=1)][:COHERENT_PATTERNS], axis=0)


def frequencies(in_z: Run, strings: Array) -> Array:
    outcomes = in_z.outcomes
    return (strings[:, None] == outcomes.bits).all(axis=2) @ outcomes.counts / outcomes.counts.sum()


def real_parts(in_x: Run, flips: Array) -> Array:
    """Return the least |Re a| of each pattern that a run with the setting X…X leaves likely."""
    return _least_means(in_x, flips, 0 * flips) / 2


def imaginary_parts(in_y: Run, flips: Array) -> Array:
    """The same for |Im a| and the setting Y…Y, which says nothing of even patterns."""
    return np.where(count_ones(flips) % 2 == 1, _least_means(in_y, flips, flips) / 2, 0)


def _least_means(checks: Run, x: Array, z: Array) -> Array:
    known = checks.estimator
    table = PauliTable(known.table.wires, x, z, np.ones(len(x)))
    incidence = replace(
        Incidence.build(known.settings, table.x, table.z),
        calibration=known.incidence.calibration,
        places=known.incidence.places,
    )
    run = Run(LinearEstimator(table, known.settings, known.shots, incidence), checks.outcomes)
    largest = np.ones(len(x))  # of one shot's value
    if calibration := incidence.calibration:
        spins = np.abs(calibration._spins).max(axis=1)
        np.maximum.at(largest, incidence.terms, incidence.products(spins))
    draws = run.estimator.hits / checks.outcomes.shots_per_variant  # twirled shots share theirs
    return beyond_noise(run.term_estimates, largest / np.sqrt(draws), SURE)
