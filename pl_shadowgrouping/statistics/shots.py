"""What the shots of one run show of each word. Every sum of its terms shares these tables."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..paulis.table import digest
from ..readout.incidence import Incidence
from ..readout.outcomes import Outcomes
from ..readout.spectra import SpectralIncidence
from ..readout.values import Windows, values_by_setting
from ..support.bits import Array, spans
from .linear import LinearEstimator

# A word's prediction starts as if half a shot had shown 0, so that one shot does not fix it at ±1.
_PRIOR_SHOTS = 0.5


class ShotOrder(NamedTuple):
    """The shots in blocks. Item i says that ``counts[i]`` shots of a row fell into a block."""

    starts: Array  # (settings + 1,): items are sorted by setting, and then by block
    rows: Array  # (items,): counted from the setting's first
    blocks: Array  # (items,)
    counts: Array  # (items,)
    earlier_means: Array  # (blocks, words): from the blocks before each


class ShotTables:
    """The sorted outcomes of a run, under the estimator of the shots that came back."""

    def __init__(self, estimator: LinearEstimator, outcomes: Outcomes) -> None:
        self.estimator, self.outcomes = estimator, outcomes
        self.entry_sums = estimator.incidence.sums(outcomes)
        self.term_estimates = estimator.term_estimates(self.entry_sums)

    @cached_property
    def row_starts(self) -> Array:
        """(settings + 1,): where the rows of each setting start."""
        return np.searchsorted(self.outcomes.settings, np.arange(len(self.estimator.shots) + 1))

    @cached_property
    def sizes(self) -> Array:
        """(settings,): the number of rows of each."""
        return self.row_starts[1:] - self.row_starts[:-1]

    @cached_property
    def centring(self) -> tuple[Array, Array]:
        """(words,) twice: the mean over all settings, and the root of Bessel's correction.

        A word seen once is centred on 0, which errs upwards.
        """
        hits = np.maximum(self._hits(self.estimator.shots), 1)
        means = np.where(hits > 1, self._by_word(self.entry_sums) / hits, 0)
        return means, np.sqrt(hits / np.maximum(hits - 1, 1))

    def rows_of(self, settings: Array) -> Outcomes:
        """Return the outcomes of some settings, which are numbered anew."""
        rows = self.outcomes.select(spans(self.row_starts, settings))
        return replace(rows, settings=np.repeat(np.arange(len(settings)), self.sizes[settings]))

    def values(self, incidence: Incidence, settings: Array, weights: Array) -> Array:
        """Return `incidence.values` of the `rows_of` the settings that the incidence keeps."""
        if incidence.calibration is not None or isinstance(incidence, SpectralIncidence):
            return incidence.values(self.rows_of(settings), weights)
        windows = incidence.windows or self._no_windows
        entries = (incidence.starts, incidence.masks, weights * incidence.signs)
        rows = (self.row_starts[settings], self.row_starts[1:][settings])
        return values_by_setting(entries, windows, rows, self._bits)

    @cached_property
    def _no_windows(self) -> Windows:
        return Windows.always_open(len(self.entry_sums), 0, len(self._bits))

    @cached_property
    def _bits(self) -> Array:
        return np.ascontiguousarray(self.outcomes.bits.T)

    @cached_property
    def order(self) -> ShotOrder:
        """Counts have no order, and a prediction needs one. A random one keeps the proof valid."""
        settings, blocks = len(self.estimator.shots), _shuffled_blocks(self.outcomes)
        sums, seen = np.zeros((2, len(self.centring[0])))
        means = np.empty((len(blocks), len(sums)))
        for index, (_, block) in enumerate(blocks):
            means[index] = sums / (seen + _PRIOR_SHOTS)
            sums += self._by_word(self.estimator.incidence.sums(block))
            seen += self._hits(block.shots(settings))
        nothing = np.empty(0, np.int64)
        rows = np.concatenate([nothing, *(rows for rows, _ in blocks)])
        counts = np.concatenate([nothing, *(block.counts for _, block in blocks)])
        labels = np.repeat(np.arange(len(blocks)), [len(rows) for rows, _ in blocks])
        by_setting = np.argsort(self.outcomes.settings[rows], kind="stable")
        rows = rows[by_setting]
        owners = self.outcomes.settings[rows]
        starts = np.searchsorted(owners, np.arange(settings + 1))
        rows -= self.row_starts[owners]
        return ShotOrder(starts, rows, labels[by_setting], counts[by_setting], means)

    def _by_word(self, values: Array) -> Array:
        return np.bincount(self.estimator.incidence.words, values)

    def _hits(self, shots: Array) -> Array:
        return self._by_word(shots[self.estimator.incidence.owners])


def _shuffled_blocks(outcomes: Outcomes) -> list[tuple[Array, Outcomes]]:
    """Let each shot fall at random into one of some blocks that double in size."""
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
