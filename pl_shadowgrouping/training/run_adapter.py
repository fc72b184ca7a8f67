"""Drives the generators of `search.py` through the protocol of a search."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..support.bits import Array
from . import readings, search
from .interface import AnsatzFacts, Goal, Sampler, Step
from .sampler import SlopeRequest, Slopes


class GeneratorState(NamedTuple):
    best: Array
    rounds: int = 0
    remaining: float = np.inf


class GeneratorSearch:
    _sampler: Sampler

    def __init__(self, facts: AnsatzFacts) -> None:
        self._search = search.Search(search.AnsatzFacts(**vars(facts)))
        self._steps: Iterator[readings.Step] | None = None
        self.frozen = self._search.frozen

    @property
    def left(self) -> int:
        return self._sampler.left

    def slopes(self, questions: Sequence[SlopeRequest], shots: float) -> list[Slopes]:
        return self._sampler.slopes(questions, shots)

    def energies(self, points: Array, shots: float) -> tuple[Array, Array]:
        return self._sampler.energies(points, shots)

    def init(self) -> GeneratorState:
        return GeneratorState(self._search.first)

    def best(self, state: GeneratorState) -> Array:
        return state.best

    def least_shots(self, state: GeneratorState, sampler: Sampler) -> int:
        self._sampler = sampler
        return self._search.least_shots(self)

    def step(
        self, state: GeneratorState, sampler: Sampler, goal: Goal
    ) -> tuple[GeneratorState, Step]:
        self._sampler = sampler
        self._steps = self._steps or self._search.steps(self, goal.tolerance)
        step = Step(*next(self._steps))
        return GeneratorState(step.best, state.rounds + 1, step.remaining), step

    def terminate(self, state: GeneratorState, goal: Goal) -> bool:
        is_met = goal.tolerance is not None and state.remaining <= goal.tolerance
        return is_met or state.rounds == goal.max_rounds

    def forecast(self, state: GeneratorState, tolerance: float) -> float:
        return 0.0

    def reopen(self, state: GeneratorState) -> GeneratorState:
        self._search.first, self._steps = state.best, None
        return state
