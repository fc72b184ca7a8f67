"""Fitting the `Surrogate` to the rounds so far. Each round climbs the evidence by one step."""

from typing import NamedTuple

import numpy as np

from ..support.bits import Array
from .prior import Guide
from .state import History, SearchState
from .surrogate import Kernel, Readings, Surrogate
from .tuning import Tuning

_WIDE = 3.0  # times what was measured: a prior that leaves a number to the data
_DRIFT = 0.125  # the relative change of a gate's curvature over one radian
_DOUBT_STEP, _DOUBT_SPREAD = 1.2, 0.7  # the latter is the deviation of its logarithm
_LENGTH_SPREAD = 0.3
# The factors of height and length that a cross tries, in even and in odd rounds.
_CHANGES = ((1, 1), (1.15, 1.12), (0.87, 0.9)), ((1, 1), (1.3, 1), (0.77, 1))
_LEAST_VARIANCE = 1e-10  # of the squared height
_SURE = 5.0  # standard errors


class Fit(NamedTuple):
    """A model around the round's centre, in coordinates u = (x − centre) · scales."""

    model: Surrogate
    curvature: float  # of one parameter, as a rule
    size: float  # what `SearchState.size` keeps: the height for a cross, and otherwise the doubt
    crests: Array  # for each parameter, whether its gates surely curve down


def fit_cross(history: History, state: SearchState, scales: Array, tuning: Tuning) -> Fit:
    """Far from all points the mean is the highest energy, so steps stay near the data."""
    points = (history.points - state.centre) * scales
    energies, variances = history.energies - history.energies.max(), history.energy_variances
    count, distances = len(scales), np.linalg.norm(points, axis=1)
    height = state.size or 2 * np.sqrt(energies.var() + variances.mean())
    height = max(height, energies.std())  # a start on a plateau shows too little of it
    fits = []
    for up, out in _CHANGES[state.rounds % 2]:
        kernel = Kernel(height * up, (state.length or tuning.length) * out, 0, 0)
        misfits = (tuning.misfit * (distances / kernel.length) ** 3) ** 2 + _LEAST_VARIANCE
        noise = variances + misfits * kernel.height**2
        readings = Readings(points, energies, noise, history.slopes, np.zeros(0), history.stale)
        model = Surrogate(readings, np.zeros((count, count)), kernel)
        surprise = (np.log(kernel.length / tuning.length) / _LENGTH_SPREAD) ** 2 / 2
        fits.append((model.evidence - surprise, model))
    model = max(fits, key=lambda pair: pair[0])[1]
    height, length = model.kernel[:2]
    return Fit(model, height / length**2, height, np.zeros(count, bool))


def fit_slopes(history: History, state: SearchState, scales: Array, tuning: Tuning) -> Fit:
    """Guess the Hessian from the gates' own curvatures."""
    curvatures, variances = _pooled_curvatures(history, state.centre, scales, slice(None))
    # A gate's wave has this amplitude, which is its curvature at the bottom.
    typical = np.sqrt(curvatures**2 + (history.slopes[-1] / scales) ** 2 + variances).mean()
    typical = max(typical, _steepest_change(history, scales) / np.sqrt(len(scales)))
    guess, doubt = np.diag(tuning.diagonal * curvatures), state.size or tuning.doubt
    other = doubt * _DOUBT_STEP if state.rounds % 2 else doubt / _DOUBT_STEP
    crests = _crests(curvatures, variances)
    fits = []
    for own in (doubt, other) if state.size else (doubt,):
        model = _through(history, state.centre, scales, slice(None), guess, typical, own, tuning)
        surprise = (np.log(own / tuning.doubt) / _DOUBT_SPREAD) ** 2 / 2
        fits.append((model.evidence - surprise, Fit(model, typical, own, crests)))
    return max(fits, key=lambda pair: pair[0])[1]


def fit_guided(history: History, centre: Array, guide: Guide, tuning: Tuning) -> Fit:
    """Take the Hessian from the expansion, as the gates' own curvatures correct it."""
    scales, active = guide.scales, guide.active
    curvatures, variances = _pooled_curvatures(history, centre, scales, active)
    guess = guide.corrected(curvatures * scales**2, variances * scales**4)
    guess, doubt = guess / np.outer(scales, scales), guide.doubt(centre) / np.sqrt(2 * len(active))
    typical = np.diag(guess).mean()
    model = _through(history, centre, scales, active, guess, typical, doubt, tuning)
    return Fit(model, typical, doubt, _crests(curvatures, variances))


def _crests(curvatures: Array, variances: Array) -> Array:
    return curvatures < -_SURE * np.sqrt(variances)


def _steepest_change(history: History, scales: Array) -> float:
    """Return the most by which the slopes surely changed for each radian, from round to round.

    The gates' own curvatures miss what a classical term or a product of parameters adds.
    """
    changes = np.linalg.norm(np.diff(history.slopes / scales, axis=0), axis=1)
    variances = (history.slope_variances / scales**2).sum(axis=1)
    sure = changes - _WIDE * np.sqrt(variances[1:] + variances[:-1])
    distances = np.linalg.norm(np.diff(history.points * scales, axis=0), axis=1)
    counts = (distances > 0) & (np.diff(history.stale) == 0)
    return float((sure[counts] / distances[counts]).max(initial=0))


def _pooled_curvatures(
    history: History, centre: Array, scales: Array, active: Array | slice
) -> tuple[Array, Array]:
    """Return each parameter's own curvature at the centre, and its variance."""
    distances = np.linalg.norm((history.points - centre)[:, active] * scales, axis=1)
    measured = history.curvatures[:, active] / scales**2
    drifts = _DRIFT * np.outer(distances, np.abs(measured[-1]) + np.abs(measured[-1]).mean())
    weights = 1 / (history.curvature_variances[:, active] / scales**4 + drifts**2)
    return np.average(measured, axis=0, weights=weights), 1 / weights.sum(axis=0)


def _through(
    history: History,
    centre: Array,
    scales: Array,
    active: Array | slice,
    guess: Array,
    typical: float,
    doubt: float,
    tuning: Tuning,
) -> Surrogate:
    points, slopes = (
        (history.points - centre)[:, active] * scales,
        history.slopes[:, active] / scales,
    )
    variances = (history.slope_variances[:, active] / scales**2).mean(axis=1)
    distances = np.linalg.norm(points, axis=1)
    misfits = tuning.misfit * typical * distances**2
    readings = Readings(
        points,
        history.energies - history.energies[-1],
        history.energy_variances + (misfits * distances) ** 2,
        slopes,
        variances + misfits**2 / len(scales),
        history.stale,
    )
    height = doubt * typical * tuning.length**2
    level = _WIDE * (height + np.sqrt(history.energy_variances[-1]))
    tilt = _WIDE * np.sqrt((slopes**2).mean() + variances.mean()) + typical
    return Surrogate(readings, guess, Kernel(height, tuning.length, level, tilt))
