"""Measuring in growing rounds until the error bound meets a precision.

Each round stakes θ on its estimate, chosen before its shots. With a variance of v for each shot,
θ = εN/v certifies ε after 2v·ln(2/δ)/ε² shots in all, as if that had been known at the start.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

from ..planning import algorithm1
from ..planning.cover import smallest_cover
from ..planning.families import Compatibility
from ..planning.options import Options
from ..statistics.empirical_bounds import WeightedRuns, anytime_bound, pooled, shortfall
from ..statistics.estimate import Estimate, weighted_value
from ..statistics.linear import LinearEstimator
from ..statistics.run import MAX_STAKE, Run
from ..support.checks import warn
from ..support.runtime import progress_bar
from .forms import Form
from .request import Planner
from .sampling import Sampler, summarise_form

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

    def stake(self, parts: Sequence[tuple[float, int, LinearEstimator]], shots: int) -> float:
        if self._variance is None:
            self._variance = shots * sum(
                w**2 * estimator.mixed_variance for w, _, estimator in parts
            )
        widths = [abs(w) * estimator.widths.max(initial=0) for w, _, estimator in parts]
        self._width = shots * max(widths, default=0)
        return shots * self._rate()

    def _rate(self) -> float:
        caution = max((self._variance or 0) / self._precision, self._width / (0.9 * MAX_STAKE))
        return 1 / (caution or self._precision)

    def record(self, stake: float, runs: WeightedRuns, shots: int) -> None:
        self.rounds.append((stake, runs))
        self._variance = shots * weighted_value(runs)[1] ** 2
        self.bound = anytime_bound(self.rounds, self._delta)

    def shots_needed(self) -> float:
        if self.bound <= self._precision:
            return 0
        rate = self._rate()
        gain = rate * (self._precision - rate * (self._variance or 0) / 2)
        return shortfall(self.rounds, self._delta, self._precision) / gain


def measure_in_rounds(
    sampler: Sampler, options: Options, precision: float, max_shots: int
) -> Iterator[Estimate]:
    """Yield the estimate after each round. Every one's bound is valid, wherever one stops."""
    form, unit = sampler.form, options.shot_unit
    planners = [source.planner for source in form.sources]
    outputs = [_Output(precision, 1 - options.confidence) for _ in form.constants]
    runs: list[Run] = []
    first, largest = _round_limits(planners, options)
    sources = max(1, len(form.sources))
    budget, spent, wanted = max_shots // sources // unit * unit, 0, float(first)
    if not budget:
        raise ValueError(f"max_shots={max_shots} is too few: pass at least {sources * unit}.")
    if options.truncate and isinstance(options.max_circuits, int):
        _check_bias(form, budget, precision, options.max_circuits)
    with progress_bar("Certifying", unit="shot", unit_scale=True) as bar:
        while spent < budget:
            shots = min(math.ceil(wanted / unit) * unit, largest, budget - spent)
            estimators = [planner.estimator(shots) for planner in planners]
            split = form.split(estimators)
            stakes = [
                output.stake(parts, shots) for output, parts in zip(outputs, split, strict=True)
            ]
            sample = sampler.measure(estimators, split)
            for output, stake, measured in zip(outputs, stakes, sample.outputs, strict=True):
                output.record(stake, measured, shots)
            runs, spent = [*runs, *sample.runs], spent + shots
            bounds = [output.bound for output in outputs]
            averages = [pooled(output.rounds) for output in outputs]
            estimate = summarise_form(form, averages, bounds, runs, options.confidence)
            yield estimate
            if max(bounds) <= precision:
                return
            needed = _MARGIN * max(output.shots_needed() for output in outputs)
            bar.total = sources * min(spent + math.ceil(needed), budget)
            bar.update(sources * shots)
            wanted = _next_round(needed, spent, budget, first)
            # A user's reference serves until the outcomes are plenty.
            if len(form.sources) == 1 and (options.reference is None or spent > _GROWTH**2 * first):
                informed = replace(options, reference=estimate)
                planners = [replace(planners[0], options=informed)]
    warn(
        f"max_shots={max_shots:_} ended the measurement at an error bound of {max(bounds):.3g}, "
        f"short of precision={precision:g}. The estimate is valid; raise max_shots to go further."
    )


def _next_round(needed: float, spent: int, budget: int, least: int) -> float:
    # Far from the goal, stop short: a better reference may yet lower the variance.
    cautious = max(needed / 2, min(needed, spent))
    wanted = max(min(cautious, _GROWTH * spent), spent / 10, least)
    # Leave no remainder that is too small to cover the terms.
    return wanted if budget - spent - wanted >= least else budget - spent


def _check_bias(form: Form, shots: int, precision: float, cap: int) -> None:
    """Refuse to spend the whole budget on a precision that the circuits left out rule out."""
    outputs = form.split([source.planner.estimator(shots) for source in form.sources])
    bias = max(sum(abs(w) * estimator.bias for w, _, estimator in parts) for parts in outputs)
    if bias >= precision:
        raise ValueError(
            f"precision={precision:g} is out of reach: max_circuits={cap} leaves a bias of up to "
            f"{bias:.3g}. Raise one of them."
        )


def _round_limits(planners: Sequence[Planner], options: Options) -> tuple[int, int]:
    """Return the shots of the first round, which covers every term, and the most of any round."""
    unit, tables = options.shot_unit, [planner.table for planner in planners if len(planner.table)]
    circuits = max(
        (len(smallest_cover(Compatibility(table, options.full))) for table in tables), default=1
    )
    first = max(_FIRST_ROUND, _FIRST_SHOTS_PER_CIRCUIT * circuits, 2 * unit * circuits)
    if options.max_circuits is None and tables:
        return first, unit * min(algorithm1.max_steps(len(table)) for table in tables)
    return first, 2**62
