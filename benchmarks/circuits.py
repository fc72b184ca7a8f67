"""The variational problems of the gradient and training benchmarks."""

import runpy
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import networkx as nx
import numpy as np
import pennylane as qml


@dataclass(frozen=True, eq=False)
class Ansatz:
    hamiltonian: qml.operation.Operator
    prepare: Callable
    params: np.ndarray  # a typical point
    qubits: int
    ground: float | None = None

    def qnode(self, shots=None, device="lightning.qubit", seed=1):
        if isinstance(device, str):
            device = qml.device(device, wires=self.qubits, seed=seed)

        def energy(params):
            self.prepare(params)
            return qml.expval(self.hamiltonian)

        return qml.QNode(energy, device, shots=shots)


def cut_hamiltonian(graph):
    """Minus the number of edges that are cut: the sum of (Z Z - 1) / 2 over the edges."""
    pairs = [qml.Z(a) @ qml.Z(b) for a, b in graph.edges]
    constants = [qml.I(a) @ qml.I(b) for a, b in graph.edges]
    return qml.Hamiltonian([0.5] * len(pairs) + [-0.5] * len(pairs), pairs + constants)


@cache
def maxcut(nodes, depth, seed=1):
    graph = nx.random_regular_graph(3, nodes, seed=seed)
    cost, mixer = cut_hamiltonian(graph), qml.Hamiltonian([1] * nodes, list(map(qml.X, graph)))

    def prepare(params):
        for wire in range(nodes):
            qml.Hadamard(wire)
        for gamma, beta in params:
            qml.ApproxTimeEvolution(cost, gamma, 1)
            qml.ApproxTimeEvolution(mixer, beta, 1)

    return Ansatz(cost, prepare, np.array([[0.4, -0.3], [0.7, -0.2]])[:depth], nodes)


@cache
def chain(spins, layers=3):
    """A Heisenberg chain under layers of RY, with chains of CZ between them."""
    words = [P(q) @ P(q + 1) for q in range(spins - 1) for P in (qml.X, qml.Y, qml.Z)]

    def prepare(params):
        for layer in range(layers):
            for wire in range(spins - 1 if layer else 0):
                qml.CZ([wire, wire + 1])
            for wire in range(spins):
                qml.RY(params[layer, wire], wire)

    params = np.random.default_rng(0).uniform(-np.pi, np.pi, (layers, spins))
    return Ansatz(qml.Hamiltonian(np.ones(len(words)), words), prepare, params, spins)


@cache
def demo_molecule(name):
    """The Hamiltonian and the excitations of demos/vqe.py."""
    build = runpy.run_path(str(Path(__file__).parents[1] / "demos" / "vqe.py"))["build"]
    hamiltonian, bits, excitations, ground = build(name)

    def prepare(params):
        qml.BasisState(bits, range(len(bits)))
        for angle, wires in zip(params, excitations, strict=True):
            (qml.DoubleExcitation if len(wires) == 4 else qml.SingleExcitation)(angle, wires)

    params = np.random.default_rng(0).normal(0, 0.05, len(excitations))
    return Ansatz(hamiltonian, prepare, params, len(bits), ground)
