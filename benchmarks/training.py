"""Whole training runs, each judged by the exact energy at the point that it returns.

A rival's settings are the best of a grid, searched on a model of our estimator's noise. The winner
then runs on the real estimator, as `minimize` always does.
"""

import time
import warnings
from functools import cache

import numpy as np

import pl_shadowgrouping as sg

from .bench import table
from .judge import report as judge
from .landscapes import MOLECULES, landscape
from .optimizers import RIVALS, Measured, Modelled, TooFewShotsError

SEEDS, FEW_SEEDS = 10, 3
STARTS = {"zero": 0.0, "random": 0.1}  # the deviation of the first angles
LARGE = ("LiH", "H2O")
BUDGETS = {
    "MaxCut, p = 1": 10_000,
    "MaxCut, p = 2": 30_000,
    "MaxCut, p = 3": 100_000,
    "Ising chain": 300_000,
    "Heisenberg chain": 300_000,
    "XXZ, shared angles": 300_000,
    "LiH of the demo": 200_000,
    "H4, 1.7 bohr": 250_000,
}


def first_point(name, start, seed):
    problem, rng = landscape(name), np.random.default_rng(seed)
    return problem.start(rng) + STARTS[start] * rng.normal(size=problem.size)


@cache
def lowest(name):
    """The ansatz's own minimum: the lowest to which noiseless descents lead from the starts."""
    seeds = range(1 if name in MOLECULES else 3 * SEEDS)
    return min(landscape(name).floor(first_point(name, "zero", seed)) for seed in seeds)


def ours(bench, name, start, budget, seed):
    """Run to the problem's tolerance, or else spend a budget."""
    problem = landscape(name)
    goal = {"max_shots": budget} if budget else {"tolerance": problem.tolerance}
    began = time.process_time()
    with warnings.catch_warnings(action="ignore", category=sg.ShadowGroupingWarning):
        result = sg.minimize(problem.qnode(seed=seed), first_point(name, start, seed), **goal)
    seconds, energy = time.process_time() - began, problem.energy(result.params)
    return {
        "error": energy - lowest(name),
        "converged": result.converged,
        "shots": result.shots - result.energy.shots,
        "final": result.energy.shots,
        "circuits": result.circuits,
        "rounds": len(result.history),
        "seconds": seconds,
    }


def _error(meter, name, start, budget, rival, settings, seed):
    try:
        found = RIVALS[rival][0](meter, first_point(name, start, seed), budget, *settings)
    except TooFewShotsError:
        return np.inf
    return meter.problem.energy(found) - lowest(name)


def best_of_grid(bench, name, start, budget, rival, quantile):
    """Return the winner's error and its settings.

    It is chosen on other seeds than it is judged on, and the best three get more of them.
    """

    def error(settings, seeds):
        errors = [
            _error(Modelled(name, seed), name, start, budget, rival, settings, seed)
            for seed in bench.size(seeds, seeds[:1])
        ]
        return np.quantile(np.minimum(errors, 1e9), quantile)

    grid, others = bench.size(RIVALS[rival][1], RIVALS[rival][1][:1]), range(SEEDS, 2 * SEEDS)
    if name in LARGE:  # for the time that a rerun takes
        grid = [settings for settings in grid if settings[0] <= 40]
    best = sorted(grid, key=lambda settings: error(settings, others[:FEW_SEEDS]))[:3]
    winner = min(best, key=lambda settings: error(settings, others))
    return error(winner, range(SEEDS)), winner


def rerun(bench, name, start, budget, rival, quantile, seed):
    """Return the error and the circuits of the grid's winner on the real estimator."""
    [(_, settings)] = bench.map(best_of_grid, [(name, start, budget, rival, quantile)]).values()
    meter = Measured(name, seed)
    return _error(meter, name, start, budget, rival, settings, seed), meter.circuits


def adam_budget(bench, name, start):
    """Bisect for the least budget, in steps of √2, with which 80% of Adam's runs arrive."""

    def budget(rung):
        return int(float(f"{2 ** (rung / 2):.2g}"))

    low, high = 32, 62
    while high - low > 1:
        middle = (low + high) // 2
        [(error, _)] = bench.map(
            best_of_grid, [(name, start, budget(middle), "Adam", 0.8)]
        ).values()
        low, high = (low, middle) if error < landscape(name).tolerance else (middle, high)
    return budget(high)


def _runs(bench, measure, case, seeds=SEEDS):
    return list(
        bench.map(measure, [(*case, seed) for seed in range(bench.size(seeds, 1))]).values()
    )


def _summary(name, runs):
    tolerance, keys = landscape(name).tolerance, ("shots", "final", "circuits", "rounds")
    medians = [round(np.median([run[key] for run in runs])) for key in keys]
    within = sum(run["error"] <= tolerance for run in runs)
    wrong = sum(run["converged"] and run["error"] > tolerance for run in runs)
    rounds, seconds = (max(run[key] for run in runs) for key in ("rounds", "seconds"))
    return [name, *medians, rounds, f"{within} of {len(runs)}", wrong, seconds]


_HEADER = [
    *("problem", "shots of training", "of the final energy", "circuits", "rounds", "most rounds"),
    *("within the tolerance", "converged outside it", "most seconds"),
]


def _molecules(bench, start):
    rows = []
    for name in bench.size(MOLECULES, ["H4, 1.7 bohr"]):
        seeds = SEEDS if name in LARGE else 3 * SEEDS
        rows.append(_summary(name, _runs(bench, ours, (name, start, None), seeds)))
        if bench.quick:
            rows[-1] += [None] * 3
            continue
        [budget] = bench.map(adam_budget, [(name, start)]).values()
        seeds = FEW_SEEDS if name in LARGE else SEEDS // 2
        errors, circuits = np.transpose(
            _runs(bench, rerun, (name, start, budget, "Adam", 0.8), seeds)
        )
        within = f"{(errors < landscape(name).tolerance).sum()} of {len(errors)}"
        rows[-1] += [budget, int(np.median(circuits)), within]
    header = [*_HEADER, "Adam's shots", "its circuits", "within the tolerance"]
    return table(f"Molecules from {start} angles, to 1.6 mHa", header, rows)


def _equal_budgets(bench):
    rows = []
    for name in bench.size(BUDGETS, ["MaxCut, p = 1"]):
        case = (name, "zero", BUDGETS[name])
        row = [name, BUDGETS[name]]
        for budget in (BUDGETS[name], BUDGETS[name] // 2):
            runs = _runs(bench, ours, (name, "zero", budget))
            error, circuits = np.median([(run["error"], run["circuits"]) for run in runs], axis=0)
            row += [error, int(circuits)]
        found = bench.map(best_of_grid, [(*case, rival, 0.5) for rival in RIVALS])
        errors = {rival: found[*case, rival, 0.5][0] for rival in RIVALS}
        winner = min(errors.keys() - {"ShotAdaptiveOptimizer"}, key=errors.get)
        real, circuits = np.median(_runs(bench, rerun, (*case, winner, 0.5)), axis=0)
        rows.append([*row, f"{real:.3g} ({winner})", int(circuits), *errors.values()])
    header = ["problem", "budget", "minimize", "its circuits", "at half the budget", "its circuits"]
    header += ["best rival, rerun", "its circuits", *RIVALS]
    return table("The median energy above the ansatz's minimum, at equal shots", header, rows)


def report(bench):
    for start in bench.size(STARTS, ["zero"]):
        yield _molecules(bench, start)
    yield _equal_budgets(bench)
    yield from judge.report(bench)
