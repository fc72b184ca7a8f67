"""Readout correction and jobs on fake IBM backends. It needs the extras `plugins` and `mthree`."""

import importlib.util
import json
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pennylane as qml

import pl_shadowgrouping as sg

from . import circuits, compiling, twirling
from .bench import table
from .coverage import hydrogen

SHOTS = CALIBRATION_SHOTS = 100_000
ANGLE = 0.226  # of H2's ground state


def fake_backend(name, seed, gate_noise):
    """Return a simulator of the backend: whole, or with its readout errors alone."""
    from qiskit_aer import AerSimulator
    from qiskit_aer.noise import NoiseModel
    from qiskit_ibm_runtime import fake_provider

    backend = getattr(fake_provider, name)()
    noise = NoiseModel.from_backend(backend, gate_error=gate_noise, thermal_relaxation=gate_noise)
    return AerSimulator.from_backend(backend, noise_model=noise, seed_simulator=seed)


def prepare(state):
    if state == "Hartree-Fock":
        return [qml.X(0), qml.X(1)]
    return [
        qml.RY(-ANGLE, 1),
        *(qml.CNOT(pair) for pair in ([1, 0], [1, 2], [2, 3])),
        qml.X(0),
        qml.X(1),
    ]


def with_mthree(backend, gates, plan):
    """Return the energy from mthree's quasi-probabilities of the same settings."""
    import mthree
    from pennylane_qiskit.converter import circuit_to_qiskit
    from qiskit import transpile

    compiled = transpile(
        [circuit_to_qiskit(tape, 4) for tape in plan.tapes(gates)], backend, seed_transpiler=0
    )
    mappings = mthree.utils.final_measurement_mapping(compiled)
    mitigator = mthree.M3Mitigation(backend)
    # A balanced calibration takes twice the shots that it is given.
    mitigator.cals_from_system(mappings, CALIBRATION_SHOTS // 2, "balanced", async_cal=False)
    seed, estimator = backend.options.seed_simulator, plan._estimator
    sums = np.zeros(len(estimator.incidence.terms))
    for index, (circuit, shots) in enumerate(zip(compiled, plan.shots, strict=True)):
        counts = (
            backend.run(circuit, shots=shots, seed_simulator=1000 * seed + 10**6 * index)
            .result()
            .get_counts()
        )
        quasi, entries = (
            mitigator.apply_correction(counts, mappings[index]),
            estimator.incidence.entries(index),
        )
        masks = estimator.incidence.masks[entries, 0].astype(int)
        sums[entries] = shots * sum(
            p * (-1.0) ** np.bitwise_count(masks & int(bits, 2)) for bits, p in quasi.items()
        )
    return estimator.table.offset + estimator.table.coeffs @ estimator.term_estimates(sums)


def readout(bench, name, state, gate_noise):
    """Return each method's bias and deviation in mHa, and then our mean errors."""
    built, gates = hydrogen().operator(), prepare(state)

    def circuit():
        return [*map(qml.apply, gates), qml.expval(built)][-1]

    truth, rows = qml.QNode(circuit, qml.device("default.qubit"))(), []
    for seed in range(bench.size(16, 2)):
        backend = fake_backend(name, 10**5 * seed + 1, gate_noise)
        device = qml.device("qiskit.remote", wires=4, backend=backend, resilience_level=0)
        node, calibration = (
            qml.QNode(circuit, device, shots=SHOTS),
            sg.calibrate(device, CALIBRATION_SHOTS),
        )
        raw, ours = (sg.estimate(node, calibration=c)() for c in (None, calibration))
        theirs = with_mthree(backend, gates, sg.make_plan(built, SHOTS))
        rows.append(
            [
                raw.value - truth,
                ours.value - truth,
                theirs - truth,
                ours.std_error,
                ours.error_bound,
            ]
        )
    means, deviations = 1e3 * np.mean(rows, axis=0), 1e3 * np.std(rows, axis=0, ddof=1)
    return [
        *(f"{m:.1f} ± {d:.1f}" for m, d in zip(means[:3], deviations, strict=False)),
        *means[3:],
    ]


def jobs(bench, name):
    """Return the costs on qiskit.remote, and the RMSE after rounding the shots over that before."""
    from qiskit_aer import AerSimulator

    ansatz = circuits.demo_molecule(name)
    device = qml.device(
        "qiskit.remote", wires=ansatz.qubits, backend=AerSimulator(), resilience_level=0
    )
    node = ansatz.qnode(SHOTS, device)
    energy, gradient = (
        sg.dry_run(make(node))(ansatz.params) for make in (sg.estimate, sg.estimate_gradient)
    )
    ran = sg.estimate(node)(ansatz.params)._run.estimator
    rounded = sg.Plan.from_settings(ansatz.hamiltonian, [s.label for s in ran.settings], ran.shots)
    tape = qml.tape.make_qscript(ansatz.prepare)(ansatz.params).copy(measurements=[qml.state()])
    [state] = qml.execute([tape], qml.device("default.qubit", wires=ansatz.qubits))
    loss = rounded.rmse(state) / sg.make_plan(ansatz.hamiltonian, SHOTS).rmse(state)
    return [energy.circuits, energy.jobs, gradient.circuits, gradient.jobs, f"{loss:.3f}"]


def compile_costs(bench, name):
    """Measure in a process of its own, whose peak memory is then this gradient's."""
    command = [sys.executable, "-m", compiling.__name__, name]
    return json.loads(subprocess.check_output(command, cwd=Path(__file__).parents[1]))


def report(bench):
    if not all(map(importlib.util.find_spec, ("pennylane_qiskit", "mthree"))):
        yield 'Not measured: it needs `pip install ".[plugins,mthree]"`.'
        return
    noises = bench.size(
        [("Hartree-Fock", True), ("ground", False), ("ground", True)], [("ground", False)]
    )
    cases = [
        (name, *noise)
        for name in bench.size(["FakeManilaV2", "FakeOslo"], ["FakeManilaV2"])
        for noise in noises
    ]
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        rows = [[*case, *row] for case, row in bench.map(readout, cases).items()]
    header = (
        "backend; state; gate noise; no mitigation; calibration=; mthree; our std_error; our bound"
    )
    yield table(
        "H2: mean error ± deviation of one run, in mHa",
        header.split("; "),
        [[*r[:2], str(r[2]), *r[3:]] for r in rows],
    )
    results = bench.map(jobs, [(name,) for name in bench.size(["H2", "LiH"], ["H2"])])
    header = (
        "molecule; circuits of an energy; jobs; circuits of a gradient; jobs; RMSE over unrounded"
    )
    yield table(
        "Jobs on qiskit.remote",
        header.split("; "),
        [[*case, *row] for case, row in results.items()],
    )
    results = bench.map(twirling.error_bars, [(case,) for case in twirling.CASES])
    yield table(
        "Error bars under twirling, in thousandths",
        twirling.HEADER,
        [[*case, *row] for case, row in results.items()],
    )
    results = bench.map(compile_costs, [(bench.size("LiH", "H2"),)])
    yield table(
        "One gradient on FakeTorino",
        compiling.HEADER,
        [[*case, *row] for case, row in results.items()],
    )
