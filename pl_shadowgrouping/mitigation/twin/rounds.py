"""The circuits that one energy and its twin run within one budget, and what they show."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from pennylane.operation import Operator
from scipy import sparse

from ...circuits.conservation import conserves, prove
from ...circuits.energy import Energy, Experiment
from ...estimation.combination import Contribution
from ...estimation.weights import OutputWeights
from ...gradients.experiments import Slot
from ...paulis.sector import Sector
from ...paulis.table import PauliTable, X
from ...planning.planner import Planner, remembered
from ...readout.settings import Setting
from ...statistics.empirical_bounds import WeightedRuns
from ...statistics.leakage import count_leaks
from ...statistics.linear import LinearEstimator
from ...statistics.run import Run
from ...support.bits import Array
from ..checks import check_measurable
from . import tuning
from .circuit import Twin, twin_of, without_noise
from .selection import SectorSelection


@dataclass(frozen=True, eq=False)
class TwinWithSector:
    """An energy's twin, and the sector on which the Z shots of both are selected."""

    twin: Twin
    selection: SectorSelection

    @classmethod
    def of(
        cls, energy: Energy, compiled: bool, slots: Sequence[Slot] | None = None
    ) -> "TwinWithSector":
        """Refuse what cannot be mitigated. With `slots`, the sector must survive their shifts."""
        check_measurable(energy, slots)
        _check(energy.planner)
        twin = twin_of(energy.operations, energy.wires, compiled)
        sector = energy.planner.sector or prove(without_noise(energy.operations), energy.wires)[0]
        shifted = without_noise(energy.operations[min(slots)[0] :] if slots else ())
        if sector and not (
            len(sector.groups)
            and (sector.groups @ (twin.bits ^ sector.inverted).astype(int) == sector.counts).all()
            and all(conserves(gate, sector, energy.wires) for gate in shifted)
        ):
            sector = None
        return cls(twin, SectorSelection(energy.planner.table, twin.bits, sector or None))

    @property
    def sector(self) -> Sector | None:
        return self.selection.sector

    @property
    def judges_leaks(self) -> bool:
        """Tell whether every way to leave the sector would show beside the twin's own leakage."""
        return self.sector is not None and (self.sector.is_proved or not len(self.sector.parities))

    def in_z(self, energy: Energy, shots: int) -> Experiment:
        return _in_z(self.twin.operations, energy, self.selection, shots)


def _check(planner: Planner) -> None:
    if planner.fixed is not None:
        raise ValueError(
            "mitigation='twin' shares the budget with a twin, so it cannot use plan=, whose shots "
            "are fixed. Pass the plan's options in its place, or mitigation='extrapolation'."
        )
    if planner.caller.trains_coeffs:
        raise ValueError(
            "mitigation='twin' judges its correction by the Hamiltonian's coefficients, which are "
            "traced or trained here. Make them constants, or pass mitigation='extrapolation'."
        )


class TwinShares(NamedTuple):
    """Shots, of which the state's plan gets the rest."""

    twin: int
    more_z: int
    check: int  # one unit
    unshifted: int

    @property
    def total(self) -> int:
        return self.twin + self.more_z + tuning.CHECK_UNITS * self.check + self.unshifted


def least_shots(planner: Planner) -> int:
    """Return the least budget that an energy can share with its twin."""
    step = planner.options.shot_unit * planner.options.least_units
    circuits = 1 if planner.options.truncate else planner.fewest_circuits
    return step * (circuits + 1 + math.ceil(tuning.LEAST_SHOTS / step))


def _shares(energy: Energy, pair: TwinWithSector, is_gradient: bool) -> TwinShares:
    options, least = energy.planner.options, least_shots(energy.planner)
    step = options.shot_unit * options.least_units
    if energy.shots < least:
        raise ValueError(
            f"shots={energy.shots} cannot be shared with the twin of mitigation='twin'. The least "
            f"budget that can is {least}."
        )
    if is_gradient:
        more_z_share = tuning.MORE_Z_SHARE if pair.sector else 0
        parts = [tuning.GRADIENT_TWIN_SHARE, more_z_share]
        parts += [tuning.GRADIENT_CHECK_SHARE, tuning.UNSHIFTED_SHARE]
    else:
        twin_share = tuning.TWIN_SHARE if pair.sector else tuning.UNSELECTED_TWIN_SHARE
        parts = [twin_share, tuning.MORE_Z_SHARE, tuning.CHECK_SHARE, 0]
    twin, more_z, check, unshifted = (
        int(part * (energy.shots - least)) // step * step for part in parts
    )
    twin += math.ceil(tuning.LEAST_SHOTS / step) * step
    return TwinShares(twin, more_z + step, check if check >= tuning.LEAST_SHOTS else 0, unshifted)


class TwinEvidence(NamedTuple):
    """What one round shows of one output. Each list of runs is a weighted sum."""

    at_bits: float  # E₀, the twin's ideal value
    rest: WeightedRuns  # the terms that the state's Z circuits do not measure
    diagonal: WeightedRuns  # the others, from all shots
    rise: WeightedRuns  # the others above E₀, from the shots in the sector
    inside: WeightedRuns  # the chance that the state is in the sector
    overlap: WeightedRuns  # that it shows the twin's bits; may be empty for a gradient
    coeffs: Array  # (terms,): of the twin's energy, which is 0 for a gradient
    twin: WeightedRuns  # in Z, to be read by `reread`
    checks: WeightedRuns  # of the twin's other terms

    @classmethod
    def pooled(cls, rounds: Sequence[tuple[float, "TwinEvidence"]]) -> "TwinEvidence":
        """Average rounds in proportion to their weights."""
        total, first = sum(weight for weight, _ in rounds), rounds[0][1]
        sums = {
            name: [(w * weight / total, run) for weight, e in rounds for w, run in getattr(e, name)]
            for name in cls._fields
            if name not in ("at_bits", "coeffs")
        }
        return first._replace(**sums)  # type: ignore[arg-type]


def reread(runs: WeightedRuns, coeffs: Array) -> WeightedRuns:
    """Return the same shots under other coefficients."""
    return [(w, run.with_coeffs(coeffs)) for w, run in runs]


class _SplitExperiment(NamedTuple):
    """One state's circuits, with those of the diagonal terms merged into one in Z."""

    rest: Experiment
    in_z: Experiment | None = None
    selection: SectorSelection | None = None


class TwinRound:
    """One round of one contribution: its circuits and its twin's."""

    def __init__(
        self, contribution: Contribution, pair: TwinWithSector, separate: bool, wanted: Array | None
    ) -> None:
        energy, weights, slots = contribution
        self.pair, self.is_gradient = pair, slots is not None
        shares = _shares(energy, pair, self.is_gradient)
        energy = replace(energy, shots=energy.shots - shares.total)
        group = Contribution(energy, weights, slots).planned(separate, wanted)
        planned, self._weights = group.experiments, OutputWeights(weights.shape[0], [group])
        is_split = pair.sector is not None or not self.is_gradient
        self._parts = {
            e: _split(e, pair, shares.more_z) if is_split else _SplitExperiment(e) for e in planned
        }
        self.experiments = [e for p in self._parts.values() for e in (p.rest, p.in_z) if e]
        parts = min(len(planned) or 1, tuning.MOST_GRADIENT_PARTS)
        self._twin = pair.in_z(energy, shares.twin * parts)
        self._checks = _checks(pair, energy, shares.check * parts, self.is_gradient)
        shots = shares.unshifted * parts
        self._unshifted = []
        if shots >= tuning.LEAST_SHOTS:
            self._unshifted = [_in_z(energy.operations, energy, pair.selection, shots)]
        if planned:
            self.experiments += [self._twin, *self._checks, *self._unshifted]

    def serves(self, output: int) -> bool:
        return self._weights.serves(output)

    def evidence(self, output: int, ran: Mapping[Experiment, Run]) -> TwinEvidence:
        rest, diagonal, rise, inside = ([] for _ in range(4))
        overlap = [
            (1.0, ran[e].with_coeffs(self.pair.selection.overlap())) for e in self._unshifted
        ]
        summands, whole = self._weights.terms(output), np.zeros(len(self.pair.selection.table))
        for experiment, terms, given in summands:
            coeffs = np.zeros(len(experiment.estimator.table))
            coeffs[terms] = given
            others, in_z, selection = self._parts[experiment]
            if in_z is None or selection is None:
                rest.append((1.0, ran[others].with_coeffs(coeffs)))
                continue
            rest.append((1.0, ran[others].with_coeffs(np.where(selection.is_diagonal, 0, coeffs))))
            diagonal.append((1.0, ran[in_z].with_coeffs(selection.diagonal(coeffs))))
            rise.append((1.0, ran[in_z].with_coeffs(selection.rise(coeffs))))
            inside.append((1 / len(summands), ran[in_z].with_coeffs(selection.inside())))
            if not self.is_gradient:  # whose weights add up to 0, and so drop E₀ and the twin
                whole = coeffs
                overlap.append((1.0, ran[in_z].with_coeffs(selection.overlap())))
        checks = [(1.0, ran[e].with_coeffs(e.weights.T @ whole)) for e in self._checks]
        at_bits, twin = self.pair.selection.at_bits(whole), [(1.0, ran[self._twin])]
        return TwinEvidence(at_bits, rest, diagonal, rise, inside, overlap, whole, twin, checks)

    def leaks(self, ran: Mapping[Experiment, Run]) -> Array:
        """Count the state's Z shots outside the sector of `symmetry=`, and all of them."""
        counts = np.zeros(2)
        for experiment, (_, in_z, _) in self._parts.items():
            run = ran[in_z or experiment]
            sector = experiment.estimator.sector
            counts += count_leaks(replace(run.estimator, sector=sector), run.outcomes)
        return counts


def _split(experiment: Experiment, pair: TwinWithSector, more_z: int) -> _SplitExperiment:
    """Give the shots of the circuits that measure only diagonal terms to one circuit in Z."""
    estimator = experiment.estimator
    selection = replace(pair.selection, table=estimator.table)
    others = ~selection.is_diagonal

    def without_diagonal() -> LinearEstimator:
        incidence = estimator.incidence
        kept = np.flatnonzero(incidence.sum_by_setting(others[incidence.terms]))
        own = estimator.with_coeffs(np.where(others, estimator.table.coeffs, 0))
        own = own.in_circuits(kept, estimator.shots[kept])
        return own if len(kept) else replace(own, sector=None)  # no circuit is left to leak

    rest = remembered((estimator, "without diagonal"), without_diagonal)
    shots = int(estimator.shots.sum() - rest.shots.sum()) + more_z
    weights = experiment.weights @ sparse.diags_array(others.astype(float))
    in_z = _in_z(experiment.operations, experiment.energy, selection, shots)
    if estimator.sector and not pair.judges_leaks:  # so the backend warns of a wrong symmetry
        in_z = replace(in_z, estimator=replace(in_z.estimator, sector=estimator.sector))
    return _SplitExperiment(
        replace(experiment, estimator=rest, weights=weights.tocsr()), in_z, selection
    )


def _in_z(
    operations: Sequence[Operator], energy: Energy, selection: SectorSelection, shots: int
) -> Experiment:
    table, bits, sector = selection.table, selection.bits, selection.sector
    key = ("in Z", table.key, bits.tobytes(), sector and sector.key, shots)
    estimator = energy.planner.finished(remembered(key, lambda: selection.estimator(shots)))
    nothing = sparse.csr_array((1, len(estimator.table)))
    return Experiment(operations, energy.wires, estimator, np.zeros(1, int), nothing, 1.0, energy)


def _checks(
    pair: TwinWithSector, energy: Energy, shots: int, is_gradient: bool
) -> list[Experiment]:
    """Read the twin in other bases than Z. Ideally the means of all flips are 0.

    The weights of such an experiment pick its terms out of the Hamiltonian's.
    """
    table = pair.selection.table
    if not shots:
        return []
    settings = remembered(
        ("checks", table.key, shots, is_gradient),
        lambda: LinearEstimator.build(table, _check_shots(table, shots, is_gradient)),
    )
    terms = np.flatnonzero((settings.hits > 0) & ~pair.selection.is_diagonal)
    own = dict(zip(settings.settings, settings.shots.tolist(), strict=True))
    estimator = remembered(
        (settings, "measured"), lambda: LinearEstimator.build(table.select(terms), own)
    )
    picks = sparse.eye_array(len(table), format="csr")[:, terms]
    finished, rows = energy.planner.finished(estimator), np.arange(len(table))
    return [Experiment(pair.twin.operations, energy.wires, finished, rows, picks, 1.0, energy)]


def _check_shots(table: PauliTable, unit: int, is_gradient: bool) -> dict[Setting, int]:
    """X and Y show the amplitudes. An energy also needs the setting of the largest other terms."""
    in_x, in_y = (Setting(letter * table.qubits) for letter in "XY")
    word = np.zeros(table.qubits, np.uint8)
    for codes in () if is_gradient else table.codes[table.largest_first]:
        is_left = (codes & 1).any() and (codes > X).any()
        if is_left and ((codes == word) | (codes == 0) | (word == 0)).all():
            word = np.maximum(word, codes)
    third = Setting.for_family(word[None]) if word.any() else None
    units = Counter([in_x, in_x, in_y, third or in_x, third or in_y])
    return {setting: count * unit for setting, count in units.items()}
