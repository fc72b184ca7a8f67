"""The time of a training round on four qubits, with and without the work that rounds share."""

import time
from contextlib import ExitStack
from unittest import mock

import numpy as np
import pennylane as qml

import pl_shadowgrouping as sg
from pl_shadowgrouping.backends import simulator
from pl_shadowgrouping.workflow.cost_affine import AffineCircuit

from .bench import table

WARM_UP = 2  # rounds, which compile and plan


def circuits():
    """Return each circuit with the shape of its parameters."""
    parity = qml.prod(*map(qml.Z, range(4)))
    ising = qml.spin.transverse_ising("chain", [4], coupling=1, h=0.8)
    h2 = qml.qchem.molecular_hamiltonian(["H", "H"], np.array([[0, 0, 0], [0, 0, 1.4]]))[0]

    def entangling(hamiltonian):
        def circuit(weights):
            qml.StronglyEntanglingLayers(weights, range(4))
            return qml.expval(hamiltonian)

        return circuit

    def rotations(weights):
        for layer in weights:
            for wire in range(4):
                qml.RY(layer[wire], wire)
            for wire in range(3):
                qml.CNOT([wire, wire + 1])
        return qml.expval(ising)

    def alternating(angles):
        for wire in range(4):
            qml.H(wire)
        for gamma, beta in angles:
            for wire in range(3):
                qml.IsingZZ(gamma, [wire, wire + 1])
            for wire in range(4):
                qml.RX(beta, wire)
        return qml.expval(ising)

    return {
        "5 strongly entangling layers, ZZZZ": (entangling(parity), (5, 4, 3)),
        "3 strongly entangling layers, H2": (entangling(h2), (3, 4, 3)),
        "3 layers of RY and CNOT, Ising": (rotations, (3, 4)),
        "3 layers with shared angles, Ising": (alternating, (3, 2)),
    }


def seconds_per_round(circuit, shape, rounds):
    times = []

    def note(_):
        times.append(time.process_time())
        if len(times) == WARM_UP + rounds:
            raise StopIteration

    energy = qml.QNode(circuit, qml.device("default.qubit", seed=1))
    sg.minimize(energy, np.random.default_rng(0).normal(0, 1, shape), tolerance=0.01, callback=note)
    return float(np.median(np.diff(times[WARM_UP - 1 :])))


def measure(bench, name):
    """Without sharing, each round traces and plans anew, and the device evolves each circuit."""
    case = (*circuits()[name], bench.size(12, 3))
    shared = seconds_per_round(*case)
    with ExitStack() as stack:
        stack.enter_context(mock.patch.object(AffineCircuit, "of", lambda *_: None))
        stack.enter_context(mock.patch.object(simulator, "native_gates", lambda *_: {}))
        stack.enter_context(mock.patch.object(simulator, "SharedEvolution", lambda: None))
        return shared, seconds_per_round(*case)


def report(bench):
    times = bench.map(measure, [(name,) for name in circuits()])
    rows = [(name, 1e3 * t, 1e3 * alone, t / alone) for (name,), (t, alone) in times.items()]
    header = ["Circuit", "With sharing, ms", "Without, ms", "Ratio"]
    return [table("The CPU time of a training round on default.qubit", header, rows)]
