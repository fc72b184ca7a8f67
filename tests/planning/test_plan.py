"""Plans with few circuits, and what a plan offers."""

import dataclasses

import numpy as np
import pennylane as qml
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pl_shadowgrouping as sg
from benchmarks.hamiltonians import MODELS, model
from benchmarks.measuring import haar_state

from ..helpers import X, Y, Z, exact_moments, hamiltonian, hits, operator, pauli_sums, random_terms

TERMS = random_terms(80, 5)
quiet = pytest.mark.filterwarnings("ignore::pl_shadowgrouping.ShadowGroupingWarning")
OPTIONS = st.fixed_dictionaries(
    {
        "max_circuits": st.sampled_from(["auto", 12, 1000]),
        "weight": st.sampled_from(["bernstein", "derandomization"]),
        "shot_unit": st.sampled_from([1, 7]),
        "commutation": st.sampled_from(["qubitwise", "full"]),
    }
)


@given(pauli_sums(), OPTIONS, st.booleans(), st.sampled_from([12, 13, 100, 10**9]))
def test_the_budget_is_met_and_every_term_covered(terms, options, informed, units):
    built, unit = operator(terms), options["shot_unit"]
    reference = [1] * len(built.wires) if informed else None
    plan = sg.make_plan(built, units * unit, reference=reference, **options)
    longer = plan.extend(5 * unit)
    for made, total in ((plan, units), (longer, units + 5)):
        assert made.total_shots == total * unit
        assert all(shots > 0 and shots % unit == 0 for shots in made.shots)
        assert len(set(made.settings)) == len(made.settings) == len(made.shots)
        assert options["max_circuits"] == "auto" or len(made.settings) <= options["max_circuits"]
        assert made.max_bias == 0
    assert longer.settings[: len(plan.settings)] == plan.settings
    assert all(new >= old for new, old in zip(longer.shots, plan.shots, strict=False))


@pytest.mark.parametrize(
    "options", [{}, {"weight": "derandomization"}, {"reference": [0, 1, 0, 1, 1]}]
)
def test_the_number_in_the_error_is_the_least_cap(options):
    with pytest.raises(ValueError, match=f"max_circuits=3 cannot cover all {len(TERMS)}") as caught:
        sg.make_plan(operator(TERMS), 10_000, max_circuits=3, **options)
    needed = int(str(caught.value).split(" circuits are needed")[0].split()[-1])
    plan = sg.make_plan(operator(TERMS), 10_000, max_circuits=needed, **options)
    assert len(plan.settings) <= needed
    assert min(hits(plan, TERMS).values()) > 0
    with pytest.raises(ValueError, match="cannot cover"):
        sg.make_plan(operator(TERMS), 10_000, max_circuits=needed - 1, **options)
    truncated = sg.make_plan(operator(TERMS), 10_000, max_circuits=3, truncate=True, **options)
    assert len(truncated.settings) <= 3
    assert f"bias of at most {truncated.max_bias:.3g}" in str(caught.value)


@pytest.mark.parametrize("shots", [1000, 20_000])
@pytest.mark.parametrize("name", MODELS)
def test_few_circuits_cost_no_accuracy_on_models(name, shots):
    problem = model(name)
    few, many = (sg.make_plan(problem.sentence, shots, max_circuits=cap) for cap in ("auto", None))
    for state in (problem.ground[1], haar_state(problem.qubits)):
        assert few.rmse(state) <= 1.05 * many.rmse(state) + 1e-6


@quiet
@pytest.mark.parametrize("max_circuits", ["auto", None])
def test_extending_a_small_plan_comes_to_cover(max_circuits):
    plan = sg.make_plan(operator(TERMS), 3, max_circuits=max_circuits).extend(2)
    assert (plan.total_shots, plan.max_bias > 0) == (5, True)
    assert min(hits(plan.extend(500), TERMS).values()) > 0


@quiet
@pytest.mark.parametrize(
    "options", [{}, {"max_circuits": None}, {"commutation": "full", "reference": [0, 1, 1]}]
)
@pytest.mark.parametrize("shots", [2, 50])
@pytest.mark.parametrize("mixed", [False, True])
def test_rmse_is_that_of_the_estimator(mixed, shots, options):
    built, state = operator(random_terms(25, 3)), haar_state(3)
    density = np.outer(state, state.conj())
    if mixed:
        state = density = 0.6 * density + 0.4 * np.diag([1, 0, 0, 0, 0, 0, 1, 0]) / 2
    plan = sg.make_plan(built, shots, **options)
    mean, variance = exact_moments(plan, state)
    energy = np.trace(density @ qml.matrix(built, wire_order=range(3))).real
    assert plan.rmse(state) == pytest.approx(np.sqrt(variance + (mean - energy) ** 2))
    assert plan.max_bias > 0 or mean == pytest.approx(energy)


def test_plans_are_immutable_values():
    plan = sg.make_plan(qml.sum(Z("b") @ X(3), 0.5 * Y("a"), qml.I(0)), 100)
    assert (plan.wires, plan.settings) == ((0, 3, "a", "b"), ("ZXYZ",))
    same = sg.make_plan(qml.sum(qml.I(0), Y("a") * 0.5, X(3) @ Z("b")), 100)
    assert (plan, hash(plan)) == (same, hash(same))
    assert plan != plan.extend(1)
    with pytest.raises(dataclasses.FrozenInstanceError):
        plan.shots = (1,)


@pytest.mark.parametrize("scale", [1e-150, 1e-9, 1e150])
def test_the_scale_of_the_hamiltonian_does_not_matter(scale):
    for options in ({}, {"max_circuits": None}, {"reference": [0, 1, 1]}):
        terms = random_terms(20, 3)
        scaled = qml.dot(
            [c * scale for c in terms.values()], [qml.pauli.string_to_pauli_word(w) for w in terms]
        )
        plan, other = (sg.make_plan(h, 500, **options) for h in (operator(terms), scaled))
        assert other.error_bound() / scale == pytest.approx(plan.error_bound(), rel=0.05)


@pytest.mark.parametrize(
    "options",
    [{}, {"max_circuits": None}, {"shot_unit": 10}, {"truncate": True}, {"reference": [0] * 5}],
)
def test_a_precision_gets_close_to_the_least_budget(options):
    built, options = operator(TERMS), {"confidence": 0.98, **options}
    plan = sg.make_plan(built, precision=1.0, **options)
    fewer = sg.make_plan(built, int(plan.total_shots / 1.05) // 10 * 10, **options)
    assert plan.error_bound() == plan.error_bound(0.98) <= 1.0 < fewer.error_bound()


@quiet
def test_truncation_replans_on_the_terms_with_enough_hits():
    terms, options = {w: c**5 for w, c in TERMS.items()}, {"max_circuits": None, "confidence": 0.9}
    first = hits(sg.make_plan(operator(terms), 2000, **options), terms)
    kept = {w: c for w, c in terms.items() if first[w] >= (4 * np.sqrt(np.log(10)) + 2) ** 2}
    assert 0 < len(kept) < len(terms)
    plan = sg.make_plan(operator(terms), 2000, truncate=True, **options)
    second = sg.make_plan(operator(kept), 2000, **options)
    assert (plan.settings, plan.shots) == (second.settings, second.shots)
    assert plan.max_bias == pytest.approx(
        sum(abs(terms[w]) for w, n in hits(plan, terms).items() if not n)
    )
    assert plan.error_bound(method="paper") < sg.make_plan(
        operator(terms), 2000, **options
    ).error_bound(method="paper")


def test_counts_follow_the_sorted_wires_and_the_shots_that_came_back():
    plan = sg.Plan.from_settings(Z("a") + 10 * Z("b") + 100 * X("b"), ["ZZ", "ZX"], [100, 100])
    result = plan.estimate([{"10": 3}, {"00": 0, "01": 1}])
    assert (result.value, result.shots, result.circuits) == ((-3 + 1) / 4 + 10 - 100, 4, 2)
    with pytest.warns(sg.ShadowGroupingWarning, match="No shot came back for 1 of 3 terms"):
        result = plan.estimate([{"00": 1000}, {}])
    assert (result.value, result.circuits) == (11, 1)
    assert 100 < result.error_bound < 102
    assert repr(result).startswith("Estimate(value=11, std_error=0, error_bound=10")


def test_the_round_trip_with_plain_tapes():
    plan = sg.make_plan(hamiltonian(), 30_000, commutation="full")
    state = haar_state(3)
    counts = qml.device("default.qubit", seed=1).execute(
        plan.tapes([qml.StatePrep(state, range(3))])
    )
    energy = np.vdot(state, qml.matrix(hamiltonian(), wire_order=range(3)) @ state).real
    assert abs(plan.estimate(counts).value - energy) < 4 * plan.rmse(state)


PLAN = sg.Plan.from_settings(X(0) @ Z(1) + Z(0), ["XZ", "ZZ"], 5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: PLAN.estimate([{"00": 1}, {"0": 1}]), r"counts\[1\] \(setting 'ZZ'\).*'0'"),
        (lambda: PLAN.estimate([{"0x": 1}, {}]), "setting 'XZ'.*'0x'"),
        (lambda: PLAN.estimate([{3: 1}, {}]), "setting 'XZ'.*key 3"),
        (lambda: PLAN.estimate([{"00": -1}, {}]), "count -1"),
        (lambda: PLAN.estimate([{"00": 0.5}, {}]), "count 0.5"),
        (lambda: PLAN.estimate([{"00": 1}]), "1 entries.*2 settings"),
        (lambda: PLAN.estimate({"00": 1}), "Pass a list"),
        (lambda: PLAN.error_bound(1.0), "confidence=1.0"),
        (lambda: PLAN.error_bound(method="tight"), "method='tight'"),
        (lambda: PLAN.error_bound(0.4, "paper"), "outside Theorem 1"),
        (lambda: PLAN.rmse(np.ones(8)), "4 amplitudes"),
        (lambda: PLAN.rmse(np.ones(4)), "Normalise"),
        (lambda: PLAN.extend(0), "shots=0"),
        (lambda: PLAN.extend(5, max_circuits=1), "max_circuits=1"),
        (lambda: sg.Plan.from_settings(X(0), ["XZ"], [1]), r"settings\[0\]='XZ'"),
        (lambda: sg.Plan.from_settings(X(0), ["X,Z"], [1]), "do not commute"),
        (lambda: sg.Plan.from_settings(X(0), ["X"], [1, 2]), "2 entries"),
        (lambda: sg.Plan.from_settings(X(0), ["X"], [-1]), r"shots\[0\]=-1"),
        (lambda: sg.make_plan(X(0)), "exactly one"),
        (lambda: sg.make_plan(X(0), 10, precision=0.1), "exactly one"),
        (lambda: sg.make_plan(X(0), 10**13), "limit"),
        (lambda: sg.make_plan(X(0), precision=0), "precision=0"),
        (lambda: sg.make_plan(X(0), precision=1e-9), "precision=1e-09.*limit"),
        (lambda: sg.make_plan(np.eye(2), 10), "PennyLane operator"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_too_many_terms_are_refused(monkeypatch):
    monkeypatch.setattr("pl_shadowgrouping.planning.families.MAX_TERMS", 50)
    with pytest.raises(ValueError, match=f"{len(TERMS)} terms, past the limit of 50"):
        sg.make_plan(operator(TERMS), 100)


def assert_nothing_is_cut_off(figure):
    figure.draw_without_rendering()
    drawn = figure.get_tightbbox()
    assert (drawn.min >= 0).all()
    assert (drawn.max <= figure.get_size_inches()).all()
    assert not figure.legends[0].get_window_extent().overlaps(figure.axes[0].bbox)


@pytest.mark.parametrize("commutation", ["qubitwise", "full"])
def test_a_drawing_shows_each_setting_with_its_shots(commutation):
    plan = sg.Plan.from_settings(
        operator({"XXI": 1, "ZZY": 1}),
        ["XYZ", "ZZY", "XXZ,ZZI,IIZ"][: 2 + (commutation == "full")],
        [7, 1200, 30][: 2 + (commutation == "full")],
    )
    figure, axes = plan.draw()
    rows = ["ZZY", "••Z", "XYZ"] if commutation == "full" else ["ZZY", "XYZ"]
    assert "".join(text.get_text() for text in axes.texts) == "".join(rows)
    assert [text.get_text() for text in figure.axes[1].texts] == [
        f"{n:,}" for n in sorted(plan.shots)[::-1]
    ]
    assert axes.figure is figure
    assert_nothing_is_cut_off(figure)


def test_a_drawing_of_800_settings_fits_a_page():
    words = ["".join(row) for row in np.random.default_rng(0).choice(list("XYZ"), (800, 16))]
    plan = sg.Plan.from_settings(operator({words[0]: 1}), words, range(1, 801))
    figure, axes = plan.draw()
    assert (axes.images[0].get_array().shape, len(axes.texts)) == ((800, 16), 0)
    assert max(figure.get_size_inches()) < 12
    assert_nothing_is_cut_off(figure)
