"""The decorator."""

from collections.abc import Sequence
from typing import Any, Self, TypeAlias, Unpack, overload

import pennylane as qml
from pennylane.tape import QuantumScript
from pennylane.transforms.core import BoundTransform
from pennylane.typing import PostprocessingFn

from .options import MeasuringOptions, with_options
from .support import private
from .support.change_of_basis import tape_with_ordered_ends
from .support.versions import explaining_new_jax
from .workflow.bare import split_tape
from .workflow.pipeline import NamedTransform
from .workflow.qnode import merged_request, with_request
from .workflow.request import Request

_Target: TypeAlias = qml.QNode | QuantumScript | Sequence[QuantumScript] | qml.CompilePipeline


class _ShadowGrouping(NamedTransform):
    def __get__(self, instance: object, owner: type | None = None) -> Self:
        """With this method `help` takes the transform for a function, and shows its signature."""
        return self

    @overload
    def __call__(self, /, **options: Unpack[MeasuringOptions]) -> BoundTransform: ...

    @overload
    def __call__(self, tape: _Target, /, **options: Unpack[MeasuringOptions]) -> Any: ...

    def __call__(self, *args: object, **options: object) -> object:
        if not args:
            Request.parse(options)
            return BoundTransform(self, kwargs=options)
        target, *extra = args
        if extra:
            raise TypeError(
                f"shadow_grouping takes options by keyword only, but got {extra!r:.60}."
            )
        if isinstance(target, qml.QNode):
            return with_request(target, merged_request(target, options))
        is_batch = isinstance(target, Sequence) and all(
            isinstance(t, QuantumScript) for t in target
        )
        if not is_batch and not isinstance(target, QuantumScript | qml.CompilePipeline):
            hint = "Apply it below @qml.qjit. " if private.is_compiled_program(target) else ""
            raise TypeError(
                f"shadow_grouping cannot transform {target!r:.60}. {hint}Pass a QNode, a tape, a "
                "batch of tapes or a CompilePipeline; as a decorator it goes above @qml.qnode."
            )
        Request.parse(options)
        return super().__call__(target, **options)


@_ShadowGrouping
@with_options(MeasuringOptions)
@explaining_new_jax()
def shadow_grouping(
    tape: _Target, /, **options: Unpack[MeasuringOptions]
) -> qml.QNode | qml.CompilePipeline | tuple[Sequence[QuantumScript], PostprocessingFn]:
    """Measure a circuit's expectation values with few circuits that share one budget of shots.

    The circuit's shots are the whole budget of one energy, and a gradient takes at most that for
    each shift of each gate. Several expvals share one plan. Other measurements run unchanged, in
    one more circuit.

    Args:
        tape: A QNode, a tape, a batch of tapes or a CompilePipeline.

    >>> @shadow_grouping
    ... @qml.set_shots(10_000)
    ... @qml.qnode(qml.device("default.qubit", seed=1))
    ... def energy(angle):
    ...     qml.RY(angle, 0)
    ...     return qml.expval(qml.X(0) + qml.Z(0))
    >>> print(f"{energy(0.8):.1f}")
    1.4
    """
    return split_tape(tape_with_ordered_ends(tape), Request.parse(options))
