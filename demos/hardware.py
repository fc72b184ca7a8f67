"""Work as on paid hardware: ask the cost, calibrate, be interrupted, and resume.

It runs on a simulated IBM device, with that device's noise, from the `plugins` extra.
"""

import argparse
import tempfile
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import numpy as np
import pennylane as qml
from qiskit_ibm_runtime import SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import pl_shadowgrouping as sg


def hydrogen():
    """Return H2 on two qubits, which need one CNOT: a calibration does not correct gates."""
    molecule = qml.qchem.Molecule(["H", "H"], np.array([[0, 0, 0], [0, 0, 1.4]]))
    full, _ = qml.qchem.molecular_hamiltonian(molecule)
    generators = [qml.Z(0) @ qml.Z(2), qml.Z(1) @ qml.Z(3)]
    tapered = qml.taper(full, generators, [qml.X(2), qml.X(3)], [-1, -1])
    return tapered.simplify()


@contextmanager
def watched_jobs(interrupt_at):
    """Yield the circuits of each job that runs, and stand in for a Ctrl-C before one of them."""
    sizes, run, pending = [], SamplerV2.run, [interrupt_at]

    def counted(sampler, circuits, shots):
        if pending == [len(sizes)]:
            pending.clear()
            raise KeyboardInterrupt
        sizes.append(len(circuits))
        return run(sampler, circuits, shots=shots)

    with mock.patch.object(SamplerV2, "run", counted):
        yield sizes


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shots", type=int, default=20_000)
    shots = parser.parse_args(arguments).shots
    hamiltonian, backend = hydrogen(), FakeManilaV2()
    backend.set_options(seed_simulator=1)
    device = qml.device("qiskit.remote", wires=2, backend=backend)

    def circuit(angle):
        qml.RY(angle, 0)
        qml.CNOT([0, 1])
        return qml.expval(hamiltonian)

    angle, plain = np.pi + 0.226, qml.QNode(circuit, device, shots=shots)
    print(f"An energy: {sg.dry_run(plain)(angle)}")
    print(f"With its gradient: {sg.dry_run(plain, gradient=True)(angle)}")
    calibration = sg.calibrate(device, shots=shots)
    print(calibration)

    with tempfile.TemporaryDirectory() as folder, watched_jobs(interrupt_at=1) as jobs:
        options = {"calibration": calibration, "checkpoint": Path(folder) / "run.ckpt"}
        estimator = sg.estimate(plain, confidence=0.98, **options)
        try:
            estimator(angle)
        except KeyboardInterrupt:
            left = sg.dry_run(estimator)(angle)
            print(f"Interrupted after {sum(jobs)} of the circuits. Left: {left}")
        result = estimator(angle)
    exact = qml.QNode(circuit, qml.device("default.qubit"))(angle)
    print(f"Resumed, and {sum(jobs)} circuits ran in all.\n{result}\nexactly {exact:.4f}")
    return result, exact


if __name__ == "__main__":
    main()
