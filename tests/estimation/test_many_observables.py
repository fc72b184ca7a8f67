"""Many outputs at once: each has the errors that it would have alone."""

from functools import partial

import numpy as np
import pennylane as qml
import pytest
from scipy import sparse

import pl_shadowgrouping as sg
from benchmarks.observables import density_matrix
from pl_shadowgrouping.estimation.probing import sparse_weights
from pl_shadowgrouping.statistics.empirical_bounds import fixed_bound, growing_bound
from pl_shadowgrouping.statistics.estimate import weighted_value

from ..helpers import PARAMS, X, Z, exact, qnode
from ..stand_ins import Paid


def excited(params):
    qml.BasisState(np.array([1, 1, 0, 0]), range(4))
    qml.DoubleExcitation(params[0], range(4))
    qml.SingleExcitation(params[1], [0, 2])
    qml.SingleExcitation(params[2], [1, 3])


def elements():
    return [qml.expval(element.operation()) for element in density_matrix(4)]


@pytest.mark.parametrize("case", ["plain", "symmetry", "calibration", "eigenbasis"])
def test_a_selection_of_terms_has_the_errors_of_the_whole_run(case):
    """The whole run keeps every setting and entry, with coefficients of 0 for the other terms."""
    node, options = qnode(elements, prepare=excited, shots=3000), {}
    if case == "symmetry":
        options = {"symmetry": "auto"}
    elif case == "calibration":
        device = Paid(rates=np.full((4, 2), [0.02, 0.05]))
        node, options = node.update(device=device), {"calibration": sg.calibrate(device, 5000)}
    elif case == "eigenbasis":
        bits = [([1, 1, 0], [0, 1, 2]), ([0, 1], [1, 3]), ([1, 0, 0, 1], range(4))]
        node = qnode(lambda: [qml.expval(qml.Projector(*b)) for b in bits], prepare=excited)
    estimator = sg.estimate(node, **options)
    setup, combination = estimator._prepare(estimator._request, (PARAMS,), {})
    weights = combination.output_weights()
    ran = dict(zip(weights.experiments, setup.backend.runs(weights.experiments), strict=True))
    smaller = 0
    for output in range(weights.size):
        whole = []
        for experiment, terms, coeffs in weights.terms(output):
            dense = np.bincount(terms, coeffs, len(experiment.estimator.table))
            whole.append((1.0, ran[experiment].with_coeffs(dense)))
            assert ran[experiment].variances(dense[None]) == pytest.approx([whole[-1][1].variance])
        selected = weights.sums(output, ran)
        smaller += len(selected[0][1].estimator.table) < len(whole[0][1].estimator.table)
        for figure in (weighted_value, partial(fixed_bound, delta=0.05)):
            assert figure(selected) == pytest.approx(figure(whole), rel=1e-10, abs=1e-13)
        assert growing_bound(selected, 0.05) == pytest.approx(growing_bound(whole, 0.05), 1e-10)
    assert smaller == weights.size


@pytest.mark.parametrize(
    "options", [{}, {"symmetry": "auto"}, pytest.param({"std_error": 0.01}, marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("params", [PARAMS, [0, 0, 0], [np.pi, 0, np.pi]])
def test_a_density_matrix_lies_within_its_bounds(options, params):
    node = qnode(elements, prepare=excited, shots=(3000, 4000))
    result = sg.estimate(node, confidence=0.9999, **options)(params)
    errors = np.abs(np.array(result.value) - exact(elements, prepare=excited)(params))
    assert (errors <= np.array(result.error_bound) + 1e-12).all()
    assert np.max(result.error_bound) < 0.15


def test_a_run_s_weight_counts_in_a_bound_as_a_factor_on_its_coefficients():
    node = qnode(lambda: qml.expval(Z(0) + Z(1) @ Z(2) + 0.3 * X(0) @ X(2)), prepare=excited)
    runs = [sg.estimate(node, reference=bits)(PARAMS)._run for bits in (None, [1, 1, 0])]
    weighted = list(zip((-2.0, 0.7), runs, strict=True))
    scaled = [(1.0, run.with_coeffs(w * run.estimator.table.coeffs)) for w, run in weighted]
    for bound in (fixed_bound, growing_bound):
        for size in (1, 2):
            assert bound(weighted[:size], 0.05) == pytest.approx(bound(scaled[:size], 0.05), 1e-10)


def test_the_decorator_gives_the_same_values_from_the_same_shots():
    make = partial(qnode, elements, prepare=excited)
    batch = np.transpose([PARAMS, -PARAMS])
    assert sg.estimate(make())(PARAMS).value == pytest.approx(sg.shadow_grouping(make())(PARAMS))
    assert np.shape(sg.estimate(make())(batch).value) == np.shape(sg.shadow_grouping(make())(batch))


def test_words_past_the_first_64_qubits():
    def spins():
        qml.Hadamard(0)
        qml.CNOT([0, 69])
        return [qml.expval(o) for o in (Z(0) @ Z(69), Z(69), qml.sum(*map(Z, range(1, 69))))]

    result = sg.estimate(qml.QNode(spins, qml.device("default.clifford", seed=1), shots=400))()
    assert result.std_error == pytest.approx([0, 0.05, 0], abs=1e-3)


@pytest.mark.parametrize("shape", [(1, 1), (5, 1), (40, 37), (3, 64), (200, 129)])
@pytest.mark.parametrize("density", [0, 0.03, 1])
def test_probing_finds_any_matrix(shape, density):
    rng = np.random.default_rng(0)
    matrix = rng.choice([-1.0, 1.0, 0.25], shape) * (rng.random(shape) < density)
    assert sparse_weights(matrix.__matmul__, shape[1]).toarray() == pytest.approx(matrix, 1e-14)


def test_probing_a_sparse_matrix_takes_few_calls():
    matrix = sparse.hstack([3 * sparse.eye_array(1000), -sparse.eye_array(1000)], "csr")
    points = []
    found = sparse_weights(lambda point: points.append(point) or matrix @ point, 2000)
    assert abs(found - matrix).max() == 0
    assert len(points) < 70


def test_a_transform_on_many_outputs_must_be_linear():
    def measure():
        return [qml.expval(k * Z(k % 3) + X(2)) for k in range(20)]

    def after(function):
        return qml.transform(lambda tape: ([tape], lambda r: tuple(function(np.array(r[0])))))

    result = sg.estimate(after(lambda v: np.cumsum(v) + 1)(qnode(measure)))(PARAMS)
    errors = np.abs(np.array(result.value) - np.cumsum(exact(measure)(PARAMS)) - 1)
    assert (errors < 4 * np.array(result.std_error)).all()
    for function in (np.square, np.log, lambda v: v * v[::-1], lambda v: v / v.sum()):
        with pytest.raises(ValueError, match="not linear"):
            sg.estimate(after(function)(qnode(measure)))(PARAMS)
