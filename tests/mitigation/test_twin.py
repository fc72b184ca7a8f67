"""`mitigation="twin"`, on a device whose noise is known exactly."""

import warnings
from functools import cache
from unittest import mock

import numpy as np
import pennylane as qml
import pytest

import pl_shadowgrouping as sg
from benchmarks.measuring import known_calibration
from benchmarks.mitigation import FAMILIES, NOISES
from benchmarks.noisy import Noisy, channel, depolarising, on_each
from pl_shadowgrouping.mitigation.twin.circuit import twin_of
from pl_shadowgrouping.mitigation.twin.selection import SectorSelection
from pl_shadowgrouping.paulis.sums import hamiltonian_table
from pl_shadowgrouping.planning.planner import Planner
from pl_shadowgrouping.readout.outcomes import Outcomes
from pl_shadowgrouping.statistics.ratio import ratio_bound
from pl_shadowgrouping.statistics.run import Run
from pl_shadowgrouping.support.bits import pack

from ..helpers import X, Y, Z, operator, trainable
from ..random_circuits import CONSERVING, differences, random_circuit, random_words
from ..stand_ins import Paid, braket_device

ANGLE, MANY = 0.226, 10**9
RATES = np.array([[0.01, 0.06], [0.04, 0.02], [0.005, 0.09], [0.03, 0.03]])


@cache
def hydrogen():
    fields = {"ZIII": 0.171, "IZII": 0.171, "IIZI": -0.223, "IIIZ": -0.223, "IIII": -0.099}
    pairs = {"ZZII": 0.169, "IIZZ": 0.174, "ZIZI": 0.121, "IZIZ": 0.121, "ZIIZ": 0.166}
    hops = {"YXXY": 0.045, "XYYX": 0.045, "YYXX": -0.045, "XXYY": -0.045}
    return operator(fields | pairs | hops | {"IZZI": 0.166})


def excited(angle):
    qml.BasisState(np.array([1, 1, 0, 0]), range(4))
    qml.DoubleExcitation(angle, range(4))


def node(device=None, shots=MANY, prepare=excited, measure=lambda: qml.expval(hydrogen()), **kw):
    def circuit(params):
        prepare(params)
        return measure()

    return qml.QNode(circuit, device or Noisy(4, depolarising(0.005)), shots=shots, **kw)


def ideal(**options):
    return node(qml.device("default.qubit"), None, **options)


def mitigated(qnode, **options):
    return sg.estimate(qnode, mitigation="twin", **options)


def calibrated():
    device = Noisy(4, depolarising(0.005), rates=RATES)
    return device, sg.calibrate(device, shots=MANY)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"symmetry": "auto"},
        {"reference": [1, 1, 0, 0]},
        {"truncate": True},
        {"commutation": "full"},
        {"shot_range": (10**6, 10**8)},
    ],
)
def test_it_removes_most_of_the_bias(options):
    device, truth = Noisy(4, depolarising(0.005)), ideal()(ANGLE)
    result = mitigated(node(device), **options)(ANGLE)
    assert abs(result.unmitigated - truth) > 0.06
    assert abs(result.value - truth) < 1.6e-3 * (1 + 3 * ("commutation" in options))
    twin = [qml.BasisState(np.array([1, 1, 0, 0]), range(4)), qml.DoubleExcitation(0.0, range(4))]
    assert result.fidelity == pytest.approx(device.probabilities(twin, range(4))[12], abs=2e-4)
    assert (result.shots, result.circuits) == (sum(device.log), len(device.log))
    assert result.shots == MANY


def test_unmitigated_is_the_plain_estimate_and_the_twin_is_cheap():
    plain, result = sg.estimate(node())(ANGLE), mitigated(node())(ANGLE)
    assert (plain.unmitigated, plain.fidelity) == (None, None)
    assert result.unmitigated == pytest.approx(plain.value, abs=8 * plain.std_error)
    assert (result.std_error * result.fidelity / plain.std_error) ** 2 < 2
    assert result.circuits <= plain.circuits + 4
    assert "unmitigated=" in repr(result)


def test_a_calibration_leaves_only_the_gates_to_the_twin():
    device, calibration = calibrated()
    result, clean = (
        mitigated(node(device), calibration=calibration)(ANGLE),
        mitigated(node())(ANGLE),
    )
    assert result.value == pytest.approx(clean.value, abs=6 * result.std_error)
    assert result.fidelity == pytest.approx(clean.fidelity, abs=5e-4)


@pytest.mark.parametrize("simulate", ["auto", False])
def test_without_noise_it_changes_nothing(simulate):
    result = mitigated(node(qml.device("default.qubit", seed=1), 10**5), simulate=simulate)(ANGLE)
    assert (result.fidelity, result.value) == (1, pytest.approx(result.unmitigated))
    assert result.value == pytest.approx(ideal()(ANGLE), abs=4 * result.std_error)


def test_tiny_angles_cost_a_noiseless_device_next_to_nothing():
    result = mitigated(node(Noisy(4), 10**11))(ANGLE)
    assert 0 < 1 - result.fidelity < 4e-6
    assert result.value == pytest.approx(result.unmitigated, abs=4e-6 * 1.6)  # of the gap


def in_small_steps(angle):
    for _ in range(100):
        qml.IsingXX(angle / 100, [0, 1])


def in_cnots(angle):
    X(0), X(1)
    for _ in range(4):
        qml.DoubleExcitation.compute_decomposition(angle / 4, range(4))


@pytest.mark.parametrize(
    "prepare",
    [
        in_small_steps,
        in_cnots,
        lambda angle: qml.evolve(1000 * X(0) @ X(1), angle / 2000),
        lambda angle: qml.TrotterProduct(30.0 * X(0) @ X(1) + 10.0 * Z(0), angle / 60, 2),
        lambda angle: qml.exp(X(0) @ X(1), -0.5j * angle),
    ],
)
def test_tiny_angles_neither_add_up_nor_are_magnified(prepare):
    own = {"prepare": prepare, "measure": lambda: qml.expval(Z(0) + Z(1))}
    result = mitigated(node(Noisy(4), 10**11, **own))(0.4)
    assert 0 < 1 - result.fidelity < 2e-5
    assert result.value == pytest.approx(ideal(**own)(0.4), abs=4 * 2e-5 + 4 * result.std_error)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_random_circuits_without_noise_are_unbiased(seed):
    rng, wires = np.random.default_rng(seed), [3, "a", 0, 1, 7]
    kinds = {name: gate for name, gate in CONSERVING.items() if name != "SISWAP"}  # has no twin
    gates, bits = random_circuit(rng, kinds, wires, 4, 3), rng.integers(2, size=5)
    words = [*random_words(rng, wires, 6), Z(3), X(3) @ X("a"), Y(3) @ Y("a")]
    hamiltonian = qml.dot(rng.normal(size=len(words)), words)
    own = {
        "prepare": lambda angles: (qml.BasisState(bits, wires), gates(angles)),
        "measure": lambda: qml.expval(hamiltonian),
    }
    qnode, exact = node(qml.device("default.qubit", seed=1), **own), ideal(**own)
    options = [{}, {"symmetry": "auto"}, {"commutation": "full"}][seed % 3]
    angles = [rng.normal(0, 0.3, 3), np.zeros(3), np.array([np.pi, 0, 0.2])][seed // 4]
    with warnings.catch_warnings(action="ignore", category=sg.ShadowGroupingWarning):
        result = mitigated(qnode, **options)(angles)
        slopes = sg.estimate_gradient(qnode, mitigation="twin", **options)(angles)
    assert abs(result.value - exact(angles)) < 5 * result.std_error + 1e-9
    assert (abs(slopes.value - differences(exact, angles)) < 5 * slopes.std_error + 1e-6).all()


@pytest.mark.parametrize("angle", [0.0, 1e-9, np.pi - ANGLE, np.pi, 2 * np.pi])
def test_at_special_angles(angle):
    result, slope = mitigated(node())(angle), sg.estimate_gradient(node(), mitigation="twin")(angle)
    truth, true_slope = ideal()(angle), qml.grad(ideal())(trainable(angle))
    assert abs(result.value - truth) < abs(result.unmitigated - truth) / 30
    assert abs(slope.value - true_slope) < abs(slope.unmitigated - true_slope) / 3


@pytest.mark.parametrize("options", [{}, {"symmetry": "auto"}])
def test_a_diagonal_hamiltonian_gets_the_whole_budget(options):
    own = {"measure": lambda: qml.expval(Z(0) + Z(1) - Z(2) - 0.5 * Z(3))}
    result, truth = mitigated(node(**own), **options)(ANGLE), ideal(**own)(ANGLE)
    assert abs(result.value - truth) < abs(result.unmitigated - truth) / 30
    assert result.shots == MANY


def test_each_entry_of_a_shot_vector_has_its_own_twin():
    device = Noisy(4, depolarising(0.005))
    values = sg.shadow_grouping(node(device, (MANY, MANY)), mitigation="twin")(ANGLE)
    assert values == pytest.approx([ideal()(ANGLE)] * 2, abs=1.6e-3)
    assert (values[0] != values[1], sum(device.log)) == (True, 2 * MANY)


def test_equal_twins_do_not_share_their_shots_in_a_checkpoint(tmp_path):
    device = Noisy(4, depolarising(0.005))
    result = mitigated(node(device, 10**5), checkpoint=tmp_path / "c")(np.zeros(3))
    assert (len(set(result.fidelity)), sum(device.log)) == (3, 3 * 10**5)


def test_global_depolarising_is_undone_exactly():
    def prepare(angle):
        qml.RY(angle, 0), qml.CNOT([0, 1])

    options = {"prepare": prepare, "measure": lambda: qml.expval(-Z(0) - Z(1) + 0.2 * X(0) @ X(1))}
    p = 0.15 * 16 / 15  # of the maximally mixed state
    result = mitigated(node(Noisy(2, depolarising(0.15)), **options))(0.3)
    assert result.fidelity == pytest.approx(1 - p + p / 4, abs=1e-4)
    expected = -2 + (1 - p) * (ideal(**options)(0.3) + 2) / (1 - p + p / 4)
    assert result.value == pytest.approx(expected, abs=4 * result.std_error)


def test_channels_in_the_circuit_are_noise():
    def prepare(angle):
        excited(angle)
        for wire in range(4):
            qml.DepolarizingChannel(0.03, wire)

    result = mitigated(node(qml.device("default.mixed", seed=1), 10**5, prepare))(ANGLE)
    assert result.fidelity == pytest.approx(0.98**4, abs=0.01)
    assert abs(result.value - ideal()(ANGLE)) < 4 * result.std_error < 0.01


def test_gradients_agree_with_the_slope_of_the_mitigated_energy():
    energy = sg.shadow_grouping(node(shots=10**11), mitigation="twin")
    slope = (energy(0.7) - energy(0.5)) / (2 * np.sin(0.1))
    result = sg.estimate_gradient(energy)(0.6)
    assert result.value == pytest.approx(slope, abs=3e-4)
    assert qml.grad(energy)(trainable(0.6)) == pytest.approx(slope, abs=3e-4)
    truth = qml.grad(ideal())(trainable(0.6))
    assert abs(result.value - truth) < abs(result.unmitigated - truth) / 4
    assert result.shots <= 4 * 10**11


def test_under_jit():
    jax = pytest.importorskip("jax")
    energy = sg.shadow_grouping(node(), mitigation="twin")
    value, slope = jax.jit(jax.value_and_grad(energy))(0.6)
    assert (value, slope) == pytest.approx(
        (energy(0.6), qml.grad(energy)(trainable(0.6))), abs=3e-4
    )


def test_broadcasting_several_expvals_and_other_measurements():
    def measure():
        return qml.expval(hydrogen()), qml.expval(Z(0) + Z(1))

    angles = np.array([0.1, 0.3])
    result, truth = mitigated(node(measure=measure))(angles), ideal(measure=measure)(angles)
    np.testing.assert_allclose(result.value, truth, atol=2e-3)
    assert np.shape(result.fidelity) == np.shape(result.unmitigated) == (2, 2)
    both = node(measure=lambda: (*measure(), qml.counts(wires=[0])))
    *values, counts = sg.shadow_grouping(both, mitigation="twin")(angles)
    np.testing.assert_allclose(values, result.value, atol=3e-4)
    assert sum(counts[0].values()) == MANY


@pytest.mark.parametrize("goal", [{"std_error": 5e-4}, {"precision": 2e-3}])
def test_rounds(goal):
    limit, device = mitigated(node(shots=10**11))(ANGLE).value, Noisy(4, depolarising(0.005))
    result = mitigated(node(device), **goal)(ANGLE)
    reached = result.std_error / 5e-4 if "std_error" in goal else result.error_bound / 2e-3
    assert 0.85 < reached <= 1
    assert abs(result.value - limit) < result.error_bound
    assert result.shots == sum(device.log)


@pytest.mark.parametrize("mitigation", [None, "twin"])
def test_later_rounds_plan_for_the_leakage_seen(mitigation):
    options = {"symmetry": "auto", "mitigation": mitigation, "std_error": 2e-3}
    real = Planner.allowing_for
    with mock.patch.object(Planner, "allowing_for", autospec=True, side_effect=real) as told:
        result = sg.estimate(node(), **options)(ANGLE)
    # The first round has over 150 shots in Z.
    assert 0 < told.call_args.args[1] < result.leakage + 4 * np.sqrt(result.leakage / 150)


@pytest.mark.parametrize("estimator", [sg.estimate, sg.estimate_gradient])
@pytest.mark.parametrize("options", [{}, {"shot_unit": 100}])
def test_max_shots_holds_for_the_twin_too(estimator, options):
    device = Noisy(4, depolarising(0.005))
    with pytest.warns(sg.ShadowGroupingWarning, match="short of std_error"):
        estimator(node(device), mitigation="twin", std_error=1e-5, max_shots=54_300, **options)(
            ANGLE
        )
    assert 50_000 < sum(device.log) <= 54_300


def test_dry_run_counts_the_twin_and_a_checkpoint_keeps_it(tmp_path):
    device = Paid()
    energy = sg.shadow_grouping(node(device, 2000), mitigation="twin", checkpoint=tmp_path / "c")
    cost, device.fail_at = sg.dry_run(energy, gradient=True)(ANGLE), 6
    assert (
        sg.dry_run(sg.estimate(energy))(ANGLE) == sg.dry_run(energy)(ANGLE) == sg.Cost(9, 2000, 9)
    )
    with pytest.raises(ConnectionError):
        qml.grad(energy)(trainable(ANGLE))
    qml.grad(energy)(trainable(ANGLE))
    assert (cost.circuits, cost.shots) == (len(device.log), sum(device.shots_run))


def layer(angle):
    for wire in range(4):
        qml.RY(angle, wire)
    for wire in range(3):
        qml.CZ([wire, wire + 1])


def field():
    return qml.expval(qml.sum(*map(X, range(4))))


def ising():
    return qml.expval(-sum(Z(q) @ Z(q + 1) for q in range(3)) - 0.7 * sum(map(X, range(4))))


@pytest.mark.parametrize(
    ("noise", "options", "angle", "reason"),
    [
        ({"two": depolarising(0.2)}, {}, ANGLE, "fidelity is below"),
        ({"two": on_each(qml.RX(0.03, 0))}, {}, 0.6, "coherent"),
        ({"two": depolarising(0.01)}, {"prepare": layer, "measure": ising}, 1.2, "too far"),
        ({"two": depolarising(0.01)}, {"prepare": layer, "measure": field}, 0.3, "overshoot"),
        (
            {"one": channel([qml.RY(0.1, 0).matrix()])},
            {"prepare": layer, "measure": ising},
            0.1,
            "coherent",
        ),
    ],
)
def test_it_warns_and_leaves_the_value_alone(noise, options, angle, reason):
    with pytest.warns(sg.ShadowGroupingWarning, match=reason):
        result = mitigated(node(Noisy(4, **noise), **options))(angle)
    plain = sg.estimate(node(Noisy(4, **noise), **options))(angle)
    assert result.value == result.unmitigated == pytest.approx(plain.value, abs=8 * plain.std_error)


def test_local_noise_leaves_a_gradient_alone():
    wide = Noisy(6, one=channel(qml.BitFlip(0.02, 0).kraus_matrices()))

    def rotated(angle):
        for wire in range(6):
            qml.RY(angle, wire)

    fields = node(wide, prepare=rotated, measure=lambda: qml.expval(qml.sum(*map(Z, range(6)))))
    with pytest.warns(sg.ShadowGroupingWarning, match="overshoot"):
        result = sg.estimate_gradient(fields, mitigation="twin")(0.3)
    assert result.value == result.unmitigated


def hopping(angle):
    X(0), X(2)
    for wire in (0, 2, 1):
        qml.SingleExcitation(angle, [wire, wire + 1])


def heisenberg():
    return qml.expval(qml.sum(*(P(q) @ P(q + 1) for P in (X, Y, Z) for q in range(3))))


@pytest.mark.parametrize(
    ("noise", "prepare", "measure", "reason"),
    [
        ({"two": on_each(qml.RX(0.03, 0))}, hopping, heisenberg, "coherent"),
        ({"one": channel([qml.RY(0.05, 0).matrix()])}, hopping, heisenberg, "coherent"),
        ({"one": channel(qml.BitFlip(0.01, 0).kraus_matrices())}, layer, field, "overshoot"),
    ],
)
def test_noise_that_lowers_f_but_spares_the_slopes(noise, prepare, measure, reason):
    qnode = node(Noisy(4, **noise), prepare=prepare, measure=measure)
    with pytest.warns(sg.ShadowGroupingWarning, match=reason):
        result = sg.estimate_gradient(qnode, mitigation="twin")(0.1)
    assert (result.value, result.fidelity < 0.999) == (result.unmitigated, True)


def test_the_twins_error_is_not_taken_from_states_with_other_numbers_of_ones():
    hamiltonian, prepare = FAMILIES["RY and CZ, strong field"](4)
    options = {"prepare": prepare, "measure": lambda: qml.expval(hamiltonian)}
    estimator = mitigated(node(Noisy(4, on_each(qml.AmplitudeDamping(0.005, 0))), **options))
    # Here the correction would turn an error of 0.021 into one of 0.037.
    angles = 0.6 * np.random.default_rng([4, 23, 7]).normal(size=(4, 12))[3]
    with pytest.warns(sg.ShadowGroupingWarning, match="overshoot"):
        result = estimator(angles)
    assert result.value == pytest.approx(ideal(**options)(angles), abs=0.025)


@pytest.mark.parametrize(
    ("estimator", "shots", "noise", "place", "size", "reason"),
    [
        # The correction would turn errors of 0.16, 0.256 and 0.09 into 0.26, 0.260 and 0.17.
        (sg.estimate_gradient, MANY, "strong depolarising", 4, 1.5, "too far"),
        (sg.estimate_gradient, MANY, "coherent RY, depolarising", 1, 0.15, "coherent"),
        (sg.estimate, 10**5, "coherent RY, depolarising", 3, 0.6, "coherent"),
    ],
)
def test_givens_rotations_are_not_made_worse(estimator, shots, noise, place, size, reason):
    hamiltonian, prepare = FAMILIES["Givens rotations, Heisenberg"](4)
    qnode = node(Noisy(4, *NOISES[noise]()), shots, prepare, lambda: qml.expval(hamiltonian))
    angles = size * np.random.default_rng([4, 28, len(noise)]).normal(size=(5, 12))[place]
    with pytest.warns(sg.ShadowGroupingWarning, match=reason):
        result = estimator(qnode, mitigation="twin")(angles)
    np.testing.assert_array_equal(result.value, result.unmitigated)


@pytest.mark.parametrize("goal", [{}, {"std_error": 2e-4, "max_shots": MANY}])
def test_a_gradient_at_a_minimum_is_left_alone(goal):
    qnode = node(Noisy(4, depolarising(0.05)))
    with pytest.warns(sg.ShadowGroupingWarning, match="gradient near 0"):
        result = sg.estimate_gradient(qnode, mitigation="twin", **goal)(ANGLE)
    assert result.value == result.unmitigated


def test_one_slope_near_0_is_corrected_with_the_others():
    def prepare(angles):
        excited(angles[0])
        qml.SingleExcitation(angles[1], [0, 2])

    angles = trainable([ANGLE, 0.6])
    result = sg.estimate_gradient(node(prepare=prepare), mitigation="twin")(angles)
    truth = qml.grad(ideal(prepare=prepare))(angles)
    assert abs(truth[0]) < abs(truth[1]) / 10 and (result.value != result.unmitigated).all()
    assert np.linalg.norm(result.value - truth) < np.linalg.norm(result.unmitigated - truth) / 3


def test_a_noiseless_gradient_is_not_warned_of():
    result = sg.estimate_gradient(node(Noisy(4), prepare=layer, measure=field), mitigation="twin")(
        0.1
    )
    truth = qml.grad(ideal(prepare=layer, measure=field))(trainable(0.1))
    assert result.value == pytest.approx(truth, rel=2e-5, abs=4 * result.std_error)


def test_couplings_are_matrix_elements():
    hamiltonian = hydrogen() + 0.3 * Y(0) @ Z(1) + 0.2 * X(0) - 0.4 * Y(1) @ X(2)
    table, strings = (
        hamiltonian_table(hamiltonian),
        np.arange(16)[:, None] >> np.arange(4)[::-1] & 1,
    )
    found = SectorSelection(table, HF.astype(np.uint8), None).couplings(
        table.coeffs, pack(strings ^ HF)
    )
    expected = hamiltonian.matrix(table.wires)[:, 12] - table.offset * np.eye(16)[12]
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_a_rotation_is_seen_under_a_diagonal_hamiltonian():
    def prepare(angle):
        qml.RY(angle, 0)

    device = Noisy(1, one=channel([qml.RY(0.1, 0).matrix()]))
    with pytest.warns(sg.ShadowGroupingWarning, match="coherent"):
        result = mitigated(node(device, MANY, prepare, lambda: qml.expval(Z(0))))(-0.05)
    assert result.value == pytest.approx(np.cos(0.05), abs=4 * result.std_error)


@pytest.mark.parametrize("noisy", [False, True])
def test_a_symmetry_that_the_twin_breaks_too_is_still_warned_of(noisy):
    def opaque(angle):  # the CNOT keeps the proof from seeing the numbers
        X(0), qml.CNOT([0, 1]), qml.DoubleExcitation(angle, range(4))

    qnode = node(None if noisy else qml.device("default.qubit", seed=1), 10**5, opaque)
    with pytest.warns(sg.ShadowGroupingWarning, match="too large to be noise"):
        result = mitigated(qnode, symmetry={qml.qchem.particle_number(4): 1})(ANGLE)
    assert result.leakage > 0.9


def test_a_wrong_symmetry_is_not_selected_on():
    def leaking(angle):
        excited(angle)
        qml.RY(angle, 3)

    with pytest.warns(sg.ShadowGroupingWarning, match="symmetry= is wrong"):
        mitigated(node(prepare=leaking), symmetry={qml.qchem.particle_number(4): 2})(0.5)


def test_a_compiler_cannot_simplify_the_twin():
    class Compiling(Noisy):
        def density(self, operations):
            kept = [op for op in operations if not op.data or abs(op.data[0]) > 1e-4]
            [simple], _ = qml.transforms.cancel_inverses(qml.tape.QuantumScript(kept))
            return super().density(simple.operations)

    def givens(angle):
        return X(0), qml.CNOT([1, 0]), qml.RY(angle, 1), qml.CNOT([1, 0])

    options = {"prepare": givens, "measure": lambda: qml.expval(Z(0) - Z(1) + Y(0) @ Y(1) / 4)}
    device = Compiling(2, depolarising(0.02))
    assert device.probabilities(givens(0.0), [0, 1])[2] == pytest.approx(1)
    result, truth = mitigated(node(device, **options))(0.2), ideal(**options)(0.2)
    assert abs(result.value - truth) < abs(result.unmitigated - truth) / 30


def test_a_compiler_that_drops_tiny_angles_is_noticed():
    class Approximating(Noisy):
        def density(self, operations):
            return super().density([op for op in operations if np.abs(op.data).sum() > 0.01])

    with pytest.warns(sg.ShadowGroupingWarning, match="the same gates"):
        result = mitigated(node(Approximating(4, depolarising(0.005))))(ANGLE)
    assert result.value == result.unmitigated


@pytest.mark.plugins
@pytest.mark.parametrize("level", [1, 3])
def test_aer_runs_the_twin_with_all_its_gates(level):
    from qiskit.providers.fake_provider import GenericBackendV2
    from qiskit_aer import AerSimulator

    backend = AerSimulator.from_backend(GenericBackendV2(4, seed=1), seed_simulator=1)
    device = qml.device("qiskit.aer", wires=4, backend=backend, optimization_level=level)
    with mock.patch.object(backend, "run", wraps=backend.run) as run:
        result = mitigated(node(device, 20_000))(ANGLE)
    sizes = [circuit.count_ops()["cx"] for call in run.call_args_list for circuit in call.args[0]]
    assert (len(sizes), len(set(sizes))) == (result.circuits, 1)
    assert abs(result.value - ideal()(ANGLE)) < 4 * result.std_error < 0.03


@pytest.mark.plugins
def test_braket_is_sent_tiny_angles_in_place_of_zeros():
    device, aws = braket_device(4)
    with mock.patch.object(aws, "run", wraps=aws.run) as run:
        result = mitigated(node(device, 2000, hopping, heisenberg))(ANGLE)
    sent = [call.args[0](**call.kwargs["inputs"]).instructions for call in run.call_args_list]
    angles = [
        [float(s.operator.angle) for s in own if hasattr(s.operator, "angle")] for own in sent
    ]
    assert len(angles) == result.circuits
    assert 1e-4 < np.abs(np.concatenate(angles)).min() < 0.01


def superposed(angle):
    qml.Hadamard(0), qml.RZ(angle, 0)


def measuring(angle):
    qml.cond(qml.measure(0), qml.RX)(angle, 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: mitigated(node(d, prepare=superposed))(0.1), "superposition"),
        (lambda d: mitigated(node(d, prepare=measuring))(0.1), "unitary gates only"),
        (
            lambda d: sg.estimate_gradient(
                node(d, prepare=lambda p: qml.BitFlip(p, 0)), mitigation="twin"
            )(0.1),
            "removes BitFlip as noise",
        ),
        (lambda d: mitigated(node(d, 10))(0.1), "least budget that can is 26"),
        (lambda d: mitigated(node(d, 100), plan=sg.make_plan(hydrogen(), 100))(0.1), "plan="),
        (
            lambda d: qml.grad(sg.shadow_grouping(node(d, diff_method="spsa"), mitigation="twin"))(
                trainable(0.1)
            ),
            "first derivatives only",
        ),
        (
            lambda d: qml.gradients.param_shift(sg.shadow_grouping(node(d), mitigation="twin"))(
                trainable(0.1)
            ),
            "first derivatives only",
        ),
        (
            lambda d: qml.grad(
                sg.shadow_grouping(
                    qml.QNode(lambda c: qml.expval(qml.s_prod(c, Z(0))), d, shots=100),
                    mitigation="twin",
                )
            )(trainable(0.1)),
            "traced or trained",
        ),
    ],
)
def test_refusals_cost_nothing(call, message):
    device = Noisy(4)
    with pytest.raises(ValueError, match=message):
        call(device)
    assert not device.log


HF = np.array([1, 1, 0, 0])
WEIGHTS = np.random.default_rng(0).normal(0, 0.3, (2, 4, 3))


@pytest.mark.parametrize(
    ("operations", "bits"),
    [
        (lambda: [qml.RY(np.pi + 0.2, 0), qml.CNOT([0, 1])], HF),
        (lambda: [qml.RY(np.pi / 2, 0), qml.CNOT([0, 1])], 0 * HF),
        (
            lambda: [qml.StatePrep(np.eye(4)[3], [0, 1]), qml.QubitUnitary(X(0).matrix(), 3)],
            [1, 1, 0, 1],
        ),
        (lambda: [qml.Hadamard(9), qml.X(2), qml.Toffoli([2, 0, 1])], [0, 0, 1, 0]),
        (lambda: [qml.StronglyEntanglingLayers(WEIGHTS, range(4))], 0 * HF),
        (
            lambda: [
                qml.AllSinglesDoubles(WEIGHTS[0, 0], range(4), HF, [[0, 2], [1, 3]], [[0, 1, 2, 3]])
            ],
            HF,
        ),
        (lambda: [qml.UCCSD(WEIGHTS[0, 0, :2], range(4), [[0, 1, 2]], [[[0, 1], [2, 3]]], HF)], HF),
        (
            lambda: [
                X(0),
                X(1),
                *qml.FermionicDoubleExcitation(0.3, [0, 1], [2, 3]).decomposition(),
            ],
            HF,
        ),
        (lambda: [X(1), qml.evolve(X(0) @ Y(1) + 0.4 * X(2), 0.3)], [0, 1, 0, 0]),
        (
            lambda: [X(1), qml.ctrl(qml.adjoint(qml.evolve(0.4 * X(2) + Y(3), 0.3)), 1)],
            [0, 1, 0, 0],
        ),
        (lambda: [X(1), qml.ApproxTimeEvolution(X(0) @ Y(1) + 0.4 * X(2), 0.3, 2)], [0, 1, 0, 0]),
    ],
)
def test_the_twin_has_the_same_gates_and_prepares_its_bits(operations, bits):
    twin = twin_of(operations(), range(4), compiled=True)
    assert [op.name for op in twin.operations] == [op.name for op in operations()]
    tape = qml.tape.QuantumScript(twin.operations, [qml.probs(wires=range(4))])
    [chances] = qml.execute([tape], qml.device("default.qubit"))
    assert list(twin.bits) == list(bits)
    assert chances[int("".join(map(str, bits)), 2)] > 1 - 1e-3


@pytest.mark.parametrize("rates", [0 * RATES, RATES])
def test_selected_figures_are_those_of_the_true_distribution(rates):
    table, rng = hamiltonian_table(hydrogen()), np.random.default_rng(0)
    plan = sg.make_plan(hydrogen(), 100, symmetry={qml.qchem.spinz(4): 0})
    selection = SectorSelection(table, HF.astype(np.uint8), plan._estimator.sector)
    chances, strings = rng.dirichlet(np.ones(16)), np.arange(16)[:, None] >> np.arange(4)[::-1] & 1
    counts = (Noisy(4, rates=rates)._confusion @ chances * 10**11).astype(np.int64)
    estimator = selection.estimator(10**11)
    estimator = estimator.corrected(known_calibration(rates, 1000) if rates.any() else None)
    run = Run(estimator, Outcomes(np.zeros(16, int), pack(strings), counts))
    inside, energies = strings @ [1, -1, 1, -1] == 0, hydrogen().matrix(range(4)).diagonal().real
    figures = (selection.overlap(), selection.inside(), selection.rise(table.coeffs))
    expected = (chances[12], chances @ inside, chances @ (inside * (energies - energies[12])))
    assert [run.with_coeffs(c).value for c in figures] == pytest.approx(expected, abs=1e-8)


def test_the_bound_of_a_ratio_is_attained_at_a_corner():
    corners = [abs(-2 / 0.5 - (-2 + a) / (0.5 + b)) for a in (-0.1, 0.1) for b in (-0.05, 0.05)]
    assert ratio_bound((-2, 0.1), (0.5, 0.05)) == pytest.approx(max(corners))
    assert ratio_bound((1, 0.1), (0.5, 0.5)) == np.inf


@pytest.mark.slow
def test_the_standard_error_is_the_spread_of_runs():
    device = Noisy(4, on_each(qml.AmplitudeDamping(0.005, 0)) @ depolarising(0.01), rates=RATES)
    limit = mitigated(node(device, 10**11), calibration=sg.calibrate(device, shots=10**11))(0.9)
    with warnings.catch_warnings(action="error", category=sg.ShadowGroupingWarning):
        results = [
            mitigated(node(device, 5000), calibration=sg.calibrate(device, shots=2000))(0.9)
            for _ in range(200)
        ]
    scores = [(r.value - limit.value) / r.std_error for r in results]
    assert abs(np.mean(scores)) < 4 / np.sqrt(200)
    assert np.std(scores) == pytest.approx(1, abs=4 / np.sqrt(400))
