"""Every look at the call stack, each with the reason why nothing public tells the same.

Frames are read, and never written to. workflow/qjit/private.py says what is read of Catalyst's.
"""

import sys
import threading
import traceback
from collections.abc import Hashable
from types import FrameType

# Between the user's line and a warning of ours lie any number of frames of these.
_LIBRARIES = ("pl_shadowgrouping", "pennylane", "autograd", "jax", "catalyst", "contextlib")

# Functions of these modules run many batches for one result, such as a Hessian or a step.
DRIVERS = (
    "pennylane._grad",
    "pennylane.optimize",
    "pennylane.math.grad",
    "autograd.",
    "jax._src.api",
    "torch.autograd.functional",
)

_latest_driver = threading.local()


def module_of(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__", ""))


def enclosing_frames() -> list[FrameType]:
    """Return the caller's frame and all around it, the innermost first."""
    return [frame for frame, _ in traceback.walk_stack(sys._getframe(1))]


def level_of_user() -> int:
    """Return the `stacklevel` at which a warning from the caller names the user's own line.

    `warnings.warn` can skip frames by itself only from Python 3.12 on.
    """
    frames = enclosing_frames()[1:]
    for level, frame in enumerate(frames, start=1):
        if module_of(frame).partition(".")[0] not in _LIBRARIES:
            return level
    return len(frames) + 1


def driver_token() -> Hashable:
    """Return a token for the call of an optimizer or of autodiff within which we are, or None.

    PennyLane tells a device nothing of that call, yet paid circuits must be kept until it returns.
    A frame cannot be weakly referenced, and its id is reused once it is gone. So each thread holds
    the frame that it last saw, and with it that call's arguments, until it asks again.
    """
    drivers = [
        frame
        for frame in enclosing_frames()
        if module_of(frame).startswith(DRIVERS) and frame.f_code.co_name != "<module>"
    ]
    outermost = drivers[-1] if drivers else None
    if outermost is None:
        _latest_driver.frame, _latest_driver.token = None, None
    elif outermost is not getattr(_latest_driver, "frame", None):
        _latest_driver.frame, _latest_driver.token = outermost, object()
    return _latest_driver.token


def values_in_traceback(error: BaseException) -> list[object]:
    """Return the local variables of the frames that an error has passed.

    Autograd's errors do not say which value caused them, and only that tells the user's mistake.
    """
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    return [value for frame in frames for value in frame.f_locals.values()]


def refused_by_autograd(error: BaseException) -> object:
    """Return the value that autograd has refused to trace with this error, or None."""
    *_, (innermost, _) = traceback.walk_tb(error.__traceback__)
    return innermost.f_locals.get("value") if innermost.f_code.co_name == "new_box" else None
