"""Settings, shots and shares for a sector, by column generation."""

from dataclasses import replace

import numpy as np

from ...paulis.table import PauliTable, to_words, unpack_codes
from ...readout.incidence import Incidence
from ...readout.settings import Setting
from ...statistics.linear import LinearEstimator
from ...support.bits import TINY, Array
from ...support.membership import batches
from ...support.runtime import progress_bar
from ..reference.least_squares import FADED, FINE, ROUGH, LeastSquares, mend_shares
from .model import SectorModel
from .search import LEAST_INFORMATION, ClassGains, SearchEffort, SettingSearch, class_cover

_WORK = 7 * 10**8  # tests of one class against one setting
_LEAST_ROUNDS, _MAX_ROUNDS = 4, 10
_MAX_TRIES = 6
_SWEEPS = 3
_WORTH_A_CIRCUIT = 0.03  # of the mean shots of a circuit
_SETTINGS_PER_NEW_ONE = 4  # in a round; more would mostly be pruned again
_CLIMBS_PER_ROUND = 3  # for each setting, before the work goes to more rounds
_CLIMB_TESTS = 4  # of each class for each qubit, in a typical climb
_FIXED_WORK = 500  # classes that a test of one setting costs in any case
_LEAST_SPARE = 1e-12  # information that a class keeps without a setting, in place of 0
_STALE = 1.001  # a loss that has grown by less is taken as it stands


class MaskedDesign:
    """Settings under a model, with the least squares over their classes."""

    def __init__(self, model: SectorModel, table: PauliTable, bases: Array, reach: float) -> None:
        self.model, self.table, self.bases = model, table, bases
        classes = model.classes
        coeffs = classes.table.coeffs
        if not model.correlated:
            coeffs = self._by_class(np.abs(table.coeffs))
        # The class of constants takes no shots.
        self.coeffs = np.where((classes.table.x | classes.table.z).any(axis=1), coeffs, 0)
        self.squares = LeastSquares(self.coeffs, *model.families(bases), reach)

    def _by_class(self, values: Array) -> Array:
        classes = self.model.classes
        return np.bincount(classes.labels[: len(values)] + 1, values, len(classes.table) + 1)[1:]

    def _coverage(self) -> Array:
        """Count each class's settings. No control is ever short of one."""
        counted = self.squares.hits(np.ones(len(self.bases))).astype(np.int64)
        return np.where(self.model.classes.is_control, counted + 2, counted)

    def add(self, bases: Array) -> None:
        self.squares.add(*self.model.families(bases))
        self.bases = np.concatenate([self.bases, bases])

    def prune(self, shots: Array, cap: int) -> Array:
        """Drop the settings whose loss costs least while the rest still cover; never the first."""
        if len(shots) <= cap:
            return shots
        families, (starts, members, _) = self.squares.families, self.squares.membership
        added, information = self._information(shots)
        stakes, coverage = (self.squares.duals * information) ** 2, self._coverage()
        kept, losses = np.ones(len(shots), bool), np.zeros(len(shots))

        def loss(settings: slice) -> Array:
            entries = slice(starts[settings.start], starts[settings.stop])
            own = members[entries].astype(np.intp)
            held, lost = information[own], added[entries]
            spare = np.maximum(held - lost, _LEAST_SPARE)
            return stakes[own] * lost**2 / (held**2 * spare)

        sizes = np.diff(starts)
        for settings in batches(starts):
            count = settings.stop - settings.start
            owners = np.repeat(np.arange(count), sizes[settings])
            losses[settings] = np.bincount(owners, loss(settings), count)
        losses[0] = np.inf
        while kept.sum() > cap and np.isfinite(losses.min()):
            index = int(np.argmin(losses))
            family = families[index]
            needed = coverage[family].min(initial=2) < 2
            fresh = np.inf if needed else loss(slice(index, index + 1)).sum()
            if fresh > _STALE * losses[index]:  # it can only have grown
                losses[index] = fresh
                continue
            coverage[family] -= 1
            left = information[family] - added[starts[index] : starts[index + 1]]
            information[family] = np.maximum(left, _LEAST_SPARE)
            kept[index], losses[index] = False, np.inf
        self.squares.keep(kept)
        self.bases = self.bases[kept]
        return shots[kept]

    def thin_out(self, shots: Array, budget: int) -> Array:
        """Give out the shots anew, and drop the settings that then fade."""
        for _ in range(2):
            shots = self.squares.allocate(shots, budget, FADED)
        kept = int(np.sum(shots > _WORTH_A_CIRCUIT * budget / len(shots)))
        return self.squares.allocate(self.prune(shots, kept), budget)

    def _information(self, shots: Array) -> tuple[Array, Array]:
        """Return each member's shots over its variance, and their sum for each class."""
        families = self.squares.membership
        added = self.model.variances(self.bases, families)
        np.divide(families.each(shots), added, out=added)
        return added, np.bincount(families.members, added, len(self.coeffs)) + LEAST_INFORMATION

    def candidates(
        self, shots: Array, effort: SearchEffort, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Return new settings and their shots, found for uncorrelated classes with equal duals."""
        _, information = self._information(shots)
        needs = ClassGains((self.squares.duals * information) ** 2, information, self._coverage())
        search = SettingSearch(self.model, needs, effort, rng)
        more = max(2, len(shots) // _SETTINGS_PER_NEW_ONE)
        order = 1 + np.argsort(-shots[1:], kind="stable")
        shots = np.append(shots[order], np.quantile(shots, rng.random(more)) / 2)
        jobs = list(zip([*self.bases[order], *[None] * more], shots.tolist(), strict=True))
        bases = np.array([search.better(*job) for job in progress_bar("Choosing settings", jobs)])
        known = {basis.tobytes() for basis in self.bases}
        classes = self.model.classes
        flipping = classes.table.flips
        # A setting for diagonal classes alone can only be worse than the first.
        fresh = {
            basis.tobytes(): index
            for index, basis in enumerate(bases)
            if basis.tobytes() not in known and flipping[classes.read(basis)[0]].any()
        }
        chosen = list(fresh.values())
        return bases[chosen], shots[chosen]

    def estimator(self, shots: Array, iterations: int = FINE) -> LinearEstimator:
        """Return the estimator of the table's own terms, for whole numbers of shots."""
        labels = to_words(unpack_codes(self.bases[:, 0], self.bases[:, 1], self.table.qubits))
        settings = dict(zip(map(Setting, labels), shots.tolist(), strict=True))
        built = LinearEstimator.in_sector(self.table, settings, self.model.classes)
        shares, even = self._shares(built.incidence, shots, iterations)
        return replace(built, tuned_shares=mend_shares(shares, built.incidence, even))

    def _shares(self, incidence: Incidence, shots: Array, iterations: int) -> tuple[Array, Array]:
        """Return each entry's share, and the share that its information alone would give it."""
        table, classes, (starts, members, size) = (
            self.table,
            self.model.classes,
            self.squares.membership,
        )
        added, information = self._information(shots)
        weights = self.squares.weights(shots, iterations) if self.model.correlated else None
        class_norms = self._by_class(table.coeffs**2)
        shares, even = np.empty(len(incidence.terms)), np.empty(len(incidence.terms))
        for settings in batches(incidence.starts):
            bounds = slice(settings.start, settings.stop + 1)
            entries = slice(incidence.starts[settings.start], incidence.starts[settings.stop])
            terms, words = incidence.terms[entries], incidence.words[entries]
            own, is_term = classes.labels[words], words == terms
            # Find the row of the least squares that has each entry's setting and class.
            offsets = size * np.arange(settings.stop - settings.start)
            first, last = starts[settings.start], starts[settings.stop]
            rows = first + np.searchsorted(
                np.repeat(offsets, np.diff(starts[bounds])) + members[first:last],
                np.repeat(offsets, np.diff(incidence.starts[bounds])) + own,
            )
            even[entries] = added[rows] / information[own]
            shares[entries] = np.where(is_term, even[entries], 0)
            if weights is not None:
                # Terms that cancel in their class would have vast shares if each took the class's.
                excess = weights[rows] - even[entries] * self.coeffs[own]
                signed = classes.signs[words] * table.coeffs[terms]
                norms = np.where(is_term, class_norms[own], signed**2)
                shares[entries] += excess * signed / np.maximum(norms, TINY)
        return shares, even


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
    climbs = _WORK // (cap * (len(design.coeffs) + _FIXED_WORK) * _CLIMB_TESTS * table.qubits)
    least = min(max(climbs, 1), _LEAST_ROUNDS)
    rounds = int(np.clip(climbs // _CLIMBS_PER_ROUND, least, _MAX_ROUNDS))
    effort = SearchEffort(
        int(np.clip(climbs // rounds - 1, 1, _MAX_TRIES)), _SWEEPS if climbs else 0
    )
    for _ in progress_bar("Using the symmetry", range(rounds)):
        bases, sizes = design.candidates(shots, effort, rng)
        if not len(bases):
            continue
        design.add(bases)
        shots = design.squares.allocate(np.append(shots, sizes), budget, FADED)
        shots = design.prune(shots, (len(shots) + cap) // 2)
        shots = design.prune(design.squares.allocate(shots, budget, FADED), cap)
        shots = design.squares.allocate(shots, max(budget, len(shots)))
        variance = design.squares.variance(shots, ROUGH)
        if len(shots) <= cap and variance < best[0]:
            best = (variance, design.bases, shots)
    if best[1] is not design.bases:
        design = MaskedDesign(model, table, best[1], reach)
    return design, design.thin_out(best[2], budget)
