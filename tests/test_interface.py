"""What a user's tools show of the package, and the rules that keep it readable."""

import ast
import inspect
import pydoc
import re
import subprocess
import sys
from collections import Counter
from importlib import metadata
from pathlib import Path

import pennylane as qml
import pytest

import pl_shadowgrouping as sg
from pl_shadowgrouping.workflow.request import Request

ROOT = Path(__file__).parents[1]
SOURCES = sorted((ROOT / "pl_shadowgrouping").rglob("*.py"))
PLANNING = {
    "max_circuits": "auto",
    "weight": "bernstein",
    "truncate": False,
    "confidence": 0.95,
    "shot_unit": 1,
    "commutation": "qubitwise",
    "reference": None,
    "symmetry": None,
    "shot_range": "auto",
    "calibration": None,
}
MEASURING = PLANNING | {
    "mitigation": None,
    "shifts": "auto",
    "checkpoint": None,
    "plan": None,
    "simulate": "auto",
}
DEFAULTS = {
    "make_plan": PLANNING,
    "shadow_grouping": MEASURING,
    "estimate": MEASURING,
    "estimate_gradient": MEASURING,
    "dry_run": MEASURING,
    "minimize": MEASURING | {"symmetry": "auto"},
}


@pytest.mark.parametrize("name", DEFAULTS)
def test_help_and_signature_show_every_option(name):
    function = getattr(sg, name)
    parameters = inspect.signature(function).parameters
    text = pydoc.render_doc(function, renderer=pydoc.plaintext)
    assert all(p.kind is not p.VAR_KEYWORD for p in parameters.values())
    for option, default in DEFAULTS[name].items():
        parameter = parameters[option]
        assert (parameter.kind, parameter.default) == (parameter.KEYWORD_ONLY, default)
        assert parameter.annotation is not parameter.empty
        assert str(parameter) in text
        assert f"\n    {option}: " in function.__doc__


def test_the_defaults_that_are_shown_are_those_that_apply():
    shown, silent = Request.parse(MEASURING), Request.parse({})
    assert vars(shown.options) == vars(silent.options)
    assert (shown.execution, shown.separate) == (silent.execution, silent.separate)
    assert (shown.plan, shown.method.name) == (silent.plan, silent.method.name)


@pytest.mark.slow
def test_mypy_flags_a_misspelt_option(tmp_path):
    right = [f"sg.{name}(node, max_circuits=3)" for name in DEFAULTS if name != "minimize"]
    right += ["sg.minimize(node, 0.1, max_circuits=3)", "sg.shadow_grouping(max_circuits=3)"]
    wrong = [line.replace("max_circuits", "max_circuit") for line in right]
    wrong += ["sg.estimate(node, commutation='ful')"]
    opening = ["import typing, pl_shadowgrouping as sg", "node: typing.Any"]
    program = tmp_path / "program.py"
    program.write_text("\n".join([*opening, *right, *wrong]), "utf-8")
    command = [sys.executable, "-m", "mypy", program]
    report = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    flagged = {int(line.split(":")[1]) for line in report.splitlines() if ": error:" in line}
    first = len(opening) + len(right) + 1
    assert flagged == set(range(first, first + len(wrong))), report


def test_the_version_is_that_of_the_installed_package():
    try:
        installed = metadata.version("pl_shadowgrouping")
    except metadata.PackageNotFoundError:
        pytest.skip("the package is not installed")
    assert sg.__version__ == installed


def test_estimate_returns_an_estimator():
    node = qml.QNode(lambda: qml.expval(qml.Z(0)), qml.device("default.qubit"), shots=10)
    assert isinstance(sg.estimate(node), sg.Estimator)


def test_no_two_classes_share_a_name():
    trees = [ast.parse(path.read_text("utf-8")) for path in SOURCES]
    classes = [node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ClassDef)]
    counts = Counter(node.name.lstrip("_") for node in classes)
    assert [name for name, count in counts.items() if count > 1] == []


def test_few_lines_give_up_on_types():
    lines = [line for path in SOURCES for line in path.read_text("utf-8").splitlines()]
    assert sum(bool(re.search(r"\bAny\b", line)) for line in lines) <= 200
