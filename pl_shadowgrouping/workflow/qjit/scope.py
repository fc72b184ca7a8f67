"""What Catalyst is doing around a call that it traces.

Catalyst does not tell a callback which inputs it differentiates, and runs the whole function again
for each row of a Jacobian. Shots are paid for, so we read from the enclosing trace what is needed.
Where that cannot be read, every input counts as differentiated, which costs more but is right.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ...support.stack import enclosing_frames
from . import private
from .private import DerivativeFrame, Jaxpr, Variable


class DerivativeDemand(NamedTuple):
    """What one derivative asks of a callback."""

    inputs: list[bool] | None = None  # whether each is differentiated, if known
    turns: int = 1  # how often the function calls it
    rows: int = 1  # how often Catalyst runs the function


class DerivativeScope:
    """The innermost of Catalyst's derivatives that is being traced, if there is one."""

    def __init__(self) -> None:
        self._derivative: DerivativeFrame | None = None
        frames = enclosing_frames()
        if any(map(private.is_extrapolating, frames)):
            raise NotImplementedError(
                "catalyst.mitigate_with_zne cannot fold a circuit under shadow_grouping, which "
                "Catalyst does not compile. Pass mitigation='auto' to shadow_grouping."
            )
        # Above the outermost qjit, JAX may call the compiled program as it likes.
        top = max((k for k, frame in enumerate(frames) if private.is_compiling(frame)), default=0)
        for frame in frames[:top]:
            if private.shares_its_trace(frame) and self._derivative is None:
                raise NotImplementedError(
                    "Inside qml.qjit, jax.jit and the loops of jax.lax cannot call a QNode under "
                    "shadow_grouping. Use a plain function, qml.for_loop or qml.cond."
                )
            if DerivativeFrame.is_one(frame):
                derivative = DerivativeFrame(frame)
                if derivative.method == "fd":
                    raise ValueError(
                        "method='fd' would divide the noise of shadow_grouping's shots by a tiny "
                        "step. Leave it out; the QNode's diff_method chooses the rule."
                    )
                self._derivative = self._derivative or derivative
        self.is_derivative = self._derivative is not None

    def differentiates(self, function: object) -> bool:
        return self._derivative is not None and self._derivative.function is function

    def needs(self, callback: Callable[..., object]) -> DerivativeDemand:
        """Read the finished trace, and let go of its frame."""
        traced = self._derivative.finished() if self._derivative else None
        self._derivative = None
        if traced is None:
            return DerivativeDemand()
        flags = [place in traced.argnums for place in range(len(traced.jaxpr.invars))]
        inputs, turns = _follow(traced.jaxpr, flags, callback) or (None, 0)
        rows = sum(map(math.prod, traced.output_shapes))
        return DerivativeDemand(inputs, turns, rows) if turns else DerivativeDemand(inputs)


def _follow(
    jaxpr: Jaxpr, flags: Sequence[bool], callback: Callable[..., object]
) -> tuple[list[bool], int] | None:
    """Follow the flagged inputs to the callback, and count its calls, as 0 if they may vary."""
    varying = {id(var) for var, flag in zip(jaxpr.invars, flags, strict=True) if flag}
    for step in jaxpr.eqns:
        own = [id(var) in varying for var in step.invars]
        if private.calls_back(step, callback):
            return own, 1
        called = private.called_trace(step)
        if called is not None and (found := _follow(called, own, callback)):
            return found
        if loop := private.loop_of(step):
            carried = [any(own) and _is_inexact(var) for var in loop.body.invars[loop.constants :]]
            if found := _follow(loop.body, own[: loop.constants] + carried, callback):
                return found[0], found[1] * loop.turns
        if any(own):
            varying.update(id(var) for var in step.outvars if _is_inexact(var))
    return None


def flagged_outputs(jaxpr: Jaxpr, constants: Sequence[bool]) -> list[bool]:
    """Tell which outputs of a trace without arguments may have a slope by the flagged constants."""
    varying = {id(var) for var, flag in zip(jaxpr.constvars, constants, strict=True) if flag}
    for step in jaxpr.eqns:
        if any(id(var) in varying for var in step.invars):
            varying.update(id(var) for var in step.outvars if _is_inexact(var))
    return [id(var) in varying for var in jaxpr.outvars]


def _is_inexact(var: Variable) -> bool:
    return getattr(getattr(var.aval, "dtype", None), "kind", "f") not in "biu"
