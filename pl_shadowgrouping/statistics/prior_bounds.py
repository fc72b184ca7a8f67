"""Bounds on |Ê − E| that are known before any shot and hold for every state."""

import math

import numpy as np

from ..support.bits import Array, kernel
from .calibration_error import split_delta
from .linear import LinearEstimator


def alpha(delta: float) -> float:
    """The paper's α_δ."""
    return 4 * math.sqrt(math.log(1 / delta)) + 2


def hoeffding(widths: Array, shots: Array, delta: float) -> float:
    """Bound the deviation of a sum of independent shots, ``shots[s]`` of them of ``widths[s]``.

    The widest shots are bounded with certainty instead, as far as that is tighter. The choice
    does not look at outcomes, so it costs no confidence.
    """
    order = (-widths).argsort()
    return _hoeffding(widths[order], shots[order].astype(float), math.log(2 / delta) / 2)


@kernel
def _hoeffding(widths: Array, shots: Array, factor: float) -> float:
    """Try each number of the first, widest settings as those that are bounded with certainty."""
    squares = np.zeros(len(widths) + 1)  # of the settings from each on
    for setting in range(len(widths) - 1, -1, -1):
        squares[setting] = squares[setting + 1] + shots[setting] * widths[setting] ** 2
    certain, least = 0.0, math.sqrt(factor * squares[0])
    for setting in range(len(widths)):
        certain += shots[setting] * widths[setting]
        least = min(least, certain + math.sqrt(factor * squares[setting + 1]))
    return least


def best_bound(estimator: LinearEstimator, delta: float) -> float:
    delta, calibrated = split_delta([(1.0, estimator)], delta)
    return hoeffding(estimator.widths, estimator.shots, delta) + estimator.bias + calibrated


def paper_bound(estimator: LinearEstimator, delta: float) -> float:
    """Theorem 1 with the systematic error: Σ |h_i| min(1, α_δ/√N_i).

    Terms with N_i ≥ α_δ² are within the theorem's range of validity. The formula charges |h_i| for
    each other term, which assumes that its shots are thrown away. We use them, and with very few
    shots may err by up to 2|h_i|, so the result is never let below the proven bound.
    """
    if delta >= 0.5:
        raise ValueError(
            f"confidence={1 - delta:g} is outside Theorem 1, which needs more than 0.5. "
            "Raise it, or pass method='best'."
        )
    factors = np.minimum(1, alpha(delta) / np.sqrt(np.maximum(estimator.hits, 1)))
    factors[(estimator.hits == 0) & ~estimator.missing] = 0  # these are known to vanish
    return max(float(np.abs(estimator.table.coeffs) @ factors), best_bound(estimator, delta))
