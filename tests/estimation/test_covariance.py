"""`Estimate.covariance`, against exact moments and the spread of repeated runs."""

import dataclasses
import json
import pickle

import numpy as np
import pennylane as qml
import pytest

import pl_shadowgrouping as sg
from pl_shadowgrouping.statistics import covariance

from ..helpers import PARAMS, X, Y, Z, exact, qnode
from ..stand_ins import Paid
from .test_many_observables import elements, excited


def overlapping():
    return [qml.expval(o) for o in (Z(0) + X(2), Z(0) @ Z(1) - Z(1), Z(1) + 1j * Z(0), Y(0) @ Y(1))]


def flat(value):
    """A complex value counts as its real part, then its imaginary part."""
    leaves = [np.ravel(leaf) for leaf in qml.pytrees.flatten(value)[0]]
    return np.concatenate([leaf.view(float) for leaf in leaves])


def assert_matches_the_spread(results, bias=0.05):
    """Compare each entry within four standard errors of a sample covariance."""
    stated = np.mean([result.covariance for result in results], axis=0)
    seen = np.cov([flat(result.value) for result in results], rowvar=False)
    scale = np.sqrt(np.outer(stated.diagonal(), stated.diagonal()))
    tolerance = 4 * np.sqrt((scale**2 + stated**2) / len(results)) + bias * scale + 1e-14
    assert (np.abs(seen - stated) <= tolerance).all()
    # Leaving the covariances out would have been noticed.
    assert (np.abs(np.triu(stated, 1)) > tolerance).any()


def test_commuting_observables_have_the_state_s_covariance_over_the_shots():
    operators = [Z(0), Z(0) @ Z(1) + 0.5 * Z(2), Z(1) - Z(2), qml.I(0)]
    result = sg.estimate(qnode(lambda: [qml.expval(o) for o in operators], shots=10**6))(PARAMS)
    means = np.array(exact(lambda: [qml.expval(o) for o in operators])(PARAMS))
    products = exact(lambda: [qml.expval(a @ b) for a in operators for b in operators])(PARAMS)
    expected = np.reshape(products, (4, 4)) - np.outer(means, means)
    assert 10**6 * result.covariance == pytest.approx(expected, abs=0.012)


def test_observables_in_their_eigenbasis_are_multinomial():
    def measure():
        return [qml.expval(qml.Projector(bits, range(3))) for bits in np.ndindex(2, 2, 2)]

    result = sg.estimate(qnode(measure, shots=1000))(PARAMS)
    p = np.array(result.value)
    assert result.covariance == pytest.approx((np.diag(p) - np.outer(p, p)) / 999, abs=1e-12)


@pytest.mark.parametrize("options", [{}, {"symmetry": "auto"}, {"precision": 0.1}])
def test_the_error_of_a_sum_follows_from_it(options):
    operators = [Z(0) @ Z(1), X(0) @ Z(1) @ X(2) + Z(0), Y(0) @ Z(1) @ Y(2)]
    weights = np.array([0.5, -2, 1])

    def measure():
        return [qml.expval(o) for o in (*operators, qml.dot(weights, operators))]

    estimator = sg.estimate(qnode(measure, prepare=excited), **options)
    result = estimator(PARAMS)
    assert result.covariance.diagonal() == pytest.approx(np.square(result.std_error))
    assert np.linalg.eigvalsh(result.covariance).min() > -1e-15
    if "precision" not in options:  # where each value has its own stakes
        variance = weights @ result.covariance[:3, :3] @ weights
        assert variance == pytest.approx(result.std_error[3] ** 2)


@pytest.mark.slow
def test_against_repeated_runs():
    estimator = sg.estimate(qnode(overlapping, shots=500))
    assert_matches_the_spread([estimator(PARAMS) for _ in range(120)])


@pytest.mark.slow
@pytest.mark.parametrize(
    "estimator",
    [
        lambda: sg.estimate(qnode(elements, prepare=excited, shots=3000), symmetry="auto"),
        lambda: sg.estimate(qnode(overlapping), std_error=0.02),
        lambda: sg.estimate_gradient(
            qnode(prepare=lambda p: excited([p[0], p[0] + p[1], p[2] - p[1]]), shots=1000)
        ),
    ],
    ids=["symmetry", "rounds", "gradient"],
)
def test_against_repeated_runs_with_options(estimator):
    made = estimator()
    assert_matches_the_spread([made(PARAMS) for _ in range(150)])


@pytest.mark.slow
def test_values_of_other_circuits_share_the_calibration_s_error():
    device = Paid(wires=2, rates=np.full((2, 2), 0.1))

    @qml.qnode(device, shots=4000)
    def bell():
        qml.Hadamard(0)
        qml.CNOT([0, 1])
        return qml.expval(X(0) @ X(1)), qml.expval(Z(0) @ Z(1))

    results = [sg.estimate(bell, calibration=sg.calibrate(device, 400))() for _ in range(150)]
    assert_matches_the_spread(results, bias=0.1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pl_shadowgrouping.ShadowGroupingWarning")
@pytest.mark.parametrize("method", ["twin", "extrapolation"])
def test_mitigated_values_against_repeated_runs(method):
    @qml.qnode(qml.device("default.mixed", wires=2, seed=3), shots=2000)
    def noisy():
        qml.X(0)
        qml.SingleExcitation(0.9, [0, 1])
        qml.DepolarizingChannel(0.1, 0)
        qml.DepolarizingChannel(0.1, 1)
        return qml.expval(X(0) @ X(1) + 1j * Y(0) @ Y(1)), qml.expval(Z(0)), qml.expval(Z(0) - Z(1))

    estimator = sg.estimate(noisy, mitigation=method)
    results = [estimator() for _ in range(150)]
    assert_matches_the_spread(results, bias=0.1)
    assert np.trace(results[0].covariance) == pytest.approx(np.square(results[0].std_error).sum())


def test_the_shots_own_variance_leaves_the_calibration_out():
    device = Paid(wires=1, rates=np.full((1, 2), 0.1))
    node = qml.QNode(lambda: qml.expval(Z(0)), device, shots=10_000)
    calibration = sg.calibrate(device, 200)
    result, contrast = sg.estimate(node, calibration=calibration)(), 1 - calibration.rates.sum()
    assert result._shot_variances() == pytest.approx([0.36 / contrast**2 / 10_000], rel=0.1)
    assert result.std_error**2 > 10 * result._shot_variances()[0]


def test_one_value_and_a_plan_s_estimate():
    result = sg.estimate(qnode())(PARAMS)
    assert result.covariance == pytest.approx(np.array([[result.std_error**2]]))
    result = sg.make_plan(Z(0), 10).estimate([{"0": 4, "1": 6}])
    assert result.covariance == pytest.approx(np.array([[0.96 / 9]]))
    with pytest.raises(ValueError, match="does not hold the outcomes"):
        _ = sg.Estimate((1.0, 2.0), (0.1, 0.1), (0.3, 0.3), 0.95, 10, 1).covariance


def test_it_is_computed_once_when_read_and_survives_a_pickle(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(covariance, "_add_run", None)
        result = sg.estimate(qnode(overlapping))(PARAMS)
    copied = pickle.loads(pickle.dumps(result))
    assert result.covariance is result.covariance
    assert (copied.covariance == result.covariance).all()


def test_a_copy_in_other_units_does_not_keep_the_covariance():
    def doubled(result):
        return dataclasses.replace(
            result, value=np.multiply(2, result.value), std_error=np.multiply(2, result.std_error)
        )

    one, several = (sg.estimate(node)(PARAMS) for node in (qnode(), qnode(overlapping)))
    assert doubled(one).covariance == pytest.approx(4 * one.covariance)
    with pytest.raises(ValueError, match="std_error unchanged"):
        _ = doubled(several).covariance
    shifted = dataclasses.replace(several, value=np.add(several.value, 1))
    assert (shifted.covariance == several.covariance).all()


def test_the_fields_of_an_estimate_of_several_states_are_plain_numbers():
    result = sg.estimate(qnode(shots=(1000, 2000)))(PARAMS)
    assert json.loads(json.dumps(dataclasses.asdict(result)))["value"] == list(result.value)


def test_past_its_size_only_the_covariance_is_refused(monkeypatch):
    monkeypatch.setattr(covariance, "MAX_SIZE", 4)
    result = sg.estimate(qnode(overlapping))(PARAMS)
    assert min(result.std_error) > 0
    with pytest.raises(ValueError, match=r"covariance of 5 real numbers .* at most 4"):
        _ = result.covariance
