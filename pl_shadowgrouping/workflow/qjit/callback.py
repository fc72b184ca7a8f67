"""The call of a decorated QNode as one of Catalyst's callbacks.

Within a derivative, the callback also returns its input x₀ and the Jacobian J, and the program goes
on with f(x₀) + J (x − x₀), which has the right value and slope. A callback's backward rule would
not do: Catalyst 0.15 adds up its cotangents over the turns of a loop, which gives wrong slopes.
"""

import math
import sys
from collections.abc import Sequence
from typing import ClassVar

import autograd
import numpy as np
import pennylane as qml
from pennylane.typing import Result, TensorLike

from ...support.bits import Array, run_starts
from .classical import RealPacking
from .private import as_function, is_traced_by_catalyst
from .recording import Recording
from .rules import constant_callback
from .scope import DerivativeDemand, DerivativeScope

ValueAndJacobian = tuple[Array, Array, Array]  # f(x₀), x₀ and J

# Scaling by this is exact, and makes an array that the compiler will not merge with the user's.
_SPARE = -(2.0**-23)


def compiled_call(qnode: qml.QNode, args: Sequence[object], kwargs: dict[str, object]) -> Result:
    """Put a call of the QNode into the program that Catalyst is tracing."""
    scope = DerivativeScope()
    if scope.is_derivative and qnode.diff_method is None:
        raise ValueError(
            "diff_method=None marks the QNode as not differentiable. Pass 'parameter-shift'."
        )

    def energy(*args: object, **kwargs: object) -> Result:
        return _CallSite(Recording(qnode, args, kwargs), scope).trace()

    kwargs.pop("static_argnums", None)  # which a compiled QNode is given within another program
    return (as_function(energy) if scope.differentiates(qnode) else energy)(*args, **kwargs)


class _CallSite:
    """One place in a compiled program at which the QNode is called."""

    _failures: ClassVar[int] = 0  # of any site, since each may leave others' derivatives unfinished

    def __init__(self, recording: Recording, scope: DerivativeScope) -> None:
        self._recording, self._scope = recording, scope
        self._classical = recording.classical
        self._needs: DerivativeDemand | None = None
        # The calls for the first row of a Jacobian take shots, and serve its other rows too.
        self._kept: dict[int, ValueAndJacobian] = {}
        self._calls_ahead = self._calls = self._failures_seen = 0

    def trace(self) -> Result:
        jax, callback = sys.modules["jax"], sys.modules["catalyst"].pure_callback
        outputs = self._recording.outputs
        starts = run_starts(math.prod(output.shape) for output in outputs).tolist()
        vectors = list(map(self._as_reals, self._classical.inputs))
        result = jax.ShapeDtypeStruct((starts[-1],), float)
        if self._scope.is_derivative:
            # Catalyst takes no rule without an input.
            spares = [_SPARE * vector for vector in vectors or [jax.numpy.zeros(1)]]
            types = [jax.ShapeDtypeStruct((starts[-1] + 1, len(v)), float) for v in vectors]
            results, *blocks = constant_callback(
                self._ahead_of_rows, self._in_row, (result, *types), spares
            )
            for vector, block in zip(vectors, blocks, strict=True):
                results += (block[1:] * (vector - block[0])).sum(axis=1)
        else:
            results = callback(self._value, result)(*vectors)
        return self._recording.returned(
            [
                results[start:end].reshape(output.shape).astype(output.dtype)
                for output, start, end in zip(outputs, starts, starts[1:], strict=False)
            ]
        )

    def _as_reals(self, tracer: TensorLike) -> TensorLike:
        if not is_traced_by_catalyst(tracer):
            raise NotImplementedError(
                "Inside qml.qjit, jax.grad and jax.vmap cannot pass through shadow_grouping. Use "
                "qml.grad, or Catalyst's grad, value_and_grad, jacobian or vmap."
            )
        if tracer.dtype.kind == "c" and self._scope.is_derivative:
            raise NotImplementedError(
                "Catalyst cannot differentiate a function that passes a traced complex number to a "
                "QNode under shadow_grouping. Pass real ones, and combine them in the QNode."
            )
        return RealPacking.reals(tracer)

    def _joined(self, vectors: Sequence[TensorLike]) -> Array:
        return np.concatenate([np.zeros(0), *vectors])[: self._classical.given.size]

    def _values(self, parameters: Array) -> list[TensorLike]:
        packing = self._classical.parameters
        return [packing.array(parameters, place) for place in range(len(packing.types))]

    def _value(self, *vectors: TensorLike) -> Array:
        parameters = self._classical(self._joined(vectors))
        return np.array(self._recording.run(self._values(parameters)), float)

    def _in_blocks(self, found: ValueAndJacobian) -> tuple[Array, ...]:
        """Return the results, and for each input its value above its columns of the Jacobian."""
        table = np.vstack(found[1:])
        return found[0], *(
            np.array(table[:, span], order="C") for span in self._classical.given.spans
        )

    def _read_needs(self) -> DerivativeDemand:
        self._needs = self._needs or self._scope.needs(self._ahead_of_rows)
        if self._failures_seen != _CallSite._failures:
            self._kept, self._failures_seen = {}, _CallSite._failures
            self._calls_ahead = self._calls = 0
        return self._needs

    def _ahead_of_rows(self, *spares: TensorLike) -> tuple[Array, ...]:
        """Serve the run in which `jvp` and `vjp` find the value, before they find the Jacobian."""
        turn = self._calls_ahead % self._read_needs().turns
        self._calls_ahead += 1
        return self._in_blocks(self._keep(turn, self._joined(spares) / _SPARE))

    def _in_row(self, *spares: TensorLike) -> tuple[Array, ...]:
        needs = self._read_needs()
        vector, turn = self._joined(spares) / _SPARE, self._calls % needs.turns
        found = self._kept.get(turn)
        if found is None or not np.array_equal(found[1], vector):
            found = self._keep(turn, vector)
        self._calls += 1
        if self._calls == needs.rows * needs.turns:
            self._kept, self._calls = {}, 0
        return self._in_blocks(found)

    def _keep(self, turn: int, vector: Array) -> ValueAndJacobian:
        try:
            self._kept[turn] = self._linearise(vector, self._read_needs().inputs)
        except BaseException:
            _CallSite._failures += 1
            raise
        return self._kept[turn]

    def _linearise(self, vector: Array, inputs: Sequence[bool] | None) -> ValueAndJacobian:
        trained = self._classical.trained(inputs)
        if not trained:
            results = self._value(vector)
            return results, vector, np.zeros((len(results), len(vector)))
        parameters = self._classical(vector)
        values = self._values(parameters)

        def run(boxed: TensorLike) -> TensorLike:
            for place in trained:
                values[place] = self._classical.parameters.array(boxed, place)
            return self._recording.run(values)

        # PennyLane takes the gradient's shots for the first row, and keeps them for the others.
        row, results = autograd.make_vjp(run)(qml.numpy.array(parameters, requires_grad=True))
        jacobian = np.array([row(unit) for unit in np.eye(len(results))], float)
        return np.array(results, float), vector, self._classical.chain(vector, jacobian)
