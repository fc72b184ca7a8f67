"""The linear estimator that a list of settings and shots defines.

Ê = offset + Σ_s Σ_{i ∈ s} h_i · share(s, i) · (mean of term i over the shots of setting s).

The shares of a measured term add up to 1, which makes Ê unbiased for every state. The grouped
mean has share(s, i) = n_s / N_i. A term that no setting measures counts as 0.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ..paulis.states import State
from ..paulis.table import PauliTable
from ..readout.ranges import shot_ranges
from ..readout.settings import Incidence, Setting
from ..support.bits import Array


@dataclass(frozen=True, eq=False)
class LinearEstimator:
    table: PauliTable
    settings: tuple[Setting, ...]
    shots: Array
    incidence: Incidence
    tuned_shares: Array | None = None

    @classmethod
    def build(cls, table: PauliTable, shots: dict[Setting, int]) -> "LinearEstimator":
        settings = tuple(shots)
        incidence = Incidence.build(settings, table.x, table.z)
        return cls(table, settings, np.array(list(shots.values()), np.int64), incidence)

    def with_shots(self, shots: Array) -> "LinearEstimator":
        """Return the estimator for other numbers of shots, such as those that really came back."""
        if np.array_equal(shots, self.shots):
            return self
        plain = LinearEstimator(self.table, self.settings, shots, self.incidence)
        if self.tuned_shares is None:
            return plain
        # A term that lost one of its settings falls back on the grouped mean.
        lost = self.sum_by_term(shots[self.incidence.owners] == 0) > 0
        shares = np.where(lost[self.incidence.terms], plain.shares, self.tuned_shares)
        return LinearEstimator(self.table, self.settings, shots, self.incidence, shares)

    def sum_by_term(self, values: Array) -> Array:
        return np.bincount(self.incidence.terms, values, len(self.table))

    @cached_property
    def hits(self) -> Array:
        """N_i, the number of shots that measure each term."""
        return self.sum_by_term(self.shots[self.incidence.owners])

    @cached_property
    def bias(self) -> float:
        """The most that the unmeasured terms can contribute."""
        return float(np.abs(self.table.coeffs[self.hits == 0]).sum())

    @cached_property
    def shares(self) -> Array:
        if self.tuned_shares is not None:
            return self.tuned_shares
        return self.shots[self.incidence.owners] / np.maximum(self.hits, 1)[self.incidence.terms]

    @cached_property
    def shares_per_shot(self) -> Array:
        return self.shares / np.maximum(self.shots, 1)[self.incidence.owners]

    @cached_property
    def shot_weights(self) -> Array:
        """The weight in Ê of each entry's value in one shot."""
        return self.table.coeffs[self.incidence.terms] * self.shares_per_shot

    @cached_property
    def ranges(self) -> tuple[Array, Array]:
        """Limits, below and above, on what one shot of each setting adds to Ê."""
        return shot_ranges(self.incidence, self.shot_weights, self.shots)

    @cached_property
    def widths(self) -> Array:
        low, high = self.ranges
        return high - low

    @cached_property
    def mixed_variance(self) -> float:
        """The variance of Ê in the maximally mixed state."""
        return float(self.shots @ self.incidence.sum_by_setting(self.shot_weights**2))

    def term_estimates(self, entry_sums: Array) -> Array:
        return self.sum_by_term(entry_sums * self.shares_per_shot)

    def rmse(self, state: State) -> float:
        """Return √(variance + bias²) of Ê, exactly."""
        table, incidence = self.table, self.incidence
        scaled = self.shot_weights * np.sqrt(self.shots)[incidence.owners]
        shape = (len(self.settings), len(table))
        weights = sparse.csr_array((scaled, incidence.terms, incidence.starts), shape=shape)
        means = state.expectations(table.x, table.z)
        pairs = sparse.triu(weights.T @ weights, k=1, format="coo")
        x, z, signs = table.products(pairs.row, pairs.col)
        covariances = signs * state.expectations(x, z) - means[pairs.row] * means[pairs.col]
        variance = scaled**2 @ (1 - means**2)[incidence.terms] + 2 * pairs.data @ covariances
        bias = (table.coeffs * means)[self.hits == 0].sum()
        return float(np.sqrt(max(variance, 0) + bias**2))
