"""A circuit's twin: the same gates, at angles at which they prepare a known basis state."""

import heapq
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import pennylane as qml
from pennylane.operation import Channel, Operator

from ...circuits import gates
from ...circuits.opening import opened, pieces
from ...support.bits import Array

# An angle that no compiler drops, and that costs the twin a millionth of its fidelity.
_TINY = 2e-3
MOST_LOST = 2e-5  # of the fidelity, to all tiny angles together
_SHRINKINGS = 8
_UNDERSHOOT = 0.9  # of the size at which the tiny angles would just lose that much
_SMALL = 1e-2  # an amplitude whose square is left out while the tiny angles are followed
_ROUNDING = 1e-6  # admits single precision
_VANISHED = 100 * _ROUNDING  # an amplitude that only the rounding of many gates has left
_MAX_AMPLITUDES = 4096
_OVERLAP_AMPLITUDES = 256  # the largest, which are enough to tell a near state from a far one
_MAX_MATRIX_WIRES = 6

_Rule = Callable[[Array], Array]
_State = dict[int, complex]  # bit k of a key is the k-th wire that was met


class Twin(NamedTuple):
    operations: Sequence[Operator]
    bits: Array  # (measured wires,): what it prepares without noise


def without_noise(operations: Sequence[Operator]) -> list[Operator]:
    """A channel in the circuit is noise, like that of the device."""
    return [operation for operation in operations if not isinstance(operation, Channel)]


@qml.QueuingManager.stop_recording()
def twin_of(operations: Sequence[Operator], wires: Sequence[Hashable], compiled: bool) -> Twin:
    """Return the twin, with tiny angles in place of 0 if a compiler will see it.

    It depends on the gates alone, and not on which are trained, so that an energy and its gradient
    have the same one.
    """
    for rule in (_nearest_half_turn, _zero_but_quarter_turns, np.zeros_like):
        ideal = [_turned(operation, rule) for operation in operations]
        if (bits := _basis_state(without_noise(ideal), wires)) is None:
            continue
        if not compiled:
            return Twin(ideal, bits)
        scale = 1.0
        # Tiny angles add up over the pieces of one rotation, and a large generator magnifies them.
        for _ in range(_SHRINKINGS):
            twin = Twin([_turned(op, _nudged(rule, scale)) for op in operations], bits)
            if (lost := _lost(twin, wires)) <= MOST_LOST:
                return twin
            scale *= _UNDERSHOOT * np.sqrt(MOST_LOST / lost)
    raise ValueError(
        "mitigation='twin' needs a circuit that prepares one basis state when its angles are 0, "
        "as excitations of a Hartree-Fock state do. This one prepares a superposition, as QAOA "
        "does. Pass mitigation='extrapolation'."
    )


def _is_quarter_turn(angles: Array) -> Array:
    """Such an angle is most likely part of the structure, as in a change of basis."""
    return np.abs(np.sin(2 * angles)) < _ROUNDING


def _nearest_half_turn(angles: Array) -> Array:
    return np.where(_is_quarter_turn(angles), angles, np.pi * np.round(angles / np.pi))


def _zero_but_quarter_turns(angles: Array) -> Array:
    return np.where(_is_quarter_turn(angles), angles, 0.0)


def _nudged(rule: _Rule, scale: float) -> _Rule:
    """Angles that differ still do, and those that are 0 stay so: both circuits simplify alike."""

    def nudged(angles: Array) -> Array:
        rest = angles - (exact := rule(angles))
        size = np.minimum(abs(rest), _TINY * (1 + np.tanh(abs(rest))))
        return exact + np.sign(rest) * scale * size

    return nudged


def _turned(operation: Operator, rule: _Rule) -> Operator:
    """Apply the rule to those of a gate's data that are angles."""
    if not operation.data or isinstance(operation, (Channel, *gates.PREPARING)):
        return operation

    def with_rule(places: Sequence[int]) -> Operator:
        data = list(operation.data)
        for place in places:
            if _is_time(operation, place):
                data[place] = 1j * rule(np.imag(data[place]))
            else:
                data[place] = rule(np.asarray(data[place], float))[()]
        return _with_data(operation, data)

    if gates.describe(operation).generator is not None or _is_time(operation, 0):
        return with_rule([0])
    real = [k for k, value in enumerate(operation.data) if np.isrealobj(value)]
    for places in (real, *([place] for place in real)) if real else ():
        try:
            if _differ_in_angles(operation, changed := with_rule(places)):
                return changed
        except (TypeError, ValueError):  # these were amplitudes, bits or a matrix
            continue
    return operation


def _is_time(operation: Operator, place: int) -> bool:
    """Tell whether this is the imaginary factor of `qml.exp`."""
    *_, base = gates.layers(operation)
    is_factor = type(base) is qml.ops.Exp and place == 0
    return is_factor and not np.any(np.real(operation.data[0]))


def _with_data(operation: Operator, data: list[Array]) -> Operator:
    """PennyLane cannot give another time to an evolution whose generator has coefficients."""
    if isinstance(operation, qml.ops.Evolution):
        return qml.evolve(operation.base, data[0])
    if isinstance(operation, gates.WRAPPERS) and "Evolution" in operation.name:
        leaves, structure = qml.pytrees.flatten(operation, lambda op: op is operation.base)
        base = _with_data(operation.base, data)
        return qml.pytrees.unflatten(
            [base if x is operation.base else x for x in leaves], structure
        )
    return qml.ops.functions.bind_new_parameters(operation, data)


def _differ_in_angles(left: Operator, right: Operator) -> bool:
    def is_like(old: Operator, new: Operator) -> bool:
        if (old.name, old.wires) != (new.name, new.wires):
            return False
        if gates.describe(old).generator is not None or isinstance(old, qml.GlobalPhase):
            return True
        return all(map(np.array_equal, old.data, new.data))

    given = (qml.QubitUnitary, qml.ControlledQubitUnitary, qml.operation.StatePrepBase)
    pairs = zip(opened(left), opened(right), strict=True)
    return not isinstance(left, given) and all(is_like(old, new) for old, new in pairs)


def _basis_state(operations: Sequence[Operator], wires: Sequence[Hashable]) -> Array | None:
    """Follow the few amplitudes of a twin, and return the measured bits if they are certain."""
    state: _State = {0: 1}
    for gate, places in _placed(operations, wires):
        state = {k: a for k, a in _applied(gate, places, state).items() if abs(a) > _VANISHED}
        if len(state) > _MAX_AMPLITUDES:
            return None
    measured = {key % 2 ** len(wires) for key in state}
    if len(measured) != 1:
        return None
    key = measured.pop()
    return np.array([key >> q & 1 for q in range(len(wires))], np.uint8)


def _lost(twin: Twin, wires: Sequence[Hashable]) -> float:
    """Return the chance that a noiseless twin misses its bits, to the lowest order."""
    state: _State = {0: 1}
    dropped = 0.0
    for gate, places in _placed(without_noise(twin.operations), wires):
        state = _applied(gate, places, state, _SMALL)
        if len(state) > 2 * _MAX_AMPLITUDES:
            keys = sorted(state, key=lambda key: abs(state[key]))
            dropped += sum(abs(state.pop(key)) ** 2 for key in keys[:-_MAX_AMPLITUDES])
    own, mask = _key_of(twin.bits), 2 ** len(wires) - 1
    return dropped + sum(abs(a) ** 2 for key, a in state.items() if key & mask != own)


@qml.QueuingManager.stop_recording()
def overlap_with(bits: Array, operations: Sequence[Operator], wires: Sequence[Hashable]) -> float:
    """Return the chance that the noiseless circuit shows these bits, by its largest amplitudes."""
    state: _State = {0: 1}
    for gate, places in _placed(without_noise(operations), wires):
        state = _applied(gate, places, state)
        if len(state) > _OVERLAP_AMPLITUDES:
            state = dict(heapq.nlargest(_OVERLAP_AMPLITUDES, state.items(), lambda e: abs(e[1])))
    own, mask = _key_of(bits), 2 ** len(wires) - 1
    return sum(abs(a) ** 2 for key, a in state.items() if key & mask == own)


def _key_of(bits: Array) -> int:
    return sum(int(bit) << q for q, bit in enumerate(bits))


def _placed(
    operations: Sequence[Operator], wires: Sequence[Hashable]
) -> Iterator[tuple[Operator, list[int]]]:
    places: dict[Hashable, int] = {wire: q for q, wire in enumerate(wires)}
    for gate in (gate for operation in operations for gate in _acting(operation)):
        yield gate, [places.setdefault(wire, len(places)) for wire in gate.wires]


def _acting(operation: Operator) -> Iterator[Operator]:
    """Yield the pieces that do something, each a preparation or small enough for a matrix."""
    for gate in opened(operation):
        known = gates.describe(gate)
        at_rest = known.generator is not None and not gate.data[0]
        if known.is_idle or at_rest or isinstance(gate, Channel):
            continue
        small = gate.has_matrix and len(gate.wires) <= _MAX_MATRIX_WIRES
        if known.is_local and (small or isinstance(gate, gates.PREPARING)):
            yield gate
        elif known.is_local and (inner := pieces(gate, merge=False)) is not None:
            yield from (acting for piece in inner for acting in _acting(piece))
        else:
            raise ValueError(
                f"mitigation='twin' cannot tell what {gate.name} on wires {list(gate.wires)} does "
                "in the circuit's twin. It takes unitary gates only. "
                "Pass mitigation='extrapolation'."
            )


def _applied(gate: Operator, places: list[int], state: _State, small: float = 0.0) -> _State:
    """Leave out the products of two numbers that are both `small`."""

    def spread(index: int) -> int:
        return sum((index >> k & 1) << place for k, place in enumerate(reversed(places)))

    if isinstance(gate, qml.BasisState):
        flips = sum(int(bit) << place for bit, place in zip(gate.data[0], places, strict=True))
        return {key ^ flips: amplitude for key, amplitude in state.items()}
    if isinstance(gate, qml.StatePrep):
        vector = gate.state_vector(wire_order=gate.wires)
        matrix = np.reshape(vector.toarray() if hasattr(vector, "toarray") else vector, (-1, 1))
    else:
        matrix = np.asarray(gate.matrix())

    @cache
    def entries(own: int) -> list[tuple[int, complex]]:
        index = sum((own >> place & 1) << k for k, place in enumerate(reversed(places)))
        column = matrix[:, index % matrix.shape[1]]
        rows = np.flatnonzero(column)[: _MAX_AMPLITUDES + 1].tolist()
        return [(spread(row), complex(column[row])) for row in rows]

    result: _State = defaultdict(complex)
    mask = sum(1 << place for place in places)
    for key, amplitude in state.items():
        for row, entry in entries(key & mask):
            if abs(amplitude) > small or abs(entry) > small:
                result[key & ~mask | row] += amplitude * entry
    return {key: value for key, value in result.items() if abs(value) > gates.NEGLIGIBLE}
