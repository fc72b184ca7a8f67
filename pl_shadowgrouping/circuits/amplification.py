"""The same circuit with several times its noise, which extrapolation needs."""

from collections.abc import Callable, Iterator, Sequence

import pennylane as qml
from pennylane.operation import Channel, Operation, Operator, StatePrepBase

from . import gates
from .opening import opened


class NoiseScale(Operation):
    """Ends a state's gates, and asks whoever runs them for `scale` times their noise.

    The scale is odd. A scale of 1 is marked too, since all scales must be compiled alike. No device
    ever sees this operation: `split_scale` takes it off.
    """

    num_params = 0

    def __init__(self, scale: int, wires: Sequence[int] = ()) -> None:
        super().__init__(wires=wires)
        self.hyperparameters["scale"] = scale

    @property
    def scale(self) -> int:
        return self.hyperparameters["scale"]


@qml.QueuingManager.stop_recording()
def with_scale(operations: Sequence[Operator], scale: int) -> list[Operator]:
    return [*operations, NoiseScale(scale)]


def split_scale(operations: Sequence[Operator]) -> tuple[Sequence[Operator], int | None]:
    """Return the gates alone, and the scale that is asked for or None."""
    if operations and isinstance(marker := operations[-1], NoiseScale):
        return operations[:-1], marker.scale
    return operations, None


def with_channels_repeated(operations: Sequence[Operator], scale: int) -> list[Operator]:
    """Amplify the noise of a simulator whose gates are perfect."""
    repeated: list[Operator] = []
    for operation in operations:
        *_, core = gates.layers(operation)  # a channel may depend on a measurement
        repeated += [operation] * scale if isinstance(core, Channel) else [operation]
    return repeated


def is_foldable(operation: Operator) -> bool:
    """Tell whether this is a unitary gate. Preparations and measurements have no inverse."""
    if isinstance(operation, (Channel, StatePrepBase, *gates.IDLE, *gates.MEASURING)):
        return False
    return gates.describe(operation).is_local


def inverse(gate: Operator) -> Operator:
    """Return the inverse as a gate of the same class, where there is one."""
    return qml.adjoint(gate, lazy=not gates.is_own(gate))


@qml.QueuingManager.stop_recording()
def fold_each(
    operations: Sequence[Operator],
    scale: int,
    undo: Callable[[Operator], Operator] = inverse,
) -> list[Operator]:
    """Replace each gate G by G G† G … G, which is `scale` gates, and repeat each channel."""

    def fold(gate: Operator) -> Iterator[Operator]:
        yield gate
        if is_foldable(gate):
            for _ in range(scale // 2):
                yield from (undo(gate), gate)

    return with_channels_repeated([piece for gate in operations for piece in fold(gate)], scale)


@qml.QueuingManager.stop_recording()
def folded(operations: Sequence[Operator], scale: int) -> list[Operator]:
    """Fold a whole circuit. Templates are opened at every scale, as they may hold a preparation."""
    pieces = [piece for gate in operations for piece in opened(gate, lambda op: op.has_matrix)]
    return fold_each(pieces, scale)
