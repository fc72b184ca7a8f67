"""Errors under twirling, where the shots of one random variant of a circuit share its draw.

Variants are independent of each other, so each takes the place of a shot in the variance and in
the bounds. docs/providers.md has the proof.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..readout.outcomes import Outcomes
from ..support.bits import Array
from .linear import LinearEstimator
from .penalty import Residuals

# A circuit's variance comes from at most this many batches of consecutive variants. It then also
# holds if neighbouring variants are alike, as under drift or the service's default of 32.
_MOST_BATCHES = 32


class IndependentDraws(NamedTuple):
    """What the bounds need to know in advance of each setting's shots, or else of its variants."""

    counts: Array
    widths: Array
    reaches: Array


class Variants:
    """The variants behind some outcomes, in the order in which they ran."""

    def __init__(self, outcomes: Outcomes) -> None:
        assert outcomes.variants is not None
        table = sparse.csr_array(outcomes.variants.T)
        self._outcomes = outcomes
        self._table = table[np.flatnonzero(np.diff(table.indptr))]  # (variants, rows)
        self.sizes = self._table.sum(axis=1)
        self._settings = outcomes.settings[self._table.indices[self._table.indptr[:-1]]]
        self._firsts = np.searchsorted(self._settings, self._settings)  # of the same setting

    def draws(self, estimator: LinearEstimator) -> IndependentDraws:
        largest = np.zeros(len(estimator.shots))
        np.maximum.at(largest, self._settings, self.sizes)
        counts = np.bincount(self._settings, minlength=len(largest))
        return IndependentDraws(counts, largest * estimator.widths, largest * estimator.reaches)

    def independent(self, deviations: Array) -> Array:
        """From shots' (rows, outputs) deviations, make a D for which DᵀD is their covariance.

        A circuit with one variant shows no spread between variants. Its shots count as if they all
        moved together, which errs upwards.
        """
        outcomes, settings = self._outcomes, self._settings
        counts, shots = np.bincount(settings), np.bincount(settings, self.sizes)
        batches = (np.arange(len(settings)) - self._firsts) * _MOST_BATCHES // counts[settings]
        starts = np.flatnonzero(np.diff(settings * _MOST_BATCHES + batches, prepend=-1))
        owners, sums = settings[starts], np.add.reduceat(self._table @ deviations, starts)
        shares = (np.add.reduceat(self.sizes, starts) / shots[owners])[:, None]
        totals = np.zeros((len(shots), deviations.shape[1]))
        np.add.at(totals, owners, sums)
        several = counts[owners] > 1
        between = (sums - shares * totals[owners])[several] / np.sqrt(1 - shares[several])
        alone = counts[outcomes.settings] == 1
        weights = np.sqrt(outcomes.counts * shots[outcomes.settings])[alone, None]
        return np.concatenate([between, weights * deviations[alone]])

    def residuals(self, estimator: LinearEstimator, values: Array) -> Residuals:
        """Return each variant's sum, less what the circuit's earlier variants predict of it."""
        low, high = (np.asarray(end, float)[self._settings] for end in estimator.ranges)
        sums, sizes = self._table @ values, self.sizes
        earlier, seen = (np.cumsum(column) - column for column in (sums, sizes))
        earlier, seen = earlier - earlier[self._firsts], seen - seen[self._firsts]
        means = np.where(seen > 0, earlier / np.maximum(seen, 1), (low + high) / 2)
        predictions = sizes * np.clip(means, low, high)
        return Residuals(
            sums - predictions,
            np.ones(len(sums), np.int64),
            predictions,
            np.arange(len(sums)),
            sizes * low,
            sizes * high,
            np.full(len(sums), estimator.tuned_shares is not None),
        )
