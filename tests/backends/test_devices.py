"""Values and gradients on each device, local simulators only."""

import numpy as np
import pennylane as qml
import pytest

import pl_shadowgrouping as sg

from ..helpers import PARAMS, X, Y, Z, ansatz, assert_close, exact, hamiltonian, qnode, trainable

PLUGINS = {
    "qiskit.aer": {"seed_simulator": 1},
    "cirq.simulator": {},
    "braket.local.qubit": {},
}
BUILT_IN = ["default.qubit", "lightning.qubit", "default.mixed", "reference.qubit"]


def make_device(name, wires=3):
    np.random.seed(0)  # for the plugins that take no seed
    if name not in PLUGINS:
        return qml.device(name, wires=wires, seed=1)
    return qml.device(name, wires=wires, **PLUGINS[name])


@pytest.mark.parametrize("options", [{}, {"commutation": "full", "reference": [0, 0, 1]}])
@pytest.mark.parametrize(
    "name", [*BUILT_IN, *(pytest.param(name, marks=pytest.mark.plugins) for name in PLUGINS)]
)
def test_values_and_gradients(name, options):
    device, shots = make_device(name), 4000
    energy, sigma = (
        sg.shadow_grouping(qnode(device=device, shots=shots), **options),
        2.9 / shots**0.5,
    )
    with qml.Tracker(device) as tracker:
        assert_close(energy(PARAMS), exact()(PARAMS), sigma)
    assert tracker.totals["shots"] == shots
    assert_close(qml.grad(energy)(trainable()), qml.grad(exact())(trainable()), sigma)
    result = sg.estimate(energy)(PARAMS)
    assert_close(result.value, exact()(PARAMS), result.std_error)


@pytest.mark.plugins
@pytest.mark.parametrize("name", PLUGINS)
def test_plugins_with_labels_jit_and_bare_tapes(name):
    import jax

    wires = {0: "c", 1: "a", 2: "b"}
    device, sigma = make_device(name, ["b", "spare", "c", "a"]), 2.9 / 4000**0.5
    node = qml.map_wires(qnode(device=device, shots=4000), wires)
    assert_close(jax.jit(sg.shadow_grouping(node))(PARAMS), exact()(PARAMS), sigma)
    tapes, combine = sg.shadow_grouping(qml.workflow.construct_tape(node)(PARAMS))
    assert_close(combine(qml.execute(tapes, device)), exact()(PARAMS), sigma)


def test_noise_channels():
    def prepare(params):
        ansatz(params)
        qml.AmplitudeDamping(0.4, 0)
        qml.DepolarizingChannel(0.3, 1)

    energy = sg.shadow_grouping(qnode(device="default.mixed", prepare=prepare))
    reference = exact(device="default.mixed", prepare=prepare)
    assert_close(energy(PARAMS), reference(PARAMS))
    assert_close(qml.grad(energy)(trainable()), qml.grad(reference)(trainable()))


@pytest.mark.parametrize("commutation", ["qubitwise", "full"])
def test_a_chain_of_100_qubits(commutation):
    chain = qml.sum(*(P(q) @ P(q + 1) for q in range(99) for P in (X, Y, Z)))

    @qml.qnode(qml.device("default.clifford", seed=1), shots=600)
    def singlets():
        for q in range(0, 100, 2):
            X(q), X(q + 1), qml.Hadamard(q), qml.CNOT([q, q + 1])
        return qml.expval(chain)

    result = sg.estimate(singlets, commutation=commutation)()
    # Each singlet gives −3, and the 147 terms between singlets are uncorrelated, with 200 hits.
    assert_close(result.value, -150, np.sqrt(147 / 100))
    assert_close(sg.shadow_grouping(singlets, commutation=commutation)(), -150, np.sqrt(147 / 100))
    one = qml.set_shots(singlets, 1)
    with pytest.warns(sg.ShadowGroupingWarning, match="unmeasured"):
        assert abs(sg.shadow_grouping(one, commutation=commutation)()) <= 150


@pytest.mark.plugins
def test_legacy_devices_get_equal_shots_in_one_batch():
    device = make_device("qiskit.aer")
    energy = sg.shadow_grouping(qnode(device=device, shots=1000), shot_unit=100)
    plan = sg.make_plan(hamiltonian(), 1000, shot_unit=100)
    with qml.Tracker(device) as tracker:
        qml.gradients.param_shift(energy)(trainable())
    assert tracker.totals["batches"] == len(set(plan.shots))
    assert tracker.totals["batch_len"] == 2 * len(PARAMS) * len(plan.shots)


class Subclass(qml.devices.DefaultQubit):
    pass


def with_measurement(params):
    ansatz(params)
    qml.measure(0)


@pytest.mark.parametrize(
    ("node", "evolves_once"),
    [
        (lambda: qnode(), True),
        (lambda: qnode(device="lightning.qubit"), True),
        (lambda: qnode(device=Subclass(seed=1)), False),
        (lambda: qnode(device="default.mixed"), False),
        (
            lambda: qnode(
                device=qml.device(
                    "lightning.qubit", wires=3, mcmc=True, num_burnin=5, kernel_name="Local"
                )
            ),
            False,
        ),
        (lambda: qnode(prepare=with_measurement, mcm_method="deferred"), False),
    ],
)
def test_the_short_cut_steps_aside(node, evolves_once):
    built = node()
    with qml.Tracker(built.device) as tracker:
        sg.shadow_grouping(built)(PARAMS)
    assert (tracker.totals["simulations"] == 1) == evolves_once


@pytest.mark.filterwarnings("ignore:The device requested")
@pytest.mark.dask
def test_dask_spreads_a_gradient_with_independent_streams():
    from dask import distributed
    from pennylane.concurrency.executors.external import DaskExec

    options = {"n_workers": 2, "threads_per_worker": 1, "processes": False}
    with distributed.LocalCluster(
        host="127.0.0.1", protocol="tcp", dashboard_address=None, **options
    ) as cluster:

        class OnCluster(DaskExec):
            def __init__(self, max_workers):
                super().__init__(max_workers, client_provider=cluster.scheduler_address)

            def shutdown(self):
                self._client.close()

        def energy(workers, simulate="auto"):
            device = qml.device("default.qubit", max_workers=workers, seed=5)
            return sg.shadow_grouping(
                qnode(device=device, executor_backend=OnCluster), simulate=simulate
            )

        gradient = qml.grad(energy(2))(trainable())
        assert all(worker.state.executed_count for worker in cluster.workers.values())
        assert (gradient == qml.grad(energy(None))(trainable())).all()
        assert_close(gradient, qml.grad(exact())(trainable()))
        for simulate in ("auto", False):
            assert len(set(energy(2, simulate)(np.tile(PARAMS[:, None], 4)).tolist())) == 4


@pytest.mark.filterwarnings("ignore:The device requested")
@pytest.mark.parametrize("backend", [None, "cf_threadpool"])
@pytest.mark.slow
def test_pennylanes_own_executors_give_the_same_shots(backend):
    def gradient(workers):
        node = qnode(
            device=qml.device("default.qubit", max_workers=workers, seed=5),
            executor_backend=backend,
        )
        return qml.grad(sg.shadow_grouping(node))(trainable())

    assert (gradient(2) == gradient(None)).all()
