"""Families, shots and shares for the variance that a reference predicts, by column generation."""

from dataclasses import replace

import numpy as np

from ...statistics.linear import LinearEstimator
from ...support.bits import Array
from ...support.runtime import progress_bar
from ..allocation import balance
from ..families import Compatibility
from ..selection import CoverSearch
from .covariance import CovarianceModel
from .least_squares import LeastSquares

_WORK = 6 * 10**6  # terms × families × rounds
_MAX_ROUNDS = 8
_STEPS = 8
_ROUGH, _FINE = 12, 300  # iterations of conjugate gradients


def tune_shares(estimator: LinearEstimator, model: CovarianceModel) -> LinearEstimator:
    if not model.correlated:
        return estimator  # the grouped mean is then the best there is
    squares = LeastSquares(model, estimator.incidence.families())
    return replace(estimator, tuned_shares=squares.shares(estimator.shots, _FINE))


def tune_shots(squares: LeastSquares, shots: Array, budget: int, floor: float = 1) -> Array:
    floors = np.full(len(shots), floor)
    return balance(lambda n: squares.marginals(n, _ROUGH), shots, floors, budget, _STEPS, 1 / 2)


def tune_families(
    terms: Compatibility,
    model: CovarianceModel,
    families: list[Array],
    shots: Array,
    budget: int,
    cap: int,
) -> tuple[list[Array], Array]:
    """Return at most `cap` families that still cover the terms, and their fractional shots."""
    squares = LeastSquares(model, families)
    shots = tune_shots(squares, shots, budget)
    best = (squares.variance(shots, _ROUGH), families, shots)
    rounds = np.clip(_WORK // (len(terms) * min(cap, 2 * len(families))), 1, _MAX_ROUNDS)
    for _ in progress_bar("Using the reference", range(rounds)):
        hits = squares.hits(shots)
        fresh = _candidates(terms, squares, hits, budget)
        if not fresh:
            break
        squares.add(fresh)
        shots = np.append(shots, [hits[family].min() / 2 for family in fresh])
        # Without a real floor, useless families fade and show themselves.
        shots = tune_shots(squares, shots, budget, floor=1e-3)
        shots = _prune(squares, shots, (len(shots) + cap) // 2)
        shots = _prune(squares, tune_shots(squares, shots, budget, floor=1e-3), cap)
        if len(shots) > cap:
            break
        shots = tune_shots(squares, shots, budget)
        variance = squares.variance(shots, _ROUGH)
        if variance < best[0]:
            best = (variance, squares.families, shots)
    return best[1], best[2]


def _scores(squares: LeastSquares) -> Array:
    """What one more shot of each term would gain if it were measured alone."""
    return squares.duals**2 / squares.model.variances


def _candidates(
    terms: Compatibility, squares: LeastSquares, hits: Array, budget: int
) -> list[Array]:
    """Grow families for uncorrelated terms that have the same duals."""
    selection = CoverSearch(terms, squares.families, budget, _scores(squares) * hits**2, power=1)
    selection.refit()
    selection.add(max(2, len(squares.families) // 6))
    known = {np.sort(family).tobytes() for family in squares.families}
    grown = {np.sort(family).tobytes(): family for family in selection.families}
    return [family for key, family in grown.items() if key not in known]


def _prune(squares: LeastSquares, shots: Array, cap: int) -> Array:
    """Drop the families whose loss costs least, to second order, while the rest still cover."""
    losses = shots**2 * squares.by_family(_scores(squares) / squares.hits(shots))
    coverage, kept = squares.hits(np.ones(len(shots))), np.ones(len(shots), bool)
    excess = len(shots) - cap
    for index in np.argsort(losses, kind="stable"):
        family = squares.families[index]
        if excess > 0 and coverage[family].min() > 1:
            coverage[family] -= 1
            kept[index], excess = False, excess - 1
    squares.keep(kept)
    return shots[kept]
