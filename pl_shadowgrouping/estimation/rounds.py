"""Measuring in growing rounds until the error bound meets a precision.

Each round stakes θ on its estimate, chosen before its shots. With a variance of v for each shot,
θ = εN/v certifies ε after 2v·ln(2/δ)/ε² shots in all, as if that had been known at the start.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ..backends.backend import Backend
from ..circuits.energy import Energy
from ..planning import algorithm1
from ..planning.options import Options
from ..statistics.calibration_error import Weighted, check_calibration, split_delta
from ..statistics.empirical_bounds import WeightedRuns, anytime_bound, pooled, shortfall
from ..statistics.estimate import Estimate, shot_variance
from ..statistics.run import MAX_STAKE, Run
from ..support.checks import warn
from ..support.runtime import progress_bar
from .combination import Combination, Split, estimators_of, measure, total_shots

_FIRST_ROUND = 500  # shots, at least
_FIRST_SHOTS_PER_CIRCUIT = 8
_GROWTH = 8
_MARGIN = 1.05


class _Output:
    """The rounds of one output, and the stakes and shots that they suggest for the next."""

    def __init__(self, precision: float, delta: float) -> None:
        self._precision, self._delta = precision, delta
        self.rounds: list[tuple[float, WeightedRuns]] = []
        self.bound = math.inf
        self._variance: float | None = None  # of one shot
        self._width = 0.0  # of the widest shot, times the shots
        self._target = precision  # less what a calibration adds to the bound

    def stake(self, parts: Weighted, shots: int) -> float:
        if self._variance is None:
            self._variance = shots * sum(w**2 * estimator.mixed_variance for w, estimator in parts)
            check_calibration(parts, self._delta, self._precision, adaptive=True)
        floor = split_delta(parts, self._delta, adaptive=True)[1]
        self._target = max(self._precision - floor, self._precision / 100)
        widths = [abs(w) * estimator.widths.max(initial=0) for w, estimator in parts]
        self._width = shots * max(widths, default=0)
        return shots * self._rate()

    def _rate(self) -> float:
        caution = max((self._variance or 0) / self._target, self._width / (0.9 * MAX_STAKE))
        return 1 / (caution or self._target)

    def record(self, stake: float, runs: WeightedRuns, shots: int) -> None:
        self.rounds.append((stake, runs))
        self._variance = shots * shot_variance(runs)
        self.bound = anytime_bound(self.rounds, self._delta)

    def shots_needed(self) -> float:
        if self.bound <= self._precision:
            return 0
        rate = self._rate()
        gain = rate * (self._target - rate * (self._variance or 0) / 2)
        return shortfall(self.rounds, self._delta, self._target) / gain


def measure_in_rounds(
    backend: Backend, combination: Combination, options: Options, precision: float, max_shots: int
) -> Iterator[Estimate]:
    """Yield the estimate after each round. Every one's bound is valid, wherever one stops."""
    outputs = [_Output(precision, 1 - options.confidence) for _ in combination.constants]
    unit, least, first, largest = _round_limits(combination, options)
    runs: list[Run] = []
    opening = _at(combination, first)  # whose plans are cached, whatever later rounds learn
    # `spent` counts the shots of one energy, and `left` those of all.
    spent, left, wanted = 0, max_shots, float(first)
    with progress_bar("Certifying", unit="shot", unit_scale=True) as bar:
        while True:
            active = np.array([output.bound > precision for output in outputs])
            energies = max(1, total_shots(opening.plan(active)[0]) // first)
            room = left // energies // unit * unit
            if not spent:
                _check_start(combination, options, precision, (room, energies * unit, max_shots))
            elif room < least:
                break
            # Leave no remainder that is too small to cover the terms.
            wanted = wanted if not spent or room - wanted >= first else room
            shots = min(math.ceil(wanted / unit) * unit, largest, room)
            experiments, split = _at(combination, shots).plan(active)
            while total_shots(experiments) > left:  # a larger budget may take other shift rules
                shots = shots * left // total_shots(experiments) // unit * unit
                experiments, split = _at(combination, shots).plan(active)
            stakes = {
                k: outputs[k].stake(parts, shots)
                for k, parts in enumerate(_parts(split))
                if active[k]
            }
            ran, measured = measure(backend, experiments, split)
            for index, stake in stakes.items():
                outputs[index].record(stake, measured[index], shots)
            runs, spent, left = [*runs, *ran], spent + shots, left - total_shots(experiments)
            bounds, averages = [o.bound for o in outputs], [pooled(o.rounds) for o in outputs]
            estimate = combination.summarise(averages, bounds, runs, options.confidence)
            yield estimate
            if max(bounds) <= precision:
                return
            wanted = _next_round(
                [_MARGIN * output.shots_needed() for output in outputs], spent, first
            )
            bar.total = min(max_shots, max_shots - left + energies * math.ceil(wanted))
            bar.update(total_shots(experiments))
            # A user's reference serves until the outcomes are plenty. Masked or corrected ones say
            # little of the words that a plain plan would measure.
            plenty = options.reference is None or spent > _GROWTH**2 * first
            if combination.is_one_state and plenty and ran[0].estimator.incidence.is_parity:
                combination = _with_reference(combination, estimate)
    warn(
        f"max_shots={max_shots:_} ended the measurement at an error bound of {max(bounds):.3g}, "
        f"short of precision={precision:g}. The estimate is valid; raise max_shots to go further."
    )


def _at(combination: Combination, shots: int) -> Combination:
    return combination.with_energies(lambda energy: replace(energy, shots=shots))


def _parts(split: Split) -> list[Weighted]:
    return [[(w, estimator) for w, _, estimator in output] for output in estimators_of(split)]


def _with_reference(combination: Combination, estimate: Estimate) -> Combination:
    def informed(energy: Energy) -> Energy:
        return replace(energy, planner=energy.planner.with_options(reference=estimate))

    return combination.with_energies(informed)


def _next_round(needs: Sequence[float], spent: int, least: int) -> float:
    """Go as far as the outputs that are nearest to the goal need, but at least double the shots."""
    needed = min(max(needs), max(spent, min(need for need in needs if need or not any(needs))))
    # Far from the goal, stop short: a better reference may yet lower the variance.
    cautious = max(needed / 2, min(needed, spent))
    return max(min(cautious, _GROWTH * spent), spent / 10, least)


def _check_start(
    combination: Combination, options: Options, precision: float, budget: tuple[int, int, int]
) -> None:
    """Refuse to spend the whole budget on a precision that the circuits left out rule out."""
    room, least, max_shots = budget
    if not room:
        raise ValueError(f"max_shots={max_shots} is too few: pass at least {least}.")
    if not (options.truncate and isinstance(options.max_circuits, int)):
        return
    outputs = _parts(_at(combination, room).plan()[1])
    bias = max(sum(abs(w) * estimator.bias for w, estimator in parts) for parts in outputs)
    if bias >= precision:
        raise ValueError(
            f"precision={precision:g} is out of reach: max_circuits={options.max_circuits} leaves "
            f"a bias of up to {bias:.3g}. Raise one of them."
        )


def _round_limits(combination: Combination, options: Options) -> tuple[int, ...]:
    """Return the unit of a round's shots, the least that cover, the first and the most."""
    planners = [c.energy.planner for c in combination.contributions if len(c.energy.planner.table)]
    # Every multiple of a circuit's least shots can be shared out.
    unit = options.shot_unit * options.least_units
    circuits = max((planner.fewest_circuits for planner in planners), default=1)
    first = max(_FIRST_ROUND, _FIRST_SHOTS_PER_CIRCUIT * circuits, 2 * unit * circuits)
    first, largest = math.ceil(first / unit) * unit, 2**62
    if options.max_circuits is None and planners:
        largest = unit * min(algorithm1.max_steps(len(planner.table)) for planner in planners)
    return unit, unit * circuits, first, largest
