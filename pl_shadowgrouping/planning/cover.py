"""Small sets of families that between them measure every term."""

import threading

import numpy as np
from cachetools import LRUCache, cached

from ..paulis.index import list_slots
from ..support.bits import Array, kernel, lowest_bit
from ..support.runtime import progress_bar
from .families import TermsToGroup

_RECOLOURING_WORK = 3 * 10**8  # tests of one term against one family
_MAX_RECOLOURINGS = 30  # of which the later ones rarely save a family
_SHUFFLE_EVERY = 3  # recolourings, since reversing alone soon goes in circles
_TILE = 64  # words of one bit for each family, which are tested together
_TERMS_PER_CALL = 2**14  # between two looks at the progress bar and at Ctrl-C


def first_fit(terms: TermsToGroup, order: Array) -> list[Array]:
    """Partition the terms of `order`, each family taking all that it can of those left."""
    if terms.is_large and not terms.full:
        return _first_fit_by_term(terms, order)
    families, taken = [], np.zeros(len(terms), bool)
    with progress_bar("Covering terms", total=len(order), unit="term") as bar:
        while len(order):
            families.append(terms.grow(order))
            taken[families[-1]] = True
            order = order[~taken[order]]
            bar.update(len(families[-1]))
    return families


def _first_fit_by_term(terms: TermsToGroup, order: Array) -> list[Array]:
    """Make the same partition by putting each term into the first family that it fits."""
    table, labels = terms.table, np.empty(len(order), np.int64)
    x, z = table.x[order], table.z[order]
    # Most of this is never touched, and so takes no memory.
    clashes = np.zeros((len(order) // (64 * _TILE) + 1, 3 * table.qubits, _TILE), np.uint64)
    for first in progress_bar("Covering terms", range(0, len(order), _TERMS_PER_CALL)):
        part = slice(first, first + _TERMS_PER_CALL)
        _place(x[part], z[part], clashes, labels[part])
    members = order[np.argsort(labels, kind="stable")]
    return np.split(members, np.cumsum(np.bincount(labels)))[:-1]


@kernel
def _place(x: Array, z: Array, clashes: Array, labels: Array) -> None:
    """Label each word with its family. For each slot, `clashes` has the families that refuse it."""
    slots, none = np.empty(64 * x.shape[1], np.int64), np.zeros(x.shape[1], np.uint64)
    refusing = np.empty(clashes.shape[2], np.uint64)
    for term in range(len(x)):
        letters, tile, w = list_slots(x[term], z[term], none, slots), -1, len(refusing)
        while w == len(refusing):  # a family that is still empty refuses nothing
            tile += 1
            for w in range(len(refusing)):
                refusing[w] = 0
            for k in range(letters):
                row = clashes[tile, slots[k]]
                for w in range(len(refusing)):
                    refusing[w] |= row[w]
            w = 0
            while w < len(refusing) and not ~refusing[w]:
                w += 1
        bit = lowest_bit(~refusing[w])
        labels[term] = 64 * (tile * len(refusing) + w) + bit
        for k in range(letters):
            first = slots[k] - slots[k] % 3
            for slot in range(first, first + 3):
                if slot != slots[k]:
                    clashes[tile, slot, w] |= np.uint64(1) << np.uint64(bit)


def cover_missing(terms: TermsToGroup, hits: Array) -> list[Array]:
    """Return families for the terms without hits, large coefficients first."""
    order = terms.table.largest_first
    return first_fit(terms, order[hits[order] == 0])


@cached(LRUCache(maxsize=8), key=lambda terms: (terms.table.key, terms.full), lock=threading.Lock())
def smallest_cover(terms: TermsToGroup) -> list[Array]:
    """Return the smallest partition into families that two greedy searches find."""
    # Placing the terms that fit the fewest others first is PennyLane's default colouring.
    constrained = np.argsort(-terms.clash_counts(), kind="stable")
    covers = [first_fit(terms, order) for order in (constrained, terms.table.largest_first)]
    return min((_recolour(terms, cover) for cover in covers), key=len)


def _recolour(terms: TermsToGroup, families: list[Array]) -> list[Array]:
    """Culberson's iterated greedy: first fit, family by family, never needs more families."""
    rng = np.random.default_rng(0)
    best = families
    for step in range(min(_MAX_RECOLOURINGS, _RECOLOURING_WORK // (len(terms) * len(families)))):
        families = first_fit(terms, next_order(families, step, rng))
        best = min(best, families, key=len)
    return best


def next_order(families: list[Array], step: int, rng: np.random.Generator) -> Array:
    """Line up the members for another first fit. The last families first tends to need fewer."""
    if (step + 1) % _SHUFFLE_EVERY:
        return np.concatenate(families[::-1])
    return np.concatenate([families[k] for k in rng.permutation(len(families))])
