"""What a search may ask of a device, and what it reports after each round."""

from collections.abc import Sequence
from typing import Protocol

from ..support.bits import Array
from .interface import Step as Step
from .sampler import SlopeRequest, Slopes


class Sampler(Protocol):
    """Each call is one round. It takes about the shots given, within what covers and is left."""

    @property
    def left(self) -> int:
        """The shots that training may still take."""

    def slopes(self, questions: Sequence[SlopeRequest], shots: float) -> list[Slopes]: ...

    def energies(self, points: Array, shots: float) -> tuple[Array, Array]:
        """Return the energy at each point, and its variance."""


def whole_if_last(wanted: float, left: int) -> float:
    """Leave no remainder that is too small to change anything."""
    return left if left < 1.5 * wanted else wanted
