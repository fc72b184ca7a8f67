"""Choosing the first point and the search, from what the circuit tells before any shot."""

from collections.abc import Iterator

import numpy as np

from ...support.bits import Array
from ..expansion import Expansion, free_step
from ..interface import AnsatzFacts, Step
from ..sampler import OutOfShotsError
from .momentum import momentum
from .newton import GuessV2, newton
from .saddles import MOST_DIRECTIONS, SaddleProbesV2, soft_directions
from .sampler import SlopeSamplerV2
from .surface import surface

_FEW, _FEW_IF_SHARED = 6, 24  # parameters, for the Gaussian process
_SHARED = 8  # gates for each parameter, from which energies tell a slope sooner than shifts do
_NEAR = 1.2  # radians, within which the expansion is a guide
_WELL_POSED = 0.1  # the least eigenvalue of a Hessian with a diagonal of ones
_NUDGE = 0.05  # radians, off a start that may be a saddle


class SearchV2:
    """Iterate over `steps`, from `first`. The gates of `frozen` parameters at 0 need not run."""

    def __init__(self, facts: AnsatzFacts) -> None:
        self._facts, self.first, size = facts, facts.start, len(facts.start)
        sharing = np.sqrt(facts.gates.clip(1, _SHARED))
        self._rates = np.where(facts.rates > 0, facts.rates, 1) * sharing
        self._guess, self._soft = None, list[Array]()
        self.frozen = np.zeros(size, bool)
        if facts.expansion is not None:
            self._read(facts.expansion)
        if self._guess is None and facts.only_excitations and not self._suits_surface:
            self._guess = GuessV2(self.first, np.arange(size), self._rates)

    @property
    def _suits_surface(self) -> bool:
        gates = self._facts.gates
        return len(gates) <= (_FEW_IF_SHARED if gates.mean() >= _SHARED else _FEW)

    def _read(self, whole: Expansion) -> None:
        """Take the free step, and keep the expansion as a guide if it has a minimum nearby."""
        start, frozen = self.first, whole.frozen & ~whole.frozen.all()
        active = np.flatnonzero(~frozen)
        part = whole.of(active)
        step, hessian = free_step(part)
        raises = np.diag(hessian - part.hessian)
        # The curvatures at the minimum differ from those at 0 by about this much.
        margin = max((raises / np.maximum(part.speeds, 1e-9) ** 2)[part.speeds > 0], default=0.0)
        margin += 1e-9 * np.abs(whole.hessian).max()
        soft = soft_directions(whole, np.flatnonzero(frozen), margin)
        if frozen.any() and (len(soft) > MOST_DIRECTIONS or not self._has_minimum(hessian)):
            self._read(whole._replace(frozen=np.zeros_like(frozen)))
            return
        rates = np.maximum(self._facts.rates[active], part.speeds)
        rates = np.where(rates > 0, rates, 1)
        length = np.abs(step * rates).max()
        if not start.any():
            self.first = np.zeros(len(start))
            self.first[active] = step * min(1, _NEAR / (length or 1))
        if max(length, np.abs(start[active] * rates).max()) > _NEAR or not self._has_minimum(
            hessian
        ):
            return
        roots = np.sqrt(np.diag(hessian))
        values, vectors = np.linalg.eigh(hessian / np.outer(roots, roots))
        safe = (vectors * np.abs(values).clip(_WELL_POSED)) @ vectors.T * np.outer(roots, roots)
        own = part.own_curvatures + raises * np.abs(part.own_curvatures) / roots**2
        own = np.maximum(own, np.diag(hessian) / self._facts.gates[active].clip(1) / 2)
        self._guess = GuessV2(self.first, active, rates, safe, own, step)
        self._soft = [*soft, *soft_directions(whole, active, margin)][:MOST_DIRECTIONS]
        self.frozen = frozen

    def _has_minimum(self, hessian: Array) -> bool:
        """Excitations that repeat make a Hessian singular, but no valley that is hard to follow."""
        diagonal = np.diag(hessian)
        if diagonal.min() <= 1e-6 * np.abs(hessian).max():
            return False
        least = np.linalg.eigvalsh(hessian / np.sqrt(np.outer(diagonal, diagonal)))[0]
        return least > (-_WELL_POSED if self._facts.only_excitations else _WELL_POSED)

    def least_shots(self, penniless: SlopeSamplerV2) -> int:
        """Return the shots that cover the first round, from a sampler that has none."""
        try:
            next(self.steps(penniless, None))
        except OutOfShotsError as error:
            return error.needed
        raise AssertionError("A round ran without shots.")

    def steps(self, sampler: SlopeSamplerV2, tolerance: float | None) -> Iterator[Step]:
        """Yield each round, until the sampler has no shots left."""
        point, rates = self.first, self._rates
        if self._guess is not None:
            point = yield from newton(sampler, self._guess, SaddleProbesV2(self._soft), tolerance)
        nudges = _NUDGE * np.random.default_rng(0).normal(size=len(point)) / rates
        if self._suits_surface:
            yield from surface(sampler, point, rates, tolerance)
        elif self._guess is not None and self._facts.only_excitations:
            guess = GuessV2(point + nudges, np.arange(len(point)), rates)
            point = yield from newton(sampler, guess, SaddleProbesV2([]), tolerance)
        yield from momentum(sampler, np.where(point == 0, nudges, point), rates, tolerance)
