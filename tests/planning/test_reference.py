"""What is known of the state saves shots and never biases."""

import numpy as np
import pennylane as qml
import pytest

import pl_shadowgrouping as sg
from benchmarks.hamiltonians import model
from benchmarks.measuring import haar_state, state_qnode

from ..helpers import X, Z, exact_moments, operator, random_terms

BUILT = operator(random_terms(30, 3))


def earlier():
    return sg.estimate(state_qnode(BUILT, haar_state(3, seed=5), 3000))()


@pytest.mark.parametrize(
    "reference",
    [
        lambda: np.array([1, 0, 1]),
        lambda: "110",
        lambda: haar_state(3, 9),
        lambda: np.eye(8) / 8,
        earlier,
    ],
)
@pytest.mark.parametrize("options", [{}, {"commutation": "full"}, {"max_circuits": None}])
def test_the_estimate_is_exactly_unbiased_for_another_state(reference, options):
    plan, state = sg.make_plan(BUILT, 300, reference=reference(), **options), haar_state(3)
    energy = np.vdot(state, qml.matrix(BUILT, wire_order=range(3)) @ state).real
    assert exact_moments(plan, state)[0] == pytest.approx(energy, abs=1e-10)


def test_a_setting_without_variance_gets_fewer_shots():
    built, state = X(0) + 1.5 * Z(0) @ Z(1) - 3 * Z(0), np.eye(4)[1]
    plain, informed = (sg.make_plan(built, 10_000, reference=r) for r in (None, [0, 1]))
    for plan in (plain, informed):  # only X varies in this state
        assert plan.rmse(state) == pytest.approx(plan.shots[plan.settings.index("XZ")] ** -0.5)
    assert informed.rmse(state) < plain.rmse(state)


@pytest.mark.parametrize(
    ("name", "commutation"), [("Hubbard", "qubitwise"), ("Heisenberg in a field", "full")]
)
def test_an_earlier_estimate_helps_without_chemistry(name, commutation):
    problem, options = model(name), {"commutation": commutation}
    state = problem.ground[1]
    before = sg.estimate(state_qnode(problem.operator(), state, 100_000), **options)()
    plain, informed = (
        sg.make_plan(problem.sentence, 100_000, reference=r, **options) for r in (None, before)
    )
    assert informed.rmse(state) < 0.98 * plain.rmse(state)


def test_missing_circuits_leave_the_other_terms_unbiased():
    built = Z(0) + 0.5 * Z(0) @ Z(1) + 0.4 * Z(0) @ X(1)
    plan = sg.make_plan(built, 1000, reference=haar_state(2))
    counts = [{"00": 10} if setting == "ZZ" else {} for setting in plan.settings]
    with pytest.warns(sg.ShadowGroupingWarning):
        assert plan.estimate(counts).value == pytest.approx(1.5)


def test_a_changed_array_is_not_served_from_the_cache():
    bits = np.array([0, 0, 0])
    first = sg.make_plan(BUILT, 1000, reference=bits)
    bits[0] = 1
    assert (
        sg.make_plan(BUILT, 1000, reference=bits)
        == sg.make_plan(BUILT, 1000, reference=[1, 0, 0])
        != first
    )


@pytest.mark.parametrize(
    ("reference", "message"),
    [
        (lambda: [0, 2, 1], "not all zeros and ones"),
        (lambda: [0, 1], "3 bits"),
        (lambda: "hartree-fock", "not an array of numbers"),
        (lambda: np.ones(8), "Normalise"),
        (lambda: sg.Estimate(1.0, 0.1, 0.3, 0.95, 10, 1), "does not hold the outcomes"),
        (lambda: sg.make_plan(Z(0), 1).estimate([{"0": 1}]), r"measured on wires \[0\]"),
    ],
)
def test_bad_references(reference, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sg.make_plan(BUILT, 100, reference=reference())


def test_tuned_shares_are_not_used_for_other_coefficients():
    terms = random_terms(30, 3)
    terms |= dict.fromkeys(list(terms)[::3], 1e-7)
    words, state = list(map(qml.pauli.string_to_pauli_word, terms)), haar_state(3)
    plan = sg.make_plan(qml.dot(list(terms.values()), words), 5000, reference=state)
    trained = qml.Hamiltonian(qml.numpy.ones(len(words)), words)
    result = sg.estimate(state_qnode(trained, state, 5000), plan=plan)()
    grouped_mean = sg.Plan.from_settings(trained, plan.settings, plan.shots)
    assert result.std_error == pytest.approx(grouped_mean.rmse(state), rel=0.3)
