"""Giving out the shots among fixed families."""

from collections.abc import Callable

import numpy as np

from ..support.bits import Array
from ..support.runtime import progress_bar

_MANY_FAMILIES = 1000
_NO_SHOT = 1e-9  # in place of 0, so that a family without a shot is served first


def scale_to(budget: float, wanted: Array, floors: Array) -> Array:
    """Return max(c · wanted, floors) for the c at which it adds up to the budget."""
    free = wanted > 0
    while free.any():
        scaled = wanted * (budget - floors[~free].sum()) / wanted[free].sum()
        if (scaled[free] >= floors[free]).all():
            return np.where(free, scaled, floors)
        free &= scaled >= floors
    return floors + (budget - floors.sum()) / len(floors)


def balance(
    marginals: Callable[[Array], Array],
    shots: Array,
    floors: Array,
    budget: int,
    steps: int,
    power: float,
) -> Array:
    """Minimise a convex cost by multiplicative updates, until all marginal gains are equal."""
    shots = scale_to(budget, shots, floors)
    # Few families take no time, and a bar would only slow them down.
    is_slow = len(shots) > _MANY_FAMILIES
    for _ in progress_bar("Sharing out the shots", range(steps)) if is_slow else range(steps):
        shots = scale_to(budget, shots * marginals(shots) ** power, floors)
    return shots


def round_shots(shots: Array, budget: int) -> Array:
    """Round to whole numbers that add up to the budget, favouring the largest relative loss."""
    whole = np.floor(shots).astype(np.int64)
    losses = shots**2 / np.maximum(whole * (whole + 1.0), _NO_SHOT)
    rounds, extra = divmod(budget - int(whole.sum()), len(shots))
    whole[np.argsort(-losses, kind="stable")[:extra]] += 1
    return whole + rounds
