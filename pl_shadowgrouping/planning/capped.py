"""Plans with few circuits: a cover, improved up to the cap, with the shots given out."""

import threading

import numpy as np
from cachetools import LRUCache, cached

from ..support.bits import Array
from . import algorithm1
from .algorithm1 import Weight
from .cover import smallest_cover
from .families import TermsToGroup
from .selection import AllocationCost, CoverSearch

_AUTO_RATIO = 1.45  # circuits, in units of the smallest cover found
# From this many shots a circuit on, rounding no longer affects which families are best.
_AMPLE_SHOTS = 128
_PILOT_STEPS = 8  # for each circuit


def circuit_cap(terms: TermsToGroup, max_circuits: int | str | None) -> int:
    if isinstance(max_circuits, int):
        return max_circuits
    return round(_AUTO_RATIO * len(smallest_cover(terms)))


def select(terms: TermsToGroup, weight: Weight, budget: int, cap: int) -> CoverSearch:
    """Return covering families with their shots. Budget and cap must allow the smallest cover."""
    cap = min(cap, budget, 2 * len(terms))
    families = _families(terms, weight, min(budget, _AMPLE_SHOTS * cap), cap)
    return start_search(terms, families, budget)


def select_more(
    terms: TermsToGroup, families: list[Array], paid: Array, budget: int, cap: int
) -> CoverSearch:
    """Go on from covering families, the first of which keep the shots that were `paid`."""
    selection = start_search(terms, families, budget, paid)
    selection.improve(cap)
    return (
        selection if len(selection.families) <= cap else start_search(terms, families, budget, paid)
    )


def start_search(
    terms: TermsToGroup, families: list[Array], budget: int, paid: Array | None = None
) -> CoverSearch:
    # The marginal gain of Σ h²/N² is the square of the paper's weight. Algorithm 1 evens out the
    # largest weight of each setting, and the paper's Σ |h|/√N would even out their sum, which
    # overfeeds large families; see docs/planner.md.
    sizes = np.abs(terms.table.coeffs)
    return CoverSearch(terms, families, budget, AllocationCost((sizes / sizes.max()) ** 2, 2), paid)


def _key(terms: TermsToGroup, weight: Weight, budget: int, cap: int) -> tuple:
    return terms.table.key, terms.full, algorithm1.weight_key(weight, terms), budget, cap


@cached(LRUCache(maxsize=8), key=_key, lock=threading.Lock())
def _families(terms: TermsToGroup, weight: Weight, budget: int, cap: int) -> list[Array]:
    cover = smallest_cover(terms)
    selection = start_search(terms, cover, budget)
    if weight == "bernstein":
        selection.improve(cap)
    else:
        steps = min(budget, _PILOT_STEPS * cap, algorithm1.max_steps(len(terms)))
        pilot, _ = algorithm1.run(terms, weight, steps, np.zeros(len(terms)))
        selection.refit()
        cover = selection.families
        selection = start_search(terms, cover + pilot, max(budget, len(cover) + len(pilot)))
        selection.prune(cap)
    if len(selection.families) > cap:  # pruning can strand itself where the cap is tight
        selection = start_search(terms, cover, budget)
        selection.refit()
    return selection.families
