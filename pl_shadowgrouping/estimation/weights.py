"""The one way from experiments to outputs: sparse weights on the terms that each one measures."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from cachetools import LRUCache
from scipy import sparse

from ..circuits.energy import Experiment
from ..statistics.calibration_error import Weighted
from ..statistics.linear import LinearEstimator
from ..statistics.run import MeasuredSum, Run, WeightedSums
from ..statistics.selection import TermSelection
from ..support.bits import Array

# Outputs that are multiples of one sum share its ranges, which take long. They tend to be
# neighbours, such as the slopes of one energy, so a few recent sums are enough to remember.
_REMEMBERED_SUMS = 64


class WeightedExperiments(NamedTuple):
    """Experiments that add up to some rows, and the weights of those rows in the outputs."""

    experiments: Sequence[Experiment]
    weights: sparse.csr_array  # (outputs, rows)


class WeightedTerms(NamedTuple):
    """What one experiment adds to one output."""

    experiment: Experiment
    terms: Array  # ascending
    coeffs: Array  # none is 0


class OutputWeights:
    """Output k is Σ coeffs @ (the means of terms), over its `terms(k)`.

    The values of all outputs take one sparse product for each experiment. The errors of one output
    cost only what its own terms touch.
    """

    def __init__(self, size: int, groups: Sequence[WeightedExperiments]) -> None:
        self.size, self.groups = size, groups
        self.experiments = [experiment for group in groups for experiment in group.experiments]
        self._selections: LRUCache[tuple[LinearEstimator, bytes, bytes], TermSelection] = LRUCache(
            _REMEMBERED_SUMS
        )

    def values(self, term_estimates: Mapping[Experiment, Array]) -> Array:
        """Turn (terms,) estimates into (outputs,) values, or (batch, terms) to (batch, outputs)."""
        batch = max((term_estimates[e].shape[:-1] for e in self.experiments), default=())
        values = np.zeros((self.size, *batch))
        for experiments, weights in self.groups:
            rows = np.zeros((weights.shape[1], *batch))
            for experiment in experiments:
                sums = experiment.weights @ term_estimates[experiment].T
                rows[experiment.outputs] += experiment.scale * sums
            values += weights @ rows
        return values.T

    def terms(self, output: int) -> list[WeightedTerms]:
        return self._terms[output]

    def serves(self, output: int) -> bool:
        return bool(self._terms[output])

    def estimators(self, output: int) -> Weighted:
        """Return an output as a weighted sum of estimators, as they are planned."""
        found = []
        for experiment, terms, coeffs in self._terms[output]:
            factor, selection = self._selected(experiment.estimator, terms, coeffs)
            found.append((factor, selection.estimator if selection else experiment.estimator))
        return found

    def sums(self, output: int, ran: Mapping[Experiment, Run]) -> WeightedSums:
        """Return an output as a weighted sum of what independent runs show."""
        found = []
        for experiment, terms, coeffs in self._terms[output]:
            run = ran[experiment]
            factor, selection = self._selected(run.estimator, terms, coeffs)
            found.append((factor, MeasuredSum(run.tables, selection) if selection else run))
        return found

    @cached_property
    def _terms(self) -> list[list[WeightedTerms]]:
        by_output: list[list[WeightedTerms]] = [[] for _ in range(self.size)]
        for experiments, weights in self.groups:
            by_row = weights.T.tocsr()
            for experiment in experiments:
                # Rows that share shots are not independent, so they merge into one sum.
                chosen = (experiment.scale * by_row[experiment.outputs]).T.tocsr()
                coeffs = chosen @ experiment.weights
                coeffs.eliminate_zeros()
                coeffs.sort_indices()
                for output in np.flatnonzero(np.diff(coeffs.indptr)).tolist():
                    own = slice(coeffs.indptr[output], coeffs.indptr[output + 1])
                    terms = WeightedTerms(experiment, coeffs.indices[own], coeffs.data[own])
                    by_output[output].append(terms)
        return by_output

    def _selected(
        self, whole: LinearEstimator, terms: Array, coeffs: Array
    ) -> tuple[float, TermSelection | None]:
        """Return a factor and the sum that it scales, which is None for the estimator's own."""
        factor = whole.multiple_of_own(terms, coeffs)
        if factor is not None:
            return factor, None
        factor = float(coeffs[np.abs(coeffs).argmax()])
        scaled = coeffs / factor
        key = (whole, terms.tobytes(), scaled.tobytes())
        selection = self._selections.get(key)
        if selection is None:
            selection = self._selections[key] = TermSelection.of(whole, terms, scaled)
        return factor, selection
