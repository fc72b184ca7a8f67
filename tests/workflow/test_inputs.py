"""Unusual coefficients, and qutrits."""

import numpy as np
import pennylane as qml
import pytest

import pl_shadowgrouping as sg

COLUMN = np.array([[0.5], [-0.8], [1.5]])
ANGLE, SHOTS = 0.7, 10**8
MEANS = np.array([[np.cos(ANGLE)], [np.sin(ANGLE)], [1.0]])
ENERGY, SLOPE = (COLUMN * MEANS).sum(), -0.5 * np.sin(ANGLE) - 0.8 * np.cos(ANGLE)
CLOSE = {"abs": 4 * 2 / np.sqrt(SHOTS)}
FORMS = {
    "Hamiltonian": lambda c: qml.Hamiltonian(c, [qml.Z(0), qml.X(0), qml.I(0)]),
    "dot": lambda c: qml.dot(c, [qml.Z(0), qml.X(0), qml.I(0)]),
    "with a matrix": lambda c: qml.Hamiltonian(
        c, [qml.Hermitian(np.diag([1.0, -1.0]), 0), qml.X(0), qml.I(0)]
    ),
}


def energy_of(form):
    @sg.shadow_grouping
    @qml.qnode(qml.device("default.qubit", seed=1), shots=SHOTS)
    def energy(angle, coeffs):
        qml.RY(angle, 0)
        return qml.expval(FORMS[form](coeffs))

    return energy


@pytest.mark.parametrize("form", FORMS)
def test_a_column_of_coefficients_gives_a_number(form):
    energy = energy_of(form)
    for value in (energy(ANGLE, COLUMN), sg.estimate(energy)(ANGLE, COLUMN).value):
        assert np.shape(value) == ()
        assert value == pytest.approx(ENERGY, **CLOSE)
    assert energy(np.array([ANGLE, 0]), COLUMN) == pytest.approx([ENERGY, 2], **CLOSE)
    column, flat = (sg.make_plan(FORMS[form](c), 100) for c in (COLUMN, COLUMN[:, 0]))
    assert (column.settings, list(column.shots)) == (flat.settings, list(flat.shots))


def test_two_columns_are_refused():
    with pytest.raises(ValueError, match=r"coefficient has shape \(2,\)"):
        energy_of("Hamiltonian")(ANGLE, np.ones((3, 2)))


@pytest.mark.parametrize("form", FORMS)
def test_a_column_of_coefficients_is_trained(form):
    import jax

    energy, point = energy_of(form), (qml.numpy.array(ANGLE), qml.numpy.array(COLUMN))
    for by_angle, by_coeffs in (
        qml.grad(energy)(*point),
        sg.estimate_gradient(energy)(*point).value,
        jax.jit(jax.grad(energy, (0, 1)))(ANGLE, COLUMN),
    ):
        assert float(by_angle) == pytest.approx(SLOPE, **CLOSE)
        assert np.array(by_coeffs) == pytest.approx(MEANS, **CLOSE)
    only_angle = qml.grad(energy, 0)(point[0], qml.numpy.array(COLUMN, requires_grad=False))
    assert only_angle == pytest.approx(SLOPE, **CLOSE)


@pytest.mark.skipif(not hasattr(qml, "GellMann"), reason="this PennyLane has no qutrits")
@pytest.mark.parametrize("name", ["default.qutrit", "default.qutrit.mixed"])
def test_qutrits_are_refused_by_name(name):
    plain = qml.QNode(lambda: qml.expval(qml.I(0)), qml.device(name, wires=1), shots=10)
    for entry in (sg.shadow_grouping, sg.estimate, sg.dry_run):
        with pytest.raises(ValueError, match=f"{name} works on qutrits"):
            entry(plain)()
    for observable in (qml.GellMann(0, 3), 2 * qml.THermitian(np.eye(3), 0)):
        with pytest.raises(ValueError, match="works on qutrits"):
            sg.make_plan(observable, 10)
        with pytest.raises(ValueError, match="works on qutrits"):
            sg.shadow_grouping(qml.tape.QuantumScript([], [qml.expval(observable)], shots=10))


@pytest.mark.parametrize(
    "observable",
    [
        lambda x: x * qml.Z(0),
        lambda x: 0.5 * qml.X(0) + qml.math.sin(x) * qml.Z(0),
        lambda x: x * qml.X(0) @ qml.Z(1) + x * qml.Z(0),
        lambda x: (qml.evolve(x * qml.X(0), 0.3), qml.Z(0))[1],
    ],
)
def test_a_coefficient_that_autograd_cannot_follow_is_named(observable):
    @sg.shadow_grouping
    @qml.qnode(qml.device("default.qubit"), shots=100)
    def energy(params):
        qml.RY(params[0], 0)
        return qml.expval(observable(params[1]))

    for params in (np.array([0.3, 0.7]), qml.numpy.array([0.3, 0.7])):
        for gradient in (qml.grad(energy, argnums=0), sg.estimate_gradient(energy)):
            with pytest.raises(TypeError, match=r"left of an operator.*qml\.Z\(0\) \* x"):
                gradient(params)
