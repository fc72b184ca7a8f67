"""Measuring once, or in growing rounds until the errors meet a goal."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..backends.backend import Backend
from ..circuits.energy import Energy, Experiment
from ..planning import algorithm1
from ..planning.options import Options
from ..statistics.calibration_error import Weighted
from ..statistics.estimate import Estimate
from ..support.bits import Array
from ..support.runtime import progress_bar
from .combination import Combination, Split, estimators_of, total_shots
from .goals import ErrorGoal
from .method import MeasuringMethod

_FIRST_ROUND = 500  # shots, at least
_FIRST_SHOTS_PER_CIRCUIT = 8
_GROWTH = 8
_MARGIN = 1.05
_HINT_MARGIN = 1.15
_LEAP = 12  # times the shots so far: as far as their variance is trusted
_SURPLUS = 0.1  # of all shots, which a round may spend on outputs that need fewer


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
    return setup.method.start(setup.backend, combination).plan(combination)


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
    backend, method, options = setup.backend, setup.method, setup.options
    rounds = method.start(backend, combination, options.confidence, goal)
    unit, least, first, largest = _round_limits(combination, setup)
    opening = _at(combination, first)  # whose plans are cached, whatever later rounds learn
    # `spent` counts the shots of one energy, and `left` those of all.
    spent, left = 0, max_shots
    wanted = max(first, _HINT_MARGIN * (variance or 0) / goal.std_error**2)
    with progress_bar("Measuring", unit="shot", unit_scale=True) as bar:
        while True:
            active = rounds.needs() > 0
            energies = max(1, total_shots(rounds.plan(opening, active)) // first)
            room = left // energies // unit * unit
            if not spent:
                _check_start(combination, options, goal, (room, energies * unit, max_shots))
            elif room < least:
                break
            # Leave no remainder that is too small to cover the terms.
            wanted = wanted if not spent or room - wanted >= first else room
            shots = min(math.ceil(wanted / unit) * unit, largest, room)
            experiments = rounds.plan(_at(combination, shots), active)
            while total_shots(experiments) > left:  # a larger budget may take other shift rules
                shots = shots * left // total_shots(experiments) // unit * unit
                if spent and not method.is_plain and shots < least:
                    return rounds.finish()
                experiments = rounds.plan(_at(combination, shots), active)
            ran = rounds.run(backend, shots)
            spent, left = spent + shots, left - total_shots(experiments)
            yield (estimate := rounds.estimate())
            needs = rounds.needs()
            if not len(needs := needs[needs > 0]):
                break
            if goal.certifies:
                wanted, replan = _next_to_certify(needs, spent), True
            else:
                wanted, replan = _next_to_std_error(needs, spent, combination.is_one_state)
            wanted = max(wanted, first)
            bar.total = min(max_shots, max_shots - left + energies * math.ceil(wanted))
            bar.update(total_shots(experiments))
            if replan:
                combination = _with_noise(combination, estimate.leakage)
            # A user's reference serves until the outcomes are plenty. Masked or corrected ones say
            # little of the words that a plain plan would measure.
            replan &= options.reference is None or spent > _GROWTH**2 * first
            replan &= method.is_plain
            if replan and combination.is_one_state and ran[0].estimator.incidence.is_parity:
                combination = _with_reference(combination, estimate)
    rounds.finish()


def _at(combination: Combination, shots: int) -> Combination:
    return combination.with_energies(lambda energy: replace(energy, shots=shots))


def _parts(split: Split) -> list[Weighted]:
    return [[(w, estimator) for w, _, estimator in output] for output in estimators_of(split)]


def _with_reference(combination: Combination, estimate: Estimate) -> Combination:
    def informed(energy: Energy) -> Energy:
        return replace(energy, planner=energy.planner.with_options(reference=estimate))

    return combination.with_energies(informed)


def _with_noise(combination: Combination, leakage: float | None) -> Combination:
    return combination.with_energies(lambda e: replace(e, planner=e.planner.allowing_for(leakage)))


def _next_to_certify(needs: Array, spent: int) -> float:
    """Go as far as the outputs that are nearest to the goal need, but at least double the shots."""
    needed = min(_MARGIN * max(needs), max(spent, _MARGIN * min(needs)))
    # Far from the goal, stop short: a better reference may yet lower the variance.
    cautious = max(needed / 2, min(needed, spent))
    return max(min(cautious, _GROWTH * spent), spent / 10)


def _next_to_std_error(needs: Array, spent: int, shared: bool) -> tuple[float, bool]:
    """Return the next round's shots, and whether it is early enough to change the plan.

    Unless all outputs have `shared` shots, a round stops where those with the least need would get
    too many.
    """
    sizes = np.sort(needs)
    surplus = np.arange(1, len(sizes) + 1) * sizes - np.cumsum(sizes)
    needed = sizes[shared | (surplus <= _SURPLUS * (spent + sizes).sum())][-1]
    if needed <= _LEAP * spent:
        return _MARGIN * (spent + needed) - spent, False
    return min(needed / _GROWTH, _GROWTH**2 * spent), True


def _check_start(
    combination: Combination, options: Options, goal: ErrorGoal, budget: tuple[int, int, int]
) -> None:
    """Refuse to spend the whole budget on a precision that the circuits left out rule out."""
    (room, least, max_shots), precision = budget, goal.precision
    if not room:
        raise ValueError(f"max_shots={max_shots} is too few: pass at least {least}.")
    if not (goal.certifies and options.truncate and isinstance(options.max_circuits, int)):
        return
    outputs = _parts(_at(combination, room).plan()[1])
    bias = max(sum(abs(w) * estimator.bias for w, estimator in parts) for parts in outputs)
    if bias >= precision:
        raise ValueError(
            f"precision={precision:g} is out of reach: max_circuits={options.max_circuits} leaves "
            f"a bias of up to {bias:.3g}. Raise one of them."
        )


def _round_limits(combination: Combination, setup: MeasuringSetup) -> tuple[int, ...]:
    """Return the unit of a round's shots, the least that cover, the first and the most."""
    options = setup.options
    planners = [c.energy.planner for c in combination.contributions if len(c.energy.planner.table)]
    # Every multiple of a circuit's least shots can be shared out.
    unit = options.shot_unit * options.least_units
    circuits = max((planner.fewest_circuits for planner in planners), default=1)
    least = max([unit * circuits, *map(setup.method.least_shots, planners)])
    first = max(_FIRST_ROUND, _FIRST_SHOTS_PER_CIRCUIT * circuits, 2 * least)
    first, largest = math.ceil(first / unit) * unit, 2**62
    if options.max_circuits is None and planners:
        largest = unit * min(algorithm1.max_steps(len(planner.table)) for planner in planners)
    return unit, least, first, largest
