"""A QNode's outputs as weighted sums of independent energy estimations.

Every output is a real number. A complex value is two of them: its real and its imaginary part.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from numpy.typing import ArrayLike
from scipy import sparse

from ..circuits.energy import Energy, Experiment
from ..gradients.experiments import Slot, gradient_experiments
from ..statistics.covariance import CovarianceSource
from ..statistics.estimate import Estimate, totals, weighted_value
from ..statistics.run import Run, WeightedSums
from ..support.bits import Array
from .goals import ErrorGoal
from .weights import OutputWeights, WeightedExperiments


class Contribution(NamedTuple):
    """Output c gains ``weights[c] @ rows``: an energy's rows, or their derivatives by the slots."""

    energy: Energy
    weights: Array | sparse.csr_array  # (outputs, rows), or (outputs, slots · rows)
    slots: Sequence[Slot] | None = None

    def planned(self, separate: bool, wanted: Array | None = None) -> WeightedExperiments:
        """Return the experiments that the wanted outputs need, by default all."""
        energy, weights, slots = self
        if not isinstance(weights, sparse.csr_array):
            weights = sparse.csr_array(weights)
        if wanted is not None:
            weights = sparse.diags_array(np.where(wanted, 1.0, 0.0), format="csr") @ weights
        used_rows = weights.indices[weights.data != 0]
        if slots is None:
            is_needed = wanted is None or len(used_rows)
            return WeightedExperiments(energy.experiments() if is_needed else [], weights)
        needed = np.unique(used_rows // energy.rows)
        if len(needed) < len(slots):
            weights = weights[:, np.add.outer(needed * energy.rows, np.arange(energy.rows)).ravel()]
        experiments = gradient_experiments(energy, [slots[k] for k in needed.tolist()], separate)
        return WeightedExperiments(experiments, weights)


@dataclass(frozen=True, eq=False)
class Combination:
    contributions: Sequence[Contribution]
    constants: Array  # (outputs,): the part that takes no shots
    arrange: Callable[[Array], object]  # puts one number for each value into the user's structure
    separate: bool  # whether each gate is shifted alone
    is_complex: Array | None = None  # (values,), or None if all are real

    def with_energies(self, change: Callable[[Energy], Energy]) -> "Combination":
        changed = [c._replace(energy=change(c.energy)) for c in self.contributions]
        return replace(self, contributions=changed)

    def in_real_parts(self, is_complex: Array) -> "Combination":
        """Turn a combination with complex weights, and one row for each value, into a real one."""
        values = len(is_complex)
        kept = np.column_stack([np.ones(values, bool), is_complex]).ravel()
        order = np.arange(2 * values).reshape(2, values).T.ravel()[kept]

        def real_rows(weights: Array | sparse.csr_array) -> sparse.csr_array:
            own = sparse.csr_array(weights)
            rows = sparse.csr_array(sparse.vstack([own.real, own.imag]))[order]
            rows.eliminate_zeros()
            return rows

        return replace(
            self,
            contributions=[c._replace(weights=real_rows(c.weights)) for c in self.contributions],
            constants=np.append(self.constants.real, self.constants.imag)[order],
            is_complex=is_complex if is_complex.any() else None,
        )

    def output_weights(self, wanted: Array | None = None) -> OutputWeights:
        """Return the experiments that the wanted outputs need, and how they enter those."""
        groups = [c.planned(self.separate, wanted) for c in self.contributions]
        return OutputWeights(len(self.constants), groups)

    @cached_property
    def joint_outputs(self) -> list[list[int]]:
        """Group the outputs whose errors count as one distance.

        Those are the two parts of a complex value, unless one of them takes no shots.
        """
        if self.is_complex is None:
            return [[output] for output in range(len(self.constants))]
        sizes = np.zeros(len(self.constants))
        for energy, weights, slots in self.contributions:
            terms = np.diff(energy.coeffs.indptr)
            sizes += abs(weights) @ (terms if slots is None else np.tile(terms, len(slots)))
        groups = []
        for real, is_complex in zip(self._real_parts.tolist(), self.is_complex, strict=True):
            if not is_complex:
                groups.append([real])
            elif sizes[real] and sizes[real + 1]:
                groups.append([real, real + 1])
            else:
                groups += [[real], [real + 1]]
        return groups

    def deltas(self, confidence: float) -> list[float]:
        """Return the chance with which each output's bound may fail."""
        return [(1 - confidence) / len(group) for group in self.joint_outputs for _ in group]

    def goals(self, goal: ErrorGoal) -> list[ErrorGoal]:
        """Return a goal for each output, such that meeting all of them meets this one."""
        scales = [math.sqrt(len(group)) for group in self.joint_outputs for _ in group]
        return [ErrorGoal(goal.precision / scale, goal.std_error / scale) for scale in scales]

    def summarise(
        self, outputs: Iterable[tuple[WeightedSums, float]], runs: Sequence[Run], confidence: float
    ) -> Estimate:
        """Return the estimate of linear outputs, each with its bound. None of them is kept."""
        figures, covariance = [], CovarianceSource(len(self.constants))
        for sums, bound in outputs:
            figures.append((*weighted_value(sums), bound))
            covariance.add(sums)
        values, errors, bounds = np.transpose(figures)
        estimate = self.estimate(self.constants + values, errors, bounds, runs, confidence)
        largest = (
            max(runs, key=lambda run: run.estimator.shots.sum()) if self.is_one_state else None
        )
        return replace(estimate, _run=largest, _covariance=covariance)

    def estimate(
        self,
        values: ArrayLike,
        errors: ArrayLike,
        bounds: ArrayLike,
        runs: Sequence[Run],
        confidence: float,
        deviations: Iterable[WeightedSums] | None = None,
    ) -> Estimate:
        """Each of the `deviations` varies as its output does, to first order."""
        counted = totals(runs)
        if counted["leakage"] is None and any(c.energy.planner.sector for c in self.contributions):
            counted["leakage"] = np.nan
        size = len(self.constants)
        return Estimate(
            self.arranged(values),
            self.arranged_distances(errors),
            self.arranged_distances(bounds),
            confidence,
            **counted,
            _covariance=None if deviations is None else CovarianceSource(size, deviations),
        )

    def arranged(self, outputs: ArrayLike) -> Any:
        """Return the values in the user's structure."""
        real, imaginary = self._parts(outputs)
        if self.is_complex is None:
            return _as_scalar(self.arrange(real))
        leaves, structure = qml.pytrees.flatten(self.arrange(real + 1j * imaginary))
        flags = qml.pytrees.flatten(self.arrange(self.is_complex))[0]
        own = [leaf if flag.any() else leaf.real for leaf, flag in zip(leaves, flags, strict=True)]
        return _as_scalar(qml.pytrees.unflatten(own, structure))

    def arranged_distances(self, errors: ArrayLike) -> object:
        """The same for the sizes of errors. For a complex value, that is a distance."""
        return _as_scalar(self.arrange(np.hypot(*self._parts(errors))))

    def _parts(self, outputs: ArrayLike) -> tuple[Array, Array]:
        numbers = np.array(outputs, float)
        if self.is_complex is None:
            return numbers, np.zeros(len(numbers))
        imaginary = np.zeros(len(self.is_complex))
        imaginary[self.is_complex] = numbers[self._real_parts[self.is_complex] + 1]
        return numbers[self._real_parts], imaginary

    @cached_property
    def _real_parts(self) -> Array:
        """(values,): the output that is each value's real part."""
        assert self.is_complex is not None
        sizes = np.where(self.is_complex, 2, 1)
        return np.cumsum(sizes) - sizes

    @property
    def is_one_state(self) -> bool:
        """Tell whether all outcomes are of Pauli words in one state, and can be a `reference`."""
        if len(self.contributions) != 1:
            return False
        energy, _, slots = self.contributions[0]
        return slots is None and energy.planner.has_pauli_terms


def _as_scalar(arranged: object) -> object:
    return arranged.item() if isinstance(arranged, np.inexact) else arranged


def total_shots(experiments: Iterable[Experiment]) -> int:
    return sum(int(experiment.estimator.shots.sum()) for experiment in experiments)
