"""The size of a round: what its noise asks for, within the budget and the cost of rounds."""

import numpy as np

from .guided import BUDGET_GROWTH
from .interface import Goal
from .state import SearchState
from .stopping import Prospect
from .tuning import Tuning

LADDER = np.logspace(0, 20, 41)  # total shots, at which a state keeps its outlook
_FIRST_SHARE = 1 / 13  # of the budget, at most; two more rounds can then each be three times larger
# Of what is left. A round grows no further, because a long valley needs rounds more than shots.
_LARGEST_SHARE = 1 / 12
_LEAST_REMAINDER = 0.5  # of a round; less would change nothing
_LEAST_SHOTS = 20  # for each parameter in a round, below which more rounds only add circuits
_ROUNDS_PER_PARAMETER = 10
_FEWEST_ROUNDS = 12  # however dear the jobs are, since fewer steps do not arrive


def shots_to_reach(state: SearchState, tolerance: float) -> float:
    """Read the total shots for a tolerance off the outlook."""
    if not state.rounds:
        raise ValueError("A forecast needs one round.")
    falling = np.minimum.accumulate(state.outlook).clip(np.finfo(float).tiny)
    total = np.exp(np.interp(-np.log(tolerance), -np.log(falling), np.log(LADDER)))
    return max(float(total), state.spent)


def wanted_shots(
    state: SearchState, signal: float, ahead: Prospect, tolerance: float, tuning: Tuning
) -> float:
    """Grow while noise drowns the slopes and hides too much, and shrink when they are clear."""
    shots, quiet = (
        float(state.last_shots),
        tuning.quiet * (1 + (state.rounds / tuning.patience) ** 2),
    )
    if state.is_trying:
        shots /= tuning.try_share
    elif signal > tuning.loud * quiet:
        shots /= tuning.growth
    elif signal < quiet and ahead.hidden > tuning.aim * tolerance:
        shots *= tuning.growth
    return shots * tuning.try_share if ahead.must_try else shots


def round_shots(state: SearchState, goal: Goal, left: int, tuning: Tuning) -> float:
    """Return the shots of the next round, given those that are left."""
    rounds_left = np.inf if goal.max_rounds is None else max(goal.max_rounds - state.rounds, 1)
    if goal.tolerance is None and not state.guided:
        # Jobs should not cost more than the shots do.
        affordable = (left + state.spent) / max(goal.round_overhead, _LEAST_SHOTS * len(state.best))
        useful = min(tuning.budget_rounds, _ROUNDS_PER_PARAMETER * len(state.best))
        planned = max(min(useful, affordable), _FEWEST_ROUNDS) - state.rounds
        shots = _first_part(left, min(max(planned, 1), rounds_left), tuning.ramp)
    else:
        shots = max(state.next_shots, goal.round_overhead)
        if not state.rounds:
            shots = min(shots, _FIRST_SHARE * left)
        elif not state.guided:
            shots = min(shots, max(_LARGEST_SHARE * left, state.last_shots))
        if goal.max_rounds is not None:
            growth = BUDGET_GROWTH if state.guided else tuning.growth
            shots = max(shots, _first_part(_still_needed(state, goal, left), rounds_left, growth))
    return left if left < (1 + _LEAST_REMAINDER) * shots else shots


def _still_needed(state: SearchState, goal: Goal, left: int) -> float:
    if goal.tolerance is None:
        return left
    if not state.rounds:
        return 0
    return min(shots_to_reach(state, goal.tolerance) - state.spent, left)


def _first_part(total: float, rounds: float, growth: float) -> float:
    """Return the first of so many rounds that grow by a factor and add up to the total."""
    if growth == 1:
        return total / np.ceil(rounds)
    shrinking = growth ** -np.ceil(rounds)
    return float(total * (growth - 1) * shrinking / (1 - shrinking))
