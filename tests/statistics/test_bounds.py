"""The bounds against their formulas, and against how often they miss."""

import itertools

import numpy as np
import pennylane as qml
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pl_shadowgrouping as sg
from benchmarks import coverage
from benchmarks.measuring import draw_counts, haar_state, outcome_probabilities

from ..helpers import Z, fits, hits, operator, pauli_sums, random_terms

pytestmark = pytest.mark.filterwarnings("ignore::pl_shadowgrouping.ShadowGroupingWarning")
EVERY_SETTING = ["".join(letters) for letters in itertools.product("XYZ", repeat=3)]


@pytest.mark.parametrize("shots", [20, 1000, 100_000])
def test_the_papers_bound_is_theorem_1(shots):
    terms = random_terms(40, 4)
    plan = sg.make_plan(operator(terms), shots)
    alpha = 4 * np.sqrt(np.log(1 / 0.02)) + 2
    factors = {
        word: min(1, alpha / np.sqrt(n)) if n else 1 for word, n in hits(plan, terms).items()
    }
    assert plan.error_bound(0.98, "paper") == pytest.approx(
        sum(abs(terms[w]) * factors[w] for w in terms)
    )


def test_the_papers_bound_is_raised_where_it_would_fail():
    # One shot of Z can be off by almost 2, more than the formula's |h|.
    assert sg.make_plan(Z(0), 1).error_bound(0.98, "paper") > 1.5


def test_the_best_bound_is_hoeffding_on_the_true_ranges():
    terms = random_terms(40, 3)
    plan = sg.Plan.from_settings(operator(terms), EVERY_SETTING[:20], range(200, 220))
    counts, squares = hits(plan, terms), 0
    for setting, shots in zip(plan.settings, plan.shots, strict=True):
        members = [word for word in terms if fits(word, setting)]
        values = [
            sum(
                terms[w]
                / counts[w]
                * np.prod([s for s, letter in zip(signs, w, strict=True) if letter != "I"])
                for w in members
            )
            for signs in itertools.product([1, -1], repeat=3)
        ]
        squares += shots * (np.ptp(values) / 2) ** 2
    bias = sum(abs(terms[word]) for word in terms if not counts[word])
    assert bias > 0
    assert plan.error_bound(0.9) == pytest.approx(np.sqrt(2 * np.log(2 / 0.1) * squares) + bias)


def test_ranges_too_large_to_enumerate_still_hold():
    # Independent terms reach ±Σ|h| together, so no valid range is narrower.
    coeffs = np.random.default_rng(0).normal(size=70)
    plan = sg.make_plan(qml.dot(coeffs, [Z(q) for q in range(70)]), 1000)
    assert plan.error_bound(0.9) == pytest.approx(
        np.abs(coeffs).sum() * np.sqrt(2 * np.log(20) / 1000)
    )


@given(pauli_sums(), st.integers(1, 3000), st.sampled_from([0.51, 0.9, 0.999999]))
def test_the_best_bound_is_never_looser_than_the_papers(terms, shots, confidence):
    plan = sg.make_plan(operator(terms), shots)
    assert plan.max_bias < plan.error_bound(confidence) <= plan.error_bound(confidence, "paper")


@pytest.mark.parametrize("shots", [1, 2, 5, 10, 60, 300])
def test_exact_coverage_of_one_qubit_in_every_state(shots):
    plan, ones = sg.make_plan(Z(0), shots), np.arange(shots + 1)
    probabilities = np.linspace(0, 1, 401)[:, None]
    for level in (0.68, 0.98):
        results = [plan.estimate([{"0": shots - k, "1": k}], level) for k in ones]
        errors = np.abs([result.value for result in results] - (1 - 2 * probabilities))
        for bounds in (plan.error_bound(level), [result.error_bound for result in results]):
            misses = (stats.binom.pmf(ones, shots, probabilities) * (errors > bounds)).sum(axis=1)
            assert misses.max() <= 1 - level


@pytest.mark.parametrize("level", [0.68, pytest.param(0.98, marks=pytest.mark.slow)])
@pytest.mark.parametrize("case", coverage.CASES)
def test_coverage(case, level):
    before, after = coverage.errors_over_bounds(case, level, runs=100)
    assert coverage.holds(before, level)
    assert coverage.holds(after, level)


@pytest.mark.parametrize("case", coverage.STOPPED)
def test_coverage_under_stopping(case):
    assert coverage.holds(coverage.errors_when_stopped(case, 0.9, runs=40), 0.9)


@pytest.mark.slow
@pytest.mark.parametrize("case", coverage.GRADIENTS)
def test_coverage_of_gates_that_share_circuits(case):
    ratios = coverage.errors_of_gradients(case, 0.9, runs=100)
    assert coverage.holds(ratios, 0.9)
    assert not coverage.holds(ratios / coverage.SHRINK, 0.9)


@pytest.mark.parametrize("case", ["ground", "Haar-random", "perfectly correlated"])
def test_the_coverage_test_catches_a_shrunk_bound(case):
    _, after = coverage.errors_over_bounds(case, 0.95, runs=100)
    assert not coverage.holds(after / coverage.SHRINK, 0.95)


@pytest.mark.parametrize(
    ("settings", "shots", "most"),
    [(EVERY_SETTING, 100, 1.05), (EVERY_SETTING, 1, 1.15), (["ZZZ"], 100, 1.05)],
)
def test_the_standard_error_includes_covariances(settings, shots, most):
    terms = dict.fromkeys(("ZII", "IZI", "IIZ", "ZZI"), 1.0) | (
        {"XXI": 0.3, "YII": 0.2} if len(settings) > 1 else {}
    )
    state = np.eye(8)[0] + np.eye(8)[7] + 0.3 * haar_state(3)
    state, plan = (
        state / np.linalg.norm(state),
        sg.Plan.from_settings(operator(terms), settings, shots),
    )
    distributions, rng = outcome_probabilities(plan, state), np.random.default_rng(0)
    errors = [plan.estimate(draw_counts(plan, distributions, rng)).std_error for _ in range(150)]
    assert 1 / most < np.mean(errors) / plan.rmse(state) < most


def test_the_order_of_counts_does_not_matter():
    plan = sg.make_plan(operator(random_terms(20, 3)), 5000)
    counts = draw_counts(plan, outcome_probabilities(plan, haar_state(3)), np.random.default_rng(0))
    assert plan.estimate(counts) == plan.estimate(
        [dict(reversed(table.items())) for table in counts]
    )
