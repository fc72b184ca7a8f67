"""Rounds until a standard error is met."""

import numpy as np
import pennylane as qml
import pytest

import pl_shadowgrouping as sg
from pl_shadowgrouping.estimation.rounds import measure_once, measure_to_std_error

from ..helpers import PARAMS, X, Z, exact, trainable


def tilted(measure):
    return exact(measure, prepare=lambda angle: qml.RY(angle, 0))


@pytest.mark.parametrize("options", [{}, {"simulate": False}, {"shot_unit": 100}])
def test_it_is_met_in_few_rounds_with_little_to_spare(options):
    node = exact()
    with qml.Tracker(node.device) as tracker:
        result = sg.estimate(node, std_error=2e-3, **options)(PARAMS)
    assert 1.85e-3 < result.std_error <= 2e-3
    assert result.shots == tracker.totals["shots"]
    assert tracker.totals["batches"] <= 4
    assert abs(result.value - exact()(PARAMS)) < result.error_bound < 4.5 * result.std_error


def test_each_component_of_a_gradient_meets_it():
    result = sg.estimate_gradient(exact(), std_error=4e-3)(PARAMS)
    assert ((result.std_error > 3e-3) & (result.std_error <= 4e-3)).all()
    assert (abs(result.value - qml.grad(exact())(trainable())) < result.error_bound).all()


@pytest.mark.parametrize(("precision", "std_error"), [(0.01, 0.1), (0.1, 0.004)])
def test_with_a_precision_the_harder_goal_decides(precision, std_error):
    result = sg.estimate(exact(), precision=precision, std_error=std_error)(PARAMS)
    assert 0.8 < max(result.error_bound / precision, result.std_error / std_error) <= 1


def test_max_shots_ends_it_with_a_warning():
    with pytest.warns(sg.ShadowGroupingWarning, match="short of std_error=0.0001"):
        assert sg.estimate(exact(), std_error=1e-4, max_shots=30_001)(PARAMS).shots == 30_001


def test_a_calibration_that_is_too_rough_ends_it_early():
    def misread(_):
        qml.BitFlip(0.05, 0)

    node = exact(lambda: qml.expval(Z(0)), prepare=misread, device="default.mixed")
    calibration = sg.calibrate(node.device, shots=100)
    with pytest.warns(sg.ShadowGroupingWarning, match="calibration="):
        result = sg.estimate(node, std_error=5e-3, calibration=calibration)(None)
    assert result.shots < 20_000


@pytest.mark.parametrize("runs", [20, pytest.param(600, marks=pytest.mark.slow)])
def test_a_first_round_without_variance_does_not_end_it(runs):
    # Six first rounds in ten see no flip, and are then four times the goal off.
    flips, goal = 1e-3, 5e-4
    estimator = sg.estimate(tilted(lambda: qml.expval(Z(0))), std_error=goal)
    errors = [estimator(2 * np.arcsin(flips**0.5)).value - (1 - 2 * flips) for _ in range(runs)]
    assert np.sqrt(np.mean(np.square(errors))) < goal * (1.1 + 2 / np.sqrt(runs))
    assert abs(np.mean(errors)) < goal * (0.2 + 3 / np.sqrt(runs))


def test_a_good_guess_at_the_variance_takes_one_round():
    estimator = sg.estimate(tilted(lambda: qml.expval(X(0))), std_error=1)
    arguments = estimator._prepare(estimator._request, (0.8,), {})
    variance = np.cos(0.8) ** 2
    good = measure_to_std_error(*arguments, 1e-3, 10**8, variance)
    assert (good.circuits, good.std_error <= 1e-3) == (1, True)
    low = measure_to_std_error(*arguments, 1e-3, 10**8, variance / 4)
    assert (low.circuits, low.std_error <= 1e-3, low.shots < good.shots) == (2, True, True)
    assert measure_to_std_error(*arguments, 1e-3, 1234, variance).shots == 1234
    assert measure_once(*arguments, 4321).shots == 4321


def test_bad_uses():
    with pytest.raises(ValueError, match="std_error=0 is not a positive"):
        sg.estimate(exact(), std_error=0)
    with pytest.raises(ValueError, match=r"std_error=0\.1 plans each round anew"):
        sg.estimate(exact(), std_error=0.1, plan=sg.make_plan(X(0), 1))
    with pytest.raises(ValueError, match="std_error="):
        sg.dry_run(sg.estimate(exact(), std_error=0.1))
