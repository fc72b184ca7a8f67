"""PennyLane's qubit-wise groups, each of which estimates its own terms only.

The shots are split evenly or by each group's Σ|h|, and each group gets one if it can.
"""

from functools import cache

import numpy as np

from pl_shadowgrouping.paulis.states import CheckedState
from pl_shadowgrouping.planning.allocation import round_shots, scale_to
from pl_shadowgrouping.readout.incidence import Incidence
from pl_shadowgrouping.readout.settings import Setting
from pl_shadowgrouping.statistics import exact
from pl_shadowgrouping.statistics.linear import LinearEstimator
from pl_shadowgrouping.support.bits import run_starts

from ..measuring import seconds


@cache
def grouping(problem):
    """Return the rows of the problem's table in each group, and the seconds that it took."""
    operator = problem.operator()
    duration = seconds(operator.compute_grouping)
    row = {word: index for index, word in enumerate(problem.table.words)}
    words = list(problem.terms)
    groups = [
        [row[words[k]] for k in group if words[k] in row] for group in operator.grouping_indices
    ]
    return [np.array(group) for group in groups if group], duration


def rmse(problem, shots, state, weighted):
    table, (groups, _) = problem.table, grouping(problem)
    wanted = np.array([np.abs(table.coeffs[group]).sum() if weighted else 1.0 for group in groups])
    floors = np.full(len(groups), float(shots >= len(groups)))
    counts = round_shots(scale_to(shots, wanted, floors), shots)
    return exact.rmse(own_terms(table, groups, counts), CheckedState(state, problem.qubits))


def own_terms(table, groups, shots):
    settings = tuple(Setting.for_family(table.codes[group]) for group in groups)
    terms, starts = np.concatenate(groups), run_starts(map(len, groups))
    incidence = Incidence(starts, terms, (table.x | table.z)[terms], np.ones(len(terms), np.int8))
    return LinearEstimator(table, settings, shots, incidence)
