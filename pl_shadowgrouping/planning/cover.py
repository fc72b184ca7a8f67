"""Small sets of families that between them measure every term."""

import threading

import numpy as np
from cachetools import LRUCache, cached

from ..support.bits import Array
from ..support.runtime import progress_bar
from .families import Compatibility

_RECOLOURING_WORK = 3 * 10**8  # tests of one term against one family
_MAX_RECOLOURINGS = 30


def first_fit(terms: Compatibility, order: Array) -> list[Array]:
    """Partition the terms of `order`, each family taking all that it can of those left."""
    families, taken = [], np.zeros(len(terms), bool)
    with progress_bar("Covering terms", total=len(order), unit="term") as bar:
        while len(order):
            families.append(terms.grow(order))
            taken[families[-1]] = True
            order = order[~taken[order]]
            bar.update(len(families[-1]))
    return families


def cover_missing(terms: Compatibility, hits: Array) -> list[Array]:
    """Return families for the terms without hits, large coefficients first."""
    order = terms.table.largest_first
    return first_fit(terms, order[hits[order] == 0])


@cached(LRUCache(maxsize=8), key=lambda terms: (terms.table.key, terms.full), lock=threading.Lock())
def smallest_cover(terms: Compatibility) -> list[Array]:
    """Return the smallest partition into families that two greedy searches find."""
    singles = progress_bar("Ranking terms", np.arange(len(terms))[:, None])
    # Placing the terms that fit the fewest others first is PennyLane's default colouring.
    constrained = np.argsort([len(terms.fitting(single)) for single in singles], kind="stable")
    covers = [first_fit(terms, order) for order in (constrained, terms.table.largest_first)]
    return min((_recolour(terms, cover) for cover in covers), key=len)


def _recolour(terms: Compatibility, families: list[Array]) -> list[Array]:
    """Culberson's iterated greedy: first fit, family by family, never needs more families."""
    rng = np.random.default_rng(0)
    best = families
    for step in range(min(_MAX_RECOLOURINGS, _RECOLOURING_WORK // (len(terms) * len(families)))):
        order = rng.permutation(len(families)) if step % 3 == 2 else range(len(families))[::-1]
        families = first_fit(terms, np.concatenate([families[k] for k in order]))
        best = min(best, families, key=len)
    return best
