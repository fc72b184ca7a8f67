"""Settings, shots and shares for a sector, by column generation."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...paulis.table import PauliTable, to_words, unpack_codes
from ...readout.settings import Setting
from ...statistics.linear import LinearEstimator
from ...support.bits import Array
from ...support.runtime import progress_bar
from ..reference.least_squares import FINE, ROUGH, LeastSquares, mend_shares
from .model import SectorModel
from .search import ClassGains, SearchEffort, SettingSearch, class_cover

_WORK = 7 * 10**8  # tests of one class against one setting
_LEAST_ROUNDS, _MAX_ROUNDS = 4, 10
_MAX_TRIES = 6
_SWEEPS = 3
_WORTH_A_CIRCUIT = 0.03  # of the mean shots of a circuit
_FADED = 1e-3  # shots; without a real floor, useless settings fade and show themselves


class MaskedDesign:
    """Settings under a model, with the least squares over their classes."""

    def __init__(self, model: SectorModel, table: PauliTable, bases: Array, reach: float) -> None:
        self.model, self.table, self.bases = model, table, bases
        classes = model.classes
        coeffs = classes.table.coeffs
        if not model.correlated:
            coeffs = self._by_class(np.abs(table.coeffs))
        # The class of constants takes no shots.
        self.coeffs = coeffs * (classes.table.x | classes.table.z).any(axis=1)
        families = self._families(bases)
        self.squares = LeastSquares(self.coeffs, families, model.precision(bases, families), reach)

    def _by_class(self, values: Array) -> Array:
        classes = self.model.classes
        return np.bincount(classes.labels[: len(values)] + 1, values, len(classes.table) + 1)[1:]

    def _coverage(self) -> Array:
        """Count each class's settings. No control is ever short of one."""
        counted = self.squares.hits(np.ones(len(self.bases))).astype(np.int64)
        return counted + 2 * self.model.classes.is_control

    def _families(self, bases: Array) -> list[Array]:
        return [self.model.classes.read(basis)[0] for basis in bases]

    def add(self, bases: Array) -> None:
        families = self._families(bases)
        self.squares.add(families, self.model.precision(bases, families))
        self.bases = np.concatenate([self.bases, bases])

    def prune(self, shots: Array, cap: int) -> Array:
        """Drop the settings whose loss costs least while the rest still cover; never the first."""
        families = self.squares.families
        added, information = self._information(shots)
        stakes = (self.squares.duals * information) ** 2
        members, coverage = np.concatenate(families), self._coverage()
        owners = np.repeat(np.arange(len(shots)), list(map(len, families)))
        starts = np.searchsorted(owners, np.arange(len(shots) + 1))
        kept = np.ones(len(shots), bool)

        def loss(entries: slice) -> Array:
            held, lost = information[members[entries]], added[entries]
            spare = np.maximum(held - lost, 1e-12)
            return stakes[members[entries]] * lost**2 / (held**2 * spare)

        losses = np.bincount(owners, loss(slice(None)), len(shots))
        losses[0] = np.inf
        while kept.sum() > cap and np.isfinite(losses.min()):
            index = int(np.argmin(losses))
            entries = slice(starts[index], starts[index + 1])
            needed = coverage[families[index]].min(initial=2) < 2
            fresh = np.inf if needed else loss(entries).sum()  # it can only have grown
            if fresh > 1.001 * losses[index]:
                losses[index] = fresh
                continue
            coverage[families[index]] -= 1
            information[families[index]] = np.maximum(
                information[families[index]] - added[entries], 1e-12
            )
            kept[index], losses[index] = False, np.inf
        self.squares.keep(kept)
        self.bases = self.bases[kept]
        return shots[kept]

    def thin_out(self, shots: Array, budget: int) -> Array:
        """Give out the shots anew, and drop the settings that then fade."""
        for _ in range(2):
            shots = self.squares.allocate(shots, budget, _FADED)
        kept = int(np.sum(shots > _WORTH_A_CIRCUIT * budget / len(shots)))
        return self.squares.allocate(self.prune(shots, kept), budget)

    def _information(self, shots: Array) -> tuple[Array, Array]:
        """Return each member's shots over its variance, and their sum for each class."""
        families = self.squares.families
        added = np.repeat(shots, list(map(len, families))) / self.model.variances(
            self.bases, families
        )
        return added, np.bincount(np.concatenate(families), added, len(self.coeffs)) + 1e-9

    def candidates(
        self, shots: Array, effort: SearchEffort, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Return new settings and their shots, found for uncorrelated classes with equal duals."""
        _, information = self._information(shots)
        needs = ClassGains((self.squares.duals * information) ** 2, information, self._coverage())
        search, more = SettingSearch(self.model, needs, effort, rng), max(2, len(shots) // 4)
        order = 1 + np.argsort(-shots[1:], kind="stable")
        shots = np.append(shots[order], np.quantile(shots, rng.random(more)) / 2)
        jobs = list(zip([*self.bases[order], *[None] * more], shots.tolist(), strict=True))
        bases = np.array([search.better(*job) for job in progress_bar("Choosing settings", jobs)])
        known = {basis.tobytes() for basis in self.bases}
        # A setting for diagonal classes alone can only be worse than the first.
        flipping: Any = self.model.classes.table.x.any(axis=1)
        known |= {
            b.tobytes()
            for b, f in zip(bases, self._families(bases), strict=True)
            if not flipping[f].any()
        }
        fresh = list(
            {b.tobytes(): k for k, b in enumerate(bases) if b.tobytes() not in known}.values()
        )
        return bases[fresh], shots[fresh]

    def estimator(self, shots: Array, iterations: int = FINE) -> LinearEstimator:
        """Return the estimator of the table's own terms, for whole numbers of shots."""
        table, classes = self.table, self.model.classes
        labels = to_words(unpack_codes(self.bases[:, 0], self.bases[:, 1], table.qubits))
        built = LinearEstimator.in_sector(
            table, dict(zip(map(Setting, labels), shots.tolist(), strict=True)), classes
        )
        incidence, size = built.incidence, len(self.coeffs)
        members = np.concatenate(self.squares.families)
        owners = np.repeat(np.arange(len(shots)), list(map(len, self.squares.families)))
        own = classes.labels[incidence.words]
        entries = np.searchsorted(owners * size + members, incidence.owners * size + own)
        added, information = self._information(shots)
        even = added / information[members]
        is_term = incidence.words == incidence.terms
        shares = even[entries] * is_term
        if self.model.correlated:
            # Terms that cancel in their class would have vast shares if each took the class's.
            excess = self.squares.weights(shots, iterations) - even * self.coeffs[members]
            signed = classes.signs[incidence.words] * table.coeffs[incidence.terms]
            norms = np.where(is_term, self._by_class(table.coeffs**2)[own], signed**2)
            shares += excess[entries] * signed / np.maximum(norms, 1e-300)
        return replace(built, tuned_shares=mend_shares(shares, incidence, even[entries]))


def best_design(
    model: SectorModel, table: PauliTable, budget: int, cap: int, reach: float
) -> tuple[MaskedDesign, Array]:
    """Return at most `cap` settings that cover the classes, and their fractional shots."""
    bases, rng = class_cover(model.classes), np.random.default_rng(0)
    only_x = bases[:1, ::-1]
    if model.correlated and 1 < len(bases) < cap and not (bases == only_x).all(axis=(1, 2)).any():
        bases = np.concatenate([bases, only_x])  # for the controls
    design = MaskedDesign(model, table, bases, reach)
    shots = design.squares.allocate(np.ones(len(design.bases)), budget)
    shots = design.squares.allocate(shots, budget)
    best = (design.squares.variance(shots, ROUGH), design.bases, shots)
    climbs = _WORK // (cap * (len(design.coeffs) + 500) * 4 * table.qubits)
    rounds = int(np.clip(climbs // 3, min(max(climbs, 1), _LEAST_ROUNDS), _MAX_ROUNDS))
    effort = SearchEffort(
        int(np.clip(climbs // rounds - 1, 1, _MAX_TRIES)), _SWEEPS if climbs else 0
    )
    for _ in progress_bar("Using the symmetry", range(rounds)):
        bases, sizes = design.candidates(shots, effort, rng)
        if not len(bases):
            continue
        design.add(bases)
        shots = design.squares.allocate(np.append(shots, sizes), budget, _FADED)
        shots = design.prune(shots, (len(shots) + cap) // 2)
        shots = design.prune(design.squares.allocate(shots, budget, _FADED), cap)
        shots = design.squares.allocate(shots, max(budget, len(shots)))
        variance = design.squares.variance(shots, ROUGH)
        if len(shots) <= cap and variance < best[0]:
            best = (variance, design.bases, shots)
    if best[1] is not design.bases:
        design = MaskedDesign(model, table, best[1], reach)
    return design, design.thin_out(best[2], budget)
