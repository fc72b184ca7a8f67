"""Gradients that depend on how a gate is taken apart, and on the gates that really run."""

from dataclasses import replace

import numpy as np
import pennylane as qml
import pytest

import pl_shadowgrouping as sg
from pl_shadowgrouping.gradients import experiments

from ..helpers import X, Y, Z, assert_close, trainable
from ..random_circuits import FINE, MANY, differences, excitation, random_words

OBSERVABLE = qml.sum(*random_words(np.random.default_rng(3), range(3), 14))
HOP = excitation([0, 1])
STEPS = {"h": 0.01, "approx_order": 2, "strategy": "center"}
STEP_SIGMA = 2 * 4 * FINE / STEPS["h"]  # the deviation of a shot is 4, and an angle's slope 2
slow = pytest.mark.slow


def few(names, *quick):
    return [name if name in quick else pytest.param(name, marks=slow) for name in names]


def turn(angle):
    cos, sin = qml.math.cos(angle), qml.math.sin(angle)
    return qml.math.stack([qml.math.stack([cos, -sin]), qml.math.stack([sin, cos])])


def around(gate, shots=None, **options):
    def circuit(params):
        for wire in range(3):
            qml.Rot(0.3, 0.8 + wire, 0.5, wire)
        gate(params)
        return qml.expval(OBSERVABLE)

    node = qml.QNode(circuit, qml.device("default.qubit", seed=1), shots=shots, **options)
    return sg.shadow_grouping(node) if shots else node


GATES = {
    "Rot": lambda p: qml.ctrl(qml.Rot(p[0], 0.0, p[1], 0), [1, 2], control_values=[0, 1]),
    "U2": lambda p: qml.pow(qml.ctrl(qml.adjoint(qml.U2(p[0], p[1], 0)), 1), -2),
    "product": lambda p: qml.ctrl(qml.RY(p[0], 0) @ qml.RZ(p[1], 0), 1),
    "PauliRot": lambda p: qml.ctrl(qml.PauliRot(p[0], "YX", [0, 2]), 1),
    "matrix": lambda p: qml.QubitUnitary(qml.U3.compute_matrix(p[0], p[1], p[0]), 0),
    "exp": lambda p: qml.exp(HOP, -1j * p[0]),
    "real exponent": lambda p: qml.ctrl(qml.exp(1j * HOP, p[0]), 2),
    "words that clash": lambda p: qml.exp(X(0) @ X(1) + 0.4 * Z(0), 1j * p[0]),
    "coefficients": lambda p: qml.TrotterProduct(qml.dot([p[0], p[1]], [HOP, Y(0)]), 0.7),
    "exponent": lambda p: (qml.RX(p[1], 0), qml.pow(qml.RY(0.7, 0), p[0])),
    "only an exponent": lambda p: qml.ctrl(qml.pow(qml.RY(0.7, 0), p[0]), 1),
    "only coefficients": lambda p: qml.evolve(HOP * p[0] + Z(2) * p[1], 0.7),
    "marked constants": lambda p: qml.evolve(qml.dot(trainable([0.3, 0.5]), [X(0), Z(0)]), p[0]),
}


@pytest.mark.parametrize("name", few(GATES, "product", "matrix", "exp", "only coefficients"))
@pytest.mark.parametrize("angles", [(0.0, 0.0), pytest.param((np.pi, 0.9), marks=slow)])
def test_gates_are_opened_by_structure(name, angles):
    slopes = differences(around(GATES[name]), np.array(angles))
    assert np.abs(slopes).max() > 0.01
    assert_close(qml.grad(around(GATES[name], MANY))(trainable(angles)), slopes, 30 * FINE)


@slow
@pytest.mark.parametrize("name", ["exp", "matrix", "only coefficients"])
def test_every_way_to_a_gradient(name):
    import jax

    torch, gate, angles = pytest.importorskip("torch"), GATES[name], np.array([0.0, 0.4])
    energy, tensor = around(gate, MANY), torch.tensor(angles, requires_grad=True)
    stepping = around(gate, MANY, diff_method="finite-diff", gradient_kwargs=STEPS)
    for found in (
        jax.jit(jax.grad(energy))(angles),
        torch.autograd.grad(energy(tensor), tensor)[0].numpy(),
        sg.estimate_gradient(energy)(angles).value,
        qml.gradients.param_shift(energy)(trainable(angles)),
        qml.grad(stepping)(trainable(angles)),
    ):
        assert_close(found, differences(around(gate), angles), STEP_SIGMA)


def test_spsa_through_an_exponential():
    energy = around(GATES["exp"], MANY, diff_method="spsa", gradient_kwargs={"h": 0.01})
    slopes = differences(around(GATES["exp"]), np.array([0.3]))
    assert_close(qml.grad(energy)(trainable([0.3])), slopes, STEP_SIGMA)


@slow
@pytest.mark.filterwarnings("ignore:Cached execution with finite shots")
def test_the_hessian_of_a_trained_matrix():
    found = qml.jacobian(qml.grad(around(GATES["matrix"], MANY, max_diff=2)))(trainable([0.0, 0.4]))
    same = around(lambda p: qml.U3(p[0], p[1], p[0], 0))
    assert_close(found, qml.jacobian(qml.grad(same))(trainable([0.0, 0.4])), 100 * FINE)


class Thrifty(qml.operation.Operation):
    def decomposition(self):
        [angle] = self.data
        return [qml.RZ(angle, self.wires)] + [qml.RY(angle, self.wires)] * bool(angle != 0)


REFUSED = {
    "QubitUnitary": lambda p: qml.QubitUnitary(qml.math.kron(turn(p[0]), turn(p[1])), [0, 1]),
    "Mottonen": lambda p: qml.MottonenStatePreparation(turn(p[0])[0], [3]),
    "BasisRotation": lambda p: qml.BasisRotation(wires=[0, 1], unitary_matrix=turn(p[0])),
    "FABLE": lambda p: qml.FABLE(p[1] + p[0] * np.eye(2), range(3)),
    "Thrifty": lambda p: Thrifty(p[0], wires=0),
    "Exp": lambda p: qml.exp(X(0) * p[1] + Z(0), 1j * p[0]),
}


@pytest.mark.parametrize("name", REFUSED)
def test_pieces_that_come_from_values_are_refused(name):
    with pytest.raises(ValueError, match=f"{name}.* is trained"):
        qml.grad(around(REFUSED[name], 100))(trainable([0.0, 0.4]))
    with pytest.raises(ValueError, match=f"{name}.* is trained"):
        sg.estimate_gradient(around(REFUSED[name], 100))(np.array([0.0, 0.4]))


def test_the_energy_of_an_evolution_takes_the_arrays_that_trained_it():
    import jax

    def gate(params):
        qml.adjoint(qml.evolve(HOP, params[0]))

    energy, expected = around(gate, MANY), around(gate)(np.array([0.5]))
    for params in (trainable([0.5]), jax.numpy.array([0.5])):
        assert_close(energy(params), expected, 30 * FINE)
        assert_close(sg.estimate(energy)(params).value, expected, 30 * FINE)


def test_the_root_of_a_gate_may_join_wires_that_the_gate_does_not():
    def circuit(params):
        qml.RY(params[0], 0), qml.RY(0.4, 1), qml.pow(qml.exp(X(0) + X(1) + qml.I(0), 1.5j), 0.5)
        return qml.expval(Z(1))

    node, angles = qml.QNode(circuit, qml.device("default.qubit", seed=1)), np.array([0.3])
    slopes = differences(node, angles)
    assert abs(slopes[0]) > 0.05
    assert_close(sg.estimate_gradient(qml.set_shots(node, MANY))(angles).value, slopes, FINE)


@pytest.mark.filterwarnings("error::pl_shadowgrouping.ShadowGroupingWarning")
def test_a_trained_root_warns_where_its_matrix_takes_another_branch():
    def gate(params):
        qml.pow(qml.PhaseShift(params[0], 0), 0.5)

    slope = qml.grad(around(gate, MANY))
    assert_close(slope(trainable([3.0])), differences(around(gate), np.array([3.0])), 30 * FINE)
    with pytest.warns(sg.ShadowGroupingWarning, match="power of PhaseShift.*beyond π"):
        slope(trainable([3.3]))


@slow
@pytest.mark.parametrize("name", ["QubitUnitary", "BasisRotation"])
def test_they_are_refused_under_jit_only_if_differentiated(name):
    import jax

    with pytest.raises(ValueError, match=f"{name}.* is trained"):
        jax.jit(jax.grad(around(REFUSED[name], 100)))(np.array([0.3, 0.4]))

    def gate(params):
        qml.RY(params[0], 0), REFUSED[name](params[1])

    def slope(node):
        return jax.grad(lambda angle, rest: node((angle, rest)))

    angles = np.array([0.3, 0.4])
    expected = differences(lambda p: around(gate)((p[0], angles)), np.array([0.2]))[0]
    assert_close(jax.jit(slope(around(gate, MANY)))(0.2, angles), expected, 30 * FINE)


@slow
@pytest.mark.filterwarnings("ignore:The two-qubit decomposition")
def test_a_constant_that_is_marked_as_trainable_is_no_obstacle():
    def gate(params):
        qml.RY(params[0], 0), qml.QubitUnitary(trainable(np.kron(turn(0.3), turn(1.0))), [0, 1])

    slopes = differences(around(gate), np.array([0.2]))
    assert_close(qml.grad(around(gate, MANY))(trainable([0.2])), slopes, 30 * FINE)


def test_cones_cover_the_phase_gate_of_the_two_term_rule():
    def circuit(params):
        for wire in range(4):
            qml.RY(0.5 + 0.4 * wire, wire)
        qml.SingleExcitation(1.2, [1, 2]), qml.SingleExcitation(0.6, [0, 3])
        qml.SingleExcitation(params[0], [2, 3]), qml.Hadamard(2), qml.CNOT([2, 1])
        qml.SingleExcitation(params[1], [0, 1])
        return qml.expval(X(0) - 0.5 * Z(3))

    node, angles = qml.QNode(circuit, qml.device("default.qubit", seed=1)), np.array([1.0, 0.7])
    result = sg.estimate_gradient(qml.set_shots(node, MANY))(angles)
    assert_close(result.value, differences(node, angles), 2 * FINE)


@pytest.mark.parametrize(
    ("extra_gates", "layers", "phases"),
    [("free", 1, 4), ("never", 1, 0), ("costly", 1, 0), pytest.param("costly", 9, 1, marks=slow)],
)
def test_the_phase_gates_that_a_device_can_afford(extra_gates, layers, phases, monkeypatch):
    def circuit(params):
        for _ in range(layers):
            for wire in range(0, 8, 2):
                qml.SingleExcitation(params[0], [wire, wire + 1])
        return qml.expval(qml.sum(*(X(wire) for wire in range(0, 8, 2))))

    seen, inner = [], experiments.gradient_experiments

    def watched(energy, *args):
        seen.extend(made := inner(replace(energy, extra_gates=extra_gates), *args))
        return made

    monkeypatch.setattr("pl_shadowgrouping.estimation.combination.gradient_experiments", watched)
    node = qml.QNode(
        lambda p: (qml.Hadamard(0), circuit(p))[1], qml.device("default.qubit", seed=1)
    )
    found = qml.grad(sg.shadow_grouping(qml.set_shots(node, MANY)))(trainable([0.3]))
    assert_close(found, differences(node, np.array([0.3])), 20 * FINE)
    assert max(sum(gate.name == "IsingZZ" for gate in e.operations) for e in seen) == phases


@qml.transform
def crosstalk(tape):
    return [tape.copy(operations=[*tape.operations, qml.CNOT([0, 1])])], lambda results: results[0]


@pytest.mark.filterwarnings("ignore:Cached execution with finite shots")
def test_a_device_may_join_wires_that_the_circuit_does_not():
    def circuit(angle):
        qml.RY(angle, 0), qml.RY(0.3, 1)
        return qml.expval(Z(1)), qml.probs(1)

    def energy(**options):
        device = crosstalk(qml.device("default.qubit", wires=2, seed=1))
        node = qml.QNode(circuit, device, shots=10**5, **options)
        return lambda angle, k=0: qml.math.ravel(sg.shadow_grouping(node)(angle)[k])[0]

    angle, slope, sigma = trainable(0.7), -np.sin(0.7) * np.cos(0.3), 10**-2.5
    stepping = {"diff_method": "finite-diff", "gradient_kwargs": STEPS | {"h": 0.2}}
    assert_close(qml.grad(energy())(angle), slope, sigma)
    assert_close(qml.grad(energy(), argnums=0)(angle, 1), slope / 2, sigma)
    assert_close(qml.grad(energy(**stepping))(angle), slope, 4 * sigma)
    curvature = qml.grad(qml.grad(energy(max_diff=2)))(angle)
    assert_close(curvature, -np.cos(0.7) * np.cos(0.3), sigma)


DOUBLE, SINGLE = excitation([0, 1], [3, 5]), excitation([1, 2, 3])


def in_a_row(generator, time):
    for word, coeff in generator.pauli_rep.items():
        qml.PauliRot(2 * coeff * time, "".join(word.values()), list(word))


EVOLUTIONS = {
    "exp": lambda generator, time: qml.exp(generator, -1j * time),
    "evolve": qml.evolve,
    "commuting": qml.CommutingEvolution,
    "approximate": lambda generator, time: qml.ApproxTimeEvolution(generator, time, 2),
    "Trotter": lambda generator, time: qml.TrotterProduct(generator, time, order=2),
    "in a row": in_a_row,
}


def evolved(evolve):
    def circuit(params):
        qml.BasisState([1, 1, 0, 0, 0, 0], range(6))
        evolve(DOUBLE, params[0]), evolve(SINGLE, params[1])
        return qml.expval(DOUBLE @ Z(2) + excitation([0, 1], [3, 5], 1) + X(1) @ X(3) + Z(0) + X(0))

    return qml.QNode(circuit, qml.device("default.qubit", seed=1))


@pytest.mark.filterwarnings("error::pl_shadowgrouping.ShadowGroupingWarning")
@pytest.mark.parametrize("name", few(EVOLUTIONS, "Trotter", "in a row"))
@pytest.mark.parametrize("angles", [(0.4, 0.9), pytest.param((0.0, 0.0), marks=slow)])
def test_evolutions_of_excitations_are_proved(name, angles):
    node, angles = evolved(EVOLUTIONS[name]), np.array(angles)
    energy = sg.shadow_grouping(qml.set_shots(node, MANY), symmetry="auto")
    result = sg.estimate(energy)(angles)
    assert result.leakage == 0
    assert_close(result.value, node(angles), 5 * FINE)
    gradient = sg.estimate_gradient(energy)(angles)
    assert_close(gradient.value, differences(node, angles), 10 * FINE)
    assert gradient.shots <= (20 if name == "in a row" else 8) * MANY


@slow
@pytest.mark.filterwarnings("error::pl_shadowgrouping.ShadowGroupingWarning")
@pytest.mark.parametrize("name", ["in a row", "evolve", "Trotter"])
def test_they_are_proved_under_jit(name):
    import jax

    node, angles = evolved(EVOLUTIONS[name]), np.array([0.4, 0.9])
    energy = sg.shadow_grouping(qml.set_shots(node, MANY), symmetry="auto")
    found = jax.jit(jax.value_and_grad(energy))(angles)
    assert_close(found, (node(angles), differences(node, angles)), 10 * FINE)


@pytest.mark.filterwarnings("error::pl_shadowgrouping.ShadowGroupingWarning")
def test_an_exponential_of_several_excitations_is_proved():
    node = evolved(lambda generator, time: qml.exp(generator + SINGLE, -1j * time))
    result = sg.estimate(qml.set_shots(node, MANY), symmetry="auto")(np.array([0.4, 0.9]))
    assert result.leakage == 0
    assert_close(result.value, node(np.array([0.4, 0.9])), 5 * FINE)


def test_rotations_of_unequal_angles_are_not_proved():
    def circuit(params):
        qml.PauliRot(params[0], "XX", [0, 1]), qml.PauliRot(params[1], "YY", [0, 1])
        return qml.expval(Z(0) + Z(1))

    node, angles = qml.QNode(circuit, qml.device("default.qubit", seed=1)), np.array([0.4, 0.9])
    with pytest.warns(sg.ShadowGroupingWarning, match="PauliRot"):
        result = sg.estimate(qml.set_shots(node, MANY), symmetry="auto")(angles)
    assert_close(result.value, 2 * np.cos(0.5), 2 * FINE)
