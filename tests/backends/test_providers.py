"""The hardware plugins' real code, with each provider replaced by a stand-in in this process."""

import warnings
from contextlib import nullcontext
from functools import cache

import numpy as np
import pennylane as qml
import pytest

import pl_shadowgrouping as sg
from benchmarks import circuits
from benchmarks.coverage import hydrogen

from ..helpers import PARAMS, X, Y, Z, assert_close, exact, qnode, trainable
from ..stand_ins import braket_device, ionq_service, sampler_jobs

pytestmark = [
    pytest.mark.plugins,
    pytest.mark.filterwarnings("ignore:On qiskit.remote", "ignore:Setting shots on device"),
]
ANGLES = np.array([0.22, 0.05])


def remote(wires=4, backend=None, **options):
    from qiskit_aer import AerSimulator

    return qml.device(
        "qiskit.remote", wires=wires, backend=backend or AerSimulator(seed_simulator=1), **options
    )


def fake(name, readout_only=False):
    from qiskit_aer import AerSimulator
    from qiskit_aer.noise import NoiseModel
    from qiskit_ibm_runtime import fake_provider

    backend = getattr(fake_provider, name)()
    if not readout_only:
        backend.set_options(seed_simulator=1)
        return backend
    noise = NoiseModel.from_backend(backend, gate_error=False, thermal_relaxation=False)
    return AerSimulator.from_backend(backend, noise_model=noise, seed_simulator=1)


@cache
def h2():
    return hydrogen().operator()


def h2_node(device, shots=10_000):
    def energy(params):
        X(0), X(1)
        qml.DoubleExcitation(params[0], range(4))
        qml.SingleExcitation(params[1], [0, 2])
        return qml.expval(h2())

    return qml.QNode(energy, device, shots=shots)


def h2_exact():
    return h2_node(qml.device("default.qubit"), None)


DEVICES = {
    "qiskit.remote": remote,
    "qiskit.aer": lambda wires: qml.device("qiskit.aer", wires=wires, seed_simulator=1),
    "cirq.simulator": lambda wires: qml.device("cirq.simulator", wires=wires),
    "braket.local.qubit": lambda wires: qml.device("braket.local.qubit", wires=wires),
    "braket.aws.qubit": lambda wires: braket_device(wires)[0],
    "braket, parallel": lambda wires: braket_device(wires, parallel=True)[0],
    "braket, program sets": lambda wires: braket_device(wires, program_sets=True)[0],
    "ionq.simulator": lambda wires: qml.device("ionq.simulator", wires=wires, api_key="none"),
    "ionq.qpu": lambda wires: qml.device("ionq.qpu", wires=wires, api_key="none"),
}


@pytest.mark.parametrize("wires", [[1, 0], [2, 0, 3, 1], [5, 1, "a", 0]], ids=str)
@pytest.mark.parametrize("name", DEVICES)
def test_the_order_of_bits(name, wires):
    def circuit():
        X(0)
        return qml.expval(Z(0) + 3 * Z(1)), qml.counts(wires=[0, 1])

    with ionq_service() if "ionq" in name else nullcontext():
        energy, counts = sg.shadow_grouping(qml.QNode(circuit, DEVICES[name](wires), shots=100))()
    assert (energy, counts) == (2, {"10": 100})


@pytest.mark.parametrize("options", [{}, {"commutation": "full"}, {"symmetry": "auto"}], ids=str)
@pytest.mark.parametrize("name", [name for name in DEVICES if "ionq" not in name])
def test_a_molecule_and_its_gradient(name, options):
    np.random.seed(0)
    energy, sigma = (
        sg.shadow_grouping(h2_node(DEVICES[name]([3, 1, 0, 2]), 2000), **options),
        1.9 / np.sqrt(2000),
    )
    assert_close(energy(ANGLES + 1), h2_exact()(ANGLES + 1), sigma / 2)
    assert_close(
        qml.grad(energy)(trainable(ANGLES + 1)),
        qml.grad(h2_exact())(trainable(ANGLES + 1)),
        sigma / 2,
    )


@pytest.mark.parametrize("name", ["qiskit.aer", "qiskit.remote"])
def test_a_fixed_seed_gives_repeatable_and_independent_jobs(name):
    def values():
        def circuit():
            qml.Hadamard(0), qml.S(0)
            return qml.expval(X(0) + 0.9 * Z(0))

        estimator = sg.estimate(qml.QNode(circuit, DEVICES[name]([0]), shots=400))
        return [estimator() for _ in range(25)]

    results = values()
    assert results == values()
    scores = np.array([result.value / result.std_error for result in results])
    assert abs(np.mean(scores**2) - 1) < 3 * np.sqrt(2 / 25)
    assert abs(scores.mean()) < 4 / np.sqrt(25)


def test_sessions_estimator_options_and_the_one_warning():
    from pennylane_qiskit import qiskit_session

    energy = sg.shadow_grouping(
        qnode(lambda: (qml.expval(X(0) + Z(0)), qml.probs(0)), remote(resilience_level=1), 100)
    )
    with (
        warnings.catch_warnings(record=True, action="always") as caught,
        sampler_jobs() as jobs,
        qiskit_session(energy.device) as session,
    ):
        energy(PARAMS), energy(PARAMS)
    assert [job.sampler.mode for job in jobs] == [session] * 4
    [warning] = [w for w in caught if w.category is sg.ShadowGroupingWarning]
    assert "sg.calibrate" in str(warning.message)


@pytest.mark.parametrize("limits", [(1, 2000), (100, 100_000), (1500, 2000)])
@pytest.mark.parametrize("parallel", [False, True])
def test_braket_tells_its_limits(limits, parallel):
    device, aws = braket_device(4, limits, parallel=parallel)
    energy = sg.shadow_grouping(h2_node(device))
    cost = sg.dry_run(energy, gradient=True)(ANGLES)
    assert not aws.submissions
    qml.grad(energy)(trainable(ANGLES))
    assert cost == sg.Cost(len(aws.tasks), sum(aws.tasks), len(aws.submissions))
    assert cost.shots == 90_000


@pytest.mark.parametrize("options", [{"parallel": True}, {"program_sets": True}])
def test_few_submissions_on_braket(options):
    device, aws = braket_device(4, **options)
    qml.grad(sg.shadow_grouping(h2_node(device)))(trainable(ANGLES))
    assert (len(aws.submissions) <= 6, sum(aws.tasks)) == (True, 90_000)


@pytest.mark.parametrize("parallel", [False, True])
def test_a_failed_task_loses_no_other(parallel):
    device, aws = braket_device(4, parallel=parallel)
    energy, aws.fail_at = sg.shadow_grouping(h2_node(device)), 2
    with pytest.raises(ConnectionError):
        energy(ANGLES)
    assert_close(energy(ANGLES), h2_exact()(ANGLES), 0.005)
    assert (len(aws.tasks), sum(aws.tasks), any(aws.retries)) == (5, 10_000, False)


def test_few_jobs_for_lih(restore_precision):
    ansatz = circuits.demo_molecule("LiH")
    energy = sg.shadow_grouping(ansatz.qnode(100_000, remote(12)))
    with sampler_jobs() as jobs:
        cost, whole = (sg.dry_run(energy, gradient)(ansatz.params) for gradient in (False, True))
        assert not jobs
        result = sg.estimate(energy)(ansatz.params)
    shots = [job.shots for job in jobs for _, rows in job.circuits for _ in rows]
    assert cost == sg.Cost(len(shots), sum(shots), len(jobs))
    assert (cost.shots, cost.jobs <= 8, whole.shots, whole.jobs <= 16) == (
        100_000,
        True,
        7_300_000,
        True,
    )
    assert_close(result.value, ansatz.qnode()(ansatz.params), result.std_error)
    ran = result._run.estimator
    rounded = sg.Plan.from_settings(ansatz.hamiltonian, [s.label for s in ran.settings], ran.shots)
    state = qml.QNode(
        lambda: (ansatz.prepare(ansatz.params), qml.state())[1],
        qml.device("default.qubit", wires=12),
    )()
    plan = sg.make_plan(ansatz.hamiltonian, 100_000)
    assert rounded.rmse(state) <= 1.03 * plan.rmse(state)
    assert sg.dry_run(energy, plan=plan)(ansatz.params).jobs <= 8


def test_ionq_histograms_are_not_sampled_again():
    def circuit():
        qml.Hadamard(0)
        return qml.expval(Z(0))

    with ionq_service() as jobs:
        device = qml.device(
            "ionq.simulator", wires=1, noise_model="aria-1", noise_seed=7, api_key="none"
        )
        results = [sg.estimate(qml.QNode(circuit, device, shots=1000))() for _ in range(200)]
    assert abs(np.mean([(r.value / r.std_error) ** 2 for r in results]) - 1) < 3 * np.sqrt(2 / 200)
    assert len({job["noise"]["seed"] for job in jobs}) == 200


def test_ionq_probabilities_that_are_not_shots():
    def circuit():
        qml.RY(0.0, 0)
        return qml.expval(1000 * Z(0))

    with (
        ionq_service(lambda _: {"0": 0.997, "1": 0.003}),
        pytest.warns(sg.ShadowGroupingWarning, match="do not hold"),
    ):
        energy = sg.shadow_grouping(qml.QNode(circuit, DEVICES["ionq.qpu"](1), shots=100))
        values = [energy() for _ in range(200)]
    assert_close(np.mean(values), 994, 20 * np.sqrt(0.21 / 200))


def test_ionq_takes_equal_shots_in_one_job():
    with ionq_service() as jobs:
        energy = sg.shadow_grouping(qnode(device=DEVICES["ionq.qpu"]([2, 0, 1]), shots=4000))
        cost = sg.dry_run(energy, gradient=True)(PARAMS)
        assert_close(
            qml.grad(energy)(trainable()), qml.grad(exact())(trainable()), 2.9 / np.sqrt(4000)
        )
    assert cost.jobs == len(jobs) < cost.circuits / 2


@pytest.mark.parametrize("commutation", ["qubitwise", "full"])
@pytest.mark.parametrize("backend", ["FakeManilaV2", "FakeJakartaV2"])
def test_rates_follow_the_physical_qubits_through_routing(backend, commutation):
    device = remote([2, 0, 1, 3], fake(backend, readout_only=True))
    calibration, node = sg.calibrate(device, 400_000), h2_node(device, 100_000)
    raw, result = (
        sg.estimate(node, commutation=commutation, calibration=c)(ANGLES)
        for c in (None, calibration)
    )
    truth = h2_exact()(ANGLES)
    assert abs(raw.value - truth) > 10 * result.std_error
    assert_close(result.value, truth, result.std_error)


@pytest.mark.parametrize("backend", ["FakeManilaV2", "FakeOslo"])
def test_h2_on_fake_backends(backend):
    def hartree_fock():
        X(0), X(1)
        return qml.expval(h2())

    device, truth = remote(4, fake(backend)), h2_exact()(0 * ANGLES)
    node = qml.QNode(hartree_fock, device, shots=100_000)
    raw, result = (sg.estimate(node, calibration=c)() for c in (None, sg.calibrate(device)))
    assert abs(result.value - truth) < min(
        max(5e-3, abs(raw.value - truth) / 10), result.error_bound
    )


def test_a_calibration_belongs_to_its_backend_and_its_qubits():
    calibration = sg.calibrate(remote(2, fake("FakeManilaV2"), initial_layout=[3, 4]), 2000)
    assert calibration.qubits == (3, 4)

    def run(device):
        return sg.estimate(
            qml.QNode(lambda: qml.expval(Z(0) + Y(1)), device, shots=100), calibration=calibration
        )()

    with sampler_jobs() as jobs:
        with pytest.raises(ValueError, match=r"measured on qiskit.remote \(fake_manila"):
            run(remote(2, fake("FakeOslo")))
        with pytest.raises(ValueError, match=r"physical qubits \[3, 4\]"):
            run(remote(2, fake("FakeManilaV2"), initial_layout=[0, 1]))
        assert not jobs
        assert run(remote(2, fake("FakeManilaV2"))).shots == 100


@pytest.mark.parametrize("name", DEVICES)
def test_calibrating_each_plugin(name):
    with ionq_service() if "ionq" in name else nullcontext():
        calibration = sg.calibrate(DEVICES[name]([2, 0, 1]), 200)
    assert (calibration.wires, calibration.shots) == ((0, 1, 2), 200)
    assert not calibration.rates.any()
