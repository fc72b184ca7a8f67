"""A combination's outputs with the gates' noise corrected, from one round or from many."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from ...backends.backend import Backend
from ...circuits.energy import Energy, Experiment, ExtraGates
from ...estimation.combination import Combination
from ...estimation.goals import ErrorGoal, shots_for_std_error
from ...estimation.method import Measurement, MeasuringMethod
from ...planning.planner import Planner
from ...statistics.calibration_error import check_calibration
from ...statistics.empirical_bounds import WeightedRuns, fixed_bound, growing_bound, systematic
from ...statistics.estimate import Estimate, weighted_value
from ...statistics.run import Run
from ...support.bits import Array
from ...support.checks import warn
from ..fidelity import arranged_fidelities
from . import checkpoint_v2
from .correction import CorrectedGradient, TwinCorrection, TwinShots
from .phases import is_mostly_dephased
from .rounds import TwinEvidence, TwinRound, TwinWithSector, least_shots
from .tuning import LEAST_FIDELITY, VARIANCE_FACTOR

_MOST_GROWTH = 1e3  # of a bound over its goal, beyond which the shots needed are only "many"
_DEPHASED = (
    "The noise is mostly phase errors, which do not show on the twin's basis state. They are "
    "neither corrected nor counted in systematic_error. Try mitigation='extrapolation'."
)
_NO_ERRORS = (
    "The twin shows no errors, which is no proof of a perfect device. The noise may be too weak "
    "for these shots, or it may only change phases, and systematic_error covers neither. Try "
    "mitigation='extrapolation'."
)


def is_compiled(backend: Backend) -> bool:
    """Tell whether anything may simplify a circuit before it runs."""
    return not backend.provider.is_free or bool(backend.execution.transforms)


class TwinMethod(MeasuringMethod):
    """Shares each energy's budget with its twin, and divides by the twin's fidelity F."""

    name = "twin"
    variance_factor = VARIANCE_FACTOR

    def start(
        self,
        backend: Backend,
        combination: Combination,
        confidence: float = 0.95,
        goal: ErrorGoal | None = None,
    ) -> Measurement:
        return TwinMeasurement(backend, combination, confidence, goal)

    def check(self, backend: Backend, energy: Energy) -> None:
        TwinWithSector.of(energy, is_compiled(backend))

    def extra_gates(self, on_device: ExtraGates) -> ExtraGates:
        return "never"  # the twin must have the gates of every shifted circuit

    def least_shots(self, planner: Planner) -> int:
        return least_shots(planner)

    def slope_factor(self, backend: Backend, energy: Energy, shots: int) -> float:
        """Return 1/F or, where this would overshoot, what the noise takes from an average term."""
        pair = TwinWithSector.of(energy, is_compiled(backend))
        [run] = backend.runs([pair.in_z(energy, shots)])
        twin = TwinShots(pair.selection, [(1.0, run)])
        is_local = (
            checkpoint_v2.doubts_slopes(twin) if backend.holds_version(2) else not pair.sector
        )
        kept = twin.contrast(np.abs(pair.selection.table.coeffs)) if is_local else twin.fidelity
        return 1 / min(max(kept[0], LEAST_FIDELITY), 1)


class _CorrectedOutput:
    """The rounds of one output: for each contribution to it, their shots and their evidence."""

    def __init__(self, delta: float, goal: ErrorGoal) -> None:
        self.delta, self.goal = delta, goal
        self.rounds: dict[int, list[tuple[float, TwinEvidence]]] = {}
        self.corrections: list[TwinCorrection] = []  # in the order of `rounds`
        self.spent = 0
        self.bound = self.excess = math.inf


class TwinMeasurement(Measurement):
    """Plans each round with its twins, and corrects the rounds so far."""

    def __init__(
        self,
        backend: Backend,
        combination: Combination,
        confidence: float = 0.95,
        goal: ErrorGoal | None = None,
    ) -> None:
        """Without a `goal`, there is one round."""
        self._combination, self._confidence, self._goal = combination, confidence, goal
        self._pairs = {
            k: TwinWithSector.of(energy, is_compiled(backend), slots)
            for k, (energy, _, slots) in enumerate(combination.contributions)
            if len(energy.planner.table)
        }
        self._outputs = list(
            map(
                _CorrectedOutput,
                combination.deltas(confidence),
                combination.goals(goal or ErrorGoal()),
            )
        )
        self._planned: dict[int, TwinRound] = {}
        self._runs: list[Run] = []
        self._leaks = np.zeros(2)
        self._may_hide_noise = is_compiled(backend)
        self._correct = TwinCorrection
        if backend.holds_version(2):
            self._correct = checkpoint_v2.Version2Correction

    def plan(self, combination: Combination, wanted: Array | None = None) -> list[Experiment]:
        """Return the next round's experiments. The combination differs in its plans and shots."""
        self._planned = {
            k: TwinRound(combination.contributions[k], pair, combination.separate, wanted)
            for k, pair in self._pairs.items()
        }
        if self._goal and self._goal.certifies and not self._runs:
            weights = combination.output_weights()
            for k, output in enumerate(self._outputs):
                precision = output.goal.precision
                check_calibration(weights.estimators(k), output.delta, precision, adaptive=True)
        return [experiment for own in self._planned.values() for experiment in own.experiments]

    def run(self, backend: Backend, shots: int = 1) -> list[Run]:
        """Run what was planned last, with `shots` for each energy."""
        experiments = [e for own in self._planned.values() for e in own.experiments]
        runs = backend.runs(experiments)
        self.record(dict(zip(experiments, runs, strict=True)), shots)
        return runs

    def record(self, ran: Mapping[Experiment, Run], shots: int = 1) -> None:
        planned = self._planned
        self._runs += [ran[e] for own in planned.values() for e in own.experiments]
        self._leaks += sum(own.leaks(ran) for own in planned.values())
        twins: dict[tuple[Run, ...], TwinShots] = {}  # shared by outputs with the same rounds
        gradients = {k: CorrectedGradient() for k, own in planned.items() if own.is_gradient}
        changed = []
        for index, output in enumerate(self._outputs):
            serving = [k for k, own in planned.items() if own.serves(index)]
            for k in serving:
                output.rounds.setdefault(k, []).append((shots, planned[k].evidence(index, ran)))
            if output.spent and not serving:
                continue
            output.spent, output.corrections = output.spent + shots, []
            for k, rounds in output.rounds.items():
                evidence = TwinEvidence.pooled(rounds)
                twin = TwinShots(self._pairs[k].selection, evidence.twin, evidence.checks)
                twin = twins.setdefault(tuple(run for _, run in twin.runs), twin)
                output.corrections.append(self._correct(evidence, twin, gradients.get(k)))
            changed.append(output)
        for output in self._outputs:
            for k, correction in zip(output.rounds, output.corrections, strict=True):
                if k in gradients:
                    gradients[k].slopes.append(correction)
        if self._goal:
            for output in changed:
                self._judge(output)

    def _bound(
        self, output: _CorrectedOutput, bound_of: Callable[[WeightedRuns, float], float]
    ) -> float:
        delta = output.delta / max(len(output.corrections), 1)
        return sum(correction.bound(bound_of, delta) for correction in output.corrections)

    def _judge(self, output: _CorrectedOutput) -> None:
        goal = output.goal
        spent, output.bound = output.spent, self._bound(output, growing_bound)
        output.excess = shots_for_std_error(_deviations(output), goal.std_error, spent)
        if output.bound > goal.precision:
            floor = self._bound(output, systematic)
            if floor < goal.precision:  # else no number of shots would do
                growth = min((output.bound - floor) / (goal.precision - floor), _MOST_GROWTH) ** 2
                output.excess = max(output.excess, (growth - 1) * spent, 1)

    def needs(self) -> Array:
        """(outputs,): the shots for each energy that the goal still takes; 0 where it is met."""
        return np.array([output.excess for output in self._outputs])

    @property
    def values(self) -> Array:
        sums = [sum(c.value for c in output.corrections) for output in self._outputs]
        return self._combination.constants + sums

    def estimate(self) -> Estimate:
        combination, outputs = self._combination, self._outputs
        bounds = [o.bound if self._goal else self._bound(o, fixed_bound) for o in outputs]
        deviations = list(map(_deviations, outputs))
        errors = [weighted_value(own)[1] for own in deviations]
        raw = [sum(c.unmitigated for c in output.corrections) for output in outputs]
        biases = [sum(c.systematic_error for c in output.corrections) for output in outputs]
        fidelities = [min((c.twin.fidelity[0] for c in o.corrections), default=1) for o in outputs]
        if len(self._pairs) > 1:
            fidelity = arranged_fidelities(combination, np.array(fidelities, float))
        else:
            fidelity = float(fidelities[np.argmax([o.spent * len(o.corrections) for o in outputs])])
        estimate = combination.estimate(
            self.values, errors, bounds, self._runs, self._confidence, deviations
        )
        leakage, (outside, seen) = estimate.leakage, self._leaks
        return replace(
            estimate,
            leakage=float(outside / seen) if seen else leakage,
            unmitigated=combination.arranged(combination.constants + raw),
            fidelity=fidelity,
            systematic_error=combination.arranged_distances(biases),
            mitigation=TwinMethod.name,
        )

    def finish(self) -> None:
        """Say what was left uncorrected. Without figures, Python shows each warning once."""
        corrections = [c for output in self._outputs for c in output.corrections]
        for doubt in dict.fromkeys(c.doubt for c in corrections if c.doubt):
            which = "the result" if all(c.doubt for c in corrections) else "some of the results"
            warn(
                f"The twin leaves {which} uncorrected, since {doubt}. "
                "Try mitigation='extrapolation'."
            )
        if any(is_mostly_dephased(self._combination.contributions[k].energy) for k in self._pairs):
            warn(_DEPHASED)
        elif self._may_hide_noise and any(c.twin.is_flawless and not c.doubt for c in corrections):
            warn(_NO_ERRORS)


def _deviations(output: _CorrectedOutput) -> WeightedRuns:
    return [part for correction in output.corrections for part in correction.deviations]
