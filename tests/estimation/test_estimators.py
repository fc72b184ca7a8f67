"""`estimate` and `estimate_gradient`."""

import numpy as np
import pennylane as qml
import pytest

import pl_shadowgrouping as sg

from ..helpers import (
    PARAMS,
    SHOTS,
    X,
    Y,
    Z,
    ansatz,
    assert_close,
    exact,
    hamiltonian,
    qnode,
    trainable,
)


def assert_covers(result, expected):
    """Every component is within its bound, which is neither empty nor vast."""
    assert np.shape(result.value) == np.shape(result.error_bound) == np.shape(expected)
    errors, bounds = np.abs(np.subtract(result.value, expected)), np.array(result.error_bound)
    assert (errors <= 4 * np.array(result.std_error) + 1e-6).all()
    assert (errors <= bounds + 1e-6).all()
    assert (bounds <= 8 * np.array(result.std_error)).all()


@pytest.mark.parametrize("simulate", ["auto", False])
def test_estimate_uses_the_transforms_options_and_shots(simulate):
    options = {"shot_unit": 100, "max_circuits": 3, "simulate": simulate}
    result = sg.estimate(sg.shadow_grouping(qnode(), confidence=0.9, **options))(PARAMS)
    assert result.value == pytest.approx(sg.shadow_grouping(qnode(), **options)(PARAMS))
    assert result == sg.estimate(qnode(), confidence=0.9, **options)(trainable())
    assert (result.confidence, result.shots, result.circuits) == (0.9, SHOTS, 3)
    assert_covers(result, exact()(PARAMS))
    plan = sg.make_plan(hamiltonian(), SHOTS, shot_unit=100, max_circuits=3)
    assert result.std_error == pytest.approx(
        plan.rmse(exact(qml.state, device=qml.device("default.qubit"))(PARAMS)), rel=0.05
    )


def test_fields_follow_the_return_structure():
    def measure():
        return qml.expval(hamiltonian()), qml.expval(X(0) + Y(1))

    params = PARAMS[:, None] + np.arange(2)
    result = sg.estimate(qnode(measure, shots=[SHOTS, 2 * SHOTS]))(params)
    assert_covers(result, (exact(measure)(params),) * 2)
    assert result.shots == 2 * 3 * SHOTS


def test_errors_go_through_linear_transforms():
    pytest.importorskip("pennylane.noise")

    def mitigated(extrapolate):
        return qml.noise.mitigate_with_zne(qnode(), [1, 3], qml.noise.fold_global, extrapolate)

    plain = sg.estimate(qnode())(PARAMS)
    result = sg.estimate(mitigated(qml.noise.richardson_extrapolate))(PARAMS)
    assert_covers(result, exact()(PARAMS))
    assert result.std_error == pytest.approx(np.hypot(1.5, 0.5) * plain.std_error, rel=0.05)
    with pytest.raises(ValueError, match="not linear"):
        sg.estimate(mitigated(qml.noise.exponential_extrapolate))(PARAMS)


def test_terms_that_a_transform_split_keep_their_covariance():
    def prepare(_):
        qml.Hadamard(0), qml.CNOT([0, 1])

    node = qml.transforms.split_to_single_terms(
        qnode(lambda: qml.expval(Z(0) + Z(1)), prepare=prepare)
    )
    assert sg.estimate(node)(None).std_error == pytest.approx(2 / np.sqrt(SHOTS), rel=0.01)


def test_a_constant_is_exact():
    node = qnode(lambda: qml.expval(2 * qml.I(0)))
    for estimator in (sg.estimate(node), sg.estimate(node, precision=0.1)):
        assert estimator(PARAMS) == sg.Estimate(2.0, 0.0, 0.0, 0.95, 0, 0)
    assert not sg.estimate_gradient(node)(PARAMS).value.any()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"simulate": False},
        {"commutation": "full"},
        {"shot_unit": 100},
        {"max_circuits": None},
        {"truncate": True},
    ],
)
def test_rounds_stop_soon_after_the_precision_is_met(options):
    node = exact()
    with qml.Tracker(node.device) as tracker:
        result = sg.estimate(node, precision=0.01, confidence=0.98, **options)(PARAMS)
    assert 0.008 < result.error_bound <= 0.01
    assert (result.shots, result.circuits) == (
        tracker.totals["shots"],
        tracker.totals["executions"],
    )
    assert_covers(result, exact()(PARAMS))


def test_zero_variance_is_certified_with_few_shots():
    node = exact(lambda: qml.expval(Z(0) + Z(1)), prepare=lambda _: None)
    result = sg.estimate(node, precision=1e-3)(None)
    assert (result.value, result.error_bound <= 1e-3) == (pytest.approx(2), True)
    assert result.shots < 10**5  # Hoeffding's inequality takes 3·10^7


@pytest.mark.parametrize("max_shots", [7, 30_001])
def test_max_shots_is_never_exceeded(max_shots):
    with pytest.warns(sg.ShadowGroupingWarning, match="short of precision"):
        result = sg.estimate(exact(), precision=1e-4, max_shots=max_shots)(PARAMS)
    assert result.shots == max_shots
    assert abs(result.value - exact()(PARAMS)) < result.error_bound < 30 / np.sqrt(max_shots)


@pytest.mark.parametrize("failure", [ConnectionError, KeyboardInterrupt])
def test_finished_rounds_survive_a_failure(failure):
    class Flaky(qml.devices.DefaultQubit):
        def execute(self, circuits, execution_config=None):
            if estimator.partial_estimate and estimator.partial_estimate.shots > 500:
                raise failure
            return super().execute(circuits, execution_config)

    device = Flaky(seed=1)
    estimator = sg.estimate(exact(device=device), precision=1e-3)
    with qml.Tracker(device) as tracker, pytest.raises(failure) as caught:
        estimator(PARAMS)
    partial = caught.value.partial_estimate
    assert (partial, partial.shots) == (estimator.partial_estimate, tracker.totals["shots"])
    assert abs(partial.value - exact()(PARAMS)) < partial.error_bound < 1


def layered(weights, shift=0.0):
    qml.StronglyEntanglingLayers(weights**2 + shift, range(3))
    qml.DoubleExcitation(2 * weights[0, 0, 0], range(4))


def test_gradient_through_classical_processing_and_templates():
    weights = np.random.default_rng(0).normal(size=(1, 3, 3))
    node = qnode(prepare=layered)
    with qml.Tracker(node.device) as tracker:
        result = sg.estimate_gradient(node, confidence=0.999)(weights)
    assert_covers(result, qml.grad(exact(prepare=layered))(trainable(weights)))
    assert result.shots == tracker.totals["shots"] == (9 * 2 + 4) * SHOTS


def test_gradient_errors_are_those_of_the_shift_rule():
    result, plan = (
        sg.estimate_gradient(qnode(), shifts="separate")(PARAMS),
        sg.make_plan(hamiltonian(), SHOTS),
    )
    state = exact(qml.state, device=qml.device("default.qubit"))
    for error, shift in zip(result.std_error, np.pi / 2 * np.eye(3), strict=True):
        expected = np.hypot(plan.rmse(state(PARAMS + shift)), plan.rmse(state(PARAMS - shift))) / 2
        assert error == pytest.approx(expected, rel=0.05)


def with_coefficients(coeffs):
    return qml.expval(qml.Hamiltonian(coeffs, [X(0) @ X(1), Z(0), Y(1)]))


@pytest.mark.parametrize("framework", ["autograd", "jax", "torch"])
def test_gradient_by_gates_and_coefficients(framework):
    coeffs = np.array([0.7, 0.0, -0.4])
    pytest.importorskip(framework)
    arrays = [qml.math.asarray(values, like=framework) for values in (PARAMS, coeffs)]
    result = sg.estimate_gradient(qnode(with_coefficients), argnums=(0, 1), confidence=0.999)(
        *arrays
    )
    assert_covers(result, qml.grad(exact(with_coefficients))(trainable(), trainable(coeffs)))
    assert isinstance(result.value, tuple)


def test_gradient_of_nested_parameters_to_a_precision():
    def prepare(params):
        ansatz([params["a"], *params["b"]])

    result = sg.estimate_gradient(exact(prepare=prepare), precision=0.02)(
        {"a": 0.4, "b": PARAMS[1:]}
    )
    assert_close(
        np.append(result.value["a"], result.value["b"]), qml.grad(exact())(trainable()), 0.02 / 4
    )
    assert max(result.error_bound["a"], *result.error_bound["b"]) <= 0.02


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sg.estimate(ansatz), "not a QNode"),
        (lambda: sg.estimate(exact())(PARAMS), "qml.set_shots"),
        (lambda: sg.estimate(qnode(lambda: qml.probs(0)))(PARAMS), "qml.expval of operators only"),
        (lambda: sg.estimate(qnode(), precision=-1), "precision=-1"),
        (lambda: sg.estimate(qnode(), max_shots=10), "max_shots=10"),
        (
            lambda: sg.estimate(qnode(), precision=0.1, max_circuits=1, truncate=True)(PARAMS),
            "out of reach",
        ),
        (lambda: sg.estimate(qnode(), precision=1, plan=sg.make_plan(X(0), 1)), "cannot use plan="),
        (lambda: sg.estimate(qml.gradients.param_shift(qnode())), "returns no energy"),
        (lambda: sg.estimate_gradient(qnode(), argnums=1)(PARAMS), "argnums=1"),
        (lambda: sg.estimate_gradient(qnode(shots=[10, 10]))(PARAMS), "one energy"),
        (lambda: pytest.importorskip("jax").jit(sg.estimate(qnode()))(PARAMS), "jax.jit"),
    ],
)
def test_bad_uses(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
