"""Argument checks and warnings that every layer shares."""

import math
import warnings
from numbers import Integral, Real
from typing import TypeGuard

from .stack import level_of_user

MAX_SHOTS = 10**12


class ShadowGroupingWarning(UserWarning):
    """A result is biased, exact instead of sampled, or less precise than was asked for.

    To stop at any such result, turn the warning into an error:

    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", ShadowGroupingWarning)
    """


def warn(message: str) -> None:
    """Warn at the first line of the call stack that is the user's."""
    warnings.warn(message, ShadowGroupingWarning, stacklevel=level_of_user())


def is_integer(value: object) -> TypeGuard[int]:
    return isinstance(value, Integral) and not isinstance(value, bool)


def check_count(name: str, value: object) -> int:
    """Return a number of shots or circuits as an int. Whole floats, such as 1e6, pass."""
    count = int(value) if isinstance(value, float) and value.is_integer() else value
    if not is_integer(count) or count < 1:
        raise ValueError(f"{name}={value!r} is not a positive whole number. Pass 1 or more.")
    if count > MAX_SHOTS:
        raise ValueError(f"{name}={value!r} is past the limit of {MAX_SHOTS:.0e}. Lower it.")
    return int(count)


def check_confidence(confidence: object) -> float:
    if not isinstance(confidence, Real) or not 0 < float(confidence) < 1:
        raise ValueError(
            f"confidence={confidence!r} is not between 0 and 1. For 95%, pass confidence=0.95."
        )
    return float(confidence)


def check_precision(precision: object, name: str = "precision") -> float:
    if (
        not isinstance(precision, Real)
        or isinstance(precision, bool)
        or not 0 < float(precision) < math.inf
    ):
        raise ValueError(
            f"{name}={precision!r} is not a positive number. "
            "Pass the largest error to accept, in the Hamiltonian's units, such as 1.6e-3."
        )
    return float(precision)


def check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name}={value!r} is unknown. Pass {' or '.join(map(repr, choices))}.")
