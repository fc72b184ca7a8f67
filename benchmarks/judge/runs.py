"""One training run by each contestant, and its record."""

import importlib
import sys
import types
from functools import cache
from pathlib import Path

import numpy as np

from pl_shadowgrouping.training.interface import Goal
from pl_shadowgrouping.training.sampler import OutOfShotsError, SlopeRequest
from pl_shadowgrouping.workflow.objective import objective_of

from .model import ModelSampler, gain_nearby

DEFAULT_CAP = 90_000_000  # what `minimize` leaves to training, of its default `max_shots`
_STEP_SIZES = 2.0 ** np.arange(-4, 3)  # over the largest curvature of one parameter at the start
_STEP_COUNTS = (25, 100)


def facts_of(problem, start):
    """Return what `minimize` reads from the circuit."""
    return objective_of(problem.qnode(), [start]).facts


def record(problem, point, converged, shots, rounds, circuits):
    """`left` is what can be gained nearby, in tolerances. Only a claim of convergence needs it."""
    return {
        "energy": problem.energy(point),
        "left": gain_nearby(problem, point) / problem.tolerance if converged else None,
        "converged": bool(converged),
        "shots": int(shots),
        "rounds": rounds,
        "circuits": circuits,
    }


def run_search(search, problem, seed, goal, budget=DEFAULT_CAP):
    """Run anything that implements `Search`, on the model."""
    sampler, state, steps = ModelSampler(problem, seed, budget), search.init(), []
    while not search.terminate(state, goal) and search.least_shots(state, sampler) <= sampler.left:
        state, step = search.step(state, sampler, goal)
        steps.append(step)
    converged = goal.tolerance is not None and steps[-1].remaining <= goal.tolerance
    spent = budget - sampler.left
    return record(problem, search.best(state), converged, spent, len(steps), sampler.circuits)


@cache
def _released(checkout):
    """Import the search of another checkout, under a name that does not clash with ours."""
    package = types.ModuleType("released")
    package.__path__ = [str(Path(checkout) / "pl_shadowgrouping")]
    sys.modules["released"] = package
    return importlib.import_module("released.training.search")


def run_released(checkout, facts, problem, seed, tolerance, budget=DEFAULT_CAP):
    """Run the search of release 2dff337, on the model."""
    module = _released(checkout)
    sampler = ModelSampler(problem, seed, budget, module.OutOfShotsError)
    steps, converged = [], False
    try:
        for step in module.Search(facts).steps(sampler, tolerance):
            steps.append(step)
            if converged := tolerance is not None and step.remaining <= tolerance:
                break
    except module.OutOfShotsError:
        pass
    spent = budget - sampler.left
    return record(problem, steps[-1].best, converged, spent, len(steps), sampler.circuits)


def run_descent(problem, starts, budget):
    """Return the records of plain gradient descent, at the step size that is best on average."""
    unit = 1 / (np.abs(problem.jacobian) ** 2).sum(axis=0).max() / problem.scale

    def descend(seed, size, count):
        sampler, point = ModelSampler(problem, seed, budget), starts[seed]
        for _ in range(count):
            [found] = sampler.slopes([SlopeRequest(point, np.ones(len(point)))], budget // count)
            point = point - size * unit * found.gradient
        return record(problem, point, False, budget - sampler.left, count, sampler.circuits)

    tried = []
    for count in _STEP_COUNTS:
        for size in _STEP_SIZES:
            try:
                tried.append([descend(seed, size, count) for seed in range(len(starts))])
            except OutOfShotsError:
                continue
    return min(tried, key=lambda runs: np.mean([run["energy"] for run in runs]))


def to_tolerance(problem):
    return Goal(problem.tolerance)


def fixed_budget(problem):
    """Return shots that bring a search near the tolerance, but not to it."""
    return int(float(f"{max(problem.size * (problem.scale / problem.tolerance) ** 2, 3e4):.1g}"))
