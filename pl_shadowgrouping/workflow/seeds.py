"""Values that JAX is tracing, such as a key that seeds the device. They travel on the tape."""

import os
import sys
from collections.abc import Sequence

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript
from pennylane.typing import PostprocessingFn, TensorLike

from .results import first


class CarrierOperation(qml.operation.Operation):
    """Some numbers as a parameter, which is all that JAX's callback is given."""

    num_params, ndim_params, grad_method = 1, (1,), None


class Seed(CarrierOperation):
    """The numbers of a key."""


class RunMark(CarrierOperation):
    """A random number, drawn once for each run of a JAX program, however often that calls back."""


def _with_carrier(
    tape: QuantumScript, kind: type[CarrierOperation], numbers: TensorLike
) -> QuantumScript:
    with qml.QueuingManager.stop_recording():
        operations = [*tape.operations, kind(numbers, wires=[])]
    return tape.copy(operations=operations, trainable_params=tape.trainable_params)


def add_seed(tape: QuantumScript, key: TensorLike) -> tuple[list[QuantumScript], PostprocessingFn]:
    return [_with_carrier(tape, Seed, key)], first


def mark_run(tape: QuantumScript) -> tuple[list[QuantumScript], PostprocessingFn]:
    """Give a tape that JAX traces a `RunMark`, which ``jax.vmap`` leaves outside its loop."""
    if not any(map(qml.math.is_abstract, tape.get_parameters(trainable_only=False))):
        return [tape], first
    jax = sys.modules["jax"]
    mark = jax.pure_callback(_random_mark, jax.ShapeDtypeStruct((4,), np.uint32))
    return [_with_carrier(tape, RunMark, mark)], first


def _random_mark() -> np.ndarray:
    return np.frombuffer(os.urandom(16), np.uint32)


def without_seeds(tapes: Sequence[QuantumScript]) -> tuple[list[QuantumScript], TensorLike | None]:
    """Return the tapes without their carriers, and the key's numbers if they carried any."""
    plain, key = [], None
    for tape in tapes:
        while tape.operations and isinstance(last := tape.operations[-1], CarrierOperation):
            key = last.data[0] if isinstance(last, Seed) else key
            size = sum(len(operation.data) for operation in tape.operations[:-1])
            trained = [index for index in tape.trainable_params if index < size]
            tape = tape.copy(operations=tape.operations[:-1], trainable_params=trained)
        plain.append(tape)
    return plain, key
