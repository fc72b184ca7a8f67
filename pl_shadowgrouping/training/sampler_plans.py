"""The circuits of a training round. They are planned at one budget, and each round scales that."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from cachetools import LRUCache
from scipy import sparse

from ..circuits.energy import Energy, Experiment
from ..estimation.linearised import LinearisedCost, LinearisedEnergy
from ..estimation.weights import OutputWeights, WeightedExperiments
from ..gradients.experiments import ShiftedCircuit, Slot, shifted_circuits
from ..gradients.rules import shift_rule
from ..paulis.table import digest
from ..planning import limits
from ..planning.allocation import round_shots, scale_to
from ..planning.options import Options
from ..statistics.linear import LinearEstimator
from ..support.bits import Array
from ..support.checks import MAX_SHOTS
from .sampler_curvatures import CurvatureWeights

_PLANNED_SHOTS, _PLANNED_SHOTS_PER_CIRCUIT = 2000, 16
_TRUNCATED_SHOTS = 10**6  # in their place, where too few circuits are allowed for all terms
_GRAIN = 1e-6  # radians, to which points are rounded
_KEPT_PLANS = 8  # a round asks at few points
_TINY = 1e-100  # keeps a variance that is divided by above 0

# Takes a point, and whether derivatives are needed there.
CostAt = Callable[[Array, bool], LinearisedCost]


@dataclass(frozen=True, eq=False)
class PartPlan:
    """What stays the same of one experiment from round to round.

    Output 0 of the `weights` is the energy, and 1 + i is the slope by parameter i.
    """

    name: str
    weights: OutputWeights  # shared with the other experiments of the energy
    original: Experiment  # by which they know this one
    outputs: Array  # that it serves

    @cached_property
    def coeffs(self) -> sparse.csr_array:
        """(outputs, terms)"""
        return self.weights.coeffs(self.original, self.outputs)

    @cached_property
    def guess(self) -> Array:
        """(outputs,): the variance of one shot, if the terms were random and independent."""
        return self.weights.squares(self.original)[self.outputs] + _TINY


@dataclass(frozen=True, eq=False)
class RoundPart:
    """One experiment of a round, at the budget for which it was planned."""

    experiment: Experiment
    plan: PartPlan
    # If curvatures are measured: how, and the unshifted part of the same energy.
    curvatures: "tuple[CurvatureWeights, RoundPart] | None" = None

    @property
    def is_shifted(self) -> bool:
        return bool(self.plan.outputs[0] != 0)


class _SlopePlan(NamedTuple):
    energy: Energy  # at its planned budget
    circuits: list[tuple[ShiftedCircuit, PartPlan]]
    curvatures: CurvatureWeights


class RoundPlanner:
    """Turns the points that a search asks about into experiments."""

    def __init__(self, options: Options, cost_at: CostAt, rates: Array) -> None:
        self.unit = options.shot_unit * options.least_units
        self.leakage: float | None = None  # as the first round shows it
        self._cost_at = cost_at
        self._limits = limits.ShotRange(self.unit, options.limits.most)
        # A resumed run must ask for the same circuits, even if its arithmetic rounds otherwise.
        self._grain = np.exp2(np.floor(np.log2(_GRAIN / np.where(rates > 0, rates, 1))))
        self._plans: LRUCache[Hashable, _SlopePlan] = LRUCache(_KEPT_PLANS)
        self._unshifted_plans: LRUCache[Hashable, PartPlan] = LRUCache(_KEPT_PLANS)

    def allow_for(self, leakage: float | None) -> None:
        """Plan later rounds for the noise that this share of shots outside the sector shows."""
        self.leakage = leakage

    def cost_at(self, point: Array, derivatives: bool) -> LinearisedCost:
        rounded = np.round(point / self._grain) * self._grain
        return self._cost_at(rounded + 0.0, derivatives)  # the sum turns −0 into 0

    def energy_parts(self, cost: LinearisedCost) -> list[RoundPart]:
        found = (self._unshifted(k, summand) for k, summand in enumerate(cost.summands))
        return [part for part in found if part is not None]

    def slope_parts(self, cost: LinearisedCost, wanted: Array, question: int) -> list[RoundPart]:
        """Return the parts for the `wanted` slopes. Only a round's first question has an energy."""
        # A folded circuit repeats each gate but curves no more, and extrapolation would cancel the
        # sums of its gates' curvatures.
        gates = np.array([np.count_nonzero(s.by_angle, axis=0) for s in cost.summands])
        repeats = (gates / np.where(gates > 0, gates, np.inf).min(axis=0)).clip(1)
        parts = []
        for k, summand in enumerate(cost.summands):
            unshifted = None
            # Trained coefficients take their slopes from the unshifted circuit.
            if question == 0 or summand.by_weight[:, wanted].any():
                unshifted = self._unshifted(k, summand)
            if unshifted is not None:
                parts.append(unshifted)
            plan = self._slope_plan(summand, wanted, repeats[k], f"{question}/{k}", cost.separate)
            energy = replace(plan.energy, operations=summand.energy.operations)
            curvatures = None if unshifted is None else (plan.curvatures, unshifted)
            parts += [RoundPart(c.at(energy), own, curvatures) for c, own in plan.circuits]
        return parts

    def least_shots(self, parts: Sequence[RoundPart]) -> int:
        return self.unit * sum(len(part.experiment.estimator.shots) for part in parts)

    def planned(self, energy: Energy) -> Energy:
        """Return the energy at the budget for which its plans are made."""
        planner = energy.planner.allowing_for(self.leakage)
        if planner.fixed is not None:
            return replace(energy, shots=int(planner.fixed.shots.sum()))
        shots, cap = _PLANNED_SHOTS, planner.options.max_circuits
        # A term that is truncated for these few shots would be missing from rounds of any size.
        if planner.options.truncate:
            if isinstance(cap, int) and cap < planner.with_options(symmetry=None).fewest_circuits:
                shots = _TRUNCATED_SHOTS
            else:
                planner = planner.with_options(truncate=False)
        units = max(shots // self.unit, _PLANNED_SHOTS_PER_CIRCUIT * planner.fewest_circuits)
        return replace(energy, planner=planner, shots=units * self.unit)

    def scaled(self, energy: Energy, shots: int) -> Energy:
        """Return a `planned` energy with other shots, in the proportions of its plan."""
        fixed = self.resized(energy.planner.unfitted(energy.shots), shots)
        return replace(energy, planner=replace(energy.planner, fixed=fixed), shots=shots)

    def resized(self, estimator: LinearEstimator, shots: int) -> LinearEstimator:
        """Scale an estimator's shots. Every setting keeps some, so no term is lost."""
        units, weights = shots // self.unit, estimator.shots.astype(float)
        if len(weights) == 1:
            counts = np.array([units])
        else:
            counts = round_shots(scale_to(units, weights, np.ones(len(weights))), units)
        return limits.fit(estimator.with_shots(counts * self.unit), self._limits, self.unit)

    def _unshifted(self, place: int, summand: LinearisedEnergy) -> RoundPart | None:
        planned = self.planned(summand.energy)
        [experiment] = _unsplit(planned).experiments()
        if not len(experiment.estimator.shots):
            return None
        weights = np.column_stack([summand.weights, summand.by_weight]).T
        key = (summand.energy.planner, digest(weights), place)
        if key not in self._unshifted_plans:
            outputs = np.flatnonzero(np.append(True, weights[1:].any(axis=1)))
            name, own = f"{place}/{digest(outputs).hex()}", _weights([experiment], weights)
            self._unshifted_plans[key] = PartPlan(name, own, experiment, outputs)
        return RoundPart(replace(experiment, energy=planned), self._unshifted_plans[key])

    def _slope_plan(
        self, summand: LinearisedEnergy, wanted: Array, repeats: Array, label: str, separate: bool
    ) -> _SlopePlan:
        # Each trace makes a planner of its own, so an equal one means that only the angles differ.
        numbers = digest(summand.by_angle, summand.weights, wanted, repeats)
        key = (summand.energy.planner, tuple(summand.slots), numbers, self.leakage, label)
        if key in self._plans:
            return self._plans[key]
        chosen = np.flatnonzero(summand.by_angle[:, wanted].any(axis=1))
        slots = [summand.slots[place] for place in chosen.tolist()]
        by_angle = np.where(wanted, summand.by_angle[chosen], 0)
        frequencies = np.array([top_frequency(summand.energy, slot) for slot in slots])
        by_output = np.pad(by_angle, ((0, 0), (1, 0))).T  # the energy gains nothing
        slopes = np.kron(by_output, summand.weights)
        sizes = by_output**2 / np.append(1, repeats)[:, None] * frequencies
        planned = self.planned(summand.energy)
        circuits = shifted_circuits(_unsplit(planned), slots, separate)
        weights = _weights([circuit.at(planned) for circuit in circuits], slopes)
        plans = []
        for circuit, original in zip(circuits, weights.experiments, strict=True):
            served = np.flatnonzero(slopes[1:, circuit.outputs].any(axis=1))
            name = f"{label}/{digest(circuit.outputs, served, circuit.scale).hex()}"
            plans.append((circuit, PartPlan(name, weights, original, 1 + served)))
        curvatures = CurvatureWeights(weights.experiments, np.kron(sizes, summand.weights))
        self._plans[key] = _SlopePlan(planned, plans, curvatures)
        return self._plans[key]


def _weights(experiments: Sequence[Experiment], by_row: Array) -> OutputWeights:
    return OutputWeights(len(by_row), [WeightedExperiments(experiments, sparse.csr_array(by_row))])


def _unsplit(energy: Energy) -> Energy:
    """Plan with one circuit for each setting, since `resized` splits those that need it."""
    own = energy.planner.options.limits
    if own.most >= MAX_SHOTS:
        return energy
    planner = energy.planner.with_options(shot_range=limits.ShotRange(own.least))
    return replace(energy, planner=planner)


def top_frequency(energy: Energy, slot: Slot) -> float:
    """Return how fast the energy can vary with an angle, which is the sum of its rule's weights."""
    return sum(abs(row[0]) for row in shift_rule(energy.operations[slot[0]], slot[1]))
