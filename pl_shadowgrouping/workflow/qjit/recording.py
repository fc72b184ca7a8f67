"""A QNode's tape, recorded while Catalyst traces, to be run later with numbers for its tracers.

The tape holds whatever the circuit takes from arguments, keywords and closures alike.
"""

import copy
import itertools
import math
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

import numpy as np
import pennylane as qml
from pennylane.measurements import CountsMP, MeasurementProcess, StateMP
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from pennylane.typing import Result, TensorLike

from ...backends.backend import jax_key_data
from ...support import private
from .. import pipeline
from ..device import GroupingDevice
from ..results import pack_result
from .classical import ClassicalPart
from .private import uncompiled

Item: TypeAlias = Operator | MeasurementProcess

_FIXED = (
    "Inside qml.qjit, shadow_grouping needs a circuit whose gates, wires and shots are fixed: "
    "Catalyst compiles the program around the circuit and not the circuit."
)
_STATIC = "Pass what decides them as Python values, by a closure or by static_argnums."


class Recording:
    """One call of a decorated QNode.

    Attributes:
        classical: The way from the program's arrays to the tape's traced parameters.
        outputs: The shape and type of each array that the call returns.
    """

    def __init__(self, qnode: qml.QNode, args: Sequence[object], kwargs: dict[str, object]) -> None:
        self._jax, self._qnode = sys.modules["jax"], copy.copy(qnode)
        device = qnode.device.inner
        self._has_key = self._is_tracer(private.jax_key(device))
        keys = [jax_key_data(device)] if self._has_key else []
        with uncompiled():
            self.classical = ClassicalPart(lambda: [*self._record(args, kwargs), *keys])
        self.outputs = self._jax.tree.leaves(self._results)

    def _record(self, args: Sequence[object], kwargs: dict[str, object]) -> list[TensorLike]:
        """Build the tape, and return its tracers."""
        tracers: list[TensorLike] = []
        with self._jax.ensure_compile_time_eval():
            tape = self._construct(args, kwargs)
            with qml.QueuingManager.stop_recording():
                self._builders = [self._take_apart(item, tracers) for item in tape.circuit]
        self._structure = (private.output_structure(self._qnode), tape.shots.has_partitioned_shots)
        self._qnode = self._qnode.update_shots(tape.shots)
        self._qnode.interface = "auto"  # of NumPy's or autograd's values
        self._results = self._foresee(tape)
        return tracers

    def _is_tracer(self, value: object) -> bool:
        return isinstance(value, self._jax.core.Tracer)

    def _construct(self, args: Sequence[object], kwargs: dict[str, object]) -> QuantumScript:
        errors = self._jax.errors
        try:
            tape = self._qnode.construct(args, kwargs)
        except (errors.ConcretizationTypeError, errors.TracerIntegerConversionError) as error:
            raise NotImplementedError(
                f"{_FIXED} This one needs a traced value. {_STATIC}"
            ) from error
        if any(map(self._is_tracer, [tape.shots.total_shots, *tape.wires])):
            raise NotImplementedError(f"{_FIXED} Its wires or shots are traced. {_STATIC}")
        return tape

    def _take_apart(
        self, item: Item, tracers: list[TensorLike]
    ) -> Callable[[Iterator[TensorLike]], Item]:
        """Collect the item's tracers, and return what builds it again from their values."""
        if isinstance(item, qml.ops.Conditional):  # which PennyLane cannot unflatten
            base, outcome = self._take_apart(item.base, tracers), item.meas_val
            return lambda values: qml.ops.Conditional(outcome, base(values))
        leaves, structure = qml.pytrees.flatten(item)
        traced = list(map(self._is_tracer, leaves))
        tracers += itertools.compress(leaves, traced)
        arrays = [isinstance(leaf, self._jax.Array) for leaf in leaves]
        known = [
            None if is_traced else np.asarray(leaf) if is_array else leaf
            for leaf, is_traced, is_array in zip(leaves, traced, arrays, strict=True)
        ]

        def build(values: Iterator[TensorLike]) -> Item:
            filled = [next(values) if own else x for x, own in zip(known, traced, strict=True)]
            return qml.pytrees.unflatten(filled, structure)

        if any(traced):
            return build
        constant = build(iter(())) if any(arrays) else item
        return lambda _: constant

    def _foresee(self, tape: QuantumScript) -> Result:
        """Return the shapes of the results, as they are after the QNode's other transforms."""
        jax, wires = self._jax, self._qnode.device.wires

        def blank(
            tape: QuantumScript, measurement: MeasurementProcess, shots: int | None
        ) -> TensorLike:
            if isinstance(measurement, CountsMP | StateMP):
                raise NotImplementedError(
                    f"Inside qml.qjit, a QNode under shadow_grouping cannot return {measurement}. "
                    "Return expval, var, probs or sample, or call it outside."
                )
            batch = () if tape.batch_size is None else (tape.batch_size,)
            shape = (*batch, *measurement.shape(shots, len(wires or tape.wires)))
            return jax.numpy.zeros(shape, measurement.numeric_type)

        def results() -> Result:
            others = [t for t in self._qnode.compile_pipeline if not pipeline.is_ours(t)]
            tapes, finish = qml.CompilePipeline(others)([tape])
            blanks = [
                [[blank(t, m, shots) for m in t.measurements] for shots in list(t.shots) or [None]]
                for t in tapes
            ]
            return finish(tuple(map(pack_result, tapes, blanks)))[0]

        return jax.eval_shape(results)

    def returned(self, arrays: Sequence[TensorLike]) -> Result:
        """Nest one array for each of `outputs` as the QNode does."""
        results = self._jax.tree.unflatten(self._jax.tree.structure(self._results), arrays)
        return private.in_structure(results, *self._structure)

    def run(self, values: Sequence[TensorLike]) -> TensorLike:
        """Call the QNode with a value for each parameter, and return all results as one vector."""
        node = copy.copy(self._qnode)
        if self._has_key:
            seeded = private.with_stream(node.device.inner, values[-1])
            node.device = GroupingDevice(seeded, node.device.request)
        pending = iter(values)
        with qml.QueuingManager.stop_recording():
            items = [build(pending) for build in self._builders]

        def circuit() -> Item | tuple[Item, ...]:
            for item in items:
                qml.QueuingManager.append(item)
            measurements = tuple(item for item in items if isinstance(item, MeasurementProcess))
            return measurements if len(measurements) > 1 else measurements[0]

        node.func = circuit
        return qml.numpy.concatenate(list(_flattened(node(), self._results)))


def _flattened(result: Result, expected: Result) -> Iterator[TensorLike]:
    """Walk by the expected nesting, since autograd's sequences are not pytrees."""
    if isinstance(expected, tuple | list):
        for place, own in enumerate(expected):
            yield from _flattened(result[place], own)
    elif qml.math.size(result) == math.prod(expected.shape):
        yield qml.numpy.reshape(result, (-1,))
    else:
        raise ValueError(
            f"A result has shape {qml.math.shape(result)}, but qml.qjit compiled it with shape "
            f"{expected.shape}. After postselection, return an average and not qml.sample."
        )
