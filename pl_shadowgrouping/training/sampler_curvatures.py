"""Curvatures from a gradient's shots: how far each shifted energy lies from the unshifted one."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from ..circuits.energy import Experiment
from ..estimation.weights import OutputWeights, WeightedExperiments
from ..paulis.table import PauliTable
from ..support.bits import Array


class CurvatureWeights:
    """The outputs are those of the slopes, but both sides of a shift count with the same sign."""

    def __init__(self, shifted: Sequence[Experiment], by_row: Array) -> None:
        self._unsigned = {e: replace(e, scale=abs(e.scale)) for e in shifted}
        group = WeightedExperiments(list(self._unsigned.values()), sparse.csr_array(by_row))
        self._weights = OutputWeights(len(by_row), [group])
        self._columns: dict[Experiment, Array] = {}  # of its terms among the unshifted ones
        self._unshifted_squares: Array | None = None

    def values(
        self, shifted: Mapping[Experiment, Array], table: PauliTable, unshifted: Array
    ) -> Array:
        """Take the estimates of each experiment's terms, and of the `table` without a shift."""
        rises = {
            self._unsigned[e]: estimates - unshifted[self._columns_of(e, table)]
            for e, estimates in shifted.items()
        }
        return self._weights.values(rises)

    def squares(self, experiment: Experiment) -> Array:
        """(outputs,): the sum of the squared weights of a shifted experiment's terms."""
        return self._weights.squares(self._unsigned[experiment])

    def unshifted_squares(self, table: PauliTable) -> Array:
        """The same for the unshifted terms, which all experiments share."""
        if self._unshifted_squares is None:
            total = np.zeros((self._weights.size, len(table)))
            for experiment, unsigned in self._unsigned.items():
                outputs, terms, coeffs = self._weights.entries[unsigned]
                total[outputs, self._columns_of(experiment, table)[terms]] += coeffs
            self._unshifted_squares = (total**2).sum(axis=1)
        return self._unshifted_squares

    def _columns_of(self, experiment: Experiment, whole: PauliTable) -> Array:
        if experiment not in self._columns:
            own, columns = experiment.estimator.table, np.arange(len(whole))
            if len(own) < len(whole):
                places = {word: k for k, word in enumerate(whole.words)}
                columns = np.array([places[word] for word in own.words], int)
            self._columns[experiment] = columns
        return self._columns[experiment]
