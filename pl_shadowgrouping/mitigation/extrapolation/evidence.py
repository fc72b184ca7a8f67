"""What the runs at several scales show: the decay, and each output's terms with their bias."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...estimation.weights import OutputWeights, WeightedExperiments
from ...statistics.run import Run
from ...support.bits import Array
from .decay import Decay, TermValues, fit_decay
from .design import Design, ShotNoise
from .rounds import ScaledRound
from .tuning import LEAST_SPREAD, ORDER_MARGIN, RESOLVED, SIGNIFICANT, UNAMPLIFIED


class NoiseProfile(NamedTuple):
    """What a design is chosen from."""

    decay: Decay
    one_shot: ShotNoise
    shots: int  # that showed it

    @classmethod
    def of(cls, plain: Sequence[Run], amplified: Sequence[Run], scale: int) -> "NoiseProfile":
        """Compare runs of the same few states at the scales 1 and `scale`."""
        decay = fit_decay(_mean_state(1, plain), _mean_state(scale, amplified))
        shots = sum(int(run.estimator.shots.sum()) for run in (*plain, *amplified))
        return cls(decay, ShotNoise(_one_shot(plain), _one_shot(amplified)), shots)


def _mean_state(scale: int, runs: Sequence[Run]) -> TermValues:
    coeffs = np.concatenate([run.estimator.table.coeffs for run in runs]) / len(runs)
    means = np.concatenate([run.term_estimates for run in runs])
    variances = np.concatenate([_term_variances(run) for run in runs])
    return TermValues(scale, coeffs * means, coeffs**2 * variances)


def _one_shot(runs: Sequence[Run]) -> float:
    """Return the standard deviation of one shot, as if one more had shown the largest term."""
    variances = []
    for run in runs:
        shots, coeffs = run.estimator.shots.sum(), run.estimator.table.coeffs
        variances.append(shots * run.variance + np.max(coeffs**2) / max(shots, 1))
    return math.sqrt(np.mean(variances))


def _term_variances(run: Run) -> Array:
    """(terms,): those of independent signs, raised to what the shots show along the signal.

    Terms that vary together, and a correction of the readout, both raise them.
    """
    estimator, means = run.estimator, run.term_estimates
    one_over_hits = estimator.sum_by_term(estimator.shares * estimator.shares_per_shot)
    # A term that showed one sign in all its shots may yet show the other.
    variances = one_over_hits * (np.maximum(1 - means**2, 0) + one_over_hits)
    signal = estimator.table.coeffs**2 * means
    if (independent := signal**2 @ variances) > 0:
        variances *= max(run.variances(signal[None])[0] / independent, 1)
    return variances


class ScaledTerms:
    """Each output's terms at each scale, with their coefficients. An entry is one such term.

    The shifted circuits of a slope measure the same words, which add up to one entry.
    """

    def __init__(
        self, planned: ScaledRound, design: Design, doubt: float, runs: Sequence[Sequence[Run]]
    ) -> None:
        """`doubt` is that of the design's rate. The runs are by scale, and then by state."""
        self._doubt = doubt
        self._design, self._size = design, planned.weights.shape[0]
        outputs, words, columns, coeffs = _entries(planned)
        width = words.max(initial=0) + 1
        keys, entries = np.unique(outputs * width + words, return_inverse=True)
        self._outputs = keys // width
        self._means, self._variances = np.zeros((2, len(runs), len(keys)))
        for k, own in enumerate(runs):
            means = np.concatenate([run.term_estimates for run in own])[columns]
            variances = np.concatenate([_term_variances(run) for run in own])[columns]
            self._means[k] = np.bincount(entries, coeffs * means, len(keys))
            self._variances[k] = np.bincount(entries, coeffs**2 * variances, len(keys))

    def _by_output(self, values: Array) -> Array:
        return np.bincount(self._outputs, values, self._size)

    @property
    def is_served(self) -> Array:
        return np.bincount(self._outputs, minlength=self._size) > 0

    @property
    def unmitigated(self) -> Array:
        return self._by_output(self._means[0])

    @property
    def rough_variances(self) -> Array:
        """(outputs,): of the extrapolated values, without the covariances of their terms."""
        return self._by_output(self._design.weights**2 @ self._variances)

    @property
    def decay(self) -> Decay:
        scales = self._design.scales
        places = [scales.index(node) for node in self._design.nodes[:2]]
        return fit_decay(
            *(TermValues(scales[k], self._means[k], self._variances[k]) for k in places)
        )

    def _size_of(self, weights: Array) -> Array:
        """(outputs,): the size of a sum over the scales, as far as the shots resolve it.

        It is no less than the norm of its terms, which may have cancelled by chance.
        """
        means, variances = weights @ self._means, weights**2 @ self._variances
        noise = self._by_output(variances)
        whole = self._by_output(means) ** 2 - RESOLVED**2 * noise
        terms = self._by_output(means**2) - noise
        # The standard error of a sum of squares, doubled for its long tail.
        is_resolved = terms > 2 * SIGNIFICANT * np.sqrt(self._by_output(variances**2))
        return np.sqrt(np.maximum(whole, np.where(is_resolved, terms, 0)))

    @property
    def unexplained(self) -> Array:
        """(outputs,): the size of what the noise does beside a common decay.

        The part of that decay which the pilot had too few shots to find does not count.
        """
        drift, value = self._design.difference(self._design.nodes[:2]), self._design.weights
        drifts, values = drift @ self._means, value @ self._means
        limit = SIGNIFICANT * self._doubt
        # The true rate is never negative, so a signal that grows stays unexplained.
        missed = drifts @ values / (values @ values or 1)
        missed = np.clip(missed, -limit, min(limit, self._design.rate))
        return self._size_of(drift - missed * value)

    @property
    def systematic_errors(self) -> Array:
        """(outputs,): the polynomial's next order, and what folding does not amplify.

        Rates that lie w from the common one give divided differences of about w^k/k! times the
        value. So the last two that are measured tell w, and with it the next.
        """
        design = self._design
        value = self._size_of(design.weights)
        first = self._size_of(design.difference(design.nodes[:2]))
        first = np.maximum(first, LEAST_SPREAD * design.rate * value)
        next_order = _at_most_one(first, value) * first / 2
        if len(design.scales) > 2:
            next_order = np.maximum(next_order, self._size_of(design.difference(design.scales)))
        if len(design.nodes) > 2:
            next_order = _at_most_one(2 * next_order, first) * next_order / 3
        return ORDER_MARGIN * next_order * math.prod(design.nodes) + UNAMPLIFIED * first


def _at_most_one(numerators: Array, denominators: Array) -> Array:
    ones = np.ones(len(numerators))
    return np.divide(numerators, denominators, out=ones, where=numerators < denominators)


def _entries(planned: ScaledRound) -> tuple[Array, Array, Array, Array]:
    """List each term of each output: the output, its word, its place in all runs, its weight."""
    states, numbers = planned.states, dict[str, int]()
    starts = np.cumsum([0, *(len(state.estimator.table) for state in states)])
    start_of = dict(zip(states, starts.tolist(), strict=False))
    words_of = {
        table: np.array([numbers.setdefault(word, len(numbers)) for word in table.words], int)
        for table in dict.fromkeys(state.estimator.table for state in states)
    }
    size = planned.weights.shape[0]
    weights = OutputWeights(size, [WeightedExperiments(states, planned.weights)])
    parts = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
    for output in range(size):
        for state, terms, coeffs in weights.terms(output):
            words = words_of[state.estimator.table][terms]
            parts.append((np.full(len(terms), output), words, start_of[state] + terms, coeffs))
    outputs, words, columns, coeffs = map(np.concatenate, zip(*parts, strict=True))
    return outputs, words, columns, coeffs
