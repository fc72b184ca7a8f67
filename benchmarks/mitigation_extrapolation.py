"""Extrapolation far from a basis state, on problems that played no part in its tuning."""

import importlib.util
import itertools
import json
import os
import runpy
import subprocess
import warnings
from pathlib import Path

import numpy as np
import pennylane as qml

import pl_shadowgrouping as sg

from .bench import table
from .circuits import Ansatz, maxcut
from .noisy import Noisy, channel, depolarising, fake_backend, on_each

SHOTS, ENDLESS = 10**6, 10**11
QUBITS_ON_DEVICES = 6
RIVAL_SCALES, RIVAL_DRAWS = (1, 3, 5), 200
MITIQ_PYTHON = "MITIQ_PYTHON"  # the variable that names an interpreter which has Mitiq


def _bonds(qubits):
    return [[q, q + 1] for q in (*range(0, qubits - 1, 2), *range(1, qubits - 1, 2))]


def _spins(qubits, couplings, field=0.0):
    terms = [c * P(a) @ P(b) for P, c in couplings.items() for a, b in _bonds(qubits)]
    return qml.sum(*terms, *(field * qml.X(q) for q in range(qubits) if field))


def _qaoa(qubits, depth):
    graph = maxcut(qubits, 1, seed=5)
    edges = [list(word) for word in graph.hamiltonian.pauli_rep if word]
    schedule = {1: [(0.6, -0.8)], 2: [(0.5, -1.1), (0.9, -0.6)]}[depth]

    def prepare(params):
        for wire in range(qubits):
            qml.Hadamard(wire)
        for gamma, beta in schedule:
            for edge in edges:
                qml.IsingZZ(gamma * params[0], edge)
            for wire in range(qubits):
                qml.RX(beta * params[1], wire)

    return graph.hamiltonian, prepare


def _layered(qubits, depth):
    """Rotations around a product state that is tilted towards the field."""
    angles = np.random.default_rng([qubits, depth]).normal(0, 0.2, (depth + 1, qubits))
    angles[-1] += 0.9

    def prepare(params):
        for layer, row in enumerate(angles):
            for bond in _bonds(qubits) if layer else ():
                qml.CNOT(bond)
            for wire, angle in enumerate(row):
                qml.RY(angle * params[layer % 2], wire)

    return _spins(qubits, {qml.Z: -1.0}, -1.2), prepare


def _singlets(qubits, depth):
    """Singlets on every other bond, spread by Givens rotations."""
    angles = np.random.default_rng([depth, qubits]).normal(0, 0.4, (depth, qubits - 1))

    def prepare(params):
        for a in range(0, qubits, 2):
            qml.RY(-np.pi / 2, a), qml.X(a + 1), qml.CNOT([a, a + 1])
        for layer, row in enumerate(angles):
            for bond, angle in zip(_bonds(qubits)[::-1], row, strict=True):
                qml.SingleExcitation(angle * params[layer % 2], bond)

    return _spins(qubits, dict.fromkeys((qml.X, qml.Y, qml.Z), 1.0)), prepare


def _quench(qubits, depth):
    def prepare(params):
        for _ in range(depth):
            for bond in _bonds(qubits):
                qml.IsingZZ(-0.4 * params[0], bond)
            for wire in range(qubits):
                qml.RX(-0.3 * params[1], wire)

    return qml.sum(*map(qml.Z, range(qubits))), prepare


# Each has two depths. Its two parameters multiply its angles.
CIRCUITS = {
    "QAOA": (_qaoa, (1, 2)),
    "layered rotations": (_layered, (3, 6)),
    "bond ansatz": (_singlets, (2, 4)),
    "Trotter steps": (_quench, (4, 8)),
}


def ansatz_of(circuit, depth, qubits):
    return Ansatz(*CIRCUITS[circuit][0](qubits, depth), np.ones(2), qubits)


def _pauli_words():
    words = [a + b for a in "IXYZ" for b in "IXYZ"]
    return [qml.pauli.string_to_pauli_word(word).matrix([0, 1]) for word in words]


def _biased(p, rng):
    chances = np.append(1 - p, p * rng.dirichlet(np.full(15, 0.3)))
    return channel([np.sqrt(c) * word for c, word in zip(chances, _pauli_words(), strict=True)])


def _coherent(p, rng):
    word = _pauli_words()[rng.integers(1, 16)]
    return channel([np.cos(0.01) * np.eye(4) - 1j * np.sin(0.01) * word]) @ depolarising(p)


# After each CNOT: the mean chance of an error, and the channel for a pair's own chance.
NOISES = {
    "0.3% depolarising": (0.003, lambda p, rng: depolarising(p)),
    "1% biased Pauli": (0.01, _biased),
    "1% with damping": (
        0.01,
        lambda p, rng: on_each(qml.AmplitudeDamping(p / 3, 0)) @ depolarising(2 * p / 3),
    ),
    "0.5% and rotations by 0.02": (0.005, _coherent),
}


def noisy_device(qubits, noise, folds=1):
    mean, make = NOISES[noise]
    rng = np.random.default_rng([qubits, len(noise)])
    pairs = itertools.permutations(range(qubits), 2)
    errors = {pair: make(mean * rng.uniform(0.5, 1.5), rng) for pair in pairs}
    return Noisy(qubits, lambda *pair: errors[pair], folds=folds)


def _run(ansatz, estimator):
    """Return the errors without and with the option, both error bars, and whether it warned."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = estimator(ansatz.params)
    warned = any(issubclass(w.category, sg.ShadowGroupingWarning) for w in caught)
    errors = np.subtract([result.unmitigated, result.value], ansatz.qnode()(ansatz.params))
    return [*errors, result.std_error, result.systematic_error, warned]


def on_exact_states(bench, circuit, depth, noise):
    """Return our runs, and the exact mean and the standard error at each of the rival's scales."""
    qubits = bench.size(8, 4)
    ansatz = ansatz_of(circuit, depth, qubits)
    estimator = sg.estimate(ansatz.qnode(SHOTS, noisy_device(qubits, noise)), mitigation="auto")
    scaled = [
        sg.estimate(ansatz.qnode(ENDLESS, noisy_device(qubits, noise, folds)))(ansatz.params)
        for folds in RIVAL_SCALES
    ]
    return {
        "runs": [_run(ansatz, estimator) for _ in range(bench.size(12, 2))],
        "means": [result.value for result in scaled],
        "deviations": [result.std_error * np.sqrt(ENDLESS / SHOTS) for result in scaled],
        "truth": ansatz.qnode()(ansatz.params),
        "offset": float(np.real(ansatz.hamiltonian.pauli_rep.trace())),
    }


def slopes(bench, circuit, noise):
    """Return the norm of a gradient's error without and with the option."""
    qubits = bench.size(6, 4)
    ansatz = ansatz_of(circuit, CIRCUITS[circuit][1][0], qubits)
    params, found = 0.8 * ansatz.params, []
    truth = qml.grad(ansatz.qnode(), argnums=0)(params)
    device = noisy_device(qubits, noise)
    for shots in (SHOTS, ENDLESS):
        with warnings.catch_warnings(action="ignore", category=sg.ShadowGroupingWarning):
            result = sg.estimate_gradient(ansatz.qnode(shots, device), mitigation="auto")(params)
        found += [np.linalg.norm(value - truth) for value in (result.unmitigated, result.value)]
    return found


def on_default_mixed(bench, circuit, seed):
    """Under PennyLane's own noise model, which depolarises both wires of each gate on two."""
    ansatz = ansatz_of(circuit, CIRCUITS[circuit][1][0], QUBITS_ON_DEVICES)

    def depolarise(gate, **metadata):
        for wire in gate.wires:
            qml.DepolarizingChannel(0.01, wire)

    model = qml.NoiseModel({qml.BooleanFn(lambda gate: len(gate.wires) == 2): depolarise})
    device = qml.add_noise(qml.device("default.mixed", wires=ansatz.qubits, seed=seed), model)
    return _run(ansatz, sg.estimate(ansatz.qnode(SHOTS, device), mitigation="auto"))


def through_the_plugin(bench, circuit, backend_name, seed):
    demo = runpy.run_path(str(Path(__file__).parents[1] / "demos" / "hardware.py"))
    ansatz = ansatz_of(circuit, CIRCUITS[circuit][1][0], QUBITS_ON_DEVICES)
    backend = demo["simulated"](fake_backend(backend_name), size=7)
    backend.set_options(seed_simulator=seed)
    node = ansatz.qnode(SHOTS, qml.device("qiskit.remote", wires=ansatz.qubits, backend=backend))
    calibration = sg.calibrate(node, args=(ansatz.params,), shots=SHOTS // 4)
    return _run(ansatz, sg.estimate(node, mitigation="auto", calibration=calibration))


def mitiq_errors(found):
    """Return each case's RMSE by Mitiq's methods, with a third of the shots at each scale."""
    rng, cases = np.random.default_rng(0), []
    for own in found:
        deviations = np.multiply(own["deviations"], np.sqrt(len(RIVAL_SCALES)))
        energies = rng.normal(own["means"], deviations, (RIVAL_DRAWS, len(RIVAL_SCALES))).tolist()
        cases.append({"scales": RIVAL_SCALES, "asymptote": own["offset"], "energies": energies})
    command = [os.environ[MITIQ_PYTHON], "-P", Path(__file__).with_name("mitigation_mitiq.py")]
    answers = subprocess.run(command, input=json.dumps(cases), stdout=subprocess.PIPE, text=True)
    answers.check_returncode()
    return [
        {name: _rms(np.subtract(values, own["truth"])) for name, values in answer.items()}
        for own, answer in zip(found, json.loads(answers.stdout), strict=True)
    ]


def _rms(errors):
    return float(np.sqrt(np.mean(np.square(errors))))


def _figures(runs):
    """Return both RMSEs, their ratio, the coverage, the relative systematic error and warnings."""
    before, after, noise, systematic, warned = np.transpose(runs)
    covered = np.mean(abs(after) <= systematic + 2 * noise)
    relative = np.median(systematic / abs(before))
    return [_rms(before), _rms(after), _rms(before) / _rms(after), covered, relative, warned.mean()]


def _shown(gain, covered, relative, warned):
    return [gain, f"{covered:.0%}", relative, f"{warned:.0%}"]


_FIGURES = ["times less RMSE", "covered", "systematic / unmitigated", "warned"]


def _exact_tables(bench):
    cases = [
        (circuit, depth, noise)
        for circuit, (_, depths) in CIRCUITS.items()
        for depth in bench.size(depths, depths[:1])
        for noise in bench.size(NOISES, list(NOISES)[:1])
    ]
    found = bench.map(on_exact_states, cases)
    figures = np.array([_figures(own["runs"]) for own in found.values()])
    labels = [*dict.fromkeys(case[2] for case in cases), *CIRCUITS, "all"]
    groups = {name: np.array([name in (*case, "all") for case in cases]) for name in labels}
    rows = []
    for name, chosen in groups.items():
        _, _, gains, covered, relative, warned = figures[chosen].T
        shown = _shown(np.median(gains), covered.mean(), np.median(relative), warned.mean())
        rows.append([name, *shown, gains.min()])
    yield table("Extrapolation at a million shots", ["cases", *_FIGURES, "least gain"], rows)
    if MITIQ_PYTHON in os.environ:
        rivals = mitiq_errors(found.values())
        ratios = np.array([list(own.values()) for own in rivals]) / figures[:, [1]]
        rows = [[name, *np.exp(np.log(ratios[own]).mean(axis=0))] for name, own in groups.items()]
        yield table("Mitiq's RMSE over ours, in the geometric mean", ["cases", *rivals[0]], rows)


def _slope_table(bench):
    noises = bench.size(list(NOISES), list(NOISES)[:1])
    found = bench.map(slopes, itertools.product(bench.size(CIRCUITS, ["QAOA"]), noises))
    rows = []
    for name in [*noises, "all"]:
        errors = np.array([own for case, own in found.items() if name in (case[1], "all")])
        rows.append([name, *np.median(errors[:, ::2] / errors[:, 1::2], axis=0)])
    return table("Times less error of a gradient", ["noise", "10⁶ shots", "10¹¹ shots"], rows)


def _device_table(bench):
    seeds, circuits = range(1, 1 + bench.size(3, 1)), bench.size(CIRCUITS, ["QAOA"])
    runs = {
        (circuit, "default.mixed"): bench.map(on_default_mixed, [(circuit, s) for s in seeds])
        for circuit in circuits
    }
    if importlib.util.find_spec("pennylane_qiskit") is not None:
        for case in itertools.product(circuits, bench.size(["FakeMarrakesh", "FakeOslo"], [])):
            runs[case] = bench.map(through_the_plugin, [(*case, seed) for seed in seeds])
    rows = []
    for case, own in runs.items():
        before, after, *rest = _figures(list(own.values()))
        rows.append([*case, before, after, *_shown(*rest)])
    header = ["circuit", "device", "RMSE, unmitigated", "RMSE", *_FIGURES]
    return table("Extrapolation on default.mixed, and on qiskit.remote", header, rows)


def report(bench):
    yield from _exact_tables(bench)
    yield _slope_table(bench)
    yield _device_table(bench)
