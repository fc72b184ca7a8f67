"""Operators that are not Hermitian, against ⟨ψ|A|ψ⟩ from their matrices."""

import numpy as np
import pennylane as qml
import pytest

import pl_shadowgrouping as sg
from benchmarks.observables import density_matrix

from ..helpers import PARAMS, X, Y, Z, ansatz, qnode
from .test_many_observables import excited


def lowering():
    return X(0) @ X(1) + 1j * Y(1) + (0.5 - 0.3j) * Z(0) + 2j * qml.I(0)


def mean(operator, params=PARAMS, prepare=ansatz):
    state = qml.matrix(prepare, wire_order=range(4))(params)[:, 0]
    return state.conj() @ qml.matrix(operator, wire_order=range(4)) @ state


def measuring(make, **options):
    return qnode(lambda: qml.expval(make()), **options)


@pytest.mark.parametrize(
    "make",
    [
        lowering,
        lambda: X(1) @ Z(1),
        lambda: qml.commutator(X(0) @ X(1), Z(0)),
        lambda: qml.T(1) @ Z(0),
        lambda: qml.RX(0.7, 1),
        lambda: qml.QubitUnitary(qml.matrix(qml.ISWAP([0, 1])), [0, 2]),
        lambda: qml.Projector([1, 0], [0, 1]) + 1j * qml.Projector([0], [2]),
        lambda: qml.Hamiltonian([1j, 2.0], [Y(1), Z(0)]),
        lambda: Z(0) + 1j * qml.I(0),
        lambda: 1e-12j * Y(1),
    ],
)
def test_values(make):
    result = sg.estimate(measuring(make))(PARAMS)
    assert type(result.value) is complex
    assert abs(complex(result) - mean(make())) < min(3.5 * result.std_error, result.error_bound)
    assert result.covariance.shape == (2, 2)
    assert np.trace(result.covariance) == pytest.approx(result.std_error**2)


def test_hermitian_operators_stay_real_beside_complex_ones():
    def measure():
        cancelling = qml.sum(qml.S(0), qml.adjoint(qml.S(0)))
        operators = {"a": (1 + 1e-12j) * Z(0), "b": lowering(), "c": cancelling}
        return {name: qml.expval(operator) for name, operator in operators.items()}

    result = sg.estimate(qnode(measure))(np.transpose([PARAMS, -PARAMS]))
    assert [value.dtype for value in result.value.values()] == [float, complex, float]
    assert result.value["b"][1] == pytest.approx(mean(lowering(), -PARAMS), abs=0.05)
    variances = np.add.reduceat(result.covariance.diagonal(), [0, 1, 2, 4, 6, 7])
    assert variances == pytest.approx(np.concatenate([*result.std_error.values()]) ** 2)
    assert "j" in repr(result)


@pytest.mark.parametrize("options", [{}, {"symmetry": "auto"}])
def test_a_complex_density_matrix(options):
    def prepare(params):
        excited(params)
        qml.PhaseShift(0.9, 2)

    operators = [element.operation() for element in density_matrix(4, hermitian=False)]
    node = qnode(lambda: list(map(qml.expval, operators)), prepare=prepare)
    result, truth = (
        sg.estimate(node, **options)(PARAMS),
        [mean(o, PARAMS, prepare) for o in operators],
    )
    assert np.abs(np.imag(truth)).max() > 0.1
    assert (
        np.abs(np.subtract(result.value, truth)) <= np.multiply(4, result.std_error) + 1e-9
    ).all()


def test_each_part_s_bound_takes_half_of_the_chance_unless_it_is_alone():
    def bounds(measure, confidence):
        return sg.estimate(qnode(measure), confidence=confidence)(PARAMS).error_bound

    parts = bounds(lambda: (qml.expval(Z(0)), qml.expval(X(2))), 0.95)
    assert bounds(lambda: qml.expval(Z(0) + 1j * X(2)), 0.9) == pytest.approx(np.hypot(*parts))
    alone = bounds(lambda: qml.expval(X(2)), 0.9)
    assert bounds(lambda: qml.expval(3 * qml.I(2) + 1j * X(2)), 0.9) == pytest.approx(alone)


@pytest.mark.parametrize(
    "ratio", [1, *(pytest.param(r, marks=pytest.mark.slow) for r in (0.01, 30))]
)
@pytest.mark.parametrize(("goal", "field"), [("std_error",) * 2, ("precision", "error_bound")])
def test_rounds_meet_the_goal_in_the_plane_with_little_to_spare(goal, field, ratio):
    operator, limit = Z(1) + 1j * ratio * Y(1), 0.01 * max(ratio, 1)
    result = sg.estimate(measuring(lambda: operator), **{goal: limit})(PARAMS)
    assert 0.8 * limit < getattr(result, field) <= limit
    assert abs(result.value - mean(operator)) < result.error_bound


def finite_differences(function, point):
    steps = 1e-5 * np.eye(len(point))
    return np.array([function(point + step) - function(point - step) for step in steps]) / 2e-5


@pytest.mark.parametrize("options", [{}, {"std_error": 0.02}])
def test_gradient(options):
    result = sg.estimate_gradient(measuring(lowering), **options)(PARAMS)
    truth = finite_differences(lambda params: mean(lowering(), params), PARAMS)
    assert (np.abs(result.value - truth) <= 3.5 * result.std_error + 1e-8).all()
    assert result.covariance.shape == (6, 6)


@pytest.mark.parametrize(
    "framework", ["autograd", *(pytest.param(f, marks=pytest.mark.slow) for f in ("jax", "torch"))]
)
@pytest.mark.parametrize("phase", [0.0, 0.6])
@pytest.mark.parametrize("constant", [0, 0.5j])
def test_gradient_by_a_complex_coefficient_even_where_it_is_real(framework, phase, constant):
    pytest.importorskip(framework)

    def operator(x):
        return qml.s_prod(qml.math.exp(1j * x[3]), Z(0)) + constant * Y(1)

    node = qml.QNode(
        lambda x: ansatz(x) or qml.expval(operator(x)),
        qml.device("default.qubit", seed=1),
        shots=4000,
    )
    point = np.append(PARAMS, phase)
    marked = {} if framework == "jax" else {"requires_grad": True}
    result = sg.estimate_gradient(node)(qml.math.asarray(point, like=framework, **marked))
    truth = finite_differences(lambda x: mean(operator(x), x), point)
    assert (np.abs(result.value - truth) <= 4 * result.std_error + 1e-5).all()


def test_a_trained_hermitian_matrix_has_a_real_gradient():
    def circuit(x):
        ansatz(x)
        return qml.expval(qml.Hermitian(x[0] * qml.matrix(Y(0)) + np.diag([1, 2]), 1))

    node = qml.QNode(circuit, qml.device("default.qubit", seed=1), shots=1000)
    assert sg.estimate_gradient(node)(PARAMS).value.dtype == float


def test_a_plan_for_its_terms_serves_and_a_dry_run_counts():
    plan = sg.make_plan(X(0) @ X(1) + Y(1) + Z(0), 20_000)
    estimator = sg.estimate(measuring(lowering), plan=plan)
    assert estimator(PARAMS).value == pytest.approx(mean(lowering()), abs=0.06)
    assert sg.dry_run(estimator)(PARAMS).circuits == len(plan.shots)


def test_the_decorator_and_minimize_refuse():
    for call in (lambda n: sg.shadow_grouping(n)(PARAMS), lambda n: sg.minimize(n, PARAMS)):
        with pytest.raises(ValueError, match="not Hermitian"):
            call(measuring(lowering))
