"""The rounds of a training run: slopes or energies, with shots where they matter most."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from ..backends.backend import Backend
from ..backends.simulator_states import TrainingExperiment
from ..estimation.linearised import LinearisedCost
from ..estimation.weights import OutputWeights
from ..planning.allocation import scale_to
from ..statistics.estimate import totals
from ..statistics.linear import LinearEstimator
from ..statistics.run import Run
from ..support.bits import Array
from .sampler_jobs import in_cheapest_jobs
from .sampler_plans import PartPlan, RoundPart, RoundPlanner

_ENERGY_SHARE = 0.25  # of a round of slopes, over the root of their number
_PRIOR_SHOTS = 20  # the weight of the guess at a variance, which few shots may show as 0
_MEMORY = 0.5  # the weight that a measured variance keeps from one round to the next
_LEAST_DOUBT, _TINY = 1e-12, 1e-100  # of a variance: beside the largest, and in all
_ROUNDING = 1e-9  # of a number of shots, which must not cost it a whole one


class OutOfShotsError(Exception):
    """What is left of the budget cannot cover the circuits of a round."""

    def __init__(self, needed: int) -> None:
        self.needed = needed


class SlopeRequest(NamedTuple):
    """Asks for the slopes at a point, with the least Σ importance · variance. 0 leaves one out."""

    point: Array
    importance: Array


class Slopes(NamedTuple):
    """The energy at a point, and its first and second derivative by each parameter."""

    point: Array
    energy: float
    energy_variance: float
    gradient: Array
    variances: Array
    curvatures: Array  # of each gate alone, summed; near enough to scale a step
    curvature_variances: Array
    shots: int

    def of(self, chosen: Array) -> "Slopes":
        """Keep only some of the parameters."""
        return self._replace(
            point=self.point[chosen],
            gradient=self.gradient[chosen],
            variances=self.variances[chosen],
            curvatures=self.curvatures[chosen],
            curvature_variances=self.curvature_variances[chosen],
        )


class SlopeSampler:
    """Runs rounds on a backend, and learns the variance of each experiment from them."""

    def __init__(self, backend: Backend, planner: RoundPlanner, limit: int) -> None:
        """No round takes the shots that the backend has spent past the `limit`."""
        self._backend, self._planner, self._limit = backend, planner, limit
        self._seen: dict[str, tuple[Array, float]] = {}  # Σ shots · variance of one; Σ shots
        self._scale = 1.0  # of the variances, over their guesses
        self.shot_variance = 0.0  # of one shot of the energy, in the last round
        self.latest: Slopes | None = None  # at the first point of the last round of slopes

    @property
    def left(self) -> int:
        return max(self._limit - self._backend.spent.shots, 0)

    def slopes(self, questions: Sequence[SlopeRequest], shots: float) -> list[Slopes]:
        """Measure the energy and the curvatures for the first question only."""
        costs, asked = self._slope_parts(questions)
        parts = [part for own in asked for part in own]
        scores = np.array(
            [
                self._score(part, np.append(0, question.importance))
                for question, own in zip(questions, asked, strict=True)
                for part in own
            ]
        )
        for_energy = np.zeros(len(parts))
        for place, part in enumerate(asked[0]):
            if not part.is_shifted:
                for_energy[place] = np.sqrt(self._variances(part.plan)[0])
        share = _ENERGY_SHARE / np.sqrt(np.count_nonzero(questions[0].importance) or 1)
        least_scores = share * scores.sum() * for_energy / for_energy.sum()
        runs = self._run(parts, np.maximum(scores, least_scores), shots)
        answers = [self._answer(q.point, costs[k], asked[k], runs) for k, q in enumerate(questions)]
        self.latest = answers[0]
        return answers

    def energies(self, points: Array, shots: float) -> tuple[Array, Array]:
        costs, asked = self._energy_parts(points)
        parts = [part for own in asked for part in own]
        runs = self._run(parts, np.sqrt([self._variances(p.plan)[0] for p in parts]), shots)
        answers = [self._answer(x, costs[k], asked[k], runs) for k, x in enumerate(points)]
        return np.array([a.energy for a in answers]), np.array([a.energy_variance for a in answers])

    def least_for_slopes(self, questions: Sequence[SlopeRequest]) -> int:
        return sum(map(self._planner.least_shots, self._slope_parts(questions)[1]))

    def least_for_energies(self, points: Array) -> int:
        return sum(map(self._planner.least_shots, self._energy_parts(points)[1]))

    def _slope_parts(
        self, questions: Sequence[SlopeRequest]
    ) -> tuple[list[LinearisedCost], list[list[RoundPart]]]:
        costs = [self._planner.cost_at(question.point, True) for question in questions]
        return costs, [
            self._planner.slope_parts(costs[k], question.importance > 0, k)
            for k, question in enumerate(questions)
        ]

    def _energy_parts(self, points: Array) -> tuple[list[LinearisedCost], list[list[RoundPart]]]:
        costs = [self._planner.cost_at(point, False) for point in points]
        return costs, list(map(self._planner.energy_parts, costs))

    def _variances(self, plan: PartPlan) -> Array:
        """Return the variance of one shot for each output."""
        total, shots = self._seen.get(plan.name, (0.0, 0.0))
        return (total + _PRIOR_SHOTS * self._scale * plan.guess) / (shots + _PRIOR_SHOTS)

    def _score(self, part: RoundPart, importance: Array) -> float:
        return np.sqrt(importance[part.plan.outputs] @ self._variances(part.plan))

    def _run(self, parts: Sequence[RoundPart], scores: Array, shots: float) -> dict[RoundPart, Run]:
        """Share the shots in proportion to the scores, and run all parts as one batch."""
        unit, least = self._planner.unit, self._planner.least_shots(parts)
        if least > self.left:
            raise OutOfShotsError(least)
        units = int(np.clip(shots, least, self.left)) // unit
        floors = np.array([len(part.experiment.estimator.shots) for part in parts], float)
        # Equal scores get equal shots, so that they share a job.
        counts = np.floor(scale_to(units, scores, floors) + _ROUNDING).astype(np.int64) * unit
        resized = cache(self._planner.resized)  # many parts have the same plan and the same shots
        estimators = [
            resized(part.experiment.estimator, count)
            for part, count in zip(parts, counts.tolist(), strict=True)
        ]
        ran = self._backend.runs(self._experiments(parts, estimators))
        runs = dict(zip(parts, ran, strict=True))
        self._learn(runs)
        return runs

    def _experiments(
        self, parts: Sequence[RoundPart], estimators: Sequence[LinearEstimator]
    ) -> list[TrainingExperiment]:
        provider, energies = self._backend.provider, [part.experiment.energy for part in parts]
        if provider.shares_jobs and not self._backend.execution.transforms:
            # The round is one budget, so that the backend rounds all of its shots alike.
            energies = [energies[0]] * len(parts)
            if provider.shots_per_job is not None:
                unit = self._planner.unit
                estimators = in_cheapest_jobs(estimators, provider.shots_per_job, unit)
        return [
            TrainingExperiment(
                **vars(replace(part.experiment, estimator=estimator, energy=energy)),
                is_shifted=part.is_shifted,
            )
            for part, estimator, energy in zip(parts, estimators, energies, strict=True)
        ]

    def _learn(self, runs: Mapping[RoundPart, Run]) -> None:
        self._seen = {k: (_MEMORY * total, _MEMORY * n) for k, (total, n) in self._seen.items()}
        seen = guessed = 0.0
        for part, run in runs.items():
            plan, shots = part.plan, float(run.estimator.shots.sum())
            variances = shots * run.variances(plan.coeffs)
            total, before = self._seen.get(plan.name, (0.0, 0.0))
            self._seen[plan.name] = (total + shots * variances, before + shots)
            seen, guessed = seen + variances.sum(), guessed + plan.guess.sum()
        self._scale = max(seen / guessed, 1 / sum(n for _, n in self._seen.values()))
        unshifted = {part.plan.name: part for part in runs if not part.is_shifted}.values()
        self.shot_variance = sum(self._variances(part.plan)[0] for part in unshifted)
        if self._planner.leakage is None:
            leakage = totals([runs[part] for part in unshifted])["leakage"]
            self._planner.allow_for(0.0 if leakage is None or np.isnan(leakage) else leakage)

    def _answer(
        self,
        point: Array,
        cost: LinearisedCost,
        parts: Sequence[RoundPart],
        runs: Mapping[RoundPart, Run],
    ) -> Slopes:
        values = np.append(cost.constant, cost.constant_slopes)
        variances, curvatures, unsure = np.zeros((3, len(values)))
        by_energy: dict[OutputWeights, list[RoundPart]] = defaultdict(list)
        for part in parts:
            by_energy[part.plan.weights].append(part)
        noises = {
            part: self._variances(part.plan) / max(runs[part].estimator.shots.sum(), 1)
            for part in parts
        }
        for weights, own in by_energy.items():
            estimates = {part.plan.original: runs[part].term_estimates for part in own}
            values += weights.values(estimates)
            for part in own:
                variances[part.plan.outputs] += noises[part]
            if own[0].curvatures is None:
                continue
            bends, unshifted = own[0].curvatures
            table = unshifted.experiment.estimator.table
            curvatures += bends.values(estimates, table, runs[unshifted].term_estimates)
            scale = noises[unshifted][0] / unshifted.plan.guess[0]
            unsure += scale * bends.unshifted_squares(table)
            for part in own:
                outputs, squares = part.plan.outputs, bends.squares(part.plan.original)
                unsure[outputs] += squares[outputs] * noises[part] / part.plan.guess
        check_finite(values, point)
        variances, unsure = with_some_doubt(variances), with_some_doubt(unsure)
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


def check_finite(values: Array, point: Array) -> None:
    if not np.isfinite(values).all():
        raise ValueError(f"The energy at {point} is not finite. Check the QNode there.")


def with_some_doubt(variances: Array) -> Array:
    """What no circuit measured is exact, and a trace of doubt spares a search that case."""
    return variances + _LEAST_DOUBT * variances.max() + _TINY
