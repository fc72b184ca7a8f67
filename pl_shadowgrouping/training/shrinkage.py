"""How far to trust a noisy Newton step, and how much energy is left after it.

The minimum lies at a Gaussian distance from an anchor that was chosen before any shot. The size of
that distance is inferred too. So a good anchor is only confirmed, and no noise is added to it,
while a bad one is forgotten.
"""

from typing import NamedTuple

import numpy as np

from ..support.bits import Array

_CAUTION = 0.75  # the quantile of the energy left that is reported
_DRAWS = 400
_SIZES = np.geomspace(1e-5, 10, 80)
_FORESIGHT = 0.8  # standard deviations, by which a round is sized to be the last


class Quadratic(NamedTuple):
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


class Posterior:
    """Where the minimum lies, given the model and the shape of its covariance about the anchor."""

    def __init__(self, model: Quadratic, anchor: Array, shape: Array) -> None:
        prior = np.linalg.cholesky(model.inverse @ shape @ model.inverse.T)
        prior /= np.sqrt((prior**2).sum() / 2)  # so that a gain of 1 is expected from the anchor
        undo = np.linalg.inv(prior)
        noises, basis = np.linalg.eigh(undo @ model.covariance @ undo.T)
        self._noises, modes = noises.clip(1e-15 * noises.max()), prior @ basis
        newton = model.inverse @ (model.point - anchor) - model.slopes
        seen = basis.T @ undo @ newton
        gains = (newton @ newton / 2 + model.noise) * _SIZES
        totals = gains[:, None] + self._noises
        # The prior is flat in the distance, which is the root of the gain.
        logs = (np.log(gains) - (seen**2 / totals + np.log(totals)).sum(axis=1)) / 2
        chances = np.cumsum(np.exp(logs - logs.max()))
        self.evidence = logs.max() + np.log(chances[-1]) - np.linalg.slogdet(prior)[1]
        drawn = np.searchsorted(chances, chances[-1] * (np.arange(_DRAWS) + 0.5) / _DRAWS)
        kept = gains[drawn, None] / totals[drawn]
        mean = kept.mean(axis=0) * seen
        scatter = np.random.default_rng(0).normal(size=kept.shape) * np.sqrt(kept * self._noises)
        losses = (((kept * seen + scatter - mean) @ modes.T) ** 2).sum(axis=1) / 2
        self.minimum: Array = anchor + model.axes @ modes @ mean
        self.remaining = float(np.quantile(losses, _CAUTION))
        self._gain, self._weights = gains[drawn[int(0.4 * _DRAWS)]], (modes**2).sum(axis=0) / 2

    def foreseen(self, growth: float) -> float:
        """Predict `remaining` once the slopes' variance has fallen by this factor."""
        noises = self._noises / growth
        gain = self._gain + _FORESIGHT * np.sqrt(2 / ((self._gain + noises) ** -2).sum())
        parts = self._weights * gain * noises / (gain + noises)
        return float(parts.sum() + _FORESIGHT * np.sqrt(2 * (parts**2).sum()))
