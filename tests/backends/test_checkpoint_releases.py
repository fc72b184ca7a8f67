"""No circuit that a release stored is paid for again. Each release wrote its own fixtures.

Every file holds all circuits of its call but the last. `results.json` has the unbroken calls.
"""

import json
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
import pennylane as qml
import pytest

import pl_shadowgrouping as sg
from pl_shadowgrouping.backends import backend, checkpoint_v1
from pl_shadowgrouping.backends.provider import Provider
from pl_shadowgrouping.planning.planner import Planner

from .checkpoint_calls import ANGLES, ESTIMATES, Numbered, energy, givens, hopping, qnode

DATA = Path(__file__).parents[1] / "data"
QUICK = {(1, "proved"), (1, "uccsd"), (2, "twin"), (2, "std_error"), (3, "proved")}

pytestmark = pytest.mark.filterwarnings("error:.*earlier release")


def results(version):
    return json.loads((DATA / f"checkpoint_v{version}_calls" / "results.json").read_text("utf-8"))


def lines(version, name):
    path = DATA / f"checkpoint_v{version}_calls" / f"{name}.jsonl"
    return path.read_text("utf-8").splitlines(keepends=True)


def stored(path, lines):
    path.write_text("".join(lines), "utf-8")
    return path


def is_empty(path):
    return path.read_text("utf-8").count("\n") == 1


def value_of(result):
    return np.ravel(getattr(result, "value", result))


def cases(*versions):
    return [
        pytest.param(version, name, marks=() if (version, name) in QUICK else pytest.mark.slow)
        for version in versions
        for name in results(version)
        if name in ESTIMATES
    ]


@pytest.mark.parametrize(("version", "name"), cases(1, 2, 3))
def test_a_stored_call_pays_only_for_its_last_circuit(version, name, tmp_path):
    path, whole = stored(tmp_path / "a", lines(version, name)), results(version)[name]
    device = Numbered(whole["circuits"] - 1)
    found = ESTIMATES[name](device, path)
    assert (device.paid, is_empty(path)) == (1, True)
    # The shares of shifted circuits are solved less finely than under version 1.
    np.testing.assert_allclose(value_of(found), whole["value"], atol=1e-4)


@pytest.mark.parametrize(("version", "name"), cases(1, 2))
def test_a_call_that_was_half_done_survives_another_failure(version, name, tmp_path):
    whole, kept = results(version)[name], lines(version, name)
    path = stored(tmp_path / "a", kept[: 1 + len(kept) // 2])
    done, last = path.read_text("utf-8").count('"result"'), whole["circuits"] - 1
    with pytest.raises(ConnectionError):
        ESTIMATES[name](Numbered(done, fail_at=last), path)
    backend._journals.clear()
    found = ESTIMATES[name](device := Numbered(last), path)
    assert (device.paid, is_empty(path)) == (1, True)
    np.testing.assert_allclose(value_of(found), whole["value"], atol=1e-4)


def another_planner():
    """Stand in for a later release, which plans without masks and with other shots."""
    unfitted = Planner.unfitted

    def changed(planner, shots):
        plan = unfitted(planner.with_options(symmetry=None, reference=None), shots)
        return replace(plan.with_shots(plan.shots[::-1].copy()), sector=planner.sector)

    return mock.patch.object(Planner, "unfitted", changed)


@pytest.mark.parametrize(
    "options",
    [
        {"symmetry": {qml.qchem.particle_number(4): 2}, "shot_range": (1, 100)},
        pytest.param({"commutation": "full", "reference": [1, 1, 0, 0]}, marks=pytest.mark.slow),
        pytest.param({"calibration": True}, marks=pytest.mark.slow),
    ],
    ids=lambda options: next(iter(options)),
)
def test_stored_plans_serve_under_another_planner(options, tmp_path):
    if "calibration" in options:
        options = {"calibration": sg.calibrate(Numbered(), shots=1000)}
    call, path = energy(givens, hopping, **options), tmp_path / "a"
    expected = call(whole := Numbered(), None)
    with pytest.raises(ConnectionError):
        call(Numbered(fail_at=whole.paid - 1), path)
    with another_planner():
        node = sg.shadow_grouping(qnode(Numbered(), givens, hopping), checkpoint=path, **options)
        assert sg.dry_run(node)(ANGLES).circuits == 1
        found = call(device := Numbered(whole.paid - 1), path)
        assert call(Numbered(), None) != expected
    assert (found, device.paid, is_empty(path)) == (pytest.approx(expected, abs=1e-12), 1, True)


@pytest.mark.parametrize(("version", "name"), cases(3))
def test_version_3_needs_no_planner(version, name, tmp_path):
    path, whole = stored(tmp_path / "a", lines(version, name)), results(version)[name]
    with another_planner():
        found = ESTIMATES[name](device := Numbered(whole["circuits"] - 1), path)
    assert (device.paid, is_empty(path)) == (1, True)
    np.testing.assert_allclose(value_of(found), whole["value"], atol=1e-9)


def test_a_plan_for_another_sector_is_not_taken_over(tmp_path):
    def call(electrons, device, path):
        symmetry = {qml.qchem.particle_number(4): electrons}
        return energy(givens, hopping, symmetry=symmetry)(device, path)

    with pytest.raises(ConnectionError), pytest.warns(sg.ShadowGroupingWarning):
        call(1, Numbered(fail_at=1), tmp_path / "a")
    assert call(2, Numbered(), tmp_path / "a") == call(2, Numbered(), None)


def test_a_call_that_cannot_resume_stops_and_leaves_the_file_to_its_release(tmp_path):
    path, device = stored(tmp_path / "a", lines(2, "givens")), Numbered()
    with (
        mock.patch("pl_shadowgrouping.gradients.two_terms.phase_gates", return_value={}),
        mock.patch("pl_shadowgrouping.planning.shifted.can_derive", return_value=False),
        pytest.raises(ValueError, match=r"with pl_shadowgrouping 1\.2\.0"),
    ):
        ESTIMATES["givens"](device, path)
    assert (device.paid, path.read_text("utf-8")) == (0, "".join(lines(2, "givens")))


def test_a_call_of_version_1_that_cannot_resume_stops_before_any_shot(tmp_path):
    path, device = stored(tmp_path / "a", lines(1, "proved")), Numbered()
    with (
        mock.patch.object(checkpoint_v1, "PlannerV1", Planner),
        pytest.raises(ValueError, match=r"4 circuits .* with pl_shadowgrouping 1\.1\.0"),
    ):
        ESTIMATES["proved"](device, path)
    assert (device.paid, path.read_text("utf-8")) == (0, "".join(lines(1, "proved")))


@pytest.mark.parametrize(("version", "conditions"), [(1, "noisy"), (2, "")])
def test_old_lines_are_found_under_the_conditions_of_their_release(version, conditions, tmp_path):
    path, device = stored(tmp_path / "a", lines(version, "proved")), Numbered()
    with mock.patch.multiple(Provider, conditions="debiased", released_conditions=conditions):
        ESTIMATES["proved"](device, path)
    assert device.paid == 1


@pytest.mark.parametrize("order", [1, -1])
def test_calls_that_share_a_file_all_go_on(order, tmp_path):
    path = stored(tmp_path / "a", lines(2, "std_error") + lines(2, "twin")[1:])
    energy(givens, hopping)(Numbered(), path)
    for name in ["std_error", "twin"][::order]:
        ESTIMATES[name](device := Numbered(results(2)[name]["circuits"] - 1), path)
        assert device.paid == 1
    assert is_empty(path)
