"""The least budget whose bound, known before any shot, meets a precision."""

import itertools
import math

from ..statistics.calibration_error import check_calibration
from ..statistics.linear import LinearEstimator
from ..statistics.prior_bounds import best_bound
from ..support.checks import MAX_SHOTS
from . import algorithm1
from .limits import MAX_CIRCUITS
from .options import Options
from .planner import Planner

_TOLERANCE = 1.02  # the budget found over one that is known to be too small
# A guess aims just past the answer, so that two of them bracket it within the tolerance.
_AIM_BELOW, _AIM_ABOVE = 1.015, 1.005
_LARGEST_RATIO = 1e100  # whose square is still finite
_FIRST_GUESS = 8  # shots for each term
_EXTRAPOLATIONS = 6  # before bisection takes over


def estimator_for_precision(planner: Planner, precision: float) -> LinearEstimator:
    """Close in on the budget from both sides, guided by the bound's fall as 1/√N."""
    table, options = planner.table, planner.options
    # Every multiple of a circuit's least shots can be shared out.
    unit = options.shot_unit * options.least_units
    if not len(table):
        return planner.estimator(unit)
    limit = MAX_SHOTS // unit
    limit = min(limit, MAX_CIRCUITS * options.limits.most // unit)
    if options.max_circuits is None:
        limit = min(limit, algorithm1.max_steps(len(table)))
    too_few = planner.fewest_circuits - 1 if options.least_units > 1 else 0
    enough, units = limit + 1, min(_FIRST_GUESS * len(table), limit)
    for step in itertools.count():
        estimator = planner.estimator(units * unit)
        bound = best_bound(estimator, 1 - options.confidence)
        check_calibration([(1.0, estimator)], 1 - options.confidence, precision)
        guess = units * min(bound / precision, _LARGEST_RATIO) ** 2
        if bound <= precision:
            enough, best, guess = units, estimator, guess / _AIM_BELOW
        elif units == limit or (guess > 2 * limit and not estimator.bias):
            raise _out_of_reach(precision, options, limit * unit)
        else:
            too_few, guess = units, guess * _AIM_ABOVE
        if enough <= limit and enough <= max(too_few + 1, _TOLERANCE * too_few):
            break
        if step >= _EXTRAPOLATIONS or (enough <= limit and not too_few < guess < enough):
            guess = math.sqrt(max(too_few, 1) * enough)
        units = min(max(math.ceil(guess), too_few + 1), enough - 1)
    return best


def _out_of_reach(precision: float, options: Options, limit: int) -> ValueError:
    remedy = "Ask for less, or use estimate(precision=...), whose bound is tighter."
    if options.max_circuits != "auto":
        remedy = "Ask for less, or pass max_circuits='auto'."
    return ValueError(
        f"precision={precision!r} takes more than the limit of {limit:,} shots with "
        f"max_circuits={options.max_circuits!r}. {remedy}"
    )
