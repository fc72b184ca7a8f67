"""The benchmark command, the direction of imports, and the first release's seeded results."""

import ast
import json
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
    "minimum",
    "training",
    "workflow",
    "transform",
    "estimators",
    "calibration",
    "minimize",
    "__init__",
]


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
