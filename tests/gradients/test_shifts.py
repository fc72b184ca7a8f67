"""Light cones, parallel shifts, shots by weight, and gates that have no rule."""

import numpy as np
import pennylane as qml
import pytest

import pl_shadowgrouping as sg
from benchmarks import circuits

from ..helpers import PARAMS, SHOTS, X, Y, Z, assert_close, exact, hamiltonian, qnode, trainable
from ..random_circuits import (
    CONSERVING,
    EVERY,
    FINE,
    MANY,
    SPARSE,
    random_circuit,
    random_words,
)


def assert_exact_gradient(function, *args, size=30, device="default.qubit", **options):
    """At so many shots, any bias stands out. `size` bounds Σ|h| times the largest slope."""
    node = qml.QNode(function, qml.device(device, seed=1))
    sampled = sg.shadow_grouping(qml.set_shots(node, MANY), **options)
    args = [trainable(arg) for arg in args]
    assert_close(
        qml.jacobian(sampled)(*args), qml.jacobian(reference(node, args))(*args), size * FINE
    )


def reference(node, args):
    """Backprop, except through qml.evolve, which it gets wrong where eigenvalues are equal."""
    if not any(isinstance(gate, qml.ops.Evolution) for gate in node.construct(args, {}).operations):
        return node

    def by_pieces(tape):
        gates = [
            qml.CommutingEvolution(gate.base, gate.data[0])
            if isinstance(gate, qml.ops.Evolution)
            else gate
            for gate in tape.operations
        ]
        return [tape.copy(operations=gates)], lambda results: results[0]

    return qml.transform(by_pieces)(node)


def seeds(quick, total):
    return [*range(quick), *(pytest.param(k, marks=pytest.mark.slow) for k in range(quick, total))]


@pytest.mark.parametrize("name", EVERY)
def test_each_gate_between_others(name):
    width, apply = EVERY[name]
    rng, wires = np.random.default_rng(0), list(range(width + 1))
    angles, words = rng.normal(size=(2, len(wires))), random_words(rng, wires, 8, 2)

    def circuit(params, start):
        for wire in wires:
            qml.RY(start[wire], wire), qml.RZ(angles[1, wire], wire)
        apply(params, wires[:width])
        return qml.expval(qml.sum(*words))

    assert_exact_gradient(circuit, PARAMS, angles[0])


@pytest.mark.parametrize("gates", [EVERY, SPARSE], ids=["every", "sparse"])
@pytest.mark.parametrize("seed", seeds(4, 40))
def test_random_circuits_match_backprop(seed, gates):
    rng, wires = np.random.default_rng(seed), ["a", 0, 3, "b", 1, 7, 2]
    prepare = random_circuit(rng, gates, wires, 6 if gates is EVERY else 20, 5)
    first, second = (random_words(rng, wires, 7) for _ in range(2))
    options = [{}, {"commutation": "full"}, {"reference": [0] * 7}][seed % 3]

    def circuit(params, coeffs):
        for index, wire in enumerate(wires):
            qml.RY(params[index % 5] + index, wire)
        prepare(params)
        fixed = qml.sum(*second, *map(Z, wires))
        return qml.expval(fixed if seed % 2 else qml.dot(coeffs, first) + fixed), qml.expval(
            second[0]
        )

    def stacked(node):
        return lambda *args: qml.math.stack(node(*args))

    node = qml.QNode(circuit, qml.device("default.qubit", seed=1))
    sampled = sg.shadow_grouping(qml.set_shots(node, MANY), **options)
    args = trainable(rng.normal(size=5)), trainable(rng.normal(size=7))
    found, expected = (
        qml.jacobian(stacked(n), argnums=[0, 1])(*args) for n in (sampled, reference(node, args))
    )
    assert_close(found, expected, 100 * FINE)


def test_cones_do_not_depend_on_the_values():
    def circuit(params):
        qml.RY(params[0], 0), qml.Hadamard(1), qml.IsingZZ(params[1], [0, 1])
        return qml.expval(Y(1))

    for second in (0.0, 0.7):  # at 0 the first gate cannot reach the term
        assert_exact_gradient(circuit, [0.4, second])


@pytest.mark.parametrize("link", ["channel", "measurement", "custom"])
def test_what_is_unknown_widens_the_cone(link):
    class Opaque(qml.operation.Operation):
        def decomposition(self):
            return [qml.Hadamard(self.wires[0]), qml.CNOT(self.wires)]

    def circuit(params):
        qml.RY(params[0], 0), qml.RY(params[1], 1)
        if link == "channel":
            qml.QubitChannel(
                [np.sqrt(0.5) * np.eye(4), np.sqrt(0.5) * qml.CNOT.compute_matrix()], [0, 1]
            )
        elif link == "measurement":
            qml.cond(qml.measure(0), qml.RY)(params[2], 1)
        else:
            Opaque(wires=[0, 1])
        return qml.expval(Z(1) + 0.5 * X(1))

    device = qml.device("default.mixed" if link == "channel" else "default.qubit", seed=1)
    node = qml.QNode(circuit, device, mcm_method="deferred" if link == "measurement" else None)
    expected = qml.grad(node)(trainable())
    assert abs(expected[0]) > 0.05
    assert_close(
        qml.grad(sg.shadow_grouping(qml.set_shots(node, 10**5)))(trainable()),
        expected,
        1.5 / 10**2.5,
    )


@pytest.mark.parametrize("symmetry", [None, "auto"])
@pytest.mark.parametrize("complex_gate", [False, True])
def test_excitations_with_and_without_the_two_term_rule(complex_gate, symmetry):
    words = qml.sum(*random_words(np.random.default_rng(1), range(6), 40, 4))
    real = qml.dot(
        *zip(
            *(
                (c, w.operation())
                for w, c in words.pauli_rep.items()
                if list(w.values()).count("Y") % 2 == 0
            ),
            strict=True,
        )
    )

    def circuit(params):
        qml.BasisState([1, 1, 0, 0, 0, 0], range(6))
        qml.DoubleExcitation(params[0], [0, 1, 2, 3])
        qml.FermionicDoubleExcitation(params[1], [0, 1], [4, 5])
        qml.RZ(0.8, 2) if complex_gate else None
        qml.SingleExcitation(params[2], [0, 2])
        qml.FermionicSingleExcitation(params[0], [1, 2, 3])
        return qml.expval(real + qml.qchem.particle_number(6))

    assert_exact_gradient(circuit, PARAMS, size=100, symmetry=symmetry)
    node = qml.QNode(circuit, qml.device("default.qubit"), shots=SHOTS)
    with qml.Tracker(node.device) as tracker:
        sg.estimate_gradient(node, symmetry=symmetry)(PARAMS)
    assert tracker.totals["simulations"] == (16 if complex_gate else 8)
    assert tracker.totals["shots"] == 16 * SHOTS


def costs(ansatz, shots, **options):
    """Return the gain in cost, and in circuits, over shifting each gate alone."""
    old, new = (
        sg.estimate_gradient(ansatz.qnode(shots), **own)(ansatz.params)
        for own in ({"shifts": "separate"}, options)
    )
    assert new.shots <= old.shots
    expected = qml.grad(ansatz.qnode(), argnums=0)(ansatz.params)
    assert (np.abs(new.value - expected) <= 4.5 * new.std_error + 1e-9).all()
    gain = np.sum(old.std_error**2) * old.shots / (np.sum(new.std_error**2) * new.shots)
    return gain, old.circuits / new.circuits


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "options", "targets"),
    [
        (lambda: circuits.maxcut(16, 1), {}, (14, 4)),
        (lambda: circuits.maxcut(16, 2), {}, (5, 2)),
        (lambda: circuits.chain(16), {}, (14, 3.5)),
        (lambda: circuits.demo_molecule("LiH"), {}, (1.45, 1)),
        (lambda: circuits.demo_molecule("LiH"), {"symmetry": "auto"}, (2, 3)),
    ],
)
def test_the_savings(make, options, targets, restore_precision):
    assert np.greater_equal(costs(make(), SHOTS, **options), targets).all()


def test_a_penalty_that_never_varies_is_not_cut_up():
    number = qml.qchem.particle_number(6) - 3 * qml.I(0)
    cost = (10 * number @ number + Z(0) @ Z(3) + 0.5 * Z(4)).simplify()

    def prepare(params):
        qml.BasisState([1, 0, 1, 0, 1, 0], range(6))
        for angle, wire in zip(params, [0, 2, 4, 1, 3], strict=True):
            qml.SingleExcitation(angle, [wire, wire + 1])

    assert costs(circuits.Ansatz(cost, prepare, np.linspace(0.5, 2, 5), 6), SHOTS)[0] > 1 / 1.1


def test_circuits_stop_growing_with_the_qubits():
    def cost(spins):
        ansatz = circuits.chain(spins)
        return sg.dry_run(sg.estimate_gradient(ansatz.qnode(1000, qml.device("default.qubit"))))(
            ansatz.params
        )

    assert cost(100).circuits <= min(1.2 * cost(30).circuits, 2 * 300 * 3 / 20)


@pytest.mark.slow
def test_a_gradient_on_100_qubits():
    from benchmarks.gradients import clifford_check

    assert clifford_check(100)["worst z"] < 4.5


def test_shots_follow_the_weights():
    node = qnode(
        lambda: qml.expval(Z(1)),
        prepare=lambda p: (qml.Hadamard(0), qml.CRY(p[0], [0, 1])),
        shots=1000,
    )
    with qml.Tracker(node.device) as tracker:
        sg.estimate_gradient(node)(PARAMS)
    ideal = 1000 * (1 + np.array([1, 1, -1, -1]) / np.sqrt(2))
    assert sum(tracker.history["shots"]) == 4000
    np.testing.assert_allclose(tracker.history["shots"], ideal, atol=2)


@pytest.mark.parametrize("shots", [3, 4, 7])
def test_small_budgets_still_cover_every_term(shots):
    def prepare(params):
        qml.Hadamard(0), qml.CRY(params[0], [0, 1]), qml.CRX(params[1], [1, 2])

    estimator = sg.estimate_gradient(qnode(prepare=prepare, shots=shots))
    values = np.array([estimator(PARAMS).value for _ in range(150)])
    errors = values.std(axis=0) / np.sqrt(len(values))
    assert (
        np.abs(values.mean(axis=0) - qml.grad(exact(prepare=prepare))(trainable())) <= 4 * errors
    ).all()


def test_each_shifted_circuit_runs_a_given_plan():
    ansatz = circuits.chain(6, 2)
    plan = sg.Plan.from_settings(ansatz.hamiltonian, ["X" * 6, "Y" * 6, "Z" * 6], [500, 700, 800])
    node = ansatz.qnode(2000)
    with qml.Tracker(node.device) as tracker:
        result = sg.estimate_gradient(node, plan=plan)(ansatz.params)
    assert tracker.history["shots"] == [500, 700, 800] * (result.circuits // 3)
    assert (
        np.abs(result.value - qml.grad(ansatz.qnode(), argnums=0)(ansatz.params))
        < 4 * result.std_error
    ).all()


def test_autodiff_and_the_estimator_take_the_same_shots():
    ansatz = circuits.maxcut(6, 2)
    node = ansatz.qnode(1000, "default.qubit")
    sg.estimate(node)(ansatz.params)  # as autodiff does first
    expected = sg.estimate_gradient(node)(ansatz.params).value
    found = qml.grad(sg.shadow_grouping(ansatz.qnode(1000, "default.qubit")), argnums=0)(
        ansatz.params
    )
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_a_component_that_is_done_gets_no_more_shots():
    def circuit(params):
        qml.RY(params[0], 0), qml.RY(params[1], 1), qml.CRY(params[2], [2, 3])
        return qml.expval(0.01 * Z(0) + 0.01 * Z(3) + Z(1))

    def shots(params, argnums):
        node = qml.QNode(lambda *p: circuit(p), qml.device("default.qubit", seed=1))
        result = sg.estimate_gradient(node, precision=0.005, argnums=argnums)(*params)
        assert np.max(result.error_bound) <= 0.005
        return result.shots

    assert shots(PARAMS, (0, 1, 2)) < 1.2 * shots(PARAMS, 1)


class Uneven(qml.operation.Operation):
    """PennyLane's formula takes any evenly spaced frequencies for multiples of the first."""

    num_params, grad_method = 1, "A"
    parameter_frequencies = ((1, 2.5, 4),)

    @staticmethod
    def compute_matrix(angle):
        return qml.RY.compute_matrix(2.5 * angle)


GENERIC = 0.7 * X(0) @ X(1) + 0.4 * Z(0) + 0.3 * Y(1) + 0.2 * Z(0) @ Z(1)
WITHOUT_RULE = {
    "Trotter": lambda t: qml.TrotterProduct(GENERIC, t, n=2),
    "adjoint Trotter": lambda t: qml.adjoint(qml.TrotterProduct(GENERIC, t)),
    "uneven frequencies": lambda t: qml.evolve(GENERIC, t),
    "controlled evolution": lambda t: qml.ctrl(qml.evolve(GENERIC, t), 2, control_values=0),
    "trained generator": lambda t: (qml.RZ(t, 3), qml.evolve(qml.s_prod(t, Y(0)), 0.8)),
    "frequencies 1, 2.5 and 4": lambda t: Uneven(t, wires=0),
    "state": lambda t: qml.MottonenStatePreparation(
        qml.math.stack([qml.math.cos(t), qml.math.sin(t)]), [3]
    ),
}


@pytest.mark.parametrize("name", WITHOUT_RULE)
def test_gates_without_a_sound_rule(name):
    def circuit(params):
        qml.RY(0.6, 0), qml.RX(1.1, 1), WITHOUT_RULE[name](params[0]), qml.CNOT([3, 0])
        return qml.expval(hamiltonian() + X(0))

    node = qml.QNode(circuit, qml.device("default.qubit", seed=1))
    step = 1e-5 * np.eye(3)[0]
    slope = (node(PARAMS + step) - node(PARAMS - step)) / 2e-5
    assert abs(slope) > 0.01
    sampled = qml.set_shots(node, MANY)
    assert_close(qml.grad(sg.shadow_grouping(sampled))(trainable())[0], slope, 100 * FINE)
    assert_close(sg.estimate_gradient(sampled)(PARAMS).value[0], slope, 100 * FINE)


def test_pennylanes_own_transform_decomposes_too():
    def prepare(params):
        qml.RY(0.6, 0), qml.TrotterProduct(GENERIC, params[0])

    energy = sg.shadow_grouping(qnode(prepare=prepare, shots=MANY))
    expected = qml.grad(exact(prepare=prepare))(trainable())
    assert_close(qml.gradients.param_shift(energy)(trainable()), expected, 10 * FINE)


class Forgetful(qml.operation.Operation):
    """Its decomposition loses track of the parameter, which would give a gradient of 0."""

    num_params = 1

    def decomposition(self):
        return [qml.RY(float(qml.math.toarray(self.data[0])), self.wires)]


@pytest.mark.parametrize("gate", [qml.AmplitudeDamping, Forgetful])
def test_a_gate_that_cannot_be_shifted_is_named(gate):
    node = qnode(prepare=lambda p: (qml.Hadamard(0), gate(p[0], wires=0)), device="default.mixed")
    energy = sg.shadow_grouping(node)
    assert np.isfinite(energy(trainable()))
    second_order = sg.shadow_grouping(node.update(max_diff=2))
    for gradient in (
        qml.grad(energy),
        qml.grad(second_order),
        qml.gradients.param_shift(energy),
        sg.estimate_gradient(energy),
    ):
        with pytest.raises(ValueError, match=f"{gate.__name__} on wires .0. is trained"):
            gradient(trainable())


@pytest.mark.parametrize("seed", seeds(3, 20))
def test_gradients_within_a_proved_sector(seed):
    rng = np.random.default_rng(seed)
    prepare, words = (
        random_circuit(rng, CONSERVING, range(6), 7, 4),
        random_words(rng, range(6), 60, 4),
    )

    def circuit(params):
        qml.BasisState([1, 0, 1, 0, 1, 0], range(6))
        prepare(params)
        return qml.expval(qml.sum(*words, *map(Z, range(6))))

    assert_exact_gradient(circuit, rng.normal(size=4), size=100, symmetry="auto")


@pytest.mark.parametrize(
    "embed",
    [
        lambda p: qml.AngleEmbedding(p, range(3), "Y"),
        lambda p: qml.AngleEmbedding([p[0], p[1], p[2] + 0], range(3), "Y"),
        lambda p: qml.BasicEntanglerLayers([p], range(3), qml.RY),
        lambda p: qml.BasicEntanglerLayers([[p[0], p[1], p[2]], [0.0] * 3], range(3), qml.RY),
    ],
)
def test_a_list_of_angles_gives_no_false_zero(embed):
    def circuit(params):
        embed(params)
        return qml.expval(Z(0) + Z(1) + X(2))

    angles, analytic = [0.3, 0.7, 1.1], qml.QNode(circuit, qml.device("default.qubit", seed=1))
    steps = 1e-5 * np.eye(3)
    slopes = [(analytic(angles + step) - analytic(angles - step)) / 2e-5 for step in steps]
    energy = sg.shadow_grouping(qml.set_shots(analytic, MANY))
    for found in (qml.grad(energy, argnums=0)(angles), sg.estimate_gradient(energy)(angles).value):
        assert_close(found, slopes, 10 * FINE)
