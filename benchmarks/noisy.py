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
    return _on_axes(density, matrix, [*wires, *(wire + density.ndim // 2 for wire in wires)])


def _on_axes(tensor, matrix, axes):
    inner = range(len(axes), 2 * len(axes))
    moved = np.tensordot(matrix.reshape([2] * 2 * len(axes)), tensor, (inner, axes))
    return np.moveaxis(moved, range(len(axes)), axes)


def _fused(steps):
    """Multiply channels together as long as they stay on one pair of wires."""
    blocks, latest = [], {}
    for wires, matrix in steps:
        places = {latest.get(wire) for wire in wires}
        if len(places) == 1 and (place := places.pop()) is not None:
            own, before = blocks[place]
            if own == wires:
                blocks[place] = own, matrix @ before
            else:
                columns = before.reshape(*[2] * 4, -1)
                axes = [own.index(wire) + offset for offset in (0, 2) for wire in wires]
                blocks[place] = own, _on_axes(columns, matrix, axes).reshape(before.shape)
        else:
            latest |= dict.fromkeys(wires, len(blocks))
            blocks.append((wires, matrix))
    return blocks


def _key(operation):
    data = (np.array(value).tobytes() for value in operation.data)
    return operation.name, operation.wires.labels, repr(operation.hyperparameters), *data


def native(operations):
    for operation in operations:
        simple = len(operation.wires) == 1 and operation.has_matrix
        if simple or operation.name in _NATIVE:
            yield operation
        elif operation.name != "GlobalPhase":
            yield from native(operation.decomposition())


class Noisy(qml.devices.Device):
    """Runs CNOTs and CZs with the channel `two` after each, and rotations with `one`.

    `two` may be a function of the gate's wires. `folds` repeats each two-qubit gate, as
    extrapolation to zero noise does. `rates` are the (wires, 2) errors of the readout.
    """

    def __init__(self, wires, two=None, one=None, rates=None, folds=1, seed=0):
        super().__init__(wires=wires)
        self._two, self._one, self._folds = two, one, folds
        self._rng, self._kept = np.random.default_rng(seed), LRUCache(512)
        self._known = LRUCache(4096)
        rates = np.zeros((wires, 2)) if rates is None else rates
        self._confusion = reduce(np.kron, [[[1 - a, b], [a, 1 - b]] for a, b in rates])
        self.log = []  # the shots of each circuit

    def preprocess_transforms(self, execution_config=None):
        return qml.CompilePipeline(qml.transforms.broadcast_expand)

    def density(self, operations):
        """Return the state as a tensor, with an axis for each wire's row and then its column."""
        key = tuple(map(_key, operations))
        if key not in self._kept:
            with qml.QueuingManager.stop_recording():
                self._kept[key] = self._evolved(operations)
        return self._kept[key]

    def _evolved(self, operations):
        state = np.zeros([2] * 2 * len(self.wires), complex)
        state.flat[0] = 1
        for wires, matrix in _fused(step for gate in operations for step in self._steps(gate)):
            state = _applied(state, matrix, wires)
        return state

    def _steps(self, operation):
        """Return the noisy channels that make up a gate, each after its wires."""
        if (key := _key(operation)) not in self._known:
            pieces = native([operation])
            self._known[key] = _fused((tuple(gate.wires), self._noisy(gate)) for gate in pieces)
        return self._known[key]

    def _noisy(self, gate):
        ideal = channel([gate.matrix()])
        if len(gate.wires) == 1:
            return self._one @ ideal if gate.data and self._one is not None else ideal
        noise = self._two(*gate.wires) if callable(self._two) else self._two
        return ideal if noise is None else np.linalg.matrix_power(noise @ ideal, self._folds)

    def probabilities(self, operations, wires):
        size = len(operations)
        while size and operations[size - 1].name in _READOUT:
            size -= 1
        qubits = len(self.wires)
        bases = [np.eye(2)] * qubits
        for gate in operations[size:]:
            bases[gate.wires[0]] = gate.matrix() @ bases[gate.wires[0]]
        # Each wire in turn gives up its row and its column for an outcome.
        state = self.density(operations[:size])
        for wire, basis in enumerate(bases):
            state = state.reshape(2**wire, 2, 2 ** (qubits - wire - 1), 2, -1)
            effects = basis[:, :, None] * basis[:, None].conj()
            state = np.tensordot(effects, state, ([1, 2], [1, 3])).swapaxes(0, 1)
        chances = self._confusion @ state.real.ravel().clip(0)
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

    def _evolved(self, operations):
        from qiskit import QuantumCircuit, transpile
        from qiskit.circuit import Parameter

        circuit, values = QuantumCircuit(len(self.wires)), {}
        for gate in native(operations):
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
