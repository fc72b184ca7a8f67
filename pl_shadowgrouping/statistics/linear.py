"""The linear estimator that a list of settings and shots defines.

Ê = offset + Σ_s Σ_{i ∈ s} h_i · share(s, i) · (mean of term i over the shots of setting s).

The shares of a measured term add up to 1, which makes Ê unbiased for every state. The grouped
mean has share(s, i) = n_s / N_i. A term that no setting measures counts as 0.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..paulis.classes import TermClasses
from ..paulis.sector import Sector
from ..paulis.table import PauliTable
from ..readout.incidence import Incidence
from ..readout.rates import Calibration
from ..readout.settings import Setting
from ..support.bits import Array, spans

_ROUNDING = 1e-14  # relative; what a few products of doubles leave


@dataclass(frozen=True, eq=False)
class LinearEstimator:
    """Each setting is one circuit. A setting repeats where a device limits a circuit's shots."""

    table: PauliTable
    settings: tuple[Setting, ...]
    shots: Array  # (settings,)
    incidence: Incidence
    tuned_shares: Array | None = None  # (entries,)
    sector: Sector | None = None  # in which the state is said to lie

    @classmethod
    def build(cls, table: PauliTable, shots: Mapping[Setting, int]) -> "LinearEstimator":
        settings = tuple(shots)
        incidence = Incidence.build(settings, table.x, table.z)
        return cls(table, settings, np.array(list(shots.values()), np.int64), incidence)

    @classmethod
    def in_sector(
        cls, table: PauliTable, shots: Mapping[Setting, int], classes: TermClasses
    ) -> "LinearEstimator":
        settings, counts = tuple(shots), np.array(list(shots.values()), np.int64)
        incidence = Incidence.in_sector(settings, classes)
        return cls(table, settings, counts, incidence, sector=classes.sector)

    def with_shots(self, shots: Array) -> "LinearEstimator":
        """Return the estimator for other numbers of shots, such as those that really came back."""
        if np.array_equal(shots, self.shots):
            return self
        plain = replace(self, shots=shots, tuned_shares=None)
        if self.tuned_shares is None:
            return plain
        # A term that lost one of its settings falls back on the grouped mean.
        lost = self.sum_by_term(shots[self.incidence.owners] == 0) > 0
        shares = np.where(lost[self.incidence.terms], plain.shares, self.tuned_shares)
        return replace(plain, tuned_shares=shares)

    def in_circuits(self, owners: Array, shots: Array) -> "LinearEstimator":
        """Return the estimator whose circuit c runs setting ``owners[c]`` with ``shots[c]``."""
        if np.array_equal(owners, np.arange(len(self.shots))):
            return self.with_shots(shots)
        incidence, shares = self.incidence.take(owners), self.tuned_shares
        if shares is not None:
            fractions = shots / np.bincount(owners, shots)[owners]
            shares = shares[spans(self.incidence.starts, owners)] * fractions[incidence.owners]
        settings = tuple(self.settings[owner] for owner in owners)
        return LinearEstimator(self.table, settings, shots, incidence, shares, self.sector)

    def with_coeffs(self, coeffs: Array) -> "LinearEstimator":
        return replace(self, table=replace(self.table, coeffs=coeffs))

    def corrected(
        self, calibration: Calibration | None, places: Array | None = None
    ) -> "LinearEstimator":
        """Return the estimator that inverts readout errors: by wire, unless `places` differ."""
        if calibration is self.incidence.calibration and places is None:
            return self
        if calibration is not None and places is None:
            places = np.tile(calibration._places(self.table.wires), (len(self.shots), 1))
        incidence = replace(self.incidence, calibration=calibration, places=places)
        return replace(self, incidence=incidence)

    def multiple_of_own(self, terms: Array, coeffs: Array) -> float | None:
        """Return c if these nonzero coefficients are c times the table's, and else None."""
        if len(terms) != self._nonzero_terms:
            return None
        own, largest = self.table.coeffs[terms], np.argmax(np.abs(coeffs))
        if not own[largest]:
            return None
        factor = coeffs[largest] / own[largest]
        scaled = factor * own
        is_close = np.abs(coeffs - scaled) <= _ROUNDING * np.abs(scaled)  # np.allclose is slow
        return float(factor) if is_close.all() else None

    @cached_property
    def _nonzero_terms(self) -> int:
        return int(np.count_nonzero(self.table.coeffs))

    def entries_of(self, terms: Array) -> Array:
        """Return the entries of some terms, in the order of their settings."""
        starts, order = self._entries_by_term
        if len(terms) == 1:  # as for most of very many observables
            return order[starts[terms[0]] : starts[terms[0] + 1]]
        runs = zip(starts[terms].tolist(), starts[terms + 1].tolist(), strict=True)
        return np.sort(np.concatenate([order[first:last] for first, last in runs]))

    @cached_property
    def _entries_by_term(self) -> tuple[Array, Array]:
        counts = np.bincount(self.incidence.terms, minlength=len(self.table))
        return np.append(0, np.cumsum(counts)), np.argsort(self.incidence.terms, kind="stable")

    def sum_by_term(self, values: Array) -> Array:
        return np.bincount(self.incidence.terms, values, len(self.table))

    @cached_property
    def hits(self) -> Array:
        """(terms,): N_i, the number of shots that measure each term."""
        return self.incidence.hits(self.shots, len(self.table))

    @property
    def _own_shots(self) -> Array:
        incidence = self.incidence
        return np.where(incidence.words == incidence.terms, self.shots[incidence.owners], 0)

    @cached_property
    def missing(self) -> Array:
        """(terms,): those that are neither measured nor known to vanish."""
        vanishing = self.incidence.vanishing
        return self.hits == 0 if vanishing is None else (self.hits == 0) & ~vanishing

    @cached_property
    def bias(self) -> float:
        """The most that the missing terms can contribute."""
        return float(np.abs(self.table.coeffs[self.missing]).sum())

    @cached_property
    def shares(self) -> Array:
        if self.tuned_shares is not None:
            return self.tuned_shares
        return self._own_shots / np.maximum(self.hits, 1)[self.incidence.terms]

    @cached_property
    def shares_per_shot(self) -> Array:
        return self.shares / np.maximum(self.shots, 1)[self.incidence.owners]

    @cached_property
    def shot_weights(self) -> Array:
        """(entries,): the weight in Ê of each entry's value in one shot."""
        return self.table.coeffs[self.incidence.terms] * self.shares_per_shot

    @cached_property
    def ranges(self) -> tuple[Array, Array]:
        """Limits, below and above, on what one shot of each setting adds to Ê."""
        return self.incidence.ranges(self.shot_weights, self.shots)

    @cached_property
    def widths(self) -> Array:
        low, high = self.ranges
        return np.asarray(high - low, float)

    @cached_property
    def reaches(self) -> Array:
        """(settings,): how far a shot is expected to lie from its prediction, at most.

        Tuned shares make a few settings far wider than the rest. These are predicted near the
        middle of their range, and it pays to count on that.
        """
        return self.widths if self.tuned_shares is None else self.widths / 2

    @cached_property
    def mixed_variance(self) -> float:
        """The variance of Ê in the maximally mixed state, if its values are plain parities."""
        return float(self.shots @ self.incidence.sum_by_setting(self.shot_weights**2))

    @cached_property
    def shows_sector(self) -> Array:
        """(settings,): whether each reads all of the sector's wires in Z."""
        if not self.sector:
            return np.zeros(len(self.shots), bool)
        used = np.flatnonzero(self.sector.groups.any(axis=0) | self.sector.parities.any(axis=0))
        return np.array(
            [not s.gates and all(s.label[q] == "Z" for q in used) for s in self.settings]
        )

    def term_estimates(self, entry_sums: Array) -> Array:
        return self.sum_by_term(entry_sums * self.shares_per_shot)
