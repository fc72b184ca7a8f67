"""E = E₀ + (Ẽ(θ) − Ẽ(0))/F, and the checks on the measured data that allow it.

Each check leaves room for the shots' noise, so it speaks only of what the data show.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ...paulis.declarations import commutes
from ...statistics.empirical_bounds import WeightedRuns
from ...statistics.estimate import weighted_value
from ...statistics.ratio import ratio_bound
from ...statistics.run import Run
from ...support.bits import Array, pack
from .circuit import MOST_LOST
from .coherence import (
    beyond_noise,
    commonest_flips,
    frequencies,
    imaginary_parts,
    real_parts,
)
from .rounds import TwinEvidence, reread
from .selection import SectorSelection
from .tuning import (
    FIDELITY_DELTA,
    LEAST_COHERENT,
    LEAST_CORRECTION,
    LEAST_ERROR,
    LEAST_FIDELITY,
    LEAST_INFIDELITY,
    LEAST_OVERLAP,
    LIKELY,
    MOST_COHERENT,
    MOST_DISTANCE,
    MOST_LEAK_GAP,
    NUMERATOR_DELTA,
    SURE,
    SURE_SHIFT,
    UNCORRECTED_DELTA,
    UNLIKE_TWIN,
    UNSEEN_ERRORS,
)

_ROUNDING = 1e-9  # of the coefficients, which stands in for noise where the shots have none

LOW = f"the twin's fidelity is below {LEAST_FIDELITY}. Use a shorter circuit or better qubits"
FAR = (
    "the state is too far from its twin's basis state: their overlap is below "
    f"{LEAST_OVERLAP}, so the twin's noise says little of it"
)
LEAKS = (
    "the state and its twin leave the sector at different rates. Either symmetry= is wrong, or "
    "the device does not run both with the same gates"
)
OVERSHOOT = (
    "dividing by the fidelity may overshoot: the correction is hardly larger than its own "
    "systematic error. That is so where most errors miss each term, and for a gradient near 0"
)
COHERENT = "the twin shows coherent errors, which a fidelity does not describe"


def value_of(runs: WeightedRuns) -> float:
    return sum(w * run.value for w, run in runs)


def _scaled(factor: float, runs: WeightedRuns) -> WeightedRuns:
    return [(factor * w, run) for w, run in runs]


@dataclass(frozen=True, eq=False)
class TwinShots:
    """What the twin's circuits show by themselves."""

    selection: SectorSelection
    runs: WeightedRuns  # in Z
    checks: WeightedRuns = ()  # in X, in Y, and perhaps in a third setting

    @cached_property
    def overlap(self) -> WeightedRuns:
        return reread(self.runs, self.selection.overlap())

    @cached_property
    def fidelity(self) -> tuple[float, float]:
        """F and its standard error."""
        return weighted_value(self.overlap)

    @property
    def is_flawless(self) -> bool:
        """Tell whether the shots show no errors beyond those of the twin's own tiny angles."""
        fidelity, error = self.fidelity
        return 1 - fidelity < LEAST_INFIDELITY + LIKELY * error

    def contrast(self, sizes: Array) -> tuple[float, float]:
        """What the noise leaves of terms of these sizes on average, and its standard error."""
        if not sizes.any():
            return self.fidelity
        return weighted_value(reread(self.runs, self.selection.contrast(sizes)))

    @cached_property
    def inside(self) -> float:
        """The chance to stay in the sector."""
        return value_of(reread(self.runs, self.selection.inside()))

    @cached_property
    def rotates_slopes(self) -> bool:
        """An amplitude moves a slope in proportion to itself, and the correction to 1 − F."""
        outweighs = 2 * (self._amplitude - np.sqrt(MOST_LOST)) > abs(1 - self.fidelity[0])
        return outweighs or self.is_rotated

    @cached_property
    def flips(self) -> Array:
        return commonest_flips(largest(self.runs), self.selection.bits)

    def missed(self, sizes: Array) -> float:
        """The share of the commonest errors that miss a term's wires, for terms of these sizes."""
        table, bits = self.selection.table, self.selection.bits
        chances = frequencies(largest(self.runs), self.flips ^ pack(bits[None]))
        if not (chances.any() and sizes.any()):
            return 0.0
        touches = (self.flips[:, None] & (table.x | table.z)).any(axis=2)
        return float(
            chances @ np.where(touches, 0, sizes).sum(axis=1) / chances.sum() / sizes.sum()
        )

    def amplitudes(self, parts: Callable[[Run, Array], Array]) -> Array:
        """Return what the checks show of each of the `flips`, over the basis state's amplitude."""
        if not self.checks:
            return np.zeros(len(self.flips))
        return parts(largest(self.checks), self.flips) / self.fidelity[0]

    @cached_property
    def _amplitude(self) -> float:
        return float(
            np.linalg.norm([self.amplitudes(real_parts), self.amplitudes(imaginary_parts)])
        )

    @cached_property
    def is_rotated(self) -> bool:
        """Tell whether much of the error is a rotation, which lowers F but shrinks nothing."""
        fidelity = self.fidelity[0]
        most = max(MOST_COHERENT * abs(1 - fidelity), LEAST_COHERENT)
        return fidelity * self._amplitude**2 > most


@dataclass(frozen=True, eq=False)
class CorrectedGradient:
    """The slopes of one energy. They are judged together, as any one of them may be near 0."""

    slopes: list["TwinCorrection"] = field(default_factory=list)

    @property
    def judged(self) -> list["TwinCorrection"]:
        return [slope for slope in self.slopes if slope.twin.fidelity[0] >= LEAST_FIDELITY]

    @cached_property
    def may_overshoot(self) -> bool:
        return _may_overshoot(self.judged)


def _may_overshoot(corrections: list["TwinCorrection"]) -> bool:
    figures = [(c.size, c.noise, c.error_if_corrected) for c in corrections]
    size, noise, error = np.linalg.norm(figures, axis=0)
    return bool(size + LIKELY * noise < LEAST_CORRECTION * error)


@dataclass(frozen=True, eq=False)
class TwinCorrection:
    """One energy's part of one output: corrected, or as measured if there is a `doubt`."""

    evidence: TwinEvidence
    twin: TwinShots
    gradient: CorrectedGradient | None = None  # of which this is a slope

    @cached_property
    def _raw(self) -> WeightedRuns:
        return [*self.evidence.rest, *self.evidence.diagonal]

    @cached_property
    def _twin_rise(self) -> Array:
        return self.twin.selection.rise(self.evidence.coeffs)

    @cached_property
    def _numerator(self) -> WeightedRuns:
        twin = reread(self.twin.runs, -self._twin_rise) if self._twin_rise.any() else []
        return [*self.evidence.rest, *self.evidence.rise, *twin]

    @property
    def unmitigated(self) -> float:
        return value_of(self._raw)

    @cached_property
    def ratio(self) -> float:
        """The corrected value above E₀."""
        return value_of(self._numerator) / self.twin.fidelity[0]

    @property
    def value(self) -> float:
        return self.unmitigated if self.doubt else self.evidence.at_bits + self.ratio

    @cached_property
    def _linearised(self) -> WeightedRuns:
        """The twin's shots give both Ẽ(0) and F, so they count once, with both slopes."""
        slopes = -self._twin_rise - self.ratio * self.twin.selection.overlap()
        runs = [*self.evidence.rest, *self.evidence.rise, *reread(self.twin.runs, slopes)]
        return _scaled(1 / self.twin.fidelity[0], runs)

    @property
    def deviations(self) -> WeightedRuns:
        """A sum that varies as the value does, to first order."""
        return self._raw if self.doubt else self._linearised

    def bound(self, bound_of: Callable[[WeightedRuns, float], float], delta: float) -> float:
        """Bound the value's error, given a bound for weighted sums of runs."""
        if self.doubt:
            return bound_of(self._raw, UNCORRECTED_DELTA * delta)
        return ratio_bound(
            (value_of(self._numerator), bound_of(self._numerator, NUMERATOR_DELTA * delta)),
            (self.twin.fidelity[0], bound_of(self.twin.overlap, FIDELITY_DELTA * delta)),
        )

    @property
    def size(self) -> float:
        return abs(self.evidence.at_bits + self.ratio - self.unmitigated)

    @cached_property
    def noise(self) -> float:
        return weighted_value(self._linearised)[1] + _ROUNDING * np.abs(self.evidence.coeffs).sum()

    @cached_property
    def others(self) -> float:
        """What the terms that flip bits add to `ratio`."""
        return value_of(self.evidence.rest) / self.twin.fidelity[0]

    @cached_property
    def error_if_corrected(self) -> float:
        """Estimate the bias of the corrected value.

        The division by F overshoots as far as the noise leaves more than F of a term. And the
        twin's own error holds only for the part of the state that is its basis state.
        """
        selection, fidelity = self.twin.selection, min(self.twin.fidelity[0], 1)
        coeffs = selection.table.coeffs if self.gradient else self.evidence.coeffs
        sizes, diagonal = np.abs(coeffs), selection.is_diagonal
        if selection.sector:
            diagonal_kept = self.twin.inside
        else:
            diagonal_kept = self.twin.contrast(np.where(diagonal, sizes, 0))[0]
        # A flip on its wires takes a term from a sum that conserves the number of ones. But it may
        # spare any other, as a bit flip spares X.
        spared = 1.0
        if commutes(replace(selection.table, coeffs=coeffs), np.ones(selection.table.qubits)):
            spared = max(self.twin.missed(np.where(diagonal, 0, sizes)), UNSEEN_ERRORS)
        others_gap, diagonal_gap = spared * (1 - fidelity), abs(diagonal_kept - fidelity)
        if not self.evidence.rise:  # a gradient without a sector has all its terms in `others`
            others_gap = max(others_gap, diagonal_gap)
        twin_error = abs(value_of(reread(self.twin.runs, self._twin_rise)))
        error = (
            abs(self.others) * others_gap
            + abs(self.ratio - self.others) * diagonal_gap
            + UNLIKE_TWIN * (1 - self._overlap) * twin_error
        )
        return max(error, LEAST_ERROR * self.size)

    @property
    def systematic_error(self) -> float:
        """Estimate the bias of `value`. If it is left alone, that includes the correction."""
        if self.doubt == LOW:
            return math.inf
        return self.error_if_corrected + self.size if self.doubt else self.error_if_corrected

    @cached_property
    def may_overshoot(self) -> bool:
        return self.gradient.may_overshoot if self.gradient else _may_overshoot([self])

    @cached_property
    def _overlap(self) -> float:
        """The greatest overlap with the twin's ideal state that the shots leave likely."""
        if not self.evidence.overlap:
            return 1.0
        fidelity, error = self.twin.fidelity
        overlap, noise = weighted_value(self.evidence.overlap)
        return min((overlap + LIKELY * np.hypot(noise, error / 2)) / fidelity, 1)

    @cached_property
    def doubt(self) -> str | None:
        """Return why the correction may do harm, if the shots show a reason."""
        if self.twin.fidelity[0] < LEAST_FIDELITY:
            return LOW
        if self._leaks_differ():
            return LEAKS
        if self._overlap < LEAST_OVERLAP:
            return FAR
        if self.gradient and self.twin.rotates_slopes:
            return COHERENT
        if self.may_overshoot:
            return OVERSHOOT
        return COHERENT if self.size > LIKELY * self.noise and self._is_coherent() else None

    def _leaks_differ(self) -> bool:
        if not self.twin.selection.sector:
            return False
        twin = reread(self.twin.runs, self.twin.selection.inside())
        gap, noise = weighted_value([*self.evidence.inside, *_scaled(-1, twin)])
        leakage = max(1 - min(value_of(self.evidence.inside), value_of(twin)), 0)
        # One shot more may have leaked where none did.
        unseen = sum(w / run.estimator.shots.sum() for w, run in (*self.evidence.inside, *twin))
        return abs(gap) > MOST_LEAK_GAP * leakage + SURE * (noise + unseen)

    @property
    def rotates_as_twin(self) -> bool:
        """A state that is nearer to the basis state than the noisy twin shares the twin's error."""
        overlap, noise = weighted_value(self.evidence.overlap)
        fidelity = self.twin.fidelity[0]
        return abs(fidelity - overlap) + LIKELY * noise < MOST_DISTANCE * (1 - fidelity)

    def _is_coherent(self) -> bool:
        """Tell whether the twin's amplitudes are much of its error, or may outweigh the correction.

        An amplitude a adds to the state's own ψ on the same string, and so moves the energy by up
        to 2|aψ| times that string's rise. It also moves it by 2a times the string's coupling to the
        basis state, which shows in far fewer shots this way than in the other terms' own mean.
        """
        evidence, selection = self.evidence, self.twin.selection
        if self.gradient or not evidence.checks:
            return False
        if self.twin.is_rotated and not self.rotates_as_twin:
            return True
        fidelity, sizes = self.twin.fidelity[0], self.twin.amplitudes(real_parts)
        twin, state = largest(self.twin.runs), largest(evidence.overlap)
        strings = self.twin.flips ^ pack(selection.bits[None])
        own = np.sqrt(abs(frequencies(state, strings) - frequencies(twin, strings)) / fidelity)
        crossed = 2 * sizes * own @ abs(selection.rises(evidence.coeffs, strings))
        shift = beyond_noise(*weighted_value(evidence.checks), SURE_SHIFT)
        couplings = abs(selection.couplings(evidence.coeffs, self.twin.flips).real)
        # The twin's tiny angles give it amplitudes too, which the state does not share.
        coupled = 2 * (sizes @ couplings - np.sqrt(MOST_LOST * couplings @ couplings))
        return max(crossed, coupled, shift / fidelity) > MOST_COHERENT * self.size


def largest(runs: WeightedRuns) -> Run:
    return max(runs, key=lambda weighted: weighted[0])[1]
