"""A `qml.change_op_basis` that keeps the order of its ends when it is given new values.

PennyLane 0.45 stores that gate's operands last first, but rebuilds it from them first to last. So
its two ends swap whenever PennyLane unwraps or shifts a parameter. Our circuits hold a subclass in
its place, which leaves the dispatch for PennyLane's own class, and so plain QNodes, as they are.
"""

from collections.abc import Sequence
from dataclasses import replace

import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops.functions import bind_new_parameters
from pennylane.ops.op_math import ChangeOpBasis, CompositeOp
from pennylane.pytrees import PyTreeStructure
from pennylane.tape import QuantumScript
from pennylane.typing import TensorLike


class OrderedChangeOpBasis(ChangeOpBasis):
    @property
    def name(self) -> str:
        return "ChangeOpBasis"  # by which devices, decompositions and checkpoints know it


@bind_new_parameters.register(OrderedChangeOpBasis)
def _with_values(gate: OrderedChangeOpBasis, values: Sequence[TensorLike]) -> Operator:
    rest = iter(values)
    parts = [bind_new_parameters(part, [next(rest) for _ in part.data]) for part in gate.operands]
    return OrderedChangeOpBasis(*reversed(parts))


def with_ordered_ends(gate: Operator) -> Operator:
    """Return the gate with our class for each change of basis in it, or itself if it has none."""
    may_hold_gates = isinstance(gate, CompositeOp) or gate.hyperparameters
    if not (may_hold_gates and gate.data):
        return gate
    with qml.QueuingManager.stop_recording():
        if isinstance(gate, qml.ops.Conditional):  # which PennyLane cannot unflatten
            base = with_ordered_ends(gate.base)
            return gate if base is gate.base else qml.ops.Conditional(gate.meas_val, base)
        leaves, structure = qml.pytrees.flatten(gate)
        if not _has_change_of_basis(structure):
            return gate
        return qml.pytrees.unflatten(leaves, _with_our_class(structure))


def tape_with_ordered_ends(tape: QuantumScript) -> QuantumScript:
    operations = list(map(with_ordered_ends, tape.operations))
    if all(new is old for new, old in zip(operations, tape.operations, strict=True)):
        return tape
    return tape.copy(operations=operations, trainable_params=tape.trainable_params)


def _has_change_of_basis(structure: PyTreeStructure) -> bool:
    return structure.type_ is ChangeOpBasis or any(map(_has_change_of_basis, structure.children))


def _with_our_class(structure: PyTreeStructure) -> PyTreeStructure:
    kind = OrderedChangeOpBasis if structure.type_ is ChangeOpBasis else structure.type_
    children = [_with_our_class(child) for child in structure.children]
    return replace(structure, type_=kind, children=children)
