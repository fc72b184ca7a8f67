"""The search on the judge's model, judged by the exact energy at the point that it returns."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pennylane as qml
import pytest

from benchmarks.judge.model import ModelSampler, gain_nearby
from benchmarks.judge.problems import LAYERED, Name, first_point, names, problem
from benchmarks.judge.report import WRONG
from benchmarks.judge.runs import DEFAULT_CAP, facts_of, modelled, run_search
from benchmarks.landscapes import Landscape, Turn
from pl_shadowgrouping.training.interface import Goal
from pl_shadowgrouping.training.local import most_gain
from pl_shadowgrouping.training.model_search import ModelSearch
from pl_shadowgrouping.training.sampler import SlopeRequest
from pl_shadowgrouping.training.surrogate import Kernel, Readings, Surrogate

from ..helpers import X, Y, Z


def small(hamiltonian, steps, start, tolerance):
    return Landscape(hamiltonian, 2, [], steps, lambda rng: np.array(start, float), tolerance)


@cache
def example(kind):
    """One problem for each way to measure: shifts, a cross, and shifts under the expansion."""
    first, second = Turn(qml.RY, (0,), 0), Turn(qml.RY, (1,), 1)
    if kind == "shifts":  # the second angle is idle
        steps = [Turn(qml.RX, (0,), 0), second, qml.CNOT([0, 1])]
        return small(0.8 * Z(0) + 0.5 * Y(1) - 0.2 * X(0), steps, [0.3, 0.25], 1.6e-3)
    if kind == "cross":
        return small(Z(0) + X(0) + X(1), [first, second] * 3, [0.6, 0.1], 0.01)
    return small(-Z(0) - 0.3 * X(0) - Z(1) - 0.2 * X(1), [first, second], [0, 0], 1e-3)


KINDS = ("shifts", "cross", "guided")


def search_for(landscape):
    return ModelSearch(facts_of(landscape, landscape.start(None)))


def states(landscape, goal, budget=DEFAULT_CAP, seed=0):
    search, sampler = search_for(landscape), ModelSampler(landscape, seed, budget)
    found = [search.init()]
    while not search.terminate(found[-1], goal) and sampler.left:
        found.append(search.step(found[-1], sampler, goal)[0])
    return found


@pytest.mark.parametrize("has_slopes", [False, True])
def test_the_surrogate_is_the_plain_gaussian_process(has_slopes):
    """The kernel is differentiated numerically, and all readings go into one dense system."""
    rng, count, size, kernel = np.random.default_rng(0), 3, 5, Kernel(1.3, 1.1, 2.0, 0.7)
    points, query, guess = rng.normal(0, 0.5, (count, size)), rng.normal(0, 0.5, size), np.eye(size)
    energies, slopes = rng.normal(size=count), rng.normal(size=(count * has_slopes, size))
    noises, stale = rng.uniform(0.1, 0.2, (2, count)), np.zeros(count)
    readings = Readings(points, energies, noises[0], slopes, noises[1, : len(slopes)], stale)
    model, step = Surrogate(readings, guess, kernel), 1e-2

    def slope(point, axis):
        return [(0.5 / step, point + step * axis), (-0.5 / step, point - step * axis)]

    def curvature(point, axis):
        return [(w / step**2, point + k * step * axis) for w, k in ((1, -1), (-2, 0), (1, 1))]

    def prior(p, q):
        wave = kernel.height**2 * np.exp(-((p - q) @ (p - q)) / 2 / kernel.length**2)
        return wave + kernel.level**2 + kernel.tilt**2 * p @ q

    def covariance(left, right):
        return np.array(
            [[sum(a * b * prior(p, q) for a, p in f for b, q in g) for g in right] for f in left]
        )

    def mean(forms):
        return np.array([sum(weight * p @ p / 2 for weight, p in form) for form in forms])

    seen = [[(1, p)] for p in points]
    seen += [slope(p, axis) for p in points[: len(slopes)] for axis in np.eye(size)]
    noise = np.append(noises[0], np.repeat(noises[1, : len(slopes)], size))
    inverse = np.linalg.inv(covariance(seen, seen) + np.diag(noise))
    axes = np.linalg.qr(rng.normal(size=(size, size)))[0]
    asked = [form(query, axis) for form in (slope, curvature) for axis in axes.T]
    links = covariance(asked, seen)
    means = mean(asked) + links @ inverse @ (np.append(energies, slopes) - mean(seen))
    doubts = covariance(asked, asked) - links @ inverse @ links.T

    gradient, hessian = model.derivatives(query)
    slope_doubts, errors = model.doubts(query, axes)
    assert np.allclose([*(gradient @ axes), *np.diag(axes.T @ hessian @ axes)], means, atol=1e-3)
    assert np.allclose(slope_doubts, doubts[:size, :size], atol=1e-3)
    assert np.allclose(errors**2, np.diag(doubts)[size:], atol=1e-2)


@pytest.mark.parametrize(
    ("slope", "curvature", "gain"), [(0.1, 1, 0.005), (1, 0, 0.5), (0, -2, 0.25), (1, 1, 0.375)]
)
def test_the_bound_on_the_gain_is_that_of_a_parabola_within_its_reach(slope, curvature, gain):
    bound = most_gain(np.array([slope**2.0]), np.array([curvature], float), 0.5)
    assert gain <= bound + 1e-12 < 1.05 * gain


def test_the_model_has_pennylanes_values_and_the_noise_that_it_states():
    landscape, point = example("shifts"), np.array([0.7, 0.4])
    exact = landscape.qnode(device="default.qubit")
    sampler, question = ModelSampler(landscape, 0, 10**9), SlopeRequest(point, np.ones(2))
    answers = [sampler.slopes([question], 1000)[0] for _ in range(200)]
    errors = np.array([a.gradient for a in answers]) - qml.grad(exact)(qml.numpy.array(point))
    scores = errors / np.sqrt(answers[0].variances)
    assert np.abs(scores.mean(axis=0)).max() < 4 / np.sqrt(200)
    assert np.abs(scores.var(axis=0) - 1).max() < 4 * np.sqrt(2 / 200)


def test_the_judge_sees_what_lies_within_reach_of_a_crest():
    landscape = small(1.0 * Z(0), [Turn(qml.RY, (0,), 0, 2.0)], [0], 0.01)
    assert gain_nearby(landscape, np.zeros(1)) == pytest.approx(1 - np.cos(0.4), 1e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_it_converges_and_foresees_its_cost(kind):
    landscape = example(kind)
    found = states(landscape, Goal(landscape.tolerance))
    assert found[-1].guided == (kind == "guided")
    assert landscape.energy(found[-1].best) < landscape.floor(found[-1].best) + landscape.tolerance
    assert found[-1].spent < 400_000
    forecast = search_for(landscape).forecast
    assert found[-1].spent / 3 < forecast(found[1], landscape.tolerance) < 15 * found[-1].spent
    assert forecast(found[1], 1e-8) > 1e7


@pytest.mark.parametrize("kind", KINDS)
def test_a_state_restored_from_json_goes_on_alike(kind):
    landscape = example(kind)
    search, goal = search_for(landscape), Goal(landscape.tolerance / 10, 3)
    for state in states(landscape, goal):
        restored = search.load(json.loads(json.dumps(search.save(state), allow_nan=False)))
        after = [search.step(s, ModelSampler(landscape, 1, 10**8), goal) for s in (state, restored)]
        assert search.save(after[0][0]) == search.save(after[1][0])


@pytest.mark.parametrize(
    "change",
    [
        {"version": 99},
        {"best": [0.0]},
        {"best": "ab"},
        {"best": {}},
        {"best": [None, 0]},
        {"rounds": None},
        {"slopes": [[1.0, 2.0]]},
        {"guided": True},
    ],
    ids=str,
)
def test_a_state_that_does_not_fit_is_refused(change):
    search = search_for(example("shifts"))
    with pytest.raises(ValueError, match="search's"):
        search.load(search.save(search.init()) | change)


@pytest.mark.parametrize("kind", KINDS)
def test_it_starts_where_it_is_told_and_knows_the_first_rounds_cost(kind):
    landscape, point = example(kind), np.array([0.0, 0.3])
    search = search_for(landscape)
    state = search.init(point)
    least = search.least_shots(state, ModelSampler(landscape, 0, 0))
    sampler = ModelSampler(landscape, 0, least)
    _, step = search.step(state, sampler, Goal(0.01))
    assert (step.measured.tolist(), sampler.left) == (point.tolist(), 0)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("rounds", [1, 8, None])
def test_without_a_tolerance_the_rounds_spend_all_shots(kind, rounds):
    landscape = example(kind)
    last = states(landscape, Goal(None, rounds), 100_000)[-1]
    assert last.spent == 100_000
    assert last.rounds <= (rounds or 20)
    if rounds != 1:
        assert landscape.energy(last.best) < landscape.floor(last.best) + 0.01


def test_few_or_dear_rounds_are_larger():
    landscape = example("shifts")
    free = states(landscape, Goal(landscape.tolerance))
    few = states(landscape, Goal(landscape.tolerance, 6))
    dear = states(landscape, Goal(landscape.tolerance, None, 20_000))
    assert few[-1].rounds <= 6
    assert few[5].spent > 10 * free[5].spent
    assert min(state.last_shots for state in dear[1:]) >= 20_000
    planned = [states(landscape, Goal(None, None, cost), 10**5)[-1].rounds for cost in (0, 10**4)]
    assert planned[1] < planned[0]


@pytest.mark.parametrize("kind", KINDS)
def test_a_reopened_search_follows_a_minimum_that_has_moved(kind):
    landscape = example(kind)
    moved = replace(landscape, hamiltonian=1.3 * landscape.hamiltonian + 0.8 * (X(0) + Y(0)) - 2)
    search, goal = search_for(landscape), Goal(landscape.tolerance, 100)
    state = search.reopen(states(landscape, goal)[-1])
    assert moved.energy(state.best) > moved.floor(state.best) + 2 * goal.tolerance
    sampler = ModelSampler(moved, 0, DEFAULT_CAP)
    while not search.terminate(state, goal):
        state, _ = search.step(state, sampler, goal)
    assert gain_nearby(moved, state.best) < WRONG * goal.tolerance


def test_a_frozen_angle_that_comes_to_lie_on_a_crest_is_moved():
    hamiltonian = -Z(0) - X(0) - 0.15 * Z(1) + 0.5 * X(0) @ Z(1)
    landscape = small(hamiltonian, [Turn(qml.RY, (k,), k) for k in range(2)], [0, 0], 0.003)
    assert search_for(landscape).frozen.tolist() == [False, True]
    for seed in range(3):
        best = states(landscape, Goal(landscape.tolerance), seed=seed)[-1].best
        assert landscape.energy(best) < 0.15 - np.hypot(1, 1.5) + WRONG * landscape.tolerance


def test_one_round_does_not_confirm_a_wide_free_step():
    """At the free step, the expansion misses how the two angles are coupled."""
    hamiltonian = -Z(0) @ Z(1) - 1.2 * (X(0) + X(1))
    landscape = small(hamiltonian, [Turn(qml.RY, (k,), k) for k in range(2)], [0, 0], 0.03)
    for seed in range(4):
        best = states(landscape, Goal(landscape.tolerance), seed=seed)[-1].best
        assert landscape.energy(best) < -2.4 + 1.5 * landscape.tolerance


def test_a_soft_angle_that_starts_on_its_crest_is_moved():
    steps = [Turn(qml.RY, (k,), k) for k in range(2)]
    landscape = small(10 * Z(0) + 0.3 * Z(1), steps, [3, 0], 0.01)
    for seed in range(3):
        best = states(landscape, Goal(landscape.tolerance), seed=seed)[-1].best
        assert landscape.energy(best) < -10.3 + WRONG * landscape.tolerance


def test_a_stiff_angle_does_not_hide_a_soft_one():
    hamiltonian = 100 * Z(0) + 0.1 * Z(1)
    landscape = small(hamiltonian, [Turn(qml.RY, (k,), k) for k in range(2)], [2.8, 1.5], 0.01)
    best = states(landscape, Goal(landscape.tolerance))[-1].best
    assert landscape.energy(best) < -100.1 + WRONG * landscape.tolerance


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        Name("layers at a fine tolerance", "tuning", 0),
        Name("shared angles in narrow valleys", "tuning", 1),
    ],
    ids=["entangling layers on H2", "one heavy edge"],
)
def test_it_comes_to_rest_in_a_flat_valley(name):
    runs = [modelled(None, name, seed, False) for seed in range(2, 6)]
    assert all(run["converged"] for run in runs)
    assert np.median([run["left"] for run in runs]) < 1
    assert np.median([run["shots"] for run in runs]) < DEFAULT_CAP / 2


@pytest.mark.slow
def test_the_figures_of_the_tuning_half():
    """At the target of 5% wrong claims, more than 6 of 60 has a chance of 3%."""
    runs = {}
    for name in names("tuning"):
        for seed in range(2):
            landscape = problem(name)
            search = ModelSearch(facts_of(landscape, first_point(name, seed)))
            runs[name, seed] = run_search(search, landscape, seed, Goal(landscape.tolerance))
    converged = [run for run in runs.values() if run["converged"]]
    rounds = [run["rounds"] for (name, _), run in runs.items() if name.family in LAYERED]
    assert len(converged) >= 0.9 * len(runs)
    assert sum(run["left"] > WRONG for run in converged) <= 6
    assert np.median(rounds) <= 45
    assert max(rounds) <= 100
