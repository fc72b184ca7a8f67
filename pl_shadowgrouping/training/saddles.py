"""Trying the directions in which a point without slope may yet curve down."""

from collections.abc import Sequence

import numpy as np

from ..support.bits import Array
from .expansion import Expansion
from .sampler import SlopeRequest, Slopes

MOST_DIRECTIONS = 6
_DISTANCE = 0.55  # radians; a well that is narrower is also shallow
_REACH = 0.45  # radians, over which a fall counts
_LEAST_PART = 0.15  # of a direction's largest component
_SURE, _CLEAR = 4.0, 2.0  # standard errors, for a fall and for a rise; a false fall costs the guide
_EFFORT = 0.4  # of the shots that the same slope would get if it were a parameter's


def soft_directions(expansion: Expansion, chosen: Array, margin: float) -> list[Array]:
    """Return the directions without slope among the chosen, that curve up by less than `margin`."""
    if not len(chosen):
        return []
    part = expansion.of(chosen)
    speeds = np.where(part.speeds > 0, part.speeds, 1)
    values, vectors = np.linalg.eigh(part.hessian / np.outer(speeds, speeds))
    level = np.abs(part.gradient / speeds @ vectors) <= 1e-6 * np.abs(part.hessian).max()
    directions = []
    for vector in vectors.T[(values < margin) & level]:
        vector = np.where(np.abs(vector) > _LEAST_PART * np.abs(vector).max(), vector, 0)
        directions.append(np.zeros(len(expansion.gradient)))
        directions[-1][chosen] = _DISTANCE * vector / np.linalg.norm(vector) / speeds
    return directions


class SaddleProbes:
    """The slope a little way along each direction, averaged over the rounds until it is clear."""

    def __init__(self, directions: Sequence[Array], sums: Array, precisions: Array) -> None:
        """`sums` holds each direction's slopes so far, weighted by their `precisions`."""
        self._directions = list(directions)
        self.sums, self.precisions = sums.copy(), precisions.copy()

    @property
    def _open(self) -> Array:
        return np.flatnonzero(self.sums <= _CLEAR * np.sqrt(self.precisions))

    def __len__(self) -> int:
        """Count the directions that are not yet clear."""
        return len(self._open)

    def questions(self, point: Array, importance: float) -> list[SlopeRequest]:
        directions = [self._directions[k] for k in self._open]
        return [
            SlopeRequest(point + d, _EFFORT * importance * (d / _DISTANCE) ** 2) for d in directions
        ]

    def record(self, centre: Slopes, answers: Sequence[Slopes]) -> None:
        """Count only the change of slope, since the centre may still lie on a plain slope."""
        for k, answer in zip(self._open, answers, strict=True):
            direction = self._directions[k]
            precision = 1 / ((answer.variances + centre.variances) @ direction**2)
            self.sums[k] += precision * ((answer.gradient - centre.gradient) @ direction)
            self.precisions[k] += precision

    def remaining(self, growth: float = 1.0) -> float:
        """Return what a direction may yet gain: now, or after `growth` times the shots."""
        slopes, errors = self.sums / self.precisions, (growth * self.precisions) ** -0.5
        # A slight fall is more likely noise, which more shots will take back.
        slight = (growth > 1) & (slopes * np.sqrt(self.precisions) > -_SURE / 2)
        expected = np.where(slight, slopes.clip(0) + errors / 2, slopes)
        return float((_CLEAR * errors - expected).max(initial=0) * (_REACH / _DISTANCE) ** 2 / 2)

    def downhill(self) -> Array | None:
        """Return a step that surely leads down, if there is one."""
        scores = self.sums / np.sqrt(self.precisions)
        return self._directions[np.argmin(scores)] if (scores < -_SURE).any() else None
