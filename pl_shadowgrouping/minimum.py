"""What `minimize` returns."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from .drawing import draw_training
from .statistics.estimate import Estimate

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Round:
    """One round of a training run: one batch of circuits, and the step that follows it.

    Attributes:
        params: The point at which the round measured, in the form of the start.
        energy: The energy that it found there, from a small part of its shots.
        std_error: The standard error of that energy.
        remaining: A cautious estimate of the energy still to be gained after the round's step. It
            is infinite where the round cannot tell.
        shots: The shots of this round alone.
        circuits: The circuits that it ran.
        jobs: The submissions that held them.
        mitigated: Whether its energy and slopes were corrected for gate noise. With
            ``mitigation``, only those of the last rounds are.

    >>> import pennylane as qml, pl_shadowgrouping as sg
    >>> @qml.qnode(qml.device("default.qubit", seed=1))
    ... def energy(angle):
    ...     qml.RY(angle, 0)
    ...     return qml.expval(qml.X(0) + qml.Z(0))
    >>> rounds = []
    >>> result = sg.minimize(energy, 2.0, tolerance=0.01, callback=rounds.append)
    >>> rounds[-1].remaining <= 0.01
    True
    >>> sum(latest.shots for latest in rounds) + result.energy.shots == result.shots
    True
    """

    params: Any  # the user's own nest of numbers and arrays, of any framework
    energy: float
    std_error: float
    remaining: float
    shots: int
    circuits: int
    jobs: int
    mitigated: bool = field(default=False, kw_only=True)


@dataclass(frozen=True, repr=False)
class Minimum:
    """The result of a training run.

    Attributes:
        params: The best parameters, shaped and typed like the start. If several arguments were
            trained, this is a tuple of them.
        energy: An `Estimate` of the cost at ``params``, from shots that played no part in choosing
            them.
        converged: Whether, by estimate, no point that turns each gate by at most 0.4 radians more
            is lower by more than the tolerance.
        message: Why the run stopped, and whether gates were left out.
        shots: The shots of the whole run, the final energy and any replayed rounds included.
        circuits: The circuits of the whole run, counted in the same way.
        jobs: The submissions that held them.
        history: One `Round` for each round of training. The callback is given the same objects.
        best_bits: For a diagonal Hamiltonian, the outcome of lowest energy among the run's shots,
            with one bit for each of the Hamiltonian's sorted wires. Otherwise it is None.
        best_value: The exact energy of ``best_bits``, or None.
        omitted_gates: The number of frozen gates, all at an angle of 0, that the circuits of
            ``energy`` left out. On a noisy device, the QNode itself also has their noise.

    >>> import pennylane as qml, pl_shadowgrouping as sg
    >>> @qml.qnode(qml.device("default.qubit", seed=1))
    ... def energy(first, second):
    ...     qml.RY(first, 0)
    ...     qml.RY(second, 1)
    ...     return qml.expval(qml.Z(0) - 0.5 * qml.Z(1))
    >>> result = sg.minimize(energy, 2.0, 1.0, tolerance=0.02)
    >>> result.converged, round(result.energy.value, 1), len(result.params)
    (True, -1.5, 2)
    >>> result.best_bits, result.best_value
    ((1, 0), -1.5)
    """

    params: Any  # the user's own nest of numbers and arrays, of any framework
    energy: Estimate
    converged: bool
    message: str
    shots: int
    circuits: int
    jobs: int
    history: tuple[Round, ...]
    best_bits: tuple[int, ...] | None = field(default=None, kw_only=True)
    best_value: float | None = field(default=None, kw_only=True)
    omitted_gates: int = field(default=0, kw_only=True)

    def __repr__(self) -> str:
        optional = ""
        if self.best_value is not None:
            optional += f", best_value={self.best_value:.8g}"
        if self.omitted_gates:
            optional += f", omitted_gates={self.omitted_gates}"
        return (
            f"Minimum(energy={self.energy.value:.8g} ± {self.energy.std_error:.2g}, "
            f"converged={self.converged}, rounds={len(self.history)}, shots={self.shots:_}, "
            f"circuits={self.circuits:_}, jobs={self.jobs:_}{optional})"
        )

    def draw(self) -> "tuple[Figure, Axes]":
        """Return Matplotlib's ``(figure, axes)`` with the energy against the shots spent.

        If there are many rounds, each is a faint dot, and the error bars are those of their means.
        """
        rounds = [(r.shots, r.energy, r.std_error) for r in self.history]
        return draw_training(rounds, self.shots, self.energy, self.history[-1].mitigated)
