"""A quadratic model of the energy, fitted to the slopes of all rounds."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ...support.bits import Array
from ..sampler import Slopes

_BENDING = 0.25  # the relative error of a predicted change of slope, for each radian of distance
_LEAST_EIGENVALUE = 0.1  # relative to the guess at the Hessian
_LEAST_CURVATURE = 0.15  # of their mean


class QuadraticV2(NamedTuple):
    """E(point + axes @ z) ≈ E(point) + slopes · z + z²/2."""

    point: Array
    axes: Array
    inverse: Array  # of the axes
    slopes: Array
    covariance: Array  # of the slopes

    @property
    def decrement(self) -> float:
        """The energy that a Newton step seems to gain, its noise included."""
        return float(self.slopes @ self.slopes / 2)

    @property
    def noise(self) -> float:
        """The energy that a Newton step loses through noise."""
        return float(np.trace(self.covariance) / 2)


def curvatures(rounds: Sequence[Slopes], point: Array, rates: Array) -> tuple[Array, Array, Array]:
    """Return each parameter's curvature at a point, its variance, and the amplitude of its wave."""
    distances = np.linalg.norm((np.array([r.point for r in rounds]) - point) * rates, axis=1)
    measured = np.array([r.curvatures for r in rounds])
    drifts = _BENDING * np.outer(distances, np.abs(measured[-1]) + np.abs(measured[-1]).mean()) / 2
    weights = 1 / (np.array([r.curvature_variances for r in rounds]) + drifts**2)
    mean = np.average(measured, axis=0, weights=weights)
    slopes = np.average([r.gradient for r in rounds], axis=0, weights=weights)
    variances = 1 / weights.sum(axis=0)
    amplitudes = np.sqrt(mean**2 + (slopes * rates) ** 2 + variances) / rates**2
    return mean, variances, np.maximum(amplitudes, _LEAST_CURVATURE * amplitudes.mean()) * rates**2


def fit(
    rounds: Sequence[Slopes], point: Array, rates: Array, guess: Array, doubt: float
) -> QuadraticV2:
    """Regress the slopes on the points, for a Hessian within a relative `doubt` of the `guess`.

    In coordinates u where the guess is 1, the slopes are a + (1 + B)u. With equal noise in all of
    them, the symmetric ridge estimate of B is explicit in the eigenbasis of the points' scatter.
    """
    size, root = len(point), np.linalg.cholesky(guess)
    whiten = linalg.solve_triangular(root, np.eye(size), lower=True)
    offsets = np.array([r.point for r in rounds]) - point
    places, variances = offsets @ root, np.array([r.variances for r in rounds])
    residuals = np.array([r.gradient for r in rounds]) @ whiten.T - places
    # A far round counts for less, since the energy is not quadratic.
    bent = _BENDING**2 * ((offsets * rates) ** 2).sum(axis=1) * (places**2).mean(axis=1)
    precisions = 1 / (variances @ (whiten**2).mean(axis=0) + bent)
    weights = precisions / precisions.sum()
    centre, mean = weights @ places, weights @ residuals
    spread = (places - centre) * precisions[:, None]
    scatter, basis = np.linalg.eigh(spread.T @ (places - centre))
    totals = scatter.clip(0)[:, None] + scatter.clip(0) + size / doubt**2
    products = basis.T @ ((residuals - mean).T @ spread) @ basis
    correction = basis @ ((products + products.T) / totals) @ basis.T
    unsure = weights**2 @ bent + ((centre @ basis) ** 2 / np.diag(totals)).sum()
    covariance = (whiten * (weights**2 @ variances)) @ whiten.T + unsure * np.eye(size)
    values, vectors = np.linalg.eigh(np.eye(size) + correction)
    roots = np.sqrt(np.maximum(np.abs(values), _LEAST_EIGENVALUE))
    scaled = vectors / roots
    return QuadraticV2(
        point,
        whiten.T @ scaled,
        (root @ vectors * roots).T,
        (mean - correction @ centre) @ scaled,
        scaled.T @ covariance @ scaled,
    )
