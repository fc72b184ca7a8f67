"""A JAX key that is being traced when it seeds the device. It travels to the device on the tape."""

from collections.abc import Sequence
from typing import Any

import pennylane as qml
from pennylane.tape import QuantumScript

from .results import first


class Seed(qml.operation.Operation):
    """The numbers of a key, as a parameter, which is all that JAX's callback is given."""

    num_params, ndim_params, grad_method = 1, (1,), None


def add_seed(tape: QuantumScript, key: Any) -> tuple[list[QuantumScript], Any]:
    with qml.QueuingManager.stop_recording():
        operations = [*tape.operations, Seed(key, wires=[])]
    return [tape.copy(operations=operations, trainable_params=tape.trainable_params)], first


def without_seeds(tapes: Sequence[QuantumScript]) -> tuple[list[QuantumScript], Any]:
    """Return the tapes as they were, and the key's numbers if they carried any."""
    plain, key = [], None
    for tape in tapes:
        if tape.operations and isinstance(tape.operations[-1], Seed):
            key = tape.operations[-1].data[0]
            size = sum(len(operation.data) for operation in tape.operations[:-1])
            trained = [index for index in tape.trainable_params if index < size]
            tape = tape.copy(operations=tape.operations[:-1], trainable_params=trained)
        plain.append(tape)
    return plain, key
