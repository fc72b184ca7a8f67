"""Empirical Bernstein bounds: after the shots, and as tight as the state's variance allows.

For any θ fixed in advance, Markov's inequality on the penalty Ψ gives, with probability 1 − δ,
|Ê − 𝔼Ê| ≤ (ln(2/δ) + max(Ψ(θ), Ψ(−θ))) / θ.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..support.bits import Array, kernel
from .calibration_error import split_delta
from .penalty import MAX_STAKE, Residuals, foreseen_penalty, least_deviation
from .prior_bounds import hoeffding
from .run import Run, WeightedSums
from .variants import IndependentDraws

WeightedRuns = Sequence[tuple[float, Run]]
Rounds = Sequence[tuple[float, WeightedSums]]  # each with its stake

_HOEFFDING_SHARE = 0.25  # of δ, where both kinds of bound are tried
_WORTH_TRYING = 0.75  # of Hoeffding's bound, which the best case must undercut
_GRID_STEPS = np.arange(-24, 12)  # counted from the largest stake that every shot can bear
_GRID = 1.8**_GRID_STEPS  # of stakes; the best is then missed by at most 4% of the bound
# Under tuned shares the best lies at a limit that only outcomes tell.
_TUNED_GRID = math.sqrt(2) ** _GRID_STEPS
_INSIDE_LIMIT = 0.999  # of that stake, so that rounding cannot push the widest shot past it
_LEAST_GAIN = 1.5  # Hoeffding's bound over ln(2/δ)/θ, below which a stake cannot win
_TUNED_SHARE = 0.9  # of δ, for the stakes that aim at the precision
# Other multiples of those stakes, which serve a measurement that ends far from its target.
_MULTIPLIERS = np.array([0.25, 3.0, 10.0, 30.0, 100.0, 300.0, 1000.0])
# Stakes times the widest shot, where no precision tunes them. The least suits 10¹¹ shots.
_UNTUNED = 2.5 ** np.arange(-13, 3)


def fixed_bound(runs: WeightedSums, delta: float, adaptive: bool = False) -> float:
    """Bound the error of Σ w Ê over independent runs whose weights w were fixed in advance.

    They are `adaptive` if they were chosen from earlier outcomes that the calibration corrected.
    """
    delta, bias = _split(runs, delta, adaptive)
    if not runs:
        return bias
    shots, widths, _ = draws = _draws(runs)
    prior = hoeffding(widths, shots, delta)
    if not prior:
        return bias
    is_tuned = any(run.estimator.tuned_shares is not None for _, run in runs)
    thetas = _grid(*draws, _TUNED_GRID if is_tuned else _GRID, prior, math.log(2 / delta))
    if not len(thetas):
        return prior + bias
    share = delta * (1 - _HOEFFDING_SHARE) / len(thetas)
    empirical = _least_deviation(runs, thetas, share)
    if empirical > prior:  # else Hoeffding's bound loses, since its share of δ only widens it
        empirical = min(empirical, hoeffding(widths, shots, delta * _HOEFFDING_SHARE))
    return empirical + bias


def _draws(runs: WeightedSums) -> IndependentDraws:
    scaled = [
        (run.draws.counts, abs(w) * run.draws.widths, abs(w) * run.draws.reaches) for w, run in runs
    ]
    columns = scaled[0] if len(runs) == 1 else map(np.concatenate, zip(*scaled, strict=True))
    return IndependentDraws(*columns)


def pooled(rounds: Rounds) -> WeightedSums:
    """Average the rounds' estimates in proportion to their stakes."""
    total = sum(theta for theta, _ in rounds)
    return [(w * theta / total, run) for theta, runs in rounds for w, run in runs]


def anytime_bound(rounds: Rounds, delta: float) -> float:
    """Bound the error of the `pooled` estimate, after all rounds at once and so under any stopping.

    Each round's stake θ, and its estimators, may depend on earlier rounds.
    """
    total, runs = sum(theta for theta, _ in rounds), pooled(rounds)
    delta, bias = _split(runs, delta, adaptive=True)
    spare = np.full(len(_MULTIPLIERS), delta * (1 - _TUNED_SHARE) / len(_MULTIPLIERS))
    thetas, deltas = total * np.append(1, _MULTIPLIERS), np.append(delta * _TUNED_SHARE, spare)
    return min(_least_deviation(runs, thetas, deltas), _certain(runs)) + bias


def growing_bound(runs: WeightedSums, delta: float) -> float:
    """Bound the error of rounds that weigh as their shots do, after all rounds at once.

    The stakes for each shot are fixed multiples of one over a width from the first round, whose
    runs come first. So no outcome has a say in them.
    """
    delta, bias = _split(runs, delta, adaptive=True)
    widths = (abs(w) * run.estimator.widths.max(initial=0) for w, run in runs)
    width = next(filter(None, widths), 1.0)
    empirical = _least_deviation(runs, _UNTUNED / width, delta / len(_UNTUNED))
    return min(empirical, _certain(runs)) + bias


def systematic(runs: WeightedSums, delta: float) -> float:
    """Return the part of a bound on rounds that more shots do not lower."""
    return _split(runs, delta, adaptive=True)[1]


def _certain(runs: WeightedSums) -> float:
    return sum(abs(w) * float(run.estimator.shots @ run.estimator.widths) for w, run in runs)


def shortfall(rounds: Rounds, delta: float, precision: float) -> float:
    """Return how far the rounds are from certifying the precision, in units of the penalty."""
    total, runs = sum(theta for theta, _ in rounds), pooled(rounds)
    delta, _ = _split(runs, delta, adaptive=True)
    return (_least_deviation(runs, np.array([total]), delta * _TUNED_SHARE) - precision) * total


def _split(runs: WeightedSums, delta: float, adaptive: bool) -> tuple[float, float]:
    """Return the δ for the shots' noise, and the bias of missing terms and of a calibration."""
    delta, bias = split_delta([(w, run.estimator) for w, run in runs], delta, adaptive)
    return delta, bias + sum(abs(w) * run.estimator.bias for w, run in runs)


def _least_deviation(runs: WeightedSums, thetas: Array, deltas: Array | float) -> float:
    """Return the least (ln(2/δ) + max Ψ(±θ))/θ."""
    logarithms = np.log(2 / deltas) + np.zeros(len(thetas))
    parts = [(w, run.residuals()) for w, run in runs if w]
    if not parts:
        return float((logarithms / thetas).min())
    [(w, residuals)] = parts if len(parts) == 1 else [(1.0, Residuals.joined(parts))]
    return abs(w) * least_deviation(residuals, abs(w) * thetas, logarithms)


@kernel
def _grid(
    shots: Array, widths: Array, reaches: Array, grid: Array, prior: float, log_term: float
) -> Array:
    """Choose the θ to try, without looking at outcomes; none if Hoeffding is likely to win."""
    widest = 0.0
    for reach in reaches:
        widest = max(widest, reach)
    thetas, used, kept, least = np.empty(len(grid)), 0, 0, np.inf
    for multiple in grid:
        theta = _INSIDE_LIMIT * MAX_STAKE / widest * multiple
        if theta > _LEAST_GAIN * log_term / prior:
            thetas[used], used = theta, used + 1
            best_case = (log_term + foreseen_penalty(shots, widths, reaches, theta)) / theta
            if best_case < least:
                least, kept = best_case, used
    return thetas[: kept if least <= _WORTH_TRYING * prior else 0]
