"""Hashes of circuits that are the same in every process."""

import hashlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pennylane as qml
from scipy import sparse

from ..support import private


def fingerprint(*parts: Any) -> bytes:
    hasher = hashlib.blake2b(digest_size=16)
    for piece in _described(parts, {}):
        hasher.update(piece if isinstance(piece, bytes) else piece.encode())
        hasher.update(b"|")
    return hasher.digest()


def _described(value: Any, measured: dict[Any, int]) -> Iterator[str | bytes]:
    """Spell out everything that defines a value. What is unknown counts by its repr.

    Mid-circuit measurements have random names, so they are numbered in `measured`.
    """
    parts: Any = ()
    if isinstance(value, qml.ops.MidMeasure | qml.ops.PauliMeasure):
        number = measured.setdefault(value, len(measured))
        named = {k: v for k, v in value.hyperparameters.items() if k not in ("id", "meas_uid")}
        parts = (number, value.wires, named)
    elif isinstance(value, qml.ops.MeasurementValue):
        parts = (value.measurements, list(value.items()))
    elif isinstance(value, qml.ops.Conditional):
        parts = (value.meas_val, value.base)
    elif isinstance(value, qml.operation.Operator | qml.measurements.MeasurementProcess):
        parts = (value.wires, private.flattened(value))
    elif isinstance(value, qml.tape.QuantumScript):
        parts = (value.operations, value.measurements, list(value.shots))
    elif isinstance(value, Mapping):
        parts = list(value.items())
    elif isinstance(value, list | tuple | qml.wires.Wires):
        parts = value
    elif sparse.issparse(value):
        parts = (value.shape, *sparse.find(value))
    elif hasattr(value, "__array__") or isinstance(value, float):
        array = np.asarray(value)
        parts = array.ravel().tolist() if array.dtype == object else ()
        yield from (f"{array.dtype}{array.shape}", b"" if parts else array.tobytes())
    else:
        yield value if isinstance(value, bytes) else repr(value)
    if len(parts):
        yield f"{type(value).__qualname__}[{len(parts)}"
        for part in parts:
            yield from _described(part, measured)
