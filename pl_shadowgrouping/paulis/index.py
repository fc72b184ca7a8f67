"""An index of Pauli words by their letters, which tests 64 of them against a setting at a time.

A *slot* is one letter on one qubit, and a *block* is a run of 64 terms. Tables list their words in
sorted order, so the terms of a block start alike, and a setting rules out most blocks as a whole.
"""

from typing import NamedTuple

import numpy as np

from ..support.bits import Array, helper, kernel, lowest_bit, pack, popcount, unpack
from ..support.runtime import progress_bar

# Below this many terms a plain scan plans in a fraction of a second, and spares a new user the
# seconds that the index's kernels take to compile.
INDEXED_TERMS = 2048
_TILE = 512  # blocks, whose bit sets stay in the processor's cache together
_ONE = np.uint64(1)


class LetterIndex(NamedTuple):
    """For each slot, the set of terms that have another letter on that qubit."""

    clashes: Array  # (blocks, slots): one bit for each term
    closed: Array  # (blocks / 64, slots): one bit for each block in which every term clashes
    terms: Array  # (blocks,): the set of all terms
    blocks: Array  # (blocks / 64,): the set of all blocks

    @classmethod
    def of(cls, x: Array, z: Array, qubits: int) -> "LetterIndex":
        has_x, has_z = (pack(unpack(part, qubits).T) for part in (x, z))
        by_slot = np.stack([has_z, has_x, has_x ^ has_z], axis=1).reshape(3 * qubits, -1)
        terms = pack(np.ones((1, len(x)), np.uint8))[0]
        blocks = pack(np.ones((1, len(terms)), np.uint8))[0]
        return cls(by_slot.T.copy(), pack(by_slot == terms).T.copy(), terms, blocks)

    def fitting(self, x: Array, z: Array) -> Array:
        """Return, in their order, the terms that agree with one word wherever both have letters."""
        return _fitting(*self, x, z)

    def count_clashes(self, x: Array, z: Array, full: bool) -> Array:
        """For each word, count the terms that do not commute with it, in full or qubit-wise."""
        counts = np.zeros(len(x), np.int64)
        for first in progress_bar("Ranking terms", range(0, len(self.clashes), _TILE)):
            _add_clashes(self.clashes[first : first + _TILE].T.copy(), x, z, full, counts)
        return counts


@helper
def list_slots(x: Array, z: Array, skipped: Array, slots: Array) -> int:
    """Write the slots of a word's letters, but those on the skipped qubits; return how many."""
    used = 0
    for w in range(len(x)):
        left = (x[w] | z[w]) & ~skipped[w]
        while left:
            bit = np.uint64(lowest_bit(left))
            letter = np.int64((x[w] >> bit) & _ONE) + 2 * np.int64((z[w] >> bit) & _ONE)
            slots[used] = 3 * (64 * w + np.int64(bit)) + letter - 1
            used += 1
            left &= left - _ONE
    return used


@helper
def rule_out(clashes: Array, closed: Array, slots: Array, terms: Array, blocks: Array) -> None:
    """Take those that clash with any of the slots out of a set of terms, and of their blocks.

    A block that leaves `blocks` is empty, whatever `terms` still holds for it.
    """
    for group in range(len(blocks)):
        if not blocks[group]:
            continue
        shut = np.uint64(0)
        for k in range(len(slots)):
            shut |= closed[group, np.uint64(slots[k])]
        left, kept = blocks[group] & ~shut, np.uint64(0)
        while left:
            bit = lowest_bit(left)
            block, clashing = 64 * group + bit, np.uint64(0)
            for k in range(len(slots)):
                clashing |= clashes[block, np.uint64(slots[k])]
            terms[block] &= ~clashing
            if terms[block]:
                kept |= _ONE << np.uint64(bit)
            left &= left - _ONE
        blocks[group] = kept


@helper
def list_members(bits: np.uint64, first: int, found: Array, used: int) -> int:
    """Append the places of a word's ones, counted from `first`; return the new length."""
    while bits:
        found[used] = first + lowest_bit(bits)
        used += 1
        bits &= bits - _ONE
    return used


@helper
def list_terms(terms: Array, blocks: Array) -> Array:
    """Return the members of a set that `rule_out` has narrowed."""
    listed, live, size = np.empty(len(terms), np.int32), 0, 0
    for group in range(len(blocks)):
        live = list_members(blocks[group], 64 * group, listed, live)
    for k in range(live):
        size += popcount(terms[listed[k]])
    found, used = np.empty(size, np.int32), 0
    for k in range(live):
        used = list_members(terms[listed[k]], 64 * listed[k], found, used)
    return found


@kernel
def _fitting(
    clashes: Array, closed: Array, terms: Array, blocks: Array, x: Array, z: Array
) -> Array:
    slots, terms, blocks = np.empty(64 * len(x), np.int64), terms.copy(), blocks.copy()
    used = list_slots(x, z, np.zeros(len(x), np.uint64), slots)
    rule_out(clashes, closed, slots[:used], terms, blocks)
    return list_terms(terms, blocks)


@kernel
def _add_clashes(by_slot: Array, x: Array, z: Array, full: bool, counts: Array) -> None:
    """Neighbouring words start alike, so the clashes with each start of a word are kept."""
    qubits, blocks = len(by_slot) // 3, by_slot.shape[1]
    starts, known = np.zeros((qubits + 1, blocks), np.uint64), 0
    slots, last = np.empty(qubits, np.int64), np.empty(qubits, np.int64)
    none = np.zeros(x.shape[1], np.uint64)
    for word in range(len(x)):
        length, shared = list_slots(x[word], z[word], none, slots), 0
        while shared < min(length, known) and slots[shared] == last[shared]:
            shared += 1
        for k in range(shared, length):
            before, after, added = starts[k], starts[k + 1], by_slot[slots[k]]
            last[k] = slots[k]
            if full:  # two clashes cancel
                for block in range(blocks):
                    after[block] = before[block] ^ added[block]
            else:
                for block in range(blocks):
                    after[block] = before[block] | added[block]
        known, total, whole = length, 0, starts[length]
        for block in range(blocks):
            total += popcount(whole[block])
        counts[word] += total
