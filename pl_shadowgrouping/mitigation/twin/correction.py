"""E = E₀ + (Ẽ(θ) − Ẽ(0))/F, and the checks on the measured data that allow it.

Each check leaves room for the shots' noise, so it speaks only of what the data show.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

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
from .selection import SectorSelection, lost_from_count

LEAST_FIDELITY = 0.25  # here the shots are already 16 times as many
_LEAST_OVERLAP = 0.5
_MOST_COHERENT = 0.3  # of the twin's errors, and of the correction
_LEAST_COHERENT = 5e-4  # a chance that the twin's own tiny angles stay below
_SLOPE_MARGIN = 1.3  # since Z on a term's wires only resembles the term
_UNSELECTED_SLOPE_MARGIN = 2.25  # damping takes half as much from a slope as from a term
_STRAY_SLOPE = 0.5  # of a slope's parts: what a wrong state in the sector adds to it
_MOST_LEAK_GAP = 0.3  # of the greater leakage
# Parts of δ. Whether the correction is made depends on the shots, so both values need their bound.
_NUMERATOR, _FIDELITY, _UNCORRECTED = 0.7, 0.1, 0.2

LOW = f"the twin's fidelity is below {LEAST_FIDELITY}. Use a shorter circuit or better qubits"
FAR = (
    "the state is too far from its twin's basis state: their overlap is below "
    f"{_LEAST_OVERLAP}, so the twin's noise says little of it"
)
LEAKS = (
    "the state and its twin leave the sector at different rates. Either symmetry= is wrong, or "
    "the device does not run both with the same gates"
)
LOCAL = (
    "dividing by the whole fidelity may overshoot here: most errors miss each term, or the "
    "correction is a small difference of large parts"
)
STATIONARY = "the gradient is so near 0 that the correction is smaller than its own error"
COHERENT = "the twin shows coherent errors, which a fidelity does not describe"


def _value(runs: WeightedRuns) -> float:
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

    def contrast(self, sizes: Array) -> tuple[float, float]:
        """What the noise leaves of terms of these sizes on average, and its standard error."""
        if not sizes.any():
            return self.fidelity
        return weighted_value(reread(self.runs, self.selection.contrast(sizes)))

    @cached_property
    def doubt_of_slopes(self) -> str | None:
        """A slope that keeps the part c gains from 1/F if c/F − 1 < 1 − c."""
        selection, (fidelity, error) = self.selection, self.fidelity
        if fidelity < LEAST_FIDELITY:
            return LOW
        sizes, diagonal = np.abs(selection.table.coeffs), selection.is_diagonal
        if selection.sector:  # which takes F from a diagonal term, whichever wires it is on
            contrast, noise = self.contrast(sizes * ~diagonal)
            margin = _SLOPE_MARGIN
        else:  # the flips that the twin shows may well spare the other terms
            contrast, noise = self.contrast(sizes * diagonal)
            share = max(sizes @ diagonal / (sizes.sum() or 1), 1e-3)
            margin = max(_SLOPE_MARGIN / share, _UNSELECTED_SLOPE_MARGIN)
        best = min(fidelity + 2 * error + MOST_LOST, 1)
        if 1 - contrast + 3 * noise < margin * (1 - best) / (1 + best) - 1e-9:
            return LOCAL
        # An amplitude moves a slope in proportion to itself, and the correction to 1 − F.
        outweighs = 2 * (self._amplitude - np.sqrt(MOST_LOST)) > abs(1 - fidelity)
        return COHERENT if outweighs or self.is_rotated else None

    @cached_property
    def strays(self) -> float:
        """The least chance of an error that selecting on the sector does not remove."""
        wrong = reread(self.runs, self.selection.inside() - self.selection.overlap())
        chance, error = weighted_value(wrong)
        return max(chance - 2 * error, 0)

    @cached_property
    def flips(self) -> Array:
        return commonest_flips(_largest(self.runs), self.selection.bits)

    def amplitudes(self, parts: Callable[[Run, Array], Array]) -> Array:
        """Return what the checks show of each of the `flips`, over the basis state's amplitude."""
        if not self.checks:
            return np.zeros(len(self.flips))
        return parts(_largest(self.checks), self.flips) / self.fidelity[0]

    @cached_property
    def _amplitude(self) -> float:
        return float(
            np.linalg.norm([self.amplitudes(real_parts), self.amplitudes(imaginary_parts)])
        )

    @cached_property
    def is_rotated(self) -> bool:
        """Tell whether much of the error is a rotation, which lowers F but shrinks nothing."""
        fidelity = self.fidelity[0]
        most = max(_MOST_COHERENT * abs(1 - fidelity), _LEAST_COHERENT)
        return fidelity * self._amplitude**2 > most


@dataclass(frozen=True, eq=False)
class CorrectedGradient:
    """The slopes of one energy. They are judged together, as any one of them may be near 0."""

    slopes: list["TwinCorrection"] = field(default_factory=list)

    @cached_property
    def is_small_difference(self) -> bool:
        """Near a stationary point the correction vanishes, but what wrong states add does not."""
        slopes = [slope for slope in self.slopes if slope.twin.fidelity[0] >= LEAST_FIDELITY]
        figures = [(s.size, s.noise, s.parts * s.twin.strays) for s in slopes]
        size, noise, strayed = np.linalg.norm(figures, axis=0)
        return size + 2 * noise < _STRAY_SLOPE * strayed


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
        return _value(self._raw)

    @cached_property
    def _ratio(self) -> float:
        return _value(self._numerator) / self.twin.fidelity[0]

    @property
    def value(self) -> float:
        return self.unmitigated if self.doubt else self.evidence.at_bits + self._ratio

    @cached_property
    def _linearised(self) -> WeightedRuns:
        """The twin's shots give both Ẽ(0) and F, so they count once, with both slopes."""
        slopes = -self._twin_rise - self._ratio * self.twin.selection.overlap()
        runs = [*self.evidence.rest, *self.evidence.rise, *reread(self.twin.runs, slopes)]
        return _scaled(1 / self.twin.fidelity[0], runs)

    @property
    def deviations(self) -> WeightedRuns:
        """A sum that varies as the value does, to first order."""
        return self._raw if self.doubt else self._linearised

    def bound(self, bound_of: Callable[[WeightedRuns, float], float], delta: float) -> float:
        """Bound the value's error, given a bound for weighted sums of runs."""
        if self.doubt:
            return bound_of(self._raw, _UNCORRECTED * delta)
        return ratio_bound(
            (_value(self._numerator), bound_of(self._numerator, _NUMERATOR * delta)),
            (self.twin.fidelity[0], bound_of(self.twin.overlap, _FIDELITY * delta)),
        )

    @property
    def size(self) -> float:
        return abs(self.evidence.at_bits + self._ratio - self.unmitigated)

    @cached_property
    def noise(self) -> float:
        return weighted_value(self._linearised)[1] + 1e-9 * np.abs(self.evidence.coeffs).sum()

    @cached_property
    def _others(self) -> float:
        return _value(self.evidence.rest) / self.twin.fidelity[0]

    @property
    def parts(self) -> float:
        """The sizes of what the diagonal terms and the others add to E₀, which may cancel."""
        return abs(self._ratio - self._others) + abs(self._others)

    @cached_property
    def _overlap(self) -> float:
        """The greatest overlap with the twin's ideal state that the shots leave likely."""
        if not self.evidence.overlap:
            return 1.0
        fidelity, error = self.twin.fidelity
        overlap, noise = weighted_value(self.evidence.overlap)
        return min((overlap + 2 * np.hypot(noise, error / 2)) / fidelity, 1)

    @cached_property
    def doubt(self) -> str | None:
        """Return why the correction may do harm, if the shots show a reason."""
        if self.twin.fidelity[0] < LEAST_FIDELITY:
            return LOW
        if self._leaks_differ():
            return LEAKS
        if self._overlap < _LEAST_OVERLAP:
            return FAR
        if self.gradient:
            doubt = self.twin.doubt_of_slopes
            return doubt or (STATIONARY if self.gradient.is_small_difference else None)
        if self.size + 2 * self.noise < self._least_correction():
            return LOCAL
        return COHERENT if self.size > 2 * self.noise and self._is_coherent() else None

    def _leaks_differ(self) -> bool:
        if not self.twin.selection.sector:
            return False
        twin = reread(self.twin.runs, self.twin.selection.inside())
        gap, noise = weighted_value([*self.evidence.inside, *_scaled(-1, twin)])
        leakage = max(1 - min(_value(self.evidence.inside), _value(twin)), 0)
        # One shot more may have leaked where none did.
        unseen = sum(w / run.estimator.shots.sum() for w, run in (*self.evidence.inside, *twin))
        return abs(gap) > _MOST_LEAK_GAP * leakage + 4 * (noise + unseen)

    def _least_correction(self) -> float:
        """A correction helps if it is more than twice its own error, so return twice that.

        The error is the overshoot where the noise spares more of a term than F, and a margin for
        what the twin cannot see, which grows with the state's distance from it. Only with a sector
        is the twin trusted on the first.
        """
        selection, (fidelity, error) = self.twin.selection, self.twin.fidelity
        others, parts, best = self._others, self.parts, min(fidelity + 2 * error, 1)
        if not selection.sector:
            # The twin's own error says little of basis states with other numbers of ones.
            state, twin = _largest(self.evidence.overlap), _largest(self.twin.runs)
            unlike = lost_from_count(state, twin, selection.bits) / fidelity
            own = abs(_value(reread(self.twin.runs, self._twin_rise)))
            return (1 - best) * (2 * abs(self._ratio) + 0.4 * parts) + 5 * unlike * own
        contrast, noise = self.twin.contrast(np.abs(self.evidence.coeffs) * ~selection.is_diagonal)
        return (
            2 * abs(others) * (1 - best / max(contrast - 2 * noise, best))
            + (1.7 - self._overlap) * (1 - best) * parts
        )

    def _is_coherent(self) -> bool:
        """Tell whether the twin's amplitudes are much of its error, or may outweigh the correction.

        An amplitude a adds to the state's own ψ on the same string, and so moves the energy by up
        to 2|aψ| times that string's rise. It also moves it by 2a times the string's coupling to the
        basis state, which shows in far fewer shots this way than in the other terms' own mean.
        """
        evidence, selection = self.evidence, self.twin.selection
        if not evidence.checks:
            return False
        if self.twin.is_rotated:
            return True
        fidelity, sizes = self.twin.fidelity[0], self.twin.amplitudes(real_parts)
        twin, state = _largest(self.twin.runs), _largest(evidence.overlap)
        strings = self.twin.flips ^ pack(selection.bits[None])
        own = np.sqrt(abs(frequencies(state, strings) - frequencies(twin, strings)) / fidelity)
        crossed = 2 * sizes * own @ abs(selection.rises(evidence.coeffs, strings))
        shift = beyond_noise(*weighted_value(evidence.checks), 3.5)
        couplings = abs(selection.couplings(evidence.coeffs, self.twin.flips).real)
        # The twin's tiny angles give it amplitudes too, which the state does not share.
        coupled = 2 * (sizes @ couplings - np.sqrt(MOST_LOST * couplings @ couplings))
        return max(crossed, coupled, shift / fidelity) > _MOST_COHERENT * self.size


def _largest(runs: WeightedRuns) -> Run:
    return max(runs, key=lambda weighted: weighted[0])[1]
