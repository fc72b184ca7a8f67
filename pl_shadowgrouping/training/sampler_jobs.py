"""How many jobs a round is worth, on a provider whose jobs hold circuits of equal shots."""

from collections.abc import Sequence

import numpy as np

from ..planning.levels import groupings
from ..statistics.linear import LinearEstimator
from ..support.bits import Array

_MOST_JOBS = 8  # beyond these, the variance that one more saves is under a few percent


def in_cheapest_jobs(
    estimators: Sequence[LinearEstimator], shots_per_job: float, unit: int
) -> list[LinearEstimator]:
    """Round all shots to the number of values that gives the least variance for its cost.

    A circuit that should have n shots and gets m adds about n²/m to the variance. The cost is the
    shots, and `shots_per_job` for each value. The total never grows, and since each value is a mean
    of those that it replaces, none leaves the device's range.
    """
    wanted = np.concatenate([estimator.shots for estimator in estimators]) // unit

    def price(shots: Array) -> float:
        variance = (wanted**2.0 / shots).sum()
        return variance * (unit * shots.sum() + shots_per_job * len(np.unique(shots)))

    shots = min((_levelled(wanted, groups) for groups in groupings(wanted, _MOST_JOBS)), key=price)
    parts = np.split(unit * shots, np.cumsum([len(e.shots) for e in estimators])[:-1])
    return [estimator.with_shots(part) for estimator, part in zip(estimators, parts, strict=True)]


def _levelled(wanted: Array, groups: Array) -> Array:
    """Give each group's circuits its mean, rounded down."""
    return (np.bincount(groups, wanted) // np.bincount(groups)).astype(np.int64)[groups]
