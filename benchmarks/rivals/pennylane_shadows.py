"""PennyLane's `shadow_expval` with k=1: random bases, and 3^weight times each term that fits."""

import numpy as np

from pl_shadowgrouping.paulis.states import CheckedState
from pl_shadowgrouping.support.bits import count_ones


def rmse(problem, shots, state):
    table, known = problem.table, CheckedState(state, problem.qubits)
    x, z = table.x[:, 0], table.z[:, 0]
    left, right = np.nonzero(np.triu((x[:, None] & z) == (z[:, None] & x)))
    supports = table.x | table.z
    weights = table.coeffs[left] * table.coeffs[right] * (2 - (left == right))
    weights *= 3.0 ** count_ones(supports[left] & supports[right])
    product_x, product_z, _ = table.products(left, right)
    square = weights @ known.expectations(product_x, product_z)
    return float(
        np.sqrt((square - (table.coeffs @ known.expectations(table.x, table.z)) ** 2) / shots)
    )
