"""One training run: its rounds, when they end, and the final energy."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from ..estimation.linearised import LinearisedCost
from ..estimation.rounds import MeasuringSetup
from ..minimum import Minimum, Params, Round
from ..statistics.estimate import Estimate
from ..support.bits import Array
from ..support.checks import warn
from ..support.runtime import progress_bar
from . import run_messages as messages
from .budget import ShotBudget, TrainingLimits
from .interface import AnsatzFacts, Goal, Sampler
from .model_search import ModelSearch
from .outcomes import LowestOutcome, is_diagonal
from .sampler import OutOfShotsError, SlopeRequest, Slopes, SlopeSampler
from .sampler_mitigated import MitigatedSampler
from .sampler_plans import RoundPlanner

_NUDGE = 1e-3  # radians
_FASTER = 3.0  # than at the start: gates that turn so fast escape the search's model
_ABOUT = 2.0  # times the tolerance: a final standard error that still passes in silence
# Of the final energy's shots: training that took under the first gets one more round of the second.
_TRIFLE, _ADDED_ROUND = 0.02, 0.05
_MITIGATED_SHARE = 0.35  # of max_rounds, kept for mitigated slopes
_WAITS_IF_MITIGATED = 2  # for one round: a pilot, and the rest


class TrainableCost(Protocol):
    """A cost as a function of one vector, which holds only the parameters that matter."""

    @property
    def facts(self) -> AnsatzFacts: ...

    @property
    def trains_coeffs(self) -> bool:
        """Whether a parameter weighs a term, or enters the classical part."""

    @property
    def is_one_state(self) -> bool:
        """Whether the cost calls one QNode, once."""

    def at(self, point: Array, derivatives: bool, frozen: Array) -> LinearisedCost:
        """Return the cost without the gates of the `frozen` parameters that are at 0."""

    def traced_at(self, point: Array, derivatives: bool, frozen: Array) -> LinearisedCost:
        """The same, with nothing taken over from another point."""

    def rates_at(self, point: Array) -> Array:
        """Return the fastest rate at which each parameter turns a gate there."""

    def params(self, point: Array) -> Params:
        """Return a point as the user gave the start."""


class TrainingRun:
    """Making one checks everything and takes no shot. `finish` then trains and measures."""

    def __init__(
        self,
        cost: TrainableCost,
        setup: MeasuringSetup,
        limits: TrainingLimits,
        callback: Callable[[Round], object] | None,
    ) -> None:
        self._cost, self._setup, self._limits, self._callback = cost, setup, limits, callback
        self._backend = setup.backend
        self._search = search = ModelSearch(cost.facts)
        self._state = search.init()
        cost_at = partial(cost.at, frozen=search.frozen)
        self._planner = RoundPlanner(setup.options, cost_at, cost.facts.rates)
        # Only a traced coefficient keeps its term where it is 0.
        start = cost.traced_at(self._typical_point(), cost.trains_coeffs, search.frozen)
        first_round = search.least_shots(self._state, SlopeSampler(setup.backend, self._planner, 0))
        self._budget = ShotBudget(setup, self._planner, start, first_round, limits)
        self._sampler = SlopeSampler(setup.backend, self._planner, self._budget.limit)
        self._lowest = None
        if cost.is_one_state and not cost.trains_coeffs and is_diagonal(start):
            self._lowest = LowestOutcome(start, cost.facts.gates)
            setup.backend.watch(self._lowest.see)
        self._history: list[Round] = []
        self._counted = copy(setup.backend.spent)  # by the rounds of the history
        self._rounds = limits.max_rounds  # that the search may take
        self._damping = 1.0  # the factor by which the device's noise shrinks the slopes
        self._is_stopped = False  # by the callback

    def finish(self) -> Minimum:
        try:
            with self._backend.serving():
                is_met = self._train()
                converged, message = self._verdict(is_met)
                energy, left_out = self._final_energy()
        except BaseException as error:
            if self._history:
                vars(error)["partial_params"] = self._cost.params(self._best)
                error.add_note(messages.partial_params(len(self._history)))
            raise
        limits, spent = self._limits, self._backend.spent
        if converged and limits.tolerance and energy.std_error > _ABOUT * limits.tolerance:
            is_calibrated = self._setup.options.calibration is not None
            warn(messages.imprecise(energy.std_error, limits, is_calibrated))
        return Minimum(
            self._cost.params(self._best),
            energy,
            converged,
            f"{message} {messages.left_out(left_out)}" if left_out else message,
            spent.shots,
            spent.circuits,
            spent.jobs,
            tuple(self._history),
            best_bits=self._lowest.bits if self._lowest else None,
            best_value=self._lowest.value if self._lowest else None,
            omitted_gates=left_out,
        )

    @property
    def _best(self) -> Array:
        return self._search.best(self._state)

    def _typical_point(self) -> Array:
        """A twin that needs a trained angle to be exactly π/2 would be refused only at the end."""
        point, rates = self._best.copy(), self._cost.facts.rates
        if not self._setup.method.is_plain:
            moves = ~self._search.frozen & (rates > 0)
            point[moves] += _NUDGE / rates[moves]
        return point

    def _train(self) -> bool:
        """Run the rounds, and tell whether the search found the tolerance met."""
        limits, is_mitigated = self._limits, not self._setup.method.is_plain
        if is_mitigated and self._rounds != 1:
            self._damping = self._budget.measure_damping()
            if self._rounds is not None:
                self._rounds -= 1  # the pilot has waited for the device too
        if limits.tolerance is None:
            return self._descend(self._sampler, None, self._rounds)
        if not is_mitigated:
            is_met = self._descend(self._sampler, limits.tolerance, self._rounds)
            return self._polish(limits.tolerance) if is_met else False
        plain_rounds = self._rounds
        if plain_rounds is not None:
            plain_rounds -= int(_MITIGATED_SHARE * plain_rounds)
        self._descend(self._sampler, limits.tolerance, plain_rounds)
        return self._descend_mitigated(limits.tolerance)

    def _descend(self, sampler: Sampler, tolerance: float | None, rounds: int | None) -> bool:
        """Step until the search, the callback or the budget ends it. Tell whether it converged."""
        damping = 1.0 if isinstance(sampler, MitigatedSampler) else self._damping
        goal_tolerance = None if tolerance is None else tolerance / damping
        total = self._limits.max_shots if tolerance is None else None
        with progress_bar("Minimizing", total=total, unit="shot", unit_scale=True) as bar:
            while True:
                goal = Goal(goal_tolerance, rounds, self._round_overhead())
                try:
                    latest = self._step(sampler, goal, damping)
                except OutOfShotsError:
                    return False
                energy = f"{latest.energy:.6g} ± {latest.std_error:.2g}"
                bar.set_postfix(round=len(self._history), energy=energy, refresh=False)
                bar.update(latest.shots)
                if self._is_stopped or self._search.terminate(self._state, goal):
                    return tolerance is not None and latest.remaining <= tolerance

    def _step(self, sampler: Sampler, goal: Goal, damping: float) -> Round:
        self._state, step = self._search.step(self._state, sampler, goal)
        before, self._counted = self._counted, copy(self._backend.spent)
        latest = Round(
            self._cost.params(step.measured),
            float(step.energy),
            float(np.sqrt(step.variance)),
            float(step.remaining * damping),
            self._counted.shots - before.shots,
            self._counted.circuits - before.circuits,
            self._counted.jobs - before.jobs,
            mitigated=isinstance(sampler, MitigatedSampler),
        )
        self._history.append(latest)
        if len(self._history) == 1 and self._limits.is_default:
            messages.warn_if_costly(self._limits, self._forecast)
        try:
            if self._callback is not None:
                self._callback(latest)
        except StopIteration:
            self._is_stopped = True
        return latest

    def _round_overhead(self) -> float:
        jobs = self._history[-1].jobs if self._history else 1
        return jobs * (self._backend.provider.shots_per_job or 0.0)

    @property
    def _may_go_on(self) -> bool:
        return not self._is_stopped and (self._rounds is None or len(self._history) < self._rounds)

    def _polish(self, tolerance: float) -> bool:
        """Add a larger round if all so far took a trifle beside the final energy.

        What training leaves to gain would else be a bias as large as that energy's error bar.
        """
        spent = self._backend.spent.shots
        final = self._budget.final_shots(self._shot_variance, tolerance)
        final = min(final, self._limits.max_shots - spent)
        if not self._may_go_on or spent >= _TRIFLE * final:
            return True
        goal = Goal(tolerance, self._rounds, self._round_overhead())
        try:
            latest = self._step(_LargerRound(self._sampler, _ADDED_ROUND * final), goal, 1.0)
        except OutOfShotsError:
            return True
        if latest.remaining <= tolerance:
            return True
        return self._may_go_on and self._descend(self._sampler, tolerance, self._rounds)

    def _descend_mitigated(self, tolerance: float) -> bool:
        """Go on from the device's minimum. Where noise has not moved it, the search soon stops."""
        if self._rounds is not None:
            done = len(self._history)
            self._rounds = done + (self._rounds - done) // _WAITS_IF_MITIGATED
        if not self._may_go_on:
            return False
        curvatures = np.zeros(len(self._best))
        if self._sampler.latest is not None:
            curvatures = self._damping * self._sampler.latest.curvatures
        budget = self._budget
        sampler = MitigatedSampler(
            self._setup, self._planner, budget.limit, budget.least_each, curvatures
        )
        self._state = self._search.reopen(self._state)
        return self._descend(sampler, tolerance, self._rounds)

    @property
    def _shot_variance(self) -> float:
        """Of one shot of the final energy."""
        return self._sampler.shot_variance * self._budget.variance_factor * self._damping**2

    def _forecast(self, tolerance: float) -> float:
        training = self._search.forecast(self._state, tolerance / self._damping)
        return training + self._budget.final_shots(self._shot_variance, tolerance)

    def _verdict(self, is_met: bool) -> tuple[bool, str]:
        """Accept the search's estimate, unless the search could not see all of the energy."""
        limits, rates = self._limits, self._cost.facts.rates
        if self._is_stopped and not is_met:
            return False, messages.STOPPED
        if limits.tolerance is None:
            return False, messages.used_up(limits, has_rounds=self._may_go_on)
        if not is_met:
            message = messages.ended_early(limits, has_rounds=self._may_go_on)
        elif self._budget.bias > limits.tolerance:
            return False, messages.truncated(limits.tolerance, self._budget.bias)
        elif (self._cost.rates_at(self._best) > _FASTER * rates)[rates > 0].any():
            message = messages.TOO_FAST
        else:
            return True, messages.converged(self._history[-1].remaining, limits.tolerance)
        warn(f"{message} {messages.GO_FURTHER}")
        return False, message

    def _final_energy(self) -> tuple[Estimate, int]:
        """Return it, and the number of frozen gates that its circuits leave out."""
        frozen = self._search.frozen
        end = self._cost.traced_at(self._best, False, frozen)
        left_out = 0
        if frozen.any():
            whole = self._cost.at(self._best, True, np.zeros_like(frozen))
            left_out = _gates(whole) - _gates(whole.without(frozen & (self._best == 0)))
        return self._budget.final_energy(end, self._shot_variance), left_out


def _gates(cost: LinearisedCost) -> int:
    return max(len(summand.energy.operations) for summand in cost.summands)


@dataclass(frozen=True)
class _LargerRound:
    """A sampler that gives a round at least so many shots."""

    sampler: Sampler
    shots: float

    @property
    def left(self) -> int:
        return self.sampler.left

    def slopes(self, questions: Sequence[SlopeRequest], shots: float) -> list[Slopes]:
        return self.sampler.slopes(questions, max(shots, self.shots))

    def energies(self, points: Array, shots: float) -> tuple[Array, Array]:
        return self.sampler.energies(points, max(shots, self.shots))

    def least_for_slopes(self, questions: Sequence[SlopeRequest]) -> int:
        return self.sampler.least_for_slopes(questions)

    def least_for_energies(self, points: Array) -> int:
        return self.sampler.least_for_energies(points)
