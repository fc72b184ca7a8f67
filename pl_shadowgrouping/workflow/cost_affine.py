"""One trace for a whole run, where every angle is an affine function of the parameters.

The user's function is still called at each point, with plain numbers. If it writes the same gates,
with the numbers that the affine function predicts, the trace holds there and only its angles move.
That rests on PennyLane's decompositions alone: one that is affine on an open set is so everywhere.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pennylane as qml
from pennylane.measurements import MeasurementProcess
from pennylane.tape import QuantumScript
from pennylane.typing import TensorLike
from scipy import sparse

from ..circuits import gates
from ..estimation.linearised import LinearisedCost, LinearisedEnergy
from ..support import private
from ..support.bits import Array
from .cost import TracedCost
from .parameters import Parameters
from .vectors import flatten, require_known

_SAME = 1e-6  # admits single precision, and is the grain of a round's points
_SAME_SLOPE = 1e-12  # a constant slope is computed alike at every point


class TracedPoint(NamedTuple):
    point: Array
    cost: LinearisedCost


class AffineCircuit:
    """Moves a trace to other points. Use `of` to make one."""

    def __init__(self, tape_at: Callable[[Array], QuantumScript], traced: TracedPoint) -> None:
        self._tape_at, self._traced = tape_at, traced
        self._tape = tape_at(traced.point)
        leaves, self._structure = _taken_apart(self._tape)
        self._numbers = [np.array(require_known(leaf)) for leaf in leaves]
        self._moving: list[int] = []  # the places of those that the parameters change
        self._moving_values = np.zeros(0)  # at the traced point
        self._jacobian = np.zeros((0, len(traced.point)))  # of these
        self._offsets = [_angles(s) - s.by_angle @ traced.point for s in traced.cost.summands]
        self._is_verbatim = all(_is_verbatim(s, self._tape) for s in traced.cost.summands)

    @classmethod
    def of(
        cls, cost: TracedCost, parameters: Parameters, near: TracedPoint, far: TracedPoint
    ) -> "AffineCircuit | None":
        """Return None unless the traces at two ordinary points fit one affine function."""
        if not cost.is_as_written or not _are_affine(near, far):
            return None

        def tape_at(point: Array) -> QuantumScript:
            return cost.tapes(parameters.like_given(point))[0]

        if not _is_analytic(tape_at(near.point).operations):
            return None
        try:
            circuit = cls(tape_at, near)
            # Slopes that autodiff warns of are wrong, and then predict no point.
            with warnings.catch_warnings(action="ignore"):
                circuit._find_slopes(cost, parameters, far.point)
        except (TypeError, ValueError):  # its gates hold something other than arrays of numbers
            return None
        return circuit if circuit._holds_at(far.point, tape_at(far.point)) else None

    def at(self, point: Array) -> LinearisedCost | None:
        """Return None if the circuit is another there."""
        tape, cost = self._tape_at(point), self._traced.cost
        if not self._holds_at(point, tape):
            return None
        if self._is_verbatim:
            return cost._replace(summands=[_with_gates(s, tape) for s in cost.summands])
        pairs = zip(cost.summands, self._offsets, strict=True)
        summands = [_with_angles(s, s.by_angle @ point + offsets) for s, offsets in pairs]
        return cost._replace(summands=summands)

    def _find_slopes(self, cost: TracedCost, parameters: Parameters, other: Array) -> None:
        leaves, _ = _taken_apart(self._tape_at(other))
        pairs = enumerate(zip(self._numbers, leaves, strict=True))
        self._moving = [k for k, (a, b) in pairs if not np.array_equal(a, require_known(b))]
        self._moving_values = self._of_moving(self._numbers)

        def moving(vector: TensorLike) -> TensorLike:
            traced, _ = _taken_apart(cost.tapes(parameters.nested(vector))[0])
            return flatten([traced[place] for place in self._moving])[0]

        vector = parameters.traceable(self._traced.point)
        self._jacobian = require_known(qml.math.jacobian(moving)(vector)).astype(float)

    def _holds_at(self, point: Array, tape: QuantumScript) -> bool:
        leaves, structure = _taken_apart(tape)
        try:
            if structure != self._structure:
                return False
        except ValueError:  # a gate's settings hold arrays, which have no truth value
            return False
        if len(tape.measurements) != len(self._tape.measurements):
            return False
        if not all(map(_is_same, tape.measurements, self._tape.measurements)):
            return False
        numbers = [leaf if isinstance(leaf, float) else require_known(leaf) for leaf in leaves]
        shapes = [() if isinstance(number, float) else number.shape for number in numbers]
        if shapes != [known.shape for known in self._numbers]:
            return False
        fixed = set(range(len(numbers))).difference(self._moving)
        if not all(np.array_equal(numbers[k], self._numbers[k]) for k in fixed):
            return False
        predicted = self._moving_values + self._jacobian @ (point - self._traced.point)
        errors = np.abs(self._of_moving(numbers) - predicted)
        return bool((errors <= _SAME * (1 + np.abs(predicted))).all())

    def _of_moving(self, numbers: Sequence[TensorLike]) -> Array:
        moving = [numbers[k] for k in self._moving]
        if all(isinstance(number, float) for number in moving):  # many times quicker
            return np.array(moving)
        return np.concatenate(moving, axis=None)


def _taken_apart(tape: QuantumScript) -> tuple[list[TensorLike], list[object]]:
    """Return the gates' numbers, and all else about them. Most gates need no slow pytree."""
    leaves, structure = list[TensorLike](), list[object]()
    for gate in tape.operations:
        numbers, settings = private.flattened(gate)
        if not all(isinstance(number, float) for number in numbers):
            numbers, settings = qml.pytrees.flatten(gate)
        leaves += numbers
        structure.append((type(gate), len(numbers), settings))
    return leaves, structure


def _is_analytic(item: object) -> bool:
    """Tell whether gates hold only PennyLane's own code, and arrays that can be compared."""
    if isinstance(item, qml.operation.Operator):
        is_own = gates.is_own(item) and not gates.takes_root(item)
        return is_own and _is_analytic(private.flattened(item))
    if isinstance(item, tuple | list):
        return all(map(_is_analytic, item))
    if isinstance(item, dict):
        return all(map(_is_analytic, item.values()))
    if callable(item):
        return str(getattr(item, "__module__", "")).startswith("pennylane.")
    return not sparse.issparse(item)


def _is_same(one: MeasurementProcess, other: MeasurementProcess) -> bool:
    if type(one) is type(other) and one.obs is other.obs:
        return True
    return qml.equal(one, other, rtol=0, atol=0)


def _are_affine(near: TracedPoint, far: TracedPoint) -> bool:
    if near.cost.constant_slopes.any() or len(near.cost.summands) != len(far.cost.summands):
        return False
    for one, other in zip(near.cost.summands, far.cost.summands, strict=True):
        if one.by_weight.any() or one.slots != other.slots:
            return False
        if not np.allclose(one.by_angle, other.by_angle, rtol=_SAME_SLOPE, atol=0):
            return False
        predicted = _angles(one) + one.by_angle @ (far.point - near.point)
        if not np.allclose(predicted, _angles(other), _SAME, _SAME):
            return False
    return True


def _angles(summand: LinearisedEnergy) -> Array:
    operations = summand.energy.operations
    return np.array([operations[gate].data[place] for gate, place in summand.slots], float)


def _is_verbatim(summand: LinearisedEnergy, tape: QuantumScript) -> bool:
    """Tell whether the trained gates run just as they are written, and so need not be rebuilt."""
    traced, written = summand.energy.operations, tape.operations
    if [gate.name for gate in traced] != [gate.name for gate in written]:
        return False
    return all(
        all(isinstance(value, float) for value in written[gate].data)
        and qml.equal(traced[gate], written[gate], check_interface=False, rtol=0, atol=0)
        for gate, _ in summand.slots
    )


def _with_gates(summand: LinearisedEnergy, tape: QuantumScript) -> LinearisedEnergy:
    operations, written = list(summand.energy.operations), tape.operations
    for gate, _ in summand.slots:
        operations[gate] = written[gate]
    return summand._replace(energy=replace(summand.energy, operations=operations))


@qml.QueuingManager.stop_recording()
def _with_angles(summand: LinearisedEnergy, angles: Array) -> LinearisedEnergy:
    operations = list(summand.energy.operations)
    values = {gate: list(operations[gate].data) for gate, _ in summand.slots}
    for (gate, place), angle in zip(summand.slots, angles.tolist(), strict=True):
        values[gate][place] = angle
    for gate, own in values.items():
        operations[gate] = qml.ops.functions.bind_new_parameters(operations[gate], own)
    return summand._replace(energy=replace(summand.energy, operations=operations))
