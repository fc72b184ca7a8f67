"""The rounds of a training run: slopes or energies, with shots where they matter most.

Plans are made once, at one budget, and each round only scales their shots.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...backends.backend import Backend
from ...backends.resumption import Expectation, NothingStoredError
from ...circuits.energy import Energy, Experiment
from ...estimation.linearised import LinearisedCost, LinearisedEnergy
from ...gradients.experiments import Slot, gradient_experiments
from ...gradients.rules import shift_rule
from ...planning import limits
from ...planning.allocation import round_shots, scale_to
from ...planning.options import Options
from ...readout.outcomes import Outcomes
from ...statistics.estimate import totals
from ...statistics.linear import LinearEstimator
from ...statistics.run import Run
from ...support.bits import Array
from ...support.checks import MAX_SHOTS
from ..sampler import OutOfShotsError, SlopeRequest, Slopes

_PLANNED_SHOTS, _PLANNED_SHOTS_PER_CIRCUIT = 2000, 16
_TRUNCATED_SHOTS = 10**6  # in their place, where too few circuits are allowed for all terms
_ENERGY_SHARE = 0.25  # of a round of slopes, over the root of their number
_GRAIN = 1e-6  # radians
_ROUNDING = 1e-12  # relative
_PRIOR_SHOTS = 20  # the weight of the guess at a variance, which few shots may show as 0


@dataclass(frozen=True, eq=False)
class _RoundExperimentV2:
    """One experiment of a round. Output 0 is the energy, and output 1 + i the slope by i."""

    experiment: Experiment
    key: Hashable  # the same in every round
    outputs: Array
    coeffs: Array  # (outputs, terms)
    bends: Array | None = None  # (outputs, terms): in the curvatures, less the `base`'s values
    base: "_RoundExperimentV2 | None" = None


class SlopeSamplerV2:
    """Runs rounds on a backend, and learns the variance of each experiment from them."""

    def __init__(
        self,
        backend: Backend,
        options: Options,
        linearise: Callable[[Array, bool], LinearisedCost],
        rates: Array,
    ) -> None:
        """`linearise` takes a point, and whether derivatives are needed there."""
        self.backend, self.options, self._linearise, self.left = backend, options, linearise, 0
        # A resumed run must ask for the same circuits, even if its arithmetic rounds otherwise.
        self._grain = np.exp2(np.floor(np.log2(_GRAIN / np.where(rates > 0, rates, 1))))
        self.unit = options.shot_unit * options.least_units
        self._limits = limits.ShotRange(self.unit, options.limits.most)
        self._seen: dict[Hashable, tuple[Array, float]] = {}  # Σ shots · variance of one; Σ shots
        self._scale = 1.0  # of the variances, over their guesses
        self.leakage: float | None = None  # as the first round shows it
        self.shot_variance = 0.0  # of one shot of the energy, in the last round
        self.next_at_least = 0.0  # shots, for one round

    def slopes(self, questions: Sequence[SlopeRequest], shots: float) -> list[Slopes]:
        """Measure the energy and the curvatures for the first question only."""
        found = [self._at(question.point, True) for question in questions]
        asked = [list(self._slope_parts(k, q, found[k])) for k, q in enumerate(questions)]
        parts = [part for own in asked for part in own]
        scores = np.array(
            [
                np.sqrt(np.append(0, question.importance)[p.outputs] @ self._variances(p))
                for question, own in zip(questions, asked, strict=True)
                for p in own
            ]
        )
        plain = np.array([0.0 if p.outputs[0] else np.sqrt(self._variances(p)[0]) for p in parts])
        share = _ENERGY_SHARE / np.sqrt(np.count_nonzero(questions[0].importance))
        runs = self._run(
            parts, np.maximum(scores, share * scores.sum() * plain / plain.sum()), shots
        )
        return [self._answer(q.point, found[k], asked[k], runs) for k, q in enumerate(questions)]

    def energies(self, points: Array, shots: float) -> tuple[Array, Array]:
        found = [self._at(point, False) for point in points]
        asked = [
            [p for k, summand in enumerate(own.summands) for p in self._unshifted(k, summand)]
            for own in found
        ]
        parts = [part for own in asked for part in own]
        runs = self._run(parts, np.sqrt([self._variances(part)[0] for part in parts]), shots)
        answers = [self._answer(x, found[k], asked[k], runs) for k, x in enumerate(points)]
        return np.array([a.energy for a in answers]), np.array([a.energy_variance for a in answers])

    def _at(self, point: Array, derivatives: bool) -> LinearisedCost:
        return self._linearise(np.round(point / self._grain) * self._grain + 0.0, derivatives)

    def planned(self, energy: Energy) -> Energy:
        """Return the energy at the budget for which its plans are made."""
        planner = energy.planner.allowing_for(self.leakage)
        if planner.fixed is not None:
            return replace(energy, shots=int(planner.fixed.shots.sum()))
        shots, cap = _PLANNED_SHOTS, planner.options.max_circuits
        # A term that is truncated for these few shots would be missing from rounds of any size.
        if planner.options.truncate:
            if isinstance(cap, int) and cap < planner.with_options(symmetry=None).fewest_circuits:
                shots = _TRUNCATED_SHOTS
            else:
                planner = planner.with_options(truncate=False)
        units = max(shots // self.unit, _PLANNED_SHOTS_PER_CIRCUIT * planner.fewest_circuits)
        return replace(energy, planner=planner, shots=units * self.unit)

    def resized(self, estimator: LinearEstimator, shots: int) -> LinearEstimator:
        """Scale an estimator's shots. Every setting keeps some, so no term is lost."""
        units, weights = shots // self.unit, estimator.shots.astype(float)
        counts = round_shots(scale_to(units, weights, np.ones(len(weights))), units)
        return limits.fit(estimator.with_shots(counts * self.unit), self._limits, self.unit)

    def _unsplit(
        self, energy: Energy, plan: Callable[[Energy], list[Experiment]]
    ) -> list[Experiment]:
        """Plan with one circuit for each setting, since `resized` splits those that need it."""
        strict = loose = self.planned(energy)
        if (own := strict.planner.options.limits).most < MAX_SHOTS:
            planner = strict.planner.with_options(shot_range=limits.ShotRange(own.least))
            loose = replace(strict, planner=planner)
        return [replace(experiment, energy=strict) for experiment in plan(loose)]

    def _unshifted(self, key: Hashable, summand: LinearisedEnergy) -> Iterator[_RoundExperimentV2]:
        weights = np.column_stack([summand.weights, summand.by_weight]).T
        outputs = np.flatnonzero(np.append(True, weights[1:].any(axis=1)))
        for experiment in self._unsplit(summand.energy, Energy.experiments):
            if len(experiment.estimator.shots):
                yield _RoundExperimentV2(
                    experiment, key, outputs, weights[outputs] @ experiment.weights
                )

    def _slope_parts(
        self, index: int, question: SlopeRequest, linearised: LinearisedCost
    ) -> Iterator[_RoundExperimentV2]:
        # A folded circuit repeats each gate but curves no more, and extrapolation would cancel the
        # sums of its gates' curvatures.
        gates = np.array([np.count_nonzero(s.by_angle, axis=0) for s in linearised.summands])
        repeats = gates / np.where(gates > 0, gates, np.inf).min(axis=0)
        for k, summand in enumerate(linearised.summands):
            base = None if index else next(self._unshifted(k, summand), None)
            yield from filter(None, [base])
            energy, by_angle = summand.energy, summand.by_angle
            wanted = np.flatnonzero(by_angle[:, question.importance > 0].any(axis=1))
            slots = [summand.slots[place] for place in wanted.tolist()]
            by_angle = np.where(question.importance > 0, by_angle[wanted], 0)
            frequencies = np.array([top_frequency(energy, slot) for slot in slots])
            slopes = np.kron(by_angle.T, summand.weights)
            bends = np.kron((by_angle**2 / repeats[k].clip(1)).T * frequencies, summand.weights)
            shifted = partial(gradient_experiments, slots=slots, separate=linearised.separate)
            for e in self._unsplit(energy, shifted):
                outputs = np.flatnonzero(slopes[:, e.outputs].any(axis=1))
                own = np.ix_(outputs, e.outputs)
                key = (index, k, e.outputs.tobytes(), outputs.tobytes(), e.scale)
                coeffs, bent = e.scale * slopes[own], abs(e.scale) * bends[own]
                yield _RoundExperimentV2(
                    e, key, 1 + outputs, coeffs @ e.weights, bent @ e.weights, base
                )

    def _variances(self, part: _RoundExperimentV2) -> Array:
        """Return the variance of one shot for each of the part's outputs."""
        total, shots = self._seen.get((part.key, part.outputs.tobytes()), (0.0, 0.0))
        return (total + _PRIOR_SHOTS * self._scale * _guess(part)) / (shots + _PRIOR_SHOTS)

    def _run(
        self, parts: Sequence[_RoundExperimentV2], scores: Array, shots: float
    ) -> dict[_RoundExperimentV2, Run]:
        """Share the shots in proportion to the scores, and run all parts as one batch."""
        floors = np.array([len(part.experiment.estimator.shots) for part in parts], float)
        if floors.sum() * self.unit > self.left:
            raise OutOfShotsError(int(floors.sum()) * self.unit)
        shots, self.next_at_least = max(shots, self.next_at_least), 0.0
        # Rounding decided a number of shots that is whole in exact arithmetic. The file tells how.
        near = (shots, shots * (1 - _ROUNDING), shots * (1 + _ROUNDING))
        units = (int(np.clip(n // self.unit, floors.sum(), self.left // self.unit)) for n in near)
        batches = [self._batch(parts, scale_to(n, scores, floors)) for n in dict.fromkeys(units)]
        experiments = batches[0] if len(batches) == 1 else max(batches, key=self._count_stored)
        with expecting_version_2(self.backend):
            runs = dict(zip(parts, self.backend.runs(experiments), strict=True))
        self.left -= sum(int(experiment.estimator.shots.sum()) for experiment in experiments)
        self._learn(runs)
        return runs

    def _batch(self, parts: Sequence[_RoundExperimentV2], units: Array) -> list[Experiment]:
        # Equal scores get equal shots, so that they share a job.
        counts = np.floor(units + 1e-9).astype(np.int64) * self.unit
        return [
            replace(part.experiment, estimator=self.resized(part.experiment.estimator, count))
            for part, count in zip(parts, counts.tolist(), strict=True)
        ]

    def _count_stored(self, experiments: list[Experiment]) -> int:
        try:
            with expecting_version_2(self.backend, only_counts=True):
                self.backend.runs(experiments)
        except NothingStoredError as error:
            return error.found
        raise AssertionError("A batch ran that was only to be counted.")

    def _learn(self, runs: dict[_RoundExperimentV2, Run]) -> None:
        self._seen = {key: (total / 2, n / 2) for key, (total, n) in self._seen.items()}
        seen = guessed = 0.0
        for part, run in runs.items():
            key, shots = (part.key, part.outputs.tobytes()), float(run.estimator.shots.sum())
            variances = shots * np.array([_variance(run, coeffs) for coeffs in part.coeffs])
            total, before = self._seen.get(key, (0.0, 0.0))
            self._seen[key] = (total + shots * variances, before + shots)
            seen, guessed = seen + variances.sum(), guessed + _guess(part).sum()
        self._scale = max(seen / guessed, 1 / sum(n for _, n in self._seen.values()))
        plain = {part.key: part for part in runs if part.outputs[0] == 0}.values()
        self.shot_variance = sum(self._variances(part)[0] for part in plain)
        if self.leakage is None:
            self.leakage = totals([runs[part] for part in plain])["leakage"] or 0.0

    def _answer(
        self,
        point: Array,
        linearised: LinearisedCost,
        parts: Sequence[_RoundExperimentV2],
        runs: dict[_RoundExperimentV2, Run],
    ) -> Slopes:
        values = np.append(linearised.constant, linearised.constant_slopes)
        variances, curvatures, unsure = np.zeros((3, len(values)))
        # The weights of a base's terms in the curvatures.
        baselines: dict[_RoundExperimentV2, Array] = {}
        for part in parts:
            run = runs[part]
            noise = self._variances(part) / max(run.estimator.shots.sum(), 1)
            values[part.outputs] += part.coeffs @ run.term_estimates
            variances[part.outputs] += noise
            if part.bends is not None and part.base is not None:
                curvatures[part.outputs] += part.bends @ run.term_estimates
                unsure[part.outputs] += noise * _squares(part.bends) / _guess(part)
                if part.base not in baselines:
                    baselines[part.base] = np.zeros((len(values), part.base.coeffs.shape[1]))
                columns = _columns(part.experiment.estimator, part.base.experiment.estimator)
                baselines[part.base][np.ix_(part.outputs, columns)] += part.bends
        for base, weights in baselines.items():
            curvatures -= weights @ runs[base].term_estimates
            unsure += variances[0] * _squares(weights) / _guess(base)[0]
        if not np.isfinite(values).all():
            raise ValueError(f"The energy at {point} is not finite. Check the QNode there.")
        # What no circuit measured is exact, and a trace of doubt spares the searches that case.
        variances, unsure = (v + 1e-12 * variances.max() + 1e-100 for v in (variances, unsure))
        shots = sum(int(runs[part].estimator.shots.sum()) for part in parts)
        return Slopes(
            point,
            values[0],
            variances[0],
            values[1:],
            variances[1:],
            curvatures[1:],
            unsure[1:],
            shots,
        )


def expecting_version_2(
    backend: Backend, only_counts: bool = False
) -> AbstractContextManager[None]:
    """Raise `NothingStoredError` in place of a first batch of which that release stored nothing."""
    assert backend.stored is not None
    return backend.stored.expecting(Expectation(version=2, only_counts=only_counts))


def whole_if_last(wanted: float, left: int) -> float:
    """Leave no remainder that is too small to change anything."""
    return left if left < 1.5 * wanted else wanted


def top_frequency(energy: Energy, slot: Slot) -> float:
    """Return how fast the energy can vary with an angle, which is the sum of its rule's weights."""
    return sum(abs(row[0]) for row in shift_rule(energy.operations[slot[0]], slot[1]))


def _squares(coeffs: Array) -> Array:
    return (coeffs**2).sum(axis=1)


def _guess(part: _RoundExperimentV2) -> Array:
    return _squares(part.coeffs) + 1e-100


def _variance(run: Run, coeffs: Array) -> float:
    own = run.estimator.table.coeffs
    factor = coeffs @ own / (own @ own or 1)
    if np.allclose(coeffs, factor * own, rtol=1e-12, atol=0):
        return factor**2 * _sample_variance(run.estimator, run.outcomes)
    return _sample_variance(run.estimator.with_coeffs(coeffs), run.outcomes)


def _sample_variance(estimator: LinearEstimator, outcomes: Outcomes) -> float:
    """Return `Run.variance` with that release's order of sums, and so with its last bits."""
    incidence = estimator.incidence
    hits = np.maximum(incidence.sum_by_word(estimator.shots[incidence.owners]), 1)
    means = np.where(hits > 1, incidence.sum_by_word(incidence.sums(outcomes)) / hits, 0)
    weights = estimator.shot_weights * np.sqrt(hits / np.maximum(hits - 1, 1))
    centres = incidence.sum_by_setting(weights * means)
    deviations = incidence.values(outcomes, weights) - centres[outcomes.settings]
    return float(outcomes.counts @ deviations**2)


def _columns(part: LinearEstimator, whole: LinearEstimator) -> Array:
    """Return the place of each of the part's terms among the whole's."""
    if len(part.table) == len(whole.table):
        return np.arange(len(whole.table))
    places = {word: k for k, word in enumerate(whole.table.words)}
    return np.array([places[word] for word in part.table.words], int)
