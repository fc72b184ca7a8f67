"""Each demo, at a small size."""

import itertools
import json
import re
import runpy
from pathlib import Path

import networkx as nx
import pytest


def run(name, *arguments):
    main = runpy.run_path(str(Path(__file__).parents[1] / "demos" / f"{name}.py"))["main"]
    return main([str(argument) for argument in arguments])


def test_vqe(tmp_path, capsys):
    assert -1e-6 < run("vqe", "--draw", tmp_path / "rounds.png") < 1.6
    printed = capsys.readouterr().out
    value, error = map(float, re.search(r"energy +(\S+) ± (\S+)", printed).groups())
    assert abs(value - float(printed.split()[-2])) < 1.6e-3 + 4 * error < 5 * 1.7e-3
    assert re.search(r"[\d,]+ shots, [\d,]+ circuits", printed)
    assert (tmp_path / "rounds.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.usefixtures("restore_precision")
def test_vqe_with_optax(tmp_path):
    assert -1e-6 < run("vqe", "--optax") < 1.6
    assert run("vqe", "--molecule", "H2", "--steps", 20, "--plot", tmp_path / "vqe.png") < 1.6
    assert (tmp_path / "vqe.png").read_bytes().startswith(b"\x89PNG")


def test_qaoa(capsys):
    assert min(run("qaoa", "--nodes", 8, "--steps", 2)) > 0
    printed = capsys.readouterr().out
    savings = re.findall(r"([\d.]+) times cheaper", printed)
    assert [float(saving) > 2 for saving in savings] == [True, True]
    size, side = re.search(r"best cut has (\d+) edges, with the nodes (\[.*\])", printed).groups()
    graph = nx.random_regular_graph(3, 8, seed=2)
    largest = max(nx.cut_size(graph, s) for k in range(5) for s in itertools.combinations(graph, k))
    assert int(size) == nx.cut_size(graph, json.loads(side)) == largest


def test_certified():
    result, exact = run("certified", "--precision", 0.01)
    assert abs(result.value - exact) < result.error_bound <= 0.01


@pytest.mark.plugins
def test_hardware(tmp_path, capsys):
    result, exact = run("hardware", "--shots", 50_000, "--plot", tmp_path / "hardware.png")
    energy, printed = result.energy, capsys.readouterr().out
    assert result.converged
    assert abs(energy.value - exact) < min(1.6e-3, 2 * energy.std_error)
    assert energy.unmitigated - exact > 30 * 1.6e-3
    # The interrupted call's circuits count, and none of them ran twice.
    assert 0 < int(re.search(r"Interrupted after (\d+)", printed)[1]) < result.circuits
    assert f"{result.circuits} circuits ran in all" in printed
    assert (tmp_path / "hardware.png").read_bytes().startswith(b"\x89PNG")


def test_torch_layer():
    pytest.importorskip("torch")
    losses = run("torch_layer", "--steps", 5)
    assert losses[-1] < losses[0] / 2
