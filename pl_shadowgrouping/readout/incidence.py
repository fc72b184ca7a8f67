"""An outcome's value for each term. The estimator, its ranges, bounds and RMSE all ask here."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..paulis.classes import TermClasses
from ..paulis.index import INDEXED_TERMS, LetterIndex
from ..support.bits import Array, run_starts, spans
from ..support.membership import Membership
from ..support.runtime import progress_bar
from . import values as kernels
from .outcomes import Outcomes
from .ranges import shot_ranges
from .rates import Calibration
from .settings import Setting, packed_bases
from .values import Windows

_NO_SLOPES = np.empty((0, 0, 2))
_INDEXED_SETTINGS = 200  # making the index costs about as much as scanning the terms this often


@dataclass(frozen=True, eq=False)
class Incidence:
    """One entry for each pair of a setting and a term that it measures, ordered by setting.

    In a shot with outcome b, an entry's term has the value sign · (−1)^(mask·b). With `windows`
    it is 0 where the term cannot act, and a `calibration` removes the bias of readout errors.
    """

    starts: Array  # (settings + 1,)
    terms: Array  # (entries,)
    masks: Array  # (entries, words)
    signs: Array  # (entries,)
    windows: Windows | None = None
    vanishing: Array | None = None  # (terms,): those whose mean is 0 in the sector
    labels: Array | None = None  # (entries,): `words`, where they differ from `terms`
    calibration: Calibration | None = None
    places: Array | None = None  # (settings, qubits): the calibration's row for each bit

    @classmethod
    def build(cls, settings: Sequence[Setting], x: Array, z: Array) -> "Incidence":
        is_large = len(x) >= INDEXED_TERMS and len(settings) >= _INDEXED_SETTINGS
        if is_large and not any(setting.gates for setting in settings):
            return cls._from_index(settings, x, z)
        parts = [setting.read(x, z) for setting in progress_bar("Matching terms", settings)]
        empty = (np.empty(0, np.int32), x[:0], np.empty(0, np.int8))
        terms, masks, signs = (np.concatenate(column) for column in zip(empty, *parts, strict=True))
        return cls(run_starts(len(part[0]) for part in parts), terms, masks, signs)

    @classmethod
    def _from_index(cls, settings: Sequence[Setting], x: Array, z: Array) -> "Incidence":
        index, bases = LetterIndex.of(x, z, settings[0].qubits), packed_bases(settings)
        families = [index.fitting(b[0], b[1]) for b in progress_bar("Matching terms", bases)]
        starts, terms = run_starts(map(len, families)), np.concatenate(families)
        del families  # before the masks, which take twice the memory
        return cls(starts, terms, (x | z)[terms], np.ones(len(terms), np.int8))

    @classmethod
    def in_sector(cls, settings: Sequence[Setting], classes: TermClasses) -> "Incidence":
        """Let each single-qubit setting measure every term that has an equivalent which fits."""
        sector, variants, (firsts, members) = classes.sector, classes.variants, classes.members
        bases, parts = packed_bases(settings), []
        for basis in progress_bar("Matching terms", bases):
            labels, chosen = classes.read(basis)
            order = np.argsort(classes.kinds[labels], kind="stable")
            labels, chosen = labels[order], chosen[order]
            parts.append(
                (members[spans(firsts, labels)], np.repeat(chosen, np.diff(firsts)[labels]))
            )
        words, chosen = (np.concatenate(column) for column in zip(*parts, strict=True))
        labels = classes.labels[words]
        groups = (sector.packed_groups, sector.counts, sector.packed_inverted)
        return cls(
            run_starts(len(part[0]) for part in parts),
            classes.hosts[words],
            variants.x[labels] | variants.z[chosen],
            variants.signs[chosen] * classes.signs[words],
            Windows(classes.kinds[labels], classes.pairs, bases[:, 0].copy(), *groups),
            (classes.labels < 0)[classes.hosts == np.arange(len(classes.hosts))],
            words,
        )

    @cached_property
    def owners(self) -> Array:
        """The setting of each entry."""
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))

    @property
    def words(self) -> Array:
        """What each entry measures: its term, or past the terms a control."""
        return self.terms if self.labels is None else self.labels

    def sum_by_word(self, values: Array) -> Array:
        """For each entry, add up the values of all entries that measure the same word."""
        return np.bincount(self.words, values)[self.words]

    def hits(self, shots: Array, terms: int) -> Array:
        """For each of so many terms, count the shots that measure it."""
        words = self.words.astype(np.int32, copy=False)
        size = max(terms, words.max(initial=0) + 1)  # controls come after the terms
        return Membership(self.starts, words, size).by_term(shots)[:terms]

    def entries(self, setting: int) -> slice:
        return slice(*self.starts[setting : setting + 2])

    def families(self) -> list[Array]:
        """The terms of each setting."""
        return np.split(self.terms, self.starts[1:-1])

    def sum_by_setting(self, values: Array) -> Array:
        return np.bincount(self.owners, values, len(self.starts) - 1)

    def take(self, settings: Array) -> "Incidence":
        """Return the incidence of these settings, which may repeat."""
        entries, windows = spans(self.starts, settings), self.windows
        if windows is not None:
            windows = windows._replace(
                kinds=windows.kinds[entries], turned=windows.turned[settings]
            )
        return replace(
            self,
            starts=run_starts(np.diff(self.starts)[settings]),
            terms=self.terms[entries],
            masks=self.masks[entries],
            signs=self.signs[entries],
            windows=windows,
            labels=None if self.labels is None else self.labels[entries],
            places=None if self.places is None else self.places[settings],
        )

    @property
    def is_parity(self) -> bool:
        """Tell whether every value is just its term's eigenvalue."""
        return self.windows is None and self.calibration is None

    def sums(self, outcomes: Outcomes) -> Array:
        """For each entry, sum its values over its setting's shots."""
        if self.is_parity:
            rows = (outcomes.settings, outcomes.bits, outcomes.counts)
            return kernels.parity_sums(self.starts, self.masks, *rows) * self.signs
        return self._evaluate(outcomes, np.zeros(len(self.terms)))[0] * self.signs

    def values(self, outcomes: Outcomes, weights: Array) -> Array:
        """For each row, sum its setting's values with one weight for each entry."""
        signed = weights * self.signs
        if self.is_parity:
            rows = (outcomes.settings, outcomes.bits)
            return kernels.weighted_parities(self.starts, self.masks, signed, *rows)
        return self._evaluate(outcomes, signed)[1]

    def ranges(self, weights: Array, shots: Array) -> tuple[Array, Array]:
        """Return limits, below and above, on the `values` of each setting."""
        signed = weights * self.signs
        if self.windows is None:
            low, high = shot_ranges(self.starts, self.masks, signed, shots)
        else:
            # Entries of one kind act together, or are all 0.
            kinds = self.windows.kinds
            changes = np.diff(kinds, prepend=-1) | np.diff(self.owners, prepend=-1)
            firsts = np.flatnonzero(changes)
            owners, starts = self.owners[firsts], np.append(firsts, len(kinds))
            low, high = shot_ranges(starts, self.masks, signed, shots[owners])
            masked = kinds[firsts] > 0
            low, high = np.where(masked, low.clip(max=0), low), np.where(masked, high.clip(0), high)
            low, high = (np.bincount(owners, side, len(shots)) for side in (low, high))
        if self.calibration is None:
            return low, high
        overshoot = self.products(np.abs(self.calibration._spins).max(axis=1)) - 1
        margin = self.sum_by_setting(np.abs(weights) * overshoot)
        return low - margin, high + margin

    @cached_property
    def supports(self) -> Array:
        """(entries, words): the bits on which each entry's value depends."""
        if self.windows is None:
            return self.masks
        kinds, pairs, turned, groups, *_ = self.windows
        watched = np.bitwise_or.reduce(groups * (pairs != 0)[:, :, None], axis=1)
        return self.masks | (watched[kinds] & ~turned[self.owners])

    def products(self, factors: Array) -> Array:
        """For each entry, multiply one factor for each calibrated qubit over its support."""
        return kernels.products_over(self.supports, self.owners, factors[self.places])

    def rate_slopes(self, outcomes: Outcomes, weights: Array) -> Array:
        """Return the derivative of the total of `values` by the (wires, 2) calibrated rates."""
        assert self.calibration is not None and self.places is not None
        spins = self.calibration._spins
        slopes, by_spin = np.zeros((*self.places.shape, 2)), np.zeros_like(spins)
        self._evaluate(outcomes, weights * self.signs, slopes)
        np.add.at(by_spin, self.places, slopes)
        by_rate = [(by_spin * (spins + side)).sum(axis=1) for side in (1, -1)]
        return np.transpose(by_rate) / self.calibration._contrasts[:, None]

    def _evaluate(
        self, outcomes: Outcomes, weights: Array, slopes: Array = _NO_SLOPES
    ) -> tuple[Array, Array]:
        rows = (outcomes.settings, outcomes.bits, outcomes.counts)
        windows = self.windows or Windows.always_open(
            len(self.terms), len(self.starts) - 1, self.masks.shape[1]
        )
        if self.calibration is None:
            return kernels.masked_values(self.starts, self.masks, windows, weights, rows)
        entries = (self.starts, self.masks, self.supports)
        return kernels.corrected_values(entries, windows, weights, rows, self._spins, slopes)

    @cached_property
    def _spins(self) -> Array:
        assert self.calibration is not None
        return self.calibration._spins[self.places]
