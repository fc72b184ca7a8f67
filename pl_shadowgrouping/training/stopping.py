"""The rule for stopping: how much may still be gained near the best point.

The model bounds that gain with cautious curvatures. Where one of them may be 0, the model alone is
not believed, since a bent valley or a saddle looks the same. Then the last rounds must have gained
little too, and some of them must have tried the flat directions.
"""

from typing import NamedTuple

import numpy as np

from ..support.bits import Array
from .local import Local, most_gain
from .surrogate import Surrogate
from .tuning import Tuning

_LEAST_TRAIL = 2  # rounds; one alone has measured nothing near the point that it steps to
_TAIL = 2.0  # twice the mean of χ², times 1 + this / n, is exceeded in at most 2% of cases
# Tolerances per squared radian, for a curvature that no round has shown. It limits the slope that
# passes for noise, however fine the tolerance is.
_MOST_ASSUMED = 8.0
_NEW_GROUND = 3.0  # tolerances: a gain after which earlier tries no longer count


class Prospect(NamedTuple):
    gain: float  # that the model allows
    hidden: float  # the part of it that noise alone makes
    remaining: float  # what the search reports; infinite until it has seen enough
    must_try: bool  # whether the next round tries a flat direction
    tries: int  # so far, that round included


def prospect(
    model: Surrogate,
    best: Local,
    trail: Array,
    tries: int,
    radian: float,
    tolerance: float,
    tuning: Tuning,
) -> Prospect:
    """`trail` holds the earlier best points, and `radian` is the length that turns a gate by 1."""
    count = len(best.point)
    curvatures = best.cautious_curvatures(tuning.curvature_margin * np.sqrt(count))
    may_be_flat, weight = bool(curvatures.min() <= 0), tuning.noise_weight
    if not may_be_flat:  # the bound alone decides, so it must allow for unlucky noise
        weight = max(weight, 1 + _TAIL / count)
    reach, unseen = tuning.reach * count**0.25 * radian, weight * best.variances
    least = min(tuning.softest * best.median_curvature, _MOST_ASSUMED * tolerance)
    assumed = np.where(curvatures < 0, curvatures, curvatures.clip(least))
    gain = most_gain(best.slopes**2 + unseen, assumed, reach)
    hidden = most_gain(unseen, curvatures.clip(least), reach)

    # A try in a bent valley lands on its wall, after which the valley may seem to curve.
    recent = trail if may_be_flat or tries else trail[-1:]
    progress = max(map(model.energy, recent)) - model.energy(best.point)
    remaining = max(gain, tuning.trail_weight * progress)
    if len(trail) < (tuning.trail if may_be_flat else _LEAST_TRAIL):
        remaining = np.inf

    is_due = remaining <= tolerance or gain <= tuning.try_from * tolerance
    must_try = may_be_flat and is_due and tries < tuning.tries
    if must_try:
        tries += 1
    elif tries >= tuning.tries and progress > _NEW_GROUND * tolerance:
        tries = 0
    return Prospect(gain, hidden, np.inf if must_try else remaining, must_try, tries)
