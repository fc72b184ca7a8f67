"""Measuring once, or in growing rounds until the errors meet a goal."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..backends.backend import Backend
from ..circuits.energy import Energy, Experiment
from ..planning import algorithm1
from ..planning.options import Options
from ..statistics.estimate import Estimate
from ..support.bits import Array
from ..support.runtime import progress_bar
from .combination import Combination, total_shots
from .goals import ErrorGoal
from .method import Measurement, MeasuringMethod

# Checkpoints replay the shots of each round, so a change here makes them pay for circuits again.
# The first round is just large enough to show a variance.
_FIRST_ROUND = 500  # shots, at least
_FIRST_SHOTS_PER_CIRCUIT = 8
_FIRST_OVER_LEAST = 2  # times the least budget, which leaves the planner some shots to share out
# Later rounds go only as far as the variance of the shots so far can be trusted.
_GROWTH = 8  # times those shots, for a round that certifies a precision
_LEAP = 12  # times those shots, for a round that is to meet a standard error at once
_PLENTY = _GROWTH**2  # times those shots, for a round that stops short and is planned anew
_CAUTION = 1 / 2  # of the shots needed, while a better reference may yet lower the variance
_SMALLEST_STEP = 10  # the shots so far over a round's, at most; else the last are many tiny ones
# A few shots too many cost less than another round.
_MARGIN = 1.05  # on a measured variance
_HINT_MARGIN = 1.15  # on the caller's guess at it
_SURPLUS = 0.1  # of all shots, which a round may spend on outputs that need fewer
_UNLIMITED = 2**62  # shots


class _RoundLimits(NamedTuple):
    """The shots that one energy may take in a round."""

    unit: int  # every multiple of it can be shared out
    least: int  # that cover the terms
    first: int
    most: int


@dataclass(frozen=True)
class MeasuringSetup:
    """Where and how one call measures."""

    backend: Backend
    method: MeasuringMethod
    options: Options  # with the device's limits


def measure_once(
    setup: MeasuringSetup, combination: Combination, shots: int | None = None
) -> Estimate:
    """Measure in one round, with the energies' own budgets or with `shots` for each."""
    if shots is not None:
        combination = _at(combination, shots)
    with setup.backend.serving():
        measurement = setup.method.start(setup.backend, combination, setup.options.confidence)
        measurement.plan(combination)
        measurement.run(setup.backend)
        measurement.finish()
        return measurement.estimate()


def experiments_of(setup: MeasuringSetup, combination: Combination) -> list[Experiment]:
    """Return what `measure_once` would run."""
    measurement = setup.method.start(setup.backend, combination)
    return [*measurement.plan(combination), *measurement.foreseen()]


def measure_to_std_error(
    setup: MeasuringSetup,
    combination: Combination,
    std_error: float,
    max_shots: int,
    variance: float | None = None,
) -> Estimate:
    """Measure until the standard error is met or the shots are spent, and warn of neither.

    A good guess at the `variance` of one shot makes one round enough.
    """
    goal = ErrorGoal(std_error=std_error)
    with setup.backend.serving():
        *_, last = measure_in_rounds(setup, combination, goal, max_shots, variance)
    return last


def measure_in_rounds(
    setup: MeasuringSetup,
    combination: Combination,
    goal: ErrorGoal,
    max_shots: int,
    variance: float | None = None,
) -> Iterator[Estimate]:
    """Yield the estimate after each round. Every one's bound is valid, wherever one stops."""
    backend, options = setup.backend, setup.options
    method = setup.method.chosen(backend, combination)
    measurement = method.start(backend, combination, options.confidence, goal)
    unit, least, first, most = _round_limits(combination, method, options)
    opening = _at(combination, first)  # whose plans are cached, whatever later rounds learn
    # `spent` counts the shots of one energy, and `left` those of all.
    spent, left = 0, max_shots
    wanted = max(first, _HINT_MARGIN * (variance or 0) / goal.std_error**2)
    with progress_bar("Measuring", unit="shot", unit_scale=True) as bar:
        while True:
            active = measurement.needs() > 0
            energies = max(1, _plan_round(measurement, opening, active) // first)
            room = left // energies // unit * unit
            if not spent:
                _check_room(room, energies * unit, max_shots)
                _check_bias(_at(combination, room), options, goal)
            elif room < least:
                break
            # Leave no remainder that is too small to cover the terms.
            if spent and room - wanted < first:
                wanted = room
            shots = min(math.ceil(wanted / unit) * unit, most, room)
            cost = _plan_round(measurement, _at(combination, shots), active)
            while cost > left:  # a larger budget may take other shift rules
                shots = shots * left // cost // unit * unit
                if spent and not method.is_plain and shots < least:
                    return measurement.finish()
                cost = _plan_round(measurement, _at(combination, shots), active)
            ran = measurement.run(backend, shots)
            spent, left = spent + shots, left - cost
            yield (estimate := measurement.estimate())
            needs = measurement.needs()
            if not len(needs := needs[needs > 0]):
                break
            if goal.certifies:
                wanted, replan = _next_to_certify(needs, spent), True
            else:
                wanted, replan = _next_to_std_error(needs, spent, combination.is_one_state)
            wanted = max(wanted, first)
            bar.total = min(max_shots, max_shots - left + energies * math.ceil(wanted))
            bar.update(cost)
            if replan:
                combination = _with_noise(combination, estimate.leakage)
            # A user's reference serves until the outcomes are plenty. Masked or corrected ones say
            # little of the words that a plain plan would measure.
            outgrown = options.reference is None or spent > _PLENTY * first
            informative = method.is_plain and combination.is_one_state
            if replan and outgrown and informative and ran[0].estimator.incidence.is_parity:
                combination = _with_reference(combination, estimate)
    measurement.finish()


def _at(combination: Combination, shots: int) -> Combination:
    return combination.with_energies(lambda energy: replace(energy, shots=shots))


def _plan_round(measurement: Measurement, combination: Combination, wanted: Array) -> int:
    """Plan the next round, and return the most shots that it will take."""
    return total_shots([*measurement.plan(combination, wanted), *measurement.foreseen()])


def _with_reference(combination: Combination, estimate: Estimate) -> Combination:
    def informed(energy: Energy) -> Energy:
        return replace(energy, planner=energy.planner.with_options(reference=estimate))

    return combination.with_energies(informed)


def _with_noise(combination: Combination, leakage: float | None) -> Combination:
    return combination.with_energies(lambda e: replace(e, planner=e.planner.allowing_for(leakage)))


def _next_to_certify(needs: Array, spent: int) -> float:
    """Go as far as the outputs that are nearest to the goal need, but at least double the shots."""
    needed = min(_MARGIN * max(needs), max(spent, _MARGIN * min(needs)))
    cautious = max(_CAUTION * needed, min(needed, spent))
    return max(min(cautious, _GROWTH * spent), spent / _SMALLEST_STEP)


def _next_to_std_error(needs: Array, spent: int, shared: bool) -> tuple[float, bool]:
    """Return the next round's shots, and whether it is early enough to change the plan.

    Unless all outputs have `shared` shots, a round stops where those with the least need would get
    too many.
    """
    sizes = np.sort(needs)
    surplus = np.arange(1, len(sizes) + 1) * sizes - np.cumsum(sizes)
    needed = sizes[-1] if shared else sizes[surplus <= _SURPLUS * (spent + sizes).sum()][-1]
    if needed <= _LEAP * spent:
        return _MARGIN * (spent + needed) - spent, False
    return min(needed / _GROWTH, _PLENTY * spent), True


def _check_room(room: int, least: int, max_shots: int) -> None:
    if not room:
        raise ValueError(f"max_shots={max_shots} is too few: pass at least {least}.")


def _check_bias(combination: Combination, options: Options, goal: ErrorGoal) -> None:
    """Refuse to spend the whole budget on a precision that the circuits left out rule out."""
    if not (goal.certifies and options.truncate and isinstance(options.max_circuits, int)):
        return
    weights = combination.output_weights()
    biases = [sum(abs(w) * e.bias for w, e in weights.estimators(k)) for k in range(weights.size)]
    bias = max(math.hypot(*(biases[k] for k in own)) for own in combination.joint_outputs)
    if bias >= goal.precision:
        raise ValueError(
            f"precision={goal.precision:g} is out of reach: max_circuits={options.max_circuits} "
            f"leaves a bias of up to {bias:.3g}. Raise one of them."
        )


def _round_limits(
    combination: Combination, method: MeasuringMethod, options: Options
) -> _RoundLimits:
    planners = [c.energy.planner for c in combination.contributions if len(c.energy.planner.table)]
    unit = options.shot_unit * options.least_units
    circuits = max((planner.fewest_circuits for planner in planners), default=1)
    least = max([unit * circuits, *map(method.least_shots, planners)])
    first = max(_FIRST_ROUND, _FIRST_SHOTS_PER_CIRCUIT * circuits, _FIRST_OVER_LEAST * least)
    first, most = math.ceil(first / unit) * unit, _UNLIMITED
    if options.max_circuits is None and planners:
        most = unit * min(algorithm1.max_steps(len(planner.table)) for planner in planners)
    return _RoundLimits(unit, least, first, most)
