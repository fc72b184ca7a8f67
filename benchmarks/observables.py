"""Many observables at once: a two-electron density matrix, and ADAPT's pool of commutators."""

import itertools
import json
import resource
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pennylane as qml
from pennylane.pauli import PauliSentence

import pl_shadowgrouping as sg
from pl_shadowgrouping.paulis.states import CheckedState
from pl_shadowgrouping.paulis.sums import tabulate
from pl_shadowgrouping.planning.allocation import round_shots, scale_to
from pl_shadowgrouping.statistics import exact
from pl_shadowgrouping.statistics.selection import TermSelection

from .bench import table
from .hamiltonians import Problem, built_molecule, molecule
from .rivals import pennylane_grouping, pennylane_shadows

SHOTS = 100_000
WORD_SHOTS = 20_000
# Qubits and electrons in STO-3G, or 6-31G for H2.
SIZES = {"H2": (8, 2), "LiH": (12, 4), "H2O": (14, 10), "N2": (20, 14)}
OURS = {"default": {}, "full": {"commutation": "full"}, "symmetry": {"symmetry": None}}


def _words(operator):
    sentence = qml.jordan_wigner(operator, ps=True)
    sentence.simplify()
    return sentence


def density_matrix(qubits, hermitian=True):
    """Return a†p a†q as ar over the pairs that conserve spin, one triangle of the matrix."""
    pairs, elements = itertools.combinations(range(qubits), 2), []
    for (p, q), (r, s) in itertools.combinations_with_replacement(pairs, 2):
        if p % 2 + q % 2 == r % 2 + s % 2:
            element = _words(qml.fermi.from_string(f"{p}+ {q}+ {s}- {r}-"))
            if hermitian:
                element = PauliSentence({w: c.real for w, c in element.items() if c.real})
            elements.append(element)
    return elements


def commutator_pool(problem):
    """Return [H, A] for each single and double excitation's generator A."""
    singles, doubles = qml.qchem.excitations(sum(problem.bits), problem.qubits)
    texts = [f"{a}+ {i}-" for i, a in singles] + [f"{a}+ {b}+ {j}- {i}-" for i, j, a, b in doubles]
    pool = []
    for excitation in map(qml.fermi.from_string, texts):
        commutator = problem.sentence.commutator(_words(excitation - excitation.adjoint()))
        commutator.simplify()
        pool.append(PauliSentence({word: coeff.real for word, coeff in commutator.items()}))
    return pool


def _problem(name):
    if name == "H4":
        return built_molecule(name, ["H"] * 4, [[0, 0, 2.0 * k] for k in range(4)])
    return molecule(name)


def _task(name, kind):
    """Return the problem, its observables, and the state in which users would measure them."""
    problem = _problem(name)
    ground = problem.ground[1]
    if kind == "density matrix":
        return problem, density_matrix(problem.qubits), ground
    # Halfway from Hartree-Fock to the ground state, as in the middle of ADAPT.
    start, halfway = int("".join(map(str, problem.bits)), 2), ground.copy()
    halfway[start] += ground[start] / abs(ground[start])
    return problem, commutator_pool(problem), halfway / np.linalg.norm(halfway)


def _pennylane_groups(sums, state):
    """Group the distinct words, as PennyLane does for a QNode with many expectation values."""
    sizes = np.sqrt(sums.coeffs.power(2).sum(axis=0))
    whole = Problem("", dict(zip(sums.table(0).words, sizes, strict=True)))
    groups, results = pennylane_grouping.grouping(whole)[0], {}
    for split in ("even", "weighted"):
        wanted = [np.linalg.norm(sizes[group]) if split == "weighted" else 1.0 for group in groups]
        shots = round_shots(scale_to(SHOTS, np.array(wanted), np.ones(len(groups))), SHOTS)
        estimator = pennylane_grouping.own_terms(whole.table, groups, shots)
        rows = (sums.coeffs[[k]].sorted_indices() for k in range(len(sums.offsets)))
        parts = (TermSelection.of(estimator, row.indices, row.data).estimator for row in rows)
        squares = sum(exact.rmse(part, state) ** 2 for part in parts)
        results[f"PennyLane groups, {split}"] = [len(groups), squares * SHOTS]
    return results


def savings(bench, name, kind):
    """For each scheme: circuits, and shots times the summed squared error of the observables."""
    problem, sentences, state = _task(name, kind)
    wires, runs = range(problem.qubits), bench.size(40, 4)
    sums, known = (
        tabulate([[s] for s in sentences], tuple(wires)),
        CheckedState(state, problem.qubits),
    )
    truth = sums.offsets + sums.coeffs @ known.expectations(sums.x, sums.z)
    results = _pennylane_groups(sums, known)
    each = (Problem("", {_label(w, wires): c for w, c in s.items()}) for s in sentences)
    # Shadows draw a basis for each shot, so this many circuits are expected to differ.
    bases = 3**problem.qubits
    results["classical shadows"] = [
        round(bases * (1 - (1 - 1 / bases) ** SHOTS)),
        sum(pennylane_shadows.rmse(own, 1, state) ** 2 for own in each),
    ]
    operators = [sentence.operation() for sentence in sentences]

    @qml.qnode(qml.device("default.qubit", wires=wires, seed=1), shots=SHOTS)
    def node(repeats):
        qml.StatePrep(state, wires)
        qml.RZ(np.zeros(repeats), 0)  # broadcasting gives independent runs
        return [qml.expval(operator) for operator in operators]

    for scheme, options in OURS.items():
        options = {"symmetry": problem.sector} if "symmetry" in options else options
        errors = np.transpose(sg.shadow_grouping(node, **options)(runs)) - truth
        circuits = sg.dry_run(node, **options)(1).circuits
        results[scheme] = [circuits, SHOTS * (errors**2).sum(axis=1).mean()]
    return {"observables": len(sentences), "words": len(sums.x), "schemes": results}


def _label(word, wires):
    return "".join(word[wire] for wire in wires)


def costs(bench, name, share, shots, variant):
    """Measure in a process of its own, whose peak memory is then this estimate's."""
    command = [sys.executable, "-m", __name__, json.dumps([name, share, shots, variant])]
    return json.loads(subprocess.check_output(command, cwd=Path(__file__).parents[1]))


def _density_qnode(qubits, electrons, share, shots, hermitian):
    """Every `share`-th element, in Hartree-Fock with some excitations at small angles."""
    operators = [element.operation() for element in density_matrix(qubits, hermitian)[::share]]
    doubles = qml.qchem.excitations(electrons, qubits)[1]

    @qml.qnode(qml.device("lightning.qubit", wires=qubits, seed=1), shots=shots)
    def node():
        qml.BasisState(qml.qchem.hf_state(electrons, qubits), range(qubits))
        for wires in doubles[:: max(1, len(doubles) // 12)]:
            qml.DoubleExcitation(0.2, wires)
        return [qml.expval(operator) for operator in operators]

    return node, len(operators)


def _cpu_seconds(function):
    start = time.process_time()
    result = function()
    return time.process_time() - start, result


def _peak_megabytes():
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage also counts the parent
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def _measure_costs(name, share, shots, variant):
    options = {"symmetry": "auto"} if variant == "symmetry" else {}
    hermitian = variant != "complex"
    small = _density_qnode(6, 2, 1, 2000, True)[0]
    sg.shadow_grouping(small, **options)()  # these two load the kernels
    assert sg.estimate(small, **options)().covariance.any()
    node, count = _density_qnode(*SIZES[name], share, shots, hermitian)
    estimator = sg.estimate(node, **options)
    planning, cost = _cpu_seconds(sg.dry_run(estimator))
    decorated = _cpu_seconds(sg.shadow_grouping(node, **options))[0] if hermitian else None
    estimated, result = _cpu_seconds(estimator)
    peak = _peak_megabytes()
    covariance = _cpu_seconds(lambda: result.covariance)[0] if name != "N2" else None
    return [count, cost.circuits, planning, decorated, estimated, peak, covariance]


def word_costs(bench, count):
    """Time the lightest Pauli words on 12 qubits, each as an observable, once they are planned."""
    wires = range(12)
    words = (
        qml.pauli.PauliWord(dict(zip(support, letters, strict=True))).operation()
        for weight in wires[1:]
        for support in itertools.combinations(wires, weight)
        for letters in itertools.product("XYZ", repeat=weight)
    )
    operators = list(itertools.islice(words, count))

    @qml.qnode(qml.device("default.qubit", seed=1), shots=WORD_SHOTS)
    def node():
        qml.BasicEntanglerLayers(np.full((1, len(wires)), 0.3), wires, rotation=qml.RY)
        return [qml.expval(operator) for operator in operators]

    calls = (sg.shadow_grouping(node), sg.estimate(node))
    return [min(_cpu_seconds(call)[0] for _ in range(3)) for call in calls]


def report(bench):
    tasks = [("H2", "density matrix"), ("H2", "commutators")]
    if not bench.quick:
        tasks[1:1] = [("LiH", "density matrix"), ("H2O", "density matrix")]
        tasks += [("H4", "commutators")]
    found = bench.map(savings, tasks[: bench.size(None, 1)])
    names = list(next(iter(found.values()))["schemes"])
    for column, title in enumerate(["Circuits", "Shots for a total squared error of 1"]):
        yield table(
            title,
            ["observables", "count", "words", *names],
            [
                [", ".join(task), own["observables"], own["words"]]
                + [own["schemes"][name][column] for name in names]
                for task, own in found.items()
            ],
        )
    cases = bench.size(
        [
            *(("LiH", 10, SHOTS, variant) for variant in ("default", "symmetry")),
            *(("LiH", 1, SHOTS, variant) for variant in ("default", "symmetry", "complex")),
            *(("LiH", 1, 10 * SHOTS, variant) for variant in ("default", "symmetry")),
            *(("N2", 1, SHOTS, variant) for variant in ("default", "symmetry")),
        ],
        [("H2", 1, 10_000, "default")],
    )
    yield table(
        "Time and memory of a density matrix",
        [
            *("molecule", "shots", "options", "observables", "circuits", "planning, s"),
            *("decorator, s", "estimate, s", "peak memory, MB", "covariance, s"),
        ],
        [
            [name, shots, how, *row]
            for (name, _, shots, how), row in bench.map(costs, cases).items()
        ],
    )
    times = bench.map(word_costs, [(count,) for count in bench.size([2000, 20_000], [200])])
    yield table(
        "Time of single Pauli words",
        ["observables", "decorator, s", "estimate, s"],
        [[count, *row] for (count,), row in times.items()],
    )


if __name__ == "__main__":
    print(json.dumps(_measure_costs(*json.loads(sys.argv[1]))))
