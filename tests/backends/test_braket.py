"""Braket's own tasks and batches, on a service that runs in this process."""

import numpy as np
import pennylane as qml
import pytest

import pl_shadowgrouping as sg
from pl_shadowgrouping.backends import backend
from pl_shadowgrouping.backends.providers import provider_of
from pl_shadowgrouping.backends.replies import JobFailedError

from ..helpers import X, Y, Z
from ..stand_ins import BraketService, braket_device

pytestmark = pytest.mark.plugins
MODES = {"tasks": {}, "batch": {"parallel": True}, "set": {"program_sets": True}}
H = X(0) @ X(1) + 3 * Y(0) @ Y(1) + 9 * Z(0) @ Z(1)


def bell():
    """Each setting has a sure value, so a result in the wrong place changes the energy."""
    qml.Hadamard(0), qml.CNOT([0, 1])
    return qml.expval(H)


def served(service, mode, can_fix_qubits=False, **options):
    device, aws = braket_device(2, poll_interval_seconds=0.001, **MODES[mode], **options)
    action = aws.properties.action["braket.ir.openqasm.program"]
    action.disabledQubitRewiringSupported = can_fix_qubits
    service.serve(aws)
    return device


def energy_on(service, mode, path=None, **options):
    plan = sg.Plan.from_settings(H, ["XX", "YY", "ZZ"], [20, 20, 20])
    node = qml.QNode(bell, served(service, mode, **options), shots=60)
    return sg.shadow_grouping(node, plan=plan, checkpoint=path)


def paid(service):
    return sum(request["shots"] for request in service.requests)


@pytest.mark.parametrize("failure", [KeyboardInterrupt, ConnectionError])
@pytest.mark.parametrize("anew", [False, True])
@pytest.mark.parametrize("mode", MODES)
def test_tasks_are_fetched_after_an_interruption(mode, anew, failure, tmp_path):
    service = BraketService()
    energy, service.drops[0] = energy_on(service, mode, tmp_path / "a"), failure()
    with pytest.raises(failure) as caught:
        energy()
    if (mode, failure) != ("batch", ConnectionError):  # whose second download succeeds
        assert "cancel them: arn:task/0" in caught.value.__notes__[-1]
    if anew:
        backend._journals.clear()
        energy = energy_on(service, mode, tmp_path / "a")
    assert (energy(), paid(service)) == (7, 60)
    assert service.events == sorted(service.events)  # all were created before any download


@pytest.mark.parametrize("failure", [KeyboardInterrupt, PermissionError])
@pytest.mark.parametrize("mode", ["tasks", "batch"])
def test_a_batch_that_breaks_while_it_is_created_keeps_its_tasks(mode, failure, tmp_path):
    from braket.aws import AwsQuantumTask

    service, create = BraketService(), AwsQuantumTask.create
    service.refuses[1] = failure()
    with pytest.raises(failure):
        energy_on(service, mode, tmp_path / "a")()
    backend._journals.clear()
    assert (energy_on(service, mode, tmp_path / "a")(), paid(service)) == (7, 60)
    assert AwsQuantumTask.create is create


def spoilt(mode):
    service = BraketService()
    service.states[mode != "set"] = "FAILED"
    service.spoils = {0: 1} if mode == "set" else {}
    return service


@pytest.mark.parametrize("mode", MODES)
def test_a_failure_tells_its_reason_and_loses_nothing_else(mode):
    energy = energy_on(service := spoilt(mode), mode)
    with pytest.raises(JobFailedError, match=r"arn:task/. failed on Braket: QPU went offline"):
        energy()
    assert (paid(service), sg.dry_run(energy)()) == (60, sg.Cost(1, 20, 1))
    assert (energy(), paid(service)) == (7, 80)


@pytest.mark.parametrize("mode", MODES)
def test_the_retries_that_a_user_asks_for(mode):
    assert energy_on(service := spoilt(mode), mode, max_retries=1)() == 7
    assert paid(service) == 80
    (service := BraketService()).states = dict.fromkeys(range(99), "CANCELLED")
    with pytest.raises(JobFailedError):
        energy_on(service, mode, max_retries=2)()
    assert paid(service) == 3 * 60


@pytest.mark.parametrize("mode", MODES)
def test_a_task_that_takes_too_long_is_not_retried(mode):
    service = BraketService()
    energy = energy_on(service, mode, max_retries=2, poll_timeout_seconds=0.01)
    service.states[0 if mode == "set" else 2] = "RUNNING"
    with pytest.raises(TimeoutError, match="poll_timeout_seconds"):
        energy()
    service.states.clear()
    assert (energy(), paid(service)) == (7, 60)


@pytest.mark.parametrize("mode", MODES)
def test_other_measurements_are_fetched_too_and_tracked(mode):
    def circuit():
        X(1), qml.Hadamard(0)
        return qml.expval(Z(1)), qml.var(X(0)), qml.probs(1)

    service = BraketService()
    energy = sg.shadow_grouping(qml.QNode(circuit, served(service, mode), shots=30))
    service.drops[1] = KeyboardInterrupt()
    with qml.Tracker(energy.device) as tracker:
        with pytest.raises(KeyboardInterrupt):
            energy()
        np.testing.assert_allclose(np.hstack(energy()), [-1, 0, 0, 1])
    assert (paid(service), tracker.totals["shots"], tracker.totals["batches"]) == (60, 60, 2)
    assert tracker.history["braket_task_id"] == ["arn:task/0", "arn:task/1"]


@pytest.mark.parametrize("mode", MODES)
def test_with_a_calibration_every_task_names_its_physical_qubits(mode):
    service = BraketService()
    device = served(service, mode, can_fix_qubits=True)
    node, calibration = qml.QNode(bell, device, shots=60), sg.calibrate(device, 100)
    cost = sg.dry_run(node, calibration=calibration)()
    assert sg.estimate(node, calibration=calibration)().value == pytest.approx(7)
    assert ["$1" in request["action"] for request in service.requests] == [True] * (
        2 + cost.circuits
    )
    sg.estimate(node)()
    assert "$1" not in service.requests[-1]["action"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "does not support disable_qubit_rewiring.*verbatim=True"),
        ({"can_fix_qubits": True, "disable_qubit_rewiring": False}, "has disable_qubit_rewiring"),
    ],
)
def test_a_device_that_may_move_qubits_takes_no_calibration(options, message):
    calibration = sg.calibrate(served(BraketService(), "tasks", can_fix_qubits=True), 100)
    device = served(service := BraketService(), "tasks", **options)
    with pytest.raises(ValueError, match=message):
        sg.calibrate(device, 100)
    with pytest.raises(ValueError, match=message):
        sg.dry_run(qml.QNode(bell, device, shots=60), calibration=calibration)()
    assert not service.requests
    if options:
        device = served(service, "tasks", can_fix_qubits=True, disable_qubit_rewiring=True)
        energy = sg.estimate(qml.QNode(bell, device, shots=60), calibration=calibration)
        assert energy().value == pytest.approx(7)
    assert sg.estimate(qml.QNode(bell, device, shots=60))().value == pytest.approx(7)


def test_a_noise_model_belongs_to_the_device():
    from braket.circuits import gates, noises
    from braket.circuits.noise_model import GateCriteria, NoiseModel

    def device(rate=None, kinds=(gates.X, gates.H)):
        model = rate and NoiseModel().add_noise(noises.BitFlip(rate), GateCriteria(kinds))
        return qml.device("braket.local.qubit", wires=2, backend="braket_dm", noise_model=model)

    found = [
        provider_of(d).conditions
        for d in (device(0.1), device(0.1, (gates.H, gates.X)), device(), device(0.2))
    ]
    assert (found[0], found[2], len(set(found))) == (found[1], "", 3)
    assert provider_of(device(0.1, [gates.X])).conditions != found[0]
