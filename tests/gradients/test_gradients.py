"""Gradients against PennyLane's backpropagation."""

import numpy as np
import optax
import pennylane as qml
import pytest

import pl_shadowgrouping as sg

from ..helpers import (
    PARAMS,
    SHOTS,
    SIGMA,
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

GRADIENT = qml.grad(exact())(trainable())
COEFFS = np.array([0.7, 0.0, -0.4])
TRAINABLE_FORMS = {
    "hamiltonian": lambda c: qml.Hamiltonian(c, [X(0) @ X(1), Z(0), Y(1)]),
    "dot": lambda c: qml.dot(c, [X(0) @ X(1), Z(0), qml.I(0)]) + 0.3 * Y(1),
    "nested": lambda c: ((X(0) + Z(0) * c[1]) * c[0]) @ Z(1) + qml.Hadamard(1) * c[2] ** 2,
}


def combination(coeffs, form="hamiltonian"):
    return qml.expval(TRAINABLE_FORMS[form](coeffs))


@pytest.mark.parametrize("simulate", ["auto", False])
def test_each_shifted_circuit_takes_the_budget(simulate):
    node = qnode()
    with qml.Tracker(node.device) as tracker:
        gradient = qml.grad(sg.shadow_grouping(node, simulate=simulate))(trainable())
    assert_close(gradient, GRADIENT)
    assert tracker.totals["shots"] == (1 + 2 * len(PARAMS)) * SHOTS


def test_jax_grad_jit_and_vmap(jax):
    energy, params = sg.shadow_grouping(qnode()), jax.numpy.array(PARAMS)
    batch = jax.numpy.stack([params, 2 * params])
    assert_close(jax.grad(energy)(params), GRADIENT)
    value, gradient = jax.jit(jax.value_and_grad(energy))(params)
    assert_close((value, gradient), (exact()(PARAMS), GRADIENT))
    assert value.dtype == params.dtype
    for transform in (jax.vmap, lambda f: jax.jit(jax.vmap(f)), lambda f: jax.vmap(jax.grad(f))):
        assert_close(transform(energy)(batch), transform(exact())(batch))


def test_jacobian_with_other_measurements_and_a_shot_vector(jax):
    def measure():
        return qml.expval(hamiltonian()), qml.probs(1), qml.expval(X(2)), qml.var(Z(0))

    energy, params = sg.shadow_grouping(qnode(measure, shots=[SHOTS] * 2)), jax.numpy.array(PARAMS)
    expected = (jax.jacobian(exact(measure))(params),) * 2
    assert_close(jax.jacobian(energy)(params), expected, 2 * SIGMA)
    assert_close(
        jax.jit(jax.jacobian(qml.set_shots(energy, SHOTS)))(params), expected[0], 2 * SIGMA
    )


@pytest.mark.filterwarnings("ignore:Cached execution with finite shots")
def test_hessians(jax):
    energy, params = sg.shadow_grouping(qnode(max_diff=2)), jax.numpy.array(PARAMS)
    expected = jax.hessian(exact())(params)
    assert_close(jax.hessian(energy)(params), expected)
    assert_close(jax.jit(jax.hessian(energy))(params), expected)
    assert_close(qml.jacobian(qml.grad(energy))(trainable()), expected)
    assert_close(qml.gradients.param_shift_hessian(energy)(trainable()), expected)


def test_the_traced_program_does_not_grow_with_the_settings():
    import jax

    def size(settings):
        plan = sg.Plan.from_settings(hamiltonian(), settings, 2700 // len(settings))
        energy = sg.shadow_grouping(qnode(shots=2700), plan=plan)
        return len(str(jax.make_jaxpr(jax.jit(jax.grad(energy)))(PARAMS)).splitlines())

    every = [a + b + c for a in "XYZ" for b in "XYZ" for c in "XYZ"]
    assert size(["XXX", "YYZ", "ZZZ"]) == size(every)


@pytest.mark.parametrize("simulate", ["auto", False])
def test_a_jax_key_seeds_the_device(simulate):
    import jax

    def gradient(key):
        node = qnode(device=qml.device("default.qubit", seed=key))
        return jax.grad(sg.shadow_grouping(node, simulate=simulate))(jax.numpy.array(PARAMS))

    for make_key in (jax.random.PRNGKey, jax.random.key):
        assert_close(gradient(make_key(0)), GRADIENT)
        assert (gradient(make_key(0)) == gradient(make_key(0))).all()
        assert (gradient(make_key(0)) != gradient(make_key(1))).any()
        compiled = [jax.jit(gradient)(make_key(seed)) for seed in (0, 0, 1)]
        assert_close(compiled, [GRADIENT] * 3)
        assert (compiled[0] == compiled[1]).all()
        assert (compiled[0] != compiled[2]).any()


@pytest.mark.parametrize("form", TRAINABLE_FORMS)
def test_trainable_coefficients_even_at_zero(form, jax):
    def measure(coeffs):
        return combination(coeffs, form)

    energy = sg.shadow_grouping(qnode(measure, shots=100 * SHOTS))
    # The energy is quadratic in each coefficient, so central differences are exact.
    node = exact(measure)
    by_coeffs = [(node(PARAMS, COEFFS + e) - node(PARAMS, COEFFS - e)) / 2 for e in np.eye(3)]
    expected = (qml.grad(node, argnums=0)(trainable(), COEFFS), np.array(by_coeffs))
    arrays = jax.numpy.array(PARAMS), jax.numpy.array(COEFFS)
    assert_close(qml.grad(energy)(trainable(), trainable(COEFFS)), expected)
    assert_close(jax.grad(energy, argnums=(0, 1))(*arrays), expected)
    assert_close(jax.jit(jax.grad(energy, argnums=(0, 1)))(*arrays), expected)
    assert_close(qml.grad(energy, argnums=1)(PARAMS, trainable(COEFFS)), expected[1])


def test_traced_coefficients_with_broadcasting_and_other_measurements(jax):
    def measure(coeffs):
        return combination(coeffs), qml.probs(0), qml.expval(Z(2))

    params, coeffs = jax.numpy.array(PARAMS[:, None] + np.arange(3)), jax.numpy.array(COEFFS)
    energy = sg.shadow_grouping(qnode(measure, shots=[SHOTS, SHOTS]))
    assert_close(jax.jit(energy)(params, coeffs), (exact(measure)(params, coeffs),) * 2)


def test_trainable_hermitian_matrix(jax):
    def measure(scale):
        return qml.expval(qml.Hermitian(scale * jax.numpy.array([[1, 0.5j], [-0.5j, 0]]), 1))

    gradient = jax.jit(jax.grad(sg.shadow_grouping(qnode(measure)), argnums=1))(PARAMS.copy(), 0.0)
    assert_close(gradient, exact(lambda: qml.expval(0.5 * (qml.I(1) + Z(1) - Y(1))))(PARAMS))


def test_traced_coefficients_that_are_not_hermitian(jax):
    energy = sg.shadow_grouping(qnode(lambda c: qml.expval(c * (X(0) @ Y(0)))))
    with pytest.raises(ValueError, match="not Hermitian"):
        jax.grad(energy, argnums=1)(PARAMS, 1.0)
    assert np.isnan(jax.jit(energy)(PARAMS.copy(), 1.0))


def test_a_plan_serves_while_its_coefficients_train(jax):
    plan = sg.make_plan(TRAINABLE_FORMS["hamiltonian"]([1.0, 1.0, 1.0]), SHOTS)
    energy, coeffs = sg.shadow_grouping(qnode(combination), plan=plan), jax.numpy.array(COEFFS)
    assert_close(
        (energy(PARAMS, coeffs), jax.jit(energy)(PARAMS.copy(), coeffs)),
        (exact(combination)(PARAMS, coeffs),) * 2,
    )


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_torch(dtype):
    torch = pytest.importorskip("torch")
    inputs = [
        torch.tensor(v, dtype=getattr(torch, dtype), requires_grad=True) for v in (PARAMS, COEFFS)
    ]
    energy = sg.shadow_grouping(qnode(combination, shots=100 * SHOTS))
    energy(*inputs).backward()
    expected = qml.grad(exact(combination))(trainable(), trainable(COEFFS))
    assert_close(tuple(value.grad.numpy() for value in inputs), expected)
    assert_close(torch.autograd.grad(energy(PARAMS, inputs[1]), inputs[1])[0].numpy(), expected[1])


def test_torch_layer():
    torch = pytest.importorskip("torch")

    def circuit(inputs, weights):
        qml.AngleEmbedding(inputs, range(3))
        qml.BasicEntanglerLayers(weights, range(3), rotation=qml.RY)
        return qml.expval(hamiltonian()), qml.expval(X(0))

    def outputs_and_gradient(node):
        torch.manual_seed(0)
        layer = qml.qnn.TorchLayer(node, {"weights": (1, 3)})
        outputs = layer(torch.rand(4, 3))
        outputs.mean().backward()
        return outputs.detach().numpy(), layer.weights.grad.numpy()

    node = qml.QNode(circuit, qml.device("default.qubit", seed=1))
    sampled = sg.shadow_grouping(qml.set_shots(node, SHOTS))
    assert_close(outputs_and_gradient(sampled), outputs_and_gradient(node), 2 * SIGMA)


def test_param_shift_transform():
    energy = sg.shadow_grouping(qnode())
    assert_close(qml.gradients.param_shift(energy)(trainable()), GRADIENT)
    assert_close(qml.gradients.param_shift(energy, broadcast=True)(trainable()), GRADIENT)
    with pytest.raises(ValueError, match="cannot differentiate the Hamiltonian's coefficients"):
        qml.gradients.param_shift(sg.shadow_grouping(qnode(combination)))(
            trainable(), trainable(COEFFS)
        )


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("finite-diff", {"h": 0.3, "approx_order": 2, "strategy": "center"}),
        ("spsa", {"h": 0.3, "num_directions": 3, "sampler_rng": 5}),
    ],
)
def test_numerical_gradients_match_their_exact_counterparts(method, options):
    settings = {"diff_method": method, "gradient_kwargs": options}
    gradient = qml.grad(sg.shadow_grouping(qnode(**settings)))(trainable())
    assert_close(gradient, qml.grad(exact(**settings))(trainable()), SIGMA / 0.3)


@pytest.mark.parametrize(
    "make",
    [
        lambda: qml.GradientDescentOptimizer(0.3),
        lambda: qml.AdamOptimizer(0.2),
        lambda: qml.QNGOptimizer(0.1, lam=0.01),
        lambda: qml.MomentumQNGOptimizer(0.05, momentum=0.3, lam=0.01),
    ],
)
def test_pennylane_optimizers_follow_the_exact_path(make):
    def train(node):
        optimizer, params = make(), trainable()
        for _ in range(4):
            params, _ = optimizer.step_and_cost(node, params)
        return params

    target = train(exact())
    assert np.abs(target - PARAMS).max() > 0.3
    # Four steps, each of at most 0.4 times the gradient's error.
    assert_close(train(sg.shadow_grouping(qnode(shots=10 * SHOTS))), target, SIGMA)


def test_optax_under_jit(jax):
    def train(node):
        optimizer = optax.sgd(0.3, momentum=0.5)

        def step(carry, _):
            updates, state = optimizer.update(jax.grad(node)(carry[0]), carry[1])
            return (optax.apply_updates(carry[0], updates), state), None

        params = jax.numpy.array(PARAMS)
        return jax.lax.scan(step, (params, optimizer.init(params)), length=4)[0][0]

    assert_close(train(sg.shadow_grouping(qnode(shots=10 * SHOTS))), train(exact()), SIGMA)


@pytest.mark.parametrize("method", ["backprop", "adjoint", "hadamard"])
def test_methods_that_need_the_state_are_refused(method):
    energy = qml.set_shots(sg.shadow_grouping(exact(diff_method=method)), SHOTS)
    for refused in (energy, sg.shadow_grouping(qnode()).update(diff_method=method)):
        with pytest.raises(qml.exceptions.QuantumFunctionError, match=f"{method}.*parameter-shift"):
            qml.grad(refused)(trainable())


def test_an_optimizer_that_samples_terms_itself_is_refused():
    optimizer = qml.ShotAdaptiveOptimizer(min_shots=10, term_sampling="weighted_random_sampling")
    with pytest.raises(ValueError, match="without shadow_grouping"):
        optimizer.step(sg.shadow_grouping(qnode()), trainable())


def test_a_compiled_energy_takes_new_shots_when_only_coefficients_are_traced(jax):
    node = qnode(combination, prepare=lambda _: ansatz(PARAMS))
    energy = jax.jit(sg.shadow_grouping(node), static_argnums=0)
    values = [energy(None, jax.numpy.array(COEFFS)) for _ in range(2)]
    assert values[0] != values[1]
    assert_close(values, [exact(combination)(PARAMS, COEFFS)] * 2)


@pytest.mark.filterwarnings("ignore:Cached execution with finite shots")
def test_mixed_second_derivatives_by_gates_and_coefficients():
    def mixed(node):
        return qml.jacobian(qml.grad(node, argnums=0), argnums=1)(trainable(), trainable(COEFFS))

    expected = [qml.grad(exact(combination), argnums=0)(trainable(), unit) for unit in np.eye(3)]
    energy = sg.shadow_grouping(qnode(combination, shots=100 * SHOTS, max_diff=2))
    assert_close(mixed(energy), np.transpose(expected))


@pytest.mark.parametrize(
    ("device", "method"), [("default.qubit", "tree-traversal"), ("lightning.qubit", "one-shot")]
)
def test_mid_circuit_measurements_under_jit(device, method):
    import jax

    def prepare(params):
        ansatz(params)
        qml.cond(qml.measure(1), qml.RX)(0.8, 2)

    def postselect(params):
        ansatz(params)
        qml.measure(2, postselect=0)

    options, sigma = {"device": device, "shots": 600, "mcm_method": method}, 2.9 / np.sqrt(300)
    gradient = jax.jit(jax.grad(sg.shadow_grouping(qnode(prepare=prepare, **options))))
    assert_close(gradient(PARAMS.copy()), qml.grad(exact(prepare=prepare))(trainable()), sigma)
    energy = jax.jit(sg.shadow_grouping(qnode(prepare=postselect, **options)))
    assert_close(energy(PARAMS.copy()), exact(prepare=postselect)(PARAMS), sigma)


@pytest.mark.filterwarnings("error::pl_shadowgrouping.ShadowGroupingWarning")
def test_the_shift_rule_is_not_trusted_after_postselection():
    def prepare(params):
        ansatz(params)
        qml.measure(2, postselect=1)

    energy = sg.shadow_grouping(qnode(prepare=prepare, mcm_method="deferred"))
    assert_close(energy(trainable()), exact(prepare=prepare)(PARAMS), 2 * SIGMA)
    shifted = qml.grad(exact(prepare=prepare, diff_method="parameter-shift"))(trainable())
    for differentiate in (qml.grad, qml.gradients.param_shift):
        with pytest.warns(sg.ShadowGroupingWarning, match="postselects"):
            assert_close(differentiate(energy)(trainable()), shifted, 2 * SIGMA)
    with pytest.raises(ValueError, match="postselects"):
        sg.estimate_gradient(energy)(PARAMS)
