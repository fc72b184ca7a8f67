"""The paper's single-shot estimator: each shot measures one term, drawn in proportion to |h_i|.

Every shot gives ±Σ|h_i|, so its variance follows from the energy alone.
"""

import numpy as np

from pl_shadowgrouping.paulis.states import CheckedState


def rmse(problem, shots, state):
    table = problem.table
    energy = table.coeffs @ CheckedState(state, problem.qubits).expectations(table.x, table.z)
    return float(np.sqrt((np.abs(table.coeffs).sum() ** 2 - energy**2) / shots))
