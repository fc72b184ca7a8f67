"""What rounds aim at, and how many shots one output still needs for it."""

import math
from dataclasses import dataclass

from ..statistics.empirical_bounds import (
    WeightedRuns,
)
from ..statistics.estimate import shot_variance, weighted_value
from ..support.checks import check_precision

# Outcomes so rare that this many were due can well have been missed, and may be the widest.
_UNSEEN = 4
_MOST_CALIBRATION = 0.95  # of the variance asked for; beyond it, shots are spent in vain


@dataclass(frozen=True)
class ErrorGoal:
    """The largest error bound and standard error to accept. Infinity asks for nothing."""

    precision: float = math.inf
    std_error: float = math.inf

    @classmethod
    def parse(cls, precision: float | None, std_error: float | None) -> "ErrorGoal | None":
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
