"""Sums over many lists of indices that are laid end to end, such as the members of families."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .bits import Array, kernel, run_starts

_BATCH = 2**17  # entries, whose temporary arrays then stay in the processor's cache


def batches(starts: Array) -> list[slice]:
    """Cut the families into runs of a moderate number of entries."""
    cuts = np.searchsorted(starts, np.arange(0, starts[-1], _BATCH))
    return [slice(*pair) for pair in pairwise(np.union1d(cuts, [len(starts) - 1]).tolist())]


class Membership(NamedTuple):
    """The families × terms matrix of zeros and ones, in 4 bytes for each one.

    Sums are taken in the members' order. Plans depend on their last bits, so that order must stay.
    """

    starts: Array  # (families + 1,)
    members: Array  # (entries,), as int32
    terms: int

    @classmethod
    def of(cls, families: Sequence[Array], terms: int) -> "Membership":
        members = np.concatenate(families, dtype=np.int32)
        return cls(run_starts(map(len, families)), members, terms)

    def each(self, values: Array) -> Array:
        """Repeat one value for each family over its members."""
        return np.repeat(values, np.diff(self.starts))

    def by_term(self, values: Array) -> Array:
        """For each term, add up one value for each family that holds it."""
        sums = np.zeros(self.terms)
        _add_by_term(self.starts, self.members.view(np.uint32), values.astype(float), sums)
        return sums

    def by_family(self, values: Array) -> Array:
        """For each family, add up one value for each of its terms."""
        sums = np.empty(len(self.starts) - 1)
        _add_by_family(self.starts, self.members.view(np.uint32), values, sums)
        return sums


# The members are unsigned here, which spares a test for negative indices.
@kernel
def _add_by_term(starts: Array, members: Array, values: Array, sums: Array) -> None:
    for family in range(len(values)):
        value = values[family]
        for entry in range(np.uint64(starts[family]), np.uint64(starts[family + 1])):
            sums[members[entry]] += value


@kernel
def _add_by_family(starts: Array, members: Array, values: Array, sums: Array) -> None:
    # Each addition waits for the one before it, so two families advance side by side.
    for family in range(0, len(sums), 2):
        last = min(family + 1, len(sums) - 1)
        one, other = np.uint64(starts[family]), np.uint64(starts[last])
        one_end, other_end = np.uint64(starts[family + 1]), np.uint64(starts[last + 1])
        both, one_sum, other_sum = min(one_end - one, other_end - other), 0.0, 0.0
        for k in range(both):
            one_sum += values[members[one + k]]
            other_sum += values[members[other + k]]
        for entry in range(one + both, one_end):
            one_sum += values[members[entry]]
        for entry in range(other + both, other_end):
            other_sum += values[members[entry]]
        sums[family], sums[last] = one_sum, other_sum
