"""Plain measurement: each output is a weighted sum of runs, averaged over the rounds.

For a precision ε, each round stakes θ on its estimate, chosen before its shots. With a variance of
v for each shot, θ = εN/v certifies ε after 2v·ln(2/δ)/ε² shots in all, as if that had been known at
the start. For a standard error alone, θ ∝ N, so that no outcome changes the weight of a shot.
"""

import math
from collections.abc import Mapping

import numpy as np

from ..backends.backend import Backend
from ..circuits.energy import Experiment
from ..statistics.calibration_error import Weighted, check_calibration, split_delta
from ..statistics.empirical_bounds import (
    WeightedRuns,
    anytime_bound,
    fixed_bound,
    growing_bound,
    pooled,
    shortfall,
)
from ..statistics.estimate import Estimate, shot_variance
from ..statistics.run import MAX_STAKE, Run
from ..support.bits import Array
from .combination import Combination, Split, estimators_of, weighted_runs
from .goals import ErrorGoal, shots_for_std_error
from .method import Measurement, MeasuringMethod


class PlainMethod(MeasuringMethod):
    """Measures the circuit as it is."""

    is_plain = True

    def start(
        self,
        backend: Backend,
        combination: Combination,
        confidence: float = 0.95,
        goal: ErrorGoal | None = None,
    ) -> Measurement:
        return PlainMeasurement(combination, confidence, goal)


class _OutputRounds:
    """The rounds of one output, and the stakes and shots that they suggest for the next."""

    def __init__(self, goal: ErrorGoal, delta: float) -> None:
        self._goal, self._delta = goal, delta
        self.rounds: list[tuple[float, WeightedRuns]] = []
        self.bound = self.excess = math.inf  # the second is the shots that are still needed
        self._variance: float | None = None  # of one shot
        self._width = 0.0  # of the widest shot, times the shots
        self._target = goal.precision  # less what a calibration adds to the bound

    def stake(self, parts: Weighted, shots: int) -> float:
        if not self._goal.certifies:
            return shots
        if self._variance is None:
            self._variance = shots * sum(w**2 * estimator.mixed_variance for w, estimator in parts)
            check_calibration(parts, self._delta, self._goal.precision, adaptive=True)
        floor = split_delta(parts, self._delta, adaptive=True)[1]
        self._target = max(self._goal.precision - floor, self._goal.precision / 100)
        widths = [abs(w) * estimator.widths.max(initial=0) for w, estimator in parts]
        self._width = shots * max(widths, default=0)
        return shots * self._rate()

    def _rate(self) -> float:
        """Return the stake for each shot."""
        if not self._goal.certifies:
            return 1
        caution = max((self._variance or 0) / self._target, self._width / (0.9 * MAX_STAKE))
        return 1 / (caution or self._target)

    def record(self, stake: float, runs: WeightedRuns, shots: int) -> None:
        self.rounds.append((stake, runs))
        self._variance = variance = shots * shot_variance(runs)
        goal, delta, mean, rate = self._goal, self._delta, pooled(self.rounds), self._rate()
        self.bound = (
            anytime_bound(self.rounds, delta) if goal.certifies else growing_bound(mean, delta)
        )
        weight = sum(stake for stake, _ in self.rounds) / rate
        self.excess = shots_for_std_error(mean, goal.std_error, weight, variance)
        if self.bound > goal.precision:
            gain = rate * (self._target - rate * variance / 2)
            self.excess = max(self.excess, shortfall(self.rounds, delta, self._target) / gain, 1)


class PlainMeasurement(Measurement):
    """Averages the rounds so far."""

    def __init__(self, combination: Combination, confidence: float, goal: ErrorGoal | None) -> None:
        self._combination, self._confidence, self._goal = combination, confidence, goal
        self._outputs = [
            _OutputRounds(goal or ErrorGoal(), 1 - confidence) for _ in combination.constants
        ]
        self._experiments: list[Experiment] = []
        self._split: Split = []
        self._runs: list[Run] = []
        self._latest: list[WeightedRuns] = []
        self._stakes: dict[int, float] = {}  # of the outputs that the round under way serves

    def plan(self, combination: Combination, wanted: Array | None = None) -> list[Experiment]:
        self._experiments, self._split = combination.plan(wanted)
        return self._experiments

    def run(self, backend: Backend, shots: int = 1) -> list[Run]:
        if self._goal:
            self._stakes = {
                k: self._outputs[k].stake([(w, estimator) for w, _, estimator in summands], shots)
                for k, summands in enumerate(estimators_of(self._split))
                if self._outputs[k].excess
            }
        runs = backend.runs(self._experiments)
        self.record(dict(zip(self._experiments, runs, strict=True)), shots)
        return runs

    def record(self, ran: Mapping[Experiment, Run], shots: int = 1) -> None:
        self._latest = weighted_runs(self._split, ran)
        for index, stake in self._stakes.items():
            self._outputs[index].record(stake, self._latest[index], shots)
        self._runs += [ran[experiment] for experiment in self._experiments]

    def needs(self) -> Array:
        return np.array([output.excess for output in self._outputs])

    def _means(self) -> list[WeightedRuns]:
        return [pooled(output.rounds) for output in self._outputs] if self._goal else self._latest

    @property
    def values(self) -> Array:
        sums = [math.fsum(w * run.value for w, run in mean) for mean in self._means()]
        return self._combination.constants + sums

    def estimate(self) -> Estimate:
        means = self._means()
        if self._goal:
            bounds = [output.bound for output in self._outputs]
        else:
            bounds = [fixed_bound(mean, 1 - self._confidence) for mean in means]
        return self._combination.summarise(means, bounds, self._runs, self._confidence)
