"""Argument checks and warnings that every layer shares."""

import math
import sys
import warnings
from numbers import Integral, Real
from types import FrameType
from typing import Any

MAX_SHOTS = 10**12


class ShadowGroupingWarning(UserWarning):
    """A result is biased, exact instead of sampled, or less precise than was asked for."""


def warn(message: str) -> None:
    """Warn at the first line of the call stack that is the user's."""
    frame: FrameType | None = sys._getframe()
    level = 1
    libraries = ("pl_shadowgrouping", "pennylane", "autograd", "jax", "catalyst", "contextlib")
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in libraries:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ShadowGroupingWarning, stacklevel=level)


def is_integer(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def check_count(name: str, value: Any) -> int:
    """Return a number of shots or circuits as an int. Whole floats, such as 1e6, pass."""
    whole = is_integer(value) or (isinstance(value, float) and value.is_integer())
    if not whole or value < 1:
        raise ValueError(f"{name}={value!r} is not a positive whole number. Pass 1 or more.")
    if value > MAX_SHOTS:
        raise ValueError(f"{name}={value!r} is past the limit of {MAX_SHOTS:.0e}. Lower it.")
    return int(value)


def check_confidence(confidence: Any) -> float:
    if not isinstance(confidence, Real) or not 0 < float(confidence) < 1:
        raise ValueError(
            f"confidence={confidence!r} is not between 0 and 1. For 95%, pass confidence=0.95."
        )
    return float(confidence)


def check_precision(precision: Any, name: str = "precision") -> float:
    is_number = isinstance(precision, Real) and not isinstance(precision, bool)
    if not is_number or not 0 < float(precision) < math.inf:
        raise ValueError(
            f"{name}={precision!r} is not a positive number. "
            "Pass the largest error to accept, in the Hamiltonian's units, such as 1.6e-3."
        )
    return float(precision)


def check_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name}={value!r} is unknown. Pass {' or '.join(map(repr, choices))}.")
