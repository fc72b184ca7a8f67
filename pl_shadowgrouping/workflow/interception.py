"""Lets `minimize` answer the calls of decorated QNodes itself, while it traces a cost function."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeAlias

import pennylane as qml
from pennylane.typing import Result

Interceptor: TypeAlias = Callable[[qml.QNode, Sequence[object], Mapping[str, object]], Result]

_interceptor: ContextVar[Interceptor | None] = ContextVar("interceptor", default=None)


def current_interceptor() -> Interceptor | None:
    return _interceptor.get()


@contextmanager
def intercepting(interceptor: Interceptor) -> Iterator[None]:
    """Within this block, a decorated QNode runs nothing and returns what `interceptor` does."""
    token = _interceptor.set(interceptor)
    try:
        yield
    finally:
        _interceptor.reset(token)
