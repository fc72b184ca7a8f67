"""Noisy devices that keep each density matrix, so that any number of shots costs the same."""

from functools import cache, reduce

import numpy as np
import pennylane as qml
from cachetools import LRUCache

_PAULIS = [np.eye(2), *(P.compute_matrix() for P in (qml.X, qml.Y, qml.Z))]
_NATIVE = ("CNOT", "CZ")
_QISKIT = {"PauliX": "x", "Hadamard": "h", "RY": "ry", "CNOT": "cx"}
_READOUT = ("Hadamard", "S", "PauliZ")


def channel(operators):
    """Return the matrix by which these Kraus operators act on a flattened density matrix."""
    return sum(np.kron(k, np.conj(k)) for k in operators)


def pauli_errors(p):
    """The Kraus operators of one of the 15 Pauli errors of two wires, with chance p."""
    words = [np.kron(a, b) for a in _PAULIS for b in _PAULIS]
    return [np.sqrt(1 - p) * words[0], *(np.sqrt(p / 15) * word for word in words[1:])]


def depolarising(p):
    return channel(pauli_errors(p))


def on_each(noise):
    """A channel or a gate of one wire, on both wires of a gate."""
    operators = noise.kraus_matrices() if hasattr(noise, "kraus_matrices") else [noise.matrix()]
    return channel([np.kron(a, b) for a in operators for b in operators])


def _applied(density, matrix, wires):
    axes = [*wires, *(wire + density.ndim // 2 for wire in wires)]
    inner = range(len(axes), 2 * len(axes))
    moved = np.tensordot(matrix.reshape([2] * 2 * len(axes)), density, (inner, axes))
    return np.moveaxis(moved, range(len(axes)), axes)


def native(operations):
    for operation in operations:
        simple = len(operation.wires) == 1 and operation.has_matrix
        if simple or operation.name in _NATIVE:
            yield operation
        elif operation.name != "GlobalPhase":
            yield from native(operation.decomposition())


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
            with qml.QueuingManager.stop_recording():
                self._kept[key] = self._evolved(list(native(operations)))
        return self._kept[key]

    def _evolved(self, gates):
        state = np.zeros([2] * 2 * len(self.wires), complex)
        state.flat[0] = 1
        for gate in gates:
            state = _applied(state, self._noisy(gate), list(gate.wires))
        return state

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


@cache
def fake_backend(name):
    from qiskit_ibm_runtime import fake_provider

    return getattr(fake_provider, name)()


@cache
def _simulator(name, qubits):
    """Aer loads the noise anew for each circuit, so give it that of the qubits in use."""
    from qiskit.transpiler import Target
    from qiskit_aer import AerSimulator
    from qiskit_aer.noise import NoiseModel

    whole = fake_backend(name).target
    part = Target(dt=whole.dt, qubit_properties=whole.qubit_properties)
    for gate in fake_backend(name).configuration().basis_gates:
        kept = {on: errors for on, errors in whole[gate].items() if set(on) <= qubits}
        part.add_instruction(whole.operation_from_name(gate), kept)
    noise = NoiseModel.from_backend(AerSimulator(target=part), readout_error=False)
    return AerSimulator(noise_model=noise, method="density_matrix", n_qubits=whole.num_qubits)


class FakeIbm(Noisy):
    """The gate noise of a fake IBM backend, on a circuit that is compiled once for all angles.

    `folds` repeats every noisy gate. The readout is perfect.
    """

    def __init__(self, wires, name, folds=1, seed=0):
        super().__init__(wires, folds=folds, seed=seed)
        self._name = name

    def _evolved(self, gates):
        from qiskit import QuantumCircuit, transpile
        from qiskit.circuit import Parameter

        circuit, values = QuantumCircuit(len(self.wires)), {}
        for gate in gates:
            angles = {Parameter(f"p{len(values)}"): float(angle) for angle in gate.data}
            getattr(circuit, _QISKIT[gate.name])(*angles, *gate.wires)
            values |= angles
        compiled = transpile(
            circuit, fake_backend(self._name), optimization_level=2, seed_transpiler=1
        )
        folded = QuantumCircuit(*compiled.qregs)
        for step in compiled.assign_parameters(values).data:
            for fold in range(1 if step.name == "rz" else self._folds):
                # Between two half turns about Z, √X is its inverse. The others are their own.
                around = step.qubits if step.name == "sx" and fold % 2 else ()
                for qubit in around:
                    folded.rz(np.pi, qubit)
                folded.append(step)
                for qubit in around:
                    folded.rz(np.pi, qubit)
        folded.save_density_matrix(compiled.layout.final_index_layout()[::-1])
        used = frozenset(compiled.find_bit(q).index for step in compiled.data for q in step.qubits)
        density = (
            _simulator(self._name, used).run(folded, shots=1).result().data()["density_matrix"]
        )
        return np.reshape(np.asarray(density), [2] * 2 * len(self.wires))
