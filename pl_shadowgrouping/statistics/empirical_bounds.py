"""Empirical Bernstein bounds: after the shots, and as tight as the state's variance allows.

For any θ fixed in advance, Markov's inequality on `Run.penalty` gives, with probability 1 − δ,
|Ê − 𝔼Ê| ≤ (ln(2/δ) + max(Ψ(θ), Ψ(−θ))) / θ.
"""

import math
from collections.abc import Sequence

import numpy as np

from .calibration_error import split_delta
from .prior_bounds import hoeffding
from .run import MAX_STAKE, Run

WeightedRuns = Sequence[tuple[float, Run]]
Rounds = Sequence[tuple[float, WeightedRuns]]  # each with its stake

_HOEFFDING_SHARE = 0.25  # of δ, where both kinds of bound are tried
_WORTH_TRYING = 0.75  # of Hoeffding's bound, which the best case must undercut
_GRID_RATIO = 1.8
_TUNED_RATIO = math.sqrt(2)
_GRID_SIZE = 24
_TUNED_SHARE = 0.9  # of δ, for the stakes that aim at the precision
_MULTIPLIERS = (0.25, 3.0, 10.0, 30.0, 100.0, 300.0, 1000.0)
_UNTUNED = 2.5 ** np.arange(-13, 3)


def fixed_bound(runs: WeightedRuns, delta: float) -> float:
    """Bound the error of Σ w Ê over independent runs whose weights w were fixed in advance."""
    widths = np.concatenate([np.empty(0), *(abs(w) * run.estimator.widths for w, run in runs)])
    shots = np.concatenate([np.empty(0), *(run.estimator.shots for _, run in runs)])
    delta, bias = _split(runs, delta, adaptive=False)
    prior = hoeffding(widths, shots, delta)
    thetas = _grid(runs, prior, delta) if prior else []
    if not thetas:
        return prior + bias
    share = delta * (1 - _HOEFFDING_SHARE) / len(thetas)
    empirical = min(_deviation(runs, theta, share) for theta in thetas)
    return min(empirical, hoeffding(widths, shots, delta * _HOEFFDING_SHARE)) + bias


def pooled(rounds: Rounds) -> WeightedRuns:
    """Average the rounds' estimates in proportion to their stakes."""
    total = sum(theta for theta, _ in rounds)
    return [(w * theta / total, run) for theta, runs in rounds for w, run in runs]


def anytime_bound(rounds: Rounds, delta: float) -> float:
    """Bound the error of the `pooled` estimate, after all rounds at once and so under any stopping.

    Each round's stake θ, and its estimators, may depend on earlier rounds.
    """
    total, runs = sum(theta for theta, _ in rounds), pooled(rounds)
    delta, bias = _split(runs, delta, adaptive=True)
    # Other multiples of the stakes serve a measurement that ends far from its target.
    spare = delta * (1 - _TUNED_SHARE) / len(_MULTIPLIERS)
    bounds = [_deviation(runs, total * multiplier, spare) for multiplier in _MULTIPLIERS]
    return min(_deviation(runs, total, delta * _TUNED_SHARE), *bounds, _certain(runs)) + bias


def growing_bound(runs: WeightedRuns, delta: float) -> float:
    """Bound the error of rounds that weigh as their shots do, after all rounds at once.

    The stakes for each shot are fixed multiples of one over a width from the first round, whose
    runs come first. So no outcome has a say in them.
    """
    delta, bias = _split(runs, delta, adaptive=True)
    widths = (abs(w) * run.estimator.widths.max(initial=0) for w, run in runs)
    width = next(filter(None, widths), 1.0)
    bounds = [_deviation(runs, part / width, delta / len(_UNTUNED)) for part in _UNTUNED]
    return min(*bounds, _certain(runs)) + bias


def systematic(runs: WeightedRuns, delta: float) -> float:
    """Return the part of a bound on rounds that more shots do not lower."""
    return _split(runs, delta, adaptive=True)[1]


def _certain(runs: WeightedRuns) -> float:
    return sum(abs(w) * float(run.estimator.shots @ run.estimator.widths) for w, run in runs)


def shortfall(rounds: Rounds, delta: float, precision: float) -> float:
    """Return how far the rounds are from certifying the precision, in units of the penalty."""
    total, runs = sum(theta for theta, _ in rounds), pooled(rounds)
    delta, _ = _split(runs, delta, adaptive=True)
    return (_deviation(runs, total, delta * _TUNED_SHARE) - precision) * total


def _split(runs: WeightedRuns, delta: float, adaptive: bool) -> tuple[float, float]:
    """Return the δ for the shots' noise, and the bias of missing terms and of a calibration."""
    delta, bias = split_delta([(w, run.estimator) for w, run in runs], delta, adaptive)
    return delta, bias + sum(abs(w) * run.estimator.bias for w, run in runs)


def _deviation(runs: WeightedRuns, theta: float, delta: float) -> float:
    penalty = max(sum(run.penalty(side * theta * w) for w, run in runs) for side in (1, -1))
    return (math.log(2 / delta) + penalty) / theta


def _grid(runs: WeightedRuns, prior: float, delta: float) -> list[float]:
    """Choose the θ to try, without looking at outcomes; none if Hoeffding is likely to win."""
    widest = max(abs(w) * run.estimator.reaches.max(initial=0) for w, run in runs)
    # Just under the limit, so that rounding cannot push the widest shot past it.
    top, steps = 0.999 * MAX_STAKE / widest, np.arange(-_GRID_SIZE, _GRID_SIZE / 2)
    # Under tuned shares the best θ lies at a limit that only the outcomes tell, so steps are finer.
    tuned = any(run.estimator.tuned_shares is not None for _, run in runs)
    thetas = top * (_TUNED_RATIO if tuned else _GRID_RATIO) ** steps
    log_term = math.log(2 / delta)
    # Below this θ the logarithm alone is most of Hoeffding's bound.
    thetas = thetas[thetas > 1.5 * log_term / prior]
    best_cases = [
        (log_term + sum(run.least_penalty(theta * w) for w, run in runs)) / theta
        for theta in thetas
    ]
    if min(best_cases, default=math.inf) > _WORTH_TRYING * prior:
        return []
    return thetas[: int(np.argmin(best_cases)) + 1].tolist()
