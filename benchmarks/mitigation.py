"""What `mitigation="auto"` corrects, what it costs, and where it declines."""

import importlib.util
import itertools
import runpy
import warnings
from collections import Counter
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pennylane as qml
from scipy.optimize import minimize

import pl_shadowgrouping as sg

from . import mitigation_extrapolation
from .bench import table
from .circuits import Ansatz, maxcut
from .noisy import (
    FakeIbm,
    Noisy,
    channel,
    depolarising,
    fake_backend,
    native,
    on_each,
    pauli_errors,
)

ENDLESS = 10**11  # shots, whose noise is below 0.02 mHa
BUDGETS = (10**5, 10**6)
# Coordinates in bohr, and the charge.
MOLECULES = {
    "H2": ([[0, 0, 0], [0, 0, 1.4]], 0),
    "H3+": ([[0.028, 0.054, 0], [0.986, 1.610, 0], [1.855, 0.002, 0]], 1),
    "H4": ([[0, 0, 1.7 * k] for k in range(4)], 0),
    "H4, stretched": ([[0, 0, 2.9 * k] for k in range(4)], 0),
}
# After each CNOT: the chance that its pair is depolarised, and the damping of each of the two.
MODELS = {"0.1%": (0.001, 0.0), "0.3% with damping": (0.003, 0.001)}
ON_IBM = [
    *(("H2", name) for name in ("FakeManilaV2", "FakeTorino", "FakeMarrakesh")),
    *(("H3+", name) for name in ("FakeOslo", "FakeTorino", "FakeMarrakesh")),
]
# The weights of the energies at 1, 3 and 5 times the noise.
EXTRAPOLATIONS = {
    "linear": [(3 / 2, -1 / 2, 0), (13 / 12, 1 / 3, -5 / 12)],
    "Richardson": [(15 / 8, -5 / 4, 3 / 8)],
}


def quietly():
    return warnings.catch_warnings(action="ignore", category=sg.ShadowGroupingWarning)


@cache
def excited(name):
    """Return the excitations that the molecule's symmetry allows, at their best angles."""
    coordinates, charge = MOLECULES[name]
    molecule = qml.qchem.Molecule(["H"] * len(coordinates), np.array(coordinates, float), charge)
    hamiltonian, qubits = qml.qchem.molecular_hamiltonian(molecule)
    singles, doubles = qml.qchem.excitations(molecule.n_electrons, qubits)
    chosen = [wires for wires in doubles + singles if sum(w // 2 for w in wires) % 2 == 0]
    if name == "H3+":
        chosen = [[0, 1, 2, 3], [0, 1, 4, 5], [0, 2], [1, 3]]

    def prepare(params):
        qml.BasisState(qml.qchem.hf_state(molecule.n_electrons, qubits), range(qubits))
        for angle, wires in zip(params, chosen, strict=False):
            (qml.DoubleExcitation if len(wires) == 4 else qml.SingleExcitation)(angle, wires)

    matrix = qml.SparseHamiltonian(hamiltonian.sparse_matrix(range(qubits)), range(qubits))
    best = minimize(Ansatz(matrix, prepare, None, qubits).qnode(), np.zeros(len(chosen)), tol=1e-5)
    return Ansatz(hamiltonian, prepare, best.x, qubits, float(best.fun))


def _device(qubits, noise, folds):
    if noise not in MODELS:
        return FakeIbm(qubits, noise, folds)
    p, damping = MODELS[noise]
    return Noisy(qubits, on_each(qml.AmplitudeDamping(damping, 0)) @ depolarising(p), folds=folds)


def _in_cnots(ansatz):
    """The same circuit written in native gates, from which no conserved number can be proved."""

    def prepare(params):
        with qml.QueuingManager.stop_recording():
            gates = list(native(qml.tape.make_qscript(ansatz.prepare)(params).operations))
        for gate in gates:
            qml.apply(gate)

    return replace(ansatz, prepare=prepare)


def exact_noise(bench, name, noise):
    """Return the figures of one molecule under one noise, from its exact density matrices."""
    ansatz = excited(name)
    devices = [_device(ansatz.qubits, noise, folds) for folds in (1, 3, 5)]

    def measured(device, shots, ansatz=ansatz, **options):
        with quietly():
            return sg.estimate(ansatz.qnode(shots, device), **options)(ansatz.params)

    found = {}
    for label, options in {"default": {}, "symmetry": {"symmetry": "auto"}}.items():
        limit = measured(devices[0], ENDLESS, mitigation="auto", **options)
        bias = limit.value - ansatz.ground
        biases = [measured(d, ENDLESS, **options).value - ansatz.ground for d in devices]
        found[label] = own = {"raw": biases[0], "bias": bias, "F": limit.fidelity, "rmse": []}
        for shots in BUDGETS:
            ours = measured(devices[0], shots, mitigation="auto", **options)
            plain = [measured(device, shots, **options) for device in devices]
            errors = [result.std_error for result in plain]
            # With the best split of the shots, the deviations add.
            rivals = [
                min(np.hypot(np.dot(w, biases), np.abs(w) @ errors) for w in weights)
                for weights in EXTRAPOLATIONS.values()
            ]
            own["rmse"].append([np.hypot(bias, ours.std_error), *rivals])
        own["cost"] = (ours.std_error * limit.fidelity / errors[0]) ** 2
        own["circuits"] = f"{plain[0].circuits} → {ours.circuits}"
    unselected = measured(devices[0], ENDLESS, _in_cnots(ansatz), mitigation="twin")
    found["default"]["in CNOTs"] = unselected.value - ansatz.ground
    if noise in MODELS:  # what rounds win by planning for the leakage that they have seen
        wins = found["symmetry"]["rounds"] = []
        for mitigation in (None, "auto"):
            options = {"symmetry": "auto", "mitigation": mitigation}
            blind = measured(devices[0], BUDGETS[-1], **options)
            rounds = measured(devices[0], None, std_error=blind.std_error, **options)
            wins.append((blind.std_error / rounds.std_error) ** 2 * blind.shots / rounds.shots)
    return found


def _errors(ansatz, result):
    errors = [value - ansatz.ground for value in (result.unmitigated, result.value)]
    return [*errors, result.std_error, result.fidelity, result.shots]


def on_default_mixed(bench, name, noise, seed):
    """Return the errors of a long run on PennyLane's own simulator of noise."""
    ansatz, (p, damping) = excited(name), MODELS[noise]

    @qml.transform
    def noisy(tape):
        gates = []
        for gate in native(tape.operations):
            gates.append(gate)
            if isinstance(gate, qml.CNOT):
                gates.append(qml.QubitChannel(pauli_errors(p), gate.wires))
                gates += [qml.AmplitudeDamping(damping, wire) for wire in gate.wires if damping]
        return [tape.copy(operations=gates)], lambda results: results[0]

    device = noisy(qml.device("default.mixed", wires=ansatz.qubits, seed=seed))
    node = ansatz.qnode(bench.size(2_000_000, 20_000), device)
    return _errors(ansatz, sg.estimate(node, mitigation="auto", symmetry="auto")(ansatz.params))


def through_the_plugin(bench, name, backend_name, seed):
    """Return the errors of a long run on qiskit.remote: unmitigated, mitigated, and its noise."""
    demo = runpy.run_path(str(Path(__file__).parents[1] / "demos" / "hardware.py"))
    ansatz, backend = excited(name), demo["simulated"](fake_backend(backend_name))
    backend.set_options(seed_simulator=seed)
    shots = bench.size(4_000_000, 20_000)
    device = qml.device("qiskit.remote", wires=ansatz.qubits, backend=backend)
    node = ansatz.qnode(shots, device)
    calibration = sg.calibrate(node, args=(ansatz.params,), shots=shots // 10)
    options = {"mitigation": "auto", "calibration": calibration}
    return _errors(ansatz, sg.estimate(node, **options)(ansatz.params))


def _chain(qubits, pairs, field=0.0):
    bonds = [c * P(q) @ P(q + 1) for P, c in pairs.items() for q in range(qubits - 1)]
    return qml.sum(*bonds, *(field * qml.X(q) for q in range(qubits) if field))


def _layers(bits, entangler):
    def prepare(params):
        angles, qubits = iter(params), len(bits)
        qml.BasisState(np.array(bits), range(qubits))
        for layer in range(3):
            for wire in range(qubits - 1 if layer else 0):
                entangler([wire, wire + 1])
            for wire in range(qubits):
                qml.RY(next(angles), wire)

    return prepare


def _bricks(qubits):
    def prepare(params):
        qml.BasisState(np.arange(qubits) % 2, range(qubits))
        firsts = 2 * [*range(0, qubits - 1, 2), *range(1, qubits - 1, 2)]
        for angle, wire in zip(params, firsts, strict=False):
            qml.SingleExcitation(angle, [wire, wire + 1])

    return prepare


def _molecule(qubits):
    return excited({4: "H2", 6: "H3+", 8: "H4"}[qubits])


def _qaoa(qubits):
    ansatz = maxcut(qubits, 1)
    return ansatz.hamiltonian, lambda params: ansatz.prepare([params[:2]])


_HEISENBERG = {qml.X: 1.0, qml.Y: 1.0, qml.Z: 1.0}
# Each gives a Hamiltonian and a circuit on so many qubits.
FAMILIES = {
    "excitations, molecule": lambda n: (_molecule(n).hamiltonian, _molecule(n).prepare),
    "Givens rotations, Heisenberg": lambda n: (_chain(n, _HEISENBERG), _bricks(n)),
    "RY and CNOT, Ising": lambda n: (_chain(n, {qml.Z: -1.0}, -0.7), _layers([0] * n, qml.CNOT)),
    "RY and CZ, strong field": lambda n: (_chain(n, {qml.Z: -0.2}, -1.0), _layers([1] * n, qml.CZ)),
    "RY and CZ, Heisenberg": lambda n: (_chain(n, _HEISENBERG), _layers([1, 0] * (n // 2), qml.CZ)),
    "RY and CZ, MaxCut": lambda n: (maxcut(n, 1).hamiltonian, _layers([0, 1] * (n // 2), qml.CZ)),
    "QAOA, MaxCut": _qaoa,
}
# After each two-qubit gate, and after each rotation.
NOISES = {
    "depolarising": lambda: (depolarising(0.005), None),
    "strong depolarising": lambda: (depolarising(0.05), None),
    "damping": lambda: (on_each(qml.AmplitudeDamping(0.005, 0)), None),
    "dephasing": lambda: (on_each(qml.PhaseFlip(0.003, 0)), None),
    "flips of rotations": lambda: (None, channel(qml.BitFlip(0.003, 0).kraus_matrices())),
    "coherent ZZ": lambda: (channel([qml.IsingZZ(0.04, [0, 1]).matrix()]), None),
    "coherent RX": lambda: (on_each(qml.RX(0.03, 0)), None),
    "coherent RY, depolarising": lambda: (depolarising(0.002), channel([qml.RY(0.02, 0).matrix()])),
}
SIZES = (0.05, 0.15, 0.3, 0.6, 1.5)  # of the angles
OUTCOMES = ("helps", "no effect", "declines", "worse, warned", "worse")
SEED = 8  # of the angles; no constant of the library was tuned on them
# What is measured, with how many shots, and on how many qubits.
QUANTITIES = {
    "energy": (sg.estimate, ENDLESS, (4, 6, 8)),
    "energy, 100,000 shots": (sg.estimate, 10**5, (4,)),
    "gradient": (sg.estimate_gradient, ENDLESS, (4,)),
}


class Case(NamedTuple):
    """The sizes of one result's errors."""

    before: float
    after: float
    std_error: float
    systematic_error: float
    warned: bool
    method: str

    @property
    def outcome(self):
        if self.warned and self.after == self.before:
            return "declines"
        if abs(self.after - self.before) < max(4 * self.std_error, 0.01 * self.before, 1e-9):
            return "no effect"
        if self.after < self.before:
            return "helps"
        return "worse, warned" if self.warned else "worse"


def sweep(bench, quantity, family, qubits, noise):
    """Return a `Case` for angles of each size."""
    (hamiltonian, prepare), (measure, shots, _) = FAMILIES[family](qubits), QUANTITIES[quantity]
    ansatz, device = Ansatz(hamiltonian, prepare, None, qubits), Noisy(qubits, *NOISES[noise]())
    estimator, exact = measure(ansatz.qnode(shots, device), mitigation="auto"), ansatz.qnode()
    rng, cases = np.random.default_rng([SEED, qubits, len(family), len(noise)]), []
    for size in SIZES:
        params = size * rng.normal(size=3 * qubits)
        with warnings.catch_warnings(record=True, action="always") as caught:
            result = estimator(params)
        truth = exact(params) if measure is sg.estimate else qml.grad(exact, argnums=0)(params)
        errors = (result.unmitigated - truth, result.value - truth)
        norms = map(np.linalg.norm, (*errors, result.std_error, result.systematic_error))
        warned = any(issubclass(w.category, sg.ShadowGroupingWarning) for w in caught)
        cases.append(Case(*norms, warned, result.mitigation))
    return cases


STEPS = (-0.1, -0.02, 0.0, 0.02, 0.05, 0.1, 0.2, 0.3)  # from the best angle


def near_the_minimum(bench, noise):
    """For each step, return H2's slope and its errors without and with the option."""
    ansatz, rows = excited("H2"), []
    node = ansatz.qnode(ENDLESS, Noisy(ansatz.qubits, *NOISES[noise]()))
    for step in STEPS:
        with quietly():
            result = sg.estimate_gradient(node, mitigation="auto")(ansatz.params + step)
        truth = qml.grad(ansatz.qnode(), argnums=0)(ansatz.params + step)
        rows.append(np.ravel([truth, result.unmitigated - truth, result.value - truth]).tolist())
    return rows


def _minimum_table(bench):
    found = bench.map(near_the_minimum, [("depolarising",), ("dephasing",)])
    lines = []
    for step, *rows in zip(STEPS, *found.values(), strict=True):
        lines.append([f"{step:g}", f"{round(1e3 * rows[0][0])}"])
        for _, before, after in rows:
            lines[-1] += [f"{1e3 * before:.1f}", f"{1e3 * after:.2f}"]
    header = [name for (noise,) in found for name in (noise, "mitigated")]
    return table("Errors of H2's slope in mHa per radian", ["step", "slope", *header], lines)


def _sweep_cases(bench):
    return [
        (quantity, *case)
        for quantity, (_, _, widths) in QUANTITIES.items()
        for case in itertools.product(
            bench.size(FAMILIES, list(FAMILIES)[::3]),
            bench.size(widths, widths[:1]),
            bench.size(NOISES, ["damping"]),
        )
    ]


def _summary(cases):
    counts = Counter(case.outcome for case in cases)
    gains = [case.before / case.after for case in cases if case.outcome == "helps"]
    covered = [case.after <= case.systematic_error + 2 * case.std_error for case in cases]
    sizes = [case.systematic_error / case.before for case in cases if case.before]
    return [
        *(counts[outcome] for outcome in OUTCOMES),
        sum(case.warned for case in cases),
        np.median(gains) if gains else None,
        f"{np.mean(covered):.0%}",
        np.median(sizes),
    ]


def _sweep_tables(bench):
    rows = [
        (*labels, size, Case(*case).method, Case(*case))
        for labels, found in bench.map(sweep, _sweep_cases(bench)).items()
        for size, case in zip(SIZES, found, strict=True)
    ]
    energies = [row for row in rows if row[0] == "energy"]
    names = ["quantity", "circuit", "qubits", "noise", "size of the angles", "method"]
    header = [*OUTCOMES, "warnings", "median gain", "covered", "systematic / unmitigated"]
    for column, name in enumerate(names):
        chosen = energies if column else rows
        lines = [
            [label, *_summary([row[-1] for row in chosen if row[column] == label])]
            for label in dict.fromkeys(row[column] for row in chosen)
        ]
        yield table(f"The sweep, by {name}", [name, *header], lines)
    worse = [[*labels, *case[:2]] for *labels, case in rows if case.outcome == "worse"]
    yield table("Where it is worse without a warning", [*names, "error", "mitigated"], worse)


def _exact_tables(results):
    biases, costs, rivals = [], [], []
    for case, found in results.items():
        default, symmetric = found["default"], found["symmetry"]
        pairs = [
            (own["raw"], own[name])
            for own, name in ((default, "bias"), (symmetric, "bias"), (default, "in CNOTs"))
        ]
        gains = [(bias, abs(raw / bias)) for raw, bias in pairs]
        cells = [f"{1e3 * bias:.2f} ({gain:,.{1 if gain < 10 else 0}f})" for bias, gain in gains]
        biases.append([*case, default["F"], 1e3 * default["raw"], *cells])
        costs.append([*case, *(own[k] for own in found.values() for k in ("cost", "circuits"))])
        costs[-1] += symmetric.get("rounds", [None, None])
        for label, own in found.items():
            rivals.append([*case, label, *(1e3 * np.ravel(own["rmse"])).tolist()])
    header = ["problem", "noise", "F", "unmitigated", "mitigated", "with symmetry=", "in CNOTs"]
    yield table("Bias in mHa, and how many times less it is", header, biases)
    header = ["shots · F²", "circuits", "shots · F², symmetry=", "circuits, symmetry="]
    header = ["problem", "noise", *header, "rounds win", "rounds win, mitigated"]
    yield table("Shots at equal std_error, over those without mitigation", header, costs)
    header = [f"{method}, {shots:,}" for shots in BUDGETS for method in ("ours", *EXTRAPOLATIONS)]
    yield table("RMSE in mHa", ["problem", "noise", "plan", *header], rivals)


def _mean_of_runs(bench, measure, case):
    seeds = range(1, 1 + bench.size(8, 2))
    runs = np.array(list(bench.map(measure, [(*case, seed) for seed in seeds]).values()))
    raw, error, noise, fidelity, shots = runs.mean(axis=0)
    mean = f"{1e3 * error:.2f} ± {1e3 * noise / np.sqrt(len(runs)):.2f}"
    spread = runs[:, 1].std(ddof=1)
    return [*case, round(shots), fidelity, 1e3 * raw, mean, 1e3 * noise, 1e3 * spread]


def report(bench):
    has_plugin = importlib.util.find_spec("pennylane_qiskit") is not None
    on_ibm = bench.size(ON_IBM, ON_IBM[:1]) * has_plugin
    cases = [*on_ibm, *itertools.product(bench.size(["H4", "H4, stretched"], ["H2"]), MODELS)]
    yield from _exact_tables(bench.map(exact_noise, cases))
    rows = [_mean_of_runs(bench, through_the_plugin, case) for case in on_ibm]
    damped = (bench.size("H4", "H2"), "0.3% with damping")
    rows.append(_mean_of_runs(bench, on_default_mixed, damped))
    header = ["problem", "noise", "shots", "F", "unmitigated", "mitigated", "std_error", "spread"]
    yield table("Errors in mHa on qiskit.remote with calibration=, and default.mixed", header, rows)
    yield from mitigation_extrapolation.report(bench)
    yield from _sweep_tables(bench)
    yield _minimum_table(bench)
