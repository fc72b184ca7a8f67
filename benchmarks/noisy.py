"""A noisy device that keeps each density matrix, so that any number of shots costs the same."""

from functools import reduce

import numpy as np
import pennylane as qml
from cachetools import LRUCache

_PAULIS = [np.eye(2), *(P.compute_matrix() for P in (qml.X, qml.Y, qml.Z))]
_NATIVE = ("CNOT", "CZ")
_READOUT = ("Hadamard", "S", "PauliZ")


def channel(operators):
    """Return the matrix by which these Kraus operators act on a flattened density matrix."""
    return sum(np.kron(k, np.conj(k)) for k in operators)


def depolarising(p):
    """With chance p, one of the 15 Pauli errors of two wires."""
    words = [np.kron(a, b) for a in _PAULIS for b in _PAULIS]
    return channel([np.sqrt(1 - p) * words[0], *(np.sqrt(p / 15) * word for word in words[1:])])


def on_each(noise):
    """A channel or a gate of one wire, on both wires of a gate."""
    operators = noise.kraus_matrices() if hasattr(noise, "kraus_matrices") else [noise.matrix()]
    return channel([np.kron(a, b) for a in operators for b in operators])


def _applied(density, matrix, wires):
    axes = [*wires, *(wire + density.ndim // 2 for wire in wires)]
    inner = range(len(axes), 2 * len(axes))
    moved = np.tensordot(matrix.reshape([2] * 2 * len(axes)), density, (inner, axes))
    return np.moveaxis(moved, range(len(axes)), axes)


def _native(operations):
    for operation in operations:
        simple = len(operation.wires) == 1 and operation.has_matrix
        if simple or operation.name in _NATIVE:
            yield operation
        elif operation.name != "GlobalPhase":
            yield from _native(operation.decomposition())


class Noisy(qml.devices.Device):
    """Runs CNOTs and CZs with the channel `two` after each, and rotations with `one`.

    `folds` repeats each two-qubit gate, as extrapolation to zero noise does. `rates` are the
    (wires, 2) errors of the readout.
    """

    def __init__(self, wires, two=None, one=None, rates=None, folds=1, seed=0):
        super().__init__(wires=wires)
        self._two, self._one, self._folds = two, one, folds
        self._rng, self._kept = np.random.default_rng(seed), LRUCache(512)
        rates = np.zeros((wires, 2)) if rates is None else rates
        self._confusion = reduce(np.kron, [[[1 - a, b], [a, 1 - b]] for a, b in rates])
        self.log = []  # the shots of each circuit

    def preprocess_transforms(self, execution_config=None):
        return qml.CompilePipeline(qml.transforms.broadcast_expand)

    def density(self, operations):
        """Return the state as a tensor, with an axis for each wire's row and then its column."""
        key = tuple(
            (op.name, op.wires, *(np.array(d).tobytes() for d in op.data)) for op in operations
        )
        if key not in self._kept:
            state = np.zeros([2] * 2 * len(self.wires), complex)
            state.flat[0] = 1
            with qml.QueuingManager.stop_recording():
                for gate in _native(operations):
                    state = _applied(state, self._noisy(gate), list(gate.wires))
            self._kept[key] = state
        return self._kept[key]

    def _noisy(self, gate):
        ideal, is_pair = channel([gate.matrix()]), len(gate.wires) == 2
        noise = self._two if is_pair else self._one if gate.data else None
        if noise is None:
            return ideal
        return np.linalg.matrix_power(noise @ ideal, self._folds if is_pair else 1)

    def probabilities(self, operations, wires):
        size = len(operations)
        while size and operations[size - 1].name in _READOUT:
            size -= 1
        state, qubits = self.density(operations[:size]), len(self.wires)
        for wire in range(qubits):
            own = [gate.matrix() for gate in operations[size:] if gate.wires[0] == wire]
            if own:
                state = _applied(state, channel([reduce(np.matmul, own[::-1])]), [wire])
        chances = self._confusion @ state.reshape(2**qubits, -1).diagonal().real.clip(0)
        return np.einsum(chances.reshape([2] * qubits), range(qubits), list(wires)).ravel()

    def execute(self, circuits, execution_config=None):
        return tuple(map(self._counts, circuits))

    def _counts(self, tape):
        wires, shots = tape.measurements[0].wires, tape.shots.total_shots
        chances = self.probabilities(tape.operations, wires)
        counts = self._rng.multinomial(shots, chances / chances.sum())
        self.log.append(shots)
        return {f"{k:0{len(wires)}b}": counts[k] for k in np.flatnonzero(counts).tolist()}
