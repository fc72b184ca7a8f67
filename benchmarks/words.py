"""Pauli words as arrays of letter codes (I, X, Z, Y are 0 to 3), for the rivals."""

from collections import Counter

import numpy as np

from pl_shadowgrouping.paulis.table import to_words
from pl_shadowgrouping.planning.families import Compatibility


def arrays(problem):
    return problem.table.codes, problem.table.coeffs


def grow(problem, order):
    """Return the terms that fit qubit-wise when taken in this order."""
    return Compatibility(problem.table, full=False).grow(order)


def count_words(codes, shots=None):
    """Add up the shots of equal rows; by default each row is one."""
    words, counted = to_words(np.asarray(codes)), Counter()
    for word, count in zip(words, np.ones(len(words)) if shots is None else shots, strict=True):
        counted[word] += int(count)
    return +counted
