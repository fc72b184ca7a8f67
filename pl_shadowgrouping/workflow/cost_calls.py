"""A fence: refusing, before any shot, a call that a cost function must not make.

PennyLane has no hook ahead of a plain QNode's execution. So while a cost function is checked, this
thread's profile function looks at the code of each call. Nothing is patched or written to a frame.
"""

import inspect
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from types import FrameType


@contextmanager
def refusing_calls(messages: Mapping[Callable[..., object], str]) -> Iterator[None]:
    """Within this block and thread, calling one of these functions raises a TypeError."""
    by_code = {inspect.unwrap(function).__code__: text for function, text in messages.items()}

    def watch(frame: FrameType, event: str, _: object) -> None:
        if event == "call" and frame.f_code in by_code:
            raise TypeError(by_code[frame.f_code])

    before = sys.getprofile()
    sys.setprofile(watch)
    try:
        yield
    finally:
        if hasattr(before, "enable"):  # cProfile, which is no function
            before.enable()  # type: ignore[union-attr]
        else:
            sys.setprofile(before)
