"""Few circuits: improve a cover one family at a time, to minimise Σ stake_i / N_i^power."""

import heapq
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..support.bits import TINY, Array
from ..support.membership import Membership
from ..support.runtime import progress_bar
from .allocation import balance
from .contenders import LEAST_HITS, Contenders
from .families import TermsToGroup

_ALLOCATION_STEPS = 30  # the optimum is flat, and each allocation starts from the last
_ROUNDS = 4  # of refitting, adding and pruning
_WORK = 8 * 10**6  # terms × families × rounds, past which there are fewer rounds
_TRIES = 3  # at growing each family, while the work allows
_NOISE = 0.7  # of the logarithm of a weight, in the tries after the first
_WORTH_A_CIRCUIT = 4e-3  # of the cost, divided by the number of circuits
FAMILIES_PER_NEW_ONE = 6  # in a round; more would mostly be pruned again
_NEW_SHOTS = 0.3  # of the mean: a new family starts small, and grows if it is useful
_LEAST_STAKE = 1e-100  # of the largest, so that no gain underflows


class AllocationCost(NamedTuple):
    stakes: Array  # (terms,)
    power: int


class CoverSearch:
    """Families that cover every term, with fractional shots.

    The first families may have been paid for already. They stay, with at least their `paid` shots.
    """

    def __init__(
        self,
        terms: TermsToGroup,
        families: list[Array],
        budget: int,
        cost: AllocationCost,
        paid: Array | None = None,
    ) -> None:
        self.terms, self.families, self.budget = terms, list(families), budget
        self._stakes = np.maximum(cost.stakes / cost.stakes.max(), _LEAST_STAKE)
        self._power = cost.power
        self._paid = np.empty(0) if paid is None else paid
        self._rng = np.random.default_rng(0)
        self._noise = self._rng.lognormal(0, _NOISE, 2 * len(terms))
        self._tries = _TRIES if len(terms) * len(families) < _WORK else 1
        self.shots = np.ones(len(families))
        self.allocate()

    @property
    def floors(self) -> Array:
        return np.append(self._paid, np.ones(len(self.families) - len(self._paid)))

    def improve(self, cap: int) -> None:
        """Search for better families, and end with at most `cap`."""
        work = len(self.terms) * min(cap, 2 * len(self.families))
        for _ in range(np.clip(_WORK // work, 1, _ROUNDS)):
            self.refit()
            most = min(cap, 2 * len(self.families), len(self.terms))
            self.add(max(2, most // FAMILIES_PER_NEW_ONE))
            self.prune(cap)
        self.refit()

    def allocate(self) -> None:
        matrix, exponent = Membership.of(self.families, len(self.terms)), self._power + 1

        def marginals(shots: Array) -> Array:
            return matrix.by_family(self._stakes / matrix.by_term(shots) ** exponent)

        self.shots = balance(
            marginals, self.shots, self.floors, self.budget, _ALLOCATION_STEPS, 1 / exponent
        )
        self.hits = matrix.by_term(self.shots)
        self._coverage = matrix.by_term(np.ones(len(self.shots)))

    def refit(self) -> None:
        """Grow each family anew around the terms that no other one measures."""
        order, best_family = np.argsort(-self.shots, kind="stable"), self._family_finder()
        for index in progress_bar("Choosing settings", order[order >= len(self._paid)]):
            family = self.families[index]
            self._count(index, -1)
            required = family[self._coverage[family] == 0]
            self.families[index] = best_family(required, self.shots[index], family)
            self._count(index, 1)
        self.allocate()

    def add(self, count: int) -> None:
        """Take steps of Algorithm 1, each of many shots."""
        count = max(0, min(count, self.budget - int(self.floors.sum())))
        shots = max(1, _NEW_SHOTS * self.budget / (len(self.families) + count))
        nothing, best_family = np.empty(0, np.int32), self._family_finder()
        for _ in progress_bar("Adding settings", range(count)):
            self.families.append(best_family(nothing, shots, nothing))
            self.hits[self.families[-1]] += shots
        self.shots = np.append(self.shots, [shots] * count)
        self.allocate()

    def prune(self, cap: int) -> None:
        """Drop families whose shots do about as well elsewhere, and then more to meet the cap."""
        cost = self._stakes @ self.hits**-self._power
        price, least = self._power * cost / self.budget, _WORTH_A_CIRCUIT * cost / len(self.shots)

        def loss(index: int) -> float:
            family, shots = self.families[index], self.shots[index]
            if self._coverage[family].min() < 2:
                return math.inf
            return self._gains(family, self.hits[family] - shots, shots).sum() - price * shots

        keep, left = np.ones(len(self.shots), bool), len(self.shots)
        unpaid = progress_bar("Dropping settings", range(len(self._paid), left))
        heap = sorted((loss(index), index) for index in unpaid)
        while heap:
            stale, index = heapq.heappop(heap)
            fresh = loss(index)  # it can only have grown
            if fresh > stale:
                heapq.heappush(heap, (fresh, index))
            elif fresh == math.inf or (fresh > least and left <= cap):
                break
            else:
                self._count(index, -1)
                keep[index], left = False, left - 1
        self.families = [self.families[index] for index in np.flatnonzero(keep)]
        self.shots = self.shots[keep]
        self.allocate()

    def _count(self, index: int, sign: int) -> None:
        family = self.families[index].astype(np.intp, copy=False)
        self.hits[family] += sign * self.shots[index]
        self._coverage[family] += sign

    def _gains(self, among: Array, hits: Array, shots: float) -> Array:
        hits = np.maximum(hits, LEAST_HITS)
        return self._stakes[among] * (1 / hits**self._power - 1 / (hits + shots) ** self._power)

    def _family_finder(self) -> Callable[[Array, float, Array], Array]:
        """Return `_best_family`, or a quicker equivalent that serves until the next allocation."""
        terms = self.terms
        if self._tries > 1 or terms.full or not terms.is_large:
            return self._best_family
        contenders = Contenders(terms.table, terms.index, self._stakes, self._power, self.hits)
        gains = contenders.gains

        def best_family(required: Array, shots: float, rival: Array) -> Array:
            required, rival = (part.astype(np.int32, copy=False) for part in (required, rival))
            order = contenders.in_order(required, rival, shots)
            grown = terms.grow(np.concatenate([required, order]))
            if gains.take(grown).sum() > gains.take(rival).sum():
                return grown.astype(np.int32)  # the families hold most of a large plan's memory
            return rival

        return best_family

    def _best_family(self, required: Array, shots: float, rival: Array) -> Array:
        """Grow a family around the required terms of `rival`; return the one that gains more."""
        among = self.terms.fitting(required)
        gains = np.zeros(len(self.terms))
        gains[among] = np.maximum(self._gains(among, self.hits[among], shots), TINY)
        gains[required] = 0
        among, candidates = among[gains[among] > 0], [rival]
        for attempt in range(self._tries):
            start = self._rng.integers(len(self.terms))
            noise = self._noise[start : start + len(among)] if attempt else 1
            order = descending(among, gains[among] * noise)
            candidates.append(self.terms.grow(np.concatenate([required, order])))
            if len(candidates[-1]) == len(required) + len(among):
                break
        return max(candidates, key=lambda family: gains[family].sum())


def descending(indices: Array, weights: Array) -> Array:
    """Sort by positive weights. With the index in the low bits, a plain vectorised sort will do."""
    low = key_mask(int(indices.max(initial=0)))
    return np.sort((~weights.view(np.int64) & ~low) | indices) & low


def key_mask(largest: int) -> int:
    """Return the low bits of a key, which hold indices up to `largest`."""
    return (1 << largest.bit_length()) - 1
