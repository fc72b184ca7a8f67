"""A round's energy, slopes and curvatures, against differences of exact energies."""

import numpy as np
import pennylane as qml
import pytest

from pl_shadowgrouping.training.sampler import SlopeRequest, SlopeSampler
from pl_shadowgrouping.workflow.call import set_up_call
from pl_shadowgrouping.workflow.objective import Objective
from pl_shadowgrouping.workflow.request import Request

from ..helpers import X
from .test_minimize import exact, node, two_spins

POINT = np.array([0.4, -0.7])


def entangled(x):
    qml.H(0)
    qml.CRY(x[0] * x[1], [0, 1])
    qml.Rot(x[0], 2 * x[1], 0.3, 0)
    matrix = np.arange(16.0).reshape(4, 4) / 16
    field = qml.dot([qml.math.cos(x[1]), x[0]], [X(1), qml.I(0)])
    return qml.expval(qml.Hermitian(matrix + matrix.T, [0, 1]) + field)


def extrapolated(qnode):
    noise = qml.noise
    return noise.mitigate_with_zne(qnode, [1, 3], noise.fold_global, noise.richardson_extrapolate)


@pytest.mark.parametrize(
    ("circuit", "transform"), [(entangled, None), (two_spins, None), (two_spins, extrapolated)]
)
def test_a_round_is_within_its_errors(circuit, transform):
    energy = transform(node(circuit)) if transform else node(circuit)
    call = set_up_call(energy, Request.parse({}), open_budget=True)
    objective = Objective(call.qnode, POINT, (), {}, False)
    rates = objective.facts().rates
    sampler = SlopeSampler(call.setup.backend, call.setup.options, objective.at, rates)
    sampler.left = 10**7
    [found] = sampler.slopes([SlopeRequest(POINT, np.ones(2))], 10**7)
    middle, step = exact(POINT, circuit), 1e-3
    up, down = np.array([[exact(POINT + s * d, circuit) for d in np.eye(2)] for s in (step, -step)])
    assert abs(found.energy - middle) < 4 * found.energy_variance**0.5 < 0.03
    assert (np.abs(found.gradient - (up - down) / (2 * step)) < 4 * found.variances**0.5).all()
    assert found.variances.max() < 1e-4
    if circuit is two_spins:  # where each parameter turns one gate
        errors = found.curvatures - (up + down - 2 * middle) / step**2
        assert (np.abs(errors) < 4 * found.curvature_variances**0.5).all()
