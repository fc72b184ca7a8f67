"""Each demo, at a small size."""

import runpy
from pathlib import Path

import pytest


def run(name, *arguments):
    main = runpy.run_path(str(Path(__file__).parents[1] / "demos" / f"{name}.py"))["main"]
    return main([str(argument) for argument in arguments])


@pytest.mark.usefixtures("restore_precision")
def test_vqe(tmp_path):
    assert -1e-6 < run("vqe") < 1.6
    assert run("vqe", "--molecule", "H2", "--steps", 20, "--plot", tmp_path / "vqe.png") < 1.6
    assert (tmp_path / "vqe.png").read_bytes().startswith(b"\x89PNG")


def test_qaoa():
    assert min(run("qaoa", "--nodes", 6, "--steps", 2)) > 0


def test_certified():
    result, exact = run("certified", "--precision", 0.01)
    assert abs(result.value - exact) < result.error_bound <= 0.01


def test_hardware():
    pytest.importorskip("pennylane_qiskit")
    result, exact = run("hardware", "--shots", 2000)
    assert abs(result.value - exact) < result.error_bound
    assert (result.shots, result.circuits <= 6) == (2000, True)


def test_torch_layer():
    pytest.importorskip("torch")
    losses = run("torch_layer", "--steps", 5)
    assert losses[-1] < losses[0] / 2
