"""Every private name and patch of Catalyst and JAX that `qml.qjit` needs, and why.

Catalyst has no way for a library to run a circuit of its own within a compiled program, except a
callback, which it tells nothing of the derivative around it. A test says which name has moved.
"""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from types import FrameType
from typing import Any, NamedTuple, Protocol, TypeVar

from pennylane.typing import TensorLike

from ...support.stack import module_of

# For each module, the names that the functions below rely on. Some are only seen on the stack.
NAMES = {
    "catalyst.api_extensions.differentiation": ("_make_jaxpr_check_differentiable",),
    "catalyst.api_extensions.error_mitigation": ("mitigate_with_zne",),
    "catalyst.jax_extras": ("transient_jax_config",),
    "catalyst.jax_tracer": ("Function",),
    "catalyst.jit": ("QJIT",),
    "catalyst.tracing.contexts": ("EvaluationContext", "EvaluationMode", "GradContext"),
    "catalyst.utils.patching": ("Patcher",),
    "jax._src.ad_checkpoint": ("checkpoint",),
    "jax._src.interpreters.partial_eval": ("DynamicJaxprTracer",),
    "jax._src.lax.control_flow": ("scan",),
    "jax._src.lax.slicing": ("gather_p",),
    "jax._src.pjit": ("make_jit",),
}
# These keep a function's trace for its next use, which may be within another derivative.
_SHARING = ("jax._src.pjit", "jax._src.lax.control_flow", "jax._src.ad_checkpoint")

_Function = TypeVar("_Function", bound=Callable[..., object])


class Variable(Protocol):
    """A value in a JAX trace."""

    aval: object


class Equation(Protocol):
    """One operation in a JAX trace."""

    primitive: "Named"
    invars: Sequence[Variable]
    outvars: Sequence[Variable]
    params: dict


class Named(Protocol):
    name: str


class Jaxpr(Protocol):
    """A JAX trace. The library imports no framework, so it describes what it reads of one."""

    constvars: Sequence[Variable]
    invars: Sequence[Variable]
    outvars: Sequence[Variable]
    eqns: Sequence[Equation]


@contextmanager
def uncompiled() -> Iterator[None]:
    """Let loops, conditions and adjoints build plain operators, and JAX be as outside qjit.

    Catalyst has no switch for that. It has replaced JAX's `gather_p`, so its own patcher puts the
    original back until this block ends.
    """
    contexts, jax = sys.modules["catalyst.tracing.contexts"], sys.modules["jax"]
    gather = (sys.modules["jax._src.lax.slicing"], "gather_p", jax.lax.gather_p)
    with (
        sys.modules["catalyst.utils.patching"].Patcher(gather),
        sys.modules["catalyst.jax_extras"].transient_jax_config({"jax_dynamic_shapes": False}),
        contexts.EvaluationContext(contexts.EvaluationMode.INTERPRETATION),
        sys.modules["catalyst"].disable_autograph,
    ):
        yield


def as_function(function: _Function) -> _Function:
    """Return the function as one call in the trace, as Catalyst wraps all but QNodes itself."""
    return sys.modules["catalyst.jax_tracer"].Function(function)


def tracing_rules() -> AbstractContextManager[object]:
    """A callback's rules are traced only in this context, which `jvp` and `vjp` do not enter."""
    return sys.modules["catalyst.tracing.contexts"].GradContext()


def is_traced_by_catalyst(value: object) -> bool:
    """Tell Catalyst's tracers from those of `jax.grad` and `jax.vmap`, by an unexported class."""
    return isinstance(value, sys.modules["jax._src.interpreters.partial_eval"].DynamicJaxprTracer)


def is_compiling(frame: FrameType) -> bool:
    return module_of(frame) == "catalyst.jit"


def is_extrapolating(frame: FrameType) -> bool:
    return module_of(frame) == "catalyst.api_extensions.error_mitigation"


def shares_its_trace(frame: FrameType) -> bool:
    return module_of(frame).startswith(_SHARING)


class TracedDerivative(NamedTuple):
    """The finished trace of the function that Catalyst differentiates."""

    jaxpr: Jaxpr
    argnums: Sequence[int]
    output_shapes: list[tuple[int, ...]]


class DerivativeFrame:
    """The frame in which Catalyst traces a function to differentiate it. It is only read.

    Nothing else tells which inputs are differentiated, and shots for the others would be wasted.
    """

    def __init__(self, frame: FrameType) -> None:
        self._frame = frame

    @staticmethod
    def is_one(frame: FrameType) -> bool:
        return (
            module_of(frame) == "catalyst.api_extensions.differentiation"
            and frame.f_code.co_name == "_make_jaxpr_check_differentiable"
        )

    @property
    def method(self) -> str:
        return self._frame.f_locals["grad_params"].method

    @property
    def function(self) -> object:
        return self._frame.f_locals["f"]

    def finished(self) -> TracedDerivative | None:
        variables = self._frame.f_locals
        if "jaxpr" not in variables:
            return None
        traced, argnums = variables["jaxpr"], variables["grad_params"].expanded_argnums
        return TracedDerivative(traced.jaxpr, argnums, [out.shape for out in traced.out_avals])


# Catalyst's primitives and their parameters are not documented, but only they show where in a
# program a callback is called, and how often.


def calls_back(step: Equation, callback: Callable[..., object]) -> bool:
    is_callback = step.primitive.name == "python_callback"
    return is_callback and step.params["callback"].func.func == callback


def called_trace(step: Equation) -> Jaxpr | None:
    """Return the trace of the function that this step calls, if it calls one."""
    return step.params["call_jaxpr"] if step.primitive.name == "func" else None


class TracedLoop(NamedTuple):
    body: Jaxpr
    constants: int  # how many of the body's first inputs are the same in every turn
    turns: int  # 0 if that is known only when the program runs


def loop_of(step: Equation) -> TracedLoop | None:
    """Return the loop that this step is, if it is one whose arrays keep their shapes."""
    if step.primitive.name != "for_loop" or step.params["num_implicit_inputs"]:
        return None
    constants = step.params["body_nconsts"]
    start, stop, stride = (getattr(v, "val", None) for v in step.invars[constants : constants + 3])
    if start is None or stop is None or stride is None:
        turns = 0
    else:
        turns = len(range(int(start), int(stop), int(stride)))
    return TracedLoop(step.params["body_jaxpr"].jaxpr, constants, turns)


def with_rules_last(value: TensorLike) -> TensorLike:
    """Return the value, and make later functions go before the rules in the compiled module.

    The compiler of Catalyst 0.15 aborts on a derivative that comes after a callback's rule. Only a
    primitive of our own can reach the module, to move the place at which functions are inserted.
    """
    return _identity_that_moves_rules()(value)


@cache
def _identity_that_moves_rules() -> Callable[[TensorLike], TensorLike]:
    mlir = sys.modules["jax"].interpreters.mlir

    def lower(context: Any, value: object) -> list[object]:
        module = context.module_context
        rule = next(op for op in module.module.body if op.operation.name == "gradient.forward")
        module.ip = mlir.ir.InsertionPoint(rule)
        return [value]

    identity = sys.modules["jax.extend.core"].Primitive("rules_last")
    identity.def_abstract_eval(lambda value: value)
    mlir.register_lowering(identity, lower, cacheable=False)
    return identity.bind
