"""What a gate can do, whatever the values of its parameters."""

import threading
from collections.abc import Callable, Hashable, Iterable
from functools import wraps
from typing import Any, TypeVar

import numpy as np
import pennylane as qml
from cachetools import LRUCache

from ..paulis.operators import any_traced, known_value, pauli_parts
from ..paulis.sums import tabulate
from ..paulis.table import PauliTable

_Result = TypeVar("_Result")

IDLE = (qml.Identity, qml.GlobalPhase, qml.Barrier, qml.Snapshot, qml.WireCut)
MEASURING = (qml.ops.MidMeasure, qml.ops.PauliMeasure, qml.ops.Conditional, qml.Projector)
_MAX_GENERATOR_WORDS = 256
_MAX_MATRIX_WIRES = 4


def is_own(operation: Any) -> bool:
    """Tell whether this is PennyLane's own class. A subclass may do anything."""
    return type(operation).__module__.startswith("pennylane.")


def takes_angles(operation: Any) -> bool:
    """Tell whether all parameters are real numbers, or batches of them."""
    return all(
        isinstance(value, float)
        or (
            qml.math.ndim(value) <= (operation.batch_size is not None)
            and "complex" not in qml.math.get_dtype_name(value)
        )
        for value in operation.data
    )


def _kind(operation: Any) -> Any:
    """Return a key that fixes all but the wires and the angles, if there is a simple one."""
    settings = []
    for name, value in operation.hyperparameters.items():
        if name == "base":
            value = _kind(value)
            if value is None:
                return None
        elif name in ("control_wires", "work_wires"):
            value = len(value)
        elif name == "control_values":
            value = tuple(value)
        elif not isinstance(value, str | int | float | None):
            return None
        settings.append((name, value))
    composite = isinstance(operation, qml.ops.CompositeOp | qml.ops.ScalarSymbolicOp)
    if composite or not is_own(operation) or not takes_angles(operation):
        return None
    return type(operation), len(operation.wires), tuple(settings)


def by_kind(function: Callable[..., _Result]) -> Callable[..., _Result]:
    """Remember a function of a gate that depends on neither its wires nor its angles."""
    cache: LRUCache = LRUCache(maxsize=4096)
    lock = threading.Lock()

    @wraps(function)
    def remembering(operation: Any, *rest: Hashable) -> _Result:
        key = (_kind(operation), *rest)
        with lock:
            if key in cache:
                return cache[key]
        with qml.QueuingManager.stop_recording():
            result = function(operation, *rest)
        if key[0] is not None:
            with lock:
                cache[key] = result
        return result

    return remembering


def generator_of(operation: Any) -> PauliTable | None:
    """Return G for a gate exp(iθG), over the gate's wires in their order, if it is short."""
    if operation.num_params != 1 or isinstance(operation, qml.ops.Conditional):
        return None
    try:
        parts = pauli_parts(operation.generator(), _MAX_GENERATOR_WORDS)
        if any(factor is not None for factor, _ in parts):
            return None
        return tabulate([[terms for _, terms in parts]], tuple(operation.wires)).table(0)
    except (qml.exceptions.GeneratorUndefinedError, ValueError, KeyError):
        return None


def constant_matrix(operation: Any) -> Any:
    """Return the matrix of a small unitary gate without parameters, or None."""
    if operation.data or not operation.has_matrix or len(operation.wires) > _MAX_MATRIX_WIRES:
        return None
    matrix = np.asarray(operation.matrix())
    return matrix if np.allclose(matrix @ matrix.conj().T, np.eye(len(matrix))) else None


def pieces(operation: Any) -> list[Any] | None:
    """Return one step of a gate's decomposition, or None."""
    with qml.QueuingManager.stop_recording():
        if isinstance(operation, qml.ops.Conditional):
            inner = pieces(operation.base)
            return inner and [qml.ops.Conditional(operation.meas_val, piece) for piece in inner]
        try:
            return list(operation.decomposition()) if operation.has_decomposition else None
        # The last three are what traced values cause in code that cannot take them.
        except (qml.exceptions.DecompositionUndefinedError, TypeError, ValueError, RuntimeError):
            return None


def exchanged_wires(operation: Any) -> tuple[tuple[Any, ...], tuple[Any, ...]] | None:
    """For an excitation, return the two sets of wires between which it turns the ones."""
    kind, wires = type(operation), tuple(operation.wires)
    if kind in (qml.SingleExcitation, qml.FermionicSingleExcitation):
        return wires[:1], wires[-1:]
    if kind is qml.DoubleExcitation:
        return wires[:2], wires[2:]
    if kind is qml.FermionicDoubleExcitation:
        low, high = (operation.hyperparameters[name] for name in ("wires1", "wires2"))
        return (low[0], low[-1]), (high[0], high[-1])
    return None


def is_real(operation: Any) -> bool:
    """Tell whether the gate keeps real amplitudes real."""
    if exchanged_wires(operation) or isinstance(operation, (*IDLE, qml.BasisState)):
        return True
    if type(operation) is qml.StatePrep and not any_traced(operation.data):
        return not np.imag(known_value(operation.data[0])).any()
    return _is_real(operation)


@by_kind
def _is_real(operation: Any) -> bool:
    generator, matrix = generator_of(operation), constant_matrix(operation)
    if generator is not None:
        return bool(((generator.codes == 3).sum(axis=1) % 2).all())
    if matrix is not None:
        return not matrix.imag.any()
    # Only a template's pieces are the same at every angle.
    inner = pieces(operation) if type(operation).__module__.startswith("pennylane.templ") else None
    return inner is not None and all(map(is_real, inner))


def postselects(operations: Iterable[Any]) -> bool:
    return any(
        isinstance(operation, qml.Projector) or getattr(operation, "postselect", None) is not None
        for operation in operations
    )
