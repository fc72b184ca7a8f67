"""What the search is compared with: the search of release 1.2.0, and plain gradient descent."""

import importlib
import sys
import types
from functools import cache, partial
from pathlib import Path

import numpy as np

from pl_shadowgrouping.training.sampler import OutOfShotsError, SlopeRequest, SlopeSampler
from pl_shadowgrouping.training.sampler_plans import RoundPlanner
from pl_shadowgrouping.workflow.objective import objective_of

from .model import ModelSampler
from .problems import Name, first_point, problem
from .runs import DEFAULT_CAP, facts_of, fixed_budget, record

_STEP_SIZES = 2.0 ** np.arange(-4, 3)  # over the size of H and of the gates' angles
_STEP_COUNTS = (25, 100)


@cache
def _released_module(checkout):
    """Import the search of another checkout, under a name that does not clash with ours."""
    package = types.ModuleType("released")
    package.__path__ = [str(Path(checkout) / "pl_shadowgrouping")]
    sys.modules["released"] = package
    return importlib.import_module("released.training.search")


def _follow(search, sampler, landscape, tolerance):
    before, steps, converged = sampler.left, [], False
    try:
        for step in search.steps(sampler, tolerance):
            steps.append(step)
            if converged := tolerance is not None and step.remaining <= tolerance:
                break
    except (OutOfShotsError, sys.modules[type(search).__module__].OutOfShotsError):
        pass
    return record(landscape, steps[-1].best, converged, before - sampler.left, len(steps))


def released_modelled(bench, name, seed, has_budget):
    landscape, start = problem(Name(*name)), first_point(Name(*name), seed)
    search = _released_module(bench.release).Search(facts_of(landscape, start))
    sampler = ModelSampler(landscape, seed, fixed_budget(landscape) if has_budget else DEFAULT_CAP)
    return _follow(search, sampler, landscape, None if has_budget else landscape.tolerance)


def released_measured(bench, name, seed):
    """The released search on today's estimator, so that only the search differs."""
    landscape, start = problem(Name(*name)), first_point(Name(*name), seed)
    cost = objective_of(landscape.qnode(seed=seed), [start])
    search = _released_module(bench.release).Search(cost.facts)
    setup = cost.setup
    planner = RoundPlanner(setup.options, partial(cost.at, frozen=search.frozen), cost.facts.rates)
    with setup.backend.serving():
        sampler = SlopeSampler(setup.backend, planner, DEFAULT_CAP)
        return _follow(search, sampler, landscape, landscape.tolerance)


def descent(bench, name, seeds):
    """Return the runs of plain descent, at the step size and count that end lowest on average."""
    landscape = problem(Name(*name))
    budget, importance = fixed_budget(landscape), np.ones(landscape.size)
    unit = 1 / (landscape.jacobian**2).sum(axis=0).max() / landscape.scale

    def descend(seed, size, count):
        sampler, point = ModelSampler(landscape, seed, budget), first_point(Name(*name), seed)
        for _ in range(count):
            [found] = sampler.slopes([SlopeRequest(point, importance)], budget // count)
            point = point - size * unit * found.gradient
        return record(landscape, point, False, budget - sampler.left, count)

    tried = []
    for count in _STEP_COUNTS:
        for size in _STEP_SIZES:
            try:
                tried.append([descend(seed, size, count) for seed in range(seeds)])
            except OutOfShotsError:  # so many rounds cannot cover their circuits
                continue
    return min(tried, key=lambda runs: np.mean([run["energy"] for run in runs]))
