"""A circuit's twin: the same gates, at angles at which they prepare a known basis state."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pennylane as qml
from pennylane.operation import Channel, Operator

from ..circuits import gates
from ..circuits.opening import opened, pieces
from ..support.bits import Array

# An angle that no compiler drops, and that costs the twin a millionth of its fidelity.
_TINY = 2e-3
_ROUNDING = 1e-6  # admits single precision
_MAX_AMPLITUDES = 4096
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
        if (bits := _basis_state(without_noise(ideal), wires)) is not None:
            turned = [_turned(op, _nudged(rule)) for op in operations] if compiled else ideal
            return Twin(turned, bits)
    raise ValueError(
        "mitigation='auto' needs a circuit that prepares one basis state when its angles are 0, "
        "as excitations of a Hartree-Fock state do. This one prepares a superposition, as QAOA "
        "does. Pass mitigation=None."
    )


def _is_quarter_turn(angles: Array) -> Array:
    """Such an angle is most likely part of the structure, as in a change of basis."""
    return np.abs(np.sin(2 * angles)) < _ROUNDING


def _nearest_half_turn(angles: Array) -> Array:
    return np.where(_is_quarter_turn(angles), angles, np.pi * np.round(angles / np.pi))


def _zero_but_quarter_turns(angles: Array) -> Array:
    return np.where(_is_quarter_turn(angles), angles, 0.0)


def _nudged(rule: _Rule) -> _Rule:
    """Angles that differ still do, and those that are 0 stay so: both circuits simplify alike."""

    def nudged(angles: Array) -> Array:
        rest = angles - (exact := rule(angles))
        return exact + np.sign(rest) * np.minimum(abs(rest), _TINY * (1 + np.tanh(abs(rest))))

    return nudged


def _turned(operation: Operator, rule: _Rule) -> Operator:
    """Apply the rule to those of a gate's data that are angles."""
    if not operation.data or isinstance(operation, (Channel, *gates.PREPARING)):
        return operation

    def with_rule(places: Sequence[int]) -> Operator:
        data = list(operation.data)
        for place in places:
            data[place] = rule(np.asarray(data[place], float))[()]
        return _with_data(operation, data)

    if gates.describe(operation).generator is not None:
        return with_rule([0])
    real = [k for k, value in enumerate(operation.data) if np.isrealobj(value)]
    for places in (real, *([place] for place in real)) if real else ():
        try:
            if _differ_in_angles(operation, changed := with_rule(places)):
                return changed
        except (TypeError, ValueError):  # these were amplitudes, bits or a matrix
            continue
    return operation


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
    places: dict[Hashable, int] = {wire: q for q, wire in enumerate(wires)}
    state: _State = {0: 1}
    for gate in (gate for operation in operations for gate in _acting(operation)):
        own = [places.setdefault(wire, len(places)) for wire in gate.wires]
        state = _applied(gate, own, state)
        if len(state) > _MAX_AMPLITUDES:
            return None
    measured = {key % 2 ** len(wires) for key in state}
    if len(measured) != 1:
        return None
    key = measured.pop()
    return np.array([key >> q & 1 for q in range(len(wires))], np.uint8)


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
                f"mitigation='auto' cannot tell what {gate.name} on wires {list(gate.wires)} does "
                "in the circuit's twin. It takes unitary gates only. Pass mitigation=None."
            )


def _applied(gate: Operator, places: list[int], state: _State) -> _State:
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
    result: _State = defaultdict(complex)
    for key, amplitude in state.items():
        index = sum((key >> place & 1) << k for k, place in enumerate(reversed(places)))
        column, rest = matrix[:, index % matrix.shape[1]], key ^ spread(index)
        for row in np.flatnonzero(column)[: _MAX_AMPLITUDES + 1].tolist():
            result[rest | spread(row)] += amplitude * column[row]
    return {key: value for key, value in result.items() if abs(value) > 100 * _ROUNDING}
