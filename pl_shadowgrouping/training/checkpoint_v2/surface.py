"""A Gaussian process through energies, for few parameters.

Where many gates share an angle, energies around a point tell its slope for far fewer shots and
circuits than shifting each gate does, and they give the whole Hessian too. The process allows for
the higher orders, which would bias a finite difference.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize
from scipy.spatial.distance import cdist

from ...support.bits import Array
from ..interface import Step
from .sampler import SlopeSamplerV2, whole_if_last

_LENGTH, _LENGTH_DOUBT = 1.5, 0.3  # radians, and the deviation of its logarithm
_RADII = (0.7, 0.5, 0.35, 0.25, 0.17, 0.1, 0.05)  # of a round's points, in lengths
_TRUST = 0.6  # lengths
_MISFIT = 0.003  # of the height, at a distance of one length
_FLATTEST = 0.01  # of the largest curvature
_MOST_POINTS = 250
_FIRST_SHOTS = 100  # for each point
_LOOK_AHEAD = 0.5
_CAUTION = 3.0


class _ProcessV2(NamedTuple):
    points: Array
    height: float
    length: float
    root: Array  # Cholesky's factor of the energies' covariance
    weights: Array
    evidence: float
    top: float  # the highest energy, from which the others count

    @classmethod
    def fit(cls, data: Array, centre: Array, height: float, length: float) -> "_ProcessV2":
        """Each row holds an energy, its variance and its point. Far from all, the mean is high."""
        points, energies = data[:, 2:], data[:, 0] - data[:, 0].max()
        prior = height**2 * np.exp(-cdist(points, points, "sqeuclidean") / (2 * length**2))
        # The kernel is only roughly right, so far points must not bend the surface here.
        misfits = _MISFIT * height * (np.linalg.norm(points - centre, axis=1) / length) ** 3
        root = linalg.cholesky(
            prior + np.diag(data[:, 1] + misfits**2 + 1e-10 * height**2), lower=True
        )
        weights = linalg.cho_solve((root, True), energies)
        doubt = (np.log(length / _LENGTH) / _LENGTH_DOUBT) ** 2
        evidence = -(energies @ weights + doubt) / 2 - np.log(np.diag(root)).sum()
        return cls(points, height, length, root, weights, evidence, data[:, 0].max())

    def kernel(self, left: Array, right: Array) -> Array:
        return self.height**2 * np.exp(-cdist(left, right, "sqeuclidean") / (2 * self.length**2))

    def with_slope(self, others: Array, point: Array) -> Array:
        """Return the prior covariance of energies at the others with the slope at a point."""
        return self.kernel(others, point[None]) * (others - point) / self.length**2

    def explained(self, covariances: Array) -> Array:
        return linalg.solve_triangular(self.root, covariances, lower=True)

    def mean(self, point: Array) -> tuple[float, Array]:
        value = self.kernel(point[None], self.points)[0] @ self.weights
        return value, self.weights @ self.with_slope(self.points, point)

    def curvatures(self, point: Array) -> tuple[Array, Array]:
        """Return the Hessian's eigenvalues, made positive, and its eigenvectors."""
        arms = (self.points - point) / self.length**2
        pulls = self.kernel(self.points, point[None])[:, 0] * self.weights
        hessian = (arms.T * pulls) @ arms - np.eye(len(point)) * pulls.sum() / self.length**2
        values, vectors = np.linalg.eigh(hessian)
        least = _FLATTEST * max(np.abs(values).max(), 1e-6 * self.height)
        return np.maximum(np.abs(values), least), vectors

    def lowest_near(self, start: Array, trust: float) -> Array:
        def cost(point: Array) -> tuple[float, Array]:
            (value, slope), offset = self.mean(point), (point - start) / (trust * self.length)
            wall = offset @ offset
            push = 0.4 * wall * offset / (trust * self.length)
            return value / self.height + 0.1 * wall**2, slope / self.height + push

        return optimize.minimize(cost, start, jac=True, options={"gtol": 1e-7}).x

    def expected_loss(self, point: Array) -> float:
        """Return what the doubt about the slope costs, and what a Newton step would gain."""
        values, vectors = self.curvatures(point)
        known = self.explained(self.with_slope(self.points, point)) @ vectors
        variances = (self.height / self.length) ** 2 - (known**2).sum(axis=0)
        return float(((variances + (self.mean(point)[1] @ vectors) ** 2) / values).sum() / 2)


def surface(
    sampler: SlopeSamplerV2, point: Array, rates: Array, tolerance: float | None
) -> Iterator[Step]:
    """Yield each round, which measures the energy at a centre and on a cross around it."""
    size, rng = len(point), np.random.default_rng(0)
    best = centre = point * rates
    data, process, losses = np.empty((0, 2 + size)), None, [np.inf] * 2
    rounds, unit_variance = min(6 + 5 * size, 60), 0.0
    trust, gain, misled = _TRUST, 0.0, False
    shots = sampler.left / rounds
    shots = shots if tolerance is None else min(shots, _FIRST_SHOTS * (2 * size + 1))
    while True:
        turn = np.linalg.qr(rng.normal(size=(size, size)))[0]
        cross = np.vstack([np.zeros(size), turn, -turn])
        shots, before = whole_if_last(shots, sampler.left), sampler.left
        if process is None:
            points = centre + cross * _LENGTH / 2
        else:
            points = _most_telling(process, centre, cross, unit_variance / max(shots, 1))
        energies, variances = sampler.energies(points / rates, shots)
        unit_variance = variances.mean() * (before - sampler.left)
        rows = np.column_stack([energies, np.full(len(points), variances.mean()), points])
        data = np.vstack([data, rows])[-_MOST_POINTS:]
        # The centre shows whether the last step went where the surface said.
        if process is not None:
            rise = energies[0] - process.top - process.mean(centre)[0]
            misled = rise > 3 * np.sqrt(variances.mean()) + max(gain, 0) / 2
            trust = max(trust / 2, 0.1) if misled else min(1.3 * trust, _TRUST)
        process = _refitted(data, centre, process)
        previous, best = best, process.lowest_near(centre, trust)
        gain = process.mean(previous)[0] - process.mean(best)[0]
        losses.append(process.expected_loss(best) + max(gain, 0))
        remaining = _CAUTION * max(losses[-1], np.mean(losses[-3:]) / 2)
        yield Step(centre / rates, energies[0], variances.mean(), best / rates, remaining)
        # Measuring ahead of the best point follows a valley faster.
        centre = best
        if len(losses) > 3 and not misled:
            centre = best + _LOOK_AHEAD * (best - previous)
        if tolerance is not None:
            needed = (
                np.clip(_CAUTION * losses[-1] / tolerance, 1, 2) if gain < losses[-1] / 2 else 1
            )
            shots = min((before - sampler.left) * needed, max(sampler.left / 4, shots))


def _refitted(data: Array, centre: Array, earlier: _ProcessV2 | None) -> _ProcessV2:
    """Climb the evidence by one step in the height and the length."""
    height = earlier.height if earlier else 2 * np.sqrt(data[:, 0].var() + data[:, 1].mean())
    height = max(height, data[:, 0].std())  # a start on a plateau shows too little of it
    length = earlier.length if earlier else _LENGTH
    changes = ((1, 1), (1.3, 1), (0.77, 1), (1.15, 1.12), (0.87, 0.9))
    fits = (_ProcessV2.fit(data, centre, height * up, length * out) for up, out in changes)
    return max(fits, key=lambda process: process.evidence)


def _most_telling(process: _ProcessV2, centre: Array, cross: Array, variance: float) -> Array:
    """Size the cross: wide against shot noise, and narrow against the higher orders."""
    values, vectors = process.curvatures(centre)
    known = process.explained(process.with_slope(process.points, centre))

    def points(radius: float) -> Array:
        reaches = np.minimum(radius * (values.max() / values) ** 0.25, 1) * process.length
        return centre + (cross * reaches) @ vectors.T

    def worth(new: Array) -> float:
        seen = process.explained(process.kernel(process.points, new))
        noise = (variance + 1e-10 * process.height**2) * np.eye(len(new))
        links = (process.with_slope(new, centre) - seen.T @ known) @ vectors / np.sqrt(values)
        return (
            links * np.linalg.solve(process.kernel(new, new) - seen.T @ seen + noise, links)
        ).sum()

    return max(map(points, _RADII), key=worth)
