"""The model near one point: the step from there, and the most that can be gained there."""

from typing import NamedTuple

import numpy as np

from ..support.bits import Array
from .surrogate import Surrogate

_ITERATIONS, _HALVINGS = 4, 4
_SETTLED = 0.03  # radians
_SIGNIFICANT = 2.0  # standard errors
_MULTIPLIERS = np.geomspace(1e-3, 1, 16)  # of the one that suits a plane
_DAMPINGS = np.geomspace(1e-4, 1, 50)
_TINY = 1e-150


class Local(NamedTuple):
    """The posterior at a point, along the eigenvectors of its Hessian, from the least curved."""

    point: Array
    axes: Array
    slopes: Array
    covariance: Array  # of the slopes
    curvatures: Array
    errors: Array  # of the curvatures

    @classmethod
    def of(cls, model: Surrogate, point: Array) -> "Local":
        gradient, hessian = model.derivatives(point)
        curvatures, axes = np.linalg.eigh(hessian)
        covariance, errors = model.doubts(point, axes)
        return cls(point, axes, gradient @ axes, covariance, curvatures, errors)

    @property
    def variances(self) -> Array:
        return np.diag(self.covariance).clip(_TINY)

    @property
    def median_curvature(self) -> float:
        """Unlike the mean, this is not raised by a few stiff angles."""
        return float(np.median(np.abs(self.curvatures)))

    def cautious_curvatures(self, margin: float) -> Array:
        """Lower each by `margin` errors, but below 0 only where the data surely say so."""
        negative = np.minimum(self.curvatures + _SIGNIFICANT * self.errors, 0)
        return (self.curvatures - margin * self.errors).clip(0) + negative

    def signal(self, damping: float) -> float:
        """Return what a damped step seems to gain, over what noise alone would seem to."""
        weights = 1 / (np.abs(self.curvatures) + damping)
        return float((self.slopes**2 @ weights) / (self.variances @ weights))

    def least_sure_axis(self) -> Array:
        """Return the axis that may curve down most, pointing downhill."""
        place = np.argmin(self.curvatures - _SIGNIFICANT * self.errors)
        return -np.copysign(1, self.slopes[place]) * self.axes[:, place]


def most_gain(squared_slopes: Array, curvatures: Array, reach: float) -> float:
    """Bound how far a quadratic falls within a ball.

    For any multiplier μ above minus the least curvature, that is ½ Σ g² / (λ + μ) + ½ μ reach².
    """
    plane = np.sqrt(squared_slopes.sum()) / reach + _TINY
    raised = curvatures - min(curvatures.min(), 0)
    extras = plane * _MULTIPLIERS
    falls = (squared_slopes / (raised + extras[:, None])).sum(axis=1)
    return float((falls + (extras - min(curvatures.min(), 0)) * reach**2).min() / 2)


def lowest_point(model: Surrogate, base: Local, damping: float, radius: float) -> Array:
    """Minimise the mean plus ½ damping · distance², within the radius, by Newton steps."""

    def cost(point: Array) -> float:
        return model.energy(point) + damping * float(np.sum((point - base.point) ** 2)) / 2

    point = base.point
    if base.cautious_curvatures(0)[0] < 0:  # a crest has no slope to follow
        downhill = point - np.copysign(radius / 2, base.slopes[0]) * base.axes[:, 0]
        point = min(point, downhill, key=cost)
    for _ in range(_ITERATIONS):
        gradient, hessian = model.derivatives(point)
        curvatures, axes = np.linalg.eigh(hessian)
        pull = np.abs(curvatures) * ((point - base.point) @ axes) - gradient @ axes
        # More damping shortens the step, and the last of these keeps it within the radius.
        enough = np.linalg.norm(pull) / radius + damping
        dampings = np.append(damping, enough * _DAMPINGS).clip(damping)
        steps = pull / (np.abs(curvatures) + dampings[:, None])
        target = base.point + axes @ steps[np.argmax(np.linalg.norm(steps, axis=1) <= radius)]
        shorter = (point + (target - point) / 2**k for k in range(_HALVINGS))
        before, now = point, cost(point)
        point = next((own for own in shorter if cost(own) < now), point)
        if np.linalg.norm(point - before) < _SETTLED:
            break
    return point
