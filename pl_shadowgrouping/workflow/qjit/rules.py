"""A callback that Catalyst takes to be constant, within any number of derivatives."""

import sys
from collections.abc import Callable, Sequence

from pennylane.typing import TensorLike

from . import private


def constant_callback(
    plain: Callable[..., object],
    forward: Callable[..., object],
    types: Sequence[object],
    vectors: Sequence[TensorLike],
) -> tuple[TensorLike, ...]:
    """Call back with a rule of slope 0, since Catalyst refuses a callback that has no rule.

    A derivative calls `forward`, and a run for the value alone calls `plain`. The rule overwrites
    the vectors, so nothing else may use those.
    """
    callback, zeros = sys.modules["catalyst"].pure_callback, sys.modules["jax"].numpy.zeros
    call, sizes = callback(plain, types), list(map(len, vectors))
    call.fwd(lambda *vectors: (callback(forward, types)(*vectors), None))
    call.bwd(lambda *_: tuple(map(zeros, sizes)))
    with private.tracing_rules():
        first, *others = call(*vectors)
    return private.with_rules_last(first), *others
