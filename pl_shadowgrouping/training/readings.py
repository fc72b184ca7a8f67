"""What a search may ask of a device, and what it reports after each round."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from ..support.bits import Array
from .sampler import SlopeRequest, Slopes


class Sampler(Protocol):
    """Each call is one round. It takes about the shots given, within what covers and is left."""

    @property
    def left(self) -> int:
        """The shots that training may still take."""

    def slopes(self, questions: Sequence[SlopeRequest], shots: float) -> list[Slopes]: ...

    def energies(self, points: Array, shots: float) -> tuple[Array, Array]:
        """Return the energy at each point, and its variance."""


class Step(NamedTuple):
    """The end of a round."""

    measured: Array  # the point of the round
    energy: float  # there
    variance: float
    best: Array  # the point to return, if the run ends now
    remaining: float  # a cautious estimate of the energy still to be gained near `best`


def whole_if_last(wanted: float, left: int) -> float:
    """Leave no remainder that is too small to change anything."""
    return left if left < 1.5 * wanted else wanted
