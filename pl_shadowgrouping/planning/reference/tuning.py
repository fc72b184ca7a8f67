"""Families, shots and shares for the variance that a reference predicts, by column generation."""

from dataclasses import replace

import numpy as np

from ...statistics.linear import LinearEstimator
from ...support.bits import Array
from ...support.runtime import progress_bar
from ..families import TermsToGroup
from ..selection import FAMILIES_PER_NEW_ONE, AllocationCost, CoverSearch
from .covariance import CovarianceModel
from .least_squares import FADED, FINE, ROUGH, LeastSquares, mend_shares

_WORK = 6 * 10**6  # terms × families × rounds
_MAX_ROUNDS = 8


def least_squares(model: CovarianceModel, families: list[Array]) -> LeastSquares:
    precision, effort = model.precision(families), model.reference.effort
    return LeastSquares(model.table.coeffs, families, precision, model.reach, effort)


def tune_shares(estimator: LinearEstimator, model: CovarianceModel) -> LinearEstimator:
    if not model.correlated:
        return estimator  # the grouped mean is then the best there is
    incidence = estimator.incidence
    weights = least_squares(model, incidence.families()).weights(estimator.shots, FINE)
    shares = mend_shares(weights / model.table.coeffs[incidence.terms], incidence, estimator.shares)
    return replace(estimator, tuned_shares=shares)


def tune_families(
    terms: TermsToGroup, model: CovarianceModel, start: CoverSearch, cap: int
) -> tuple[list[Array], Array]:
    """Return at most `cap` families that still cover the terms, and their fractional shots."""
    squares, budget = least_squares(model, start.families), start.budget
    shots = squares.allocate(start.shots, budget)
    best = (squares.variance(shots, ROUGH), start.families, shots)
    rounds = np.clip(_WORK // (len(terms) * min(cap, 2 * len(shots))), 1, _MAX_ROUNDS)
    for _ in progress_bar("Using the reference", range(rounds)):
        hits = squares.hits(shots)
        fresh = _candidates(terms, squares.families, _scores(squares, model) * hits**2, budget)
        if not fresh:
            break
        squares.add(fresh, model.precision(fresh))
        shots = np.append(shots, [hits[family].min() / 2 for family in fresh])
        for kept in ((len(shots) + cap) // 2, cap):
            shots = squares.allocate(shots, budget, FADED)
            shots = _prune(squares, _scores(squares, model), shots, kept)
        if len(shots) > cap:
            break
        shots = squares.allocate(shots, budget)
        variance = squares.variance(shots, ROUGH)
        if variance < best[0]:
            best = (variance, squares.families, shots)
    return best[1], best[2]


def _scores(squares: LeastSquares, model: CovarianceModel) -> Array:
    """What one more shot of each term would gain if it were measured alone."""
    return squares.duals**2 / model.variances


def _candidates(
    terms: TermsToGroup, families: list[Array], stakes: Array, budget: int
) -> list[Array]:
    """Grow families for uncorrelated terms that have the same duals."""
    selection = CoverSearch(terms, families, budget, AllocationCost(stakes, power=1))
    selection.refit()
    selection.add(max(2, len(families) // FAMILIES_PER_NEW_ONE))
    known = set(map(_key, families))
    grown = {_key(family): family for family in selection.families}
    return [family for key, family in grown.items() if key not in known]


def _key(family: Array) -> bytes:
    return np.sort(family).astype(np.int32).tobytes()


def _prune(squares: LeastSquares, scores: Array, shots: Array, cap: int) -> Array:
    """Drop the families whose loss costs least, to second order, while the rest still cover."""
    losses = shots**2 * squares.membership.by_family(scores / squares.hits(shots))
    coverage, kept = squares.hits(np.ones(len(shots))), np.ones(len(shots), bool)
    excess = len(shots) - cap
    for index in np.argsort(losses, kind="stable"):
        family = squares.families[index]
        if excess > 0 and coverage[family].min() > 1:
            coverage[family] -= 1
            kept[index], excess = False, excess - 1
    squares.keep(kept)
    return shots[kept]
