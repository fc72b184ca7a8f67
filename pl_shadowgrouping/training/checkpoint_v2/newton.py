"""Newton steps in few rounds of growing size, where a fair guess at the Hessian is known."""

from collections.abc import Generator
from dataclasses import dataclass

import numpy as np

from ...support.bits import Array
from ..interface import Step
from ..sampler import SlopeRequest, Slopes
from . import quadratic
from .saddles import SaddleProbesV2
from .sampler import SlopeSamplerV2, whole_if_last
from .shrinkage import PosteriorV2

_SHOTS_PER_GATE = 1000  # in the first round
_GROWTHS = np.geomspace(1.5, 10, 20)  # of a round over all before it; a small one wastes circuits
_TRIAL_GROWTH = 5.0  # at most, beyond the rest's; a trial is often clear sooner than foreseen
_FAR = 30  # times its noise: a decrement at which the model's error matters more than shots do
_RADIUS = 0.8  # radians
_DOUBT, _DOUBT_PER_RADIAN, _BLIND_DOUBT = 0.15, 0.5, 1.0
_SCATTER = 0.2  # of the gates' curvatures about the guess, beyond a common factor
_ALONG = 6.0  # the variance along the free step, over that in all other directions
_MOST_ROUNDS = 40
_SURE = 5.0  # standard errors


@dataclass(frozen=True, eq=False)
class GuessV2:
    """What is known before any shot. All but `point` and `active` are of the active parameters."""

    point: Array
    active: Array  # the parameters that move
    rates: Array  # radians for each unit of a parameter
    hessian: Array | None = None  # positive definite
    own_curvatures: Array | None = None  # what the shifted circuits would show, if it were right
    predicted: Array | None = None  # the minimum, by the free step


def newton(
    sampler: SlopeSamplerV2, guess: GuessV2, trials: SaddleProbesV2, tolerance: float | None
) -> Generator[Step, None, Array]:
    """Yield each round. Return a point to go on from, if this search does not suit the energy."""
    active, rates, point = guess.active, guess.rates, guess.point.copy()
    radius, rounds = _RADIUS, list[Slopes]()
    importance = np.zeros(len(point))
    importance[active] = 1 if guess.hessian is None else np.diag(np.linalg.inv(guess.hessian))
    shots = min(_SHOTS_PER_GATE * len(active), sampler.left / 13)
    base, slopes, effort = None, np.empty(0), 1.0
    for _ in range(_MOST_ROUNDS):
        asked = trials.questions(point, effort**2 * importance.max())
        whole, *tried = sampler.slopes(
            [SlopeRequest(point, importance), *asked], whole_if_last(shots, sampler.left)
        )
        trials.record(tried)
        rounds.append(latest := whole.of(active))
        overshot = base is not None and _has_risen(base, slopes, latest)
        if base is not None and overshot:
            radius = np.abs((latest.point - base.point) * rates).max() / 2
        else:
            base, radius = latest, min(2 * radius, _RADIUS)
        curvatures, variances, amplitudes = quadratic.curvatures(rounds, base.point, rates)
        hessian, doubt = np.diag(amplitudes), _BLIND_DOUBT
        if guess.hessian is not None:
            hessian = _rescaled(guess, curvatures, variances)
            doubt = _DOUBT + _DOUBT_PER_RADIAN * float(np.linalg.norm(base.point * rates))
        model = quadratic.fit(rounds, base.point, rates, hessian, doubt)
        posterior = _posterior(model, guess, np.diag(hessian))
        step, slopes = posterior.minimum - base.point, model.slopes @ model.inverse
        length = np.abs(step * rates).max()
        # No round has yet seen whether the step gains what the model says.
        unseen = min(doubt / 2, 1) ** 2 * ((model.inverse @ step) ** 2).sum() / 2
        remaining = posterior.remaining + unseen + trials.remaining()
        if length > radius:
            step, remaining = step * radius / length, remaining + model.decrement
        point = point.copy()
        point[active] = base.point + step
        # At the top of a wave there is no slope, but much to gain.
        crests = (curvatures < -_SURE * np.sqrt(variances)) & (np.abs(step * rates) < 0.1)
        downhill = trials.downhill()
        stuck = downhill is not None or crests.any()
        remaining = np.inf if stuck else remaining
        yield Step(whole.point, whole.energy, whole.energy_variance, point, remaining)
        if stuck:
            return point if downhill is None else point + downhill
        importance[active] = (model.axes**2).sum(axis=1)
        last = sum(answer.shots for answer in (whole, *tried))
        noise = importance[active] @ latest.variances / 2
        if overshot or length > radius or model.decrement > _FAR * noise:
            shots = min(last * (1 if overshot or length > radius else 2), sampler.left / 6)
        else:
            each_trial = (last / whole.shots - 1) / effort / max(len(tried), 1)
            growth, effort = _growth(posterior, trials, tolerance)
            worth = whole.shots * noise / model.noise  # the shots to which all rounds amount
            shots = worth * growth * (1 + effort * each_trial * len(trials))
    return point


def _has_risen(before: Slopes, slopes: Array, after: Slopes) -> bool:
    """Tell whether a step went uphill, by the trapezoid rule or by the energies themselves."""
    step = after.point - before.point
    rise, error = (slopes + after.gradient) @ step, np.sqrt(after.variances @ step**2)
    spread = np.sqrt(before.energy_variance + after.energy_variance)
    return bool(rise > 2.5 * error or after.energy - before.energy > 4 * spread)


def _rescaled(guess: GuessV2, curvatures: Array, variances: Array) -> Array:
    """Let the device correct the guess: by a common factor, as noise gives, and gate by gate."""
    assert guess.hessian is not None and guess.own_curvatures is not None
    ratios = curvatures / guess.own_curvatures
    precisions = 1 / (variances / guess.own_curvatures**2 + _SCATTER**2)
    common = np.clip((precisions @ ratios + 4) / (precisions.sum() + 4), 0.02, 50)
    own = common + (ratios - common) * precisions * _SCATTER**2
    roots = np.sqrt(np.maximum(own, common / 2))
    return guess.hessian * np.outer(roots, roots)


def _posterior(model: quadratic.QuadraticV2, guess: GuessV2, curvatures: Array) -> PosteriorV2:
    """Anchor the search at the start or at the predicted minimum, as the slopes bear out."""
    start, found = guess.point[guess.active], []
    if (predicted := guess.predicted) is not None:
        gains = curvatures * predicted**2  # the free step errs most where it is long
        shape = np.diag((1 + gains / (gains.mean() or 1)) / curvatures)
        # A device that turns every gate too far moves the minimum along that step.
        along = np.outer(predicted, predicted) * _ALONG * len(gains) / (gains.sum() or 1)
        found += [PosteriorV2(model, predicted, own) for own in (shape, shape + along)]
    if predicted is None or (start != predicted).any():
        found.append(PosteriorV2(model, start, np.diag(1 / curvatures)))
    return max(found, key=lambda posterior: posterior.evidence)


def _growth(
    posterior: PosteriorV2, trials: SaddleProbesV2, tolerance: float | None
) -> tuple[float, float]:
    """Return the next round over all before it, and how many times faster the trials grow."""
    if tolerance is None:
        return 3.0, 1.0
    growth = next((g for g in _GROWTHS if posterior.foreseen(1 + g) < tolerance), _GROWTHS[-1])
    spare = tolerance - posterior.foreseen(1 + growth)
    enough = (g for g in _GROWTHS if g >= _TRIAL_GROWTH or trials.remaining(1 + g) < spare)
    return float(growth), float(max(next(enough) / growth, 1))
