"""How a run's shots are shared by its rounds, a pilot of the noise and the final energy."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..estimation.linearised import LinearisedCost
from ..estimation.rounds import MeasuringSetup, measure_once, measure_to_std_error
from ..statistics.estimate import Estimate
from ..support.bits import Array
from .interface import Sampler
from .sampler import SlopeRequest, Slopes
from .sampler_plans import RoundPlanner

# Of the budget, kept for the final energy. With a tolerance, it takes more if more is left.
_SHARE, _SHARE_WITH_TOLERANCE = 0.05, 0.1
_FINAL_SHOTS_PER_CIRCUIT = 2  # at least
_PILOT_SHOTS, _PILOT_SHARE = 2000, 0.02  # at most
_VARIANCE_MARGIN = 1.3  # the final energy is planned for more than the variance seen so far
_FIXED_SHOTS_PER_CIRCUIT = 64  # give a usable error bar, where no later round can add to them


@dataclass(frozen=True)
class TrainingLimits:
    """When a run ends, as the user asked."""

    tolerance: float | None
    max_shots: int
    max_rounds: int | None
    is_default: bool  # whether neither a tolerance nor a budget was passed


class ShotBudget:
    """Refuses a budget that is too small, and keeps shots back for the final energy.

    Attributes:
        limit: The shots that may have been spent when training ends.
        least_each: The least that measure one energy by the call's method.
        variance_factor: By how much that method raises the variance of a shot.
        bias: The most that the terms which no circuit measures can add to the energy.
    """

    def __init__(
        self,
        setup: MeasuringSetup,
        planner: RoundPlanner,
        start: LinearisedCost,
        first_round: int,
        limits: TrainingLimits,
    ) -> None:
        """The first round takes at least `first_round` shots."""
        self._setup, self._planner = setup, planner
        self._limits, max_shots = limits, limits.max_shots
        planned = [(planner.planned(s.energy), s.weights) for s in start.summands]
        self._energies = [energy for energy, _ in planned if len(energy.planner.table)]
        self.bias = sum(
            float(np.abs(weights @ e.coeffs)[e.planner.unfitted(e.shots).missing].sum())
            for e, weights in planned
        )
        method, unit = setup.method, planner.unit
        for energy in self._energies:
            method.check(setup.backend, energy)
        self._circuits = max(len(e.planner.unfitted(e.shots).shots) for e in self._energies)
        chosen = method.chosen(setup.backend, start.value().with_energies(planner.planned))
        for_method = max(chosen.least_shots(energy.planner) for energy in self._energies)
        self.variance_factor = chosen.variance_factor
        self.least_each = (_FINAL_SHOTS_PER_CIRCUIT * self._circuits - (-for_method // unit)) * unit
        final = self.least_each * len(self._energies)
        least_pilot = 0 if method.is_plain else unit
        if max_shots < (needed := first_round + final + least_pilot):
            raise ValueError(
                f"max_shots={max_shots} is too few for one round and the final energy, which take "
                f"at least {needed}. Pass many times that."
            )
        spare = max_shots - needed
        more = min(_PILOT_SHOTS, _PILOT_SHARE * spare, setup.options.limits.most - unit)
        self._pilot = least_pilot + int(more // unit) * unit
        share = _SHARE if limits.tolerance is None else _SHARE_WITH_TOLERANCE
        self.limit = max_shots - final - int(share * spare)

    def measure_damping(self) -> float:
        """Run the pilot of a mitigation, and return the factor by which noise shrinks slopes."""
        return self._setup.method.slope_factor(self._setup.backend, self._energies[0], self._pilot)

    def final_shots(self, variance: float, std_error: float) -> float:
        """Predict the shots of the final energy, from the variance for one shot of each state."""
        return len(self._energies) * _VARIANCE_MARGIN * variance / std_error**2

    def final_energy(self, end: LinearisedCost, variance: float) -> Estimate:
        """Measure with fresh shots: to the tolerance, or with all that are left.

        With `max_rounds`, the `variance` of one shot fixes the shots, and no round corrects them.
        """
        setup, planner, unit = self._setup, self._planner, self._planner.unit
        tolerance, at_once = self._limits.tolerance, self._limits.max_rounds is not None
        left = self._limits.max_shots - setup.backend.spent.shots
        combination = end.value().with_energies(planner.planned)
        states = sum(1 for summand in end.summands if len(summand.energy.planner.table))
        shots = left // max(states, 1) // unit * unit
        has_plan = self._energies[0].planner.fixed is not None
        is_stepwise = setup.options.max_circuits is None  # Algorithm 1 plans only so many shots
        if not has_plan and not at_once and (tolerance is not None or is_stepwise):
            # Without a tolerance, aim at an error that the shots cannot reach.
            goal = tolerance or (variance / left) ** 0.5 / 2
            return measure_to_std_error(setup, combination, goal, left, variance)
        if tolerance is not None:
            needed = int(_VARIANCE_MARGIN * variance / tolerance**2 / unit) * unit
            least = max(self.least_each, _FIXED_SHOTS_PER_CIRCUIT * self._circuits * unit)
            shots = min(shots, max(needed, least))
        if has_plan or is_stepwise:  # the user's plan keeps its proportions
            combination = combination.with_energies(lambda energy: planner.scaled(energy, shots))
        return measure_once(setup, combination, shots)


@dataclass(frozen=True)
class BoundedRound:
    """A sampler that keeps the shots of a round within bounds."""

    sampler: Sampler
    least: float = 0.0
    most: float = math.inf

    @property
    def left(self) -> int:
        return self.sampler.left

    def slopes(self, questions: Sequence[SlopeRequest], shots: float) -> list[Slopes]:
        return self.sampler.slopes(questions, min(max(shots, self.least), self.most))

    def energies(self, points: Array, shots: float) -> tuple[Array, Array]:
        return self.sampler.energies(points, min(max(shots, self.least), self.most))

    def least_for_slopes(self, questions: Sequence[SlopeRequest]) -> int:
        return self.sampler.least_for_slopes(questions)

    def least_for_energies(self, points: Array) -> int:
        return self.sampler.least_for_energies(points)
