"""A Gaussian process through measured energies and slopes, around a quadratic guess.

The energy is modelled as ½ uᵀGu + a + b·u + f(u), where u is the offset from a centre, G is the
guess at the Hessian, and f has the kernel height² exp(−|u − u'|² / 2 length²). That kernel suits a
sum of waves of bounded frequency, and lets the model bend with a valley.

If all slopes of a round count as equally noisy, those across the span of the points separate from
those along it. The cost therefore grows with the number of points, and hardly with that of angles.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from ..support.bits import Array

_JITTER = 1e-11  # of a variance, which keeps the covariance positive in floating point
_FLAT = 1e-9  # radians; the points do not span a direction in which they differ by less


class Readings(NamedTuple):
    """What was measured, with a row for each point. Either all points have slopes, or none."""

    points: Array
    energies: Array
    energy_variances: Array
    slopes: Array
    slope_variances: Array  # one number for each point
    stale: Array  # whether it is of an earlier energy, which differs by a constant and a tilt


class Kernel(NamedTuple):
    """The sizes that the prior allows."""

    height: float
    length: float
    level: float  # the deviation of a
    tilt: float  # the deviation of each entry of b


class Surrogate:
    """The posterior of the energy. All points are offsets from the centre."""

    def __init__(self, readings: Readings, guess: Array, kernel: Kernel) -> None:
        self.guess, self.kernel, self._points = guess, kernel, readings.points
        points, count, sloped = readings.points, len(readings.points), len(readings.slopes)
        self._sloped = sloped
        _, sizes, axes = np.linalg.svd(points, full_matrices=False)
        self._span = axes[sizes > _FLAT].T
        self._places = points @ self._span
        pulls = points @ guess
        energies = readings.energies - (pulls * points).sum(axis=1) / 2
        slopes = readings.slopes - pulls[:sloped]
        along = slopes @ self._span
        across = slopes - along @ self._span.T

        inner, outer = self._covariances(readings)
        self._inner, self._outer = _factor(inner), _factor(outer)
        seen = np.concatenate([energies, along.ravel()])
        solved, sideways = _solve(self._inner, seen), _solve(self._outer, across)
        self._by_energy, self._by_slope = solved[:count], np.zeros(points.shape)
        self._by_slope[:sloped] = sideways + solved[count:].reshape(along.shape) @ self._span.T
        self._tilt = kernel.tilt**2 * (self._by_energy @ points + self._by_slope.sum(axis=0))
        others = points.shape[1] - self._span.shape[1]
        self.evidence = float(
            -(seen @ solved + (across * sideways).sum()) / 2
            - np.log(np.diag(self._inner)).sum()
            - others * np.log(np.diag(self._outer)).sum()
        )

    def _covariances(self, readings: Readings) -> tuple[Array, Array]:
        """Return that of the energies and the slopes along the span, and that of a slope across."""
        (height, length, level, tilt), places, sloped = self.kernel, self._places, self._sloped
        count, rank = places.shape
        links = height**2 * np.exp(-cdist(places, places, "sqeuclidean") / (2 * length**2))
        both_stale = np.outer(readings.stale, readings.stale)
        tilts = tilt**2 + both_stale * (height / length) ** 2
        levels = level**2 + both_stale * (height + np.abs(readings.energies).max()) ** 2
        energies = links + levels + tilts * (places @ places.T) + np.diag(readings.energy_variances)
        if not sloped:
            return energies, np.zeros((0, 0))
        arms = (places[:, None] - places) / length**2
        outer = links / length**2 + tilts + np.diag(readings.slope_variances)
        mixed = (links[..., None] * arms + tilts[..., None] * places[:, None]).reshape(count, -1)
        slopes = -(links[..., None] * arms).transpose(0, 2, 1)[..., None] * arms[:, None]
        slopes[:, np.arange(rank), :, np.arange(rank)] += outer
        return np.block(
            [[energies, mixed], [mixed.T, slopes.reshape(count * rank, -1 if rank else 0)]]
        ), outer

    def _parts(self, point: Array) -> tuple[Array, Array, Array]:
        height, length = self.kernel[:2]
        arms = (point - self._points) / length**2
        links = height**2 * np.exp(-(arms**2).sum(axis=1) * length**2 / 2)
        return arms, links, links * (self._by_energy + (self._by_slope * arms).sum(axis=1))

    def energy(self, point: Array) -> float:
        """Return the mean, up to a constant."""
        return float(self._parts(point)[2].sum() + (self._tilt + self.guess @ point / 2) @ point)

    def derivatives(self, point: Array) -> tuple[Array, Array]:
        """Return the mean's gradient and Hessian."""
        (arms, links, terms), square = self._parts(point), self.kernel.length**2
        pushes = links[:, None] * self._by_slope / square
        gradient = self._tilt + self.guess @ point + pushes.sum(axis=0) - terms @ arms
        mixed = pushes.T @ arms
        hessian = self.guess + (arms.T * terms) @ arms - mixed - mixed.T
        return gradient, hessian - np.eye(len(point)) * terms.sum() / square

    def doubts(self, point: Array, axes: Array) -> tuple[Array, Array]:
        """Return the slopes' covariance along orthonormal axes, and each curvature's error."""
        (height, length, _, tilt), (arms, links, _) = self.kernel, self._parts(point)
        square, sloped, turned = length**2, self._sloped, arms @ axes
        # The prior covariances of the readings with each axis's slope and with its curvature.
        first = -links[:, None] * turned
        second = links[:, None] * (turned**2 - 1 / square)
        of_energies = np.hstack([first + tilt**2 * self._points @ axes, second])
        of_slopes = np.zeros((0, len(point), 2 * len(point)))
        if sloped:
            arms, shared = arms[:, :, None], (links / square)[:, None, None]
            of_slope = (shared + tilt**2) * axes + arms * first[:, None]
            of_curvature = arms * second[:, None] - 2 * shared * turned[:, None] * axes
            of_slopes = np.concatenate([of_slope, of_curvature], axis=2)
        along = self._span.T @ of_slopes
        across = (of_slopes - self._span @ along).reshape(sloped, 2 * len(point) ** 2)
        width = 2 * len(point)
        known = np.vstack(
            [
                _whiten(self._inner, np.vstack([of_energies, along.reshape(-1, width)])),
                _whiten(self._outer, across).reshape(-1, width),
            ]
        )
        slopes, curvatures = np.hsplit(known, 2)
        covariance = (height**2 / square + tilt**2) * np.eye(len(point)) - slopes.T @ slopes
        variances = 3 * (height / square) ** 2 - (curvatures**2).sum(axis=0)
        return covariance, np.sqrt(variances.clip(0))


def _factor(covariance: Array) -> Array:
    covariance[np.diag_indices_from(covariance)] *= 1 + _JITTER
    return linalg.cholesky(covariance, lower=True, check_finite=False)


def _whiten(root: Array, values: Array) -> Array:
    if not len(root):
        return values
    return linalg.solve_triangular(root, values, lower=True, check_finite=False)


def _solve(root: Array, values: Array) -> Array:
    return linalg.cho_solve((root, True), values, check_finite=False) if len(root) else values
