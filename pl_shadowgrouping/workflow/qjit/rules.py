"""A callback that Catalyst takes to be constant, within any number of derivatives."""

import sys
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any


def constant_callback(
    plain: Callable[..., Any], forward: Callable[..., Any], types: Any, vectors: Sequence[Any]
) -> Any:
    """Call back with a rule of slope 0, since Catalyst refuses a callback that has no rule.

    A derivative calls `forward`, and a run for the value alone calls `plain`. The rule overwrites
    the vectors, so nothing else may use those.
    """
    callback, zeros = sys.modules["catalyst"].pure_callback, sys.modules["jax"].numpy.zeros
    call, sizes = callback(plain, types), list(map(len, vectors))
    call.fwd(lambda *vectors: (callback(forward, types)(*vectors), None))
    call.bwd(lambda *_: tuple(map(zeros, sizes)))
    # Rules are traced only in this context, which `grad` enters but `jvp` and `vjp` do not.
    with sys.modules["catalyst.tracing.contexts"].GradContext():
        first, *others = call(*vectors)
    return _rules_last().bind(first), *others


@cache
def _rules_last() -> Any:
    """Return an identity that makes later functions go before the rules in the compiled module.

    The compiler of Catalyst 0.15 aborts on a derivative that comes after a callback's rule.
    """
    mlir = sys.modules["jax"].interpreters.mlir

    def lower(context: Any, value: Any) -> list[Any]:
        module = context.module_context
        rule = next(op for op in module.module.body if op.operation.name == "gradient.forward")
        module.ip = mlir.ir.InsertionPoint(rule)
        return [value]

    identity = sys.modules["jax.extend.core"].Primitive("rules_last")
    identity.def_abstract_eval(lambda value: value)
    mlir.register_lowering(identity, lower, cacheable=False)
    return identity
