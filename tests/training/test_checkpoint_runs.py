"""A stored run of `minimize` is taken up whole, whichever release or search stored it."""

import json
from contextlib import contextmanager, nullcontext
from unittest import mock

import numpy as np
import pennylane as qml
import pytest

import pl_shadowgrouping as sg
from pl_shadowgrouping.backends import backend
from pl_shadowgrouping.training import run
from pl_shadowgrouping.training.interface import Step
from pl_shadowgrouping.training.sampler import SlopeRequest

from ..backends.checkpoint_calls import (
    MINIMA,
    Numbered,
    excitations,
    hydrogen,
    ising,
    layers,
    qnode,
)
from ..backends.test_checkpoint_releases import another_planner, is_empty, lines, results, stored

slow = pytest.mark.slow
SEARCHES = [
    "newton",
    *(pytest.param(name, marks=slow) for name in ("surface", "momentum", "mitigated", "budget")),
]


def stop_after(count):
    seen = []

    def callback(latest):
        seen.append(latest)
        if len(seen) == count:
            raise StopIteration

    return callback


def stored_circuits(path):
    return path.read_text("utf-8").count('"result"')


@pytest.mark.parametrize("name", SEARCHES)
def test_a_final_energy_of_version_2_is_finished(name, tmp_path):
    """The momentum search was stopped by a callback, which is not passed again."""
    path, whole = stored(tmp_path / "a", lines(2, name)), results(2)[name]
    found = MINIMA[name](device := Numbered(whole["circuits"] - 1), path)
    assert (device.paid, found.circuits, is_empty(path)) == (1, whole["circuits"], True)
    assert found.converged == whole["converged"]
    np.testing.assert_allclose(found.params, whole["params"], atol=1e-7)
    np.testing.assert_allclose(found.energy.value, whole["value"], atol=1e-7)
    np.testing.assert_allclose([r.energy for r in found.history], whole["rounds"], atol=1e-7)


@pytest.mark.filterwarnings("ignore:max_shots")
@pytest.mark.parametrize("name", SEARCHES)
def test_the_search_goes_on_from_a_run_of_version_2(name, tmp_path):
    """The run is broken off in its last round, and once more after the search has taken over."""
    whole = results(2)[name]
    training = whole["circuits"] - whole["final_circuits"]
    path = stored(tmp_path / "a", lines(2, name)[:training])
    with pytest.raises(ConnectionError):
        MINIMA[name](Numbered(training - 1, fail_at=training + 1), path)
    backend._journals.clear()
    device, rounds = Numbered(training + 1), len(whole["rounds"])
    found = MINIMA[name](device, path, callback=stop_after(rounds + 2))
    assert (found.circuits - device.paid, is_empty(path)) == (training + 1, True)
    np.testing.assert_allclose([r.energy for r in found.history[:rounds]], whole["rounds"])
    if name == "budget":
        assert found.shots <= 20_000
    else:
        np.testing.assert_allclose(found.history[rounds].params, whole["params"], atol=1e-7)


@slow
def test_another_run_of_version_2_is_left_in_the_file(tmp_path):
    path = stored(tmp_path / "a", lines(2, "surface"))
    found, alone = (MINIMA["budget"](Numbered(), own) for own in (path, None))
    assert (found.params.tolist(), found.shots) == (alone.params.tolist(), alone.shots)
    assert path.read_text("utf-8").splitlines(keepends=True)[1:] == lines(2, "surface")[1:]


@slow
def test_a_run_of_version_2_that_goes_astray_stops_before_any_shot(tmp_path):
    path, device = stored(tmp_path / "a", lines(2, "surface")), Numbered()
    with (
        mock.patch("pl_shadowgrouping.training.checkpoint_v2.surface._TRUST", 0.1),
        pytest.raises(ValueError, match=r"with pl_shadowgrouping 1\.2\.0"),
    ):
        MINIMA["surface"](device, path)
    assert (device.paid, path.read_text("utf-8")) == (0, "".join(lines(2, "surface")))


@contextmanager
def another_search(rounds):
    """Stand in for a later release: plain descent, which cannot read the stored state."""

    class Descent:
        def __init__(self, facts):
            self.start, self.frozen = facts.start, np.zeros(len(facts.start), bool)

        def init(self, point=None):
            return (self.start + 0.01 if point is None else point), 0

        def best(self, state):
            return state[0]

        def least_shots(self, state, sampler):
            return 100

        def step(self, state, sampler, goal):
            point, count = state
            [found] = sampler.slopes([SlopeRequest(point + 1e-3, np.ones(len(point)))], 3000)
            best = point - 0.1 * found.gradient
            return (best, count + 1), Step(point, found.energy, found.energy_variance, best, 0.0)

        def terminate(self, state, goal):
            return state[1] >= rounds

        def save(self, state):
            return {}

        def load(self, saved):
            raise ValueError

    with mock.patch.object(run, "ModelSearch", Descent), another_planner():
        yield


@slow
@pytest.mark.filterwarnings("ignore:max_shots")
@pytest.mark.parametrize("rounds", [0, 2])
@pytest.mark.parametrize("stage", ["training", "final energy"])
def test_a_stored_run_needs_neither_its_search_nor_its_planner(stage, rounds, tmp_path):
    path, whole = tmp_path / "a", MINIMA["surface"](Numbered(), None)
    end = whole.circuits - (whole.energy.circuits if stage == "training" else 0)
    with pytest.raises(ConnectionError):
        MINIMA["surface"](Numbered(fail_at=end - 1), path)
    with another_search(rounds):
        found = MINIMA["surface"](device := Numbered(end - 1), path)
    assert (found.circuits - device.paid, is_empty(path)) == (end - 1, True)
    energies = [r.energy for r in found.history[: len(whole.history)]]
    assert energies == pytest.approx([r.energy for r in whole.history], abs=1e-12)
    if stage == "final energy":
        assert (device.paid, found.shots, found.converged) == (1, whole.shots, whole.converged)
        assert found.params.tolist() == whole.params.tolist()
        assert found.energy.value == pytest.approx(whole.energy.value, abs=1e-12)


@pytest.mark.parametrize("search", [pytest.param(nullcontext, marks=slow), another_search])
def test_the_fixture_of_version_3(search, tmp_path):
    path, whole = stored(tmp_path / "a", lines(3, "surface")), results(3)["surface"]
    with search(1):
        found = MINIMA["surface"](device := Numbered(whole["circuits"] - 1), path)
    assert (device.paid, found.circuits, is_empty(path)) == (1, whole["circuits"], True)
    assert (found.params.tolist(), found.converged) == (whole["params"], whole["converged"])
    np.testing.assert_allclose(found.energy.value, whole["value"], atol=1e-9)


@slow
@pytest.mark.parametrize("name", ["newton", "mitigated", "budget"])
def test_a_run_that_fails_again_and_again_ends_as_an_unbroken_one(name, tmp_path):
    path, whole, done = tmp_path / "a", MINIMA[name](Numbered(), None), 0
    for place in np.linspace(1, whole.circuits - 1, 5).astype(int).tolist():
        with pytest.raises(ConnectionError):
            MINIMA[name](Numbered(done, fail_at=place), path)
        backend._journals.clear()
        assert stored_circuits(path) == place
        done = place
    found = MINIMA[name](device := Numbered(done), path)
    assert (device.paid, found.shots, is_empty(path)) == (1, whole.shots, True)
    assert found.params.tolist() == whole.params.tolist()
    assert found.energy.value == whole.energy.value


@slow
@pytest.mark.parametrize("change", ["angle", "noise"])
def test_a_cost_that_only_starts_alike_takes_no_stored_round(change, tmp_path):
    def minimum(is_changed, **options):
        device = qml.device("default.mixed", wires=2, seed=1)
        if change == "noise":
            device = qml.noise.insert(device, qml.AmplitudeDamping, 0.2 if is_changed else 0.0)
        turn = qml.math.sin if is_changed and change == "angle" else lambda angles: angles
        node = qnode(device, lambda angles: layers(turn(angles)), ising)
        return sg.minimize(node, np.zeros(2), max_shots=4000, max_rounds=4, **options)

    seen = []

    def interrupt(latest):
        seen.append(latest.energy)
        if len(seen) == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        minimum(False, checkpoint=tmp_path / "a", callback=interrupt)
    found = minimum(True, checkpoint=tmp_path / "a")
    assert found.history[2].energy != seen[2]
    assert not is_empty(tmp_path / "a")


@slow
def test_a_seeded_simulator_ends_as_if_unbroken(tmp_path):
    def minimum(**options):
        node = qnode(qml.device("default.qubit", seed=3), excitations, hydrogen)
        return sg.minimize(node, np.full(3, 0.5), tolerance=0.002, **options)

    def interrupt(latest):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        minimum(checkpoint=tmp_path / "a", callback=interrupt)
    for line in (tmp_path / "a").read_text("utf-8").splitlines():
        json.loads(line, parse_constant=pytest.fail)  # JSON has no infinity
    assert minimum(checkpoint=tmp_path / "a").energy.value == minimum().energy.value
