"""The manual's examples, the benchmark command, and the direction of imports."""

import ast
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks.__main__ import main
from benchmarks.accuracy import fit
from benchmarks.bench import Bench

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
LAYERS = [
    "support",
    "paulis",
    "readout",
    "statistics",
    "planning",
    "drawing",
    "plan",
    "circuits",
    "backends",
    "gradients",
    "workflow",
    "transform",
    "estimators",
    "calibration",
    "__init__",
]


@pytest.mark.parametrize(
    "page", [p for p in PAGES if EXAMPLE.search(p.read_text("utf-8"))], ids=lambda p: p.name
)
def test_examples_run_without_warnings(page, tmp_path):
    script = tmp_path / "examples.py"
    script.write_text("\n".join(EXAMPLE.findall(page.read_text("utf-8"))), "utf-8")
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    result = subprocess.run(
        [sys.executable, script], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
    assert "ShadowGroupingWarning" not in result.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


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
