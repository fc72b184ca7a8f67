"""What rounds aim at, and how far one output still is from it.

For a precision ε, each round stakes θ on its estimate, chosen before its shots. With a variance of
v for each shot, θ = εN/v certifies ε after 2v·ln(2/δ)/ε² shots in all, as if that had been known at
the start. For a standard error alone, θ ∝ N, so that no outcome changes the weight of a shot.
"""

import math
from dataclasses import dataclass

from ..statistics.calibration_error import Weighted, check_calibration, split_delta
from ..statistics.empirical_bounds import WeightedRuns, anytime_bound, pooled, shortfall
from ..statistics.estimate import shot_variance, weighted_value
from ..statistics.run import MAX_STAKE
from ..support.checks import check_precision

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


class Progress:
    """The rounds of one output, and the stakes and shots that they suggest for the next."""

    def __init__(self, goal: Goal, delta: float) -> None:
        self._goal, self._delta = goal, delta
        self.rounds: list[tuple[float, WeightedRuns]] = []
        self.bound = math.inf
        self._variance: float | None = None  # of one shot
        self._width = 0.0  # of the widest shot, times the shots
        self._target = goal.precision  # less what a calibration adds to the bound
        self._rate = 0.0  # the stake for each shot
        self._excess = math.inf  # the shots that the standard error still needs

    @property
    def is_done(self) -> bool:
        return self.bound <= self._goal.precision and not self._excess

    def stake(self, parts: Weighted, shots: int) -> float:
        widths = [abs(w) * estimator.widths.max(initial=0) for w, estimator in parts]
        self._width = shots * max(widths, default=0)
        if self._variance is None:
            self._variance = shots * sum(w**2 * estimator.mixed_variance for w, estimator in parts)
            check_calibration(parts, self._delta, self._goal.precision, adaptive=True)
        if self._goal.certifies:
            floor = split_delta(parts, self._delta, adaptive=True)[1]
            self._target = max(self._goal.precision - floor, self._goal.precision / 100)
            self._rate = self._certifying_rate()
        elif not self._rate:
            self._rate = 0.9 * MAX_STAKE / (self._width or 1)
        return shots * self._rate

    def _certifying_rate(self) -> float:
        caution = max((self._variance or 0) / self._target, self._width / (0.9 * MAX_STAKE))
        return 1 / (caution or self._target)

    def record(self, stake: float, runs: WeightedRuns, shots: int) -> None:
        self.rounds.append((stake, runs))
        self._variance = shots * shot_variance(runs)
        self.bound = anytime_bound(self.rounds, self._delta, self._goal.certifies)
        if self._goal.certifies:
            self._rate = self._certifying_rate()
        self._excess = self._shots_for_std_error()

    def shots_needed(self) -> float:
        if self.bound <= self._goal.precision:
            return self._excess
        gain = self._rate * (self._target - self._rate * (self._variance or 0) / 2)
        return max(shortfall(self.rounds, self._delta, self._target) / gain, self._excess)

    def _shots_for_std_error(self) -> float:
        """Solve (n² V + N v)/(n + N)² = σ² for N, where the rounds so far weigh as n shots do."""
        runs, allowed = pooled(self.rounds), self._goal.std_error**2
        variance = shot_variance(runs)
        calibration = weighted_value(runs)[1] ** 2 - variance
        if calibration < _MOST_CALIBRATION * allowed:
            allowed -= calibration
        widest = max((abs(w) * run.estimator.widths.max(initial=0) for w, run in runs), default=0)
        variance += _UNSEEN * widest**2
        if variance <= allowed:
            return 0
        weight, each = sum(stake for stake, _ in self.rounds) / self._rate, self._variance or 0
        root = math.sqrt(max(each**2 + 4 * allowed * weight * (weight * variance - each), 0))
        return max((each + root) / (2 * allowed) - weight, 1)
