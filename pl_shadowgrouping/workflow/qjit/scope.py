"""What Catalyst is doing around a call that it traces.

Catalyst does not tell a callback which inputs it differentiates, and runs the whole function again
for each row of a Jacobian. Shots are paid for, so we read from the enclosing trace what is needed.
Where that cannot be read, every input counts as differentiated, which costs more but is right.
"""

import math
import sys
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from types import FrameType
from typing import Any, NamedTuple

_DIFFERENTIATING = ("catalyst.api_extensions.differentiation", "_make_jaxpr_check_differentiable")
_MITIGATING = "catalyst.api_extensions.error_mitigation"
_COMPILING = "catalyst.jit"
# These keep a function's trace for its next use, which may be within another derivative.
_SHARING = ("jax._src.pjit", "jax._src.lax.control_flow", "jax._src.ad_checkpoint")


@contextmanager
def uncompiled() -> Iterator[None]:
    """Let loops, conditions and adjoints build plain operators, and JAX be as outside qjit."""
    contexts, jax = sys.modules["catalyst.tracing.contexts"], sys.modules["jax"]
    gather = (sys.modules["jax._src.lax.slicing"], "gather_p", jax.lax.gather_p)
    with (
        sys.modules["catalyst.utils.patching"].Patcher(gather),
        sys.modules["catalyst.jax_extras"].transient_jax_config({"jax_dynamic_shapes": False}),
        contexts.EvaluationContext(contexts.EvaluationMode.INTERPRETATION),
        sys.modules["catalyst"].disable_autograph,
    ):
        yield


def as_function(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return the function as one call in the trace, which is what Catalyst differentiates."""
    return sys.modules["catalyst.jax_tracer"].Function(function)


class DerivativeDemand(NamedTuple):
    """What one derivative asks of a callback."""

    inputs: list[bool] | None = None  # whether each is differentiated, if known
    turns: int = 1  # how often the function calls it
    rows: int = 1  # how often Catalyst runs the function


class DerivativeScope:
    """The innermost of Catalyst's derivatives that is being traced, if there is one."""

    def __init__(self) -> None:
        self._frame: FrameType | None = None
        frames = [frame for frame, _ in traceback.walk_stack(sys._getframe())]
        modules = [frame.f_globals.get("__name__", "") for frame in frames]
        # Above the outermost qjit, JAX may call the compiled program as it likes.
        top = max((k for k, module in enumerate(modules) if module == _COMPILING), default=0)
        if _MITIGATING in modules:
            raise NotImplementedError(
                "catalyst.mitigate_with_zne cannot fold a circuit under shadow_grouping, which "
                "Catalyst does not compile. Pass mitigation='auto' to shadow_grouping."
            )
        for frame, module in zip(frames[:top], modules, strict=False):
            if module.startswith(_SHARING) and self._frame is None:
                raise NotImplementedError(
                    "Inside qml.qjit, jax.jit and the loops of jax.lax cannot call a QNode under "
                    "shadow_grouping. Use a plain function, qml.for_loop or qml.cond."
                )
            if (module, frame.f_code.co_name) == _DIFFERENTIATING:
                if frame.f_locals["grad_params"].method == "fd":
                    raise ValueError(
                        "method='fd' would divide the noise of shadow_grouping's shots by a tiny "
                        "step. Leave it out; the QNode's diff_method chooses the rule."
                    )
                self._frame = self._frame or frame
        self.is_derivative = self._frame is not None

    def differentiates(self, function: object) -> bool:
        return self._frame is not None and self._frame.f_locals["f"] is function

    def needs(self, callback: Callable[..., Any]) -> DerivativeDemand:
        """Read the finished trace."""
        found, self._frame = self._frame.f_locals if self._frame else {}, None
        if "jaxpr" not in found:
            return DerivativeDemand()
        traced, chosen = found["jaxpr"], found["grad_params"].expanded_argnums
        flags = [place in chosen for place in range(len(traced.jaxpr.invars))]
        inputs, turns = _follow(traced.jaxpr, flags, callback) or (None, 0)
        rows = sum(math.prod(output.shape) for output in traced.out_avals)
        return DerivativeDemand(inputs, turns, rows) if turns else DerivativeDemand(inputs)


def _follow(
    jaxpr: Any, flags: Sequence[bool], callback: Callable[..., Any]
) -> tuple[list[bool], int] | None:
    """Follow the flagged inputs to the callback, and count its calls, as 0 if they may vary."""
    varying = {id(var) for var, flag in zip(jaxpr.invars, flags, strict=True) if flag}
    for step in jaxpr.eqns:
        name, own = step.primitive.name, [id(var) in varying for var in step.invars]
        if name == "python_callback" and step.params["callback"].func.func == callback:
            return own, 1
        if name == "func" and (found := _follow(step.params["call_jaxpr"], own, callback)):
            return found
        if name == "for_loop" and not step.params["num_implicit_inputs"]:
            body, fixed = step.params["body_jaxpr"].jaxpr, step.params["body_nconsts"]
            carried = [any(own) and _is_inexact(var) for var in body.invars[fixed:]]
            if found := _follow(body, own[:fixed] + carried, callback):
                bounds = [int(v.val) for v in step.invars[fixed : fixed + 3] if hasattr(v, "val")]
                return found[0], found[1] * (len(range(*bounds)) if len(bounds) == 3 else 0)
        if any(own):
            varying.update(id(var) for var in step.outvars if _is_inexact(var))
    return None


def flagged_outputs(jaxpr: Any, constants: Sequence[bool]) -> list[bool]:
    """Tell which outputs of a trace without arguments may have a slope by the flagged constants."""
    varying = {id(var) for var, flag in zip(jaxpr.constvars, constants, strict=True) if flag}
    for step in jaxpr.eqns:
        if any(id(var) in varying for var in step.invars):
            varying.update(id(var) for var in step.outvars if _is_inexact(var))
    return [id(var) in varying for var in jaxpr.outvars]


def _is_inexact(var: Any) -> bool:
    return getattr(getattr(var.aval, "dtype", None), "kind", "f") not in "biu"
