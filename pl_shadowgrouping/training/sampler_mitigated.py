"""The last rounds of a run with `mitigation=`. Noise can move a minimum, so they correct for it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..circuits.energy import Energy
from ..estimation.combination import Combination, Contribution, total_shots
from ..estimation.method import Measurement
from ..estimation.rounds import MeasuringSetup
from ..support.bits import Array
from .sampler import OutOfShotsError, SlopeRequest, Slopes, check_finite, with_some_doubt
from .sampler_plans import RoundPlanner

# The shots of one energy are a power of this, so that plans serve again and few are made.
_LADDER = 2**0.25
_LEAST_FOR_ERRORS = 16  # times the shots that cover an energy: fewer may show no variance at all


class MitigatedSampler:
    """Asks the measuring method for slopes or energies, with equal shots for every state."""

    def __init__(
        self,
        setup: MeasuringSetup,
        planner: RoundPlanner,
        limit: int,
        least_each: int,
        curvatures: Array,
    ) -> None:
        """One energy takes at least `least_each` shots. The `curvatures` are not measured anew."""
        self._setup, self._planner, self._limit = setup, planner, limit
        self._least_each, self._curvatures = _LEAST_FOR_ERRORS * least_each, curvatures

    @property
    def left(self) -> int:
        return max(self._limit - self._setup.backend.spent.shots, 0)

    def slopes(self, questions: Sequence[SlopeRequest], shots: float) -> list[Slopes]:
        values, variances, spent = self._measure(self._slopes(questions), shots)
        check_finite(values, questions[0].point)
        rows = (len(questions), -1)
        gradients, doubts = values[1:].reshape(rows), variances[1:].reshape(rows)
        guesses = (self._curvatures, with_some_doubt(self._curvatures**2))
        each = spent // len(questions)
        return [
            Slopes(question.point, values[0], variances[0], gradient, doubt, *guesses, each)
            for question, gradient, doubt in zip(questions, gradients, doubts, strict=True)
        ]

    def energies(self, points: Array, shots: float) -> tuple[Array, Array]:
        values, variances, _ = self._measure(self._energies(points), shots)
        check_finite(values, points[0])
        return values, variances

    def least_for_slopes(self, questions: Sequence[SlopeRequest]) -> int:
        return self._plan(self._slopes(questions), self._least_each)[1]

    def least_for_energies(self, points: Array) -> int:
        return self._plan(self._energies(points), self._least_each)[1]

    def _slopes(self, questions: Sequence[SlopeRequest]) -> Combination:
        """Return the energy at the first point, and then the slopes at each."""
        costs = [self._planner.cost_at(question.point, True) for question in questions]
        gradients = [
            _only(cost.gradient(np.asarray), question.importance > 0)
            for cost, question in zip(costs, questions, strict=True)
        ]
        return _stacked([costs[0].value(), *gradients])

    def _energies(self, points: Array) -> Combination:
        return _stacked([self._planner.cost_at(point, False).value() for point in points])

    def _measure(self, combination: Combination, shots: float) -> tuple[Array, Array, int]:
        """Run one round of at most about so many shots. Return values, variances and shots."""
        least = self._plan(combination, self._least_each)[1]
        if least > self.left:
            raise OutOfShotsError(least)
        allowed, unit = np.clip(shots, least, self.left), self._planner.unit
        for rung in range(int(np.log(allowed / least) / np.log(_LADDER)), -1, -1):
            each = int(self._least_each * _LADDER**rung) // unit * unit
            measurement, total = self._plan(combination, each)
            if total <= allowed:
                break
        measurement.run(self._setup.backend)
        estimate = measurement.estimate()
        # A calibration's error is left out, since no number of shots would lower it.
        return estimate.value, with_some_doubt(estimate._shot_variances()), estimate.shots

    def _plan(self, combination: Combination, each: int) -> tuple[Measurement, int]:
        """Return the planned measurement, and the most shots that it will take."""

        def at_budget(energy: Energy) -> Energy:
            planned = self._planner.planned(energy)
            # Algorithm 1 as printed takes a step for every shot.
            if planned.planner.fixed is not None or planned.planner.options.max_circuits is None:
                return self._planner.scaled(planned, each)
            return replace(planned, shots=each)

        combination = combination.with_energies(at_budget)
        measurement = self._setup.method.start(self._setup.backend, combination)
        return measurement, total_shots([*measurement.plan(combination), *measurement.foreseen()])


def _only(combination: Combination, wanted: Array) -> Combination:
    """Measure nothing for the other outputs."""
    parts = [c._replace(weights=c.weights * wanted[:, None]) for c in combination.contributions]
    return replace(combination, contributions=[part for part in parts if part.weights.any()])


def _stacked(combinations: Sequence[Combination]) -> Combination:
    """Return one combination with the outputs of all, one after another."""
    constants = np.concatenate([combination.constants for combination in combinations])
    contributions, start = list[Contribution](), 0
    for combination in combinations:
        end = start + len(combination.constants)
        for part in combination.contributions:
            weights = np.pad(part.weights, [(start, len(constants) - end), (0, 0)])
            contributions.append(part._replace(weights=weights))
        start = end
    return Combination(contributions, constants, np.asarray, combinations[0].separate)
