"""Which method `mitigation="auto"` takes, and the error bar that both give."""

import warnings
from unittest import mock

import numpy as np
import pennylane as qml
import pytest

import pl_shadowgrouping as sg
from benchmarks.noisy import Noisy, depolarising
from pl_shadowgrouping.backends.general import Provider

from ..helpers import X, Y, Z
from .test_twin import ANGLE, heisenberg, hopping, ideal, in_cnots, layer, node, superposed


@pytest.mark.parametrize(
    ("own", "angle", "method"),
    [
        ({}, ANGLE, "twin"),
        ({}, np.pi - ANGLE, "twin"),
        ({}, 1.45, "extrapolation"),  # far from both basis states
        ({"prepare": in_cnots}, ANGLE, "extrapolation"),  # no conserved number is known
        ({"prepare": layer}, 0.1, "extrapolation"),
        ({"prepare": hopping, "measure": heisenberg}, 0.2, "extrapolation"),  # no near eigenstate
    ],
)
def test_the_choice_helps_and_its_error_bar_holds(own, angle, method):
    device, truth = Noisy(4, depolarising(0.003)), ideal(**own)(angle)
    result = sg.estimate(node(device, **own), mitigation="auto")(angle)
    error, before = abs(result.value - truth), abs(result.unmitigated - truth)
    assert result.mitigation == method
    assert error < result.systematic_error + 2 * result.std_error < before / 5
    assert 0.5 < result.fidelity < 1


def test_without_mitigation_the_fields_are_none():
    result = sg.estimate(node())(ANGLE)
    assert (result.mitigation, result.systematic_error) == (None, None)


def test_a_slope_at_a_minimum_is_extrapolated():
    with warnings.catch_warnings(action="ignore", category=sg.ShadowGroupingWarning):
        result = sg.estimate_gradient(node(shots=10**11), mitigation="auto")(ANGLE)
    truth = qml.grad(ideal(), argnums=0)(ANGLE)
    assert result.mitigation == "extrapolation"
    assert abs(result.value - truth) < abs(result.unmitigated - truth) / 8


def flipped(angle):
    qml.BasisState(np.array([1, 1, 0, 0]), range(4))
    qml.SingleExcitation(angle, [1, 2])
    for wire in range(4):
        qml.BitFlip(0.03, wire)


def test_a_correlator_that_bit_flips_spare_is_not_rescaled():
    def spared():
        return qml.expval(X(1) @ X(2) + 0.1 * (Z(0) + Z(3)))

    qnode = node(qml.device("default.mixed", seed=1), 10**5, flipped, spared)
    result = sg.estimate(qnode, mitigation="auto")(0.9)
    assert result.value == pytest.approx(-np.sin(0.9), abs=4 * result.std_error)
    with pytest.warns(sg.ShadowGroupingWarning, match="overshoot"):
        result = sg.estimate(qnode, mitigation="twin")(0.9)
    assert result.value == pytest.approx(-np.sin(0.9), abs=4 * result.std_error)


def test_the_twin_does_not_rescale_a_hop_that_most_errors_miss():
    hop = X(1) @ X(2) + Y(1) @ Y(2) + 0.1 * (Z(0) + Z(3))

    def prepare(angle):
        flipped(angle), qml.BitFlip(0.05, 0), qml.BitFlip(0.05, 3)

    qnode = node(qml.device("default.mixed", seed=1), 10**5, prepare, lambda: qml.expval(hop))
    with pytest.warns(sg.ShadowGroupingWarning, match="overshoot"):
        result = sg.estimate(qnode, mitigation="twin")(0.9)
    assert result.value == result.unmitigated


def test_a_provider_that_cannot_amplify_gets_the_twin_or_a_refusal():
    device = Noisy(4, depolarising(0.005))
    with mock.patch.object(Provider, "why_not_amplify", return_value="It cancels folds."):
        for mitigation in ("auto", "extrapolation"):
            with pytest.raises(ValueError, match="It cancels folds"):
                sg.estimate(node(device, prepare=superposed), mitigation=mitigation)(0.1)
        assert not device.log
        assert sg.estimate_gradient(node(device), mitigation="auto")(0.6).mitigation == "twin"
