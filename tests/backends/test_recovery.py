"""No job is paid twice, and no shot serves two results."""

import errno
import functools
import os
import subprocess
import sys
import warnings
from contextlib import suppress
from pathlib import Path
from unittest import mock

import numpy as np
import pennylane as qml
import pytest

import pl_shadowgrouping as sg
from pl_shadowgrouping.backends import backend, simulator
from pl_shadowgrouping.backends.fingerprints import (
    fingerprint,
    joint_fingerprint,
    state_fingerprints,
)
from pl_shadowgrouping.backends.provider import JobFailedError, Provider, Receipt

from ..helpers import X, Y, Z, assert_close
from ..stand_ins import Paid

ROOT = Path(__file__).parents[2]
POINT = np.array([0.3, 0.5])


def small(params):
    qml.RY(params[0], 0), qml.CNOT([0, 1]), qml.RX(params[1], 1)
    return qml.expval(X(0) @ X(1) + 0.7 * Z(0) @ Z(1) + 0.6 * Y(0) @ Y(1))


def energy_on(device, path=None, shots=300, **settings):
    return sg.shadow_grouping(qml.QNode(small, device, shots=shots, **settings), checkpoint=path)


def forget_the_process():
    backend._journals.clear()


class Service:
    """Takes one circuit a job, and answers when it is asked by the job's id."""

    def __init__(self):
        self.jobs, self.events, self.troubles = {}, [], {}

    def provider(service, device):
        class Queued(Provider):
            def start(self, job, config):
                if trouble := service.troubles.pop(f"start {len(service.jobs)}", None):
                    raise trouble
                name = f"job-{len(service.jobs)}"
                service.jobs[name] = list(self.execute(job, config))
                service.events.append("start")
                return Receipt(name, {"size": len(job)})

            def collect(self, receipt, wanted):
                assert receipt.details == {"size": len(wanted)}
                service.events.append("collect")
                if trouble := service.troubles.pop(receipt.id, None):
                    raise trouble
                yield from service.jobs[receipt.id]

        return Queued(device, vars(device).setdefault("memory", {}))


@pytest.fixture
def service(monkeypatch):
    monkeypatch.setattr(backend, "provider_of", (made := Service()).provider)
    return made


@pytest.mark.parametrize("failure", [KeyboardInterrupt, ConnectionError])
@pytest.mark.parametrize("stored", [False, True])
def test_a_running_job_is_named_and_fetched(service, stored, failure, tmp_path):
    path, device = tmp_path / "a" if stored else None, Paid(2)
    service.troubles["job-1"] = failure()
    with pytest.raises(failure) as caught:
        energy_on(device, path)(POINT)
    assert service.events == ["start"] * 3 + ["collect"] * 2
    assert "cancel them: job-1, job-2." in caught.value.__notes__[1]
    if stored:
        forget_the_process()
        device = Paid(2, seed=5)
    assert sg.dry_run(energy_on(device, path))(POINT) == sg.Cost(0, 0, 0)
    value = energy_on(device, path)(POINT)
    assert len(service.jobs) == 3
    assert value == energy_on(Paid(2))(POINT)
    assert energy_on(device, path)(POINT) != value


@pytest.mark.parametrize("watched", [False, True])
def test_only_a_failed_job_runs_again_and_only_when_asked(service, watched, tmp_path):
    energy = energy_on(Paid(2), tmp_path / "a")
    service.troubles["job-1"] = JobFailedError("cancelled")
    if not watched:
        service.troubles["job-0"] = KeyboardInterrupt()
    with pytest.raises(JobFailedError if watched else KeyboardInterrupt):
        energy(POINT)
    assert len(service.jobs) == 3
    forget_the_process()
    assert sg.dry_run(energy)(POINT).circuits == watched
    assert sg.estimate(energy)(POINT).shots == 300
    assert len(service.jobs) == 4


def test_after_a_refusal_the_accepted_jobs_are_finished(service):
    energy, service.troubles["start 2"] = energy_on(Paid(2)), PermissionError()
    with pytest.raises(PermissionError, match="2 finished circuits"):
        energy(POINT)
    energy(POINT)
    assert len(service.jobs) == 3


def test_the_fixture_of_version_2(service, tmp_path):
    """It holds one result, one running job, one that failed, and a dead process's reservation."""
    (tmp_path / "a").write_bytes((ROOT / "tests" / "data" / "checkpoint_v2.jsonl").read_bytes())
    expected, device = energy_on(Paid(2))(POINT), Paid(2)
    with mock.patch.object(device, "execute", return_value=[service.jobs["job-1"][0][1]]) as run:
        assert energy_on(device, tmp_path / "a")(POINT) == expected
    assert (run.call_count, service.events[6:]) == (1, ["start", "collect", "collect"])


def test_version_1_resumes_on_a_device_that_now_tells_its_conditions(tmp_path):
    from .test_jobs import FIXTURE, interrupted, resumed

    interrupted(tmp_path / "new")
    (tmp_path / "old").write_bytes(FIXTURE.read_bytes())
    with mock.patch.object(Provider, "conditions", "twirled"):
        assert (resumed(tmp_path / "old"), resumed(tmp_path / "new")) == (2, 0)


def turning(params):
    X(0)
    for angle in (*params, 0.1, 0.2):
        qml.SingleExcitation(angle, [0, 1])
    return qml.expval(Z(0) + 0.5 * X(0) @ X(1))


@pytest.fixture
def two_terms(tmp_path):
    """Nine of the ten circuits of `turning`'s gradient, by the rule that version 1 took."""
    data = (ROOT / "tests" / "data" / "checkpoint_v1_two_terms.jsonl").read_bytes()
    (tmp_path / "a").write_bytes(data)
    return sg.shadow_grouping(qml.QNode(turning, Paid(2), shots=3000), checkpoint=tmp_path / "a")


@pytest.mark.filterwarnings("error::pl_shadowgrouping.ShadowGroupingWarning")
@pytest.mark.parametrize("price", ["costly", "never"])
def test_a_gradient_of_version_1_is_finished_by_its_own_rule(two_terms, price):
    truth, device = qml.grad(qml.QNode(turning, qml.device("default.qubit"))), two_terms.device
    with mock.patch.object(Provider, "extra_gates", price):
        device.fail_at = 0
        with pytest.raises(ConnectionError):  # after which the file is of version 2
            qml.grad(two_terms)(trained())
        assert_close(qml.grad(two_terms)(trained()), truth(trained()), 1.5 / np.sqrt(12_000))
        assert len(device.log) == 1
        assert sg.dry_run(two_terms, gradient=True)(POINT).circuits == 2 + 2 * 4 * 2


def test_circuits_of_version_1_that_go_unused_are_mentioned_before_paying(two_terms):
    with warnings.catch_warnings(action="error", category=sg.ShadowGroupingWarning):
        with pytest.raises(sg.ShadowGroupingWarning, match="9 circuits of an earlier release"):
            two_terms(POINT + 1)
        assert not two_terms.device.log
        two_terms(POINT + 1)


def by_jax(wrap, points=((0.1, 0.2), (0.1, 0.2), (0.5, 0.6))):
    def call(energy):
        import jax

        return np.asarray(wrap(jax, energy)(np.array(points)))

    return call


def by_torch(energy):
    torch = pytest.importorskip("torch")
    return torch.autograd.functional.hessian(energy, torch.tensor(POINT)).numpy()


def trained():
    return qml.numpy.array(POINT)


CALLS = {
    "hessian": lambda e: qml.jacobian(qml.grad(e))(trained()),
    "qng": lambda e: qml.QNGOptimizer(0.1, lam=0.1).step(e, trained()),
    "vmap": by_jax(lambda jax, e: jax.vmap(e)),
    "jit of vmap": by_jax(lambda jax, e: jax.jit(jax.vmap(e))),
    "vmap of jit": by_jax(lambda jax, e: jax.vmap(jax.jit(e))),
    "vmap of grad": by_jax(lambda jax, e: jax.vmap(jax.grad(e))),
    "jax.hessian": by_jax(lambda jax, e: jax.hessian(e), POINT),
    "torch's hessian": by_torch,
}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (k > 2)) for k, n in enumerate(CALLS)]
)
def test_a_call_of_many_batches_runs_only_the_rest(name, tmp_path):
    call, order = CALLS[name], 2 if "hessian" in name else 1
    whole, device = Paid(2), Paid(2)
    expected, size = call(energy_on(whole, max_diff=order)), len(whole.log)
    energy, device.fail_at = energy_on(device, tmp_path / "a", max_diff=order), size - 1
    with pytest.raises((ConnectionError, RuntimeError, ValueError)):  # JAX wraps it
        call(energy)
    forget_the_process()
    np.testing.assert_allclose(call(energy), expected, rtol=1e-6)
    assert (len(device.log), (tmp_path / "a").read_text().count("\n")) == (size, 1)
    # A failure of the next call brings back nothing of this one.
    device.fail_at = size
    with pytest.raises((ConnectionError, RuntimeError, ValueError)):
        call(energy)
    assert (tmp_path / "a").read_text().count("\n") == 1


def test_each_run_of_a_compiled_program_is_a_call_of_its_own():
    import jax

    device = Paid(2)
    compiled, points = jax.jit(jax.vmap(energy_on(device))), np.array([POINT, POINT])
    compiled(points).block_until_ready()
    device.fail_at = 6 + 4
    with pytest.raises((RuntimeError, ValueError)):
        compiled(points).block_until_ready()
    compiled(points).block_until_ready()
    assert len(device.log) == 12


def test_a_retry_within_a_cost_function_takes_no_shots_of_its_other_energy():
    device = Paid(2)
    energy, device.fail_at = energy_on(device), 4

    def cost(params):
        before = energy(params)
        with suppress(ConnectionError):
            energy(params)
        after = energy(params)
        assert len(device.log) == 6
        return before - after

    qml.grad(cost)(trained())


def test_an_energy_whose_gradient_never_came_has_served(tmp_path):
    device = Paid(2)
    energy = energy_on(device, tmp_path / "a")
    qml.grad(lambda params: (energy(params), params[0])[1])(trained())
    device.fail_at = 3
    with pytest.raises(ConnectionError):
        energy(POINT + 1)
    assert sg.dry_run(energy)(POINT).circuits == 3


def test_an_interruption_while_a_gradient_is_planned_keeps_the_energy():
    device = Paid(2)
    gradient, planner = qml.grad(energy_on(device)), "estimation.combination.gradient_experiments"
    with (
        mock.patch(f"pl_shadowgrouping.{planner}", side_effect=KeyboardInterrupt),
        pytest.raises(KeyboardInterrupt, match="3 finished circuits"),
    ):
        gradient(trained())
    gradient(trained())
    assert sum(device.shots_run) == 5 * 300


def test_another_process_cannot_take_an_energy_that_awaits_its_gradient(tmp_path):
    device, other = Paid(2), Paid(2, seed=1)

    def cost(params):
        value = energy_on(device, tmp_path / "a")(params)
        with mock.patch.object(backend, "_journals", {}):
            assert energy_on(other, tmp_path / "a")(POINT) != value
        assert (tmp_path / "a").read_text().count('"result"') == 3
        return value

    qml.grad(cost)(trained())
    assert len(other.log) == 3
    assert {path.name for path in tmp_path.iterdir()} <= {"a", ".a.lock"}


@pytest.mark.parametrize("syncs", range(1, 8))
def test_a_full_disk_loses_nothing(service, syncs, tmp_path):
    energy, full = energy_on(Paid(2), tmp_path / "a"), OSError(errno.ENOSPC, "No space left")
    with (
        mock.patch.object(os, "fsync", side_effect=[None] * syncs + [full] * 9),
        pytest.raises(OSError, match="No space") as caught,
    ):
        energy(POINT)
    # The last write only drops lines, so all results are in the file by then.
    assert ("memory of this process" in caught.value.__notes__[0]) == (syncs < 7)
    value = energy(POINT)
    assert len(service.jobs) == 3
    assert value == energy_on(Paid(2))(POINT)


def in_rounds(path, seed=1, stop=None, name="default.qubit", before=0):
    """Return three equal rounds of one span, and what they took."""
    device = qml.device(name, wires=2, seed=seed)
    for _ in range(before):
        energy_on(device)(POINT)
    estimator = sg.estimate(energy_on(device, path, 30_000))
    runs, rounds = backend.Backend.runs, []

    def thrice(self, experiments):
        for number in range(3):
            if number == stop:
                raise KeyboardInterrupt
            found = runs(self, experiments)
            rounds.append((found[0].value, self.spent))
        return found

    with mock.patch.object(backend.Backend, "runs", thrice), suppress(KeyboardInterrupt):
        estimator(POINT)
    forget_the_process()
    return [value for value, _ in rounds], rounds[-1][1]


def test_a_seeded_simulator_keeps_its_short_cut_and_goes_on_as_if_unbroken(tmp_path):
    in_rounds(tmp_path / "a", stop=2)
    with mock.patch.object(simulator, "sample", wraps=simulator.sample) as sample:
        values, spent = in_rounds(tmp_path / "a")
    assert (values, spent, sample.call_count) == (in_rounds(None)[0], sg.Cost(9, 90_000, 3), 1)


@pytest.mark.parametrize(("name", "before"), [("default.qubit", 1), ("default.mixed", 0)])
def test_new_circuits_never_get_the_streams_of_replayed_ones(name, before, tmp_path):
    first, _ = in_rounds(tmp_path / "a", stop=2, name=name, before=before)
    values, spent = in_rounds(tmp_path / "a", name=name)
    assert (values[:2], len(set(values)), spent.shots) == (first, 3, 90_000)


def test_a_simulator_resumes_circuits_that_version_1_kept_one_by_one(tmp_path):
    data = (ROOT / "tests" / "data" / "checkpoint_v1_simulator.jsonl").read_bytes()
    (tmp_path / "a").write_bytes(data)
    energy = energy_on(qml.device("default.qubit", wires=2), tmp_path / "a", 30)
    with qml.Tracker(energy.device) as tracker:
        assert sg.estimate(energy)(POINT).shots == 30
    assert tracker.totals["executions"] == 1


def awkward_circuit(scale=2):
    class Shape:
        def __init__(self):
            self.labels = {"a", "b", "c", "d", frozenset("xyz")}

    class Custom(qml.operation.Operation):
        def __init__(self, wires, **settings):
            super().__init__(wires=wires)
            self.hyperparameters.update(settings)

    def circuit():
        a, b, c, d = (qml.measure(wire) for wire in "abcd")
        qml.cond((a + 2 * b + 4 * c + 8 * d) == 3, X)("e")
        Custom("a", shape=Shape(), rule=functools.partial(lambda t, s: scale * t in {"p", "q"}, 1))
        with qml.allocate(2) as wires:
            qml.CNOT(wires)
        return qml.sample([b, a])

    return qml.tape.make_qscript(circuit, shots=5)()


def test_keys_know_no_addresses_and_no_random_names():
    circuits = [awkward_circuit() for _ in range(5)]
    assert len({fingerprint(circuit) for circuit in circuits}) == 1
    assert fingerprint(awkward_circuit(3)) != fingerprint(circuits[0])


def test_the_quick_keys_are_the_plain_ones():
    gates, shared = awkward_circuit().operations, qml.RX(0.3, "a")
    states = [[], [shared], (shared, shared), [shared, *gates], [*gates[::-1], shared]]
    assert state_fingerprints(b"d", states) == [fingerprint(b"d", state) for state in states]
    for rest in ("((0, 'é'), 'XY', (), 5)", (0, "XY")):
        assert joint_fingerprint(b"s", rest) == fingerprint(b"s", rest)


@pytest.mark.slow
def test_keys_know_no_hash_seeds():
    program = "from tests.backends.test_recovery import *; print(fingerprint(awkward_circuit()))"
    environment = os.environ | {"PYTHONHASHSEED": "7"}
    output = subprocess.check_output([sys.executable, "-c", program], cwd=ROOT, env=environment)
    assert output.decode().strip() == str(fingerprint(awkward_circuit()))
