"""The margins by which the release that wrote checkpoints of version 2 declined a correction.

The shots of a later round depend on that decision. So a call that resumes such a checkpoint decides
in the same way, and asks for the circuits that are stored. The numbers must never change.
"""

from functools import cached_property

import numpy as np

from ...statistics.estimate import weighted_value
from ...statistics.run import Run
from ...support.bits import Array, count_ones
from .circuit import MOST_LOST
from .correction import TwinCorrection, TwinShots, largest, value_of
from .rounds import reread
from .tuning import LEAST_FIDELITY


def doubts_slopes(twin: TwinShots) -> bool:
    return twin.fidelity[0] < LEAST_FIDELITY or _spares_slopes(twin) or twin.rotates_slopes


def _spares_slopes(twin: TwinShots) -> bool:
    selection, (fidelity, error) = twin.selection, twin.fidelity
    sizes, diagonal = np.abs(selection.table.coeffs), selection.is_diagonal
    if selection.sector:
        contrast, noise = twin.contrast(np.where(diagonal, 0, sizes))
        margin = 1.3
    else:
        contrast, noise = twin.contrast(np.where(diagonal, sizes, 0))
        margin = max(1.3 / max(sizes[diagonal].sum() / (sizes.sum() or 1), 1e-3), 2.25)
    best = min(fidelity + 2 * error + MOST_LOST, 1)
    return bool(1 - contrast + 3 * noise < margin * (1 - best) / (1 + best) - 1e-9)


class Version2Correction(TwinCorrection):
    rotates_as_twin = False

    @cached_property
    def may_overshoot(self) -> bool:
        if self.gradient is None:
            return self.size + 2 * self.noise < self._least_correction()
        if _spares_slopes(self.twin):
            return True
        figures = [
            (slope.size, slope.noise, _parts(slope) * _strays(slope.twin))
            for slope in self.gradient.judged
        ]
        size, noise, strayed = np.linalg.norm(figures, axis=0)
        return bool(size + 2 * noise < 0.5 * strayed)

    def _least_correction(self) -> float:
        selection, (fidelity, error) = self.twin.selection, self.twin.fidelity
        parts, best = _parts(self), min(fidelity + 2 * error, 1)
        if not selection.sector:
            state, twin = largest(self.evidence.overlap), largest(self.twin.runs)
            unlike = _lost_from_count(state, twin, selection.bits) / fidelity
            own = abs(value_of(reread(self.twin.runs, self._twin_rise)))
            return (1 - best) * (2 * abs(self.ratio) + 0.4 * parts) + 5 * unlike * own
        sizes = np.where(selection.is_diagonal, 0, np.abs(self.evidence.coeffs))
        contrast, noise = self.twin.contrast(sizes)
        return (
            2 * abs(self.others) * (1 - best / max(contrast - 2 * noise, best))
            + (1.7 - self._overlap) * (1 - best) * parts
        )


def _parts(correction: TwinCorrection) -> float:
    return abs(correction.ratio - correction.others) + abs(correction.others)


def _strays(twin: TwinShots) -> float:
    wrong = reread(twin.runs, twin.selection.inside() - twin.selection.overlap())
    chance, error = weighted_value(wrong)
    return max(chance - 2 * error, 0)


def _lost_from_count(state: Run, twin: Run, bits: Array) -> float:
    shares, variance = [], 0.0
    for outcomes in (state.outcomes, twin.outcomes):
        shots = outcomes.counts.sum()
        shares.append(outcomes.counts[count_ones(outcomes.bits) == bits.sum()].sum() / shots)
        variance += shares[-1] * (1 - shares[-1]) / shots
    return max(shares[1] - shares[0] - 2 * np.sqrt(variance), 0.0)
