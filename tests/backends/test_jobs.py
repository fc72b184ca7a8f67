"""Limits on shots, the cost beforehand, and finished circuits that outlive a failure."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pennylane as qml
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pl_shadowgrouping as sg
from pl_shadowgrouping.planning.levels import few_values
from pl_shadowgrouping.planning.limits import ShotRange

from ..helpers import (
    PARAMS,
    SHOTS,
    X,
    Y,
    Z,
    ansatz,
    assert_close,
    exact,
    exact_moments,
    hamiltonian,
    operator,
    qnode,
    random_terms,
    trainable,
)
from ..stand_ins import Paid

FIXTURE = Path(__file__).parents[1] / "data" / "checkpoint_v1.jsonl"


def controlled(params):
    ansatz(params), qml.CRY(params[0], [0, 2])


@pytest.mark.filterwarnings("ignore:The plan.s .* shots leave")
@given(
    st.integers(1, 3000),
    st.integers(1, 300),
    st.integers(0, 400),
    st.sampled_from([None, 1, "auto"]),
)
def test_a_plan_fits_the_range_or_names_the_least_budget(shots, least, more, kind):
    options = {"shot_range": (least, least + more)}
    options |= {None: {"max_circuits": None}, 1: {"reference": [0, 1, 1]}, "auto": {}}[kind]
    shots, built = max(shots, 3), hamiltonian()
    possible = [n for n in range(shots, 4000) if max(3, -(-n // (least + more))) * least <= n]
    if possible[0] != shots:
        with pytest.raises(ValueError, match=f"least budget that can is {possible[0]}"):
            sg.make_plan(built, shots, **options)
    plan = sg.make_plan(built, possible[0], **options)
    assert plan.total_shots == possible[0]
    assert plan.max_bias == 0 or kind is None  # Algorithm 1 does not seek the smallest cover
    assert least <= min(plan.shots) <= max(plan.shots) <= least + more


@pytest.mark.parametrize("options", [{}, {"reference": [0, 1, 1]}, {"max_circuits": None}])
def test_split_circuits_leave_the_estimate_unbiased(options):
    built, state = (
        operator(random_terms(12, 3)),
        exact(qml.state, device=qml.device("default.qubit"))(PARAMS),
    )
    plan = sg.make_plan(built, 1500, shot_range=(40, 100), **options)
    mean, variance = exact_moments(plan, state)
    assert mean == pytest.approx(np.vdot(state, qml.matrix(built, range(3)) @ state).real)
    assert np.sqrt(variance) == pytest.approx(plan.rmse(state))


@given(st.integers(0, 10**6), st.integers(1, 300), st.sampled_from([(1, 10**9), (30, 400)]))
def test_few_values_keep_the_sum_and_the_range(seed, size, limits):
    wanted = np.random.default_rng(seed).lognormal(4, 1.2, size).astype(int).clip(*limits)
    shots = few_values(wanted, 8, ShotRange(*limits))
    assert (shots.sum(), len(set(shots)) <= 8) == (wanted.sum(), True)
    assert limits[0] <= shots.min() <= shots.max() <= limits[1]
    assert np.sum(wanted**2 / shots) <= 1.1 * wanted.sum()


@pytest.mark.parametrize("limits", [(1, 300), (900, 10**6), (500, 500), (400, 700)])
def test_energies_gradients_and_rounds_keep_to_the_range(limits):
    device = Paid(limits=limits)
    energy = sg.shadow_grouping(
        qnode(device=device, shots=4000, prepare=controlled), shot_range=limits
    )
    reference, sigma = exact(prepare=controlled), 2.9 / np.sqrt(4000)
    assert_close(energy(PARAMS), reference(PARAMS), sigma)
    assert sum(device.shots_run) == 4000
    assert_close(qml.grad(energy)(trainable()), qml.grad(reference)(trainable()), sigma)
    assert sum(device.shots_run) % 4000 == 0
    device.log.clear()
    result = sg.estimate(energy, precision=0.04)(PARAMS)
    assert (result.shots, result.circuits) == (sum(device.shots_run), len(device.log))
    assert abs(result.value - reference(PARAMS)) < result.error_bound <= 0.04
    device.log.clear()
    with pytest.warns(sg.ShadowGroupingWarning, match="short of precision"):
        sg.estimate_gradient(energy, precision=1e-3, max_shots=77_777)(PARAMS)
    assert sum(device.shots_run) <= 77_777


@pytest.mark.parametrize(
    ("options", "measure", "message"),
    [
        ({"shot_range": (10_000, 20_000)}, None, "least budget that can is 30000"),
        ({"shot_range": (5, 1)}, None, r"shot_range=\(5, 1\) is empty"),
        ({"shot_range": 100}, None, "shot_range=100 is not a pair"),
        ({"shot_range": (0, 5)}, None, r"shot_range\[0\]=0"),
        ({"shot_range": (101, 199), "shot_unit": 100}, None, "no multiple"),
        (
            {"shot_range": (1, 100)},
            lambda: (qml.expval(X(0)), qml.probs(0)),
            "probs.*outside shot_range",
        ),
        (
            {
                "shot_range": (10, 10**5),
                "plan": sg.Plan.from_settings(Z(0), ["Z", "X"], [SHOTS - 1, 1]),
            },
            lambda: qml.expval(Z(0)),
            "plan gives a setting 1 shots",
        ),
        ({"checkpoint": 5}, None, "checkpoint=5 is not a path"),
        ({"checkpoint": "no/such/folder"}, None, "folder that exists"),
        ({"shifts": "together"}, None, "shifts='together'"),
    ],
)
def test_refusals_come_before_any_shot(options, measure, message):
    device = Paid()
    with pytest.raises((TypeError, ValueError), match=message):
        sg.shadow_grouping(qnode(measure, device), **options)(PARAMS)
    assert not device.log


def mixed():
    return qml.expval(hamiltonian()), qml.probs(1)


@pytest.mark.parametrize("gradient", [False, True])
@pytest.mark.parametrize(
    ("settings", "options"),
    [
        ({}, {}),
        ({"shots": [300, 500]}, {"shifts": "separate"}),
        ({"measure": mixed}, {}),
        ({}, {"shot_range": (50, 200)}),
        ({"diff_method": "spsa", "gradient_kwargs": {"h": 0.1}}, {}),
        ({"prepare": lambda p: (qml.RX(np.arange(3.0), 0), ansatz(p))}, {}),
    ],
)
def test_a_dry_run_foretells_the_real_one(settings, options, gradient):
    def call(energy):
        def total(params):
            return sum(qml.math.sum(leaf) for leaf in qml.pytrees.flatten(energy(params))[0])

        return qml.grad(total)(trainable()) if gradient else energy(PARAMS)

    settings = {"shots": 1000, "prepare": controlled} | settings
    device = Paid()
    energy = sg.shadow_grouping(qnode(device=device, **settings), **options)
    cost = sg.dry_run(energy, gradient)(PARAMS)
    assert device.calls == 0
    call(energy)
    assert cost == sg.Cost(len(device.log), sum(device.shots_run), device.calls)
    energy = sg.shadow_grouping(qnode(**settings), **options)
    with qml.Tracker(energy.device) as tracker:
        cost = sg.dry_run(energy, gradient)(PARAMS)
        call(energy)
    assert cost == sg.Cost(*(tracker.totals[name] for name in ("executions", "shots", "batches")))


def test_a_dry_run_of_an_estimator():
    estimator = sg.estimate_gradient(qnode(device=Paid(), shots=1000))
    cost, result = sg.dry_run(estimator)(PARAMS), estimator(PARAMS)
    assert (cost.circuits, cost.shots) == (result.circuits, result.shots)
    with pytest.raises(ValueError, match="without precision"):
        sg.dry_run(sg.estimate(qnode(), precision=0.1))


def by_jax(energy):
    import jax

    return jax.block_until_ready(jax.jit(jax.grad(energy))(PARAMS.copy()))


def by_torch(energy):
    params = pytest.importorskip("torch").tensor(PARAMS, requires_grad=True)
    energy(params).backward()
    return params.grad.numpy()


CALLS = {
    "energy": lambda energy: energy(PARAMS),
    "autograd": lambda energy: qml.grad(energy)(trainable()),
    "two energies": lambda energy: qml.grad(lambda p: energy(p) + energy(2 * p))(trainable()),
    "jax": by_jax,
    "torch": by_torch,
    "estimate_gradient": lambda energy: sg.estimate_gradient(energy)(PARAMS).value,
    "rounds": lambda energy: sg.estimate(energy, precision=0.05)(PARAMS).value,
}


@pytest.mark.parametrize("stored", [False, True])
@pytest.mark.parametrize("name", CALLS)
def test_the_same_call_again_runs_only_what_is_missing(name, stored, tmp_path):
    def make():
        device, path = Paid(), tmp_path / "run.ckpt" if stored else None
        return device, sg.shadow_grouping(qnode(device=device, shots=300), checkpoint=path)

    whole, energy = make()
    expected, size = CALLS[name](energy), len(whole.log)
    for point, failure in zip(
        (size - 1, size // 2, 1), (ConnectionError, KeyboardInterrupt, OSError), strict=True
    ):
        device, energy = make()
        device.fail_at, device.failure = point, failure
        with pytest.raises(
            (failure, RuntimeError, ValueError)
        ):  # JAX wraps what its callbacks raise
            CALLS[name](energy)
        assert len(device.log) == point  # nothing was tried again unasked
        np.testing.assert_allclose(CALLS[name](energy), expected, rtol=1e-6)
        assert len(device.log) == size
        # Each shot has served, so the next call takes new ones.
        CALLS["energy"](energy)
        assert sum(device.shots_run[size:]) == 300


def test_equal_circuits_never_share_shots():
    device = Paid()
    energy, device.fail_at = sg.shadow_grouping(qnode(device=device, shots=[500] * 3)), 4
    with pytest.raises(ConnectionError) as caught:
        energy(PARAMS)
    assert "4 finished circuits are kept" in caught.value.__notes__[0]
    assert (
        sg.dry_run(energy)(PARAMS).circuits == 3 * len(sg.make_plan(hamiltonian(), 500).shots) - 4
    )
    assert (len(set(energy(PARAMS))), sum(device.shots_run)) == (3, 1500)


class Other(Paid):
    pass


@pytest.mark.parametrize(
    "change",
    [
        {"params": PARAMS * (1 + 1e-12)},
        {"device": Other},
        {"prepare": lambda p: (ansatz(p), qml.PauliRot(0.5, "XY", [0, 1]))},
    ],
    ids=lambda change: next(iter(change)),
)
def test_nothing_foreign_is_used_and_nothing_is_dropped(change, tmp_path):
    def run(
        fail_at=None,
        params=PARAMS,
        device=Paid,
        prepare=lambda p: (ansatz(p), qml.PauliRot(0.5, "XX", [0, 1])),
    ):
        made = device()
        made.fail_at = fail_at
        sg.shadow_grouping(
            qnode(device=made, shots=300, prepare=prepare), checkpoint=tmp_path / "run.ckpt"
        )(params)
        return len(made.log)

    size = run()
    with pytest.raises(ConnectionError):
        run(fail_at=2)
    assert (run(**change), run(), run()) == (size, size - 2, size)


def test_other_measurements_and_mid_circuit_ones_are_kept_too(tmp_path):
    def circuit():
        qml.RY(1.0, 0), qml.cond(qml.measure(0), X)(1)
        return qml.expval(X(0) + Z(1)), qml.probs(wires=1), qml.counts(Y(0))

    def run(device):
        node = qml.QNode(circuit, device, shots=[100, 200], mcm_method="deferred")
        batch = sg.shadow_grouping(
            qml.transform(lambda tape: ([tape] * 2, lambda results: results[0]))(node),
            checkpoint=tmp_path / "a",
        )
        return batch()

    class Deferring(Paid):
        def preprocess_transforms(self, execution_config=None):
            return qml.CompilePipeline(qml.defer_measurements)

    whole, device = Deferring(), Deferring()
    expected = run(whole)
    device.fail_at = len(whole.log) - 1
    with pytest.raises(ConnectionError):
        run(device)
    np.testing.assert_equal(run(device), expected)
    assert len(device.log) == len(whole.log)


def interrupted(path):
    device = Paid()
    energy, device.fail_at = sg.shadow_grouping(qnode(device=device, shots=300), checkpoint=path), 2
    with pytest.raises(ConnectionError):
        energy(PARAMS)
    return path.read_bytes()


def resumed(path):
    device = Paid()
    value = sg.shadow_grouping(qnode(device=device, shots=300), checkpoint=path)(PARAMS)
    assert_close(value, exact()(PARAMS), 2.9 / np.sqrt(300))
    return len(sg.make_plan(hamiltonian(), 300).shots) - len(device.log)


def test_a_file_cut_at_any_byte_gives_its_whole_lines(tmp_path):
    data = interrupted(tmp_path / "a")  # a header, the plans, and two results
    for length in [*range(0, len(data), 11), len(data) - 1]:
        (tmp_path / "b").write_bytes(data[:length])
        assert resumed(tmp_path / "b") == max(0, data[: length + 1].count(b"\n") - 2)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_fixture_of_version_1(encoding, tmp_path):
    (tmp_path / "a").write_text(FIXTURE.read_text("utf-8"), encoding, newline="\r\n")
    assert resumed(tmp_path / "a") == 2


def test_a_damaged_line_runs_again(tmp_path):
    (tmp_path / "a").write_bytes(interrupted(tmp_path / "a").replace(b'["000", ', b'["000", 1', 1))
    with pytest.warns(sg.ShadowGroupingWarning, match="Line 3.*damaged"):
        assert resumed(tmp_path / "a") == 1


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("my thesis", "some other file"),
        (json.dumps({"format": "pl_shadowgrouping.checkpoint", "version": 4}), "newer"),
    ],
)
def test_other_files_are_left_alone(text, message, tmp_path):
    (tmp_path / "a").write_text(text)
    with pytest.raises(ValueError, match=message):
        resumed(tmp_path / "a")
    assert (tmp_path / "a").read_text() == text


KILLED = """
import os, signal, sys
import pennylane as qml
import pl_shadowgrouping as sg
from tests.helpers import qnode, trainable
from tests.stand_ins import Paid

class Logged(Paid):
    def _run(self, tape):
        result = super()._run(tape)
        print("circuit", flush=True)
        return result

def attempt(path, kill_at):
    syncs, fsync = [], os.fsync
    def dying(descriptor):
        syncs.append(descriptor)
        if len(syncs) == kill_at // 2 + 1:
            if kill_at % 2:  # in the middle of the write
                os.ftruncate(descriptor, os.fstat(descriptor).st_size - 9)
            os.kill(os.getpid(), signal.SIGKILL)
        fsync(descriptor)
    os.fsync = dying
    qml.grad(sg.shadow_grouping(qnode(device=Logged(), shots=300), checkpoint=path))(trainable())
    print("syncs", len(syncs), flush=True)

def child(*arguments):
    if not (pid := os.fork()):
        attempt(*arguments)
        os._exit(0)
    return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])

sg.shadow_grouping(qnode(device=Paid(), shots=300))(trainable())  # loads the kernels once
for point in range(1000):
    path = os.path.join(sys.argv[1], str(point))
    codes = child(path, point), child(path, -2)
    print("end", *codes, flush=True)
    if codes[0] == 0:
        break
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="it forks a process for each kill")
def test_a_kill_at_every_write_loses_one_circuit_at_most(tmp_path):
    output = subprocess.check_output(
        [sys.executable, "-c", KILLED, tmp_path], cwd=Path(__file__).parents[2], text=True
    )
    size = sg.dry_run(qnode(device=Paid(), shots=300), gradient=True)(PARAMS).circuits
    *killed, _, _ = output.split("end")
    assert len(killed) > 2 * size
    assert output.count(f"end {-signal.SIGKILL} 0") == len(killed)
    assert [
        log.count("circuit") - size for log in killed if log.count("circuit") - size not in (0, 1)
    ] == []


def test_other_numbers_of_shots_are_reported():
    class Stingy(Paid):
        def _run(self, tape):
            return super()._run(tape.copy(shots=tape.shots.total_shots - 1))

    with pytest.warns(sg.ShadowGroupingWarning, match="other numbers of shots"):
        assert sg.estimate(qnode(device=Stingy()))(PARAMS).shots < SHOTS


def test_a_long_run_shows_its_progress(monkeypatch):
    import tqdm

    counted = []
    monkeypatch.setattr(tqdm.tqdm, "update", lambda bar, n=1: counted.append(n))
    device = Paid()
    energy = sg.shadow_grouping(qnode(device=device, shots=300))
    energy(PARAMS), counted.clear(), device.log.clear(), energy(PARAMS)
    assert counted == [1] * len(device.log)
