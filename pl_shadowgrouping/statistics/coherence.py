"""Coherent errors of a circuit that should prepare a basis state.

Random errors leave its state diagonal. A coherent one gives the string with some wires flipped an
amplitude a, and X on those wires then has the mean 2 Re a.
"""

from dataclasses import replace

import numpy as np

from ..paulis.table import PauliTable
from ..readout.incidence import Incidence
from ..support.bits import Array, pack
from .linear import LinearEstimator
from .run import Run

_PATTERNS = 32
_NOISE = 5  # standard errors, with room for many patterns and for a calibration's variance


def commonest_flips(in_z: Run, bits: Array) -> Array:
    """Return the packed differences between the bits and the commonest other outcomes."""
    flips = (in_z.outcomes.bits ^ pack(bits[None]))[np.argsort(-in_z.outcomes.counts)]
    return np.unique(flips[flips.any(axis=1)][:_PATTERNS], axis=0)


def frequencies(in_z: Run, strings: Array) -> Array:
    outcomes = in_z.outcomes
    return (strings[:, None] == outcomes.bits).all(axis=2) @ outcomes.counts / outcomes.counts.sum()


def amplitudes(in_x: Run, flips: Array) -> Array:
    """Return the least |Re a| of each pattern that a run with the setting X…X leaves likely."""
    known = in_x.estimator
    table = PauliTable(known.table.wires, flips, 0 * flips, np.ones(len(flips)))
    incidence = replace(
        Incidence.build(known.settings, table.x, table.z),
        calibration=known.incidence.calibration,
        places=known.incidence.places,
    )
    run = Run(LinearEstimator(table, known.settings, known.shots, incidence), in_x.outcomes)
    return (np.abs(run.term_estimates) - _NOISE / np.sqrt(run.estimator.hits)).clip(0) / 2
