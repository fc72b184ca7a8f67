"""What one run of an estimator shows of any sum of its terms: a value, and how that varies."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from ..readout.incidence import Incidence
from ..readout.outcomes import Outcomes
from ..support.bits import Array, kernel
from ..support.checks import warn
from ..support.runtime import progress_bar
from .leakage import count_leaks
from .linear import LinearEstimator
from .penalty import Residuals
from .selection import TermSelection
from .shots import ShotTables
from .variants import IndependentDraws, Variants


class MeasuredSum:
    """One weighted sum of a run's terms. Its `estimator` has only the settings that it needs."""

    def __init__(self, tables: ShotTables, selection: TermSelection) -> None:
        self.tables, self.selection, self.estimator = tables, selection, selection.estimator
        # Without the offset, which takes no shots.
        self.value = float(self.estimator.table.coeffs @ tables.term_estimates[selection.terms])

    @property
    def variants(self) -> Variants | None:
        """Under twirling, which of its shots share a draw."""
        if self.tables.outcomes.variants is None or not len(self.selection.settings):
            return None
        return Variants(self.tables.rows_of(self.selection.settings))

    @cached_property
    def draws(self) -> IndependentDraws:
        estimator = self.estimator
        if variants := self.variants:
            return variants.draws(estimator)
        return IndependentDraws(estimator.shots, estimator.widths, estimator.reaches)

    @cached_property
    def variance(self) -> float:
        """Estimate the variance of the value, covariances included.

        Each term is centred on its mean over all settings, with Bessel's correction, so a setting
        with one shot still contributes.
        """
        tables, (estimator, _, settings, words) = self.tables, self.selection
        means, corrections = tables.centring
        weights = estimator.shot_weights * corrections[words]
        centres = estimator.incidence.sum_by_setting(weights * means[words]).astype(float)
        values = tables.values(estimator.incidence, settings, weights)
        if variants := self.variants:
            centred = values - np.repeat(centres, tables.sizes[settings])
            return float(np.sum(variants.independent(centred[:, None]) ** 2))
        return _squares(values, centres, settings, tables.row_starts, tables.outcomes.counts)

    @cached_property
    def rate_slopes(self) -> Array:
        """(wires, 2): the derivative of the value by each rate of the calibration."""
        outcomes = self.tables.rows_of(self.selection.settings)
        return self.estimator.incidence.rate_slopes(outcomes, self.estimator.shot_weights)

    def residuals(self) -> Residuals:
        """They are not kept, since those of a thousand outputs would fill the memory."""
        tables, (estimator, _, settings, words) = self.tables, self.selection
        values = tables.values(estimator.incidence, settings, estimator.shot_weights)
        if variants := self.variants:
            return variants.residuals(estimator, values)
        return Residuals.of(
            estimator, values, words, (settings, tables.sizes[settings]), tables.order
        )


# Σ weight · sum, over runs that are independent of each other.
WeightedSums = Sequence[tuple[float, MeasuredSum]]


@kernel
def _squares(values: Array, centres: Array, settings: Array, starts: Array, counts: Array) -> float:
    """Return Σ count · (value − centre)² over the rows of these settings."""
    total, position = 0.0, 0
    for index in range(len(settings)):
        for row in range(starts[settings[index]], starts[settings[index] + 1]):
            total += counts[row] * (values[position] - centres[index]) ** 2
            position += 1
    return total


class Run(MeasuredSum):
    """The outcomes of one state under one estimator, weighted by the shots that came back."""

    def __init__(self, estimator: LinearEstimator, outcomes: Outcomes) -> None:
        estimator = estimator.with_shots(outcomes.shots(len(estimator.settings)))
        super().__init__(ShotTables(estimator, outcomes.sorted()), TermSelection.of_all(estimator))

    @property
    def outcomes(self) -> Outcomes:
        return self.tables.outcomes

    @property
    def term_estimates(self) -> Array:
        return self.tables.term_estimates

    def with_coeffs(self, coeffs: Array) -> "Run":
        """Return the run of another sum of the same terms, with all of its settings."""
        run, estimator = object.__new__(Run), self.estimator.with_coeffs(coeffs)
        MeasuredSum.__init__(run, self.tables, self.selection._replace(estimator=estimator))
        return run

    def sum_of(self, terms: Array, coeffs: Array) -> MeasuredSum:
        """Return the sum of some terms, which are in ascending order."""
        return MeasuredSum(self.tables, TermSelection.of(self.estimator, terms, coeffs))

    def variances(self, coeffs: Array | sparse.csr_array) -> Array:
        """Return the variance of each of the (sums, terms) rows."""
        rows = _tidy(coeffs)
        variances = np.zeros(rows.shape[0])
        for row in np.flatnonzero(rows.indptr[1:] > rows.indptr[:-1]).tolist():
            own = slice(rows.indptr[row], rows.indptr[row + 1])
            factor = self.estimator.multiple_of_own(rows.indices[own], rows.data[own])
            if factor is None:
                variances[row] = self.sum_of(rows.indices[own], rows.data[own]).variance
            else:
                variances[row] = factor**2 * self.variance
        return variances

    @property
    def leaks(self) -> Array:
        return count_leaks(self.estimator, self.outcomes)

    def tally(self, x: Array, z: Array) -> tuple[Array, Array]:
        """For any Pauli words, return the sum of their values and the shots that measured them."""
        sums, hits = np.zeros(len(x)), np.zeros(len(x))
        starts = self.tables.row_starts
        settings = progress_bar("Reading the reference", self.estimator.settings)
        for index, setting in enumerate(settings):
            incidence = Incidence.build([setting], x, z)
            rows = self.outcomes.select(slice(starts[index], starts[index + 1]))
            sums[incidence.terms] += incidence.sums(rows.of_setting(0))
            hits[incidence.terms] += self.estimator.shots[index]
        return sums, hits


def _tidy(coeffs: Array | sparse.csr_array) -> sparse.csr_array:
    """Return rows whose terms ascend and have no coefficient of 0, without a needless copy."""
    if isinstance(coeffs, sparse.csr_array) and coeffs.has_canonical_format and coeffs.data.all():
        return coeffs
    rows = sparse.csr_array(coeffs, copy=True)
    rows.sum_duplicates()
    rows.eliminate_zeros()
    return rows


def warn_if_lost(planned: LinearEstimator, returned: LinearEstimator) -> None:
    """Say so if terms went unmeasured because their circuits returned no shots."""
    lost = returned.missing & ~planned.missing
    if lost.any():
        warn(
            f"No shot came back for {lost.sum()} of {len(lost)} terms. They count as 0, which "
            "biases the value by up to the sum of their absolute coefficients; error bounds "
            "include that. Run the missing circuits, or use more shots if you postselect."
        )
