"""Outputs at zero noise, as fixed sums of plain measurements at several scales of the noise."""

import math
import reprlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from pennylane.operation import Channel

from ...backends.backend import Backend
from ...circuits.energy import Energy, Experiment
from ...circuits.gates import layers
from ...estimation.combination import Combination, Contribution
from ...estimation.goals import ErrorGoal
from ...estimation.method import Measurement, MeasuringMethod
from ...estimation.plain import PlainMeasurement
from ...estimation.weights import OutputWeights, WeightedExperiments
from ...planning.planner import Planner
from ...statistics.estimate import Estimate
from ...statistics.run import Run
from ...support.bits import Array
from ...support.checks import warn
from ..checks import check_measurable
from ..fidelity import arranged_fidelities
from .amplifying import amplifies_all_noise, why_not_amplify
from .decay import Decay
from .design import Design, ShotNoise, best_design, blind_design
from .evidence import NoiseProfile, ScaledTerms
from .rounds import ScaledRound, least_shots
from .tuning import LEAST_CORRECTION, PILOT_SCALES, RESOLVED

_NO_DECAY = (
    "mitigation='extrapolation' saw no decay when it amplified the noise, which is no proof of a "
    "perfect device. The terms may be too near 0, the noise may be too weak for these shots or lie "
    "outside the gates, or a compiler may have removed the repeated gates. systematic_error covers "
    "none of that."
)
_UNSURE = (
    "mitigation='extrapolation' may have made the result worse: the correction is not clearly "
    "larger than its own error. Either the noise's effects on the terms cancel, so that there was "
    "little to correct; or the noise is too strong or mostly coherent, and a shorter circuit or "
    "the provider's gate twirling would help."
)


class ExtrapolationMethod(MeasuringMethod):
    """Shares each energy's budget among two or three scales of the noise."""

    name = "extrapolation"
    variance_factor = 4.0  # that of a line through the scales 1 and 3

    def start(
        self,
        backend: Backend,
        combination: Combination,
        confidence: float = 0.95,
        goal: ErrorGoal | None = None,
    ) -> Measurement:
        for energy, _, slots in combination.contributions:
            self.check(backend, energy)
            check_measurable(energy, slots)
        return Extrapolation(backend, combination, confidence, goal)

    def check(self, backend: Backend, energy: Energy) -> None:
        if reason := why_not_amplify(backend, energy):
            raise ValueError(f"mitigation='extrapolation' cannot amplify the noise. {reason}")
        check_measurable(energy, None)

    def least_shots(self, planner: Planner) -> int:
        return least_shots(planner)

    def slope_factor(self, backend: Backend, energy: Energy, shots: int) -> float:
        """Return what undoes the terms' common decay."""
        if energy.planner.fixed is not None or shots < least_shots(energy.planner):
            return 1.0
        contribution = Contribution(replace(energy, shots=shots), np.eye(energy.rows))
        design = blind_design()
        plain, amplified = ScaledRound(contribution, False, None, backend).at_scales(design)
        if not plain:
            return 1.0
        low, high = backend.runs([*plain, *amplified])
        return math.exp(NoiseProfile.of([low], [high], design.scales[1]).decay.rate)


@dataclass
class _Share:
    """One contribution's part of the round under way."""

    planned: ScaledRound
    pilot: list[list[Experiment]]  # (scales, samples); empty if there is none
    design: Design = field(default_factory=blind_design)
    experiments: list[list[Experiment]] = field(default_factory=list)  # (scales, states)


class Extrapolation(PlainMeasurement):
    """Each round's weights are fixed before its shots, by a pilot or by an earlier round.

    So it is a plain measurement of other circuits, with the same standard errors and bounds. A
    pilot's shots are counted, but do not enter the values.
    """

    is_adaptive = True

    def __init__(
        self, backend: Backend, combination: Combination, confidence: float, goal: ErrorGoal | None
    ) -> None:
        super().__init__(combination, confidence, goal)
        self._backend = backend
        self._profiles: dict[int, NoiseProfile] = {}  # by contribution, from the most shots so far
        self._shares: dict[int, _Share] = {}
        self._pilot: list[Experiment] = []  # that has yet to run
        self._rest: list[Experiment] = []
        self._evidence: list[dict[int, ScaledTerms]] = []  # of each round, by contribution
        self._spent = 0

    def plan(self, combination: Combination, wanted: Array | None = None) -> list[Experiment]:
        self._shares = {}
        for k, contribution in enumerate(combination.contributions):
            if not len(contribution.energy.planner.table):
                continue
            planned = ScaledRound(contribution, combination.separate, wanted, self._backend)
            if planned.states:
                known = self._profiles[k].shots if k in self._profiles else 0
                self._shares[k] = _Share(planned, planned.take_pilot(known))
        self._pilot = [e for share in self._shares.values() for own in share.pilot for e in own]
        self._plan_rest()
        self.check_calibration()
        return self._pilot or self._rest

    def _plan_rest(self) -> None:
        groups = []
        for k, share in self._shares.items():
            share.design = self._design(share, self._profiles.get(k))
            share.experiments = share.planned.at_scales(share.design)
            experiments = [e for own in share.experiments for e in own]
            groups.append(WeightedExperiments(experiments, share.planned.weights))
        self.weights = OutputWeights(len(self._combination.constants), groups)
        self._rest = self.weights.experiments

    def _design(self, share: _Share, profile: NoiseProfile | None) -> Design:
        """How many scales run depends on the budget alone, so that a dry run can count them."""
        if profile is None and share.pilot:  # a stand-in until the pilot has run
            return best_design(Decay(), ShotNoise(1, 1))
        if profile is None:
            return blind_design()
        if not share.planned.has_room_for_all_scales:
            return blind_design(profile.decay.rate)
        # A round's bias stays in the mean, so it is weighed against the noise after the last one.
        shots, needs = share.planned.shots_of_a_state, self.needs()
        shots = max(shots, self._spent + needs[np.isfinite(needs)].max(initial=0))
        return best_design(profile.decay, ShotNoise(*np.divide(profile.one_shot, math.sqrt(shots))))

    def foreseen(self) -> list[Experiment]:
        return self._rest if self._pilot else []

    def follow_up(self) -> list[Experiment]:
        return self._rest

    def run(self, backend: Backend, shots: int = 1) -> list[Run]:
        runs: list[Run] = []
        if self._pilot:
            runs += backend.runs(self._pilot)
            self.record(dict(zip(self._pilot, runs, strict=True)), shots)
        return runs + super().run(backend, shots)

    def record(self, ran: Mapping[Experiment, Run], shots: int = 1) -> None:
        if self._pilot:
            self._record_pilot(ran)
            return
        super().record(ran, shots)
        self._rest, self._spent = [], self._spent + shots
        self._evidence.append({})
        for k, share in self._shares.items():
            runs = [[ran[e] for e in own] for own in share.experiments]
            known = self._profiles[k].decay if k in self._profiles else Decay()
            self._evidence[-1][k] = ScaledTerms(share.planned, share.design, known.doubt, runs)
            scale = share.design.nodes[1]
            plain, amplified = (
                [own[sample] for sample in share.planned.samples]
                for own in (runs[0], runs[share.design.scales.index(scale)])
            )
            profile = NoiseProfile.of(plain, amplified, scale)
            if k not in self._profiles or profile.shots > self._profiles[k].shots:
                self._profiles[k] = profile

    def _record_pilot(self, ran: Mapping[Experiment, Run]) -> None:
        for k, share in self._shares.items():
            if share.pilot:
                plain, amplified = ([ran[e] for e in own] for own in share.pilot)
                self._profiles[k] = NoiseProfile.of(plain, amplified, PILOT_SCALES[1])
        self._runs += [ran[experiment] for experiment in self._pilot]
        self._pilot = []
        self._plan_rest()

    def _pooled(self, figure: Callable[[ScaledTerms], Array], power: int = 1) -> Array:
        """(outputs,): add a figure up over the contributions, and average it over the rounds."""
        size = len(self._combination.constants)
        shares = np.reshape([self.round_weights(k) for k in range(size)], (size, -1)).T
        total = np.zeros(size)
        for share, evidence in zip(shares, self._evidence, strict=True):
            total += share**power * sum(map(figure, evidence.values()))
        return total

    @property
    def _unmitigated(self) -> Array:
        return self._combination.constants + self._pooled(lambda terms: terms.unmitigated)

    def estimate(self) -> Estimate:
        combination, errors = self._combination, self._pooled(lambda terms: terms.systematic_errors)
        return replace(
            super().estimate(),
            _run=None,  # the outcomes are not all of one state
            unmitigated=combination.arranged(self._unmitigated),
            fidelity=self._fidelity(),
            mitigation=ExtrapolationMethod.name,
            systematic_error=combination.arranged_distances(errors),
        )

    def _fidelity(self) -> object:
        """Return what the device's noise leaves of a typical term, in the shape of the twin's F."""
        kept = {k: math.exp(-profile.decay.rate) for k, profile in self._profiles.items()}
        if len(kept) <= 1:
            return min(kept.values(), default=1.0)
        lost = np.zeros(len(self._combination.constants))
        for k, terms in self._evidence[0].items():
            lost = np.maximum(lost, np.where(terms.is_served, 1 - kept[k], 0))
        return arranged_fidelities(self._combination, 1 - lost)

    def finish(self) -> None:
        """The warnings hold no figures, so Python shows each of them once."""
        if not all(map(self._shows_its_noise, self._profiles)):
            warn(_NO_DECAY)
        if (harmed := self._maybe_harmed()).any():
            warn(_UNSURE + self._naming(harmed))

    def _naming(self, outputs: Array) -> str:
        """Say which of several values these outputs are. A gradient counts as one value."""
        combination = self._combination
        values = np.arange(len(outputs))
        if (is_complex := combination.is_complex) is not None:
            values = np.repeat(np.arange(len(is_complex)), np.where(is_complex, 2, 1))
        if values[-1] == 0 or any(c.slots is not None for c in combination.contributions):
            return ""
        places = reprlib.repr(np.unique(values[outputs]).tolist())
        return f" Of the {values[-1] + 1} values measured, it concerns those at indices {places}."

    def _maybe_harmed(self) -> Array:
        """(outputs,): those to blame, if all together may have got worse.

        They are judged together, as the noise may leave any one of them alone.
        """
        doubts = LEAST_CORRECTION * self._pooled(lambda terms: terms.systematic_errors)
        if not amplifies_all_noise(self._backend):
            doubts += self._pooled(lambda terms: terms.unexplained)
        corrections = np.abs(self.values - self._unmitigated)
        doubt, correction = np.linalg.norm([doubts, corrections], axis=1)
        noise = math.sqrt(self._pooled(lambda terms: terms.rough_variances, power=2).sum())
        return (corrections < doubts) & (RESOLVED * noise < correction < doubt)

    def _shows_its_noise(self, contribution: int) -> bool:
        """Tell whether the scales differ, or else are known to be the same for a good reason."""
        rounds = (own[contribution].decay for own in self._evidence if contribution in own)
        decays = [self._profiles[contribution].decay, *rounds]
        if any(decay.is_seen for decay in decays):
            return True
        gates = self._combination.contributions[contribution].energy.operations
        has_channels = any(isinstance(layer, Channel) for gate in gates for layer in layers(gate))
        is_erased = has_channels and not any(decay.size for decay in decays)
        return amplifies_all_noise(self._backend) and not is_erased
