"""The problems of the training benchmark, each as a QNode and as a quick exact model of it."""

import runpy
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, partial
from pathlib import Path
from typing import NamedTuple

import networkx as nx
import numpy as np
import pennylane as qml
from numba import njit
from scipy.optimize import minimize


class Turn(NamedTuple):
    """A gate whose angle is ``factor * params[index]``."""

    gate: Callable
    wires: tuple
    index: int
    factor: float = 1.0


@dataclass(frozen=True, eq=False)
class Landscape:
    hamiltonian: qml.operation.Operator
    qubits: int
    opening: list  # fixed gates
    steps: list  # each a Turn, or a fixed gate that only moves basis states
    start: Callable  # from a random generator to the first parameters
    tolerance: float = 1.6e-3

    def qnode(self, shots=None, seed=1, device="lightning.qubit"):
        def energy(params):
            for step in [*self.opening, *self.steps]:
                if isinstance(step, Turn):
                    step.gate(step.factor * params[step.index], wires=step.wires)
                else:
                    qml.apply(step)
            return qml.expval(self.hamiltonian)

        return qml.QNode(energy, qml.device(device, wires=self.qubits, seed=seed), shots=shots)

    @cached_property
    def turns(self):
        return [step for step in self.steps if isinstance(step, Turn)]

    @cached_property
    def size(self):
        return 1 + max(turn.index for turn in self.turns)

    @cached_property
    def _whole(self):
        """The first state and each step's matrix, on all basis states."""
        tape = qml.tape.QuantumScript(self.opening, [qml.state()])
        [state] = qml.execute([tape], qml.device("lightning.qubit", wires=self.qubits))
        return state, [_sentence(step).to_mat(range(self.qubits), "csr") for step in self.steps]

    @cached_property
    def reached(self):
        """Which basis states the circuit can reach."""
        state, matrices = self._whole
        links, reached = sum(map(abs, matrices)), np.abs(state) > 1e-12
        while ((more := reached | (links @ reached > 1e-12)) != reached).any():
            reached = more
        return reached

    @cached_property
    def model(self):
        """The first state, H, and each step's moves, on the basis states that can be reached."""
        (state, matrices), reached, order = self._whole, self.reached, range(self.qubits)
        places = np.tile(np.arange(reached.sum()), (len(matrices), 1))
        phases = np.zeros(places.shape, complex)
        for k, matrix in enumerate(matrices):
            entries = matrix.tocsr()[reached][:, reached].tocoo()
            kept = np.abs(entries.data) > 1e-12
            places[k, entries.row[kept]] = entries.col[kept]
            phases[k, entries.row[kept]] = entries.data[kept]
        hamiltonian = self.hamiltonian.pauli_rep.to_mat(order, "csr")[reached][:, reached]
        turning = np.array([isinstance(step, Turn) for step in self.steps])
        return state[reached], hamiltonian, (places, phases, turning)

    @cached_property
    def jacobian(self):
        """(steps, parameters): the angles are ``jacobian @ params``."""
        matrix = np.zeros((len(self.steps), self.size))
        for k, step in enumerate(self.steps):
            if isinstance(step, Turn):
                matrix[k, step.index] = step.factor
        return matrix

    def energy(self, params):
        first, hamiltonian, moves = self.model
        state = evolved(first, *moves, self.jacobian @ np.asarray(params, float))
        return float(np.vdot(state, hamiltonian @ state).real)

    def energy_and_gradient(self, params):
        first, hamiltonian, moves = self.model
        angles = self.jacobian @ np.asarray(params, float)
        state = evolved(first, *moves, angles)
        image = hamiltonian @ state
        return np.vdot(state, image).real, _slopes(state, image, *moves, angles) @ self.jacobian

    def gradient(self, params):
        return self.energy_and_gradient(params)[1]

    @cached_property
    def scale(self):
        """The norm of H's coefficients, without its constant."""
        return float(np.linalg.norm([c for word, c in self.hamiltonian.pauli_rep.items() if word]))

    def descend(self, params):
        """Return SciPy's result of a noiseless descent from here, past any saddle."""
        nudged = params + np.random.default_rng(0).normal(0, 1e-3, self.size)
        options = {"ftol": 1e-13, "gtol": 1e-6, "maxiter": 2000}
        return minimize(self.energy, nudged, jac=self.gradient, method="L-BFGS-B", options=options)

    def floor(self, params):
        return float(self.descend(params).fun)

    @cached_property
    def frequencies(self):
        """Each parameter's lowest frequency, and how many of its multiples the energy may have."""
        lowest, counts = np.zeros(self.size), np.zeros(self.size, int)
        for turn in self.turns:
            own = 2 if "Excitation" in turn.gate.__name__ else 1
            lowest[turn.index], counts[turn.index] = turn.factor / own, counts[turn.index] + own
        return lowest, counts

    @cached_property
    def fewest_shots(self):
        """One for each of PennyLane's groups, so that every term is measured."""
        return len(qml.pauli.compute_partition_indices(self.hamiltonian.terms()[1]))


def _sentence(step):
    """Return a fixed gate as Pauli words, or else G for a gate exp(iθG/2)."""
    if isinstance(step, Turn):
        return 2 * step.gate(0.0, wires=step.wires).generator().pauli_rep
    return qml.pauli_decompose(step.matrix(), wire_order=step.wires, pauli=True)


@njit(cache=True)
def _step(state, places, phases, turning, angle):
    stay, move = (np.cos(angle / 2), 1j * np.sin(angle / 2)) if turning else (0.0, 1 + 0j)
    new = state.copy()
    for k in range(len(state)):
        if phases[k] != 0:
            new[k] = stay * state[k] + move * phases[k] * state[places[k]]
    return new


@njit(cache=True)
def evolved(state, places, phases, turning, angles):
    for k in range(len(angles)):
        state = _step(state, places[k], phases[k], turning[k], angles[k])
    return state


@njit(cache=True)
def _slopes(state, costate, places, phases, turning, angles):
    """The adjoint method. Every fixed step is its own inverse."""
    slopes = np.zeros(len(angles))
    for k in range(len(angles) - 1, -1, -1):
        for j in range(len(state) * turning[k]):
            slopes[k] -= (costate[j].conjugate() * phases[k, j] * state[places[k, j]]).imag
        state = _step(state, places[k], phases[k], turning[k], -angles[k])
        costate = _step(costate, places[k], phases[k], turning[k], -angles[k])
    return slopes


def _excited(hamiltonian, bits, excitations):
    gates = {2: qml.SingleExcitation, 4: qml.DoubleExcitation}
    steps = [Turn(gates[len(wires)], tuple(wires), k) for k, wires in enumerate(excitations)]
    opening = [qml.BasisState(bits, range(len(bits)))]
    return Landscape(hamiltonian, len(bits), opening, steps, lambda rng: np.zeros(len(steps)))


def demo_molecule(name):
    build = runpy.run_path(str(Path(__file__).parents[1] / "demos" / "vqe.py"))["build"]
    return _excited(*build(name)[:3])


def molecule(symbols, coordinates):
    """All double excitations, and then all single ones, in STO-3G."""
    built = qml.qchem.Molecule(symbols, np.array(coordinates, float))
    hamiltonian, qubits = qml.qchem.molecular_hamiltonian(built)
    singles, doubles = qml.qchem.excitations(built.n_electrons, qubits)
    return _excited(hamiltonian, qml.qchem.hf_state(built.n_electrons, qubits), doubles + singles)


def maxcut(depth, nodes=10):
    edges = list(nx.random_regular_graph(3, nodes, seed=1).edges)
    words = [qml.Z(a) @ qml.Z(b) for a, b in edges]
    hamiltonian = qml.dot([0.5] * len(edges) + [-len(edges) / 2], [*words, qml.I(0)])
    steps = []
    for layer in range(depth):
        steps += [Turn(qml.IsingZZ, edge, 2 * layer) for edge in edges]
        steps += [Turn(qml.RX, (wire,), 2 * layer + 1, 2.0) for wire in range(nodes)]
    signs, opening = np.tile([1, -1], depth), [qml.Hadamard(wire) for wire in range(nodes)]
    return Landscape(
        hamiltonian, nodes, opening, steps, lambda rng: signs * rng.uniform(0, 0.3, 2 * depth), 0.03
    )


def _bonds(spins, weights):
    pairs = [(weight, P(q) @ P(q + 1)) for q in range(spins - 1) for P, weight in weights.items()]
    return qml.dot(*zip(*pairs, strict=True))


def layered(hamiltonian, layers, entangler):
    """Layers of RY, with a chain of two-qubit gates between them, from random angles."""
    spins, steps = len(hamiltonian.wires), []
    for layer in range(layers):
        steps += [entangler([wire, wire + 1]) for wire in range(spins - 1 if layer else 0)]
        steps += [Turn(qml.RY, (wire,), layer * spins + wire) for wire in range(spins)]
    size = spins * layers
    return Landscape(hamiltonian, spins, [], steps, lambda rng: rng.uniform(-1, 1, size), 0.1)


def xxz(spins=8, layers=2):
    """Singlets, then the Hamiltonian's own terms with an angle for each kind of bond."""
    opening = [qml.X(wire) for wire in range(spins)]
    for wire in range(0, spins, 2):
        opening += [qml.Hadamard(wire), qml.CNOT([wire, wire + 1])]
    steps = []
    for block in range(2 * layers):
        bonds = [(wire, wire + 1) for wire in range(1 - block % 2, spins - 1, 2)]
        for gate, index in ((qml.IsingZZ, 0), (qml.IsingXX, 1), (qml.IsingYY, 1)):
            steps += [Turn(gate, bond, 2 * block + index) for bond in bonds]
    hamiltonian = _bonds(spins, {qml.X: 1.0, qml.Y: 1.0, qml.Z: 0.5})
    return Landscape(
        hamiltonian, spins, opening, steps, lambda rng: rng.normal(0, 0.3, 4 * layers), 0.1
    )


def _ising(spins):
    return _bonds(spins, {qml.Z: -1.0}) + qml.dot([-1.0] * spins, list(map(qml.X, range(spins))))


MOLECULES = {
    "LiH of the demo": partial(demo_molecule, "LiH"),
    "H4, 1.7 bohr": partial(molecule, ["H"] * 4, [[0, 0, 1.7 * k] for k in range(4)]),
    "H4, 2.9 bohr": partial(molecule, ["H"] * 4, [[0, 0, 2.9 * k] for k in range(4)]),
    "LiH": partial(molecule, ["Li", "H"], [[0, 0, 0], [0, 0, 3.0]]),
    "H2O": partial(molecule, ["O", "H", "H"], [[0, 0, 0], [0, 1.43, 1.11], [0, -1.43, 1.11]]),
}
MODELS = {
    **{f"MaxCut, p = {depth}": partial(maxcut, depth) for depth in (1, 2, 3)},
    "Ising chain": lambda: layered(_ising(8), 3, qml.CNOT),
    "Heisenberg chain": lambda: layered(
        _bonds(8, dict.fromkeys((qml.X, qml.Y, qml.Z), 1.0)), 3, qml.CZ
    ),
    "XXZ, shared angles": xxz,
}


@cache
def landscape(name):
    with qml.QueuingManager.stop_recording():
        return (MOLECULES | MODELS)[name]()
