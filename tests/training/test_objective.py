"""What `minimize` makes of a user's parameters, and of the way from them to the gates."""

import numpy as np
import pennylane as qml
import pytest

import pl_shadowgrouping as sg
from pl_shadowgrouping.workflow import objective as objectives

from ..helpers import X, Y, Z
from ..stand_ins import Paid
from .test_minimize import exact, node, pairs, two_spins


def objective_of(circuit, start):
    return objectives.objective_of(node(circuit), [start])


def tilted(angle):
    qml.RY(angle, 0)
    return qml.expval(Z(0) - X(0))


def test_a_slower_gate_counts_for_less_among_those_that_share_an_angle():
    def circuit(x):
        for wire, factor in enumerate([-4, 2, 2]):
            qml.RY(factor * x[0], wire)
            qml.RX(x[1], wire)
        return qml.expval(Z(0) + Z(1) + X(2))

    facts = objective_of(circuit, np.array([0.1, 0.2])).facts
    assert np.allclose([facts.rates, facts.gates, facts.sharing], [[4, 1], [3, 3], [1.5, 3]])


def test_a_number_that_is_not_used_stays_and_costs_nothing():
    plain = sg.minimize(node(), np.ones(2), tolerance=0.1)
    padded = sg.minimize(node(lambda x: two_spins(x[::2])), np.array([1, 7, 1.0]), tolerance=0.1)
    assert padded.params.tolist() == [plain.params[0], 7, plain.params[1]]
    assert padded.shots == plain.shots


def test_an_array_that_requires_no_gradient_stays_if_another_does():
    start = [qml.numpy.array(1.0), qml.numpy.array(1.0, requires_grad=False)]
    found = sg.minimize(node(), start, tolerance=0.05).params
    assert found[1] == 1
    assert exact(found) < exact([-0.75 * np.pi, 1]) + 0.05


@pytest.mark.parametrize(
    ("angle", "size"),
    [
        (lambda x: x[0] ** 2, 1),
        (lambda x: x[0] * x[1], 2),
        (lambda x: qml.numpy.clip(x[0], 0, 3), 1),
    ],
    ids=["square", "product", "clipped"],
)
def test_an_angle_without_slope_at_the_start_is_trained(angle, size):
    result = sg.minimize(node(lambda x: tilted(angle(x))), np.zeros(size), tolerance=0.05)
    assert result.converged
    assert exact(angle(result.params), tilted) < -np.sqrt(2) + 0.05


def test_a_start_without_curvature_does_not_inflate_the_planned_rounds():
    def flat(x):
        qml.RZ(x[0], 0)
        qml.RZ(x[1], 1)
        return qml.expval(Z(0) + Z(1))

    result = sg.minimize(node(flat), np.array([0.3, -0.5]), tolerance=0.05, max_rounds=10)
    assert result.shots < 20_000


def test_the_search_keeps_up_with_an_angle_that_turns_ever_faster():
    def circuit(x):
        return tilted(qml.math.exp(x))

    result = sg.minimize(node(circuit), -4.0, tolerance=0.02)
    assert result.converged
    assert exact(result.params, circuit) < -np.sqrt(2) + 0.02


def test_an_angle_that_outruns_the_search_is_not_called_converged():
    """Nothing near the start shows that the angle will speed up."""

    def circuit(x):
        return tilted(x + 3 * qml.numpy.maximum(x - 1, 0))

    with pytest.warns(sg.ShadowGroupingWarning, match="much faster here than at the start"):
        first = sg.minimize(node(circuit), 0.3, tolerance=0.1)
    assert not first.converged
    again = sg.minimize(node(circuit), first.params, tolerance=0.1)
    assert again.converged
    assert exact(again.params, circuit) < -np.sqrt(2) + 0.1


def test_an_angle_that_is_no_number_never_reaches_the_device():
    device, circuit = Paid(1), lambda x: tilted(3 + qml.math.sqrt(x))
    with pytest.raises(ValueError, match=r"At params=-\d.*not finite"):
        sg.minimize(node(circuit, device), 2.0, tolerance=0.05)
    assert device.log
    assert np.isfinite([angle for tape in device.log for angle in tape.get_parameters()]).all()


def test_a_coefficient_may_start_at_zero():
    def circuit(x):
        qml.RY(1.0, 0)
        return qml.expval(qml.dot([qml.math.sin(x)], [Z(0)]))

    assert exact(sg.minimize(node(circuit), 0.0, tolerance=0.05).params, circuit) < 0.05 - np.cos(1)


def unwrapped(x):
    return qml.math.unwrap([x])[0]


@pytest.mark.parametrize(
    ("circuit", "message"),
    [
        (lambda x: two_spins(np.sin(x)), "cannot be differentiated by params.*qml.math"),
        (lambda x: two_spins([float(x[0]), x[1]]), "cannot be differentiated by params"),
        (lambda x: two_spins([unwrapped(x[0]), x[1]]), "finds no derivative"),
        (lambda x: [qml.RY(x[0], 0), qml.expval(unwrapped(x[1]) * Z(0))][1], "finds no derivative"),
        (lambda x: two_spins(x[:1]), "out of bounds"),
    ],
)
def test_a_way_to_the_gates_that_autodiff_cannot_follow_is_refused(circuit, message):
    device = Paid(2)
    with pytest.raises((TypeError, ValueError, IndexError), match=message):
        sg.minimize(node(circuit, device), np.ones(2))
    assert device.calls == 0


def test_a_circuit_that_is_drawn_at_random_is_not_refused():
    rng = np.random.default_rng(0)

    def circuit(x):
        qml.RZ(rng.normal(), 0)
        return tilted(x)

    assert objective_of(circuit, 1.0).facts.rates == pytest.approx([1])


@pytest.mark.parametrize("final", [qml.gradients.param_shift, qml.metric_tensor])
def test_a_final_transform_is_refused(final):
    with pytest.raises(ValueError, match="returns no energy"):
        sg.minimize(final(node()), np.ones(2))


def test_a_gate_of_two_frozen_parameters_runs_if_either_has_moved():
    def circuit(x):
        qml.PauliRot(x[0], "XY", [0, 1])
        qml.RY(x[1] + x[2], 2)
        return qml.expval(X(0) @ X(1) - Z(0) + Z(2))

    objective = objective_of(circuit, np.zeros(3))
    frozen = objective.facts.expansion.frozen
    assert frozen.tolist() == [False, True, True]
    for point, angles in (([0.5, 0, 0], [0.5]), ([0.5, 0.25, 0], [0.5, 0.25])):
        [summand] = objective.at(np.array(point), True, frozen).summands
        assert [gate.data[0] for gate in summand.energy.operations] == angles


def test_a_frozen_gate_stays_where_a_branch_turns_it():
    def circuit(x):
        qml.PauliRot(x[0], "XY", [0, 1])
        qml.RY(x[1] + (0.5 if x[0] > 1 else 0), 2)
        return qml.expval(X(0) @ X(1) - Z(0) + Z(2))

    objective = objective_of(circuit, np.zeros(2))
    frozen = objective.facts.expansion.frozen
    for first, angles in ((0.5, [0.5]), (1.5, [1.5, 0.5])):
        [summand] = objective.at(np.array([first, 0]), True, frozen).summands
        assert [gate.data[0] for gate in summand.energy.operations] == angles


def test_the_expansion_reaches_past_64_qubits():
    expansion = objective_of(pairs, np.zeros(33)).facts.expansion
    assert np.allclose(expansion.gradient, -0.6)
    assert np.allclose(expansion.hessian, np.eye(33))
    assert np.array_equal(expansion.overlapping, np.eye(33))


def test_the_expansion_takes_a_gate_on_the_64th_qubit_and_another():
    def circuit(x):
        qml.BasisState(np.ones(64, int), range(64))
        qml.evolve(Y(0) + Y(63), x)
        return qml.expval(X(0) + X(63))

    expansion = objective_of(circuit, 0.0).facts.expansion
    assert expansion.gradient == pytest.approx([-4])


def sharing(x):
    qml.BasisState(np.array([1, 0, 0]), range(3))
    qml.StronglyEntanglingLayers(qml.math.reshape(x[:9], (1, 3, 3)) * 0.5 + 0.1, range(3))
    qml.ApproxTimeEvolution(qml.dot([0.5, 2.0], [Z(0) @ Z(1), X(2)]), x[0] - x[9], 1)
    qml.FermionicSingleExcitation(x[9], wires=[0, 1, 2])
    return qml.expval(Z(0) @ X(1) + 0.5 * Y(2))


def branching(x):
    (qml.RY if x[0] < 1 else qml.RX)(x[0], 0)
    return qml.expval(Z(0))


def reweighed(x):
    qml.RY(x[0], 0)
    return qml.expval((1.0 if x[0] < 1 else 2.0) * Z(0))


class Folded(qml.operation.Operation):
    def decomposition(self):
        return [qml.RY(qml.math.abs(self.data[0] - 1), self.wires)]


def wrapped(x):
    qml.prod(Folded(x[0], 0), qml.RX(x[0], 1))
    return qml.expval(Z(0) + X(1))


def rewired(x):
    qml.RY(x[0], 0 if x[0] < 1 else 1)
    return qml.expval(Z(0) + X(1))


@pytest.mark.parametrize(
    ("circuit", "size", "is_reused"),
    [
        (sharing, 10, True),
        (lambda x: tilted(2 * x[0] + 0.1), 1, True),
        (lambda x: tilted(qml.numpy.clip(x[0], -1, 1)), 1, False),
        (lambda x: tilted(qml.math.abs(x[0] - 1)), 1, False),
        (lambda x: tilted(x[0] + 1e-3 * x[0] ** 2), 1, False),
        (branching, 1, False),
        (reweighed, 1, False),
        (rewired, 1, False),
        (wrapped, 1, False),
    ],
)
def test_a_trace_is_reused_only_where_the_circuit_is_the_same(circuit, size, is_reused):
    objective, none = objective_of(circuit, np.full(size, 0.3)), np.zeros(size, bool)
    [first] = objective.at(np.full(size, 0.5), True, none).summands
    for point in np.full(size, np.pi), np.zeros(size), np.linspace(2, -7, size):
        [moved], [traced] = (
            at(point, True, none).summands for at in (objective.at, objective.traced_at)
        )
        if point[0] > 1:
            assert (moved.energy.planner is first.energy.planner) == is_reused
        assert moved.slots == traced.slots
        assert np.allclose(moved.by_angle, traced.by_angle)
        assert moved.energy.planner.table.key == traced.energy.planner.table.key
        for one, other in zip(moved.energy.operations, traced.energy.operations, strict=True):
            qml.assert_equal(one, other, check_interface=False, check_trainability=False)


def test_a_branch_that_returns_no_measurement_is_refused():
    def circuit(x):
        energy = tilted(x)
        return energy if x < 1 else 0.0

    objective, none = objective_of(circuit, 0.3), np.zeros(1, bool)
    with pytest.raises(qml.exceptions.QuantumFunctionError, match="must return"):
        objective.at(np.full(1, 2.0), False, none)


def test_data_that_a_callback_changes_reach_the_circuit():
    data = np.array([0.2])

    def circuit(x):
        qml.RX(data[0], 0)
        return tilted(x)

    objective, none = objective_of(circuit, 1.0), np.zeros(1, bool)
    objective.at(np.ones(1), True, none)
    data[0] = 0.9
    assert objective.at(np.ones(1), True, none).summands[0].energy.operations[0].data == (0.9,)
