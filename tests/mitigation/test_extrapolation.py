"""`mitigation="extrapolation"`, against closed forms and PennyLane's noiseless results."""

import runpy
import warnings
from pathlib import Path

import numpy as np
import pennylane as qml
import pytest

import pl_shadowgrouping as sg
from benchmarks.noisy import Noisy, depolarising, on_each
from pl_shadowgrouping.circuits.amplification import folded
from pl_shadowgrouping.mitigation.extrapolation.decay import Decay, TermValues, fit_decay
from pl_shadowgrouping.mitigation.extrapolation.design import Design, ShotNoise, best_design

from ..helpers import X, Y, Z, trainable
from ..random_circuits import differences
from ..stand_ins import Paid

MANY, ANGLES = 10**9, np.array([0.5, -0.7])
RATES = np.array([[0.01, 0.06], [0.04, 0.02], [0.005, 0.09]])
ISING = Z(0) @ Z(1) + 0.8 * Z(1) @ Z(2) - 0.4 * X(0) + 0.3 * Y(1) @ Z(2) + 2 * qml.I(0)


def qaoa(angles):
    for wire in range(3):
        qml.Hadamard(wire)
    qml.IsingZZ(angles[0], [0, 1]), qml.IsingZZ(1.5 * angles[0], [1, 2])
    for wire in range(3):
        qml.RX(angles[1], wire)


def noisy(**options):
    return Noisy(3, depolarising(0.01), **options)


def node(device=None, shots=MANY, prepare=qaoa, measure=lambda: qml.expval(ISING)):
    def circuit(params):
        prepare(params)
        return measure()

    return qml.QNode(circuit, device or noisy(), shots=shots)


def ideal(**options):
    return node(qml.device("default.qubit"), None, **options)


def extrapolated(qnode, **options):
    return sg.estimate(qnode, mitigation="extrapolation", **options)


def quietly():
    return warnings.catch_warnings(action="ignore", category=sg.ShadowGroupingWarning)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"truncate": True},
        {"commutation": "full"},
        {"reference": [1, 0, 1]},
        {"shot_range": (10**6, 10**8)},
        {"shot_unit": 1000},
        {"plan": sg.make_plan(ISING, MANY)},
    ],
)
def test_it_removes_most_of_the_bias(options):
    device, truth = noisy(), ideal()(ANGLES)
    result = extrapolated(node(device), **options)(ANGLES)
    assert abs(result.value - truth) < abs(result.unmitigated - truth) / 20
    assert abs(result.value - truth) < result.systematic_error + 3 * result.std_error
    assert result.systematic_error < abs(result.unmitigated - truth) / 3
    assert (result.shots, result.circuits) == (sum(device.log), len(device.log))
    assert (result.shots, result.mitigation) == (MANY, "extrapolation")
    assert max(device.log) <= options.get("shot_range", (1, MANY))[1]
    assert not np.remainder(device.log, options.get("shot_unit", 1)).any()


def test_a_common_decay_is_undone_exactly():
    def prepare(angle):
        qml.RY(angle, 0), qml.CNOT([0, 1])

    own = {"prepare": prepare, "measure": lambda: qml.expval(Z(0) + 0.5 * X(0) @ X(1))}
    result, kept = extrapolated(node(Noisy(2, depolarising(0.15)), **own))(0.6), 1 - 0.15 * 16 / 15
    truth = np.cos(0.6) + 0.5 * np.sin(0.6)
    assert result.fidelity == pytest.approx(kept, abs=1e-3)
    assert result.unmitigated == pytest.approx(kept * truth, abs=4 * result.std_error)
    assert result.value == pytest.approx(truth, abs=4 * result.std_error)


@pytest.mark.parametrize("angles", [[0, 0], [np.pi, 0.3], [0.4, np.pi], [0.5, -0.7]])
def test_energies_and_slopes_at_special_angles(angles):
    angles = np.array(angles, float)
    with quietly():
        result = extrapolated(node())(angles)
        slopes = sg.estimate_gradient(node(), mitigation="extrapolation")(angles)
    for found, truth in ((result, ideal()(angles)), (slopes, differences(ideal(), angles))):
        before, after = (np.linalg.norm(v - truth) for v in (found.unmitigated, found.value))
        assert after < before / 8 + 4 * np.linalg.norm(found.std_error)


def test_the_decorator_differentiates_and_broadcasts():
    energy = sg.shadow_grouping(node(), mitigation="extrapolation")
    assert qml.grad(energy)(trainable(ANGLES)) == pytest.approx(
        differences(ideal(), ANGLES), abs=2e-3
    )
    batch = np.array([[0.5, 0.9], [-0.7, 0.4]])
    assert energy(batch) == pytest.approx(ideal()(batch), abs=2e-3)
    result = sg.estimate(energy)(batch)
    assert np.shape(result.fidelity) == np.shape(result.systematic_error) == (2,)


def test_trained_coefficients_get_mitigated_terms():
    def circuit(coeffs):
        qaoa(ANGLES)
        return qml.expval(qml.dot(coeffs, [Z(0) @ Z(1), X(2)]))

    coeffs = trainable([1.0, 0.5])
    energy = sg.shadow_grouping(qml.QNode(circuit, noisy(), shots=MANY), mitigation="auto")
    exact = qml.QNode(circuit, qml.device("default.qubit"))
    assert qml.grad(energy)(coeffs) == pytest.approx(qml.grad(exact)(coeffs), abs=2e-3)


def test_the_covariance_holds_what_two_values_share():
    def measure():
        return qml.expval(Z(0) @ Z(1)), qml.expval(-2 * Z(0) @ Z(1))

    result = extrapolated(node(measure=measure))(ANGLES)
    expected = result.std_error[0] ** 2 * np.array([[1, -2], [-2, 4]])
    np.testing.assert_allclose(result.covariance, expected, rtol=1e-6)


def test_a_calibration_leaves_only_the_gates_to_extrapolate():
    device = noisy(rates=RATES)
    result = extrapolated(node(device), calibration=sg.calibrate(device, shots=MANY))(ANGLES)
    assert result.value == pytest.approx(ideal()(ANGLES), abs=2e-3)


def test_amplified_noise_is_not_taken_for_a_wrong_symmetry():
    def hopping(angle):
        X(0), qml.SingleExcitation(angle, [0, 1]), qml.SingleExcitation(angle, [1, 2])

    hamiltonian = X(0) @ X(1) + Y(0) @ Y(1) + Z(0) - Z(2)
    own = {"prepare": hopping, "measure": lambda: qml.expval(hamiltonian)}
    qnode = node(Noisy(3, depolarising(0.02)), **own)
    with warnings.catch_warnings(action="error", category=sg.ShadowGroupingWarning):
        result = extrapolated(qnode, symmetry="auto")(-1.2)
    plain, truth = sg.estimate(qnode, symmetry="auto")(-1.2), ideal(**own)(-1.2)
    assert result.leakage == pytest.approx(plain.leakage, abs=1e-3)
    assert abs(result.value - truth) < abs(plain.value - truth) / 20


@pytest.mark.parametrize("goal", [{"std_error": 2e-3}, {"precision": 1e-2}])
def test_rounds(goal):
    device = noisy()
    result = extrapolated(node(device), **goal)(ANGLES)
    assert 0.8 < (result.std_error / 2e-3 if "std_error" in goal else result.error_bound / 1e-2) < 1
    assert abs(result.value - ideal()(ANGLES)) < result.error_bound
    assert result.shots == sum(device.log)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [sg.estimate, sg.estimate_gradient])
@pytest.mark.parametrize("options", [{}, {"shot_unit": 100}])
def test_max_shots_holds_for_pilots_and_scales(estimator, options):
    device, limits = noisy(), {"std_error": 1e-5, "max_shots": 254_300}
    with pytest.warns(sg.ShadowGroupingWarning) as caught:
        estimator(node(device), mitigation="extrapolation", **limits, **options)(ANGLES)
    assert any("short of std_error" in str(warning.message) for warning in caught)
    assert 245_000 < sum(device.log) <= 254_300


@pytest.mark.parametrize(
    ("shots", "options"), [(4, {}), (7, {}), (1001, {}), (41, {"max_circuits": None})]
)
def test_a_small_budget_is_spent_whole_and_covers_every_term(shots, options):
    device = qml.device("default.qubit", seed=1)
    with warnings.catch_warnings(action="error", category=sg.ShadowGroupingWarning):
        result = extrapolated(node(device, shots), **options)(ANGLES)
    assert result.shots == shots


@pytest.mark.parametrize("shots", [pytest.param(300, marks=pytest.mark.slow), 3000])
def test_dry_run_counts_all_and_a_checkpoint_keeps_the_pilot(shots, tmp_path):
    device = Paid()
    options = {"mitigation": "extrapolation", "checkpoint": tmp_path / "c"}
    energy = sg.shadow_grouping(node(device, shots), **options)
    cost = sg.dry_run(energy, gradient=True)(ANGLES)
    assert sg.dry_run(sg.estimate(energy))(ANGLES) == sg.dry_run(energy)(ANGLES)
    device.fail_at = cost.circuits - 2
    with quietly():
        with pytest.raises(ConnectionError):
            qml.grad(energy)(trainable(ANGLES))
        qml.grad(energy)(trainable(ANGLES))
    assert (cost.circuits, cost.shots) == (len(device.log), sum(device.shots_run))


def rotated(angle):
    qml.RY(angle, 0), qml.S(0), qml.adjoint(qml.S(0))


def after(condition, noise, **model):
    device = qml.device("default.mixed", wires=1, seed=1)
    return qml.add_noise(device, qml.NoiseModel({condition: noise}, **model))


@qml.transform
def own_model(tape):
    gates = [g for gate in tape.operations for g in (gate, qml.DepolarizingChannel(0.02, 0))]
    return [tape.copy(operations=gates)], lambda results: results[0]


def depolarise(gate, **metadata):
    qml.DepolarizingChannel(0.06, gate.wires)


@pytest.mark.slow
@pytest.mark.parametrize(
    "device",
    [
        # The inverse of S is no S, and that of a rotation has a negative angle.
        lambda: after(qml.noise.op_eq(qml.S), depolarise),
        lambda: after(
            qml.noise.op_eq(qml.RY), lambda op, **_: qml.DepolarizingChannel(op.data[0] / 10, 0)
        ),
        lambda: after(qml.noise.op_eq(qml.RY), lambda op, **_: qml.RY(op.data[0] / 12, 0)),
        lambda: qml.noise.insert(qml.device("default.mixed", seed=1), qml.BitFlip, 0.015),
        lambda: own_model(qml.device("default.mixed", seed=1)),
        # Folds that came before this transform would be merged.
        lambda: own_model(qml.transforms.merge_rotations(qml.device("default.mixed", seed=1))),
    ],
)
def test_a_noise_model_meets_an_inverse_as_it_meets_the_gate(device):
    own = {"prepare": rotated, "measure": lambda: qml.expval(Z(0))}
    with quietly():
        result = extrapolated(node(device(), 200_000, **own))(0.6)
    assert abs(result.unmitigated - np.cos(0.6)) > 0.025
    assert abs(result.value - np.cos(0.6)) < 4 * result.std_error < 0.025


def test_a_models_readout_errors_are_corrected_once():
    readout = {qml.noise.meas_eq(qml.expval): lambda m, **_: qml.BitFlip(0.05, 0)}
    device = after(qml.noise.op_eq(qml.S), depolarise, meas_map=readout)
    own = {"prepare": rotated, "measure": lambda: qml.expval(Z(0))}
    calibration = sg.calibrate(device, shots=200_000)
    result = extrapolated(node(device, 200_000, **own), calibration=calibration)(0.6)
    assert abs(result.value - np.cos(0.6)) < 4 * result.std_error < 0.025


@pytest.mark.slow
def test_channels_are_repeated_also_after_a_measurement():
    def prepare(angle):
        qml.RY(angle, 0), qml.DepolarizingChannel(0.06, 0)
        qml.cond(qml.measure(0), X)(1)

    qnode = node(qml.device("default.mixed", seed=1), 200_000, prepare, lambda: qml.expval(Z(1)))
    result = sg.estimate(qnode, mitigation="auto")(0.6)
    assert result.unmitigated == pytest.approx(0.92 * np.cos(0.6), abs=0.01)
    assert abs(result.value - np.cos(0.6)) < 4 * result.std_error < 0.025


def test_folds_keep_the_state():
    weights = np.random.default_rng(0).normal(size=(1, 3, 3))
    gates = [
        qml.AllSinglesDoubles(np.array([0.3]), range(3), np.array([1, 0, 0]), [[0, 2]]),
        qml.StronglyEntanglingLayers(weights, range(3)),
        qml.U3(0.1, 0.2, 0.3, 1),
        qml.ctrl(qml.SX(0), 2),
        qml.QFT(range(3)),
        qml.evolve(X(0) @ Y(1), 0.4),
        qml.pow(qml.T(1), 3),
        qml.ISWAP([0, 1]),
    ]
    tapes = [qml.tape.QuantumScript(own, [qml.state()]) for own in (gates, folded(gates, 5))]
    plain, longer = qml.execute(tapes, qml.device("default.qubit", wires=3))
    assert abs(np.vdot(plain, longer)) == pytest.approx(1)
    assert len(folded(gates, 5)) - 1 == 5 * (len(folded(gates, 1)) - 1)  # all but the preparation


class Cancelling(Noisy):
    def density(self, operations):
        passes = qml.CompilePipeline(*[qml.transforms.cancel_inverses] * 2)
        [tape], _ = (passes + qml.transforms.merge_rotations)([qml.tape.QuantumScript(operations)])
        return super().density(tape.operations)


def erased(angles):
    qaoa(angles)
    for wire in range(3):
        qml.DepolarizingChannel(0.75, wire)


@pytest.mark.parametrize(
    "qnode",
    [
        lambda: node(Cancelling(3, depolarising(0.02))),
        lambda: node(qml.device("default.mixed", seed=1), 10**4, erased),
        lambda: node(
            qml.noise.insert(qml.device("default.mixed", seed=1), qml.BitFlip, 0.1, position="end"),
            10**4,
        ),
    ],
)
def test_scales_without_decay_are_no_proof_of_a_perfect_device(qnode):
    with pytest.warns(sg.ShadowGroupingWarning, match="no decay"):
        extrapolated(qnode())(ANGLES)


@pytest.mark.parametrize("noise", [depolarising(0.5), on_each(qml.RX(0.25, 0))])
def test_noise_that_it_cannot_follow_is_warned_of(noise):
    with pytest.warns(sg.ShadowGroupingWarning, match="may have made the result worse"):
        extrapolated(node(Noisy(3, noise)))(ANGLES)


def test_the_warning_names_the_value_that_it_concerns():
    def prepare(angle):
        qml.RY(angle, 0), qml.BitFlip(0.01, 0), qml.BitFlip(0.4, 1), qml.BitFlip(0.01, 2)

    def measure():
        return qml.expval(0.1 * Z(0)), qml.expval(Z(1)), qml.expval(0.1 * Z(2))

    qnode = node(qml.device("default.mixed", seed=1), 10**5, prepare, measure)
    with pytest.warns(sg.ShadowGroupingWarning, match=r"Of the 3 values.*indices \[0, 2\]"):
        result = extrapolated(qnode)(0.3)
    truth = np.array([0.1 * np.cos(0.3), 1, 0.1])
    is_worse = abs(result.value - truth) > abs(result.unmitigated - truth)
    assert is_worse.tolist() == [True, False, True]


def with_channel(strength):
    qml.Hadamard(0), qml.BitFlip(strength, 0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: extrapolated(node(d, 3))(ANGLES), "least budget that can is 4"),
        (
            lambda d: sg.estimate_gradient(node(d, prepare=with_channel), mitigation="auto")(0.1),
            "removes BitFlip as noise",
        ),
    ],
)
def test_refusals_cost_nothing(call, message):
    device = noisy()
    with pytest.raises(ValueError, match=message):
        call(device)
    assert not device.log


@pytest.mark.parametrize("nodes", [(1, 3), (1, 7), (1, 3, 7)])
def test_weights_are_exact_for_a_decay_times_a_polynomial(nodes):
    design, scales = Design((1, 3, 7), nodes, 0.2, np.ones(3) / 3), np.array([1, 3, 7])
    for power in range(len(nodes)):
        values = np.exp(-0.2 * scales) * (2 + scales) ** power
        assert design.weights @ values == pytest.approx(2**power)


def test_more_shots_buy_a_higher_order():
    decay = Decay(rate=0.1, spread=0.03, doubt=0.0, size=1.0)
    few, many = (best_design(decay, ShotNoise(noise, noise)) for noise in (1e-2, 1e-6))
    assert (len(few.nodes), many.nodes) == (2, (1, 3, 5))


def test_terms_that_change_their_signs_have_not_decayed():
    low, variances = np.array([0.3, -0.2]), np.full(2, 1e-12)
    decay = fit_decay(TermValues(1, low, variances), TermValues(3, -0.9 * low, variances))
    assert decay.rate == pytest.approx(-np.log(0.9) / 2)


@pytest.mark.slow
def test_without_noise_the_value_is_unbiased():
    estimator = extrapolated(node(qml.device("default.qubit", seed=1), 2000))
    with warnings.catch_warnings(action="error", category=sg.ShadowGroupingWarning):
        results = [estimator(ANGLES) for _ in range(200)]
    errors = np.array([result.value for result in results]) - ideal()(ANGLES)
    assert abs(errors.mean()) < 4 * errors.std() / np.sqrt(200)


@pytest.mark.slow
def test_the_standard_error_is_the_spread_of_runs():
    device = noisy(rates=RATES)
    with quietly():
        results = [
            extrapolated(node(device, 5000), calibration=sg.calibrate(device, shots=2000))(ANGLES)
            for _ in range(150)
        ]
    # The bias that remains is far below the noise of so few shots.
    scores = [(result.value - ideal()(ANGLES)) / result.std_error for result in results]
    assert abs(np.mean(scores)) < 4 / np.sqrt(150)
    assert np.std(scores) == pytest.approx(1, abs=4 / np.sqrt(300))


def test_a_decay_that_the_pilot_missed_is_no_cause_for_a_warning():
    def prepare(angle):
        qml.RY(angle, 0), qml.CNOT([0, 1])

    own = {"prepare": prepare, "measure": lambda: qml.expval(Z(0) + Z(1))}
    with warnings.catch_warnings(action="error", category=sg.ShadowGroupingWarning):
        result = extrapolated(node(Noisy(2, depolarising(0.08)), 900, **own))(0.2)  # no pilot
    assert abs(result.value - 2 * np.cos(0.2)) < abs(result.unmitigated - 2 * np.cos(0.2))


@pytest.mark.plugins
def test_the_demo(capsys):
    demo = runpy.run_path(str(Path(__file__).parents[2] / "demos" / "noisy_qaoa.py"))
    result, exact = demo["main"]([])
    energy = result.energy
    assert "best cut     5 edges" in capsys.readouterr().out
    assert abs(energy.value - exact) < energy.systematic_error + 3 * energy.std_error
    assert energy.unmitigated - exact > 3 * energy.std_error
