"""The one way from experiments to outputs: sparse weights on the terms that each one measures."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from cachetools import LRUCache
from scipy import sparse

from ..circuits.energy import Experiment
from ..statistics.calibration_error import Weighted
from ..statistics.linear import LinearEstimator
from ..statistics.run import MeasuredSum, Run, WeightedSums
from ..statistics.selection import TermSelection
from ..support.bits import Array, run_starts

# Outputs that are multiples of one sum share its ranges, which take long. They tend to be
# neighbours, such as the slopes of one energy, so a few recent sums are enough to remember.
_REMEMBERED_SUMS = 64
_FEW_TERMS = 8  # up to which ranges cost no more than remembering them


class WeightedExperiments(NamedTuple):
    """Experiments that add up to some rows, and the weights of those rows in the outputs."""

    experiments: Sequence[Experiment]
    weights: sparse.csr_array  # (outputs, rows)


class WeightedTerms(NamedTuple):
    """What one experiment adds to one output."""

    experiment: Experiment
    terms: Array  # ascending
    coeffs: Array  # none is 0


class TermEntries(NamedTuple):
    """One experiment's weights that are not 0, sorted by output and then by term."""

    outputs: Array
    terms: Array
    coeffs: Array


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

    def coeffs(self, experiment: Experiment, outputs: Array) -> sparse.csr_array:
        """Return an experiment's (outputs, terms) weights. The outputs ascend, and miss none."""
        served, terms, coeffs = self.entries[experiment]
        starts = np.append(served.searchsorted(outputs), len(served))
        shape = (len(outputs), experiment.weights.shape[1])
        return sparse.csr_array((coeffs, terms, starts), shape=shape)

    def squares(self, experiment: Experiment) -> Array:
        """(outputs,): the sum of the squared weights of an experiment's terms."""
        outputs, _, coeffs = self.entries[experiment]
        return np.bincount(outputs, coeffs**2, self.size)

    @cached_property
    def _terms(self) -> list[list[WeightedTerms]]:
        by_output: list[list[WeightedTerms]] = [[] for _ in range(self.size)]
        for experiment, (outputs, terms, coeffs) in self.entries.items():
            starts = np.flatnonzero(np.diff(outputs, prepend=-1, append=-1)).tolist()
            for first, last in pairwise(starts):
                own = WeightedTerms(experiment, terms[first:last], coeffs[first:last])
                by_output[outputs[first]].append(own)
        return by_output

    @cached_property
    def entries(self) -> dict[Experiment, TermEntries]:
        return {
            experiment: entries
            for group in self.groups
            for experiment, entries in zip(group.experiments, _entries_of(group), strict=True)
        }

    def _selected(
        self, whole: LinearEstimator, terms: Array, coeffs: Array
    ) -> tuple[float, TermSelection | None]:
        """Return a factor and the sum that it scales, which is None for the estimator's own."""
        factor = whole.multiple_of_own(terms, coeffs)
        if factor is not None:
            return factor, None
        if len(terms) <= _FEW_TERMS:
            return 1.0, TermSelection.of(whole, terms, coeffs)
        factor = float(coeffs[np.abs(coeffs).argmax()])
        scaled = coeffs / factor
        key = (whole, terms.tobytes(), scaled.tobytes())
        selection = self._selections.get(key)
        if selection is None:
            selection = self._selections[key] = TermSelection.of(whole, terms, scaled)
        return factor, selection


def _entries_of(group: WeightedExperiments) -> list[TermEntries]:
    """Lay the experiments' terms side by side, so that one product serves them all.

    Rows that share shots are not independent, and the product merges them into one sum.
    """
    experiments, weights = group
    if not experiments:
        return []
    firsts = run_starts(e.weights.shape[1] for e in experiments)
    rows = np.concatenate([np.repeat(e.outputs, np.diff(e.weights.indptr)) for e in experiments])
    columns = np.concatenate([e.weights.indices + firsts[k] for k, e in enumerate(experiments)])
    scaled = np.concatenate([e.scale * e.weights.data for e in experiments])
    product = weights @ sparse.csr_array((scaled, (rows, columns)), (weights.shape[1], firsts[-1]))
    product.eliminate_zeros()
    product.sort_indices()
    owners = firsts.searchsorted(product.indices, side="right") - 1
    order = owners.argsort(kind="stable")
    outputs = np.repeat(np.arange(weights.shape[0]), np.diff(product.indptr))[order]
    terms, coeffs = (product.indices - firsts[owners])[order], product.data[order]
    starts = owners[order].searchsorted(np.arange(len(firsts))).tolist()
    return [TermEntries(outputs[a:b], terms[a:b], coeffs[a:b]) for a, b in pairwise(starts)]
