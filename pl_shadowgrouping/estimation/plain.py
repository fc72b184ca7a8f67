"""Plain measurement: each output is a weighted sum of runs, averaged over the rounds.

For a precision ε, each round stakes θ on its estimate, chosen before its shots. With a variance of
v for each shot, θ = εN/v certifies ε after 2v·ln(2/δ)/ε² shots in all, as if that had been known at
the start. For a standard error alone, θ ∝ N, so that no outcome changes the weight of a shot.
The two parts of a complex value share each round's stake.
"""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ..backends.backend import Backend
from ..circuits.energy import Experiment
from ..statistics.calibration_error import Weighted, check_floor, split_delta
from ..statistics.empirical_bounds import (
    anytime_bound,
    fixed_bound,
    growing_bound,
    pooled,
    shortfall,
)
from ..statistics.estimate import Estimate, shot_variance
from ..statistics.penalty import MAX_STAKE
from ..statistics.run import Run, WeightedSums
from ..support.bits import Array
from ..support.runtime import progress_bar
from .combination import Combination
from .goals import ErrorGoal, shots_for_distance
from .method import Measurement, MeasuringMethod
from .weights import OutputWeights

_WIDEST_STAKE = 0.9 * MAX_STAKE  # leaves room for a device that returns fewer shots than planned
_LEAST_TARGET = 1 / 100  # of the precision, where a calibration takes nearly all of it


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


class _ValueRounds:
    """The rounds of one value, and the stakes and shots that they suggest for the next.

    Its parts are one real output, or the two of a complex value.
    """

    def __init__(self, outputs: Sequence[int], goal: ErrorGoal, confidence: float) -> None:
        self.outputs, self._goal, self._delta = outputs, goal, (1 - confidence) / len(outputs)
        self.stakes: dict[int, float] = {}  # by the number of the round
        self.rounds: list[list[tuple[float, WeightedSums]]] = [[] for _ in outputs]
        self.bounds = [math.inf for _ in outputs]
        self.needed = math.inf  # shots
        self._variances: list[float] = []  # of one shot
        self._width = 0.0  # of the widest shot, times the shots
        self._target = goal.precision  # less what a calibration adds to the bound

    def calibration_floor(self, weights: OutputWeights) -> float:
        return self._floor([weights.estimators(output) for output in self.outputs])

    def _floor(self, parts: Sequence[Weighted]) -> float:
        return math.hypot(*(split_delta(part, self._delta, adaptive=True)[1] for part in parts))

    def stake(self, weights: OutputWeights, shots: int, shared: int) -> float:
        """Choose a round's stake from its plan and from earlier rounds, never from its outcomes.

        Under twirling, up to `shared` shots are staked as one.
        """
        if not self._goal.certifies:
            return shots
        parts, precision = [weights.estimators(k) for k in self.outputs], self._goal.precision
        if not self._variances:
            self._variances = [shots * sum(w**2 * e.mixed_variance for w, e in p) for p in parts]
        self._target = max(precision - self._floor(parts), _LEAST_TARGET * precision)
        widths = [abs(w) * e.widths.max(initial=0) for part in parts for w, e in part]
        self._width = shots * shared * max(widths, default=0)
        return shots * self._rate()

    def _rate(self) -> float:
        """Return the stake for each shot."""
        if not self._goal.certifies:
            return 1
        # Equal parts would each have half of the variance, and aim at the target over √2.
        variance = sum(self._variances) / math.sqrt(len(self.outputs))
        caution = max(variance / self._target, self._width / _WIDEST_STAKE)
        return 1 / (caution or self._target)

    def record(self, number: int, stake: float, parts: Sequence[WeightedSums], shots: int) -> None:
        self.stakes[number] = stake
        for rounds, part in zip(self.rounds, parts, strict=True):
            rounds.append((stake, part))
        self._variances = [shots * shot_variance(part) for part in parts]
        goal, means, rate = self._goal, list(map(pooled, self.rounds)), self._rate()
        if goal.certifies:
            self.bounds = [anytime_bound(rounds, self._delta) for rounds in self.rounds]
        else:
            self.bounds = [growing_bound(mean, self._delta) for mean in means]
        weight = sum(self.stakes.values()) / rate
        self.needed = shots_for_distance(means, goal.std_error, weight, sum(self._variances))
        if math.hypot(*self.bounds) > goal.precision:
            self.needed = max(self.needed, self._shots_to_certify(rate), 1)

    def _shots_to_certify(self, rate: float) -> float:
        """At this rate a part's bound falls towards rate · variance / 2, and may stay above it."""
        limits = [rate * variance / 2 for variance in self._variances]
        # The equal slack with which the parts' bounds make up the target, as a distance.
        spread = float(np.var(limits))
        slack = math.sqrt(self._target**2 / len(limits) - spread) - float(np.mean(limits))
        shortfalls = [
            shortfall(rounds, self._delta, limit + slack)
            for rounds, limit in zip(self.rounds, limits, strict=True)
        ]
        return max(shortfalls) / (rate * slack)


class PlainMeasurement(Measurement):
    """Averages the rounds so far. A subclass may set other `weights` before it records a round."""

    is_adaptive = False  # whether earlier outcomes chose the weights of a single round

    def __init__(self, combination: Combination, confidence: float, goal: ErrorGoal | None) -> None:
        self._combination, self._confidence, self._goal = combination, confidence, goal
        self.weights = OutputWeights(len(combination.constants), [])  # of the round planned last
        self._runs: list[Run] = []
        self._rounds = 0
        # Without a goal, all that there is: the one round's runs, and their terms' estimates.
        self._ran: Mapping[Experiment, Run] = {}
        self._term_estimates: Mapping[Experiment, Array] = {}
        self._progress: list[_ValueRounds] = []  # of each output; the parts of a value share one
        if goal:
            values = [_ValueRounds(own, goal, confidence) for own in combination.joint_outputs]
            self._progress = [value for value in values for _ in value.outputs]

    def plan(self, combination: Combination, wanted: Array | None = None) -> list[Experiment]:
        self.weights = combination.output_weights(wanted)
        return self.weights.experiments

    def check_calibration(self) -> None:
        """Before the first round's shots, refuse a precision that the calibration rules out."""
        calibrated = any(e.estimator.incidence.calibration for e in self.weights.experiments)
        if calibrated and self._goal and self._goal.certifies and not self._rounds:
            for value in dict.fromkeys(self._progress):
                check_floor(value.calibration_floor(self.weights), self._goal.precision)

    def run(self, backend: Backend, shots: int = 1) -> list[Run]:
        self.check_calibration()
        runs = backend.runs(self.weights.experiments)
        self.record(dict(zip(self.weights.experiments, runs, strict=True)), shots)
        return runs

    def record(self, ran: Mapping[Experiment, Run], shots: int = 1) -> None:
        self._ran = {experiment: ran[experiment] for experiment in self.weights.experiments}
        self._term_estimates = {e: run.term_estimates for e, run in self._ran.items()}
        self._runs += self._ran.values()
        active = [value for value in dict.fromkeys(self._progress) if value.needed]
        shared = max((run.outcomes.shots_per_variant for run in self._ran.values()), default=1)
        for value in progress_bar("Errors", active):
            stake = value.stake(self.weights, shots, shared)
            parts = [self.weights.sums(output, ran) for output in value.outputs]
            value.record(self._rounds, stake, parts, shots)
        self._rounds += 1

    def record_means(self, term_estimates: Mapping[Experiment, Array]) -> None:
        self._term_estimates = term_estimates

    def needs(self) -> Array:
        return np.array([value.needed for value in self._progress])

    def round_weights(self, output: int) -> list[float]:
        """Return each round's share in an output's mean; 0 for those that did not serve it."""
        if not self._goal:
            return [1.0]
        stakes = self._progress[output].stakes
        return [stakes.get(number, 0) / sum(stakes.values()) for number in range(self._rounds)]

    @property
    def values(self) -> Array:
        if not self._goal:
            return self._combination.constants + self.weights.values(self._term_estimates)
        sums = [math.fsum(w * run.value for w, run in mean) for mean, _ in self._means()]
        return self._combination.constants + sums

    def _means(self) -> Iterator[tuple[WeightedSums, float]]:
        """Yield each output's sum with its bound, one at a time, so that memory stays small."""
        if self._goal:
            for value in dict.fromkeys(self._progress):
                yield from zip(map(pooled, value.rounds), value.bounds, strict=True)
            return
        deltas = self._combination.deltas(self._confidence)
        for output, delta in enumerate(progress_bar("Errors", deltas)):
            sums = self.weights.sums(output, self._ran)
            yield sums, fixed_bound(sums, delta, self.is_adaptive)

    def estimate(self) -> Estimate:
        return self._combination.summarise(self._means(), self._runs, self._confidence)
