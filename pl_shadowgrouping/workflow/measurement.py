"""The first stage: on a QNode's pipeline, swap each expval for a measurement that holds its plan.

A gradient then needs one tape, and each shifted circuit is one more energy estimation.
"""

import copy
import uuid
from collections.abc import Hashable, Sequence
from typing import NamedTuple, NoReturn

import pennylane as qml
from pennylane.tape import QuantumScript
from pennylane.typing import PostprocessingFn, Result, ResultBatch, TensorLike

from ..estimation.observables import is_energy
from ..estimation.planned import PlannedObservables
from ..gradients.experiments import Slot
from ..support.private import OpaqueExpectation
from .hidden import with_trained_in_sight
from .request import Request
from .results import as_type_of, dot, first, pack_result, unpack_result, with_measurements


class EnergyMP(OpaqueExpectation):
    """Some rows of planned observables: a scalar for one row, or else a vector.

    It has no operator, so nothing splits or differentiates it. Its first wires are the plan's.
    With `slots`, it is the derivatives of those rows, along one more leading axis.
    """

    slots: tuple[Slot, ...] | None = None
    is_shifted = False  # whether its circuit serves a gradient

    def __init__(
        self,
        planned: PlannedObservables,
        span: slice,
        wires: Sequence[Hashable],
        source: qml.measurements.ExpectationMP,
    ) -> None:
        self.planned, self.span, self.source = planned, span, source
        self._identity = uuid.uuid4().int
        with qml.QueuingManager.stop_recording():
            super().__init__(wires=qml.wires.Wires(list(wires)) if len(wires) else None)

    def for_gradient(
        self, planned: PlannedObservables, slots: tuple[Slot, ...] | None = None
    ) -> "EnergyMP":
        changed = copy.copy(self)
        changed.planned, changed.slots, changed.is_shifted = planned, slots, True
        changed._identity = uuid.uuid4().int
        return changed

    @property
    def plan_wires(self) -> tuple[Hashable, ...]:
        return tuple(self.wires)[: len(self.planned.wires)]

    def shape(self, shots: int | None = None, num_device_wires: int = 0) -> tuple[int, ...]:
        rows = self.span.stop - self.span.start
        return (*(() if self.slots is None else (len(self.slots),)), *((rows,) if rows > 1 else ()))

    @property
    def hash(self) -> int:
        return hash((self._identity, tuple(self.wires)))

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, EnergyMP) and self.hash == other.hash

    def __repr__(self) -> str:
        terms = sum(len(part.planner.table) for part in self.planned.parts)
        return f"shadow_grouping(expval({terms} terms))"

    def _refuse(self, *args: object, **kwargs: object) -> NoReturn:
        raise qml.exceptions.DeviceError(
            "This tape comes from a QNode under shadow_grouping, so only that QNode's .device can "
            "run it. For other devices, apply shadow_grouping to a plain tape."
        )

    process_samples = process_counts = process_state = process_density_matrix = _refuse


class SharedShots(NamedTuple):
    """Measurements that were planned together share the shots of each entry of a shot vector."""

    copy: int  # the entry
    planned: PlannedObservables
    wires: tuple[Hashable, ...]
    slots: tuple[Slot, ...] | None


def shared_shots_of(copy: int, measurement: EnergyMP) -> SharedShots:
    return SharedShots(copy, measurement.planned, measurement.plan_wires, measurement.slots)


def shared_shots_in(tape: QuantumScript) -> list[SharedShots]:
    ours = [measurement for measurement in tape.measurements if isinstance(measurement, EnergyMP)]
    copies = range(tape.shots.num_copies)
    return list(dict.fromkeys(shared_shots_of(copy, m) for copy in copies for m in ours))


def check_eager() -> None:
    if qml.capture.enabled():
        raise NotImplementedError(
            "shadow_grouping does not support program capture. Call qml.capture.disable(); "
            "jax.jit and qml.qjit work without it."
        )
    if qml.compiler.active():
        raise NotImplementedError(
            "estimate, estimate_gradient, dry_run, minimize and shadow_grouping of tapes cannot "
            "run inside qml.qjit. Call them outside, or compile a QNode under shadow_grouping."
        )


def shadow_grouping(
    tape: QuantumScript, request: Request
) -> tuple[list[QuantumScript], PostprocessingFn]:
    """Defer the tape's expectation values to the device. Pipelines show this function's name."""
    check_eager()  # a compiler may run the pipeline without calling the QNode
    tape = with_trained_in_sight(tape) if tape.shots else tape
    found = request.read(tape)
    if found is None:
        return [tape], first
    observables, planned = found
    if observables.is_traced and request.followed_by:
        raise ValueError(
            "A transform from qml.gradients cannot differentiate the Hamiltonian's coefficients "
            "after shadow_grouping. Use qml.grad, jax.grad, Torch or estimate_gradient."
        )
    measurements, wires = list(tape.measurements), list(planned.wires)
    places = [k for k, measurement in enumerate(measurements) if is_energy(measurement)]
    if observables.is_traced:
        # PennyLane gives a gate outside a measurement's light cone a scalar 0, whatever the shape.
        wires += [wire for wire in tape.wires if wire not in planned.wires]
    for place, span in zip(places, observables.spans, strict=True):
        measurements[place] = EnergyMP(planned, span, wires, measurements[place])
    deferred = with_measurements(tape, measurements)
    if not observables.is_traced and not any(observables.has_imaginary_row):
        return [deferred], first
    forms = list(zip(places, observables.factors, observables.has_imaginary_row, strict=True))

    def contract(results: ResultBatch) -> Result:
        copies = [list(values) for values in unpack_result(tape, results[0])]
        for values in copies:
            for place, factors, has_imaginary_row in forms:
                values[place] = _value_of_rows(values[place], factors, has_imaginary_row)
        return pack_result(tape, copies)

    return [deferred], contract


def _value_of_rows(
    rows: TensorLike, factors: TensorLike | None, has_imaginary_row: bool
) -> TensorLike:
    if not has_imaginary_row:
        return rows if factors is None else dot(rows, factors)
    if factors is None:
        return rows[..., 0] + 1j * rows[..., 1]
    rest = dot(rows[..., :-1], factors)
    return rest + 1j * as_type_of(rows[..., -1], rest)
