"""Which method `mitigation="auto"` takes, and the error bar that both give."""

import warnings
from unittest import mock

import numpy as np
import pennylane as qml
import pytest

import pl_shadowgrouping as sg
from benchmarks.noisy import Noisy, depolarising, on_each
from pl_shadowgrouping.backends.provider import Provider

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


def swapped(angle):
    qml.BasisState(np.array([1, 0]), range(2))
    qml.SingleExcitation(angle, [0, 1])


def two_sites():
    return qml.expval(Z(0) - Z(1) + 0.4 * (X(0) @ X(1) + Y(0) @ Y(1)))


def two_sites_energy(angle):
    return -2 * np.cos(angle) - 0.8 * np.sin(angle)


def dephased(angle):
    swapped(angle), qml.PhaseFlip(0.1, 0), qml.DepolarizingChannel(0.003, 1)


@pytest.mark.parametrize("is_on_device", [False, True])
def test_phase_errors_are_not_left_to_the_twin(is_on_device):
    device, prepare = qml.device("default.mixed", seed=1), dephased
    if is_on_device:
        relaxation = (0.0, 100.0, 10.0, 1.0)  # T2 is a tenth of T1
        noise = qml.ThermalRelaxationError
        device, prepare = qml.noise.insert(device, noise, relaxation), swapped
    qnode, truth = node(device, 10**5, prepare, two_sites), two_sites_energy(0.6)
    with warnings.catch_warnings(action="ignore", category=sg.ShadowGroupingWarning):
        result = sg.estimate(qnode, mitigation="auto")(0.6)
    assert result.mitigation == "extrapolation"
    assert abs(result.value - truth) < abs(result.unmitigated - truth) / 2
    assert abs(result.value - truth) < result.systematic_error + 3 * result.std_error
    with pytest.warns(sg.ShadowGroupingWarning) as caught:
        sg.estimate(qnode, mitigation="twin")(0.6)
    assert any("mostly phase errors" in str(warning.message) for warning in caught)


def test_a_twin_without_errors_is_no_proof_of_a_perfect_device():
    def prepare(angle):
        qml.RY(angle, 0), qml.CZ([0, 1])

    device = Noisy(2, on_each(qml.PhaseFlip(0.05, 0)))
    qnode = node(device, 10**8, prepare, lambda: qml.expval(X(0) + Z(0) + Z(1)))
    with pytest.warns(sg.ShadowGroupingWarning, match="shows no errors"):
        result = sg.estimate(qnode, mitigation="twin")(0.4)
    assert result.value == pytest.approx(0.9 * np.sin(0.4) + np.cos(0.4) + 1, abs=2e-3)


def test_readout_errors_before_a_split_are_not_corrected_twice():
    mixed = qml.device("default.mixed", wires=2, seed=1)
    misreading = qml.noise.insert(mixed, qml.DepolarizingChannel, 0.06, position="end")
    device = qml.transforms.split_to_single_terms(misreading)
    qnode, calibration = node(device, 10**5, swapped, two_sites), sg.calibrate(device, shots=10**5)
    with pytest.raises(ValueError, match="Leave calibration= out"):
        sg.estimate(qnode, mitigation="extrapolation", calibration=calibration)(1.45)
    with warnings.catch_warnings(action="ignore", category=sg.ShadowGroupingWarning):
        for options in ({"mitigation": "auto", "calibration": calibration}, {"mitigation": "auto"}):
            result = sg.estimate(qnode, **options)(1.45)
            assert result.value == pytest.approx(two_sites_energy(1.45), abs=4 * result.std_error)


def test_a_coherent_error_before_a_split_is_not_taken_for_a_perfect_device():
    rotating = qml.noise.insert(qml.device("default.mixed", seed=1), qml.RY, 0.2)
    qnode = node(qml.transforms.split_to_single_terms(rotating), 10**4, swapped, two_sites)
    with pytest.warns(sg.ShadowGroupingWarning, match="no decay"):
        sg.estimate(qnode, mitigation="extrapolation")(0.6)


class Merging(Noisy):
    def preprocess_transforms(self, execution_config=None):
        return super().preprocess_transforms(execution_config) + qml.transforms.merge_rotations


def test_a_device_whose_preprocessing_removes_folds_still_gets_the_twin():
    def prepare(angle):
        qml.RY(angle, 0), qml.IsingZZ(0.1, [0, 1])  # which conserves no number

    qnode = node(Merging(2, depolarising(0.01)), 10**8, prepare, lambda: qml.expval(Z(0) + Z(1)))
    result, truth = sg.estimate(qnode, mitigation="auto")(0.2), np.cos(0.2) + 1
    assert result.mitigation == "twin"
    assert abs(result.value - truth) < abs(result.unmitigated - truth) / 5
