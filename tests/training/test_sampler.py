"""A round's energy, slopes and curvatures, against differences of exact energies."""

from functools import partial

import numpy as np
import pennylane as qml
import pytest

import pl_shadowgrouping as sg
from pl_shadowgrouping.training.sampler import SlopeRequest, SlopeSampler
from pl_shadowgrouping.training.sampler_mitigated import MitigatedSampler
from pl_shadowgrouping.training.sampler_plans import RoundPlanner
from pl_shadowgrouping.workflow.objective import objective_of

from ..helpers import X
from ..stand_ins import Paid
from .test_minimize import exact, node, two_spins

POINT = np.array([0.4, -0.7])


def entangled(x):
    qml.H(0)
    qml.CRY(x[0] * x[1], [0, 1])
    qml.Rot(x[0], 2 * x[1], 0.3, 0)
    matrix = np.arange(16.0).reshape(4, 4) / 16
    field = qml.dot([qml.math.cos(x[1]), x[0]], [X(1), qml.I(0)])
    return qml.expval(qml.Hermitian(matrix + matrix.T, [0, 1]) + field)


def planner_of(energy, **options):
    objective = objective_of(energy, [POINT], options=options)
    cost_at = partial(objective.at, frozen=np.zeros(2, bool))
    return objective.setup, RoundPlanner(objective.setup.options, cost_at, objective.facts.rates)


def sampler_of(energy, limit=10**8):
    setup, planner = planner_of(energy)
    return SlopeSampler(setup.backend, planner, limit)


def exact_slopes(point, circuit):
    steps = 1e-4 * np.eye(2)
    return np.array([exact(point + d, circuit) - exact(point - d, circuit) for d in steps]) / 2e-4


def shared(x):
    qml.H(0)
    qml.CRY(x[0], [0, 1])
    qml.Rot(x[0], 2 * x[1], 0.3, 0)
    return qml.expval(X(0) + X(0) @ X(1) - qml.Z(1))


def extrapolated(qnode):
    noise = qml.noise
    return noise.mitigate_with_zne(qnode, [1, 3], noise.fold_global, noise.richardson_extrapolate)


@pytest.mark.parametrize(
    ("circuit", "transform"), [(entangled, None), (two_spins, None), (two_spins, extrapolated)]
)
def test_a_round_is_within_its_errors(circuit, transform):
    energy = transform(node(circuit)) if transform else node(circuit)
    sampler = sampler_of(energy)
    [found] = sampler.slopes([SlopeRequest(POINT, np.ones(2))], 10**7)
    middle, step = exact(POINT, circuit), 1e-3
    up, down = np.array([[exact(POINT + s * d, circuit) for d in np.eye(2)] for s in (step, -step)])
    assert abs(found.energy - middle) < 4 * found.energy_variance**0.5 < 0.03
    assert (np.abs(found.gradient - (up - down) / (2 * step)) < 4 * found.variances**0.5).all()
    assert found.variances.max() < 1e-4
    if circuit is two_spins:  # where each parameter turns one gate
        errors = found.curvatures - (up + down - 2 * middle) / step**2
        assert (np.abs(errors) < 4 * found.curvature_variances**0.5).all()


@pytest.mark.parametrize("circuit", [shared, entangled])
def test_later_rounds_and_further_questions_are_within_their_errors(circuit):
    """They reuse the first round's trace and plans, or take slopes from trained coefficients."""
    sampler = sampler_of(node(circuit))
    for points in ([POINT, -POINT], [[0, 0], [np.pi, 0]], [[np.pi, np.pi], [5.0, -3.0]]):
        questions = [SlopeRequest(np.array(point, float), np.ones(2)) for point in points]
        for found in sampler.slopes(questions, 10**7):
            errors = found.gradient - exact_slopes(found.point, circuit)
            assert (np.abs(errors) < 4.5 * found.variances**0.5 + 1e-5).all()
            assert found.variances.max() < 1e-3


def fed_forward(x):
    qml.RY(x[0], 0)
    outcome = qml.measure(0, reset=True)
    qml.cond(outcome if x[0] < 1 else ~outcome, qml.RY, qml.RX)(x[1], 1)
    qml.RY(x[0], 1)
    return qml.expval(qml.Z(1) + 0.5 * X(1))


def test_rounds_with_mid_circuit_measurements_are_within_their_errors():
    sampler = sampler_of(node(fed_forward).update(mcm_method="tree-traversal"))
    points = np.array([POINT, [0, 0], [np.pi, 0.8]])
    energies, variances = sampler.energies(points, 10**5)
    errors = energies - [exact(point, fed_forward) for point in points]
    assert (np.abs(errors) < 4 * variances**0.5).all()
    for found in sampler.slopes([SlopeRequest(point, np.ones(2)) for point in points], 10**5):
        errors = found.gradient - exact_slopes(found.point, fed_forward)
        assert (np.abs(errors) < 4 * found.variances**0.5).all()
        assert found.variances.max() < 1e-3


def test_mitigated_rounds_are_within_their_errors_and_their_shots():
    def noisy(x):
        qml.RY(x[0], 0)
        qml.CRX(x[1], [0, 1])
        qml.DepolarizingChannel(0.02, 0)
        return qml.expval(X(0) + qml.Z(0) @ qml.Z(1))

    def ideal(x):
        qml.RY(x[0], 0)
        qml.CRX(x[1], [0, 1])
        return qml.expval(X(0) + qml.Z(0) @ qml.Z(1))

    device = qml.device("default.mixed", seed=1)
    setup, planner = planner_of(node(noisy, device), mitigation="extrapolation")
    sampler = MitigatedSampler(setup, planner, 2 * 10**6, 8, np.ones(2))
    points = np.array([POINT, [np.pi, 0]])
    answers = sampler.slopes([SlopeRequest(point, np.ones(2)) for point in points], 10**6)
    assert 10**6 <= sampler.left < 1.3 * 10**6
    for found in answers:
        errors = found.gradient - exact_slopes(found.point, ideal)
        assert (np.abs(errors) < 4 * found.variances**0.5).all()
    energies, variances = sampler.energies(points, 10**7)
    assert setup.backend.spent.shots <= 2 * 10**6
    errors = energies - [exact(point, ideal) for point in points]
    assert (np.abs(errors) < 4 * variances**0.5).all()
    assert 4 * variances.max() ** 0.5 < 0.02  # the bias without mitigation is 0.027 and more


def test_the_noise_of_mitigated_rounds_falls_with_their_shots_under_a_rough_calibration():
    device = Paid(2, rates=0.05)
    options = {"mitigation": "extrapolation", "calibration": sg.calibrate(device, shots=500)}
    setup, planner = planner_of(node(device=device), **options)
    sampler = MitigatedSampler(setup, planner, 10**7, 8, np.ones(2))
    [few], [many] = (sampler.energies(POINT[None], shots)[1] for shots in (3000, 300_000))
    assert many < few / 30
