"""Words that have equal means, up to a sign, in every state of a sector.

A word keeps its mean if it is multiplied by a Z word of known sign, or if X and Y are swapped on a
whole group, which a quarter turn about Z does. docs/symmetry_proofs.md has the proof.

Each pattern of flips also gets a *control*: X on those wires and nothing else. It is not in H, so
its weights add up to 0. In a basis state it varies exactly as the terms with their strings of Z do,
and a single setting of X alone measures every control.
"""

import threading
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from cachetools import LRUCache, cached

from ..support.bits import Array, count_ones, distinct_rows, kernel, overlap, popcount
from .sector import Sector
from .table import PauliTable

_MAX_VARIANTS = 64  # of one class; past that, the remaining symmetries go unused
_BLOCK = 16  # classes; they are sorted by x, so a setting rules out most blocks as a whole


class EquivalentWords(NamedTuple):
    """The words of each class. They share their x, and ⟨word⟩ = sign · ⟨class⟩."""

    x: Array  # (classes, words)
    starts: Array  # (classes + 1,)
    z: Array  # (variants, words)
    signs: Array  # (variants,)
    shared: Array  # (blocks,): the bits that the first word of x has in all of a block's classes


@dataclass(frozen=True, eq=False)
class TermClasses:
    """Term i has the mean ``signs[i] · ⟨table[labels[i]]⟩``, or 0 if its label is −1."""

    sector: Sector
    table: PauliTable  # one word for each class, with the sum of its terms' coefficients
    labels: Array  # (terms + controls,)
    signs: Array  # (terms + controls,)
    hosts: Array  # (terms + controls,): a control borrows the coefficient of a term
    variants: EquivalentWords
    kinds: Array  # (classes,): rows of `pairs`
    pairs: Array  # (kinds, groups): half the wires flipped in each group; row 0 is all zeros

    @cached_property
    def is_control(self) -> Array:
        """(classes,): those that no term of H belongs to."""
        borrowed = self.hosts != np.arange(len(self.hosts))
        return np.bincount(self.labels[borrowed], minlength=len(self.table)) > 0

    @cached_property
    def members(self) -> tuple[Array, Array]:
        """Where each class's run starts, and the terms in the order of their classes."""
        order = np.argsort(self.labels, kind="stable")
        return np.searchsorted(self.labels[order], np.arange(len(self.table) + 1)), order

    def read(self, basis: Array) -> Array:
        """Return the classes that (2, words) packed bases measure, and by which variant."""
        found = np.empty((2, len(self.table)), np.int64)
        return found[:, : read_classes(self.variants, basis, found)].copy()


@cached(
    LRUCache(maxsize=16), key=lambda table, sector: (table.key, sector.key), lock=threading.Lock()
)
def merge_terms(table: PauliTable, sector: Sector) -> TermClasses:
    groups, (stabilizers, values) = sector.packed_groups, sector.stabilizers
    flips = count_ones(table.x[:, None] & groups)
    room = np.minimum(sector.counts, sector.groups.sum(axis=1, dtype=np.int64) - sector.counts)
    conserving = (flips <= 2 * room).all(axis=1)
    for word in stabilizers:
        conserving &= count_ones(table.x & word) % 2 == 0
    moves = (len(groups), stabilizers, values, sector.packed_inverted)
    used = np.flatnonzero(conserving)
    largest = table.largest_first[(conserving & table.x.any(axis=1))[table.largest_first]]
    hosts = largest[distinct_rows(table.x[largest])[0]]
    x = table.x[np.append(used, hosts)]
    starts, z, signs = _orbits(x, np.vstack([table.z[used], 0 * table.z[hosts]]), *moves)
    # The least word of an orbit names its class.
    owners = np.repeat(np.arange(len(x)), np.diff(starts))
    least = np.lexsort((*z.T, owners))[starts[:-1]]
    first, inverse = distinct_rows(np.hstack([x, z[least]]))
    signs = signs[least]
    new = first[inverse[len(used) :]] >= len(used)  # the other controls are terms already
    labels, term_signs = np.full(len(table), -1), np.zeros(len(table), np.int8)
    labels[used], term_signs[used] = inverse[: len(used)], signs[: len(used)]
    coeffs = np.bincount(labels[used], (term_signs * table.coeffs)[used], len(first))
    merged = PauliTable(table.wires, x[first], z[least[first]], coeffs, table.offset)
    halves = np.vstack([np.zeros(len(groups), int), flips[np.append(used, hosts)[first]] // 2])
    pairs, kinds = np.unique(halves, axis=0, return_inverse=True)
    return TermClasses(
        sector,
        merged,
        np.append(labels, inverse[len(used) :][new]),
        np.append(term_signs, signs[len(used) :][new]),
        np.append(np.arange(len(table)), hosts[new]),
        _lightest_first(merged.x, *_orbits(merged.x, merged.z, *moves)),
        kinds.ravel()[1:],
        pairs,
    )


def _lightest_first(x: Array, starts: Array, z: Array, signs: Array) -> EquivalentWords:
    """A setting reads a class's first word that fits, and short words suffer least from noise.

    The diagonal classes carry most of an energy, so they are never read by longer words.
    """
    owners = np.repeat(np.arange(len(x)), np.diff(starts))
    letters = count_ones(z & ~x[owners])
    order = np.lexsort((letters, owners))
    order = order[x[owners].any(axis=1) | (letters[order] == letters[order[starts[owners]]])]
    starts = np.searchsorted(owners[order], np.arange(len(x) + 1))
    shared = np.bitwise_and.reduceat(x[:, 0], np.arange(0, len(x), _BLOCK))
    return EquivalentWords(x, starts, z[order], signs[order], shared)


@kernel
def _orbits(
    x: Array, z: Array, groups: int, stabilizers: Array, values: Array, inverted: Array
) -> tuple[Array, Array, Array]:
    """List the equivalents of each word, as runs of z with the sign relative to that word."""
    words = x.shape[1]
    starts = np.zeros(len(x) + 1, np.int64)
    out, signs = (
        np.empty((len(x) * _MAX_VARIANTS, words), np.uint64),
        np.empty(len(x) * _MAX_VARIANTS, np.int8),
    )
    for term in range(len(x)):
        first, size, flips = starts[term], 1, x[term]
        for w in range(words):
            out[first, w] = z[term, w]
        signs[first] = 1
        for k in range(len(stabilizers)):
            # A factor that the word holds whole is a constant, and better left out.
            whole = overlap(stabilizers[k], out[first]) == overlap(stabilizers[k], stabilizers[k])
            if whole and not overlap(stabilizers[k], flips):
                for w in range(words):
                    out[first, w] ^= stabilizers[k, w]
                signs[first] *= values[k]
        # Swaps first, then products on the flipped wires, then other products.
        for stage in range(3):
            for k in range(groups if stage == 0 else len(stabilizers)):
                word, touched = stabilizers[k], overlap(stabilizers[k], flips)
                useful = touched > 0 if stage < 2 else not touched and overlap(word, out[first]) > 0
                if not useful or 2 * size > _MAX_VARIANTS:
                    continue
                for old in range(first, first + size):
                    turns = 0
                    for w in range(words):
                        change = word[w] & flips[w] if stage == 0 else word[w]
                        out[old + size, w] = out[old, w] ^ change
                        if stage == 0:  # X → Y and Y → −X, or the reverse on inverted wires
                            turns += 2 * popcount(change & (out[old, w] ^ inverted[w]))
                    if stage:
                        turns = overlap(flips, out[old]) - overlap(flips, out[old + size])
                        turns += 1 - values[k]
                    signs[old + size] = signs[old] * (1 - (turns & 2))
                size *= 2
        starts[term + 1] = first + size
    return starts, out[: starts[-1]].copy(), signs[: starts[-1]].copy()


@kernel
def read_classes(variants: EquivalentWords, basis: Array, found: Array) -> int:
    """Write the classes that fit the (2, words) bases, and their variants; return how many."""
    x, starts, z, _, shared = variants
    words, listed = x.shape[1], 0
    outside = basis[1, 0] & ~basis[0, 0]
    for block in range(len(shared)):
        if shared[block] & outside:
            continue
        for label in range(_BLOCK * block, min(_BLOCK * (block + 1), len(x))):
            found[0, listed] = label
            listed += (x[label, 0] & outside) == 0  # without a branch, which would be mispredicted
    used = 0
    for position in range(listed):
        label = found[0, position]
        for variant in range(starts[label], starts[label + 1]):
            clashes = np.uint64(0)
            for w in range(words):
                clashes |= (x[label, w] & basis[1, w]) ^ (z[variant, w] & basis[0, w])
            if not clashes:
                found[0, used], found[1, used], used = label, variant, used + 1
                break
    return used
