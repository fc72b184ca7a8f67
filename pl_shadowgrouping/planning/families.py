"""The inner loop of Algorithm 1: walk the terms in order and keep those that still fit.

A family is an array of indices of terms that one circuit can measure together.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..paulis.index import INDEXED_TERMS, LetterIndex
from ..paulis.operators import MAX_WORDS, too_many_terms
from ..paulis.table import PauliTable, to_words, unpack_codes
from ..readout.settings import Setting
from ..support.bits import Array, inlined, kernel, popcount
from ..support.runtime import progress_bar

MAX_TERMS = MAX_WORDS  # planning's time and memory grow faster than the terms


@dataclass(frozen=True)
class TermsToGroup:
    """The terms to measure, and whether families commute in full or qubit-wise."""

    table: PauliTable
    full: bool

    def __post_init__(self) -> None:
        if len(self.table) > MAX_TERMS:
            raise ValueError(too_many_terms(len(self.table), MAX_TERMS))

    def __len__(self) -> int:
        return len(self.table)

    @property
    def is_large(self) -> bool:
        return len(self) >= INDEXED_TERMS

    @cached_property
    def index(self) -> LetterIndex:
        return LetterIndex.of(self.table.x, self.table.z, self.table.qubits)

    def clash_counts(self) -> Array:
        """For each term, count the terms that no family can hold along with it."""
        if self.is_large:
            return self.index.count_clashes(self.table.x, self.table.z, self.full)
        singles = np.arange(len(self))[:, None]
        return np.array([len(self) - len(self.fitting(single)) for single in singles])

    def select(self, kept: Array) -> "TermsToGroup":
        return TermsToGroup(self.table.select(kept), self.full)

    def grow(self, order: Array) -> Array:
        """Return the family that admits each term in turn if it fits those before it."""
        return order[scan(self.table.x, self.table.z, order, len(order), self.full)]

    def fitting(self, family: Array) -> Array:
        """Return all terms that fit the family, each taken by itself."""
        order = np.concatenate([family, np.arange(len(self))])
        return order[scan(self.table.x, self.table.z, order, len(family), self.full)[len(family) :]]

    def settings(
        self, families: Sequence[Array], shots: Sequence[int] | Array
    ) -> dict[Setting, int]:
        """Return the setting of each family with its shots, merging equal ones."""
        merged: dict[Setting, int] = {}
        for setting, count in zip(self._readouts(families), shots, strict=True):
            merged[setting] = merged.get(setting, 0) + int(count)
        return merged

    def _readouts(self, families: Sequence[Array]) -> list[Setting]:
        table, shown = self.table, progress_bar("Readout circuits", families)
        if self.full:
            return [Setting.for_family(table.codes[family]) for family in shown]
        bits = np.hstack([table.x, table.z]).T.copy()
        joined = np.empty((len(families), len(bits)), np.uint64)
        for row, family in zip(joined, shown, strict=True):
            np.bitwise_or.reduce(bits.take(family, axis=1), axis=1, out=row)
        x, z = np.hsplit(joined, 2)
        # Idle qubits are measured in Z.
        return [Setting(word) for word in to_words(unpack_codes(x, z | ~x, table.qubits))]


@kernel
def scan(x: Array, z: Array, order: Array, joining: int, full: bool) -> Array:
    """Return the positions in `order` that fit. Only the first `joining` narrow the family."""
    found = np.empty(len(order), np.int64)
    if full:
        used = _scan_commuting(x, z, order, joining, found)
    elif x.shape[1] == 1:
        used = _scan_one_word(x.ravel(), z.ravel(), order, joining, found)
    else:
        used = _scan_qubitwise(x, z, order, joining, found)
    return found[:used]


@inlined
def _scan_one_word(x: Array, z: Array, order: Array, joining: int, found: Array) -> int:
    # Up to 64 qubits the setting stays in registers, which is three times as fast.
    word_x, word_z, used = np.uint64(0), np.uint64(0), 0
    for position in range(len(order)):
        term = np.uint64(order[position])
        if (x[term] & word_z) == (z[term] & word_x):
            found[used], used = position, used + 1
            if position < joining:
                word_x, word_z = word_x | x[term], word_z | z[term]
    return used


@inlined
def _scan_qubitwise(x: Array, z: Array, order: Array, joining: int, found: Array) -> int:
    word_x, word_z, used = np.zeros(x.shape[1], np.uint64), np.zeros(x.shape[1], np.uint64), 0
    for position in range(len(order)):
        term, clashes = order[position], np.uint64(0)
        for w in range(x.shape[1]):
            clashes |= (x[term, w] & word_z[w]) ^ (z[term, w] & word_x[w])
        if not clashes:
            found[used], used = position, used + 1
            if position < joining:
                for w in range(x.shape[1]):
                    word_x[w] |= x[term, w]
                    word_z[w] |= z[term, w]
    return used


@inlined
def _scan_commuting(x: Array, z: Array, order: Array, joining: int, found: Array) -> int:
    """Test each term against independent generators of the family, kept in echelon form."""
    words = x.shape[1]
    basis = np.empty((64 * words + 1, 2 * words), np.uint64)
    pivot_words, pivot_bits = np.empty(len(basis), np.int64), np.empty(len(basis), np.uint64)
    rank, used = 0, 0
    for position in range(len(order)):
        term, odd = order[position], 0
        for k in range(rank):
            for w in range(words):
                odd ^= popcount((x[term, w] & basis[k, words + w]) ^ (z[term, w] & basis[k, w])) & 1
            if odd:
                break
        if odd:
            continue
        found[used], used = position, used + 1
        if position >= joining:
            continue
        for w in range(words):
            basis[rank, w], basis[rank, words + w] = x[term, w], z[term, w]
        for k in range(rank):
            if basis[rank, pivot_words[k]] & pivot_bits[k]:
                for w in range(2 * words):
                    basis[rank, w] ^= basis[k, w]
        for w in range(2 * words):
            if basis[rank, w]:
                pivot_words[rank] = w
                pivot_bits[rank] = basis[rank, w] & (~basis[rank, w] + np.uint64(1))
                rank += 1
                break
    return used
