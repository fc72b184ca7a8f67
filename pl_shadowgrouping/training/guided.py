"""The step while the Clifford expansion holds: its Hessian is known, and its minimum is a prior."""

from typing import NamedTuple

import numpy as np

from ..support.bits import Array
from .fitting import Fit
from .local import Local
from .prior import Guide
from .saddles import SaddleProbes
from .shrinkage import Posterior, Quadratic

LONGEST_TURN = 0.8  # radians, for one parameter in one step
_LEAST_CURVATURE = 0.1  # of the typical one
_ALONG = 6.0  # the variance along the free step, over that in all other directions
_GROWTHS = np.geomspace(1, 6, 20)  # of a round over all before it; a small one wastes circuits
_PROBE_GROWTH = 5.0  # at most, beyond the rest's; a probe is often clear sooner than foreseen
# Gates that have turned far from 0 are coupled in ways that the expansion does not show.
_COUPLING, _MOST_ERROR = 1.5, 1.2  # the Hessian's relative error: per squared radian, and at most
BUDGET_GROWTH = 3.0  # where no tolerance is given


class GuidedStep(NamedTuple):
    offset: Array  # of the new best point from the centre, in the guide's scales
    remaining: float
    is_cut: bool  # whether the radius shortened it
    quadratic: Quadratic
    posterior: Posterior


def guided_step(
    fit: Fit, base: Local, guide: Guide, centre: Array, anchor: Array, noise: Array, radius: float
) -> GuidedStep:
    """`noise` holds the variances of the latest slopes, which the model took to be equal."""
    scales, active = guide.scales, guide.active
    roots = np.sqrt(np.maximum(np.abs(base.curvatures), _LEAST_CURVATURE * fit.curvature))
    spread = base.axes.T * np.sqrt(noise / noise.mean()) @ base.axes / roots[:, None]
    model = Quadratic(
        centre[active] * scales + base.point,
        base.axes / roots,
        (base.axes * roots).T,
        base.slopes / roots,
        spread @ base.covariance @ spread.T,
    )
    curvatures = np.diag(fit.model.guess)
    posterior = _posterior(model, anchor[active] * scales, guide.minimum * scales, curvatures)
    step = posterior.minimum - model.point
    # No round has yet seen whether the step gains what the model says.
    widest = np.abs(centre[active] * guide.rates).max()
    error = min(max(guide.doubt(centre) / 2, _COUPLING * widest**2), _MOST_ERROR)
    unseen = error**2 * ((model.inverse @ step) ** 2).sum() / 2
    remaining = posterior.remaining + unseen
    excess = np.abs(step / scales * guide.rates).max() / radius
    if excess > 1:
        step, remaining = step / excess, remaining + model.decrement
    return GuidedStep(base.point + step, remaining, excess > 1, model, posterior)


def _posterior(model: Quadratic, start: Array, predicted: Array, curvatures: Array) -> Posterior:
    """Anchor the search at the start or at the predicted minimum, as the slopes bear out."""
    gains = curvatures * predicted**2  # the free step errs most where it is long
    shape = np.diag((1 + gains / (gains.mean() or 1)) / curvatures)
    # A device that turns every gate too far moves the minimum along that step.
    along = np.outer(predicted, predicted) * _ALONG * len(gains) / (gains.sum() or 1)
    found = [Posterior(model, predicted, own) for own in (shape, shape + along)]
    if not np.allclose(start, predicted):
        found.append(Posterior(model, start, np.diag(1 / curvatures)))
    return max(found, key=lambda posterior: posterior.evidence)


def guided_growth(
    posterior: Posterior, probes: SaddleProbes, tolerance: float | None
) -> tuple[float, float]:
    """Return the next round over all before it, and how many times faster the probes grow."""
    if tolerance is None:
        return BUDGET_GROWTH, 1.0
    growth = next((g for g in _GROWTHS if posterior.foreseen(1 + g) < tolerance), _GROWTHS[-1])
    spare = tolerance - posterior.foreseen(1 + growth)
    enough = (g for g in _GROWTHS if g >= _PROBE_GROWTH or probes.remaining(1 + g) < spare)
    return float(growth), float(max(next(enough) / growth, 1))
