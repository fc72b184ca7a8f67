"""The nesting of PennyLane's tapes and results."""

from collections.abc import Sequence

import pennylane as qml
from pennylane.measurements import MeasurementProcess
from pennylane.tape import QuantumScript
from pennylane.typing import Result, ResultBatch, TensorLike


def first(results: ResultBatch) -> Result:
    return results[0]


def as_type_of(values: TensorLike, other: TensorLike) -> TensorLike:
    """Bring plain NumPy values into the framework of `other`, which Torch does not do itself."""
    return (
        qml.math.convert_like(values, other)
        if qml.math.get_interface(values) == "numpy"
        else values
    )


def dot(values: TensorLike, weights: TensorLike, axis: int = -1) -> TensorLike:
    """Contract one axis of the values with a vector, in whichever framework either has."""
    values, weights = as_type_of(values, weights), as_type_of(weights, values)
    return qml.math.sum(qml.math.moveaxis(values, axis, -1) * weights, axis=-1)


def with_measurements(
    tape: QuantumScript, measurements: list[MeasurementProcess], **changes: object
) -> QuantumScript:
    """Copy a tape, keeping those of its gates' parameters trainable that were."""
    gate_parameters = sum(len(operation.data) for operation in tape.operations)
    trainable = [index for index in tape.trainable_params if index < gate_parameters]
    return tape.copy(measurements=measurements, trainable_params=trainable, **changes)


def mark_trained(tape: QuantumScript) -> QuantumScript:
    """Set a new tape's trainable parameters to those that a framework differentiates."""
    parameters = tape.get_parameters(trainable_only=False)
    tape.trainable_params = qml.math.get_trainable_indices(parameters)
    return tape


def unpack_result(tape: QuantumScript, result: Result) -> list[Sequence[Result]]:
    """Return a tape's result with both levels: entries of the shot vector, then measurements."""
    copies = result if tape.shots.has_partitioned_shots else [result]
    return [copy if len(tape.measurements) > 1 else [copy] for copy in copies]


def pack_result(tape: QuantumScript, values: Sequence[Sequence[Result]]) -> Result:
    """Invert `unpack_result`."""
    copies = tuple(tuple(copy) if len(tape.measurements) > 1 else copy[0] for copy in values)
    return copies if tape.shots.has_partitioned_shots else copies[0]
