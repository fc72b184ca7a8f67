"""Measuring readout errors, and inverting them."""

import itertools
import json
import warnings
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pennylane as qml
import pytest

import pl_shadowgrouping as sg
from benchmarks import coverage
from benchmarks.measuring import draw_counts, known_calibration, outcome_probabilities
from pl_shadowgrouping.readout.outcomes import Outcomes

from ..helpers import (
    PARAMS,
    SHOTS,
    X,
    Y,
    Z,
    assert_close,
    exact,
    exact_moments,
    operator,
    qnode,
    random_terms,
    trainable,
)
from ..planning.test_symmetry import DECLARATIONS, cation, energy_in, excitations, in_sector
from ..stand_ins import Paid

RATES = np.array([[0.02, 0.11], [0.07, 0.01], [0.0, 0.05], [0.04, 0.09]])
FIXTURE = Path(__file__).parents[1] / "data" / "calibration_v1.json"
OPTIONS = {
    "plain": {},
    "reference": {"reference": [1, 1, 0, 0]},
    "full": {"commutation": "full", "reference": [1, 1, 0, 0]},
    "symmetry": {"symmetry": DECLARATIONS["number and spin"], "reference": [1, 1, 0, 0]},
    "spin alone": {"symmetry": {qml.qchem.spinz(4): 0}},
}
pytestmark = pytest.mark.filterwarnings("ignore:The leakage")


def test_calibrate_finds_both_rates_in_two_circuits():
    device = Paid(wires=["b", 1, "a", 0], rates=RATES, limits=(1, 10**5))
    calibration = sg.calibrate(device, 200_000)
    assert (device.shots_run, calibration.shots, calibration.wires) == (
        [10**5] * 2,
        200_000,
        (0, 1, "a", "b"),
    )
    assert_close(calibration.rates, RATES[[3, 1, 2, 0]], np.sqrt(0.1 / 10**5))
    assert datetime.now(UTC) - calibration.date < timedelta(hours=1)
    assert sg.calibrate(device, 1001, wires=["a"], shot_range=(1, 100)).wires == ("a",)


@pytest.mark.parametrize("planned", [True, False])
@pytest.mark.parametrize("name", OPTIONS)
def test_exactly_unbiased_with_the_true_rates(name, planned):
    built, state = operator(random_terms(120, 4)), in_sector(DECLARATIONS["number and spin"], 4)
    calibration = known_calibration(RATES, 10**12)
    plan = sg.make_plan(built, 1000, calibration=calibration if planned else None, **OPTIONS[name])
    keys = ["".join(bits) for bits in itertools.product("01", repeat=4)]
    tables = [
        dict(zip(keys, (1e12 * p).round(), strict=True))
        for p in outcome_probabilities(plan, state, RATES)
    ]
    result = plan.estimate(tables, calibration=None if planned else calibration)
    assert result.value == pytest.approx(energy_in(built, state), abs=1e-8)


@pytest.mark.parametrize("name", ["plain", "full", "symmetry"])
def test_ranges_and_rmse_allow_for_the_correction(name):
    built, state = operator(random_terms(40, 4)), in_sector(DECLARATIONS["number and spin"], 4)
    plan = sg.make_plan(built, 1000, calibration=known_calibration(RATES, 10**12), **OPTIONS[name])
    mean, variance = exact_moments(plan, state, RATES)
    assert (mean, plan.rmse(state)) == pytest.approx((energy_in(built, state), np.sqrt(variance)))
    estimator = plan._estimator
    for index, (low, high) in enumerate(zip(*estimator.ranges, strict=True)):
        every = Outcomes(
            np.full(16, index), np.arange(16, dtype=np.uint64)[:, None], np.ones(16, int)
        )
        values = estimator.incidence.values(every, estimator.shot_weights)
        assert low - 1e-12 <= values.min() <= values.max() <= high + 1e-12


@pytest.mark.parametrize("name", ["plain", "full", "symmetry"])
def test_the_standard_error_includes_the_calibrations_noise(name):
    built, state = operator(random_terms(40, 4)), in_sector(DECLARATIONS["number and spin"], 4)
    plan, rng = sg.make_plan(built, 10**7, **OPTIONS[name]), np.random.default_rng(0)
    distributions = outcome_probabilities(plan, state, RATES)
    results = [
        plan.estimate(
            draw_counts(plan, distributions, rng), calibration=known_calibration(RATES, 5000, rng)
        )
        for _ in range(100)
    ]
    errors = np.array([result.value for result in results]) - energy_in(built, state)
    assert errors.std() > 2 * plan.rmse(state)
    assert np.sqrt(np.mean(errors**2)) / np.mean([r.std_error for r in results]) == pytest.approx(
        1, abs=3 / np.sqrt(200)
    )
    assert coverage.holds(np.abs(errors) / [result.error_bound for result in results], 0.95)


def test_shifted_circuits_share_the_calibrations_error():
    def circuit(angle):
        qml.RY(angle, 0)
        return qml.expval(Z(0))

    device = Paid(wires=1, rates=[0.05, 0.1])
    node, calibration = qml.QNode(circuit, device, shots=10**6), sg.calibrate(device, 2000)
    # The slope is −sin θ, and the estimated contrast divides it.
    result, rates = sg.estimate_gradient(node, calibration=calibration)(0.5), calibration.rates[0]
    expected = abs(result.value) * np.sqrt(rates @ (1 - rates) / 1000) / (1 - rates.sum())
    assert result.std_error == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize("options", [{}, {"symmetry": "auto"}, {"commutation": "full"}], ids=str)
def test_energies_and_gradients_on_a_noisy_device(options):
    device = Paid(wires=6, rates=np.tile(RATES[:3], (2, 1)))
    calibration, sample = (
        sg.calibrate(device, 10**6),
        {"measure": lambda: qml.expval(cation()), "prepare": excitations},
    )
    reference = exact(device=qml.device("default.qubit"), **sample)
    raw = sg.shadow_grouping(qnode(device=device, **sample), **options)
    energy = sg.shadow_grouping(raw, calibration=calibration)
    result, gradient = sg.estimate(energy)(PARAMS), sg.estimate_gradient(energy)(PARAMS)
    assert abs(raw(PARAMS) - reference(PARAMS)) > 5 * result.std_error
    assert_close((result.value, energy(PARAMS)), (reference(PARAMS),) * 2, result.std_error)
    assert result.shots == SHOTS
    expected = qml.grad(reference)(trainable())
    assert_close(
        (gradient.value, qml.grad(energy)(trainable())), (expected,) * 2, gradient.std_error.max()
    )


def test_a_chain_of_100_qubits():
    def singlets():
        for q in range(0, 100, 2):
            X(q), X(q + 1), qml.Hadamard(q), qml.CNOT([q, q + 1])
        return qml.expval(qml.sum(*(P(q) @ P(q + 1) for q in range(99) for P in (X, Y, Z))))

    device = Paid(wires=100, rates=np.tile(RATES, (25, 1)), engine="default.clifford")
    result = sg.estimate(
        qml.QNode(singlets, device, shots=6000), calibration=sg.calibrate(device, 20_000)
    )()
    assert_close(result.value, -150, result.std_error)
    assert result.error_bound < 20 < 150 * RATES.sum(axis=1).mean() * 2


def test_long_words_get_more_shots():
    built = qml.prod(*map(X, range(12))) + Z(0)
    shots = [
        dict(zip(p.settings, p.shots, strict=True))["X" * 12]
        for p in (
            sg.make_plan(built, 1000, calibration=c)
            for c in (None, known_calibration(np.full((12, 2), 0.04), 10**6))
        )
    ]
    assert shots[0] == 500
    assert shots[1] > 600


def test_rounds_with_a_calibration():
    device = Paid(rates=RATES)
    node = qnode(device=device)
    with pytest.raises(ValueError, match=r"out of reach.*Calibrate with"):
        sg.estimate(node, precision=0.05, calibration=sg.calibrate(device, 1000))(PARAMS)
    assert len(device.log) == 2
    result = sg.estimate(node, precision=0.05, calibration=sg.calibrate(device, 2 * 10**6))(PARAMS)
    assert abs(result.value - exact()(PARAMS)) < result.error_bound <= 0.05


def test_bare_tapes():
    device = Paid(rates=RATES)
    tapes, combine = sg.shadow_grouping(
        qnode().construct((PARAMS,), {}), calibration=sg.calibrate(device)
    )
    assert_close(combine(qml.execute(tapes, device)), exact()(PARAMS))


@pytest.mark.parametrize(
    ("calibrated", "message"),
    [
        (
            lambda: sg.calibrate(qml.device("default.mixed", wires=4), 10),
            "measured on default.mixed",
        ),
        (lambda: sg.calibrate(Paid(), 10, wires=[0, 1]), r"\[2\] are measured too"),
        (lambda: sg.calibrate(Paid(wires=[1, 0, 2, 3]), 10), "other qubits"),
        (lambda: "calibration.json", "Calibration.load"),
        (lambda: sg.calibrate(Paid(), 1), "shots=1"),
        (lambda: sg.calibrate(Paid(), wires=[9]), r"wires=\[9\]"),
        (lambda: sg.calibrate(qml.device("default.qubit")), "wires=None"),
        (lambda: sg.calibrate("default.qubit"), "not a device"),
        (lambda: sg.calibrate(Paid(), 150, shot_range=(100, 200)), "least budget that can is 200"),
    ],
)
def test_what_does_not_fit_is_refused(calibrated, message):
    device = Paid()
    with pytest.raises((TypeError, ValueError), match=message):
        sg.shadow_grouping(qnode(device=device), calibration=calibrated())(PARAMS)
    assert not device.log


def test_a_qubit_too_noisy_to_invert():
    with pytest.raises(ValueError, match="Wire 1 is too noisy") as caught:
        sg.calibrate(Paid(wires=3, rates=[[0.01, 0.02], [0.45, 0.48], [0.2, 0.3]]))
    assert caught.value.calibration.wires == (0, 2)


def test_saving(tmp_path):
    calibration = sg.calibrate(Paid(wires=[("a", 1), "é"], rates=RATES[:2]), 1000)
    calibration.save(tmp_path / "a.json")
    assert (
        sg.Calibration.load(tmp_path / "a.json")
        == calibration
        != replace(calibration, device="other")
    )


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_fixture_of_version_1(encoding, tmp_path):
    (tmp_path / "a.json").write_text(FIXTURE.read_text("utf-8"), encoding, newline="\r\n")
    calibration = sg.Calibration.load(tmp_path / "a.json")
    assert (calibration.wires, calibration.date.year, calibration.shots) == (
        (0, 1, 2, 3),
        2026,
        100_000,
    )
    assert_close(calibration.rates, RATES, np.sqrt(0.1 / 50_000))


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda c: c.update(version=4), "newer"),
        (lambda c: c.update(format="pl_shadowgrouping.plan"), "not a saved calibration"),
        (lambda c: c["qubits"][0].update(errors=[1, 2]), "checksum"),
        (lambda c: c["qubits"][0].update(errors=[-1, 2]), "not counts"),
        (lambda c: c["qubits"][0].update(errors=[25_000, 25_000]), "too noisy"),
        (lambda c: c.pop("date"), "'date' is missing"),
    ],
)
def test_damage_is_named(damage, cause, tmp_path):
    content = json.loads(FIXTURE.read_bytes())
    damage(content)
    (tmp_path / "a.json").write_text(json.dumps(content))
    with pytest.raises(ValueError, match=f"a.json.*{cause}"):
        sg.Calibration.load(tmp_path / "a.json")


def test_the_fixture_of_version_2(tmp_path):
    path = FIXTURE.with_name("calibration_v2.json")
    calibration = sg.Calibration.load(path)
    assert (calibration.wires, calibration.qubits) == ((0, 1, "qubit 2"), (1, 3, 2))
    assert calibration.conditions == "measurement twirling"
    calibration.save(tmp_path / "a.json")
    assert json.loads((tmp_path / "a.json").read_bytes()) == json.loads(path.read_bytes())


def test_version_1_is_accepted_and_an_old_one_gets_one_warning():
    device = Paid(rates=RATES)
    old = replace(sg.Calibration.load(FIXTURE), date=datetime.now(UTC) - timedelta(days=3))
    fresh = replace(old, date=datetime.now(UTC) - timedelta(hours=12))
    with pytest.warns(sg.ShadowGroupingWarning, match="days old") as caught:
        for calibration in (fresh, old, old):
            result = sg.estimate(qnode(device=device), calibration=calibration)(PARAMS)
    assert [str(warning.message)[:28] for warning in caught] == ["calibration is 3.0 days old."]
    assert_close(result.value, exact()(PARAMS), result.std_error)


def test_a_qnode_names_the_wires_to_calibrate():
    def circuit(angle, *, wire):
        qml.RY(angle, 0)
        return qml.expval(Z(wire) @ X(1))

    device = Paid(rates=RATES)
    calibration = sg.calibrate(qml.QNode(circuit, device), args=(0.3,), kwargs={"wire": 3})
    assert (calibration.wires, calibration.qubits, len(device.log)) == ((1, 3), (1, 3), 2)
    assert_close(calibration.rates, RATES[[1, 3]], np.sqrt(0.1 / 50_000))
    with pytest.raises(ValueError, match="go to a QNode"):
        sg.calibrate(device, args=(0.3,))


@pytest.mark.skipif(not hasattr(qml, "add_noise"), reason="PennyLane has no noise models")
def test_noise_and_renaming_that_are_attached_to_a_device():
    def misreading(rate):
        flips = {qml.noise.meas_eq(qml.expval): lambda op, **_: qml.BitFlip(rate, 1)}
        swapped = qml.map_wires(qml.device("default.mixed", wires=2, seed=1), {0: 1, 1: 0})
        return qml.add_noise(swapped, qml.NoiseModel({}, meas_map=flips))

    def energy(device):
        node = qml.QNode(lambda: qml.expval(Z(0) + 0.1 * Z(1)), device, shots=10**5)
        return sg.estimate(node, calibration=calibration)()

    calibration = sg.calibrate(misreading(0.1))
    result = energy(misreading(0.1))
    assert_close(result.value, 1.1, result.std_error)
    for other in (misreading(0.2), qml.device("default.mixed", wires=2)):
        with pytest.raises(ValueError, match="measured with attached noise"):
            energy(other)


def test_the_bound_holds_for_a_state_that_is_chosen_from_the_calibration():
    """Training prefers, on each qubit, the bit whose corrected value errs downwards."""
    qubits, trials, rng = 300, 20_000, np.random.default_rng(0)
    rates = np.full((qubits, 2), 0.05)
    calibration = known_calibration(rates, trials, rng)
    # The mean corrected Z of each qubit in 0 and in 1, less the true one.
    biases = calibration._spins @ np.array([[0.95, 0.05], [0.05, 0.95]]) - [1, -1]
    plan = sg.make_plan(qml.sum(*map(Z, range(qubits))), 10**9, calibration=calibration)
    assert 0.25 < -biases.min(axis=1).sum() < plan.error_bound()


def test_calibrated_flips_are_not_taken_for_a_wrong_symmetry():
    plan = sg.make_plan(Z(0) + Z(1), 1000, symmetry={Z(0) + Z(1): 0})
    counts = [{"01": 800, "00": 100, "11": 100}]
    with pytest.warns(sg.ShadowGroupingWarning, match="The leakage"):
        plan.estimate(counts)
    with warnings.catch_warnings(action="error"):
        plan.estimate(counts, calibration=known_calibration(np.full((2, 2), 0.11), 10**6))


def test_a_device_that_reads_each_wire_apart_is_refused_with_a_remedy_that_works():
    def flips(measurement, **_):
        for wire in measurement.wires:
            qml.BitFlip(0.05, wire)

    model = qml.NoiseModel({}, meas_map={qml.noise.meas_eq(qml.expval): flips})
    device, split = qml.device("default.mixed", wires=2, seed=1), qml.transforms.split_non_commuting
    with qml.Tracker(device) as tracker, pytest.raises(ValueError, match="add_noise to the device"):
        sg.calibrate(qml.add_noise(split(device), model), shots=1000)
    assert not tracker.totals
    rates = sg.calibrate(split(qml.add_noise(device, model)), shots=40_000).rates
    np.testing.assert_allclose(rates, 0.05, atol=4 * np.sqrt(0.05 * 0.95 / 20_000))
