"""The expansion around a basis state, against PennyLane's exact energies."""

import numpy as np
import pennylane as qml
import pytest

from pl_shadowgrouping.training.expansion import free_step
from pl_shadowgrouping.workflow.objective import objective_of

from ..helpers import X, Y, Z, operator, random_terms
from .problems import hydrogen_chain


def expansion_of(circuit, start):
    return objective_of(qml.QNode(circuit, qml.device("default.qubit")), [start]).facts.expansion


def exact_derivatives(circuit, size, step=1e-3):
    energy, steps = qml.QNode(circuit, qml.device("default.qubit")), step * np.eye(size)
    gradient = [(energy(a) - energy(-a)) / (2 * step) for a in steps]
    hessian = [
        [energy(a + b) - energy(a - b) - energy(b - a) + energy(-a - b) for a in steps]
        for b in steps
    ]
    return np.array(gradient), np.array(hessian) / (4 * step**2)


FIXED = [
    lambda w: qml.Hadamard(w[0]),
    lambda w: qml.S(w[0]),
    lambda w: qml.CNOT(w[:2]),
    lambda w: qml.ISWAP(w[:2]),
    lambda w: qml.RY(np.pi / 2, w[0]),
]
TRAINED = [
    lambda t, w: qml.RX(t, w[0]),
    lambda t, w: qml.adjoint(qml.RY(-2 * t, w[0])),
    lambda t, w: qml.CRZ(t, w[:2]),
    lambda t, w: qml.IsingXY(t, w[:2]),
    lambda t, w: qml.DoubleExcitation(t, w),
    lambda t, w: qml.FermionicSingleExcitation(t, w[:3]),
]


@pytest.mark.parametrize("seed", range(6))
def test_it_has_the_exact_gradient_and_hessian(seed):
    hamiltonian = operator(random_terms(60, 4, seed))

    def circuit(params):
        rng = np.random.default_rng(seed)
        qml.BasisState(rng.integers(2, size=4), range(4))
        for k, trained in enumerate(rng.permutation(TRAINED)):
            rng.choice(FIXED)(rng.permutation(4).tolist())
            trained(params[k % 3], rng.permutation(4).tolist())
        return qml.expval(hamiltonian)

    found, (gradient, hessian) = expansion_of(circuit, np.zeros(3)), exact_derivatives(circuit, 3)
    assert np.abs(hessian).max() > 0.1
    np.testing.assert_allclose(found.gradient, gradient, atol=1e-3)
    np.testing.assert_allclose(found.hessian, hessian, atol=1e-3)


@pytest.mark.parametrize(
    "gates",
    [
        lambda t: (qml.RX(0.3, 0), qml.RY(t, 0)),
        lambda t: (qml.T(0), qml.RY(t, 0)),
        lambda t: qml.RY(t + 0.1, 0),
        lambda t: qml.RY(t**2 + t, 0),
        lambda t: (qml.RY(t, 0), qml.BitFlip(0.1, 0)),
    ],
)
def test_there_is_none_where_zero_is_no_basis_state_or_angles_are_not_linear(gates):
    def circuit(angle):
        gates(angle)
        return qml.expval(X(0) + Z(0))

    assert expansion_of(circuit, 0.0) is None


def test_the_free_step_is_exact_for_one_gate():
    def circuit(angle):
        qml.RY(3 * angle, 0)
        return qml.expval(0.9 * X(0) - 0.4 * Z(0))

    [step], _ = free_step(expansion_of(circuit, 0.0))
    assert 3 * step == pytest.approx(-np.arctan2(0.9, 0.4), abs=1e-4)


@pytest.mark.slow
def test_frozen_excitations_have_no_slope_wherever_the_others_are():
    problem = hydrogen_chain(4, 1.7)
    frozen = expansion_of(problem.qnode().func, np.zeros(problem.size)).frozen
    slopes = problem.gradient(np.random.default_rng(0).normal(0, 0.5, problem.size) * ~frozen)
    assert frozen.sum() == 12  # those that change the parity under inversion
    assert np.abs(slopes[frozen]).max() < 1e-9 < np.abs(slopes[~frozen]).min()


@pytest.mark.parametrize(
    ("start", "shared", "frozen"),
    [([0, 0, 0], False, [0, 1, 1]), ([0, 0.1, 0], False, [0, 0, 0]), ([0, 0, 0], True, [0, 0, 0])],
)
def test_a_gate_that_turns_breaks_the_symmetry_for_the_others(start, shared, frozen):
    def circuit(params):
        qml.IsingXX(params[0], [0, 1])
        qml.RY(params[1] + (params[0] if shared else 0), 0)
        qml.RX(params[2], 1)
        return qml.expval(X(0) @ Y(1) - Z(0))

    assert expansion_of(circuit, np.array(start, float)).frozen.tolist() == frozen
