"""IBM's twirling, limits and replies. Each piece of advice that an error gives is followed."""

import re
import warnings
from dataclasses import replace
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pennylane as qml
import pytest

import pl_shadowgrouping as sg
from benchmarks.twirling import TwirlingService, layers, twirled_mean
from pl_shadowgrouping.backends.replies import JobFailedError, UnreadableReplyError

from ..helpers import X, Z
from ..stand_ins_ibm import JobAccepted, fractional_torino

pytestmark = [pytest.mark.plugins, pytest.mark.filterwarnings("ignore::DeprecationWarning")]
GATES, MEASUREMENTS = {"enable_gates": True}, {"enable_measure": True}
DATA = Path(__file__).parents[1] / "data"


@cache
def manila(rest=250e-6):
    from qiskit_ibm_runtime.fake_provider import FakeManilaV2

    chip = FakeManilaV2()
    configuration = chip.configuration()  # which a fake backend builds anew at every call
    configuration.default_rep_delay = rest
    chip.configuration = lambda: configuration
    return chip


def remote(chip=None, wires=2, **options):
    options = {"resilience_level": 0, "optimization_level": 0} | options
    return qml.device("qiskit.remote", wires=wires, backend=chip or manila(), **options)


def assert_honest(results, truth):
    """The mean square of the errors is that of std_error, and the bounds hold."""
    errors = np.array([result.value - truth for result in results])
    ratio = np.mean(errors**2) / np.mean([result.std_error**2 for result in results])
    assert abs(ratio - 1) < 3.5 * np.sqrt(2 / len(results))
    assert (abs(errors) <= [result.error_bound for result in results]).mean() >= 0.95


@pytest.mark.parametrize(
    "counts", [{}, {"num_randomizations": 8}, {"shots_per_randomization": 700}], ids=str
)
def test_error_bars_under_gate_twirling(counts):
    with TwirlingService(turn=0.4).serving() as service:
        energy = sg.estimate(layers(remote(twirling=GATES | counts), 5000))
        results = [energy() for _ in range(80)]
    assert_honest(results, twirled_mean(service))
    spread = np.std([result.value for result in results])
    if counts:  # independent shots of Z + Z could not spread as much
        assert spread > 2 / np.sqrt(5000)
    else:
        assert service.jobs[0].twirling.num_randomizations > 250


def test_covariances_count_variants_too():
    node = layers(remote(twirling=GATES | {"num_randomizations": 8}), 5000, Z(0), Z(1), Z(0) + Z(1))
    with TwirlingService(turn=0.4).serving():
        covariance = sg.estimate(node)().covariance
    assert covariance[:2, :2].sum() == pytest.approx(covariance[2, 2])


def test_a_single_variant_errs_upwards():
    with TwirlingService(turn=0.4).serving() as service:
        energy = sg.estimate(layers(remote(twirling=GATES | {"num_randomizations": 1}), 1000))
        results = [energy() for _ in range(10)]
    errors = [abs(result.value - twirled_mean(service)) for result in results]
    assert max(errors) < min(min(2 * r.std_error, r.error_bound) for r in results)


@pytest.mark.parametrize("goal", [{"precision": 0.05}, {"std_error": 0.01}], ids=str)
def test_rounds_reach_their_goal_under_twirling(goal):
    with TwirlingService(turn=0.4).serving() as service, warnings.catch_warnings(action="error"):
        warnings.simplefilter("ignore", DeprecationWarning)
        result = sg.estimate(layers(remote(twirling=GATES), 10**6), **goal)()
    assert result.error_bound <= goal.get("precision", 1) and result.shots < 200_000
    assert result.std_error <= goal.get("std_error", 1)
    assert abs(result.value - twirled_mean(service)) < result.error_bound


def test_twirled_measurements_and_their_calibration():
    device = remote(twirling=MEASUREMENTS)
    node = qml.QNode(lambda: (X(0), qml.expval(Z(1) - Z(0)))[1], device, shots=4000)
    with TwirlingService(misreads=(0.01, 0.3)).serving():
        calibrations = [sg.calibrate(device, 4000) for _ in range(80)]
        results = [sg.estimate(node, calibration=calibration)() for calibration in calibrations]
    assert_honest(results, 2)
    scores = (np.array([c.rates for c in calibrations]) - 0.155) / np.sqrt(0.155 * 0.845 / 2000)
    assert abs(scores.mean()) < 4 / np.sqrt(scores.size) and 0.7 < scores.std() < 1.15


@pytest.mark.filterwarnings("ignore:Options .* no effect in local testing mode")
def test_a_local_simulator_twirls_nothing_and_neither_does_its_calibration():
    from qiskit_aer import AerSimulator
    from qiskit_aer.noise import NoiseModel

    noise = NoiseModel()
    noise.add_all_qubit_readout_error([[0.99, 0.01], [0.3, 0.7]])
    device = remote(AerSimulator(noise_model=noise, seed_simulator=1), twirling=MEASUREMENTS)
    node = qml.QNode(lambda: qml.expval(Z(0) + Z(1)), device, shots=4000)
    result = sg.estimate(node, calibration=sg.calibrate(device, 8000))()
    assert abs(result.value - 2) < 4 * result.std_error


def test_the_users_own_options_are_left_as_they_are():
    device = remote(twirling=(given := GATES | MEASUREMENTS))
    with TwirlingService().serving() as service:
        sg.estimate(layers(device, 400), calibration=sg.calibrate(device, 1000))()
    assert given == GATES | MEASUREMENTS
    assert [job.twirling.enable_measure for job in service.jobs] == [False, True]


def test_calibrations_of_versions_2_and_3_serve_twirled_measurements(tmp_path):
    node = layers(remote(twirling=MEASUREMENTS), 100)
    old, new = (sg.Calibration.load(DATA / f"calibration_v{k}.json") for k in (2, 3))
    new.save(tmp_path / "a.json")
    assert (tmp_path / "a.json").read_text() == (DATA / "calibration_v3.json").read_text()
    with TwirlingService().serving():
        fresh = sg.calibrate(node, 1000)
        for calibration, is_doubted in ((old, True), (new, False)):
            own = replace(calibration, device=fresh.device, date=fresh.date)
            with warnings.catch_warnings(record=True, action="always") as caught:
                assert sg.estimate(node, calibration=own)().shots == 100
            assert any("shared a few draws" in str(w.message) for w in caught) == is_doubted


def test_variants_survive_a_checkpoint(tmp_path):
    from pl_shadowgrouping.backends import backend

    def energy(path):
        return sg.estimate(layers(remote(twirling=GATES), 3000, Z(0) + 0.3 * X(0)), checkpoint=path)

    with TwirlingService(turn=0.4).serving():
        whole = energy(tmp_path / "whole")()
    with TwirlingService(turn=0.4).serving() as service:
        calls = iter([lambda reply: reply, mock.Mock(side_effect=KeyboardInterrupt)])
        service.spoil = lambda reply: next(calls, lambda reply: reply)(reply)
        with pytest.raises(KeyboardInterrupt):
            energy(tmp_path / "cut")()
        backend._journals.clear()
        with mock.patch.object(manila(), "service", service, create=True):
            resumed = energy(tmp_path / "cut")()
    assert (resumed, service.paid) == (whole, 3000)


def test_the_product_of_twirling_counts_limits_the_shots():
    counts = GATES | {"num_randomizations": 32, "shots_per_randomization": 100}
    with TwirlingService().serving() as service:
        with pytest.raises(ValueError, match=r"= 3200. Pass shot_range='auto', or leave one"):
            sg.dry_run(layers(remote(twirling=counts), 10_000), shot_range=(1, None))()
        sg.estimate(layers(remote(twirling=counts), 10_000), shot_range="auto")()
        assert max(job.shots for job in service.jobs) <= 3200
        one = counts | {"num_randomizations": "auto"}
        sg.estimate(layers(remote(twirling=one), 10_000), shot_range=(1, None))()
    assert service.paid == 20_000


@pytest.mark.parametrize(("shots", "most"), [(100_000, 60), (5_000_000, None)])
def test_jobs_keep_within_their_time_on_a_slow_chip(shots, most):
    node = layers(remote(manila(4e-3), **({"max_execution_time": most} if most else {})), shots)
    with pytest.raises(ValueError, match="max_execution_time") as caught:
        sg.dry_run(node, shot_range="auto" if most else (1, None))()
    advised = int(re.search(r"shot_range=\(1, (\d+)\)", str(caught.value))[1])
    for limits in [(1, advised)] if most else [(1, advised), "auto"]:
        cost = sg.dry_run(node, shot_range=limits)()
        assert cost.seconds == pytest.approx(2 * cost.jobs + 4.1e-3 * shots)
        assert cost.seconds / cost.jobs < 0.95 * (most or 3 * 3600)


def test_a_size_of_variants_runs_no_shot_in_vain():
    device = remote(twirling=GATES | {"shots_per_randomization": 700})
    with TwirlingService().serving() as service:
        sg.estimate(layers(device, 1000))()
    sent = service.jobs[0].twirling
    assert (sent.num_randomizations, sent.shots_per_randomization) == (2, 500)
    assert sg.dry_run(layers(device, 1001))().seconds == pytest.approx(2 + 1002 * 350e-6)


@pytest.mark.parametrize(
    "published", [{"default_rep_delay": 4e-3}, {"rep_delay_range": [4e-3, 5e-3]}], ids=str
)
@pytest.mark.parametrize("in_configuration", [False, True])
def test_the_rest_is_read_wherever_it_is_published(published, in_configuration):
    from qiskit.providers.fake_provider import GenericBackendV2

    chip = GenericBackendV2(2, seed=0)
    configuration = SimpleNamespace(simulator=False, **published)
    vars(chip).update({"configuration": lambda: configuration} if in_configuration else published)
    assert sg.dry_run(layers(remote(chip), 10_000))().seconds == pytest.approx(2 + 41)


def test_a_rest_outside_the_backends_range_is_refused():
    with pytest.raises(ValueError, match=r"rep_delay=0.004, but .* from 0 to 0.0005 s"):
        sg.dry_run(layers(remote(execution={"rep_delay": 4e-3}), 100))()
    cost = sg.dry_run(layers(remote(execution={"rep_delay": 5e-4}), 10_000))()
    assert cost.seconds == pytest.approx(2 + 6)


def test_a_longer_max_execution_time_takes_the_circuit():
    with pytest.raises(ValueError, match="Raise max_execution_time"):
        sg.dry_run(layers(remote(max_execution_time=30), 100_000))()
    assert sg.dry_run(layers(remote(max_execution_time=60), 100_000))().jobs == 1


def test_an_angle_must_be_real():
    energy = qml.QNode(lambda a: (qml.RY(a, 0), qml.expval(Z(0)))[1], remote(), shots=10)
    with pytest.raises(ValueError, match="real number"):
        sg.dry_run(energy)(0.3j)
    assert sg.dry_run(energy)(0.3).shots == 10


def test_the_users_rest_comes_before_the_backends():
    cost = sg.dry_run(layers(remote(manila(4e-3), execution={"rep_delay": 1e-4}), 10_000))()
    assert cost.seconds == pytest.approx(2 + 2e-4 * 10_000)


@pytest.mark.parametrize("twirling", [{}, GATES], ids=str)
def test_the_client_accepts_circuits_with_fractional_gates(twirling):
    def circuit(angle):
        X(0), X(1), qml.DoubleExcitation(angle, range(4)), qml.IsingZZ(-2.0, [0, 1])
        return qml.expval(X(0) @ Z(1) + Z(3))

    chip = fractional_torino()
    device = remote(chip, 4, optimization_level=None, twirling=twirling)
    with pytest.raises(JobAccepted):
        sg.estimate(qml.QNode(circuit, device, shots=100))(0.3)
    [pub, *_] = chip.service._run.call_args.kwargs["inputs"]["pubs"]
    assert bool({"rzz", "rx"} & set(pub.circuit.count_ops())) != bool(twirling)


def test_the_client_accepts_the_users_other_measurements_too():
    def circuit():
        qml.Hadamard(0), qml.Hadamard(1), qml.IsingZZ(-2.0, [0, 1]), qml.Hadamard(0)
        return qml.expval(2 * qml.Identity(0)), qml.probs([0, 1])

    with pytest.raises(JobAccepted):
        sg.shadow_grouping(qml.QNode(circuit, remote(fractional_torino()), shots=100))()


def test_variants_give_way_to_the_limit_on_instructions(monkeypatch):
    from pl_shadowgrouping.backends.providers.ibm import limits

    monkeypatch.setattr(limits, "_MOST_INSTRUCTIONS", 2000)
    with pytest.raises(ValueError, match="lower num_randomizations"):
        sg.dry_run(layers(remote(twirling=GATES), 10_000))()
    assert sg.dry_run(layers(remote(twirling=GATES | {"num_randomizations": 8}), 10_000))().jobs
    monkeypatch.setattr(limits, "_MOST_INSTRUCTIONS", 10_000)
    with TwirlingService().serving() as service:
        sg.estimate(layers(remote(twirling=GATES), 10_000))()
    assert 32 < service.jobs[0].twirling.num_randomizations < 100


def test_a_dry_run_applies_the_clients_checks():
    from qiskit_aer import AerSimulator

    with pytest.raises(ValueError, match=r"would refuse .* leave out compile_backend"):
        sg.dry_run(layers(remote(compile_backend=AerSimulator()), 100))()
    with pytest.raises(ValueError, match=r"meas_type='kerneled'.* Leave it out"):
        sg.dry_run(layers(remote(execution={"meas_type": "kerneled"}), 100))()
    assert sg.dry_run(layers(remote(), 100))().shots == 100


def one_row_less(reply):
    [result] = reply
    return [SimpleNamespace(data={"c": result.data.c[:-1]})]


@pytest.mark.parametrize(
    "spoil", [lambda _: '{"__type__": "Prim', lambda _: [], lambda _: [{}], one_row_less]
)
@pytest.mark.parametrize("lasts", [False, True])
def test_a_reply_that_is_cut_short(spoil, lasts):
    energy = sg.estimate(layers(remote(), 100))
    with TwirlingService().serving() as service:
        service.spoil = spoil
        with pytest.raises(UnreadableReplyError, match=r"job0 has finished.*cut short.*no cost"):
            energy()
        replies = iter([spoil] if lasts else [])
        service.spoil = lambda reply: next(replies, lambda whole: whole)(reply)
        assert (energy().shots, service.paid) == (100, 200 if lasts else 100)


@pytest.mark.parametrize("status", [404, 410, 503])
def test_a_result_that_is_gone(status):
    from qiskit_ibm_runtime.api.exceptions import RequestsApiError

    energy, is_gone = sg.estimate(layers(remote(), 100)), status != 503
    with TwirlingService().serving() as service:
        service.spoil = mock.Mock(side_effect=RequestsApiError("no result", status))
        with pytest.raises(JobFailedError if is_gone else RequestsApiError) as caught:
            energy()
        assert ("no longer has the result of the job job0" in str(caught.value)) == is_gone
        service.spoil = lambda reply: reply
        assert (energy().shots, service.paid) == (100, 200 if is_gone else 100)


def test_kept_counts_without_their_variants_get_a_warning(monkeypatch):
    from pl_shadowgrouping.backends.providers.ibm import results

    def as_released(*args, read=results._read):
        return [whole[:2] for whole in read(*args)]

    monkeypatch.setattr(results, "_read", as_released)
    with TwirlingService().serving(), pytest.warns(sg.ShadowGroupingWarning, match="too small"):
        assert sg.estimate(layers(remote(twirling=GATES), 100))().shots == 100
