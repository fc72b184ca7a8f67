"""What a result says, and shows, where the run could not do all that was asked."""

import numpy as np
import pennylane as qml
import pytest

import pl_shadowgrouping as sg

from ..helpers import X, Z
from .test_minimize import exact, node


def bell(angle):
    """The last term is so light that a plan of few shots would truncate it."""
    qml.RY(angle, 0)
    qml.CNOT([0, 1])
    return qml.expval(-300 * Z(0) @ Z(1) + 0.5 * Z(0) + 0.3 * X(0) @ X(1))


@pytest.mark.parametrize("cap", ["auto", 2])
def test_truncation_keeps_the_terms_that_the_whole_run_can_afford(cap):
    options = {"truncate": True, "symmetry": None, "max_circuits": cap}
    result = sg.minimize(node(bell), 3.0, tolerance=0.02, **options)
    assert result.converged
    assert exact(result.params, bell) < -300 - np.hypot(0.5, 0.3) + 0.02


def test_a_minimum_of_only_some_terms_is_not_called_converged():
    options = {"truncate": True, "symmetry": None, "max_circuits": 1}
    result = sg.minimize(node(bell), 3.0, tolerance=0.02, **options)
    assert not result.converged
    assert "may add up to 0.3" in result.message
    assert abs(result.energy.value - exact(result.params, bell)) < result.energy.error_bound


def test_a_final_energy_that_the_budget_cuts_short_warns():
    def circuit(angle):
        qml.RY(angle, 0)
        qml.H(1)
        return qml.expval(X(0) - 2 * Z(0) + Z(1))

    with pytest.warns(sg.ShadowGroupingWarning, match="standard error of .*short of tolerance"):
        result = sg.minimize(node(circuit), 0.0, tolerance=0.005, max_shots=8000)
    assert result.converged
    assert result.energy.std_error > 0.01


def test_the_picture_of_many_rounds_pools_them():
    energies = np.random.default_rng(0).normal(size=200)
    rounds = tuple(sg.minimum.Round(None, energy, 1.0, np.inf, 10, 1, 1) for energy in energies)
    final = sg.Estimate(-0.123456, 0.0123, 0.1, 0.95, 5000, 1, unmitigated=-0.1)
    figure, axes = sg.minimum.Minimum(None, final, True, "", 7000, 201, 201, rounds).draw()
    assert axes.lines[0].get_ydata().tolist() == energies.tolist()
    means, _, [bars] = axes.containers[0].lines
    errors = np.array([np.ptp(bar[:, 1]) / 2 for bar in bars.get_segments()])
    sizes = np.round(errors**-2).astype(int)
    assert (len(sizes) <= 25, sizes.sum()) == (True, 200)
    expected = [part.mean() for part in np.split(energies, sizes.cumsum()[:-1])]
    assert np.allclose(means.get_ydata(), expected)
    labels = {text.get_text() for text in figure.legends[0].get_texts()}
    assert {"final energy, -0.123 ± 0.012", "rounds, unmitigated", "unmitigated"} <= labels
