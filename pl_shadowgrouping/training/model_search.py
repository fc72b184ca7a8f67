"""The search of `minimize`: damped Newton steps on a Gaussian process through all recent rounds.

Each round measures around a centre, refits the model, and steps to the model's lowest point nearby.
The shots grow while the slopes are lost in their noise. The search ends when neither the model nor
the last rounds leave room for a gain above the tolerance.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..support.bits import Array
from .fitting import Fit, fit_cross, fit_guided, fit_slopes
from .guided import LONGEST_TURN, guided_growth, guided_step
from .interface import AnsatzFacts, Goal, Sampler, Step
from .local import Local, lowest_point
from .pacing import LADDER, round_shots, shots_to_reach, wanted_shots
from .prior import Guide, read_expansion
from .saddles import SaddleProbes
from .sampler import SlopeRequest, Slopes
from .state import History, SearchState, from_json, to_json
from .stopping import prospect
from .tuning import FOR_CROSS, FOR_EXCITATIONS, FOR_SHIFTS, Tuning

# Energies tell a slope sooner than shifts do, if few parameters turn several gates each.
_CROSS_GATES, _CROSS_PARAMETERS = 3, 24
_MOST_SHARING = 8  # gates; more of them on one angle hardly narrow the energy's features
_NUDGE = 0.05  # radians, off a start that may be a saddle
_OFF_A_CREST = np.pi / 2  # radians, to where a gate's wave falls fastest
_ROUNDS_BEFORE_LOOKING = 2  # ahead; the first steps are too rough to go on with
_STILL = 0.25  # of the variance that the sampler allows for
_RISE = 2.0  # standard errors
_LEAST_RADIUS, _RECOVERY = 0.1, 1.4
# An arm is `_ARM` lengths, times a power of the noise over the height: wide against shot noise,
# and narrow against the higher orders. It is longer where the energy curves less.
_ARM, _ARM_POWER, _STRETCH, _FLATTEST = 1.0, 0.39, 0.25, 0.01
_GUIDED_SHOTS = 1000  # for each parameter, in the first round
_GUIDED_ROUNDS = 10  # an expansion that has not led to the minimum by then is no guide
_FAR = 30  # times its noise: a decrement at which the model's error matters more than shots do


class ModelSearch:
    """Implements `Search`. Without a `tuning`, it takes the one that suits the ansatz."""

    def __init__(self, facts: AnsatzFacts, tuning: Tuning | None = None) -> None:
        self._first, self._guide = read_expansion(facts)
        self._count, self._gates = len(facts.start), facts.gates.clip(1)
        self.tuning = tuning or _tuning_for(facts)
        self._sharing = np.sqrt(facts.sharing.clip(1, _MOST_SHARING))
        self._scales = np.where(facts.rates > 0, facts.rates, 1) * self._sharing

    @property
    def frozen(self) -> Array:
        return np.zeros(self._count, bool) if self._guide is None else self._guide.frozen

    def init(self, point: Array | None = None) -> SearchState:
        first, guide = self._first if point is None else np.array(point, float), self._guide
        if guide is None or not guide.covers(first):
            return self._unguided(self._nudged(first) if point is None else first)
        importance, unprobed = np.zeros(self._count), np.zeros(len(guide.soft))
        importance[guide.active] = np.diag(np.linalg.inv(guide.hessian))
        return replace(
            self._unguided(first),
            guided=True,
            importance=importance,
            radius=LONGEST_TURN,
            probe_sums=unprobed,
            probe_precisions=unprobed,
            next_shots=float(_GUIDED_SHOTS * len(guide.active)),
        )

    def _unguided(self, point: Array) -> SearchState:
        unprobed = np.zeros(len(self._guide.soft) if self._guide else 0)
        crossed = self._count if self.tuning.uses_cross else 0
        return SearchState(
            best=point,
            centre=point,
            base=point,
            trail=np.zeros((0, self._count)),
            history=History.empty(self._count),
            importance=1 / self._scales**2,
            arms=np.eye(crossed) * self.tuning.length / 2 if crossed else np.zeros(0),
            outlook=np.zeros(len(LADDER)),
            radius=float(self.tuning.radius),
            guided=False,
            anchor=point,
            probe_sums=unprobed,
            probe_precisions=unprobed,
            next_shots=self._first_shots,
        )

    @property
    def _first_shots(self) -> float:
        pieces = 2 * self._count + 1 if self.tuning.uses_cross else self._gates.sum()
        return float(self.tuning.first_shots * pieces)

    def _nudged(self, point: Array) -> Array:
        nudges = _NUDGE * np.random.default_rng(0).normal(size=self._count) / self._scales
        return np.where(point == 0, nudges, point)

    def best(self, state: SearchState) -> Array:
        return state.best

    def least_shots(self, state: SearchState, sampler: Sampler) -> int:
        if self.tuning.uses_cross and not state.guided:
            return sampler.least_for_energies(self._cross(state))
        return sampler.least_for_slopes(self._questions(state))

    def terminate(self, state: SearchState, goal: Goal) -> bool:
        if goal.max_rounds is not None and state.rounds >= goal.max_rounds:
            return True
        return goal.tolerance is not None and state.remaining <= goal.tolerance

    def forecast(self, state: SearchState, tolerance: float) -> float:
        return shots_to_reach(state, tolerance)

    def reopen(self, state: SearchState) -> SearchState:
        """The earlier rounds still tell the Hessian, but no longer where the slopes vanish."""
        history = state.history._replace(stale=np.ones(len(state.history.points)))
        return replace(state, history=history, centre=state.best, remaining=np.inf)

    def save(self, state: SearchState) -> dict[str, object]:
        return to_json(state)

    def load(self, saved: Mapping[str, object]) -> SearchState:
        state = from_json(saved, self.init())
        if state.guided and self._guide is None:
            raise ValueError("The search's state does not fit this circuit.")
        return state

    def step(self, state: SearchState, sampler: Sampler, goal: Goal) -> tuple[SearchState, Step]:
        shots, before = round_shots(state, goal, sampler.left, self.tuning), sampler.left
        answers = []
        if self.tuning.uses_cross and not state.guided:
            points = self._cross(state)
            energies, variances = sampler.energies(points, shots)
            new = History.empty(self._count)._replace(
                points=points,
                energies=energies,
                energy_variances=np.full(len(points), variances.mean()),
                stale=np.zeros(len(points)),
            )
        else:
            answers = sampler.slopes(self._questions(state), shots)
            new = _history_of(answers[0])
        taken, memory = before - sampler.left, max(self.tuning.memory, len(new.points))
        history = state.history.extended(new, memory)
        measured = replace(state, history=history, spent=state.spent + taken, last_shots=taken)
        if state.guided and self._guide is not None:
            after = self._follow_guide(measured, self._guide, answers, goal)
        else:
            after = self._descend(measured, goal, sampler.left)
        energy, variance = float(new.energies[0]), float(new.energy_variances[0])
        report = Step(state.centre, energy, variance, after.best, after.remaining)
        return replace(after, rounds=state.rounds + 1), report

    def _cross(self, state: SearchState) -> Array:
        """Return the centre, and both ends of each arm. Each round turns the arms anew."""
        random = np.random.default_rng(state.rounds).normal(size=(self._count, self._count))
        turn = np.linalg.qr(random)[0]
        offsets = np.vstack([np.zeros(self._count), turn, -turn]) @ state.arms
        return state.centre + offsets / self._scales

    def _probes(self, state: SearchState) -> SaddleProbes:
        directions = self._guide.soft if self._guide else []
        return SaddleProbes(directions, state.probe_sums, state.probe_precisions)

    def _questions(self, state: SearchState) -> list[SlopeRequest]:
        questions = [SlopeRequest(state.centre, state.importance)]
        if state.guided:
            importance = state.probe_effort**2 * state.importance.max()
            questions += self._probes(state).questions(state.centre, importance)
        return questions

    def _descend(self, state: SearchState, goal: Goal, left: int) -> SearchState:
        tuning, scales, tolerance = self.tuning, self._scales, goal.tolerance or 0.0
        fitted = fit_cross if tuning.uses_cross else fit_slopes
        fit = fitted(state.history, state, scales, tuning)
        here, back, old = (np.array([state.centre, state.base, state.best]) - state.centre) * scales
        base = Local.of(fit.model, min(here, back, old, key=fit.model.energy))

        radius = min(_RECOVERY * state.radius, tuning.radius)
        if not state.is_trying and _has_risen(fit, state.history, back, scales):
            radius = max(min(state.radius, float(np.linalg.norm(back))) / 2, _LEAST_RADIUS)
        damping = np.sqrt(base.variances.mean()) / self._jitter(state, fit, goal, left)
        if goal.tolerance is not None:
            damping = max(damping, tuning.least_damping * base.median_curvature)
        end = Local.of(fit.model, lowest_point(fit.model, base, damping, radius))
        if state.is_trying and base.point.any():
            # A valley bends, so the point tried lies on its wall. Compare the floor beside it.
            tried = Local.of(fit.model, here)
            floor = lowest_point(fit.model, tried, damping, tuning.radius)
            if fit.model.energy(floor) < fit.model.energy(end.point):
                base, end = tried, Local.of(fit.model, floor)

        best = state.centre + end.point / scales
        trail = np.vstack([state.trail, state.best])[-tuning.trail :]
        offsets, radian = (trail - state.centre) * scales, self._sharing.mean()
        ahead = prospect(fit.model, end, offsets, state.tries, radian, tolerance, tuning)
        shots = wanted_shots(state, base.signal(damping), ahead, tolerance, tuning)
        return replace(
            state,
            best=best,
            centre=best + self._lead(state, best, fit, end, ahead.must_try, radius),
            base=state.centre + base.point / scales,
            trail=trail,
            arms=_arms(fit, end, state.history) if tuning.uses_cross else state.arms,
            outlook=self._outlook(state, fit),
            radius=radius,
            size=fit.size,
            length=fit.model.kernel.length,
            next_shots=max(shots, self._first_shots),
            tries=ahead.tries,
            is_trying=ahead.must_try,
            gain=ahead.gain,
            remaining=ahead.remaining,
        )

    def _lead(
        self, state: SearchState, best: Array, fit: Fit, end: Local, must_try: bool, radius: float
    ) -> Array:
        """Return how far from the new best point the next round measures."""
        tuning = self.tuning
        if _shows_nothing(state.history):
            signs = np.random.default_rng(state.rounds).choice([-1, 1], self._count)
            return tuning.radius * signs / self._scales
        if must_try:
            crests = fit.crests & (self._gates == 1)
            if crests.any():  # beside stiff angles, the model overlooks a soft one's crest
                return np.where(crests, _OFF_A_CREST, 0) / self._scales
            return tuning.try_length * self._sharing.mean() * end.least_sure_axis() / self._scales
        if state.rounds < _ROUNDS_BEFORE_LOOKING or state.is_trying or radius < state.radius:
            return np.zeros(self._count)
        return tuning.look_ahead * (best - state.best)

    def _jitter(self, state: SearchState, fit: Fit, goal: Goal, left: int) -> float:
        """Return how far noise may move a flat direction in this step."""
        tuning, jitter = self.tuning, self.tuning.jitter
        if goal.tolerance is None:
            jitter *= ((left + state.last_shots) / (left + state.spent)) ** tuning.cooling
        depth = max(goal.tolerance or 0, state.gain) / fit.curvature
        return float(min(jitter, tuning.end_jitter * depth**0.25 / np.sqrt(self._count)))

    def _outlook(self, state: SearchState, fit: Fit) -> Array:
        """Shots grow as 1/tolerance where the energy curves, and as its square where it is flat.

        Real runs lie about halfway between the two, unless nothing curves at all.
        """
        if self.tuning.uses_cross:
            variance = state.history.energy_variances[-1] * self._sharing.mean() ** 2
        else:
            variance = (state.history.slope_variances[-1] / self._scales**2).mean()
        price = self.tuning.price * self._count**self.tuning.crowding
        squares = price * variance * state.last_shots / LADDER
        halfway = (squares / np.sqrt(fit.curvature)) ** (2 / 3)
        return np.minimum(halfway, np.sqrt(squares))

    def _follow_guide(
        self, state: SearchState, guide: Guide, answers: list[Slopes], goal: Goal
    ) -> SearchState:
        scales, active, probes = guide.scales, guide.active, self._probes(state)
        probes.record(answers[0], answers[1:])
        fit = fit_guided(state.history, state.centre, guide, FOR_SHIFTS)
        back = (state.base - state.centre)[active] * scales
        base, radius = np.zeros(len(active)), min(2 * state.radius, LONGEST_TURN)
        has_risen = _has_risen(fit, state.history, back, scales, active)
        if has_risen:
            base, radius = back, max(np.abs(back / scales * guide.rates).max() / 2, _LEAST_RADIUS)
        noise = answers[0].variances[active] / scales**2
        local = Local.of(fit.model, base)
        found = guided_step(fit, local, guide, state.centre, state.anchor, noise, radius)
        best = state.centre.copy()
        best[active] += found.offset / scales

        # Whitened axes turn the slopes' variances into the energy that noise costs.
        importance = np.zeros(self._count)
        importance[active] = (found.quadratic.axes**2).sum(axis=1) / scales**2
        loss = importance @ answers[0].variances / 2
        worth = answers[0].shots * loss / found.quadratic.noise  # the shots that all rounds make
        outlook = np.array([found.posterior.foreseen(total / worth) for total in LADDER])
        downhill = probes.downhill()
        is_lost = fit.crests.any() or not guide.covers(best) or state.rounds >= _GUIDED_ROUNDS
        if downhill is not None or is_lost:
            onward = self._nudged(best if downhill is None else best + downhill)
            return replace(
                self._unguided(onward),
                best=best,
                outlook=outlook,
                spent=state.spent,
                last_shots=state.last_shots,
                next_shots=float(state.last_shots),
            )

        shots, effort = float(state.last_shots), 1.0
        if not has_risen and not found.is_cut and found.quadratic.decrement > _FAR * loss:
            shots *= 2
        elif not has_risen and not found.is_cut:
            growth, effort = guided_growth(found.posterior, probes, goal.tolerance)
            each = (shots / answers[0].shots - 1) / state.probe_effort / max(len(answers) - 1, 1)
            shots = worth * growth * (1 + effort * each * len(probes))
        return replace(
            state,
            best=best,
            centre=best,
            base=state.base if has_risen else state.centre,
            importance=importance,
            outlook=outlook,
            radius=float(radius),
            probe_sums=probes.sums,
            probe_precisions=probes.precisions,
            probe_effort=effort,
            next_shots=float(shots),
            remaining=float(found.remaining + probes.remaining()),
        )


def _tuning_for(facts: AnsatzFacts) -> Tuning:
    if len(facts.start) <= _CROSS_PARAMETERS and facts.gates.mean() >= _CROSS_GATES:
        return FOR_CROSS
    return FOR_EXCITATIONS if facts.only_excitations else FOR_SHIFTS


def _history_of(answer: Slopes) -> History:
    row = (answer.point, answer.energy, answer.energy_variance, 0.0)
    derivatives = (answer.gradient, answer.variances, answer.curvatures, answer.curvature_variances)
    return History(*(np.array([value]) for value in (*row, *derivatives)))


def _shows_nothing(history: History) -> bool:
    """Find a plateau without noise, where nothing else would move the search. A cross is wide."""
    if not len(history.slopes):
        return False
    slopes = history.slopes**2 / history.slope_variances
    curvatures = history.curvatures**2 / history.curvature_variances
    return bool(max(slopes.mean(), curvatures.mean()) < _STILL)


def _has_risen(
    fit: Fit, history: History, back: Array, scales: Array, active: Array | slice = slice(None)
) -> bool:
    """Tell whether the centre is surely higher than the point from which the last step came."""
    variance = history.energy_variances[-1]
    if len(history.slopes):  # by the trapezoid rule
        variance = history.slope_variances[-1, active] @ (back / scales / 2) ** 2
    rise = fit.model.energy(np.zeros(len(back))) - fit.model.energy(back)
    return bool(rise > _RISE * np.sqrt(variance))


def _arms(fit: Fit, end: Local, history: History) -> Array:
    height, length = fit.model.kernel[:2]
    shortest = _ARM * (np.sqrt(history.energy_variances[-1]) / height) ** _ARM_POWER
    curvatures = np.abs(end.curvatures)
    flatness = (curvatures / (curvatures.max() or 1)).clip(_FLATTEST)
    return (end.axes * length * np.minimum(shortest / flatness**_STRETCH, 1)).T
