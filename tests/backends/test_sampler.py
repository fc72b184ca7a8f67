"""The simulator's short cut draws real shots."""

import numba
import numpy as np
import pennylane as qml
import pytest
from scipy import stats

import pl_shadowgrouping as sg
from benchmarks.measuring import haar_state, outcome_probabilities
from pl_shadowgrouping.backends.sampler import sample
from pl_shadowgrouping.backends.simulator import state_tapes
from pl_shadowgrouping.backends.simulator_states import SharedEvolution, TrainingExperiment
from pl_shadowgrouping.circuits.energy import Experiment
from pl_shadowgrouping.readout.outcomes import Outcomes

from ..helpers import PARAMS, X, Z, operator, qnode, random_terms

SIGNIFICANCE = 1e-4


@pytest.mark.parametrize(("shots", "repeats"), [(5, 400), (150, 200), (10**8, 1)])
@pytest.mark.parametrize("commutation", ["qubitwise", "full"])
def test_outcomes_are_multinomial(commutation, shots, repeats):
    built = operator(random_terms(30, 3))
    plan = sg.make_plan(built, 1000, commutation=commutation)
    # A fourth qubit is entangled with the others, and not measured.
    state = haar_state(4).reshape(8, 2)
    expected = shots * np.array(outcome_probabilities(plan, state @ state.conj().T))
    little_endian = state.reshape(2, 2, 2, 2).transpose().ravel()
    settings, counts = plan._estimator.settings, np.zeros((repeats, *expected.shape))
    for seed in range(repeats):
        parts = sample(
            little_endian,
            settings,
            np.full(len(settings), shots),
            np.random.SeedSequence(seed),
            lambda part: part,
        )
        outcomes = Outcomes.join(parts)
        keys = np.array([0, 4, 2, 6, 1, 5, 3, 7])[outcomes.bits[:, 0]]
        np.add.at(counts[seed], (outcomes.settings, keys), outcomes.counts)
    assert (counts.sum(axis=2) == shots).all()
    pooled = stats.chisquare(
        counts.sum(axis=0).ravel(), repeats * expected.ravel(), ddof=len(settings) - 1
    )
    assert SIGNIFICANCE < pooled.pvalue < 1 - SIGNIFICANCE
    if repeats > 1:  # each draw scatters as it should, too
        scatter = ((counts - expected) ** 2 / expected).sum(axis=(1, 2))
        assert abs(scatter.mean() - 7 * len(settings)) < 4 * stats.sem(scatter)


@pytest.mark.parametrize("name", ["default.qubit", "lightning.qubit"])
def test_both_paths_have_the_same_discrete_distribution(name):
    def measure():
        return qml.expval(X(0) @ X(1) + 0.5 * Z(0) + 0.25 * Z(1) + 0.125 * Z(0) @ Z(2))

    batch = np.tile(PARAMS[:, None], 500)
    node = qnode(measure, name, shots=3)
    samples = [sg.shadow_grouping(node, simulate=mode)(batch).round(9) for mode in ("auto", False)]
    assert set(samples[0] * 16 % 1) == {0}
    assert stats.ks_2samp(*samples).pvalue > SIGNIFICANCE


def wide_energy(shots, seed=3):
    built, state = operator(random_terms(150, 12)), haar_state(12)
    node = qnode(
        lambda: qml.expval(built),
        qml.device("default.qubit", seed=seed),
        shots,
        lambda _: qml.StatePrep(state, range(12)),
    )
    return sg.shadow_grouping(node)


def test_threads_do_not_change_the_shots(monkeypatch):
    values = set()
    for threads in (1, 2, 5):
        monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", threads)
        values.add(wide_energy(100_000)(None))
    assert len(values) == 1


def test_a_trillion_shots_are_as_precise_as_predicted():
    built, state = operator(random_terms(150, 12)), haar_state(12)
    energy = np.vdot(state, built.sparse_matrix(range(12)) @ state).real
    assert abs(wide_energy(10**12)(None) - energy) < 4 * sg.make_plan(built, 10**12).rmse(state)


class OwnRX(qml.RX):
    """A user's gate, which only the device may interpret."""

    name = "RX"


@pytest.mark.parametrize("name", ["default.qubit", "lightning.qubit"])
@pytest.mark.parametrize("angle", [0.0, 0.7, np.pi])
@pytest.mark.parametrize("start", ["none", "bits", "amplitudes", "template", "late", "own"])
def test_shared_evolution_gives_the_devices_states(name, angle, start):
    wires = ["a", 3, 0, "idle", 1]
    first = {
        "none": [],
        "bits": [qml.BasisState(np.array([1, 0, 1]), [0, "a", 1])],
        "amplitudes": [qml.StatePrep(np.array([0.5, 0.5j, -0.5, 0.5]), [3, "a"])],
        "template": [qml.AllSinglesDoubles([0.3], [0, 1, 3], np.array([1, 0, 0]), [[0, 3]])],
        "late": [qml.H(1), qml.BasisState(np.array([1]), [0])],
        "own": [OwnRX(0.4, 0)],
    }[start]
    trunk = [
        *first,
        qml.Rot(angle, 0.2, -0.5, "a"),
        qml.GlobalPhase(0.3),
        *(qml.H(3), qml.X(1), qml.CNOT([3, 0]), qml.CZ(["a", 3]), qml.CNOT(["a", 3])),
        *(gate(angle - 0.3, [1, 0]) for gate in (qml.IsingXX, qml.IsingYY, qml.IsingZZ)),
        *(gate(angle, 1) for gate in (qml.RY, qml.RZ)),
        qml.CRY(angle + 1, ["a", 0]),
        qml.FermionicDoubleExcitation(angle, wires1=[0, 1], wires2=[3, "a"]),
        qml.ctrl(qml.IsingXY(0.9, [1, 3]), "a", control_values=[0]),
        qml.adjoint(qml.S(0)),
        qml.DoubleExcitation(0.4, [3, 0, 1, "a"]),
    ]
    end = len(trunk)
    # Forwards, the same gate twice, and backwards, where the saved state is of no use.
    places = [end - 7, end - 5, end - 5, end - 2, end - 1, end - 4, end - 7]
    circuits = [trunk, *([*trunk[:k], qml.RX(k + 1.0, 3), *trunk[k:]] for k in places), trunk]
    device = qml.device(name, wires=wires)
    config = device.setup_execution_config(None, qml.tape.QuantumScript(shots=1))
    fields = ((3, "a", 0), None, None, None, 1.0, None)
    together = state_tapes(device, config, [TrainingExperiment(c, *fields) for c in circuits])
    alone = state_tapes(device, config, [Experiment(c, *fields) for c in circuits])
    evolution = SharedEvolution()
    assert len(together) == len(circuits)
    for [tape], [plain] in zip(together.values(), alone.values(), strict=True):
        qml.assert_equal(tape, plain)
        state = evolution.state(tape)
        if start == "own":
            assert state is None
        else:
            assert abs(np.vdot(device.execute(plain), state)) == pytest.approx(1, abs=1e-12)
