"""The states of a training round, whose shifted circuits have all but a few gates in common.

Each distinct gate is decomposed and turned into a matrix once, and a circuit starts from the state
that it shares with the one before it. The states equal the device's up to rounding. Rounding can
change a seeded draw, so the decorator and the estimators leave the evolution to the device.
"""

import math
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pennylane as qml
from pennylane.operation import Operator, StatePrepBase
from pennylane.tape import QuantumScript

from ..circuits import gates
from ..circuits.energy import Experiment
from ..support.bits import Array, kernel

_MOST_QUBITS = 14  # beyond these, a device's own kernels outweigh its overhead for each gate
_MOST_GATE_WIRES = 6  # a wider gate's matrix takes longer to build than the device takes to run it
# Both simulators run these as they are: rotations about one Pauli word, and gates without angles.
_ROTATIONS = {qml.RX, qml.RY, qml.RZ, qml.IsingXX, qml.IsingYY, qml.IsingZZ}
_CONSTANTS = {qml.Hadamard, qml.PauliX, qml.CNOT, qml.CZ}


@dataclass(frozen=True, eq=False)
class TrainingExperiment(Experiment):
    """An experiment whose state a simulator may evolve together with the rest of its batch."""

    is_shifted: bool = False


class NativeGates(NamedTuple):
    """What a device runs for one gate of a circuit."""

    pieces: list[Operator]
    wires: Sequence[Hashable]  # in the order of their first use


def native_gates(
    pipeline: qml.CompilePipeline, experiments: Iterable[Experiment]
) -> dict[int, NativeGates]:
    """Preprocess each distinct gate once. Return, by `id`, those that need no context for it."""
    distinct = {id(gate): gate for e in experiments for gate in e.operations}
    found, plain = dict[int, NativeGates](), list[Operator]()
    for key, gate in distinct.items():
        if _is_rotation(gate) or type(gate) in _CONSTANTS:
            found[key] = NativeGates([gate], gate.wires.labels)
        elif _stands_alone(gate):
            plain.append(gate)
    on_their_wires = qml.Identity(list({wire: 0 for own in found.values() for wire in own.wires}))
    # A device keeps a state preparation only at the start, so it need only check its wires.
    stand_ins = [qml.Identity(g.wires) if isinstance(g, StatePrepBase) else g for g in plain]
    border = qml.Identity()
    joined = [item for gate in stand_ins for item in (gate, border)]
    [tape], _ = pipeline([QuantumScript([on_their_wires, border, *joined], [qml.probs()])])
    borders = [place for place, piece in enumerate(tape.operations) if piece is border]
    if len(borders) != len(plain) + 1:
        return {}
    for gate, (start, end) in zip(plain, pairwise(borders), strict=True):
        pieces = [gate] if isinstance(gate, StatePrepBase) else tape.operations[start + 1 : end]
        wires = list(dict.fromkeys(wire for piece in pieces for wire in piece.wires))
        # Work wires are chosen with the whole circuit in view.
        if set(wires) <= set(gate.wires) and all(map(_stands_alone, pieces)):
            found[id(gate)] = NativeGates(pieces, wires)
    return found


def _is_rotation(gate: Operator) -> bool:
    return type(gate) in _ROTATIONS and isinstance(gate.data[0], float)


def _stands_alone(gate: Operator) -> bool:
    if isinstance(gate, (*gates.MEASURING, qml.Snapshot, qml.operation.Channel)):
        return False
    return not _is_batched(gate) and "llocate" not in gate.name


def _is_batched(gate: Operator) -> bool:
    """PennyLane takes long to tell, and most gates have plain floats."""
    return not all(isinstance(value, float) for value in gate.data) and gate.batch_size is not None


class _SparseGate(NamedTuple):
    """A gate's matrix less the identity, as scale · values + shift · identity.

    The rows and columns of its entries are offsets in the state vector.
    """

    mask: int  # the bits of its qubits
    rows: Array
    columns: Array
    values: Array
    scale: float = 1.0
    shift: float = 0.0


class SharedEvolution:
    """Evolves the tapes of one batch. It knows gates by `id`, so the tapes must outlive it."""

    def __init__(self) -> None:
        self._order: tuple[Hashable, ...] = ()
        self._gates: dict[int, _SparseGate | None] = {}
        self._last: Sequence[Operator] = ()  # the circuit before this one
        self._saved = np.zeros(0, complex)  # its state after `_saved_gates` gates
        self._saved_gates = 0

    def state(self, tape: QuantumScript) -> Array | None:
        """Return the state that a tape asks for, or None if the device had better evolve it."""
        order, operations = tuple(tape.measurements[0].wires), tape.operations
        if len(order) > _MOST_QUBITS:
            return None
        if order != self._order:
            self._order, self._gates, self._last = order, {}, ()
        prepared = 1 if operations and isinstance(operations[0], StatePrepBase) else 0
        steps = [self._sparse(gate) for gate in operations[prepared:]]
        known = [step for step in steps if step is not None]
        if len(known) < len(steps):
            return None
        common = _common_start(self._last, operations)
        if common == 0 or common < self._saved_gates:
            start = _initial_state(operations[:prepared], order)
            if start is None:
                return None
            self._saved, self._saved_gates = start, prepared
        shared = max(common, prepared)
        _apply(self._saved, known[self._saved_gates - prepared : shared - prepared])
        self._last, self._saved_gates = operations, shared
        state = self._saved.copy()
        _apply(state, known[shared - prepared :])
        return state

    def _sparse(self, gate: Operator) -> _SparseGate | None:
        if id(gate) not in self._gates:
            self._gates[id(gate)] = _sparse_gate(gate, self._order)
        return self._gates[id(gate)]


def _common_start(left: Sequence[Operator], right: Sequence[Operator]) -> int:
    count = 0
    for one, other in zip(left, right, strict=False):
        if one is not other:
            break
        count += 1
    return count


def _initial_state(preparation: Sequence[Operator], order: Sequence[Hashable]) -> Array | None:
    if not preparation:
        return np.eye(1, 2 ** len(order), dtype=complex)[0]
    if preparation[0].batch_size is not None:
        return None
    vector = preparation[0].state_vector(wire_order=qml.wires.Wires(order))
    return vector.astype(complex).ravel() if isinstance(vector, np.ndarray) else None


def _sparse_gate(gate: Operator, order: tuple[Hashable, ...]) -> _SparseGate | None:
    kind: type = type(gate)
    # PennyLane takes long to build the matrices of the common gates.
    if _is_rotation(gate):
        mask, rows, columns, values, _, _ = _half_turn(kind, gate.wires.labels, order)
        half = gate.data[0] / 2
        return _SparseGate(mask, rows, columns, values, math.sin(half), math.cos(half) - 1)
    if kind in _CONSTANTS:
        return _constant(kind, gate.wires.labels, order)
    if _is_batched(gate):
        return None
    if kind in (qml.Identity, qml.GlobalPhase):
        return _entries(np.zeros((1, 1), complex), np.zeros((1, 1), bool), ())
    # A device may treat a user's subclass as it does the parent, whatever its matrix.
    is_own = all(map(gates.is_own, gates.layers(gate)))
    if not is_own or not gate.has_matrix or not 0 < len(gate.wires) <= _MOST_GATE_WIRES:
        return None
    return _change_by(gate.matrix(), _bits(gate.wires, order))


def _bits(wires: Iterable[Hashable], order: Sequence[Hashable]) -> tuple[int, ...]:
    return tuple(1 << (len(order) - 1 - order.index(wire)) for wire in wires)


def _change_by(matrix: Array, bits: Sequence[int]) -> _SparseGate:
    change = np.asarray(matrix, complex) - np.eye(len(matrix))
    return _entries(change, change != 0, bits)


def _entries(matrix: Array, kept: Array, bits: Sequence[int]) -> _SparseGate:
    offsets = [0]
    for bit in bits:
        offsets = [offset + step for offset in offsets for step in (0, bit)]
    places, (rows, columns) = np.array(offsets, np.int64), np.nonzero(kept)
    return _SparseGate(offsets[-1], places[rows], places[columns], matrix[rows, columns])


@lru_cache(maxsize=1024)
def _constant(
    kind: type[Operator], wires: tuple[Hashable, ...], order: tuple[Hashable, ...]
) -> _SparseGate:
    return _change_by(kind.compute_matrix(), _bits(wires, order))


@lru_cache(maxsize=1024)
def _half_turn(
    kind: type[Operator], wires: tuple[Hashable, ...], order: tuple[Hashable, ...]
) -> _SparseGate:
    """For exp(−iθP/2), return −iP on the entries that it or the identity has."""
    matrix = np.round(kind.compute_matrix(np.pi)).astype(complex)
    return _entries(matrix, (matrix != 0) | np.eye(len(matrix), dtype=bool), _bits(wires, order))


def _apply(state: Array, steps: Iterable[_SparseGate]) -> None:
    for step in steps:
        _add_change(state, *step)


@kernel
def _add_change(
    state: Array, mask: int, rows: Array, columns: Array, values: Array, scale: float, shift: float
) -> None:
    """Add (U − 1)·state to the state, one block of the gate's qubits after another."""
    entries, changes = np.empty(len(values), np.complex128), np.empty(len(values), np.complex128)
    for k in range(len(values)):
        entries[k] = scale * values[k]
        if rows[k] == columns[k]:
            entries[k] += shift
    block = 0
    while block < len(state):
        for k in range(len(values)):
            changes[k] = entries[k] * state[block + columns[k]]
        for k in range(len(values)):
            state[block + rows[k]] += changes[k]
        block = ((block | mask) + 1) & ~mask
