"""Bare tapes, batches and pipelines, which have no second stage."""

import numpy as np
import pennylane as qml
import pytest

import pl_shadowgrouping as sg

from ..helpers import (
    PARAMS,
    SHOTS,
    SIGMA,
    X,
    Z,
    ansatz,
    assert_close,
    exact,
    hamiltonian,
    qnode,
    trainable,
)


def tape(params=PARAMS, measurements=None, shots=SHOTS):
    operations = qml.tape.make_qscript(ansatz)(params).operations
    return qml.tape.QuantumScript(
        operations, measurements or [qml.expval(hamiltonian())], shots=shots
    )


def run(transformed, device=None, **options):
    tapes, combine = transformed
    return combine(qml.execute(tapes, device or qml.device("default.qubit", seed=3), **options))


@pytest.mark.parametrize("name", ["default.qubit", "lightning.qubit", "default.mixed"])
@pytest.mark.parametrize("options", [{}, {"commutation": "full", "reference": [0, 0, 1]}])
def test_a_tape_spends_its_budget(name, options):
    device = qml.device(name, wires=3, seed=1)
    with qml.Tracker(device) as tracker:
        value = run(sg.shadow_grouping(tape(), **options), device)
    assert_close(value, exact()(PARAMS))
    assert tracker.totals["shots"] == SHOTS


def test_batches_and_pipelines():
    batch, expected = [tape(), tape(2 * PARAMS)], (exact()(PARAMS), exact()(2 * PARAMS))
    assert_close(run(sg.shadow_grouping(batch)), expected)
    for pipeline in (
        qml.CompilePipeline(qml.transforms.cancel_inverses, sg.shadow_grouping(max_circuits=4)),
        sg.shadow_grouping(qml.CompilePipeline(qml.transforms.cancel_inverses), max_circuits=4),
    ):
        assert_close(run(pipeline(batch)), expected)
        assert_close(pipeline(qnode())(PARAMS), expected[0])


@pytest.mark.parametrize("name", ["default.qubit", "reference.qubit"])
def test_structure_with_shot_vectors_and_broadcasting(name):
    def measure():
        return qml.probs(0), qml.expval(hamiltonian()), qml.expval(X(1) + 2 * qml.I(1))

    params = PARAMS[:, None] + np.arange(2)
    transformed = sg.shadow_grouping(tape(params, measure(), [SHOTS, SHOTS]))
    result = run(transformed, qml.device(name, seed=1))
    assert_close(result, (exact(measure)(params),) * 2, 2 * SIGMA)


def test_identity_alone():
    assert run(sg.shadow_grouping(tape(measurements=[qml.expval(3 * qml.I(0))]))) == 3


def energy_of(params, scale):
    measurements = [qml.expval(hamiltonian() + qml.s_prod(scale, Z(1)))]
    return run(sg.shadow_grouping(tape(params, measurements)), diff_method="parameter-shift")


def expected_gradient():
    node = exact(lambda scale: qml.expval(hamiltonian() + qml.s_prod(scale, Z(1))))
    return qml.grad(node)(trainable(), trainable(0.3))


def test_autograd_through_gates_and_coefficients():
    assert_close(qml.grad(energy_of)(trainable(), trainable(0.3)), expected_gradient(), 2 * SIGMA)


def test_jax_through_gates_and_coefficients(jax):
    gradient = jax.jit(jax.grad(energy_of, argnums=(0, 1)))(jax.numpy.array(PARAMS), 0.3)
    assert_close(gradient, expected_gradient(), 2 * SIGMA)


def test_torch_through_gates_and_coefficients():
    torch = pytest.importorskip("torch")
    inputs = [torch.tensor(value, requires_grad=True) for value in (PARAMS, 0.3)]
    energy_of(*inputs).backward()
    assert_close(tuple(value.grad.numpy() for value in inputs), expected_gradient(), 2 * SIGMA)


def test_a_gradient_transform_may_follow():
    original = tape().copy(trainable_params=[0, 2])
    [gradient] = run((sg.shadow_grouping + qml.gradients.param_shift)([original]))
    assert_close(gradient, tuple(qml.grad(exact())(trainable())[[0, 2]]))
