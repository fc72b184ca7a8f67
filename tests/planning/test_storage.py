"""Saved plans."""

import json
import os
from pathlib import Path

import numpy as np
import pennylane as qml
import pytest

import pl_shadowgrouping as sg
from benchmarks.measuring import haar_state

from ..helpers import X, Z, operator, random_terms

FIXTURE = Path(__file__).parents[1] / "data" / "plan_v1.json"
BUILT = qml.map_wires(operator(random_terms(30, 4)), {0: "é", 1: 7, 2: ("a", 1), 3: "7"})


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"max_circuits": None, "shot_unit": 10, "confidence": 0.9},
        {"truncate": True},
        {"commutation": "full", "reference": [0, 1, 1, 0, 0]},
    ],
)
def test_round_trip(options, tmp_path):
    plan, path = sg.make_plan(BUILT + 0.1 * qml.I(2.5), 1000, **options), tmp_path / "plan.json"
    plan.save(path)
    loaded = sg.Plan.load(str(path))
    assert loaded == plan
    assert loaded.wires == (2.5, 7, "7", "é", ("a", 1))
    assert (loaded.rmse(haar_state(5)), loaded.error_bound()) == (
        plan.rmse(haar_state(5)),
        plan.error_bound(),
    )
    assert loaded.extend(100) == plan.extend(100)


def test_a_plan_without_terms(tmp_path):
    plan = sg.make_plan(2 * qml.I(), 10)
    plan.save(tmp_path / "plan.json")
    assert sg.Plan.load(tmp_path / "plan.json").estimate([]).value == 2


def test_a_weight_function_has_to_be_passed_again(tmp_path):
    def weight(sizes, hits):
        return sizes / (1 + hits)

    plan = sg.make_plan(BUILT, 100, weight=weight, max_circuits=None)
    plan.save(tmp_path / "plan.json")
    loaded = sg.Plan.load(tmp_path / "plan.json")
    assert loaded.extend(10, weight=weight) == plan.extend(10)
    with pytest.raises(ValueError, match="Pass weight="):
        loaded.extend(10)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_version_1_opens_however_it_was_saved_again(encoding, newline, tmp_path):
    path = tmp_path / "plan.json"
    path.write_text(FIXTURE.read_text(encoding="utf-8"), encoding=encoding, newline=newline)
    plan = sg.Plan.load(path)
    assert (plan.wires, plan.total_shots, max(plan.two_qubit_gates)) == ((0, "a"), 1000, 1)
    # The file holds 0.25 + X⊗X − 0.5 Y⊗Y + 0.75 Z⊗Z + 0.3 Z⊗I − 0.2 I⊗Z.
    prepare = [qml.RY(0.7, 0), qml.CNOT([0, "a"])]
    counts = qml.device("default.qubit", seed=1).execute(plan.tapes(prepare))
    result = plan.estimate(counts)
    assert abs(result.value - (1 + 1.5 * np.sin(0.7) + 0.1 * np.cos(0.7))) < 4 * result.std_error


def entangled(content):
    return next(entry for entry in content["settings"] if "gates" in entry)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda c: c.update(version=3), "version 3, which is newer.*Upgrade"),
        (lambda c: c.update(version="one"), "version 'one' is unknown"),
        (lambda c: c.pop("format"), "not a saved plan"),
        (lambda c: c.pop("terms"), "'terms' is missing"),
        (lambda c: c["settings"].pop(), "do not add up to total_shots"),
        (lambda c: c["settings"].append(c["settings"][0]), "occurs twice"),
        (lambda c: c["settings"][0].update(shots=-1), r"settings\[0\].shots=-1"),
        (lambda c: c["wires"].reverse(), "out of order"),
        (lambda c: c["terms"].update(XXX=1), "'XXX' is not a Pauli word"),
        (lambda c: c["terms"].update(XX=float("nan")), "not a finite number"),
        (lambda c: c["terms"].update(XX=2), "checksum"),
        (lambda c: entangled(c)["gates"].pop(), "do not measure its label"),
        (lambda c: entangled(c)["gates"].append("H 9"), "unknown gate 'H 9'"),
        (lambda c: entangled(c)["shares"].update(ZZ=5), "do not add up to 1"),
    ],
)
def test_damage_is_named(damage, cause, tmp_path):
    content = json.loads(FIXTURE.read_bytes())
    damage(content)
    (tmp_path / "plan.json").write_text(json.dumps(content))
    with pytest.raises(ValueError, match=f"plan.json.*{cause}"):
        sg.Plan.load(tmp_path / "plan.json")


@pytest.mark.parametrize("length", [0, 1, 200, -3])
def test_a_truncated_file(length, tmp_path):
    (tmp_path / "plan.json").write_bytes(FIXTURE.read_bytes()[:length])
    with pytest.raises(ValueError, match="truncated"):
        sg.Plan.load(tmp_path / "plan.json")


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    path, plan = tmp_path / "plan.json", sg.make_plan(X(0) + Z(0), 10)
    plan.save(path)
    with pytest.raises(TypeError, match="cannot be saved"):
        sg.make_plan(X([1j]), 10).save(path)

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space left.*plan.json"):
        plan.extend(1).save(path)
    assert (sg.Plan.load(path), list(tmp_path.iterdir())) == (plan, [path])


@pytest.mark.parametrize("tiny", [1e-12, 1e-25, 1e-80])
def test_shares_of_tiny_terms_survive(tiny, tmp_path):
    terms = random_terms(60, 4)
    terms |= dict.fromkeys(list(terms)[::3], tiny)
    built = qml.dot(list(terms.values()), list(map(qml.pauli.string_to_pauli_word, terms)))
    plan = sg.make_plan(built, 5000, reference=haar_state(4))
    plan.save(tmp_path / "plan.json")
    assert sg.Plan.load(tmp_path / "plan.json") == plan
