"""What rounds aim at, and how many shots one output still needs for it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from ..statistics.covariance import calibration_deviations
from ..statistics.estimate import shot_variance
from ..statistics.run import WeightedSums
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
    def parse(cls, precision: object, std_error: object) -> "ErrorGoal | None":
        given = {"precision": precision, "std_error": std_error}
        limits = {name: check_precision(v, name) for name, v in given.items() if v is not None}
        return cls(**limits) if limits else None

    def __str__(self) -> str:
        return " with ".join(f"{name}={v:g}" for name, v in vars(self).items() if v < math.inf)

    @property
    def certifies(self) -> bool:
        return self.precision < math.inf


def shots_for_std_error(
    runs: WeightedSums, std_error: float, weight: float, each: float | None = None
) -> float:
    """Return the shots N that a mean still needs, if it has the `weight` of n shots so far.

    Solve (n² V + N v)/(n + N)² = σ², where v is the variance of `each` new shot; nV by default.
    """
    return shots_for_distance([runs], std_error, weight, each)


def shots_for_distance(
    parts: Sequence[WeightedSums], std_error: float, weight: float, each: float | None = None
) -> float:
    """The same for the parts of one value, whose variances add up."""
    allowed, variance = std_error**2, sum(map(shot_variance, parts))
    each = weight * variance if each is None else each
    calibration = sum(own @ own for own in map(calibration_deviations, parts))
    if calibration < _MOST_CALIBRATION * allowed:
        allowed -= calibration
    for runs in parts:
        widest = max((abs(w) * run.estimator.widths.max(initial=0) for w, run in runs), default=0)
        variance += _UNSEEN * widest**2
    if variance <= allowed:
        return 0
    root = math.sqrt(max(each**2 + 4 * allowed * weight * (weight * variance - each), 0))
    return max((each + root) / (2 * allowed) - weight, 1)
