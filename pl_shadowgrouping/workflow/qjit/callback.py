"""The call of a decorated QNode as one of Catalyst's callbacks, from a vector to a vector.

Within a derivative, the callback also returns its input x₀ and the Jacobian J, and the program goes
on with f(x₀) + J (x − x₀), which has the right value and slope. A callback's backward rule would
not do: Catalyst 0.15 adds up its cotangents over the turns of a loop, which gives wrong slopes.
"""

import math
import sys
from collections.abc import Sequence
from typing import Any, ClassVar

import autograd
import numpy as np
import pennylane as qml

from ...support.bits import Array, run_starts
from .recording import Recording
from .rules import constant_callback
from .scope import Needs, Scope, as_function

Linearised = tuple[Array, Array, Array]  # f(x₀), x₀ and J


def compiled_call(qnode: qml.QNode, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
    """Put a call of the QNode into the program that Catalyst is tracing."""
    scope = Scope()
    if scope.is_derivative and qnode.diff_method is None:
        raise ValueError(
            "diff_method=None marks the QNode as not differentiable. Pass 'parameter-shift'."
        )

    def energy(*args: Any, **kwargs: Any) -> Any:
        return _Site(Recording(qnode, args, kwargs), scope).trace()

    kwargs.pop("static_argnums", None)  # which a compiled QNode is given within another program
    return (as_function(energy) if scope.differentiates(qnode) else energy)(*args, **kwargs)


class _Site:
    """One place in a compiled program at which the QNode is called."""

    _failures: ClassVar[int] = 0  # of any site, since each may leave others' derivatives unfinished

    def __init__(self, recording: Recording, scope: Scope) -> None:
        self._recording, self._scope = recording, scope
        self._types = [(tracer.shape, tracer.dtype) for tracer in recording.tracers]
        sizes = (math.prod(shape) * (1 + (kind.kind == "c")) for shape, kind in self._types)
        self._starts = run_starts(sizes)
        self._needs: Needs | None = None
        # The calls for the first row of a Jacobian take shots, and serve its other rows too.
        self._kept: dict[int, Linearised] = {}
        self._calls_ahead = self._calls = self._failures_seen = 0

    def trace(self) -> Any:
        jax, callback = sys.modules["jax"], sys.modules["catalyst"].pure_callback
        outputs = self._recording.outputs
        starts = run_starts(math.prod(output.shape) for output in outputs).tolist()
        pieces = list(map(self._as_reals, self._recording.tracers))
        # Each padding makes a concatenation, which `Scope.needs` looks for, into a separate array.
        vector, spare = (
            jax.lax.concatenate([*pieces, np.zeros(1), np.full(1, pad)], 0) for pad in (0.0, 1.0)
        )
        shapes = ((starts[-1],), vector.shape, (starts[-1], len(vector)))
        types = tuple(jax.ShapeDtypeStruct(shape, float) for shape in shapes)
        if self._scope.is_derivative:
            results, point, jacobian = constant_callback(
                self._ahead_of_rows, self._in_row, types, spare
            )
            results += (jacobian * (vector - point)).sum(axis=1)
        else:
            results = callback(self._value, types[0])(vector)
        return self._recording.returned(
            [
                results[start:end].reshape(output.shape).astype(output.dtype)
                for output, start, end in zip(outputs, starts, starts[1:], strict=False)
            ]
        )

    def _as_reals(self, tracer: Any) -> Any:
        if type(tracer).__name__ != "DynamicJaxprTracer":
            raise NotImplementedError(
                "Inside qml.qjit, jax.grad and jax.vmap cannot pass through shadow_grouping. Use "
                "qml.grad, or Catalyst's grad, value_and_grad, jacobian or vmap."
            )
        if tracer.dtype.kind != "c":
            return tracer.astype(float).reshape(-1)
        if self._scope.is_derivative:
            raise NotImplementedError(
                "Catalyst cannot differentiate a QNode under shadow_grouping that takes a traced "
                "complex number. Use real ones, as in qml.evolve(G, t) for qml.exp(G, -1j * t)."
            )
        stacked = sys.modules["jax"].numpy.stack([tracer.real, tracer.imag])
        return stacked.astype(float).reshape(-1)

    def _values(self, vector: Array) -> list[Any]:
        values, parts = [], np.split(vector, self._starts[1:])
        for (shape, kind), part in zip(self._types, parts, strict=False):
            if kind.kind == "c":
                part = np.array([1, 1j]) @ part.reshape(2, -1)
            values.append(part.reshape(shape).astype(part.dtype if kind.kind in "fc" else kind)[()])
        return values

    def _value(self, vector: Any) -> Array:
        return np.array(self._recording.run(self._values(np.array(vector))), float)

    def _read_needs(self) -> Needs:
        self._needs = self._needs or self._scope.needs(self._ahead_of_rows)
        if self._failures_seen != _Site._failures:
            self._kept, self._failures_seen = {}, _Site._failures
            self._calls_ahead = self._calls = 0
        return self._needs

    def _ahead_of_rows(self, vector: Any) -> Linearised:
        """Serve the run in which `jvp` and `vjp` find the value, before they find the Jacobian."""
        turn = self._calls_ahead % self._read_needs().turns
        self._calls_ahead += 1
        return self._keep(turn, np.array(vector))

    def _in_row(self, vector: Any) -> Linearised:
        needs = self._read_needs()
        vector, turn = np.array(vector), self._calls % needs.turns
        found = self._kept.get(turn)
        if found is None or not np.array_equal(found[1], vector):
            found = self._keep(turn, vector)
        self._calls += 1
        if self._calls == needs.rows * needs.turns:
            self._kept, self._calls = {}, 0
        return found

    def _keep(self, turn: int, vector: Array) -> Linearised:
        try:
            self._kept[turn] = self._linearise(vector, self._read_needs().pieces)
        except BaseException:
            _Site._failures += 1
            raise
        return self._kept[turn]

    def _linearise(self, vector: Array, pieces: Sequence[bool] | None) -> Linearised:
        values = self._values(vector)
        trained = [
            place
            for place, (_, kind) in enumerate(self._types)
            if kind.kind == "f" and (pieces is None or pieces[place])
        ]
        if not trained:
            results = self._value(vector)
            return results, vector, np.zeros((len(results), len(vector)))

        def run(boxed: Any) -> Any:
            for place in trained:
                start, end = self._starts[place : place + 2]
                shape = self._types[place][0]
                values[place] = boxed[start:end].reshape(shape) if shape else boxed[start]
            return self._recording.run(values)

        # PennyLane takes the gradient's shots for the first row, and keeps them for the others.
        row, results = autograd.make_vjp(run)(qml.numpy.array(vector, requires_grad=True))
        jacobian = [row(unit) for unit in np.eye(len(results))]
        return np.array(results, float), vector, np.array(jacobian, float)
