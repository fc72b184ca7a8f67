"""The error of a ratio of two estimates, which need not be independent."""

import math


def ratio_bound(numerator: tuple[float, float], denominator: tuple[float, float]) -> float:
    """Bound |N̂/F̂ − N/F|, given each estimate with a bound on its own error.

    The difference is ((N̂ − N) − (N̂/F̂)(F̂ − F))/F, and F is at least F̂ less its bound.
    """
    (top, top_error), (bottom, bottom_error) = numerator, denominator
    if bottom <= bottom_error:
        return math.inf
    return (top_error + abs(top / bottom) * bottom_error) / (bottom - bottom_error)
