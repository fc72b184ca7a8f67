"""Pauli words as arrays of letter codes (I, X, Z, Y are 0 to 3), for the rivals."""

from collections import Counter

import numpy as np
from scipy import sparse

from pl_shadowgrouping.paulis.table import to_words
from pl_shadowgrouping.planning.families import TermsToGroup
from pl_shadowgrouping.support.bits import run_starts


def arrays(problem):
    return problem.table.codes, problem.table.coeffs


def grow(problem, order):
    """Return the terms that fit qubit-wise when taken in this order."""
    return TermsToGroup(problem.table, full=False).grow(order)


def membership(families, terms):
    """Return the families × terms matrix of zeros and ones."""
    members = np.concatenate(families)
    parts = (np.ones(len(members)), members, run_starts(map(len, families)))
    return sparse.csr_array(parts, shape=(len(families), terms))


def count_words(codes, shots=None):
    """Add up the shots of equal rows; by default each row is one."""
    words, counted = to_words(np.asarray(codes)), Counter()
    for word, count in zip(words, np.ones(len(words)) if shots is None else shots, strict=True):
        counted[word] += int(count)
    return +counted
