"""What one run of a estimator shows: its estimate, its variance and its martingale penalty."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..paulis.table import digest
from ..readout.outcomes import Outcomes
from ..readout.settings import Incidence
from ..support.bits import Array
from ..support.checks import warn
from ..support.runtime import progress_bar
from .linear import LinearEstimator

# A shot's factor 1 + θ(Y − m) must stay positive for every possible outcome.
MAX_STAKE = 0.9


class Run:
    """The outcomes of one state under one estimator, weighted by the shots that came back."""

    def __init__(self, estimator: LinearEstimator, outcomes: Outcomes) -> None:
        self.outcomes = outcomes.sorted()
        self.estimator = estimator.with_shots(outcomes.shots(len(estimator.settings)))
        self._entry_sums = self.outcomes.entry_sums(estimator.incidence)
        # Without the offset, which takes no shots.
        self.value = float(estimator.table.coeffs @ self.estimator.term_estimates(self._entry_sums))

    @cached_property
    def variance(self) -> float:
        """Estimate the variance of the value, covariances included.

        Each term is centred on its mean over all settings, with Bessel's correction, so a setting
        with one shot still contributes. A term seen once is centred on 0, which errs upwards.
        """
        estimator, incidence = self.estimator, self.estimator.incidence
        hits = np.maximum(estimator.hits, 1)
        means = np.where(hits > 1, estimator.sum_by_term(self._entry_sums) / hits, 0)
        weights = estimator.shot_weights * np.sqrt(hits / np.maximum(hits - 1, 1))[incidence.terms]
        centres = incidence.sum_by_setting(weights * means[incidence.terms])
        deviations = self.outcomes.values(incidence, weights) - centres[self.outcomes.settings]
        return float(self.outcomes.counts @ deviations**2)

    def tally(self, x: Array, z: Array) -> tuple[Array, Array]:
        """For any Pauli words, return the sum of their values and the shots that measured them."""
        sums, hits = np.zeros(len(x)), np.zeros(len(x))
        starts = np.searchsorted(self.outcomes.settings, range(len(self.estimator.settings) + 1))
        settings = progress_bar("Reading the reference", self.estimator.settings)
        for index, setting in enumerate(settings):
            incidence = Incidence.build([setting], x, z)
            rows = self.outcomes.select(slice(starts[index], starts[index + 1]))
            sums[incidence.terms] += replace(rows, settings=0 * rows.settings).entry_sums(incidence)
            hits[incidence.terms] += self.estimator.shots[index]
        return sums, hits

    def penalty(self, theta: float) -> float:
        """Return a Ψ for which exp(θ(Ê − 𝔼Ê) − Ψ) has expectation at most 1."""
        residuals, counts, widths = self._residuals
        staked = abs(theta) * widths <= MAX_STAKE
        stakes = theta * residuals[staked]
        return float(counts[staked] @ (stakes - np.log1p(stakes))) + self.least_penalty(theta)

    def least_penalty(self, theta: float) -> float:
        """The part of the penalty that outcomes do not affect: that of shots too wide to stake."""
        reach = abs(theta) * self.estimator.widths
        per_shot = np.where(reach > MAX_STAKE, np.minimum(reach**2 / 8, reach), 0)
        return float(self.estimator.shots @ per_shot)

    @cached_property
    def _residuals(self) -> tuple[Array, Array, Array]:
        """Each shot's value less a prediction from earlier shots, with its count and its width."""
        estimator, incidence, outcomes = self.estimator, self.estimator.incidence, self.outcomes
        values = outcomes.values(incidence, estimator.shot_weights)
        sums, seen = np.zeros(len(estimator.table)), np.zeros(len(estimator.table))
        residuals, counts, settings = [np.empty(0)], [np.empty(0)], [np.empty(0, int)]
        for rows, block in _shuffled_blocks(outcomes):
            means = (sums / (seen + 0.5))[incidence.terms]
            predicted = np.clip(
                incidence.sum_by_setting(estimator.shot_weights * means), *estimator.ranges
            )
            residuals.append(values[rows] - predicted[block.settings])
            counts.append(block.counts)
            settings.append(block.settings)
            sums += estimator.sum_by_term(block.entry_sums(incidence))
            seen += estimator.sum_by_term(block.shots(len(estimator.settings))[incidence.owners])
        widths = estimator.widths[np.concatenate(settings)]
        return np.concatenate(residuals), np.concatenate(counts), widths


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
    lost = (returned.hits == 0) & (planned.hits > 0)
    if lost.any():
        warn(
            f"No shot came back for {lost.sum()} of {len(lost)} terms. They count as 0, which "
            "biases the value by up to the sum of their absolute coefficients; error bounds "
            "include that. Run the missing circuits, or use more shots if you postselect."
        )
