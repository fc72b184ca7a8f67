"""What one run of an estimator shows: its estimate, its variance and its martingale penalty."""

from functools import cached_property

import numpy as np

from ..paulis.table import digest
from ..readout.incidence import Incidence
from ..readout.outcomes import Outcomes
from ..support.bits import Array
from ..support.checks import warn
from ..support.runtime import progress_bar
from .leakage import count_leaks
from .linear import LinearEstimator

# A shot's factor 1 + θ(Y − m) must stay positive for every possible outcome.
MAX_STAKE = 0.9


class Run:
    """The outcomes of one state under one estimator, weighted by the shots that came back."""

    def __init__(self, estimator: LinearEstimator, outcomes: Outcomes) -> None:
        self.outcomes = outcomes.sorted()
        self.estimator = estimator.with_shots(outcomes.shots(len(estimator.settings)))
        self._entry_sums = estimator.incidence.sums(self.outcomes)
        self.term_estimates = self.estimator.term_estimates(self._entry_sums)
        # Without the offset, which takes no shots.
        self.value = float(estimator.table.coeffs @ self.term_estimates)

    def with_coeffs(self, coeffs: Array) -> "Run":
        """Return the run of another sum of the same terms."""
        return self.with_estimator(self.estimator.with_coeffs(coeffs))

    def with_estimator(self, estimator: LinearEstimator) -> "Run":
        """The same for an estimator that differs in its coefficients alone."""
        run = object.__new__(Run)
        run.outcomes, run.estimator = self.outcomes, estimator
        run._entry_sums, run.term_estimates = self._entry_sums, self.term_estimates
        run.value = float(estimator.table.coeffs @ self.term_estimates)
        return run

    @cached_property
    def variance(self) -> float:
        """Estimate the variance of the value, covariances included.

        Each term is centred on its mean over all settings, with Bessel's correction, so a setting
        with one shot still contributes. A term seen once is centred on 0, which errs upwards.
        """
        estimator, incidence = self.estimator, self.estimator.incidence
        hits = np.maximum(incidence.sum_by_word(estimator.shots[incidence.owners]), 1)
        means = np.where(hits > 1, incidence.sum_by_word(self._entry_sums) / hits, 0)
        weights = estimator.shot_weights * np.sqrt(hits / np.maximum(hits - 1, 1))
        centres = incidence.sum_by_setting(weights * means)
        deviations = incidence.values(self.outcomes, weights) - centres[self.outcomes.settings]
        return float(self.outcomes.counts @ deviations**2)

    @cached_property
    def rate_slopes(self) -> Array:
        """(wires, 2): the derivative of the value by each rate of the calibration."""
        return self.estimator.incidence.rate_slopes(self.outcomes, self.estimator.shot_weights)

    @property
    def leaks(self) -> Array:
        return count_leaks(self.estimator, self.outcomes)

    def tally(self, x: Array, z: Array) -> tuple[Array, Array]:
        """For any Pauli words, return the sum of their values and the shots that measured them."""
        sums, hits = np.zeros(len(x)), np.zeros(len(x))
        starts = np.searchsorted(self.outcomes.settings, range(len(self.estimator.settings) + 1))
        settings = progress_bar("Reading the reference", self.estimator.settings)
        for index, setting in enumerate(settings):
            incidence = Incidence.build([setting], x, z)
            rows = self.outcomes.select(slice(starts[index], starts[index + 1]))
            sums[incidence.terms] += incidence.sums(rows.of_setting(0))
            hits[incidence.terms] += self.estimator.shots[index]
        return sums, hits

    def penalty(self, theta: float) -> float:
        """Return a Ψ for which exp(θ(Ê − 𝔼Ê) − Ψ) has expectation at most 1."""
        residuals, counts, settings, predictions = self._residuals
        estimator = self.estimator
        reaches = widths = estimator.widths[settings]
        if estimator.tuned_shares is not None:  # only one end of the range can ruin a stake
            reaches = np.abs(predictions - estimator.ranges[int(theta < 0)][settings])
        staked = abs(theta) * reaches <= MAX_STAKE
        stakes, others = theta * residuals[staked], _hoeffding(abs(theta) * widths[~staked])
        return float(counts[staked] @ (stakes - np.log1p(stakes)) + counts[~staked] @ others)

    def least_penalty(self, theta: float) -> float:
        """Foresee, without outcomes, the penalty of the shots that are too wide to stake."""
        estimator = self.estimator
        wide = abs(theta) * estimator.reaches > MAX_STAKE
        return float(estimator.shots[wide] @ _hoeffding(abs(theta) * estimator.widths[wide]))

    @cached_property
    def _residuals(self) -> tuple[Array, ...]:
        """Each shot's value less a prediction from earlier ones; its count, setting, prediction."""
        estimator, incidence = self.estimator, self.estimator.incidence
        values = incidence.values(self.outcomes, estimator.shot_weights)
        sums, seen = np.zeros((2, len(incidence.terms)))
        parts = [(np.empty(0), np.empty(0), np.empty(0, int), np.empty(0))]
        for rows, block in _shuffled_blocks(self.outcomes):
            means = sums / (seen + 0.5)
            expected = incidence.sum_by_setting(estimator.shot_weights * means)
            predicted = np.clip(expected, *estimator.ranges)[block.settings]
            parts.append((values[rows] - predicted, block.counts, block.settings, predicted))
            sums += incidence.sum_by_word(incidence.sums(block))
            seen += incidence.sum_by_word(block.shots(len(estimator.settings))[incidence.owners])
        return tuple(map(np.concatenate, zip(*parts, strict=True)))


def _hoeffding(spans: Array) -> Array:
    return np.minimum(spans**2 / 8, spans)


def _shuffled_blocks(outcomes: Outcomes) -> list[tuple[Array, Outcomes]]:
    """Restore an order: each shot falls at random into one of some blocks that double in size."""
    rng = np.random.default_rng(int.from_bytes(digest(outcomes.bits, outcomes.counts)))
    rows, left = np.arange(len(outcomes.counts)), outcomes.counts
    blocks = []
    while len(rows):
        taken = rng.binomial(left, 0.5)
        chosen = rows[taken > 0]
        block = Outcomes(outcomes.settings[chosen], outcomes.bits[chosen], taken[taken > 0])
        blocks.append((chosen, block))
        rows, left = rows[left > taken], (left - taken)[left > taken]
    return blocks[::-1]


def warn_if_lost(planned: LinearEstimator, returned: LinearEstimator) -> None:
    """Say so if terms went unmeasured because their circuits returned no shots."""
    lost = returned.missing & ~planned.missing
    if lost.any():
        warn(
            f"No shot came back for {lost.sum()} of {len(lost)} terms. They count as 0, which "
            "biases the value by up to the sum of their absolute coefficients; error bounds "
            "include that. Run the missing circuits, or use more shots if you postselect."
        )
