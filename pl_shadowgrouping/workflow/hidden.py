"""Trained values that are not where PennyLane looks for them."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

import numpy as np
import pennylane as qml
from autograd.builtins import SequenceBox
from autograd.numpy.numpy_boxes import ArrayBox
from pennylane.operation import Operator
from pennylane.pauli import PauliSentence, PauliWord
from pennylane.tape import QuantumScript
from pennylane.typing import TensorLike

from ..circuits.gates import hides_trained, layers
from ..gradients.rules import decomposed
from ..paulis.operators import is_traced, known_value
from ..support import stack
from ..support.change_of_basis import tape_with_ordered_ends
from .results import mark_trained


def with_trained_in_sight(tape: QuantumScript) -> QuantumScript:
    """Make each trained value a parameter of the tape, by which PennyLane picks its framework."""
    tape = _with_stacked_lists(tape_with_ordered_ends(tape))
    operations = [piece for gate in tape.operations for piece in _in_sight(gate)]
    if list(map(id, operations)) == list(map(id, tape.operations)):
        return tape
    return mark_trained(tape.copy(operations=operations))


def _in_sight(gate: Operator) -> Iterable[Operator]:
    if hides_trained(gate, is_traced):
        return decomposed(gate, lambda _: True, merge=False)
    if _hides_coefficients(gate) and not qml.math.requires_grad(gate.data[0]):
        return [in_numpy(gate)]  # before PennyLane tries to
    return [gate]


def _hides_coefficients(gate: Operator) -> bool:
    return any(isinstance(layer, qml.ops.Evolution) and layer.base.data for layer in layers(gate))


def in_numpy(gate: Operator) -> Operator:
    """Return the gate with NumPy arrays in place of a framework's, whose values must be known."""

    def plain(value: TensorLike) -> TensorLike:
        is_plain = qml.math.get_interface(value) in ("numpy", "scipy")
        return value if is_plain else known_value(value)

    return with_values(gate, plain)


@qml.QueuingManager.stop_recording()
def with_values(gate: Operator, convert: Callable[[TensorLike], TensorLike]) -> Operator:
    """Convert each of a gate's parameters. If none changes, the gate itself is returned."""
    values = list(map(convert, gate.data))
    if all(new is old for new, old in zip(values, gate.data, strict=True)):
        return gate
    if isinstance(gate, qml.ops.Conditional):
        return qml.ops.Conditional(gate.meas_val, with_values(gate.base, convert))
    if not _hides_coefficients(gate):  # PennyLane cannot bind parameters to such an evolution
        return qml.ops.functions.bind_new_parameters(gate, values)
    leaves, structure = qml.pytrees.flatten(gate)
    return qml.pytrees.unflatten(list(map(convert, leaves)), structure)


def _with_stacked_lists(tape: QuantumScript) -> QuantumScript:
    """Make arrays of lists of autograd's values, which PennyLane would take to be constants."""

    def is_list(value: object) -> bool:
        if isinstance(value, np.ndarray):
            return value.dtype == object and value.ndim > 0
        return isinstance(value, SequenceBox)

    def stacked(value: TensorLike) -> TensorLike:
        return qml.numpy.stack([stacked(part) for part in value]) if is_list(value) else value

    values = [value for operation in tape.operations for value in operation.data]
    places = [place for place, value in enumerate(values) if is_list(value)]
    if not places:
        return tape
    with qml.QueuingManager.stop_recording():
        bound = tape.bind_new_parameters([stacked(values[place]) for place in places], places)
    return mark_trained(bound)


@contextmanager
def explaining_boxed_operators() -> Iterator[None]:
    """Name the cause of the many errors from autograd taking an operator for a number."""
    try:
        yield
    except (AttributeError, TypeError, ValueError) as error:
        if not _involves_boxed_operator(error):
            raise
        raise TypeError(
            "A coefficient that autograd differentiates stands left of an operator, as in "
            "x * qml.Z(0), which PennyLane cannot follow. Write qml.Z(0) * x, qml.s_prod(x, "
            "qml.Z(0)) or qml.Hamiltonian(coeffs, operators), or pass arrays of JAX or Torch."
        ) from error


def _involves_boxed_operator(error: Exception) -> bool:
    if isinstance(stack.refused_by_autograd(error), Operator | PauliWord | PauliSentence):
        return True
    seen = [getattr(error, "obj", None), *stack.values_in_traceback(error)]
    seen += [argument for value in seen if type(value) is tuple for argument in value]
    return any(isinstance(value, ArrayBox) and value.dtype == object for value in seen)
