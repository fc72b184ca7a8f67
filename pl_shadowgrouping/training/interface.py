"""What a search is given, what it may ask of a device, and what it must provide.

A search sees only arrays. A training run drives it like this:

    state = search.init()
    while not search.terminate(state, goal):
        state, step = search.step(state, sampler, goal)

To add an optimizer, implement `Search`. `benchmarks/judge` then compares it with the others.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeVar

from ..support.bits import Array
from .expansion import Expansion
from .sampler import SlopeRequest, Slopes

State = TypeVar("State")


@dataclass(frozen=True, eq=False)
class AnsatzFacts:
    """What the circuit tells of the energy, before any shot."""

    start: Array
    rates: Array  # for each parameter, the fastest rate at which it turns a gate; 0 for none
    gates: Array  # how many gates each turns
    sharing: Array  # the same, where a slower gate counts by its squared share of that rate
    only_excitations: bool = False
    expansion: Expansion | None = None


@dataclass(frozen=True)
class Goal:
    """What the remaining rounds are for. It may change from one round to the next.

    Attributes:
        tolerance: Stop once no point that turns each gate by at most 0.4 radians more is lower by
            more than this. With None, the search plans to spend all of the sampler's shots.
        max_rounds: The most rounds of the whole search, counted from `init`.
        round_overhead: What the jobs of one round cost beyond their shots, expressed in shots.
    """

    tolerance: float | None = None
    max_rounds: int | None = None
    round_overhead: float = 0.0


class Sampler(Protocol):
    """Measures on a device. Each call of `slopes` or `energies` is one round, and one batch.

    A round takes about the shots given, but at least those that cover its circuits and at most
    those that are left. If these cannot cover it, it raises `OutOfShotsError` and runs nothing.
    """

    @property
    def left(self) -> int:
        """The shots that training may still take."""

    def slopes(self, questions: Sequence[SlopeRequest], shots: float) -> list[Slopes]:
        """Measure slopes at each point, and the energy and the curvatures at the first."""

    def energies(self, points: Array, shots: float) -> tuple[Array, Array]:
        """Return the energy at each point, and its variance."""

    def least_for_slopes(self, questions: Sequence[SlopeRequest]) -> int:
        """Return the shots that cover the circuits of `slopes`, without running any."""

    def least_for_energies(self, points: Array) -> int:
        """Return the shots that cover the circuits of `energies`, without running any."""


class Step(NamedTuple):
    """The end of a round."""

    measured: Array  # the point of the round
    energy: float  # there
    variance: float
    best: Array  # the point to return, if the run ends now
    remaining: float  # a cautious estimate of the energy still to be gained near `best`


class Search(Protocol[State]):
    """An optimizer for one ansatz. All that changes is in its state, which it never mutates.

    It is deterministic: the same state and the same answers lead to the same questions.
    """

    @property
    def frozen(self) -> Array:
        """For each parameter, whether its gates may be left out of a circuit while it is 0."""

    def init(self, point: Array | None = None) -> State:
        """Start at exactly this point, or else at the best guess from the ansatz's facts."""

    def best(self, state: State) -> Array:
        """Return the point to report if the run ends now, even before the first round."""

    def least_shots(self, state: State, sampler: Sampler) -> int:
        """Return the shots that cover the next round, without running it."""

    def step(self, state: State, sampler: Sampler, goal: Goal) -> tuple[State, Step]:
        """Run one round, with one call to the sampler."""

    def terminate(self, state: State, goal: Goal) -> bool:
        """Tell whether the rounds are used up, or the last `remaining` is within the tolerance.

        A caller may go on stepping after that.
        """

    def forecast(self, state: State, tolerance: float) -> float:
        """Predict the shots of training to a tolerance, after at least one round.

        Only the order of magnitude is meant.
        """

    def reopen(self, state: State) -> State:
        """Prepare for a slightly different energy, as when the sampler begins to mitigate."""

    def save(self, state: State) -> dict[str, object]:
        """Return the state as lists and finite numbers, for JSON."""

    def load(self, saved: Mapping[str, object]) -> State:
        """Restore a saved state exactly. Raise ValueError if it is not one of this search."""
