"""How fast the terms' values fall with the noise: one common rate, and the spread around it."""

import math
from typing import NamedTuple

from ...support.bits import Array
from .tuning import LEAST_SPREAD, MOST_DOUBT, MOST_RATE, SIGNIFICANT


class TermValues(NamedTuple):
    """Some terms at one scale of the noise, each times its coefficient."""

    scale: int
    means: Array
    variances: Array  # of the means


class Decay(NamedTuple):
    """Most terms fall as exp(−rate · scale)."""

    rate: float = 0.0  # 0 unless the shots show a decay
    spread: float = 0.0  # of the terms' own rates around it
    doubt: float = MOST_DOUBT  # how far the true common rate may lie from it
    size: float = 0.0  # of the signal at scale 1
    is_seen: bool = False  # whether the terms differ between the scales at all

    @property
    def width(self) -> float:
        """The typical distance of a true rate from `rate`."""
        return math.hypot(self.spread, self.doubt)


def fit_decay(low: TermValues, high: TermValues) -> Decay:
    """Regress the values at the higher scale on those at the lower one."""
    x, y, gap = low.means, high.means, high.scale - low.scale
    squares = x**2 - low.variances  # unbiased for the squares of the true values
    power = squares.sum()
    # The terms of one shot may all vary together, so their changes are judged as if they did.
    is_seen = bool((y - x) @ (y - x) > SIGNIFICANT**2 * (low.variances + high.variances).sum())
    if _excess(x, low.variances, SIGNIFICANT) <= 0:
        return Decay(is_seen=is_seen)
    slope = x @ y / power
    variances = high.variances + slope**2 * low.variances  # of the residuals
    error = math.sqrt(x**2 @ variances) / power
    residual = math.sqrt(_excess(y - slope * x, variances, 1) / power)
    # What has turned into other terms, or changed its sign, has not decayed. And a signal that has
    # vanished in the shot noise only shows that the rate is at least so large.
    ratio = max(math.hypot(slope, residual), error, math.exp(-MOST_RATE * gap))
    measured = -math.log(ratio) / gap
    rate = measured if 1 - ratio > SIGNIFICANT * error else 0.0
    doubt = math.hypot(error / ratio / gap, measured - rate)
    # A few terms cannot show a spread, and one alone may be turning as well as decaying.
    terms = (x @ x) ** 2 / (x**4).sum()
    spread = math.hypot(math.log1p(residual / ratio) / gap, max(LEAST_SPREAD, 1 / terms) * rate)
    size = max(abs(x.sum()), math.sqrt(power))
    is_seen = is_seen or abs(1 - slope) > SIGNIFICANT * error
    return Decay(rate, spread, min(doubt, MOST_DOUBT), size, is_seen)


def _excess(values: Array, variances: Array, threshold: float) -> float:
    """Return the sum of the true values' squares, or 0 if it is within so many standard errors.

    The largest variance is added for the tail, which is long where a few terms dominate.
    """
    excess = float(values @ values - variances.sum())
    noise = math.sqrt(2 * variances @ variances) + variances.max(initial=0)
    return excess if excess > threshold * noise else 0.0
