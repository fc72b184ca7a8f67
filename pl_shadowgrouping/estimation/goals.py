"""What rounds aim at, and how far one output still is from it.

For a precision ε, each round stakes θ on its estimate, chosen before its shots. With a variance of
v for each shot, θ = εN/v certifies ε after 2v·ln(2/δ)/ε² shots in all, as if that had been known at
the start. For a standard error alone, θ ∝ N, so that no outcome changes the weight of a shot.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..backends.backend import Backend
from ..circuits.energy import Experiment
from ..statistics.calibration_error import Weighted, check_calibration, split_delta
from ..statistics.empirical_bounds import (
    WeightedRuns,
    anytime_bound,
    growing_bound,
    pooled,
    shortfall,
)
from ..statistics.estimate import Estimate, shot_variance, weighted_value
from ..statistics.run import MAX_STAKE, Run
from ..support.bits import Array
from ..support.checks import check_precision
from .combination import Combination, Split, estimators_of, measure

# Outcomes so rare that this many were due can well have been missed, and may be the widest.
_UNSEEN = 4
_MOST_CALIBRATION = 0.95  # of the variance asked for; beyond it, shots are spent in vain


@dataclass(frozen=True)
class Goal:
    """The largest error bound and standard error to accept. Infinity asks for nothing."""

    precision: float = math.inf
    std_error: float = math.inf

    @classmethod
    def parse(cls, precision: float | None, std_error: float | None) -> "Goal | None":
        given = {"precision": precision, "std_error": std_error}
        limits = {name: check_precision(v, name) for name, v in given.items() if v is not None}
        return cls(**limits) if limits else None

    def __str__(self) -> str:
        return " with ".join(f"{name}={v:g}" for name, v in vars(self).items() if v < math.inf)

    @property
    def certifies(self) -> bool:
        return self.precision < math.inf


def shots_for_std_error(
    runs: WeightedRuns, std_error: float, weight: float, each: float | None = None
) -> float:
    """Return the shots N that a mean still needs, if it has the `weight` of n shots so far.

    Solve (n² V + N v)/(n + N)² = σ², where v is the variance of `each` new shot; nV by default.
    """
    allowed, variance = std_error**2, shot_variance(runs)
    each = weight * variance if each is None else each
    calibration = weighted_value(runs)[1] ** 2 - variance
    if calibration < _MOST_CALIBRATION * allowed:
        allowed -= calibration
    widest = max((abs(w) * run.estimator.widths.max(initial=0) for w, run in runs), default=0)
    variance += _UNSEEN * widest**2
    if variance <= allowed:
        return 0
    root = math.sqrt(max(each**2 + 4 * allowed * weight * (weight * variance - each), 0))
    return max((each + root) / (2 * allowed) - weight, 1)


class _Output:
    """The rounds of one output, and the stakes and shots that they suggest for the next."""

    def __init__(self, goal: Goal, delta: float) -> None:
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


class Unmitigated:
    """Plans each round, and averages the rounds so far. `Mitigated` has the same methods."""

    def __init__(self, combination: Combination, confidence: float, goal: Goal) -> None:
        self._combination, self._confidence = combination, confidence
        self._outputs = [_Output(goal, 1 - confidence) for _ in combination.constants]
        self._planned: tuple[list[Experiment], Split] = ([], [])
        self._runs: list[Run] = []

    def plan(self, combination: Combination, wanted: Array) -> list[Experiment]:
        """Return the next round's experiments. The combination differs in its plans and shots."""
        self._planned = combination.plan(wanted)
        return self._planned[0]

    def run(self, backend: Backend, shots: int) -> list[Run]:
        """Run what was planned last, with `shots` for each energy."""
        stakes = {
            k: self._outputs[k].stake([(w, estimator) for w, _, estimator in summands], shots)
            for k, summands in enumerate(estimators_of(self._planned[1]))
            if self._outputs[k].excess
        }
        ran, measured = measure(backend, *self._planned)
        for index, stake in stakes.items():
            self._outputs[index].record(stake, measured[index], shots)
        self._runs += ran
        return ran

    def needs(self) -> Array:
        """(outputs,): the shots for each energy that the goal still takes; 0 where it is met."""
        return np.array([output.excess for output in self._outputs])

    def estimate(self) -> Estimate:
        means, bounds = [pooled(o.rounds) for o in self._outputs], [o.bound for o in self._outputs]
        return self._combination.summarise(means, bounds, self._runs, self._confidence)

    def finish(self) -> None:
        """There is nothing to warn of."""
