"""The first stage: on a QNode's pipeline, swap each expval for a measurement that holds its plan.

Gradient transforms then shift one tape, and each shifted tape is one more energy estimation.
"""

import uuid
from collections.abc import Callable, Sequence
from typing import Any

import pennylane as qml
from pennylane.tape import QuantumScript
from scipy import sparse

from ..support.bits import Array
from ..support.checks import warn
from . import postselection
from .observables import is_energy
from .request import Planner, Request
from .results import dot, first, pack_result, unpack_result, with_measurements


class EnergyMP(qml.measurements.ExpectationMP):
    """The values of ``offsets + coeffs @ terms``: a scalar for one row, or else a vector.

    It has no operator, so nothing splits or differentiates it. Its first wires are the plan's.
    """

    _shortname = "expval"

    def __init__(
        self, planner: Planner, coeffs: sparse.csr_array, offsets: Array, wires: Sequence[Any]
    ) -> None:
        self.planner, self.coeffs, self.offsets = planner, coeffs, offsets
        self._identity = uuid.uuid4().int
        with qml.QueuingManager.stop_recording():
            super().__init__(wires=qml.wires.Wires(list(wires)) if len(wires) else None)

    @property
    def plan_wires(self) -> tuple[Any, ...]:
        return tuple(self.wires)[: self.planner.table.qubits]

    def shape(self, shots: int | None = None, num_device_wires: int = 0) -> tuple[int, ...]:
        return () if len(self.offsets) == 1 else self.offsets.shape

    @property
    def hash(self) -> int:
        return hash((self._identity, tuple(self.wires)))

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, EnergyMP) and self.hash == other.hash

    def __repr__(self) -> str:
        return f"shadow_grouping(expval({len(self.planner.table)} terms))"

    def _flatten(self) -> tuple[tuple[()], "EnergyMP"]:
        return (), self

    @classmethod
    def _unflatten(cls, data: Any, metadata: "EnergyMP") -> "EnergyMP":
        return metadata

    def _refuse(self, *args: Any, **kwargs: Any) -> Any:
        raise qml.exceptions.DeviceError(
            "This tape comes from a QNode under shadow_grouping, so only that QNode's .device can "
            "run it. For other devices, apply shadow_grouping to a plain tape."
        )

    process_samples = process_counts = process_state = process_density_matrix = _refuse


def check_eager() -> None:
    if qml.compiler.active() or qml.capture.enabled():
        raise NotImplementedError(
            "shadow_grouping does not support qml.qjit or program capture. Use jax.jit."
        )


def shadow_grouping(
    tape: QuantumScript, request: Request
) -> tuple[list[QuantumScript], Callable[[Any], Any]]:
    """Defer the tape's expectation values to the device. Pipelines show this function's name."""
    check_eager()  # a compiler may run the pipeline without calling the QNode
    planned = request.read(tape)
    if planned is None:
        return [tape], first
    observables, planner = planned
    if "param_shift" in str(request.followed_by) and postselection.postselects(tape.operations):
        warn(postselection.PROBLEM)
    if observables.is_traced and request.followed_by:
        raise ValueError(
            "A transform from qml.gradients cannot differentiate the Hamiltonian's coefficients "
            "after shadow_grouping. Use qml.grad, jax.grad, Torch or estimate_gradient."
        )
    rows, measurements = observables.rows, list(tape.measurements)
    places = [k for k, measurement in enumerate(measurements) if is_energy(measurement)]
    wires = list(rows.wires)
    if observables.is_traced:
        # PennyLane gives a gate outside a measurement's light cone a scalar 0, whatever the shape.
        wires += [wire for wire in tape.wires if wire not in rows.wires]
    for place, span in zip(places, observables.spans, strict=True):
        measurements[place] = EnergyMP(planner, rows.coeffs[span], rows.offsets[span], wires)
    deferred = with_measurements(tape, measurements)
    if not observables.is_traced:
        return [deferred], first
    factors = {k: f for k, f in zip(places, observables.factors, strict=True) if f is not None}

    def contract(results: Any) -> Any:
        values = unpack_result(tape, results[0])
        return pack_result(
            tape,
            [[dot(v, factors[k]) if k in factors else v for k, v in enumerate(c)] for c in values],
        )

    return [deferred], contract
