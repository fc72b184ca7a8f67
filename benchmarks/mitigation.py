"""What `mitigation="auto"` corrects, what it costs, and where it declines."""

import importlib.util
import itertools
import warnings
from collections import Counter
from functools import cache

import numpy as np
import pennylane as qml
from scipy.optimize import minimize

import pl_shadowgrouping as sg

from .bench import table
from .circuits import Ansatz, maxcut
from .noisy import FakeIbm, Noisy, channel, depolarising, on_each

ENDLESS = 10**11  # shots, whose noise is below 0.02 mHa
BUDGETS = (10**5, 10**6)
# Coordinates in bohr, and the charge.
MOLECULES = {
    "H2": ([[0, 0, 0], [0, 0, 1.4]], 0),
    "H3+": ([[0.028, 0.054, 0], [0.986, 1.610, 0], [1.855, 0.002, 0]], 1),
    "H4": ([[0, 0, 1.7 * k] for k in range(4)], 0),
    "H4, stretched": ([[0, 0, 2.9 * k] for k in range(4)], 0),
}
MODELS = {
    "0.1%": lambda: depolarising(0.001),
    "0.3% with damping": lambda: on_each(qml.AmplitudeDamping(0.001, 0)) @ depolarising(0.003),
}
ON_IBM = [
    *(("H2", name) for name in ("FakeManilaV2", "FakeTorino", "FakeMarrakesh")),
    *(("H3+", name) for name in ("FakeOslo", "FakeTorino", "FakeMarrakesh")),
]
# Enough to tell an error from 1.6 mHa. The other rows need far fewer.
PLUGIN_SHOTS = {ON_IBM[1]: 6_000_000, ON_IBM[2]: 4_000_000, ON_IBM[5]: 4_000_000}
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


def exact_noise(bench, name, noise):
    """Return the figures of one molecule under one noise, from its exact density matrices."""
    ansatz = excited(name)
    devices = [
        Noisy(ansatz.qubits, MODELS[noise](), folds=folds)
        if noise in MODELS
        else FakeIbm(ansatz.qubits, noise, folds)
        for folds in (1, 3, 5)
    ]

    def measured(device, shots, **options):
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
        own["circuits"] = [plain[0].circuits, ours.circuits]
    return found


def through_the_plugin(bench, name, backend_name):
    """Return the errors of a long run on qiskit.remote: unmitigated, mitigated, and its noise."""
    from qiskit_ibm_runtime import fake_provider

    ansatz, backend = excited(name), getattr(fake_provider, backend_name)()
    backend.set_options(seed_simulator=1)
    shots = bench.size(PLUGIN_SHOTS.get((name, backend_name), 500_000), 20_000)
    device = qml.device("qiskit.remote", wires=ansatz.qubits, backend=backend)
    node = ansatz.qnode(shots, device)
    calibration = sg.calibrate(node, args=(ansatz.params,), shots=shots // 10)
    options = {"mitigation": "auto", "symmetry": "auto", "calibration": calibration}
    result = sg.estimate(node, **options)(ansatz.params)
    errors = [value - ansatz.ground for value in (result.unmitigated, result.value)]
    return [*errors, result.std_error, result.fidelity]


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
OUTCOMES = ("helps", "no effect", "warns", "refused", "worse")


def sweep(bench, family, qubits, noise):
    """For angles of each size, return the outcome, and the errors without and with the option."""
    hamiltonian, prepare = FAMILIES[family](qubits)
    ansatz, device = Ansatz(hamiltonian, prepare, None, qubits), Noisy(qubits, *NOISES[noise]())
    estimator = sg.estimate(ansatz.qnode(ENDLESS, device), mitigation="auto")
    rng, rows = np.random.default_rng([qubits, len(family)]), []
    for size in SIZES:
        params = size * rng.normal(size=3 * qubits)
        try:
            with warnings.catch_warnings(record=True, action="always") as caught:
                result = estimator(params)
        except ValueError:
            rows.append(["refused" if not device.log else "worse", 0, 0])
            continue
        truth = ansatz.qnode()(params)
        before, after = abs(result.unmitigated - truth), abs(result.value - truth)
        warned = any(issubclass(w.category, sg.ShadowGroupingWarning) for w in caught)
        same = abs(after - before) < max(4 * result.std_error, 0.01 * before)
        outcome = "no effect" if same else "helps" if after < before else "worse"
        rows.append(["warns" if warned and after == before else outcome, before, after])
    return rows


def _sweep_tables(bench):
    cases = list(
        itertools.product(FAMILIES, bench.size((4, 6, 8), (4,)), bench.size(NOISES, ["damping"]))
    )
    results = bench.map(sweep, cases)
    rows = [
        (*case, size, *row)
        for case in cases
        for size, row in zip(SIZES, results[case], strict=True)
    ]
    for column, name in ((0, "circuit"), (2, "noise"), (3, "size of the angles")):
        lines = []
        for label in dict.fromkeys(row[column] for row in rows):
            own = [row[4:] for row in rows if row[column] == label]
            counts = Counter(outcome for outcome, _, _ in own)
            gains = [before / after for outcome, before, after in own if outcome == "helps"]
            lines.append(
                [label, *(counts[o] for o in OUTCOMES), np.median(gains) if gains else None]
            )
        yield table(f"The sweep, by {name}", [name, *OUTCOMES, "median gain where it helps"], lines)
    worse = [[*row[:4], *row[5:]] for row in rows if row[4] == "worse"]
    yield table(
        "Where it is worse", ["circuit", "qubits", "noise", "angles", "error", "mitigated"], worse
    )


def report(bench):
    has_plugin = importlib.util.find_spec("pennylane_qiskit") is not None
    on_ibm = bench.size(ON_IBM, ON_IBM[:1]) * has_plugin
    cases = [*on_ibm, *itertools.product(bench.size(["H4", "H4, stretched"], ["H2"]), MODELS)]
    results, rows, rivals = bench.map(exact_noise, cases), [], []
    for case, found in results.items():
        rows.append([*case, found["default"]["F"], 1e3 * found["default"]["raw"]])
        for label, own in found.items():
            rows[-1] += [1e3 * own["bias"], round(abs(own["raw"] / own["bias"])), own["cost"]]
            rivals.append([*case, label, *(1e3 * np.ravel(own["rmse"])).tolist()])
    columns = ["mitigated", "times less", "shots · F²"]
    header = [
        "problem",
        "noise",
        "F",
        "unmitigated",
        *columns,
        *(f"{c}, symmetry" for c in columns),
    ]
    yield table("Bias in mHa, and the shots at equal std_error over those without", header, rows)
    header = [f"{method}, {shots:,}" for shots in BUDGETS for method in ("ours", *EXTRAPOLATIONS)]
    yield table("RMSE in mHa", ["problem", "noise", "plan", *header], rivals)
    rows = [
        [*case, fidelity, 1e3 * raw, f"{1e3 * error:.2f} ± {1e3 * noise:.2f}"]
        for case, (raw, error, noise, fidelity) in bench.map(through_the_plugin, on_ibm).items()
    ]
    header = ["problem", "backend", "F", "calibration= alone", "with mitigation"]
    yield table("Errors in mHa through qiskit.remote", header, rows)
    yield from _sweep_tables(bench)
