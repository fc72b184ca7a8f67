"""`minimize`, judged by the exact energy at the point that it returns."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pennylane as qml
import pytest

import pl_shadowgrouping as sg
from benchmarks import landscapes

from ..helpers import X, Y, Z
from ..stand_ins import Paid
from .problems import hydrogen_chain

TOLERANCE = 0.02
LOWEST = -np.sqrt(2) - np.sqrt(1.25)


def two_spins(angles):
    qml.RY(angles[0], 0)
    qml.RX(angles[1], 1)
    return qml.expval(X(0) + Z(0) + Y(1) + 0.5 * Z(1))


def node(circuit=two_spins, device=None):
    return qml.QNode(circuit, device or qml.device("default.qubit", seed=1))


def exact(params, circuit=two_spins):
    return float(node(circuit)(params))


def pairs(angles):
    """Independent excitations, each of which gains (√1.36 − 1) / 2 from its start."""
    for k in range(len(angles)):
        qml.X(2 * k)
        qml.SingleExcitation(angles[k], [2 * k, 2 * k + 1])
    bonds = [(2 * k, 2 * k + 1) for k in range(len(angles))]
    return qml.expval(qml.sum(*(Z(a) + 0.3 * X(a) @ X(b) + 0.3 * Y(a) @ Y(b) for a, b in bonds)))


def test_the_result_and_its_cost():
    energy = node()
    with qml.Tracker(energy.device) as tracker:
        result = sg.minimize(energy, np.array([2.0, 1.0]), tolerance=TOLERANCE)
    assert result.converged
    assert "tolerance=0.02" in result.message
    assert exact(result.params) < LOWEST + TOLERANCE
    assert abs(result.energy.value - exact(result.params)) < 4 * result.energy.std_error
    assert TOLERANCE / 2 < result.energy.std_error <= TOLERANCE
    totals = tracker.totals
    assert (result.shots, result.circuits) == (totals["shots"], totals["executions"])
    assert result.jobs == totals["batches"]
    assert sum(r.shots for r in result.history) == result.shots - result.energy.shots
    for r in result.history:
        assert abs(r.energy - exact(r.params)) < 4.5 * r.std_error


def test_training_that_is_cheap_beside_the_final_energy_gets_one_more_round():
    """Stopping at the tolerance would leave about half of it, on average."""
    problem, gaps = hydrogen_chain(2, 1.4), []
    ground = np.linalg.eigvalsh(qml.matrix(problem.hamiltonian))[0]
    for seed in range(5):
        result = sg.minimize(problem.qnode(seed=seed), np.zeros(3), tolerance=3e-4)
        assert result.converged
        assert 0.03 < 1 - result.energy.shots / result.shots < 0.1
        gaps.append(problem.energy(result.params) - ground)
    assert np.mean(gaps) < 3e-4 / 10


def test_a_start_that_has_a_twin_only_at_exact_angles_is_refused_before_any_shot():
    def circuit(angle):
        qml.Hadamard(0)
        qml.RY(angle, 0)
        return qml.expval(X(0) + Z(0))

    device = Paid(1)
    with pytest.raises(ValueError, match="mitigation"):
        sg.minimize(node(circuit, device), np.pi / 2, tolerance=TOLERANCE, mitigation="twin")
    assert not device.log


def test_a_molecule_is_confirmed_in_few_rounds_without_its_frozen_gates():
    problem = hydrogen_chain(2, 1.4)
    device = Paid(4)
    result = sg.minimize(node(problem.qnode().func, device), np.zeros(3), tolerance=5e-3)
    assert result.converged
    assert len(result.history) <= 3
    ground = np.linalg.eigvalsh(qml.matrix(problem.hamiltonian))[0]
    assert problem.qnode()(result.history[0].params) < ground + 1e-6
    assert problem.qnode()(result.params) < ground + 5e-3
    assert result.params[1:].tolist() == [0, 0]
    assert "SingleExcitation" not in {gate.name for tape in device.log for gate in tape.operations}
    assert result.energy.leakage == 0


@pytest.mark.parametrize("size", [1, 5])
def test_the_device_has_the_last_word(size):
    @qml.transform
    def overturned(tape):
        turned = [type(g)(*(1.25 * a for a in g.data), g.wires) for g in tape.operations]
        return [tape.copy(operations=turned)], lambda results: results[0]

    device = overturned(qml.device("default.qubit", seed=1))
    result = sg.minimize(node(pairs, device), np.zeros(size), tolerance=2e-3 * size)
    assert exact(1.25 * result.params, pairs) < -size * np.sqrt(1.36) + 2e-3 * size
    assert exact(result.params, pairs) > -size * np.sqrt(1.36) + 2e-3 * size


def test_a_saddle_behind_a_symmetry_is_left():
    def circuit(angles):
        qml.PauliRot(angles[0], "XY", [0, 1])
        qml.RY(angles[1], 2)  # breaks Z(2), and curves down only once the first has turned
        return qml.expval(X(0) @ X(1) - Z(0) + 1.95 * Z(2) - 2 * Z(0) @ Z(2))

    result = sg.minimize(node(circuit), np.zeros(2), tolerance=5e-3)
    assert result.history[0].params[1] == 0
    assert exact(result.params, circuit) < -np.sqrt(2) - 1.95 + 5e-3


def test_it_leaves_the_top_of_a_wave():
    def circuit(angle):
        qml.RY(angle, 0)
        return qml.expval(Z(0))

    assert exact(sg.minimize(node(circuit), 0.0, tolerance=0.01).params, circuit) < -0.99


def test_it_leaves_a_plateau():
    def circuit(angles):
        qml.RY(angles[0], 0)
        qml.RY(angles[1], 1)
        return qml.expval(-1 * qml.Projector([1, 1], [0, 1]))

    assert exact(sg.minimize(node(circuit), np.zeros(2), tolerance=0.02).params, circuit) < -0.98


@pytest.mark.slow
def test_shared_angles_from_zero():
    problem = landscapes.maxcut(1, nodes=8)
    result = sg.minimize(problem.qnode(), np.zeros(2), tolerance=0.05)
    assert result.converged
    assert problem.energy(result.params) < problem.floor(np.array([0.4, -0.3])) + 0.05


@pytest.mark.slow
def test_many_parameters_without_a_model():
    def circuit(angles):
        for wire in range(7):
            qml.RY(angles[wire] + 1, wire)
        return qml.expval(qml.sum(*(X(q) + Z(q) for q in range(7))))

    result = sg.minimize(
        node(circuit, qml.device("lightning.qubit", seed=1)), np.zeros(7), max_shots=30_000
    )
    assert (result.shots, result.converged) == (30_000, False)
    assert exact(result.params, circuit) < -7 * np.sqrt(2) + 0.05


def test_trained_coefficients_and_further_arguments():
    def circuit(params, wire, *, weight):
        qml.RY(params["angle"], wire)
        return qml.expval(weight * X(wire) + Z(wire) * qml.math.sin(params["field"]))

    start = {"angle": -2.0, "field": 1}
    result = sg.minimize(node(circuit), start, tolerance=0.02, args=("a",), kwargs={"weight": 0.5})
    assert type(result.params["angle"]) is type(result.params["field"]) is float
    assert node(circuit)(result.params, "a", weight=0.5) < -np.sqrt(1.25) + 0.02


@pytest.mark.parametrize("framework", ["numpy", "autograd", "jax", "torch"])
def test_parameters_come_back_as_they_were_given(framework):
    library = pytest.importorskip(framework)
    start = qml.math.asarray(np.zeros((2, 1), np.float32), like=framework)
    sine = {"jax": getattr(library, "numpy", np).sin, "torch": getattr(library, "sin", None)}

    def circuit(angles):
        return pairs(angles[:, 0] + 0 * (sine.get(framework) or qml.numpy.sin)(angles[:, 0]))

    found = sg.minimize(node(circuit), start, tolerance=0.05).params
    assert (type(found), found.shape, found.dtype) == (type(start), start.shape, start.dtype)
    assert exact(np.asarray(found)[:, 0], pairs) < -2 * np.sqrt(1.36) + 0.05


@pytest.mark.parametrize(
    "options",
    [
        {"shot_unit": 7},
        {"shot_range": (30, 200)},
        {"shot_range": (50, 50)},
        {"max_circuits": None},
        {"commutation": "full", "symmetry": None},
        {"shifts": "separate", "simulate": False},
        {"reference": [1, 0, 1, 0]},
        {"plan": sg.make_plan(node(pairs).construct((np.zeros(2),), {}).measurements[0].obs, 90)},
    ],
    ids=lambda options: next(iter(options)),
)
@pytest.mark.parametrize("tolerance", [None, 0.05])
def test_every_option_keeps_to_the_budget(options, tolerance):
    least, most = options.get("shot_range", (1, 10**9))
    device = Paid(4, limits=(least, most))
    decorated = sg.shadow_grouping(node(pairs, device), **options)
    budget = 6011 if tolerance is None else 20_011
    result = sg.minimize(decorated, np.array([0.1, 0.2]), max_shots=budget, tolerance=tolerance)
    assert result.shots == sum(device.shots_run) <= budget
    assert result.converged if tolerance else result.shots > budget - 50
    assert not any(shots % options.get("shot_unit", 1) for shots in device.shots_run)
    assert exact(result.params, pairs) < -2 * np.sqrt(1.36) + 0.05
    assert abs(result.energy.value - exact(result.params, pairs)) < result.energy.error_bound


def test_a_budget_that_ends_the_training_warns():
    with pytest.warns(sg.ShadowGroupingWarning, match="max_shots=2_000 ended the training"):
        result = sg.minimize(node(), np.ones(2), tolerance=1e-4, max_shots=2000)
    assert (result.converged, result.shots) == (False, 2000)


def test_the_least_budget_that_the_refusal_names_is_enough():
    with pytest.raises(ValueError, match=r"max_shots=3 is too few.*at least \d+") as caught:
        sg.minimize(node(), np.ones(2), max_shots=3)
    least = int(str(caught.value).split("at least ")[1].split(".")[0])
    assert sg.minimize(node(), np.ones(2), max_shots=least).shots == least


def test_a_callback_sees_each_round_and_may_stop():
    seen = []

    def callback(latest):
        seen.append(latest)
        if len(seen) == 2:
            raise StopIteration

    result = sg.minimize(node(), np.ones(2), tolerance=0.02, callback=callback)
    assert list(map(id, result.history)) == list(map(id, seen))
    assert (len(seen), result.converged, "callback" in result.message) == (2, False, True)
    assert abs(result.energy.value - exact(result.params)) < 4 * result.energy.std_error


def rotated(measure):
    def circuit(angles):
        qml.RY(angles[0], 0)
        return measure()

    return circuit


@pytest.mark.parametrize(
    ("circuit", "start", "options", "message"),
    [
        (two_spins, np.array([np.nan, 0]), {}, "params=.*not all finite real"),
        (two_spins, np.array([1j, 0]), {}, "params=.*not all finite real"),
        (two_spins, "01", {}, "params='01'"),
        (two_spins, None, {}, "params=None"),
        (two_spins, np.zeros(0), {}, "holds no number"),
        (two_spins, np.zeros((2, 3)), {}, "3 values.*one energy"),
        (two_spins, np.zeros(2), {"tolerance": 0}, "tolerance=0"),
        (two_spins, np.zeros(2), {"max_shots": 1.5}, "max_shots=1.5"),
        (two_spins, np.zeros(2), {"tolerence": 0.1}, "Did you mean tolerance"),
        (two_spins, np.zeros(2), {"args": 3}, "args=3"),
        (two_spins, np.zeros(2), {"callback": 3}, "callback=3"),
        (rotated(lambda: qml.probs(0)), np.ones(1), {}, "returns probs"),
        (rotated(lambda: (qml.expval(X(0)), qml.expval(Z(0)))), np.ones(1), {}, "one energy"),
        (rotated(lambda: qml.expval(qml.I(0))), np.ones(1), {}, "a constant"),
        (lambda angles: two_spins([1.0, 2.0]), np.ones(1), {}, "does not depend on params"),
        (lambda angles: two_spins(1 / angles), np.zeros(2), {}, "not finite"),
    ],
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_bad_input_is_refused_before_any_shot(circuit, start, options, message):
    device = Paid(2)
    with pytest.raises((ValueError, TypeError), match=message):
        sg.minimize(node(circuit, device), start, **options)
    assert device.calls == 0


@pytest.mark.parametrize("stored", [False, True])
def test_a_failed_run_goes_on_and_pays_for_no_circuit_twice(stored, tmp_path):
    options = {"tolerance": 0.05} | ({"checkpoint": tmp_path / "run.ckpt"} if stored else {})
    whole = sg.minimize(node(device=Paid(2)), np.ones(2), **options)
    for place in (whole.circuits // 2, whole.circuits - 1):
        device = Paid(2)
        device.fail_at = place
        with pytest.raises(ConnectionError) as caught:
            sg.minimize(node(device=device), np.ones(2), **options)
        assert exact(caught.value.partial_params) < exact(np.ones(2))
        result = sg.minimize(node(device=device), np.ones(2), **options)
        assert (result.circuits, result.shots) == (len(device.log), sum(device.shots_run))
        assert result.params.tolist() == whole.params.tolist()


KILLED = """
import os, sys, numpy as np, pl_shadowgrouping as sg
from tests.stand_ins import Paid
from tests.training.test_minimize import node
device = Paid(2)
device.fail_at, device.fail = 25, lambda: os.kill(os.getpid(), 9)
sg.minimize(node(device=device), np.ones(2), tolerance=0.05, checkpoint=sys.argv[1])
"""


@pytest.mark.slow
def test_a_killed_run_goes_on_in_a_new_process(tmp_path):
    path, device = tmp_path / "run.ckpt", Paid(2, seed=5)
    command = [sys.executable, "-c", KILLED, path]
    assert subprocess.run(command, cwd=Path(__file__).parents[2]).returncode == -9
    result = sg.minimize(node(device=device), np.ones(2), tolerance=0.05, checkpoint=path)
    assert len(device.log) == result.circuits - 25
    assert exact(result.params) < LOWEST + 0.05


def test_the_picture_shows_each_round_and_the_final_energy():
    result = sg.minimize(node(), np.ones(2), max_shots=2000, max_rounds=10)
    rounds, final = (container.lines[0].get_xydata() for container in result.draw()[1].containers)
    assert rounds[:, 1].tolist() == [r.energy for r in result.history]
    assert rounds[-1, 0] == result.shots - result.energy.shots
    assert final.tolist() == [[result.shots, result.energy.value]]


class Pairs(qml.devices.Device):
    """Samples any number of qubits, as long as gates join only wires 2k and 2k + 1."""

    rng = np.random.default_rng(0)

    def preprocess_transforms(self, execution_config=None):
        return qml.CompilePipeline()

    def execute(self, circuits, execution_config=None):
        return tuple(map(self._counts, circuits))

    def _counts(self, tape):
        columns, rng = [], self.rng
        for wires in np.arange(len(self.wires)).reshape(-1, 2).tolist():
            state = np.eye(4)[0]
            for gate in (g for g in tape.operations if g.wires[0] in wires):
                state = gate.matrix(wire_order=wires) @ state
            drawn = rng.choice(4, tape.shots.total_shots, p=np.abs(state) ** 2)
            columns += [drawn >> 1, drawn & 1]
        strings = ["".join(map(str, row)) for row in np.transpose(columns).tolist()]
        return dict(zip(*np.unique(strings, return_counts=True), strict=True))


@pytest.mark.slow
def test_sixty_qubits():
    result = sg.minimize(node(pairs, Pairs(wires=60)), np.zeros(30), tolerance=0.05)
    energy = np.sum(-np.cos(result.params) - 0.6 * np.sin(result.params))
    assert result.converged
    assert energy < -30 * np.sqrt(1.36) + 0.05
    assert abs(result.energy.value - energy) < 4 * result.energy.std_error


@pytest.mark.slow
@pytest.mark.parametrize(("distance", "most"), [(1.7, 250_000), (2.9, 600_000)])
def test_the_figures_of_h4(distance, most):
    problem = hydrogen_chain(4, distance)
    results = [sg.minimize(problem.qnode(seed=seed), np.zeros(26)) for seed in range(10)]
    errors = np.array([problem.energy(r.params) for r in results]) - problem.floor(np.zeros(26))
    assert np.sum(errors < 1.6e-3) >= 8
    assert np.median([r.shots - r.energy.shots for r in results]) <= most
    assert np.median([len(r.history) for r in results]) <= 8
