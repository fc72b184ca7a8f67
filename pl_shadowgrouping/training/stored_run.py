"""A training run's points in its checkpoint, so that any search can take the run up again.

Each round leaves a note of what it asks before it runs, and one of its outcome afterwards. A
resumed search that asks the same is answered from the stored circuits, and goes on exactly as an
unbroken one would. For a search that asks something else, the stored round stands.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from copy import copy
from dataclasses import dataclass
from typing import Generic, NamedTuple

import numpy as np
from pennylane.operation import Operator

from ..backends import transformed
from ..backends.backend import Backend, Cost
from ..backends.fingerprints import fingerprint
from ..backends.journal.entries import Content
from ..backends.journal.plans import question
from ..backends.resumption import Expectation, NothingStoredError, Resumption
from ..circuits.energy import Energy, Experiment
from ..estimation.linearised import LinearisedCost
from ..statistics.linear import LinearEstimator
from ..support.bits import Array
from .interface import Goal, Sampler, Search, State, Step
from .sampler import OutOfShotsError, SlopeRequest, Slopes, SlopeSampler

_DIGITS = 9  # of the numbers that tell runs apart; the rest may differ between machines
# The second point at which a cost is read lies about this far off, by steps that all differ.
_BESIDE, _GOLDEN = 0.1, 0.618

# Takes a point, whether derivatives are needed there, and the parameters that are frozen.
FrozenCostAt = Callable[[Array, bool, Array], LinearisedCost]


class Ending(NamedTuple):
    """How training ended, and so what the final energy is measured at."""

    point: Array
    frozen: Array  # the parameters whose gates are left out at 0
    shot_variance: float
    is_met: bool  # the tolerance
    is_stopped: bool  # by the callback


class _OtherRequestError(Exception):
    """The search asks for another round than the stored one."""


def name_of_run(
    backend: Backend, cost_at: FrozenCostAt, start: Array, settings: Sequence[object]
) -> str:
    """Hash the device, the cost and the call's own settings. No search or planner enters that."""
    assert backend.stored is not None
    none_frozen = np.zeros(len(start), bool)
    costs = [cost_at(start, True, none_frozen)]
    # Costs that agree at a start of zeros, as with x and sin(x) for an angle, differ beside it.
    beside = start + _BESIDE * (1 + np.arange(len(start)) * _GOLDEN % 1)
    with suppress(ValueError):  # it may lie outside a function's domain
        costs.append(cost_at(beside, True, none_frozen))
    described = [_described(cost) for cost in costs]
    return fingerprint(backend.stored.device_key, described, start, settings).hex()


def _described(cost: LinearisedCost) -> tuple[object, ...]:
    numbers = [np.append(cost.constant, cost.constant_slopes)]
    for summand in cost.summands:
        numbers += [summand.weights, summand.by_weight, summand.by_angle]
    rounded = [np.round(array, _DIGITS) + 0.0 for array in numbers]  # the sum turns −0 into 0
    energies = [summand.energy for summand in cost.summands]
    terms = [(question(e.planner, e.planner.table, e.planner.sector), e.coeffs) for e in energies]
    return list(map(_gates_on_device, energies)), terms, rounded, cost.separate


def _gates_on_device(energy: Energy) -> list[Operator]:
    """A device's transforms may add noise."""
    if not energy.transforms:
        return list(energy.operations)
    unplanned, rows = LinearEstimator.build(energy.planner.table, {}), np.arange(energy.rows)
    state = Experiment(energy.operations, energy.wires, unplanned, rows, energy.coeffs, 1.0, energy)
    return list(transformed.applied(state).operations)


class StoredRun(Generic[State]):
    """Takes a search's steps for it. Without a checkpoint, it does nothing else."""

    def __init__(
        self, backend: Backend, search: Search[State], plain: SlopeSampler, name: str
    ) -> None:
        """`plain` is the sampler of the rounds without mitigation."""
        self._backend, self._search, self._plain, self._name = backend, search, plain, name
        self._number = 0  # of the next round
        self._notes: dict[str, Content | None] = {}  # that were looked up, by key
        self.is_searched = True  # whether the search itself took the last step
        self.is_mitigated = False  # whether the last round was

    def hand_over(self, search: Search[State]) -> None:
        """Let another search take the next rounds."""
        self._search = search

    @property
    def _stored(self) -> Resumption:
        assert self._backend.stored is not None
        return self._backend.stored

    @property
    def has_round(self) -> bool:
        """Whether the checkpoint holds a round that has not been gone through yet."""
        return self._recall("request") is not None

    def step(
        self, state: State, sampler: Sampler, goal: Goal, mitigated: bool
    ) -> tuple[State, Step]:
        self.is_searched, self.is_mitigated = True, mitigated
        if not self._backend.stored:
            return self._search.step(state, sampler, goal)
        if not self.has_round and self._recall("ending"):
            raise OutOfShotsError(0)  # what is left belongs to the final energy
        try:
            with self._stored.labelled(self._key("plans")):
                taken = self._step(state, sampler, goal, mitigated)
        finally:
            self._number += 1
        return taken or self.step(state, sampler, goal, mitigated)

    def ending(self, own: Ending) -> Ending:
        """Return the stored ending, whose energy may be paid for in part, or store this one."""
        if stored := self._recall("ending"):
            point, frozen = np.array(stored["point"], float), np.array(stored["frozen"], bool)
            return Ending(
                point, frozen, stored["shot_variance"], stored["is_met"], stored["is_stopped"]
            )
        self._note("ending", {name: np.asarray(v).tolist() for name, v in own._asdict().items()})
        return own

    def _step(
        self, state: State, sampler: Sampler, goal: Goal, mitigated: bool
    ) -> tuple[State, Step] | None:
        """Return None to pass over a stored round of which nothing was paid for."""
        backend, request = self._backend, self._recall("request")
        outcome = self._recall("outcome") if request else None
        before, held = copy(backend.spent), len(self._stored.journal.held)

        def check(asked: Content) -> None:
            asked |= {"mitigated": mitigated}
            if request is None:
                self._note("request", asked)
            elif not _asks_the_same(asked, request):
                raise _OtherRequestError

        try:
            with self._stored.expecting(Expectation(is_whole=True)) if outcome else nullcontext():
                state, step = self._search.step(state, _CheckedSampler(sampler, check), goal)
        except (_OtherRequestError, NothingStoredError, OutOfShotsError) as error:
            if request and outcome:
                return self._stored_step(request, outcome, before)
            if request is None or isinstance(error, OutOfShotsError):
                raise
            unasked = self._finished_for_its_own_sake(request, sampler, self._search.best(state))
            if unasked is None:
                return None
            step, self.is_searched = unasked, False
        if outcome is None:
            names = [entry.name for entry in self._stored.journal.held[held:]]
            self._note("outcome", self._outcome(state, step, names, before))
        return state, step

    def _outcome(self, state: State, step: Step, names: list[str], before: Cost) -> Content:
        spent = self._backend.spent
        return {
            "measured": step.measured.tolist(),
            "energy": float(step.energy),
            "variance": float(step.variance),
            "best": step.best.tolist(),
            "remaining": float(step.remaining) if math.isfinite(step.remaining) else None,
            "shot_variance": float(self._plain.shot_variance),
            "circuits": spent.circuits - before.circuits,
            "shots": spent.shots - before.shots,
            "names": names,
            "search": self._search.save(state),
        }

    def _stored_step(self, request: Content, outcome: Content, before: Cost) -> tuple[State, Step]:
        """Let a finished round stand. Its circuits have served, since they led to its point."""
        spent = Cost(before.circuits + outcome["circuits"], before.shots + outcome["shots"])
        self._backend.count_stored(set(outcome["names"]), spent)
        self._plain.shot_variance = outcome["shot_variance"]
        measured, best = (np.array(outcome[name], float) for name in ("measured", "best"))
        remaining = outcome["remaining"]
        if remaining is None or request["mitigated"] != self.is_mitigated:
            remaining = math.inf
        self.is_searched, self.is_mitigated = False, request["mitigated"]
        try:
            state = self._search.load(outcome["search"])
        except ValueError:  # it is another search's
            state = self._search.init(best)
        return state, Step(measured, outcome["energy"], outcome["variance"], best, remaining)

    def _finished_for_its_own_sake(
        self, request: Content, sampler: Sampler, best: Array
    ) -> Step | None:
        """Finish a round that was under way. The search has no use for it, but the history has."""
        points, shots = np.array(request["points"], float), request["shots"]
        try:
            with self._stored.expecting(Expectation()):
                if request["importances"] is None:
                    energies, variances = sampler.energies(points, shots)
                    return Step(points[0], energies[0], variances[0], best, math.inf)
                questions = list(map(SlopeRequest, points, np.array(request["importances"])))
                first, *_ = sampler.slopes(questions, shots)
                return Step(first.point, first.energy, first.energy_variance, best, math.inf)
        except (NothingStoredError, OutOfShotsError):
            return None

    def _key(self, kind: str) -> str:
        return f"{self._name} {self._number} {kind}"

    def _recall(self, kind: str) -> Content | None:
        key, stored = self._key(kind), self._backend.stored
        if key not in self._notes:
            self._notes[key] = stored.journal.recall(key) if stored else None
        return self._notes[key]

    def _note(self, kind: str, content: Content) -> None:
        if self._backend.stored:
            self._stored.journal.note(self._key(kind), content)


def _asks_the_same(asked: Content, stored: Content) -> bool:
    """Compare the points and the slopes that are wanted. The stored plans decide the shots."""
    if asked["mitigated"] != stored["mitigated"]:
        return False
    wanted, was_wanted = (np.array(own["importances"] or []) > 0 for own in (asked, stored))
    points, stored_points = np.array(asked["points"]), np.array(stored["points"])
    if points.shape != stored_points.shape or not np.array_equal(wanted, was_wanted):
        return False
    return np.allclose(points, stored_points, rtol=0, atol=10.0**-_DIGITS)


@dataclass(frozen=True)
class _CheckedSampler:
    """Shows each request to `check` before it runs."""

    sampler: Sampler
    check: Callable[[Content], None]

    @property
    def left(self) -> int:
        return self.sampler.left

    def slopes(self, questions: Sequence[SlopeRequest], shots: float) -> list[Slopes]:
        points = [question.point.tolist() for question in questions]
        importances = [question.importance.tolist() for question in questions]
        self.check({"points": points, "importances": importances, "shots": float(shots)})
        return self.sampler.slopes(questions, shots)

    def energies(self, points: Array, shots: float) -> tuple[Array, Array]:
        self.check({"points": points.tolist(), "importances": None, "shots": float(shots)})
        return self.sampler.energies(points, shots)

    def least_for_slopes(self, questions: Sequence[SlopeRequest]) -> int:
        return self.sampler.least_for_slopes(questions)

    def least_for_energies(self, points: Array) -> int:
        return self.sampler.least_for_energies(points)
