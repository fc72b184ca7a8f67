"""A decorated QNode inside qml.qjit. Compiling is slow, so each program checks several things."""

import re
import runpy
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pennylane as qml
import pytest

import pl_shadowgrouping as sg

from ..helpers import PARAMS, ansatz, assert_close, exact, hamiltonian, qnode, trainable

pytestmark = pytest.mark.catalyst

SHOTS = 10**8
SIGMA = 2.9 / np.sqrt(SHOTS)


@pytest.fixture(autouse=True)
def _catalyst():
    """Importing Catalyst turns on JAX's double precision, so other tests must not import it."""
    global catalyst, jax, jnp
    import catalyst
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)


def grouped(circuit, shots=SHOTS, device="default.qubit", **options):
    plain = qml.QNode(circuit, qml.device(device, wires=3, seed=1), shots=shots, **options)
    return sg.shadow_grouping(plain)


def analytic(circuit):
    return qml.QNode(circuit, qml.device("default.qubit"))


@contextmanager
def costing(energy, shots):
    with qml.Tracker(energy.device) as tracker:
        yield
    assert tracker.totals.get("shots", 0) == shots


@pytest.mark.parametrize("device", ["lightning.qubit", "default.mixed"])
def test_it_is_qjits_own_argument_and_takes_fresh_shots(device):
    energy = sg.shadow_grouping(qnode(device=device, shots=20_000))
    compiled = qml.qjit(energy)
    with costing(energy, 3 * 20_000):
        values = [float(compiled(PARAMS)) for _ in range(3)]
    assert len(set(values)) == 3
    assert_close(np.array(values), np.full(3, exact()(PARAMS)))


def test_loops_and_repeated_calls_take_fresh_shots():
    energy = sg.shadow_grouping(qnode(shots=SHOTS))

    @qml.qjit
    def program(x):
        @catalyst.for_loop(0, 3, 1)
        def energies(k, found):
            return found.at[k].set(energy(x))

        @qml.for_loop(0, 2, 1)
        def slopes(k, found):
            return found.at[k].set(qml.grad(energy)(x)[0])

        repeated = jnp.stack([energy(x), energy(x), energy(PARAMS)])
        return jnp.append(energies(jnp.zeros(3)), repeated), slopes(jnp.zeros(2))

    energies, slopes = map(np.array, program(PARAMS))
    assert (len(set(energies)), len(set(slopes))) == (6, 2)
    assert_close(energies, np.full(6, exact()(PARAMS)), SIGMA)
    assert_close(slopes, np.full(2, qml.grad(exact())(trainable())[0]), SIGMA)


def test_each_derivative_costs_what_a_dry_run_says():
    energy = sg.shadow_grouping(qnode(shots=SHOTS))
    inner = qml.qjit(energy)

    @qml.qjit
    def program(x):
        value, slopes = catalyst.value_and_grad(energy)(x)
        squared = qml.grad(lambda x: inner(x) ** 2)(x) / (2 * value)
        pulled = catalyst.vjp(energy, [x], [jnp.ones(())])[1]
        pushed = catalyst.jvp(lambda x: energy(x) * jnp.ones(2), [x], [jnp.ones(3)])[1]
        return value, [slopes, catalyst.grad(inner)(x), squared, pulled], pushed

    with costing(energy, 2 * 5 * sg.dry_run(energy, gradient=True)(PARAMS).shots):
        program(PARAMS)
        value, gradients, pushed = program(PARAMS)
    assert_close(pushed, np.full(2, qml.grad(exact())(trainable()).sum()), 2 * SIGMA)
    assert_close(value, exact()(PARAMS), SIGMA)
    assert_close(np.array(gradients), np.tile(qml.grad(exact())(trainable()), (4, 1)), 2 * SIGMA)


def test_optax_trains_a_molecule_in_a_compiled_loop():
    import optax

    molecule = qml.qchem.Molecule(["H", "H"], np.array([[0, 0, 0], [0, 0, 1.4]]))
    observable, _ = qml.qchem.molecular_hamiltonian(molecule)

    def circuit(params):
        qml.BasisState(jnp.array([1, 1, 0, 0]), range(4))
        qml.DoubleExcitation(params[0], range(4))
        return qml.expval(observable)

    plain = qml.QNode(circuit, qml.device("lightning.qubit", wires=4, seed=1), shots=10**5)
    energy, optimizer = sg.shadow_grouping(plain, symmetry="auto"), optax.sgd(0.4)

    @qml.qjit
    def train(params):
        @qml.for_loop(0, 15, 1)
        def steps(_, params, state):
            updates, state = optimizer.update(catalyst.grad(energy)(params), state)
            return optax.apply_updates(params, updates), state

        return steps(params, optimizer.init(params))[0]

    ground = np.linalg.eigvalsh(qml.matrix(observable))[0]
    assert analytic(circuit)(train(jnp.zeros(1))) - ground < 1e-4


def test_arguments_keywords_closures_and_coefficients():
    def circuit_with(offset):
        def circuit(tree, bits, coeffs, *, axis, scale):
            qml.BasisState(bits, [0, 1])
            getattr(qml, axis)(scale * tree["first"], 0)
            qml.RY(offset, 1)
            qml.StronglyEntanglingLayers(tree["layers"][0], [0, 1])
            return qml.expval(qml.Hamiltonian(coeffs, [qml.Z(0), qml.X(0) @ qml.Y(1)]))

        return circuit

    def cost(make, tree, coeffs, offset, bits, scale):
        return make(circuit_with(offset))(tree, bits, coeffs, axis="RX", scale=scale)

    tree = {"first": jnp.array(0.3), "layers": [jnp.arange(6.0).reshape(1, 2, 3)]}
    point = (tree, jnp.array([[0.5], [-0.9]]), jnp.array(0.8), jnp.array([1, 0]), 1.5)
    found = qml.qjit(catalyst.grad(lambda *a: cost(grouped, *a), argnums=(0, 1, 2)))(*point)
    flat = (tree, point[1][:, 0], *point[2:])
    expected = jax.grad(lambda *a: cost(analytic, *a), (0, 1, 2))(*flat)
    for own, right in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert_close(np.ravel(own), np.ravel(right), SIGMA)


def test_templates_and_a_hamiltonian_of_jax_arrays():
    coeffs, bits = jnp.array([0.5, -0.9, 0.7]), jnp.array([1, 1, 0, 0])
    words = [qml.Z(0), qml.X(0) @ qml.Y(1), qml.Z(2) @ qml.X(3)]
    observable = qml.Hamiltonian(coeffs, words)

    def circuit(x):
        qml.AllSinglesDoubles(x[:2], range(4), bits, [[0, 2]], [[0, 1, 2, 3]])
        qml.ApproxTimeEvolution(observable, x[2], 1)
        qml.TrotterProduct(qml.X(0) + 0.5 * qml.Z(0) @ qml.Z(1), x[0], order=2)
        qml.evolve(qml.Y(2), x[1])
        qml.adjoint(qml.ctrl(qml.RY(x[2], 0), 3, control_values=[0]))
        return qml.expval(observable)

    energy = grouped(circuit).update(device=qml.device("default.qubit", seed=1))
    value, slopes = qml.qjit(catalyst.value_and_grad(energy))(PARAMS)
    steps = [
        analytic(circuit)(PARAMS + h) - analytic(circuit)(PARAMS - h) for h in 1e-5 * np.eye(3)
    ]
    assert_close(value, analytic(circuit)(PARAMS), SIGMA)
    assert_close(slopes, np.array(steps) / 2e-5, 3 * SIGMA)


def test_many_parameters_in_an_array_or_in_a_list():
    def circuit(x, y):
        for k in range(40):
            qml.RY(x[k] * y[k % 20], k % 3)
            qml.CZ([k % 3, (k + 1) % 3])
        qml.AngleEmbedding(x[np.array([5, 1, 3])], range(3))
        qml.exp(qml.Y(0), -1j * x[0])
        return qml.expval(qml.Z(0) + qml.X(1))

    energy, point = grouped(circuit), (np.linspace(0, 1, 40), np.linspace(0.5, 1, 20).tolist())

    @qml.qjit
    def program(x, y):
        constant = catalyst.grad(lambda w: w * energy(*point))(x[0])
        return catalyst.grad(energy, argnums=(0, 1))(x, y), constant

    found, constant = program(*point)
    assert_close(constant, analytic(circuit)(*point), SIGMA)
    expected = qml.grad(analytic(circuit))(*map(trainable, point))
    assert_close(
        np.concatenate([np.array(own) for own in found]), np.concatenate(expected), 2 * SIGMA
    )


def test_only_what_is_differentiated_is_shifted():
    @grouped
    def energy(weight, datum):
        qml.RY(weight, 0)
        qml.RX(datum, 0)
        return qml.expval(qml.Z(0))

    def total(weight, data):
        return catalyst.for_loop(0, 2, 1)(lambda k, sum: sum + energy(weight, data[k]))(0.0)

    @qml.qjit
    def program(weight, data):
        return (
            catalyst.grad(energy)(weight, data[0]),
            catalyst.grad(energy, argnums=1)(weight, data[0]),
            catalyst.grad(lambda w: energy(w, datum=data[1]))(weight),
            catalyst.grad(total)(weight, data),
            catalyst.grad(lambda w, d: w * energy(d[0], d[1]))(weight, data),
        )

    weight, data = 0.4, jnp.array([0.9, -0.2])
    with costing(energy, (5 * 3 + 1) * SHOTS):
        found = program(weight, data)
    by_weight = -np.sin(weight) * np.cos([0.9, -0.2])
    by_datum = -np.cos(weight) * np.sin(0.9)
    expected = [by_weight[0], by_datum, by_weight[1], by_weight.sum(), np.cos(0.9) * np.cos(0.2)]
    assert_close(np.array(found), np.array(expected), SIGMA)
    assert data.tolist() == [0.9, -0.2]


def test_gradients_through_loops_and_branches():
    @grouped
    def energy(angle):
        qml.RY(angle, 0)
        return qml.expval(qml.X(0))

    def program(energy, loop, grad, x, turns):
        def weighted(x):
            return loop(0, turns, lambda k, sum: sum + (k + 1) * energy(x[k]) ** 2, 0.0)

        def chained(x):
            return loop(0, 3, lambda k, angle: energy(angle + x[k]), 0.1)

        def branching(x):
            return qml.cond(x[0] > 0, lambda: energy(x[1]), lambda: x[2])()

        return [grad(f)(x) for f in (weighted, chained, branching)]

    def loop(start, stop, body, first):
        return qml.for_loop(start, stop, 1)(body)(first)

    found = qml.qjit(lambda x, turns: program(energy, loop, qml.grad, x, turns))(PARAMS, 3)
    expected = program(jnp.sin, jax.lax.fori_loop, jax.grad, jnp.array(PARAMS), 3)
    assert_close(np.array(found), np.array(expected), 3 * SIGMA)


def test_the_rows_of_a_jacobian_share_one_set_of_shots():
    def measure():
        return {"H": qml.expval(hamiltonian()), "Z": qml.expval(qml.Z(1))}

    energy = sg.shadow_grouping(qnode(measure, shots=SHOTS))
    program = qml.qjit(lambda x: qml.jacobian(energy)(x))
    with costing(energy, 2 * sg.dry_run(energy, gradient=True)(PARAMS).shots):
        found, again = program(PARAMS), program(PARAMS)
    expected = jax.jacobian(exact(measure))(PARAMS)
    for name in ("H", "Z"):
        assert_close(found[name], expected[name], 2 * SIGMA)
        assert (found[name] != again[name]).any()


def test_a_jacobian_of_a_loop_pays_once_for_each_turn():
    energy = sg.shadow_grouping(qnode(shots=SHOTS))
    program = qml.qjit(catalyst.jacobian(lambda x: catalyst.vmap(energy)(jnp.stack([x, x]))))
    with costing(energy, 2 * sg.dry_run(energy, gradient=True)(PARAMS).shots):
        first, second = program(PARAMS)
    assert (first != second).any()
    assert_close(np.array([first, second]), np.tile(qml.grad(exact())(trainable()), (2, 1)), SIGMA)


def test_results_are_shaped_as_outside():
    def several():
        return qml.expval(hamiltonian()), qml.probs([0, 1]), qml.var(qml.Z(0))

    def measured(params):
        qml.RY(params[0], 0)
        qml.cond(qml.measure(0), qml.RX)(params[1], 1)
        return [qml.expval(qml.Z(1))]

    def from_state(params):
        qml.StatePrep(qml.math.exp(1j * params[:2]) / np.sqrt(2), 0)
        qml.evolve(qml.dot(params[1:], [qml.Z(0), qml.Z(1)]), params[0])
        return qml.expval(qml.Y(0))

    batch = np.stack([PARAMS, -PARAMS], axis=1)
    calls = [
        (sg.shadow_grouping(qnode(several, shots=(20_000, 30_000))), PARAMS),
        (sg.shadow_grouping(qnode(several)), batch),
        (qml.transforms.split_non_commuting(sg.shadow_grouping(qnode())), batch),
        (grouped(measured, 20_000, mcm_method="deferred"), PARAMS),
        (grouped(from_state, 20_000), PARAMS),
    ]
    sampled = sg.shadow_grouping(qnode(lambda: (qml.expval(qml.Z(0)), qml.sample(wires=[0, 1]))))

    @qml.qjit
    def program(points):
        return [f(x) for (f, _), x in zip(calls, points, strict=True)], sampled(points[0])[1]

    found, samples = program([point for _, point in calls])
    for own, (energy, point) in zip(found, calls, strict=True):
        assert_close(own, energy(point), 2.9 / np.sqrt(10_000))
    assert (samples.shape, samples.dtype) == ((20_000, 2), np.int64)


def test_control_flow_in_the_circuit_is_unrolled_with_and_without_autograph():
    def circuit(params):
        for wire in [0, 1]:
            if wire == 0:
                qml.RY(params[wire], wire)
        for place, wires in enumerate([[0, 1]]):
            qml.CRY(params[place + 1], wires)

        @qml.for_loop(0, 2, 1)
        def layer(wire):
            qml.RX(params[wire], wire)

        layer()
        qml.ctrl(qml.adjoint(ansatz), 3)(params)
        return qml.expval(qml.Z(0) + qml.Y(1))

    energy = grouped(circuit).update(device=qml.device("default.qubit", seed=1))
    converted = qml.qjit(energy, autograph=True)

    @qml.qjit(autograph=True)
    def outer(params):
        total = 0.0
        for _ in range(2):
            total += energy(params) + converted(params)
        return total / 4, qml.grad(energy)(params)

    value, slopes = outer(PARAMS)
    for found in (qml.qjit(energy)(PARAMS), converted(PARAMS), value):
        assert_close(found, analytic(circuit)(PARAMS), SIGMA)
    assert_close(slopes, qml.grad(analytic(circuit))(trainable()), SIGMA)


def test_static_arguments_and_a_traced_key():
    def circuit(angle, layers):
        for _ in range(layers):
            qml.RY(angle, 0)
        return qml.expval(qml.Z(0))

    inner = qml.qjit(grouped(circuit), static_argnums=1)

    @qml.qjit
    def program(angle, key):
        keyed = grouped(circuit).update(device=qml.device("default.qubit", seed=key))
        return keyed(angle, 2), inner(angle, 2)

    found = np.array([program(0.4, jax.random.PRNGKey(seed)) for seed in (1, 1, 2)])
    assert found[0, 0] == found[1, 0] != found[2, 0]
    assert_close(np.append(found, inner(0.4, 2)), np.full(7, np.cos(0.8)), SIGMA)


def test_errors_and_warnings_reach_the_caller_and_the_program_goes_on():
    def circuit(params, coeffs):
        qml.RY(params[0], 0)
        return qml.expval(qml.dot(coeffs, [qml.X(0), qml.Z(0)])), qml.expval(qml.Z(0))

    steady, failing = grouped(circuit), grouped(circuit)

    def both(params, coeffs):
        return steady(params, jnp.ones(2))[1], failing(params, coeffs)[0]

    program = qml.qjit(lambda params, coeffs: catalyst.jacobian(both)(params, coeffs))
    with pytest.raises(ValueError, match="finite"):
        program(PARAMS, jnp.array([np.nan, 1]))
    with costing(steady, 3 * SHOTS):
        found = np.array(program(PARAMS, jnp.array([1.0, 0])))[:, 0]
    assert_close(found, np.array([-np.sin(PARAMS[0]), np.cos(PARAMS[0])]), SIGMA)
    with pytest.warns(sg.ShadowGroupingWarning, match="bias"):
        qml.qjit(sg.shadow_grouping(qnode(shots=1)))(PARAMS)


def test_it_mixes_with_a_qnode_that_catalyst_compiles_and_with_jax_outside():
    energy = grouped(lambda x: ansatz(x) or qml.expval(hamiltonian()))
    compiled = exact(lambda: qml.expval(qml.Z(0)), device="lightning.qubit")

    @qml.qjit
    def program(x):
        other = qml.grad(compiled)(x)
        return qml.grad(lambda x: energy(x) + compiled(x))(x) - other, qml.grad(energy)(x)

    found = [*program(PARAMS), jax.grad(qml.qjit(energy))(jnp.array(PARAMS))]
    assert_close(np.array(found), np.tile(qml.grad(exact())(trainable()), (3, 1)), SIGMA)


def test_the_metric_tensor_is_left_to_catalyst():
    energy = sg.shadow_grouping(qnode(device="lightning.qubit"))
    metric = qml.metric_tensor(energy, approx="diag")
    found = qml.qjit(lambda x: metric(x))(PARAMS)
    assert_close(found, qml.metric_tensor(exact(), approx="diag")(trainable()))


def test_the_example_of_the_docs_trains_as_exact_descent_does(tmp_path):
    page = (Path(__file__).parents[2] / "docs" / "catalyst.md").read_text("utf-8")
    # The other examples are marked `python`, and run without Catalyst.
    [example] = re.findall(r"^```py\n(.*?)^```", page, re.MULTILINE | re.DOTALL)
    (tmp_path / "example.py").write_text(example, "utf-8")
    names = runpy.run_path(str(tmp_path / "example.py"))
    energy, params = analytic(names["energy"].func), qml.numpy.ones(4)
    for _ in range(20):
        params = params - 0.1 * qml.grad(energy)(params)
    # Two settings share the shots, and their values lie within ±3 and ±4.
    found = np.mean([names["train"](np.ones(4)) for _ in range(8)])
    assert_close(found, float(energy(params)), np.sqrt(2 * 25 / 80_000))


def turning(gates, measure=lambda: qml.expval(qml.Z(0)), **options):
    def circuit(x):
        gates(x[0])
        return measure()

    return grouped(circuit, **options)


REFUSED = {
    "estimate, ": lambda energy: sg.estimate(energy),
    "estimate_gradient": lambda energy: sg.estimate_gradient(energy),
    "dry_run": lambda energy: sg.dry_run(energy, gradient=True),
    "method='fd'": lambda energy: catalyst.grad(energy, method="fd"),
    "jax.grad": lambda energy: jax.grad(energy),
    "jax.jit": lambda energy: jax.jit(lambda x: energy(x)),
    "jax.vmap": lambda energy: lambda x: jax.vmap(energy)(jnp.stack([x, x])),
    "param_shift cannot follow": lambda energy: qml.gradients.param_shift(energy),
    "mitigate_with_zne": lambda energy: catalyst.mitigate_with_zne(
        lambda x: energy(x), scale_factors=[1, 3]
    ),
    "diff_method=None": lambda energy: catalyst.grad(energy.update(diff_method=None)),
    "needs a traced value": lambda _: turning(lambda x: qml.cond(x > 0, qml.X)(0)),
    "wires or shots are traced": lambda _: turning(lambda x: qml.X(x.astype(int))),
    "cannot return": lambda _: turning(lambda x: qml.RX(x, 0), qml.counts),
    "complex number": lambda energy: catalyst.grad(lambda x: energy(1j * x)),
}


@pytest.mark.parametrize("message", REFUSED)
def test_the_rest_is_refused_by_name_before_any_shot(message):
    energy = sg.shadow_grouping(qnode())
    with costing(energy, 0), pytest.raises((NotImplementedError, ValueError), match=message):
        qml.qjit(lambda x: REFUSED[message](energy)(x))(PARAMS)
