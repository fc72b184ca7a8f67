"""What `symmetry=` saves: on the paper's molecules, on others, on lattices, and under noise."""

import itertools
import time
import warnings
from functools import cache

import numpy as np

import pl_shadowgrouping as sg

from . import accuracy, noisy_symmetry, schemes
from .bench import table
from .hamiltonians import built_molecule
from .measuring import (
    forget_plans,
    geometric_mean,
    outcome_probabilities,
    sampled_energies,
    state_qnode,
)
from .rivals import pennylane_grouping
from .savings import baseline_rmse

BOHR = 1 / 0.529177210903  # in one ångström
RIVALS = [
    "PennyLane groups, even",
    "derandomization",
    "AEQuO",
    "Algorithm 1",
    "default",
    "full + bits",
]


def _chain(atoms, spacing):
    return ["H"] * atoms, [[0, 0, spacing * k] for k in range(atoms)]


def _bent(symbols, length, degrees):
    """Return a central atom with two or three others, at equal angles to each other."""
    count, angle = len(symbols) - 1, np.radians(degrees)
    tilt = np.arcsin(np.sin(angle / 2) / np.sin(np.pi / count))
    turns = 2 * np.pi * np.arange(count) / count
    others = [[np.sin(tilt) * np.cos(t), np.sin(tilt) * np.sin(t), np.cos(tilt)] for t in turns]
    return symbols, [[0, 0, 0], *(length * np.array(others))]


# Symbols and coordinates in bohr, in STO-3G.
OTHERS = {
    "H4": _chain(4, 1.7),
    "H6": _chain(6, 1.7),
    "LiH": (["Li", "H"], [[0, 0, 0], [0, 0, 3.0]]),
    "HF": (["H", "F"], [[0, 0, 0], [0, 0, 1.73]]),
    "H2O": _bent(["O", "H", "H"], 1.81, 104.5),
    "H4, stretched": _chain(4, 3.8),
    "H6, stretched": _chain(6, 3.4),
}
# The geometries of Yen, Ganeshram and Izmaylov, and VGMC's variances in Ha² under Bravyi-Kitaev.
YEN = {
    "LiH": ((["Li", "H"], [[0, 0, 0], [0, 0, BOHR]]), 0.784),
    "BeH2": (_bent(["Be", "H", "H"], BOHR, 180), 3.51),
    "H2O": (_bent(["O", "H", "H"], BOHR, 107.6), 10.46),
    "NH3": (_bent(["N", "H", "H", "H"], BOHR, 107), 34.3),
}


@cache
def other(name):
    return built_molecule(name, *OTHERS[name])


def options_for(problem, **more):
    return {"reference": problem.likeliest_bits, "symmetry": problem.sector, **more}


def state_of(problem):
    """The ground state, within the sector of its largest basis state if it is degenerate."""
    state = problem.ground[1]
    for conserved, value in problem.sector.items():
        state = state * (conserved.sparse_matrix(range(problem.qubits)).diagonal() == value)
    return state / np.linalg.norm(state)


def published(bench, name):
    problem, shots = bench.problem(name), bench.shots
    forget_plans()
    start = time.perf_counter()
    plan = sg.make_plan(problem.sentence, shots, **options_for(problem))
    duration, baseline = time.perf_counter() - start, baseline_rmse(bench, name)
    errors = sampled_energies(problem, shots, bench.size(200, 10), plan=plan) - problem.ground[0]
    groups = len(pennylane_grouping.grouping(problem)[0])
    saved = (baseline / plan.rmse(problem.ground[1])) ** 2, baseline**2 / np.mean(errors**2)
    return [*saved, len(plan.settings), len(plan.settings) / groups, duration]


def bound(bench, name, scheme, shots):
    """Return the mean bound at 98%, and the mean standard error."""
    problem = bench.problem(name)
    options = options_for(problem) if scheme == "symmetry" else schemes.options_for(scheme, problem)
    node = state_qnode(problem.operator(), problem.ground[1], shots)
    estimator = sg.estimate(node, **options | {"confidence": schemes.CONFIDENCE})
    return np.mean(
        [[r.error_bound, r.std_error] for r in (estimator() for _ in range(3))], axis=0
    ).tolist()


def elsewhere(bench, name):
    """Return the shots saved against Algorithm 1, and the RMSE over that without the symmetry."""
    problem = other(name) if name in OTHERS else bench.problem(name)
    state, ratios = state_of(problem), []
    for commutation in ("qubitwise", "full"):
        options = options_for(problem, commutation=commutation)
        plans = [
            sg.make_plan(problem.sentence, bench.shots, **o)
            for o in (options, options | {"symmetry": None})
        ]
        ratios.append([plan.rmse(state) for plan in plans])
    baseline = schemes.plan_for("Algorithm 1", problem, bench.shots).rmse(state)
    return [
        problem.qubits,
        (baseline / ratios[0][0]) ** 2,
        *(ours / plain for ours, plain in ratios),
    ]


def yen(bench, name, mapping):
    """Return the variance of one shot, from a budget so large that rounding does not matter."""
    problem, shots = built_molecule(name, *YEN[name][0], mapping=mapping), 10**7
    state = problem.ground[1]
    options = options_for(problem) if mapping == "jw" else {"reference": state}
    return shots * sg.make_plan(problem.sentence, shots, **options).rmse(state) ** 2


def flipped(bench, rate):
    """Return the exact bias without and with the symmetry, and the leakage, under readout flips."""
    problem, row = bench.problem("H2"), []
    keys = ["".join(bits) for bits in itertools.product("01", repeat=problem.qubits)]
    for options in ({}, options_for(problem)):
        plan = sg.make_plan(problem.sentence, bench.shots, **options)
        distributions = outcome_probabilities(
            plan, problem.ground[1], np.full((problem.qubits, 2), rate)
        )
        counts = [
            dict(zip(keys, (10**6 * n * p).round(), strict=True))
            for n, p in zip(plan.shots, distributions, strict=True)
        ]
        with warnings.catch_warnings(action="ignore", category=sg.ShadowGroupingWarning):
            result = plan.estimate(counts)
        row.append(1e3 * (result.value - problem.ground[0]))
    return [*row, result.leakage]


def under_gate_noise(bench, noise):
    problem = other("H4")
    state = noisy_symmetry.noisy_state(problem, *noisy_symmetry.NOISES[noise])
    return noisy_symmetry.savings(problem, state, bench.shots)


def curve(bench, name, shots):
    problem = bench.problem(name)
    plan = sg.make_plan(problem.sentence, shots, **options_for(problem))
    return {"rmse": plan.rmse(problem.ground[1]), "circuits": len(plan.settings)}


def _headline(bench):
    name, budgets = bench.molecules[-1], accuracy.budgets(bench)
    rivals = bench.map(accuracy.exact_rmse, itertools.product([name], ["jw"], RIVALS, budgets))
    curves = {"symmetry": list(bench.map(curve, [(name, shots) for shots in budgets]).values())}
    curves |= {
        scheme: [rivals[name, "jw", scheme, shots] for shots in budgets] for scheme in RIVALS
    }
    ours = {"color": "#009E73", "marker": "o", "linewidth": 3, "label": "ours: symmetry"}
    with bench.figure("headline", 2, width=3.8) as (by_shots, by_circuits):
        for scheme, results in curves.items():
            style = ours if scheme == "symmetry" else accuracy.style(scheme)
            by_shots.loglog(budgets, [1e3 * result["rmse"] for result in results], **style)
            point = {"marker": "o"} | style | {"linestyle": "", "markersize": 8, "label": None}
            by_circuits.loglog(results[-1]["circuits"], 1e3 * results[-1]["rmse"], **point)
        by_shots.set(title=f"{name} ground state", xlabel="shots", ylabel="RMSE, mHa")
        by_circuits.set(title=f"at {budgets[-1]:,} shots", xlabel="distinct circuits")
        for axis in (by_shots, by_circuits):
            axis.yaxis.set_major_formatter("{x:g}")
            axis.yaxis.set_minor_formatter(lambda y, _: f"{y:g}" if f"{y:e}"[0] in "25" else "")
    rows = [[scheme, 1e3 * r[-1]["rmse"], r[-1]["circuits"]] for scheme, r in curves.items()]
    return table(f"{name} at {budgets[-1]:,} shots", ["scheme", "RMSE, mHa", "circuits"], rows)


def report(bench):
    names = bench.molecules
    results = bench.map(published, [(name,) for name in names])
    rows = [[name, *results[name,]] for name in names]
    rows.append(
        ["geometric mean", *(geometric_mean(row[k] for row in rows) for k in (1, 2)), *[None] * 3]
    )
    header = [
        "molecule",
        "shots saved, exact",
        "sampled",
        "circuits",
        "over PennyLane's",
        "seconds to plan",
    ]
    yield table(f"With symmetry and bits, at {bench.shots:,} shots", header, rows)
    options = [*schemes.OURS, "symmetry"]
    for shots in (bench.shots, bench.shots // 10):
        found = bench.map(bound, itertools.product(names, options, [shots]))
        rows = [
            [
                s,
                *(
                    f"{1e3 * found[m, s, shots][0]:.3g} ({np.divide(*found[m, s, shots]):.1f})"
                    for m in names
                ),
            ]
            for s in options
        ]
        rows.append(
            [
                "symmetry over default",
                *(found[m, "symmetry", shots][0] / found[m, "default", shots][0] for m in names),
            ]
        )
        yield table(
            f"The bound in mHa at 98% and {shots:,} shots (over std_error)",
            ["scheme", *names],
            rows,
        )
    lattices = bench.size(["Hubbard", "Heisenberg", "Heisenberg in a field", "XXZ in a field"], [])
    results = bench.map(elsewhere, [(name,) for name in [*bench.size(OTHERS, ["H4"]), *lattices]])
    header = [
        "problem",
        "qubits",
        "shots saved",
        "RMSE over that without",
        "the same, full commutation",
    ]
    yield table(
        "Other molecules, and lattices", header, [[*case, *row] for case, row in results.items()]
    )
    molecules = bench.size(list(YEN), [])
    found = bench.map(yen, itertools.product(molecules, ["bk", "jw"]))
    rows = [[name, YEN[name][1], found[name, "bk"], found[name, "jw"]] for name in molecules]
    header = [
        "molecule",
        "VGMC, Bravyi-Kitaev",
        "exact state, Bravyi-Kitaev",
        "symmetry and bits, Jordan-Wigner",
    ]
    yield table("The variance of one shot, in Ha²", header, rows)
    results = bench.map(flipped, [(rate,) for rate in bench.size([0.001, 0.01, 0.03], [0.01])])
    header = ["flip rate", "bias of the default, mHa", "with symmetry", "leakage"]
    yield table(
        "H2 under readout flips", header, [[str(*rate), *row] for rate, row in results.items()]
    )
    noises = list(noisy_symmetry.NOISES)
    results = bench.map(under_gate_noise, [(noise,) for noise in bench.size(noises, noises[1:2])])
    header = ["noise", "leakage", "bits alone", "later rounds", "an earlier Estimate"]
    yield table(
        "Shots saved against the default on H4, under gate noise",
        header,
        [[*noise, *row] for noise, row in results.items()],
    )
    yield _headline(bench)
    yield "![RMSE against shots and against circuits](headline.png)"
