"""What a method of measuring must offer. Plain measurement is one, and so is each mitigation."""

from abc import ABC, abstractmethod
from collections.abc import Mapping

from ..backends.backend import Backend
from ..circuits.energy import Energy, Experiment, ExtraGates
from ..planning.planner import Planner
from ..statistics.estimate import Estimate
from ..statistics.run import Run
from ..support.bits import Array
from .combination import Combination
from .goals import ErrorGoal


class Measurement(ABC):
    """The rounds so far of one combination's outputs. Each round is planned, run and recorded."""

    @abstractmethod
    def plan(self, combination: Combination, wanted: Array | None = None) -> list[Experiment]:
        """Return the next round's experiments for the `wanted` outputs, by default all.

        The combination differs from the first only in its plans and shots. A round may be planned
        several times before it runs, and the last plan counts.
        """

    def follow_up(self) -> list[Experiment]:
        """Return the rest of this round, which depends on the outcomes just recorded.

        A caller with its own batch runs and records it, and asks again until nothing is left.
        """
        return []

    def foreseen(self) -> list[Experiment]:
        """Stand in for the `follow_up` before any shot. It will take at most as many shots."""
        return []

    @abstractmethod
    def run(self, backend: Backend, shots: int = 1) -> list[Run]:
        """Run and record what was planned last, which has `shots` for each energy."""

    @abstractmethod
    def record(self, ran: Mapping[Experiment, Run], shots: int = 1) -> None:
        """Take the outcomes of what was planned last, for a caller that ran it in its own batch."""

    def record_means(self, term_estimates: Mapping[Experiment, Array]) -> None:
        """Take only each experiment's (batch, terms) estimates, if the method `is_plain`.

        They give the `values`, as (batch, outputs), and nothing else.
        """
        raise NotImplementedError

    @abstractmethod
    def needs(self) -> Array:
        """(outputs,): the shots for each energy that the goal still takes; 0 where it is met."""

    @property
    @abstractmethod
    def values(self) -> Array:
        """(outputs,): the estimates alone, which cost less than with their errors."""

    @abstractmethod
    def estimate(self) -> Estimate:
        """Return the estimate from all rounds so far."""

    def finish(self) -> None:  # noqa: B027 (most have nothing to say)
        """Warn of what the user must know, once the last round is over."""


class MeasuringMethod(ABC):
    """How energies are measured. It holds no state; each call starts a `Measurement`."""

    # The value of `mitigation=` that selects it, or None for plain measurement.
    name: str | None = None
    # Whether the values are a fixed sum of the terms' means. Then a device need not keep outcomes,
    # any gradient rule applies, and states may be broadcast or read in an observable's eigenbasis.
    is_plain = False
    # The factor by which it raises the variance of one shot, apart from rescaling the signal.
    variance_factor = 1.0

    @abstractmethod
    def start(
        self,
        backend: Backend,
        combination: Combination,
        confidence: float = 0.95,
        goal: ErrorGoal | None = None,
    ) -> Measurement:
        """Begin to measure, or refuse before any shot. Without a `goal`, there is one round."""

    def chosen(self, backend: Backend, combination: Combination) -> "MeasuringMethod":
        """Return the method that `start` would use, for one that picks among others."""
        return self

    def check(self, backend: Backend, energy: Energy) -> None:  # noqa: B027 (most take any energy)
        """Refuse an energy that `start` would refuse, for a caller that spends shots before it."""

    def extra_gates(self, on_device: ExtraGates) -> ExtraGates:
        """Return what a gate costs that a shift rule adds, given its cost on the device."""
        return on_device

    def least_shots(self, planner: Planner) -> int:
        """Return the least budget of one energy, where the method has a limit of its own."""
        return 0

    def slope_factor(self, backend: Backend, energy: Energy, shots: int) -> float:
        """Spend at most `shots` to find the factor that gives plain slopes their ideal size."""
        return 1.0
