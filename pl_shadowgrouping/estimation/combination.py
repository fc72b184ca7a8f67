"""A QNode's outputs as weighted sums of independent energy estimations."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..circuits.energy import Energy, Experiment
from ..gradients.experiments import Slot, gradient_experiments
from ..statistics.empirical_bounds import WeightedRuns
from ..statistics.estimate import Estimate, totals, weighted_value
from ..statistics.linear import LinearEstimator
from ..statistics.run import Run
from ..support.bits import Array


class Contribution(NamedTuple):
    """Output c gains ``weights[c] @ rows``: an energy's rows, or their derivatives by the slots."""

    energy: Energy
    weights: Array  # (outputs, rows), or (outputs, slots · rows)
    slots: Sequence[Slot] | None = None


# For each output: a weight, an experiment, and the coefficients of its terms if not its own.
Split = list[list[tuple[float, Experiment, Array | None]]]


@dataclass(frozen=True, eq=False)
class Combination:
    contributions: Sequence[Contribution]
    constants: Array  # (outputs,): the part that takes no shots
    arrange: Callable[[Array], Any]  # puts one number for each output into the user's structure
    separate: bool

    def with_energies(self, change: Callable[[Energy], Energy]) -> "Combination":
        changed = [c._replace(energy=change(c.energy)) for c in self.contributions]
        return replace(self, contributions=changed)

    def plan(self, wanted: Array | None = None) -> tuple[list[Experiment], Split]:
        """Return the experiments that the wanted outputs need, and how they enter those."""
        experiments, split = [], list[list[Any]]([] for _ in self.constants)
        for energy, weights, slots in self.contributions:
            if wanted is not None:
                weights = weights * wanted[:, None]
            if slots is None:
                own = energy.experiments() if wanted is None or weights.any() else []
            else:
                by_slot = weights.reshape(len(weights), len(slots), energy.rows)
                needed = np.flatnonzero(by_slot.any(axis=(0, 2)))
                weights = by_slot[:, needed].reshape(len(weights), -1)
                own = gradient_experiments(
                    energy, [slots[k] for k in needed.tolist()], self.separate
                )
            for experiment in own:
                # Rows that share shots are not independent, so they merge into one Hamiltonian.
                chosen = weights[:, experiment.outputs]
                for output in np.flatnonzero(chosen.any(axis=1)):
                    coeffs = experiment.scale * chosen[output] @ experiment.weights
                    split[output] += _scaled(coeffs, experiment)
            experiments += own
        return experiments, split

    def summarise(
        self,
        outputs: Sequence[WeightedRuns],
        bounds: Sequence[float],
        runs: Sequence[Run],
        confidence: float,
    ) -> Estimate:
        values, errors = np.transpose([weighted_value(output) for output in outputs])
        estimate = self.estimate(self.constants + values, errors, bounds, runs, confidence)
        if not self.is_one_state:
            return estimate
        return replace(estimate, _run=max(runs, key=lambda run: run.estimator.shots.sum()))

    def estimate(
        self,
        values: ArrayLike,
        errors: ArrayLike,
        bounds: ArrayLike,
        runs: Sequence[Run],
        confidence: float,
    ) -> Estimate:
        counted = totals(runs)
        if counted["leakage"] is None and any(c.energy.planner.sector for c in self.contributions):
            counted["leakage"] = np.nan
        value, std_error, bound = map(self.arranged, (values, errors, bounds))
        return Estimate(value, std_error, bound, confidence, **counted)

    def arranged(self, numbers: ArrayLike) -> Any:
        arranged = self.arrange(np.array(numbers, float))
        return float(arranged) if isinstance(arranged, np.floating) else arranged

    @property
    def is_one_state(self) -> bool:
        """Tell whether all outcomes are of Pauli words in one state, and can be a `reference`."""
        if len(self.contributions) != 1:
            return False
        energy, _, slots = self.contributions[0]
        return slots is None and energy.planner.has_pauli_terms


def _scaled(coeffs: Array, experiment: Experiment) -> list[tuple[float, Experiment, Array | None]]:
    """Take out a factor, so that multiples of one sum share the ranges that are worked out."""
    if not coeffs.any():
        return []
    own, largest = experiment.estimator.table.coeffs, np.argmax(np.abs(coeffs))
    factor = coeffs[largest] / (own[largest] or 1)
    if np.allclose(coeffs, factor * own, rtol=1e-14, atol=0):
        return [(float(factor), experiment, None)]
    return [(float(coeffs[largest]), experiment, coeffs / coeffs[largest])]


def estimators_of(
    split: Split, ran: Mapping[Experiment, Run] | None = None
) -> list[list[tuple[float, Experiment, LinearEstimator]]]:
    """Give each summand its linear estimator: as planned, or as it `ran`."""
    known: dict[tuple[LinearEstimator, bytes], LinearEstimator] = {}

    def estimator(experiment: Experiment, coeffs: Array | None) -> LinearEstimator:
        base = ran[experiment].estimator if ran else experiment.estimator
        if coeffs is None:
            return base
        if (key := (base, coeffs.tobytes())) not in known:
            known[key] = base.with_coeffs(coeffs)
        return known[key]

    return [[(w, e, estimator(e, coeffs)) for w, e, coeffs in output] for output in split]


def weighted_runs(split: Split, ran: Mapping[Experiment, Run]) -> list[WeightedRuns]:
    """Return each output as a weighted sum of runs."""
    runs = {(experiment, run.estimator): run for experiment, run in ran.items()}
    outputs = estimators_of(split, ran)
    for _, experiment, estimator in (summand for output in outputs for summand in output):
        if (experiment, estimator) not in runs:
            runs[experiment, estimator] = ran[experiment].with_estimator(estimator)
    return [[(w, runs[e, own]) for w, e, own in output] for output in outputs]


def total_shots(experiments: Iterable[Experiment]) -> int:
    return sum(int(experiment.estimator.shots.sum()) for experiment in experiments)
