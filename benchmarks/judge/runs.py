"""Runs of a search, on the model and on the real estimator."""

import warnings
from functools import cache

import numpy as np

import pl_shadowgrouping as sg
from pl_shadowgrouping.training.interface import Goal
from pl_shadowgrouping.training.model_search import ModelSearch
from pl_shadowgrouping.workflow.objective import objective_of

from .model import ModelSampler, gain_nearby
from .problems import Name, first_point, problem

DEFAULT_CAP = 90_000_000  # what `minimize` leaves to training, of its default `max_shots`
_LEAST_BUDGET = 30_000


@cache
def _facts(landscape, start):
    return objective_of(landscape.qnode(), [np.array(start)]).facts


def facts_of(landscape, start):
    """Return what `minimize` reads from the circuit."""
    return _facts(landscape, tuple(start))


def fixed_budget(landscape):
    """Return shots that bring a search near the tolerance, but as a rule not to it."""
    shots = landscape.size * (landscape.scale / landscape.tolerance) ** 2
    return int(float(f"{max(shots, _LEAST_BUDGET):.1g}"))


def record(landscape, point, converged, shots, rounds):
    """`left` is what can be gained nearby, in tolerances. Only a claim of convergence needs it."""
    return {
        "energy": landscape.energy(point),
        "left": gain_nearby(landscape, point) / landscape.tolerance if converged else None,
        "converged": bool(converged),
        "shots": int(shots),
        "rounds": rounds,
    }


def run_search(search, landscape, seed, goal, budget=DEFAULT_CAP):
    """Run anything that implements `Search`, on the model."""
    sampler, state, steps = ModelSampler(landscape, seed, budget), search.init(), []
    while not search.terminate(state, goal) and search.least_shots(state, sampler) <= sampler.left:
        state, step = search.step(state, sampler, goal)
        steps.append(step)
    converged = goal.tolerance is not None and steps[-1].remaining <= goal.tolerance
    return record(landscape, search.best(state), converged, budget - sampler.left, len(steps))


def modelled(bench, name, seed, has_budget):
    landscape = problem(Name(*name))
    search = ModelSearch(facts_of(landscape, first_point(Name(*name), seed)))
    if has_budget:
        return run_search(search, landscape, seed, Goal(), fixed_budget(landscape))
    return run_search(search, landscape, seed, Goal(landscape.tolerance))


def measured(bench, name, seed):
    """Call `minimize` as a user would. The shots are those of training."""
    landscape, start = problem(Name(*name)), first_point(Name(*name), seed)
    with warnings.catch_warnings(action="ignore", category=sg.ShadowGroupingWarning):
        found = sg.minimize(landscape.qnode(seed=seed), start, tolerance=landscape.tolerance)
    shots, rounds = found.shots - found.energy.shots, len(found.history)
    own = record(landscape, found.params, found.converged, shots, rounds)
    return own | {"final": found.energy.shots, "circuits": found.circuits}
