"""One training run: its rounds, when they end, and the final energy."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Protocol

import numpy as np

from ..estimation.linearised import LinearisedCost
from ..estimation.rounds import MeasuringSetup
from ..minimum import Minimum, Round
from ..statistics.estimate import Estimate
from ..support.bits import Array
from ..support.checks import warn
from ..support.runtime import progress_bar
from . import checkpoint_v2
from . import run_messages as messages
from .budget import BoundedRound, ShotBudget, TrainingLimits
from .interface import AnsatzFacts, Goal, Sampler, Step
from .model_search import ModelSearch
from .outcomes import LowestOutcome, is_diagonal
from .sampler import OutOfShotsError, SlopeSampler
from .sampler_mitigated import MitigatedSampler
from .sampler_plans import RoundPlanner
from .stored_run import Ending, StoredRun, name_of_run

_NUDGE = 1e-3  # radians
_FASTER = 3.0  # than the search was set up for: gates that turn so fast escape its model
_ABOUT = 2.0  # times the tolerance: a final standard error that still passes in silence
# Of the final energy's shots: training that took under the first gets one more round of the second.
_TRIFLE, _ADDED_ROUND = 0.02, 0.05
# A smaller round's pilot may miss the decay, and its slopes then keep much of their bias. Only a
# loose tolerance, or a budget that would not last for so many rounds, makes a round smaller.
_MITIGATED_SHOTS, _MITIGATED_ROUNDS = 100_000, 8
_MITIGATED_SHARE = 0.35  # of max_rounds, kept for mitigated slopes
# Without a tolerance, this share of training goes to so many mitigated rounds, if each then has
# `_MITIGATED_SHOTS` for every trained gate. Otherwise their noise may cost more than the bias does.
_BUDGET_SHARE, _BUDGET_ROUNDS = 0.5, 3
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

    @property
    def has_curved_angles(self) -> bool:
        """Whether the rates at which the parameters turn their gates change near the start."""

    def at(self, point: Array, derivatives: bool, frozen: Array) -> LinearisedCost:
        """Return the cost without the gates of the `frozen` parameters that are at 0."""

    def traced_at(self, point: Array, derivatives: bool, frozen: Array) -> LinearisedCost:
        """The same, with nothing taken over from another point."""

    def rates_at(self, point: Array) -> Array:
        """Return the fastest rate at which each parameter turns a gate there."""

    def params(self, point: Array) -> object:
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
        self._state, self._rates = search.init(), cost.facts.rates
        cost_at = partial(cost.at, frozen=search.frozen)
        self._planner = RoundPlanner(setup.options, cost_at, cost.facts.rates)
        # Only a traced coefficient keeps its term where it is 0.
        start = cost.traced_at(self._typical_point(), cost.trains_coeffs, search.frozen)
        first_round = search.least_shots(self._state, SlopeSampler(setup.backend, self._planner, 0))
        self._budget = ShotBudget(setup, self._planner, start, first_round, limits)
        self._reserve = self._shots_for_mitigated_slopes()
        plain_limit = self._budget.limit - self._reserve
        self._sampler = SlopeSampler(setup.backend, self._planner, plain_limit)
        self._lowest = None
        if cost.is_one_state and not cost.trains_coeffs and is_diagonal(start):
            self._lowest = LowestOutcome(start, cost.facts.gates)
            setup.backend.watch(self._lowest.see)
        self._history: list[Round] = []
        self._counted = copy(setup.backend.spent)  # by the rounds of the history
        self._rounds = limits.max_rounds  # that the search may take
        self._earlier_rounds = 0  # of the history, before the search last started afresh
        self._damping = 1.0  # the factor by which the device's noise shrinks the slopes
        self._is_stopped = False  # by the callback
        name = self._name() if setup.backend.stored else ""
        self._stored = StoredRun(setup.backend, search, self._sampler, name)

    def finish(self) -> Minimum:
        try:
            with self._backend.serving():
                ending, energy = self._train_or_resume()
                converged, message = self._verdict(ending.is_met)
                if energy is None:
                    end = self._cost.traced_at(ending.point, False, ending.frozen)
                    energy = self._budget.final_energy(end, ending.shot_variance)
                left_out = self._left_out(ending.frozen)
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

    def _shots_for_mitigated_slopes(self) -> int:
        """Return what a run without a tolerance keeps back from its plain rounds."""
        limits, reserve = self._limits, int(_BUDGET_SHARE * self._budget.limit)
        if limits.tolerance is not None or self._setup.method.is_plain:
            return 0
        if limits.max_rounds is not None and limits.max_rounds <= 2 * _WAITS_IF_MITIGATED:
            return 0
        each = reserve / _BUDGET_ROUNDS
        if each < _MITIGATED_SHOTS * max(self._cost.facts.gates.sum(), 1):
            return 0
        sampler = self._mitigated_sampler(np.zeros(len(self._best)))
        return reserve if sampler and self._search.least_shots(self._state, sampler) <= each else 0

    def _mitigated_sampler(self, curvatures: Array) -> MitigatedSampler | None:
        """Warn, if the method corrects this circuit's energy but not its slopes."""
        budget = self._budget
        sampler = MitigatedSampler(
            self._setup, self._planner, budget.limit, budget.least_each, curvatures
        )
        try:
            self._search.least_shots(self._state, sampler)
        except ValueError as error:
            warn(messages.slopes_unmitigated(error))
            return None
        return sampler

    def _name(self) -> str:
        """Return what a checkpoint knows this run by, whichever search takes it up."""
        limits, start = self._limits, self._cost.facts.start
        settings = (limits.tolerance, limits.max_shots, limits.max_rounds, self._setup.method.name)
        return name_of_run(self._backend, self._cost.traced_at, start, settings)

    def _train_or_resume(self) -> tuple[Ending, Estimate | None]:
        """Return the final energy too, if a run of release 1.2.0 had begun to measure it."""
        old = self._replay_version_2()
        if old and old.energy is not None:
            self._is_stopped = old.is_stopped
            return Ending(self._best, old.frozen, 0.0, old.is_met, old.is_stopped), old.energy
        is_met = False
        if old:
            self._sampler.shot_variance = old.shot_variance
            self._counted = copy(self._backend.spent)
            self._damping, is_met = old.damping, old.is_met
        else:
            self._measure_damping()
        if not self._is_stopped:
            is_met = self._train()
        while self._stored.has_round and not self._is_stopped:  # another search went on for longer
            is_met = self._train()
        own = Ending(self._best, self._search.frozen, self._shot_variance, is_met, self._is_stopped)
        ending = self._stored.ending(own)
        if ending is not own:
            self._state, self._is_stopped = self._search.init(ending.point), ending.is_stopped
        return ending, None

    def _replay_version_2(self) -> checkpoint_v2.ReplayedRun | None:
        def report(step: Step) -> bool:
            self._state = self._search.init(step.best)
            self._report(step, damping=1.0, mitigated=False)
            return self._is_stopped

        cost, limits = self._cost, self._limits
        if limits.max_rounds is not None:  # that release had none
            return None
        return checkpoint_v2.replay(
            self._setup,
            cost.facts,
            cost.traced_at,
            cost.trains_coeffs,
            limits.tolerance,
            limits.max_shots,
            report,
        )

    def _measure_damping(self) -> None:
        if not self._setup.method.is_plain and self._rounds != 1:
            self._damping = self._budget.measure_damping()
            if self._rounds is not None:
                self._rounds -= 1  # the pilot has waited for the device too

    def _train(self) -> bool:
        """Run the rounds, and tell whether the search found the tolerance met."""
        limits = self._limits
        if limits.tolerance is None and not self._reserve:
            return self._descend(self._sampler, None, self._rounds)
        if limits.tolerance is not None and self._setup.method.is_plain:
            is_met = self._descend(self._sampler, limits.tolerance, self._rounds)
            return self._polish(limits.tolerance) if is_met else False
        plain_rounds = self._rounds
        if plain_rounds is not None and plain_rounds >= 2 * _WAITS_IF_MITIGATED:
            plain_rounds -= max(int(_MITIGATED_SHARE * plain_rounds), _WAITS_IF_MITIGATED)
        is_met = self._descend(self._sampler, limits.tolerance, plain_rounds)
        return self._descend_mitigated(limits.tolerance, is_met)

    def _descend(
        self, sampler: Sampler, tolerance: float | None, rounds: int | None, least: float = 0.0
    ) -> bool:
        """Step until the search, the callback or the budget ends it. Tell whether it converged.

        The first round takes the `least` shots or more, and so does each mitigated one. Without a
        tolerance, the mitigated ones take just those.
        """
        mitigated = isinstance(sampler, MitigatedSampler)
        damping = 1.0 if mitigated else self._damping
        goal_tolerance = None if tolerance is None else tolerance / damping
        most = least if mitigated and tolerance is None else np.inf
        total = self._limits.max_shots if tolerance is None else None
        with progress_bar("Minimizing", total=total, unit="shot", unit_scale=True) as bar:
            while True:
                own_rounds = None if rounds is None else rounds - self._earlier_rounds
                goal = Goal(goal_tolerance, own_rounds, self._round_overhead())
                try:
                    latest = self._step(
                        BoundedRound(sampler, least, most), goal, damping, mitigated
                    )
                except OutOfShotsError:
                    return False
                if not mitigated:
                    least = 0.0
                energy = f"{latest.energy:.6g} ± {latest.std_error:.2g}"
                bar.set_postfix(round=len(self._history), energy=energy, refresh=False)
                bar.update(latest.shots)
                # A search that took over from a stored one has not counted all rounds.
                is_last = self._is_stopped or (rounds is not None and len(self._history) >= rounds)
                if not is_last and self._restart_if_outrun():
                    continue
                if is_last or self._search.terminate(self._state, goal):
                    return tolerance is not None and latest.remaining <= tolerance

    def _restart_if_outrun(self) -> bool:
        """With an angle such as exp(x), the search's steps would soon turn a gate many times."""
        if not self._cost.has_curved_angles or self._search.frozen.any():
            return False
        best, rates = self._best, self._cost.rates_at(self._best)
        if not self._is_outrun(rates):
            return False
        self._rates = np.maximum(self._rates, rates)
        facts = replace(self._cost.facts, start=best, rates=self._rates, expansion=None)
        self._search = ModelSearch(facts)
        self._state, self._earlier_rounds = self._search.init(best), len(self._history)
        self._stored.hand_over(self._search)
        return True

    def _is_outrun(self, rates: Array) -> bool:
        return bool((rates > _FASTER * self._rates)[self._rates > 0].any())

    def _step(self, sampler: Sampler, goal: Goal, damping: float, mitigated: bool) -> Round:
        self._state, step = self._stored.step(self._state, sampler, goal, mitigated)
        if not self._history and self._limits.is_default and self._stored.is_searched:
            messages.warn_if_costly(self._limits, self._forecast)
        return self._report(step, damping, self._stored.is_mitigated)

    def _report(self, step: Step, damping: float, mitigated: bool) -> Round:
        """Add a round to the history, and show it to the callback."""
        before, self._counted = self._counted, copy(self._backend.spent)
        latest = Round(
            self._cost.params(step.measured),
            float(step.energy),
            float(np.sqrt(step.variance)),
            float(step.remaining * damping),
            self._counted.shots - before.shots,
            self._counted.circuits - before.circuits,
            self._counted.jobs - before.jobs,
            mitigated=mitigated,
        )
        self._history.append(latest)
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
        final, done = self._final_shots(tolerance), len(self._history)
        if not self._may_go_on or self._backend.spent.shots >= _TRIFLE * final:
            return True
        is_met = self._descend(self._sampler, tolerance, self._rounds, _ADDED_ROUND * final)
        return is_met or len(self._history) == done

    def _final_shots(self, tolerance: float) -> float:
        left = self._limits.max_shots - self._backend.spent.shots
        return min(self._budget.final_shots(self._shot_variance, tolerance), left)

    def _descend_mitigated(self, tolerance: float | None, is_met: bool) -> bool:
        """Go on from the device's minimum. Where noise has not moved it, the search soon stops."""
        if self._rounds is not None:
            done = len(self._history)
            self._rounds = done + (self._rounds - done) // _WAITS_IF_MITIGATED
        # A run that an earlier release stored may have spent the reserve on plain rounds.
        if not self._may_go_on or self._budget.limit - self._backend.spent.shots < self._reserve:
            return False
        curvatures = np.zeros(len(self._best))
        if self._sampler.latest is not None:
            curvatures = self._damping * self._sampler.latest.curvatures
        sampler = self._mitigated_sampler(curvatures)
        if sampler is None:
            return is_met
        self._state = self._search.reopen(self._state)
        if tolerance is None:
            done = len(self._history)
            last = min(done + _BUDGET_ROUNDS, self._rounds or done + _BUDGET_ROUNDS)
            return self._descend(sampler, None, last, sampler.left / (last - done))
        least = min(
            self._final_shots(tolerance), _MITIGATED_SHOTS, sampler.left / _MITIGATED_ROUNDS
        )
        return self._descend(sampler, tolerance, self._rounds, least)

    @property
    def _shot_variance(self) -> float:
        """Of one shot of the final energy."""
        return self._sampler.shot_variance * self._budget.variance_factor * self._damping**2

    def _forecast(self, tolerance: float) -> float:
        training = self._search.forecast(self._state, tolerance / self._damping)
        return training + self._budget.final_shots(self._shot_variance, tolerance)

    def _verdict(self, is_met: bool) -> tuple[bool, str]:
        """Accept the search's estimate, unless the search could not see all of the energy."""
        limits = self._limits
        if self._is_stopped and not is_met:
            return False, messages.STOPPED
        if limits.tolerance is None:
            return False, messages.used_up(limits, has_rounds=self._may_go_on)
        if not is_met:
            message = messages.ended_early(limits, has_rounds=self._may_go_on)
        elif self._budget.bias > limits.tolerance:
            return False, messages.truncated(limits.tolerance, self._budget.bias)
        elif self._is_outrun(self._cost.rates_at(self._best)):
            message = messages.TOO_FAST
        else:
            return True, messages.converged(self._history[-1].remaining, limits.tolerance)
        warn(f"{message} {messages.GO_FURTHER}")
        return False, message

    def _left_out(self, frozen: Array) -> int:
        """Count the frozen gates that the final energy's circuits leave out."""
        if not frozen.any():
            return 0
        whole = self._cost.traced_at(self._best, True, np.zeros_like(frozen))
        return _gates(whole) - _gates(whole.without(frozen & (self._best == 0)))


def _gates(cost: LinearisedCost) -> int:
    return max(len(summand.energy.operations) for summand in cost.summands)
