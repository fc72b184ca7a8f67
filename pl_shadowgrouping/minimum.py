"""What `minimize` returns."""

from dataclasses import dataclass
from typing import Any

from .drawing import draw_training
from .statistics.estimate import Estimate


@dataclass(frozen=True)
class Round:
    """One round of a training run.

    Attributes:
        params: Where the round measured.
        energy: The energy that it found there, from a small part of its shots, and unmitigated.
        std_error: Of that energy.
        remaining: A cautious estimate of the energy still to be gained after the round's step, or
            infinity where the round cannot tell.
        shots: Of this round alone, as are ``circuits`` and ``jobs``.
    """

    params: Any
    energy: float
    std_error: float
    remaining: float
    shots: int
    circuits: int
    jobs: int


@dataclass(frozen=True, repr=False)
class Minimum:
    """The result of a training run.

    Attributes:
        params: The best parameters, shaped and typed like the start.
        energy: An `Estimate` at ``params``, from shots that played no part in choosing them.
        converged: Whether the energy still to be gained is, by estimate, below the tolerance.
        message: Why the run stopped.
        shots: Of the whole run, the final energy included, as are ``circuits`` and ``jobs``.
        history: One `Round` for each round of training.
    """

    params: Any
    energy: Estimate
    converged: bool
    message: str
    shots: int
    circuits: int
    jobs: int
    history: tuple[Round, ...]

    def __repr__(self) -> str:
        return (
            f"Minimum(energy={self.energy.value:.8g} ± {self.energy.std_error:.2g}, "
            f"converged={self.converged}, rounds={len(self.history)}, shots={self.shots:_}, "
            f"circuits={self.circuits:_}, jobs={self.jobs:_})"
        )

    def draw(self) -> tuple[Any, Any]:
        """Return Matplotlib's ``(figure, axes)`` with the energy against the shots spent.

        Of many rounds, each is a faint dot, and the error bars are those of their means.
        """
        rounds = [(r.shots, r.energy, r.std_error) for r in self.history]
        return draw_training(rounds, self.shots, self.energy)
