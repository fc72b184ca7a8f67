"""How one energy's budget, or one gradient's, is shared by a pilot and the scales of the noise."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...backends.backend import Backend
from ...circuits.energy import Energy, Experiment
from ...estimation.combination import Contribution
from ...estimation.weights import WeightedExperiments
from ...planning import limits
from ...planning.allocation import round_shots, scale_to
from ...planning.planner import Planner
from ...statistics.linear import LinearEstimator
from ...support.bits import Array
from ...support.checks import MAX_SHOTS
from .amplifying import amplified
from .design import Design
from .tuning import (
    LEAST_PILOT_SHOTS,
    MOST_PILOT_SHARE,
    PILOT_SCALES,
    PILOT_SHARE,
    PILOT_STATES,
    SCALES,
)

_LEAST_SCALES, _MOST_SCALES = len(PILOT_SCALES), len(SCALES[0])


def least_shots(planner: Planner) -> int:
    """Return the least budget with which each circuit can run at two scales."""
    is_flexible = planner.options.truncate and planner.fixed is None
    return _LEAST_SCALES * _step(planner) * (1 if is_flexible else planner.fewest_circuits)


def _step(planner: Planner) -> int:
    """Every multiple of so many shots can be shared out among circuits."""
    return planner.options.shot_unit * planner.options.least_units


class ScaledRound:
    """One round of one contribution. It is planned once, and each scale resizes that plan.

    So all scales measure the same terms in the same way. Shots are counted in steps.
    """

    def __init__(
        self, contribution: Contribution, separate: bool, wanted: Array | None, backend: Backend
    ) -> None:
        self._backend, self._energy = backend, contribution.energy
        self._step = _step(self._energy.planner)
        self._resized: dict[tuple[LinearEstimator, int], LinearEstimator] = {}
        planned, planned_shots = _planned(contribution, separate, wanted)
        self.states = [e for e in planned.experiments if e.estimator.settings]
        self.weights = planned.weights
        shots = [int(e.estimator.shots.sum()) for e in self.states]
        self._steps = np.array(
            [own * self._energy.shots // planned_shots // self._step for own in shots], np.int64
        )
        self._circuits = np.array([len(e.estimator.settings) for e in self.states], np.int64)
        # A few of a gradient's states stand for all of them.
        count = min(len(self.states), PILOT_STATES)
        self.samples = np.linspace(0, len(self.states) - 1, count).round().astype(int).tolist()

    @property
    def shots_of_a_state(self) -> float:
        return float(self._steps.mean()) * self._step

    @property
    def has_room_for_all_scales(self) -> bool:
        return bool((self._steps >= _MOST_SCALES * self._circuits).all())

    def take_pilot(self, known_shots: int) -> list[list[Experiment]]:
        """Take a pilot's (scales, samples) experiments out of the budget, if it would tell more.

        There is none where an earlier round had more shots, or where the budget is too small.
        """
        total, pieces = int(self._steps.sum()), len(PILOT_SCALES) * len(self.samples)
        least = max(self._circuits[self.samples].max(), LEAST_PILOT_SHOTS / self._step)
        share = max(PILOT_SHARE, pieces * np.ceil(least) / total)
        left = np.floor((1 - share) * self._steps).astype(np.int64)
        steps = total - int(left.sum())
        is_too_small = share > MOST_PILOT_SHARE or (left < _MOST_SCALES * self._circuits).any()
        if is_too_small or steps * self._step <= known_shots:
            return []
        self._steps = left
        each = iter(round_shots(np.full(pieces, steps / pieces), steps).tolist())
        return [
            [self._at(self.states[k], scale, next(each)) for k in self.samples]
            for scale in PILOT_SCALES
        ]

    def at_scales(self, design: Design) -> list[list[Experiment]]:
        """Return the (scales, states) experiments, each scaled by its weight in the design."""
        steps = [
            _shared(own, design.shares, circuits)
            for own, circuits in zip(self._steps.tolist(), self._circuits.tolist(), strict=True)
        ]
        return [
            [
                replace(self._at(state, scale, int(own[k])), scale=weight * state.scale)
                for state, own in zip(self.states, steps, strict=True)
            ]
            for k, (scale, weight) in enumerate(zip(design.scales, design.weights, strict=True))
        ]

    def _at(self, state: Experiment, scale: int, steps: int) -> Experiment:
        plan, options = state.estimator, self._energy.planner.options
        if (plan, steps) not in self._resized:
            resized = plan.with_shots(self._step * _shared(steps, plan.shots, 1))
            self._resized[plan, steps] = limits.fit(resized, options.limits, options.shot_unit)
        estimator = self._resized[plan, steps]
        if scale > 1:  # whose leakage is no sign of a wrong symmetry, nor the device's own
            estimator = replace(estimator, sector=None)
        experiment = replace(state, estimator=estimator, energy=self._energy)
        return amplified(experiment, scale, self._backend)


def _shared(total: int, shares: Array, least: int) -> Array:
    floors = np.full(len(shares), float(least))
    return round_shots(scale_to(total, shares.astype(float), floors), total)


def _planned(
    contribution: Contribution, separate: bool, wanted: Array | None
) -> tuple[WeightedExperiments, int]:
    """Return a plan whose circuits can each run at two scales, and the budget that it is for."""
    energy = _unsplit(contribution.energy)
    step, least = _step(energy.planner), least_shots(energy.planner)
    shots = energy.shots
    while energy.shots >= least and shots >= step:
        at_budget = contribution._replace(energy=replace(energy, shots=shots))
        planned = at_budget.planned(separate, wanted)
        if _can_be_shared(planned.experiments, energy.shots / shots / step):
            return planned, shots
        if energy.planner.fixed is not None:
            break
        shots = shots // _LEAST_SCALES // step * step
    raise ValueError(
        f"shots={energy.shots} is too few for mitigation='extrapolation', which runs each circuit "
        f"at two scales of the noise. The least budget that can is {least}."
    )


def _can_be_shared(experiments: Sequence[Experiment], steps_per_shot: float) -> bool:
    return all(
        e.estimator.shots.sum() * steps_per_shot >= _LEAST_SCALES * len(e.estimator.settings)
        for e in experiments
    )


def _unsplit(energy: Energy) -> Energy:
    """Plan one circuit for each setting, since only a scale's own shots tell which to split."""
    own = energy.planner.options.limits
    if own.most == MAX_SHOTS:
        return energy
    planner = energy.planner.with_options(shot_range=limits.ShotRange(own.least))
    return replace(energy, planner=planner)
