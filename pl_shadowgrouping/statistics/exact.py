"""The exact error of a linear estimator in a known state."""

import numpy as np
from scipy import sparse

from ..paulis.states import CheckedState
from ..readout.distributions import outcome_probabilities
from ..readout.outcomes import Outcomes
from ..support.bits import Array
from ..support.runtime import progress_bar, threaded_map
from .linear import LinearEstimator

_IMPOSSIBLE = 1e-20  # probability


def rmse(estimator: LinearEstimator, state: CheckedState) -> float:
    """Return √(variance + bias²) of Ê. A calibration's rates are taken to be the device's."""
    table = estimator.table
    means = state.expectations(table.x, table.z)
    if estimator.incidence.is_parity:
        variance = _parity_variance(estimator, state, means)
        bias = (table.coeffs * means)[estimator.hits == 0].sum()
    else:
        mean, variance = _enumerated_moments(estimator, state)
        bias = mean - table.coeffs @ means
    return float(np.sqrt(max(variance, 0) + bias**2))


def _parity_variance(estimator: LinearEstimator, state: CheckedState, means: Array) -> float:
    """Products of parities are Pauli words again, which many settings have in common."""
    table, incidence = estimator.table, estimator.incidence
    scaled = estimator.shot_weights * np.sqrt(estimator.shots)[incidence.owners]
    shape = (len(estimator.settings), len(table))
    weights = sparse.csr_array((scaled, incidence.terms, incidence.starts), shape=shape)
    pairs = sparse.triu(weights.T @ weights, k=1, format="coo")
    x, z, signs = table.products(pairs.row, pairs.col)
    covariances = signs * state.expectations(x, z) - means[pairs.row] * means[pairs.col]
    return float(scaled**2 @ (1 - means**2)[incidence.terms] + 2 * pairs.data @ covariances)


def _enumerated_moments(estimator: LinearEstimator, state: CheckedState) -> tuple[float, float]:
    incidence, calibration = estimator.incidence, estimator.incidence.calibration

    def moments(index: int) -> tuple[float, float]:
        places = incidence.places
        rates = calibration.rates[places[index]] if calibration and places is not None else None
        probabilities = outcome_probabilities(state, estimator.settings[index], rates)
        possible = np.flatnonzero(probabilities > _IMPOSSIBLE)
        ones = np.ones_like(possible)
        every = Outcomes(index * ones, possible.astype(np.uint64)[:, None], ones)
        values = incidence.values(every, estimator.shot_weights)
        mean = probabilities[possible] @ values
        return mean, probabilities[possible] @ (values - mean) ** 2

    settings = range(len(estimator.settings))
    each = list(progress_bar("Exact moments", threaded_map(moments, settings), total=len(settings)))
    mean, variance = estimator.shots @ np.reshape(each, (-1, 2))
    return mean, variance
