"""The manual's examples, the benchmark command, and the direction of imports."""

import ast
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pennylane as qml
import pytest

import pl_shadowgrouping as sg
from benchmarks.__main__ import main
from benchmarks.accuracy import fit
from benchmarks.bench import Bench

from .helpers import PARAMS, qnode, trainable

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
LAYERS = [
    "support",
    "paulis",
    "readout",
    "statistics",
    "planning",
    "drawing",
    "plan",
    "options",
    "make_plan",
    "circuits",
    "backends",
    "gradients",
    "estimation",
    "mitigation",
    "training",
    "workflow",
    "transform",
    "estimators",
    "calibration",
    "minimum",
    "minimize",
    "__init__",
]


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.plugins] * ("qiskit" in "".join(examples)))
        for page in PAGES
        if (examples := EXAMPLE.findall(page.read_text("utf-8")))
    ],
    ids=lambda page: str(page.relative_to(ROOT)),
)
@pytest.mark.slow
def test_examples_run_without_warnings(page, tmp_path):
    script = tmp_path / "examples.py"
    script.write_text("\n".join(EXAMPLE.findall(page.read_text("utf-8"))), "utf-8")
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    result = subprocess.run(
        [sys.executable, script], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
    assert "ShadowGroupingWarning" not in result.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
    for target, anchor in re.findall(r"\]\(([\w./]*)#([^)]+)", page.read_text("utf-8")):
        headings = re.findall(
            r"^#+ (.*)", (page.parent / (target or page.name)).read_text("utf-8"), re.M
        )
        assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_imports_go_one_way():
    package = ROOT / "pl_shadowgrouping"
    for path in package.rglob("*.py"):
        parts = path.relative_to(package).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                imported = (node.module or node.names[0].name).split(".")[0]
                assert LAYERS.index(imported) <= LAYERS.index(parts[0]), path
            if isinstance(node, ast.Import | ast.ImportFrom):
                name = getattr(node, "module", None) or node.names[0].name
                assert name.split(".")[0] not in ("jax", "torch", "pickle"), path


@pytest.mark.slow
def test_it_works_where_no_cache_can_be_written():
    program = """
from numba.core import caching
caching.CacheImpl._locator_classes = []  # as if each folder that Numba tries were read-only
import pennylane as qml, pl_shadowgrouping as sg
print(sg.Plan.from_settings(qml.Z(0), ["Z"], 4).estimate([{"0": 3, "1": 1}]).value)
"""
    assert subprocess.check_output([sys.executable, "-c", program], cwd=ROOT).strip() == b"0.5"


def test_seeded_results_of_the_first_release():
    expected = json.loads((ROOT / "tests" / "data" / "seeded_03663e4.json").read_bytes())
    for options, values in expected:
        energy = sg.shadow_grouping(qnode(shots=2000), shifts="separate", **options)
        result = sg.estimate(energy)(PARAMS)
        found = [result.value, result.std_error, result.error_bound, *qml.grad(energy)(trainable())]
        assert found == pytest.approx(values, rel=1e-9)


def test_an_interrupted_benchmark_resumes(tmp_path):
    calls = []

    def square(bench, number):
        calls.append(number)
        if calls == [1, 2]:
            raise KeyboardInterrupt
        return number**2

    with pytest.raises(KeyboardInterrupt):
        Bench(tmp_path, None, True).map(square, [(1,), (2,)])
    assert Bench(tmp_path, None, True).map(square, [(1,), (2,)]) == {(1,): 1, (2,): 4}
    assert calls == [1, 2, 2]


def test_the_fit_recovers_a_power_law():
    assert fit([100, 10_000], [0.16, 0.016]) == pytest.approx((1.6, 0.5, 10**6))


def test_the_benchmark_command_names_a_wrong_folder(tmp_path, capsys):
    with pytest.raises(SystemExit):
        main(["--hamiltonians", str(tmp_path), "--out", str(tmp_path)])
    assert "has no folder" in capsys.readouterr().err
