"""The shots and circuits of whole training runs, each method at its best step size and budget."""

import itertools
import warnings
from dataclasses import replace

import numpy as np
import pennylane as qml

import pl_shadowgrouping as sg
from pl_shadowgrouping.paulis.sums import hamiltonian_table
from pl_shadowgrouping.planning.options import Options

from . import circuits
from .bench import table
from .hamiltonians import Problem
from .rivals import pennylane_grouping

MAX_STEPS = 40
METHODS = {
    "plain PennyLane": None,
    'shifts="separate"': {"shifts": "separate"},
    "default": {},
    'symmetry="auto"': {"symmetry": "auto"},
}
# The ansatz, its start, and the grid of step sizes and of budgets for one energy.
PROBLEMS = {
    "LiH": (
        lambda: circuits.demo_molecule("LiH"),
        np.zeros(18),
        (0.01, 0.03),
        (200, 600, 2000, 6000, 20_000),
    ),
    "H2": (lambda: circuits.demo_molecule("H2"), np.zeros(3), (0.03, 0.1), (30, 100, 300, 1000)),
    "MaxCut": (
        lambda: circuits.maxcut(12, 1),
        np.array([[0.1, -0.1]]),
        (0.03, 0.1),
        (1, 3, 10, 30),
    ),
    "spin chain": (
        lambda: circuits.chain(8, 2),
        np.outer([1, 0.1], np.tile([0.6, 2.2], 4)),
        (0.1, 0.3),
        (30, 100, 300, 1000),
    ),
}


def adam(node, start, step_size):
    """Yield the parameters after each step of Adam, whose step size decays."""
    optimizer, params = qml.AdamOptimizer(step_size, beta1=0.5), qml.numpy.array(start)
    for step in range(MAX_STEPS):
        optimizer.stepsize = step_size / (1 + step / 5)
        params = optimizer.step(node, params)
        yield params


def target_of(bench, name):
    """Return 1.6 mHa above the ground state, or 1% above the noiseless result."""
    make, start, step_sizes, _ = PROBLEMS[name]
    ansatz = make()
    if ansatz.ground is not None:
        return ansatz.ground + 1.6e-3
    exact = ansatz.qnode()
    best = min(exact(list(adam(exact, start, size))[-1]) for size in step_sizes)
    return float(best + 0.01 * abs(best))


def _spent(tracker):
    return tracker.totals.get("shots", 0), tracker.totals.get("executions", 0)


def _until(path, ansatz, device, goal):
    """Return the shots and the circuits that a path took to reach the target, or infinities."""
    exact, (target, limit) = ansatz.qnode(), goal
    with qml.Tracker(device) as tracker:
        for params in path:
            if exact(params) <= target:
                return _spent(tracker)
            if _spent(tracker)[0] > limit:
                break
    return np.inf, np.inf


def pennylane_plan(hamiltonian, shots):
    """PennyLane's groups as a plan, with equal shots, each estimating its own terms only.

    Our short cut then draws their shots; PennyLane takes half a minute for a gradient of LiH.
    """
    problem = Problem.from_operator("", hamiltonian)
    groups = pennylane_grouping.grouping(problem)[0]
    each = np.full(len(groups), max(1, shots // len(groups)))
    estimator = pennylane_grouping.own_terms(problem.table, groups, each)
    table = hamiltonian_table(hamiltonian)
    kept = np.flatnonzero(np.abs(table.coeffs) > 1e-10)
    incidence = replace(estimator.incidence, terms=kept[estimator.incidence.terms])
    return sg.Plan(replace(estimator, table=table, incidence=incidence), Options())


def one_run(name, method, settings, goal):
    (make, start, *_), (step_size, shots, seed) = PROBLEMS[name], settings
    ansatz, options = make(), METHODS[method]
    if options is None:
        options = {"plan": pennylane_plan(ansatz.hamiltonian, shots), "shifts": "separate"}
        shots = options["plan"].total_shots
    node = ansatz.qnode(shots, seed=seed)
    return _until(
        adam(sg.shadow_grouping(node, **options), start, step_size), ansatz, node.device, goal
    )


def best_of_grid(bench, name, method):
    """Return the least median of shots over the grid, with its circuits, step size and budget."""
    [target] = bench.map(target_of, [(name,)]).values()
    _, _, step_sizes, budgets = PROBLEMS[name]
    best, seeds = [np.inf, np.inf, None, None], bench.size(5, 1)

    def median(step_size, shots):
        runs = []
        # Once most runs have spent more than the best median, the rest cannot lower it.
        while len(runs) < seeds and sum(run[0] >= best[0] for run in runs) <= seeds // 2:
            with warnings.catch_warnings(action="ignore", category=sg.ShadowGroupingWarning):
                runs.append(one_run(name, method, (step_size, shots, len(runs)), (target, best[0])))
        return [
            *(sorted(runs)[seeds // 2] if len(runs) == seeds else [np.inf] * 2),
            step_size,
            shots,
        ]

    for shots in bench.size(budgets[::-1], budgets[-1:]):
        for step_size in step_sizes[::-1]:
            best = min(best, median(step_size, shots), key=lambda row: row[0])
        if best[3] != shots:  # smaller budgets only do worse from here on
            break
    return best


def shot_adaptive(bench, name):
    """The same for PennyLane's ShotAdaptiveOptimizer, whose budget is its least shots."""
    [target] = bench.map(target_of, [(name,)]).values()
    make, start, *_ = PROBLEMS[name]
    ansatz, best = make(), [np.inf, np.inf, None, None]
    grouped = circuits.Ansatz(
        qml.Hamiltonian(*ansatz.hamiltonian.terms(), grouping_type="qwc"),
        ansatz.prepare,
        start,
        ansatz.qubits,
    )

    def run(step_size, least, seed):
        node = grouped.qnode(least, "default.qubit", seed)
        optimizer = qml.ShotAdaptiveOptimizer(least, stepsize=step_size)
        steps = itertools.accumulate(
            range(MAX_STEPS), lambda p, _: optimizer.step(node, p), initial=qml.numpy.array(start)
        )
        return _until(steps, ansatz, node.device, (target, min(best[0], 10**5)))

    seeds = bench.size(5, 1)
    for least, step_size in itertools.product(
        bench.size([10, 30], [10]), bench.size([0.3, 0.9], [0.9])
    ):
        median = sorted(run(step_size, least, seed) for seed in range(seeds))[seeds // 2]
        best = [*median, step_size, least] if median[0] < best[0] else best
    return best


def report(bench):
    cases = [
        (name, method)
        for name in bench.size(PROBLEMS, ["MaxCut"])
        for method in METHODS
        if "symmetry" not in method or name in ("LiH", "H2")
    ]
    results = bench.map(best_of_grid, cases)
    results |= {
        (*case, "ShotAdaptiveOptimizer"): r
        for case, r in bench.map(shot_adaptive, [("H2",)]).items()
    }
    rows = [
        [
            *case,
            *(int(n) if np.isfinite(n) else "not reached" for n in row[:2]),
            str(row[2]),
            row[3],
        ]
        for case, row in sorted(results.items(), key=lambda item: list(PROBLEMS).index(item[0][0]))
    ]
    yield table(
        "Training, as the median of seeds",
        ["problem", "method", "shots", "circuits", "step size", "budget"],
        rows,
    )
