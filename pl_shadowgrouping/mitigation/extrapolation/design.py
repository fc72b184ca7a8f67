"""Which scales of the noise to run, with which weights and shots.

With the common decay divided out, y(λ) = exp(rate · λ) · E(λ) varies slowly, and a polynomial
through two or three of its values gives y(0). Its error is the next divided difference of y, times
the product of the scales.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...planning.allocation import scale_to
from ...support.bits import Array
from .decay import Decay
from .tuning import (
    COHERENT_CURVATURE,
    LEAST_CURVATURE,
    LEAST_SHARE,
    MOST_DECAY,
    PILOT_SCALES,
    SCALES,
)


class Design(NamedTuple):
    """The value at zero noise is ``weights @ values at the scales``."""

    scales: tuple[int, ...]
    nodes: tuple[int, ...]  # the scales through which the polynomial goes
    rate: float
    shares: Array  # (scales,): of the shots

    @property
    def weights(self) -> Array:
        return _weights(self.scales, self.nodes, self.rate)

    def difference(self, nodes: Sequence[int]) -> Array:
        """(scales,): the weights that give the divided difference of y over these scales."""
        weights = np.zeros(len(self.scales))
        for node in nodes:
            gaps = math.prod(node - other for other in nodes if other != node)
            weights[self.scales.index(node)] = math.exp(self.rate * node) / gaps
        return weights


class ShotNoise(NamedTuple):
    """The standard deviation of the value if one scale had all the shots."""

    plain: float
    amplified: float

    def at(self, scales: Sequence[int]) -> Array:
        return np.array([self.plain, *[self.amplified] * (len(scales) - 1)])


def blind_design(rate: float = 0.0) -> Design:
    """Return the design for a budget too small to learn from: a line through two scales."""
    return _design(PILOT_SCALES, PILOT_SCALES, rate, ShotNoise(1, 1))


def best_design(decay: Decay, noise: ShotNoise) -> Design:
    """Return the design with the least predicted sum of squared bias and variance."""

    def squared_error(design: Design) -> float:
        order = len(design.nodes)
        next_order = decay.width**order / math.factorial(order)
        if order == 2:
            next_order += COHERENT_CURVATURE * max(decay.spread - decay.rate, 0)
            next_order += LEAST_CURVATURE * decay.width
        bias = decay.size * math.exp(decay.rate) * next_order * math.prod(design.nodes)
        return bias**2 + _variance(design, noise)

    return min(_candidates(decay, noise), key=squared_error)


def _variance(design: Design, noise: ShotNoise) -> float:
    return float(np.sum((design.weights * noise.at(design.scales)) ** 2 / design.shares))


def _candidates(decay: Decay, noise: ShotNoise) -> Iterator[Design]:
    for scales in SCALES:
        if scales == SCALES[0] or (decay.rate + decay.doubt) * scales[-1] <= MOST_DECAY:
            first, middle, last = scales
            for nodes in ((first, middle), (first, last), scales):
                yield _design(scales, nodes, decay.rate, noise)


def _design(
    scales: tuple[int, ...], nodes: tuple[int, ...], rate: float, noise: ShotNoise
) -> Design:
    wanted = np.abs(_weights(scales, nodes, rate)) * noise.at(scales)
    return Design(scales, nodes, rate, scale_to(1, wanted, np.full(len(scales), LEAST_SHARE)))


def _weights(scales: Sequence[int], nodes: Sequence[int], rate: float) -> Array:
    """Lagrange's weights at 0, each times the decay that it undoes."""
    weights = np.zeros(len(scales))
    for node in nodes:
        at_zero = math.prod(other / (other - node) for other in nodes if other != node)
        weights[scales.index(node)] = at_zero * math.exp(rate * node)
    return weights
