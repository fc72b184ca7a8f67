"""What users write in a QNode, and what they do with it."""

import copy
import warnings

import networkx as nx
import numpy as np
import pennylane as qml
import pytest

import pl_shadowgrouping as sg
from benchmarks.circuits import cut_hamiltonian
from pl_shadowgrouping.support.versions import gate_counts

from ..helpers import PARAMS, SHOTS, SIGMA, X, Y, Z, ansatz, assert_close, exact, hamiltonian, qnode

both_paths = pytest.mark.parametrize("simulate", ["auto", False])
MATRIX = np.array([[0.5, 0.2 - 0.4j], [0.2 + 0.4j, -0.3]])
OPERATORS = {
    "sum": hamiltonian,
    "linear combination": lambda: qml.Hamiltonian([0.5, -1.0], [X(0) @ Y(1), Z(2)]),
    "product of sums": lambda: (X(0) + Z(0)) @ (0.5 * Z(1) + 0.5 * Y(2)),
    "single term": lambda: Y(1),
    "repeated terms": lambda: qml.sum(Z(0), X(1), Z(0), -1 * X(1)),
    "zero coefficient": lambda: qml.dot([0.0, 1.0], [X(0), Z(0)]),
    "complex dtype": lambda: qml.dot([1 + 0j, 0.5 + 0j], [X(0) @ X(1), Z(0)]),
    "cancelling phases": lambda: 1j * (X(0) @ Y(0)),
    "wire without gates": lambda: Z(3) + X(3) @ Z(0),
    "wires out of order": lambda: Z(2) @ Y(1) + X(2) + Z(0),
    "hermitian": lambda: qml.Hermitian(np.kron(MATRIX, MATRIX.T), [1, 0]) + X(2),
    "projector": lambda: qml.Projector([0, 1], [2, 0]) @ Y(1),
    "state projector": lambda: qml.Projector(np.array([1, 1j]) / np.sqrt(2), [1]),
    "hadamard": lambda: qml.Hadamard(0) @ Z(1) + qml.Hadamard(2),
    "sparse": lambda: qml.SparseHamiltonian((X(0) @ X(1) + Z(1)).sparse_matrix(), [0, 1]),
    "spin": lambda: qml.spin.heisenberg("chain", [3], coupling=[0.4, 0.4, 0.4]),
    "qaoa": lambda: cut_hamiltonian(nx.cycle_graph(3)),
    "qchem": lambda: qml.qchem.molecular_hamiltonian(
        ["H", "H"], np.array([[0, 0, 0], [0, 0, 1.4]])
    )[0],
}


@both_paths
@pytest.mark.parametrize("name", OPERATORS)
def test_operators_agree_with_their_matrices(name, simulate):
    built = OPERATORS[name]()
    state = exact(qml.state)(PARAMS)
    expected = np.vdot(
        state,
        built.sparse_matrix(wire_order=range(4)) @ state
        if name == "sparse"
        else qml.matrix(built, wire_order=range(4)) @ state,
    ).real
    energy = sg.shadow_grouping(qnode(lambda: qml.expval(built)), simulate=simulate)
    assert_close(energy(PARAMS), expected)


@pytest.mark.plugins
def test_openfermion_operator():
    import openfermion

    built = qml.from_openfermion(
        openfermion.QubitOperator("X0 X1", 0.5) + openfermion.QubitOperator("Z0")
    )
    node = qnode(lambda: qml.expval(built))
    assert_close(sg.shadow_grouping(node)(PARAMS), exact(lambda: qml.expval(built))(PARAMS))


@both_paths
@pytest.mark.parametrize("name", ["default.qubit", "lightning.qubit"])
@pytest.mark.parametrize("wires", [None, ["spare", 7, "b", "a"]])
def test_mixed_wire_labels(name, wires, simulate):
    def circuit():
        qml.RY(0.7, "b")
        qml.CNOT(["b", 7])
        qml.RX(0.5, "a")
        qml.CRY(0.9, ["a", "spare"])
        return qml.expval(X(7) @ X("b") + Y("a") + 0.5 * Z("b"))

    node = qml.QNode(circuit, qml.device(name, wires=wires, seed=1))
    assert_close(sg.shadow_grouping(qml.set_shots(node, SHOTS), simulate=simulate)(), node())


@both_paths
@pytest.mark.parametrize("options", [{}, {"max_circuits": None}, {"commutation": "full"}])
def test_tracker_shows_the_budget(options, simulate):
    node = qnode(shots=1001)
    plan = sg.make_plan(hamiltonian(), 1001, **options)
    with qml.Tracker(node.device) as tracker:
        sg.shadow_grouping(node, simulate=simulate, **options)(PARAMS)
    assert tracker.history["shots"] == list(plan.shots)
    assert (tracker.totals["shots"], tracker.totals["executions"]) == (1001, len(plan.settings))


def test_tracker_on_the_transformed_qnodes_device():
    energy = sg.shadow_grouping(qnode())
    with qml.Tracker(energy.device) as tracker:
        energy(PARAMS)
    assert tracker.totals["shots"] == SHOTS


@pytest.mark.parametrize(
    "identity", [lambda: 2.5 * qml.I(0), lambda: 2.5 * qml.I(), lambda: 0 * X(0) + 2.5 * qml.I(1)]
)
def test_identity_alone_takes_no_shots(identity):
    node = qnode(lambda: qml.expval(identity()))
    with qml.Tracker(node.device) as tracker:
        assert sg.shadow_grouping(node)(PARAMS) == 2.5
    assert "shots" not in tracker.totals


@both_paths
def test_one_shot(simulate):
    node = qnode(lambda: qml.expval(0.5 * X(0) + qml.I(0)), shots=1)
    energy = sg.shadow_grouping(node, simulate=simulate)
    assert {float(energy(PARAMS)) for _ in range(30)} == {0.5, 1.5}


@both_paths
def test_several_expvals_share_one_budget(simulate):
    def measure():
        return {"energy": qml.expval(hamiltonian()), "more": [qml.expval(X(0)), qml.expval(Z(3))]}

    node = qnode(measure)
    with qml.Tracker(node.device) as tracker:
        result = sg.shadow_grouping(node, simulate=simulate)(PARAMS)
    expected = exact(measure)(PARAMS)
    assert tracker.totals["shots"] == SHOTS
    assert_close(
        [result["energy"], result["more"]], [expected["energy"], expected["more"]], 2 * SIGMA
    )


def test_other_measurements_pass_through():
    def measure():
        return qml.probs(0), qml.expval(hamiltonian()), qml.var(Z(1))

    assert_close(sg.shadow_grouping(qnode(measure))(PARAMS), exact(measure)(PARAMS))
    node = qnode(
        lambda: (qml.counts(wires=0), qml.expval(X(0)), qml.sample(wires=[0, 1])), shots=50
    )
    counts, _, samples = sg.shadow_grouping(node)(PARAMS)
    assert (sum(counts.values()), samples.shape) == (50, (50, 2))
    assert_close(
        sg.shadow_grouping(qnode(lambda: qml.probs(0)))(PARAMS), exact(lambda: qml.probs(0))(PARAMS)
    )


@both_paths
@pytest.mark.parametrize("batch", [1, 3])
def test_shot_vectors_with_broadcasting(batch, simulate):
    def measure():
        return qml.expval(hamiltonian()), qml.probs(1)

    params = PARAMS[:, None] + np.arange(batch)
    node = qnode(measure, shots=[SHOTS, SHOTS, 2 * SHOTS])
    result = sg.shadow_grouping(node, simulate=simulate)(params)
    assert_close(result, (exact(measure)(params),) * 3)
    assert result[0][0][0] != result[1][0][0]


def measure_and_correct(params):
    ansatz(params)
    qml.cond(qml.measure(1, reset=True), qml.RX)(0.8, 2)


@pytest.mark.parametrize("method", ["one-shot", "deferred", "tree-traversal"])
def test_mid_circuit_measurements(method):
    shots = 600 if method == "one-shot" else SHOTS
    node = qnode(prepare=measure_and_correct, shots=shots, mcm_method=method)
    expected = exact(prepare=measure_and_correct)(PARAMS)
    assert_close(sg.shadow_grouping(node)(PARAMS), expected, 2.9 / np.sqrt(shots))


def test_statistics_of_a_mid_circuit_measurement_pass_through():
    def circuit():
        qml.RY(1.0, 0)
        outcome = qml.measure(0)
        return qml.expval(outcome), qml.expval(X(0) + Z(0))

    node = qml.QNode(circuit, qml.device("default.qubit", seed=2), mcm_method="tree-traversal")
    assert_close(sg.shadow_grouping(qml.set_shots(node, SHOTS))(), (np.sin(0.5) ** 2, np.cos(1.0)))


@pytest.mark.parametrize("method", ["one-shot", "deferred", "tree-traversal"])
def test_postselection_divides_by_the_shots_that_came_back(method):
    def prepare(params):
        ansatz(params)
        qml.measure(2, postselect=1)

    shots = 900 if method == "one-shot" else SHOTS
    energy = sg.shadow_grouping(qnode(prepare=prepare, shots=shots, mcm_method=method))
    assert_close(energy(PARAMS), exact(prepare=prepare)(PARAMS), 2.9 / np.sqrt(shots / 3))


def test_set_shots_before_or_after_and_update():
    before = sg.shadow_grouping(qml.set_shots(exact(), SHOTS))
    after = qml.set_shots(sg.shadow_grouping()(exact()), SHOTS)
    updated = sg.shadow_grouping(qnode()).update(diff_method="parameter-shift")
    assert before(PARAMS) == after(PARAMS) == updated(PARAMS)
    other = qml.device("lightning.qubit", wires=3, seed=1)
    with qml.Tracker(other) as tracker:
        assert_close(copy.deepcopy(before)(PARAMS), exact()(PARAMS))
        assert_close(before.update(device=other)(PARAMS), exact()(PARAMS))
    assert tracker.totals["shots"] == SHOTS


def test_a_second_application_overrides_options():
    node = qnode()
    energy = sg.shadow_grouping(sg.shadow_grouping(node, shot_unit=1000), max_circuits=3)
    with qml.Tracker(node.device) as tracker:
        energy(PARAMS)
    assert tracker.history["shots"] == list(
        sg.make_plan(hamiltonian(), SHOTS, shot_unit=1000, max_circuits=3).shots
    )


def test_the_original_stays_unchanged():
    node = qnode()
    device = node.device
    sg.shadow_grouping(node)(PARAMS)
    assert (type(node), len(node.compile_pipeline)) == (qml.QNode, 0)
    assert node.device is device
    with qml.Tracker(device) as tracker:
        node(PARAMS)
    assert tracker.totals["shots"] > SHOTS  # PennyLane spends them on each group


@both_paths
@pytest.mark.parametrize("name", ["default.qubit", "lightning.qubit"])
def test_a_seed_makes_results_repeatable(name, simulate):
    def run(seed):
        energy = sg.shadow_grouping(
            qnode(device=qml.device(name, wires=3, seed=seed)), simulate=simulate
        )
        return energy(PARAMS), energy(PARAMS)

    assert run(1) == run(1) != run(2)
    assert len(set(run(1))) == 2


@pytest.mark.parametrize("level", ["top", "user", "gradient", "device"])
def test_draw_and_specs(level):
    energy = sg.shadow_grouping(qnode())
    assert "RY(0.40)" in qml.draw(energy, level=level)(PARAMS)
    assert sum(gate_counts(qml.specs(energy, level=level)(PARAMS).resources).values()) == 5


def add_noise(node):
    gates = {qml.noise.op_eq(qml.CNOT): qml.noise.partial_wires(qml.DepolarizingChannel, 0.1)}
    readout = {qml.noise.meas_eq(qml.expval): qml.noise.partial_wires(qml.BitFlip, 0.1)}
    return qml.add_noise(node, qml.NoiseModel(gates, readout))


def mitigate(node):
    return qml.noise.mitigate_with_zne(
        node, [1, 3], qml.noise.fold_global, qml.noise.richardson_extrapolate
    )


@pytest.mark.parametrize(
    "order",
    [
        (add_noise, sg.shadow_grouping),
        (sg.shadow_grouping, add_noise),
        (mitigate, add_noise, sg.shadow_grouping),
        (sg.shadow_grouping, mitigate, add_noise),
    ],
)
def test_noise_and_mitigation_in_either_order(order):
    pytest.importorskip("pennylane.noise")
    sampled, reference = (
        qnode(device="default.mixed", shots=25 * SHOTS),
        exact(device="default.mixed"),
    )
    for transform in order:
        sampled = transform(sampled)
        reference = reference if transform is sg.shadow_grouping else transform(reference)
    assert abs(reference(PARAMS) - exact()(PARAMS)) > 4 * SIGMA
    assert_close(sampled(PARAMS), reference(PARAMS), SIGMA / 5 * np.hypot(1.5, 0.5))


def test_wires_mapped_afterwards():
    energy = qml.map_wires(sg.shadow_grouping(qnode()), {0: 3, 1: 0, 2: 1})
    assert_close(energy(PARAMS), exact()(PARAMS))


def test_no_shots_gives_the_exact_value_and_a_warning():
    with pytest.warns(sg.ShadowGroupingWarning, match="qml.set_shots"):
        assert sg.shadow_grouping(exact(diff_method="backprop"))(PARAMS) == exact()(PARAMS)


def test_unmeasured_terms_warn_once():
    energy = sg.shadow_grouping(qnode(lambda: qml.expval(X(0) + 0.25 * Y(0) + 2 * Z(0)), shots=2))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        energy(PARAMS)
        qml.grad(energy, argnums=0)(PARAMS)
    [warning] = caught
    assert "1 of 3 terms" in str(warning.message)
    assert "at most 0.25. 3 shots cover" in str(warning.message)
    assert warning.filename == __file__


def test_a_given_plan_is_used():
    plan = sg.Plan.from_settings(hamiltonian(), ["XXX", "ZZZ", "YYZ"], [5000, 9000, 6000])
    node = qnode()
    with qml.Tracker(node.device) as tracker:
        assert_close(sg.shadow_grouping(node, plan=plan)(PARAMS), exact()(PARAMS))
    assert tracker.history["shots"] == [5000, 9000, 6000]


def test_a_training_run_plans_once():
    calls = []

    def weight(sizes, hits):
        calls.append(hits.copy())
        return sizes / (hits + 1)

    energy = sg.shadow_grouping(qnode(shots=300), weight=weight, max_circuits=None)
    for step in range(5):
        energy(PARAMS + step)  # the Hamiltonian is built anew each time
    assert 300 <= len(calls) < 2 * 300


BAD_CALLS = [
    (lambda: X(0) @ Y(0), {}, ValueError, "not Hermitian"),
    (lambda: qml.dot([np.nan, 1], [X(0), Z(0)]), {}, ValueError, "nan.*finite"),
    (lambda: qml.dot([np.inf, 1], [X(0), Z(0)]), {}, ValueError, "inf.*finite"),
    (lambda: X(0) + Z("far"), {}, qml.exceptions.WireError, "far.*lacks"),
    (
        lambda: qml.Projector([0] * 9, range(9)),
        {"plan": sg.make_plan(Z(0), SHOTS)},
        ValueError,
        "9 wires.*at most 8.*no plan=",
    ),
    (hamiltonian, {"max_circuits": 2}, ValueError, "max_circuits=2.*3 circuits are needed"),
    (hamiltonian, {"shot_unit": 3000}, ValueError, "shot_unit=3000. Use 18000 or 21000"),
    (hamiltonian, {"reference": [0, 1]}, ValueError, "reference.*3 bits"),
    (hamiltonian, {"plan": sg.make_plan(hamiltonian(), 10)}, ValueError, "plan has 10 shots"),
    (
        lambda: 2 * hamiltonian(),
        {"plan": sg.make_plan(hamiltonian(), SHOTS)},
        ValueError,
        "another Hamiltonian",
    ),
    (lambda: X(0), {"plan": sg.make_plan(Z(0), SHOTS)}, ValueError, "lacks the term X"),
    (lambda: Z(1), {"plan": sg.make_plan(Z(0), SHOTS)}, ValueError, r"lacks the wires \[1\]"),
]


@pytest.mark.parametrize(("build", "options", "error", "message"), BAD_CALLS)
def test_bad_input_fails_before_any_shot(build, options, error, message):
    node = qnode(lambda: (qml.probs(0), qml.expval(build())))
    with qml.Tracker(node.device) as tracker, pytest.raises(error, match=message):
        sg.shadow_grouping(node, **options)(PARAMS)
    assert not tracker.totals


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_circuit": 5}, "Did you mean max_circuits"),
        ({"max_circuits": 0}, "max_circuits=0"),
        ({"max_circuits": True}, "max_circuits=True"),
        ({"max_circuits": "few"}, "max_circuits='few'"),
        ({"weight": "heavy"}, "weight='heavy'"),
        ({"truncate": "yes"}, "truncate='yes'"),
        ({"confidence": 95}, "confidence=95"),
        ({"shot_unit": 2.5}, "shot_unit=2.5"),
        ({"commutation": "general"}, "commutation='general'"),
        ({"simulate": "never"}, "simulate='never'"),
        ({"plan": "plan.json"}, "Plan.load"),
        ({"plan": sg.make_plan(X(0) + Z(0), 10), "max_circuits": 1}, "breaks max_circuits=1"),
    ],
)
def test_bad_options_fail_at_once(options, message):
    for apply in (lambda: sg.shadow_grouping(**options), lambda: sg.estimate(qnode(), **options)):
        with pytest.raises((TypeError, ValueError), match=message):
            apply()


def test_unsupported_uses_say_so(monkeypatch):
    with pytest.raises(TypeError, match=r"above @qml.qnode"):
        sg.shadow_grouping(ansatz)
    with pytest.raises(ValueError, match="finite"):
        sg.shadow_grouping(qnode())(np.array([np.nan, 0, 0]))
    energy = sg.shadow_grouping(qnode())
    tapes, _ = qml.workflow.construct_batch(energy, level="user")(PARAMS)
    with pytest.raises(qml.exceptions.DeviceError, match="only that QNode"):
        qml.execute(tapes, qml.device("default.qubit"))
    monkeypatch.setattr(qml.capture, "enabled", lambda: True)
    with pytest.raises(NotImplementedError, match="program capture"):
        energy(PARAMS)
