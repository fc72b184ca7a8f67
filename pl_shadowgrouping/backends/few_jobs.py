"""Experiments for a provider that takes circuits of equal shots in one job."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..circuits.energy import Experiment
from ..planning import levels
from ..planning.planner import Planner
from ..statistics.linear import LinearEstimator

_MOST_VALUES = 8  # of shots, and so of jobs, for one energy or one gradient


def in_few_jobs(experiments: Sequence[Experiment], may_repeat: bool) -> list[Experiment]:
    """Round the shots within each budget to few distinct values."""
    pools, rounded = defaultdict(list), dict[Experiment, LinearEstimator]()
    for experiment in experiments:
        if experiment.estimator.settings:
            pools[experiment.energy].append(experiment)
    for energy, pool in pools.items():
        estimators = _rounded([e.estimator for e in pool], energy.planner, may_repeat)
        rounded |= dict(zip(pool, estimators, strict=True))
    return [replace(e, estimator=rounded.get(e, e.estimator)) for e in experiments]


def _rounded(
    estimators: list[LinearEstimator], planner: Planner, may_repeat: bool
) -> list[LinearEstimator]:
    wanted, unit = np.concatenate([e.shots for e in estimators]), planner.options.shot_unit
    limits = planner.options.limits.in_units(unit)
    if planner.fixed is None:
        shots = unit * levels.few_values(wanted // unit, _MOST_VALUES, limits)
        parts = np.split(shots, np.cumsum([len(e.shots) for e in estimators])[:-1])
        return [e.with_shots(part) for e, part in zip(estimators, parts, strict=True)]
    # In the user's plan, every setting keeps its shots.
    if may_repeat and limits.least == unit == 1 and len(set(wanted)) > _MOST_VALUES:
        return [e.in_circuits(*levels.in_digits(e.shots, _MOST_VALUES)) for e in estimators]
    return estimators
