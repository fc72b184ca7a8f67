"""The result of a measurement."""

import math
from collections.abc import Sequence
from dataclasses import InitVar, dataclass, field
from functools import cached_property
from typing import Any, TypedDict

import numpy as np
import pennylane as qml

from ..support.bits import Array
from .covariance import CovarianceSource, calibration_deviations
from .empirical_bounds import fixed_bound
from .run import Run, WeightedSums

_SAME_ERRORS = 1e-9  # relative; admits the rounding of a sum


@dataclass(frozen=True, repr=False)
class Estimate:
    """An estimate with its error bars.

    Attributes:
        value: The estimate, nested as the QNode's result is. For a gradient, it and both errors
            are shaped like the parameters. It is complex for an operator that is not Hermitian.
        std_error: The estimated standard deviation of ``value``, from the noise of the shots and of
            a calibration. It includes the covariances of the terms. For a complex value, it is the
            root mean square of the distance in the plane.
        error_bound: ``|value − truth|`` is at most this with probability ``confidence``, for every
            state. It includes the bias of unmeasured terms, and holds for each component by itself.
            With ``mitigation``, the truth is what the method gives with infinitely many shots: the
            bias that it leaves is covered neither by this nor by ``std_error``.
        confidence: The probability with which ``error_bound`` holds.
        shots: The number of shots that came back, in all.
        circuits: The number of circuits that ran, in all.
        leakage: The share of Z-basis shots outside the sector of ``symmetry``. It is None without
            a symmetry, and NaN if no circuit read the whole sector in Z.
        unmitigated: With ``mitigation``, the value at the device's own noise, from the same call.
            It equals ``value`` where a warning has said that the twin made no correction.
        fidelity: With ``mitigation``, what the gates' noise leaves of the state: the chance that
            the twin prepares its basis state, or under extrapolation the factor by which a typical
            term has shrunk. If the call runs several states, it is shaped like ``value``.
        mitigation: The method that corrected the value, "twin" or "extrapolation", or None.
        systematic_error: With ``mitigation``, the estimated size of the bias that it leaves. This
            is an estimate from the data, and not a bound.

    >>> import pennylane as qml
    >>> import pl_shadowgrouping as sg
    >>> @qml.set_shots(10_000)
    ... @qml.qnode(qml.device("default.qubit", seed=1))
    ... def spins():
    ...     qml.Hadamard(0)
    ...     qml.CNOT([0, 1])
    ...     return qml.expval(qml.Z(0)), qml.expval(qml.Z(1))
    >>> result = sg.estimate(spins)()
    >>> np.round(result.std_error, 3), result.shots, result.circuits
    (array([0.01, 0.01]), 10000, 1)

    The two spins always agree, so their difference has no error:

    >>> weights = np.array([1, -1])
    >>> round(abs(float(weights @ result.covariance @ weights)), 12)
    0.0
    """

    value: Any
    std_error: Any
    error_bound: Any
    confidence: float
    shots: int
    circuits: int
    # The outcomes of a single state, which let the estimate serve as a `reference`.
    _run: Run | None = field(default=None, compare=False)
    leakage: float | None = field(default=None, kw_only=True)
    unmitigated: Any = field(default=None, kw_only=True)
    fidelity: Any = field(default=None, kw_only=True)
    mitigation: str | None = field(default=None, kw_only=True)
    systematic_error: Any = field(default=None, kw_only=True)
    # `replace` hands it on, but `asdict` and its like do not list it.
    _covariance: InitVar[CovarianceSource | None] = field(default=None, kw_only=True)

    def __post_init__(self, _covariance: CovarianceSource | None) -> None:
        vars(self)["_covariance"] = _covariance

    @cached_property
    def covariance(self) -> Array:
        """The estimated covariance matrix of the flattened ``value``, computed when first read.

        A complex value takes two neighbouring rows: its real part, and then its imaginary part.
        The matrix includes what the values share through a calibration or mitigation. One of more
        than 8,192 rows is refused.
        """
        if source := vars(self).get("_covariance"):
            matrix, errors = source.matrix(), qml.pytrees.flatten(self.std_error)[0]
            total = math.fsum(np.sum(np.square(error)) for error in errors)
            # A copy with other errors, such as in other units, is not what the outcomes describe.
            if np.isclose(matrix.trace(), total, rtol=_SAME_ERRORS, atol=0, equal_nan=True):
                return matrix
        if isinstance(self.value, float):
            return np.array([[self.std_error**2]])
        raise ValueError(
            "This Estimate does not hold the outcomes that its covariance needs. Use one from "
            "estimate or estimate_gradient, with its std_error unchanged."
        )

    def _shot_variances(self) -> Array:
        """Return the flat variances from the shots alone, without a calibration's error."""
        if source := vars(self).get("_covariance"):
            return np.array(source.shot_variances)
        return np.ravel(self.std_error) ** 2

    def __float__(self) -> float:
        return float(self.value)

    def __complex__(self) -> complex:
        return complex(self.value)

    def __repr__(self) -> str:
        digits = {
            "leakage": 3,
            "mitigation": 0,
            "systematic_error": 3,
            "unmitigated": 8,
            "fidelity": 3,
        }
        optional = "".join(
            f", {name}={_show(getattr(self, name), n)}"
            for name, n in digits.items()
            if getattr(self, name) is not None
        )
        return (
            f"Estimate(value={_show(self.value, 8)}, std_error={_show(self.std_error, 3)}, "
            f"error_bound={_show(self.error_bound, 3)}, confidence={self.confidence:g}, "
            f"shots={self.shots:_}, circuits={self.circuits:_}{optional})"
        )


def _show(value: object, digits: int) -> str:
    if isinstance(value, tuple | list):
        parts = ", ".join(_show(part, digits) for part in value)
        return f"({parts})" if isinstance(value, tuple) else f"[{parts}]"
    if isinstance(value, np.ndarray):
        return np.array2string(value, separator=", ", formatter={"all": f"{{:.{digits}g}}".format})
    return f"{value:.{digits}g}" if isinstance(value, float | complex) else repr(value)


def shot_variance(runs: WeightedSums) -> float:
    return sum(w**2 * run.variance for w, run in runs)


def weighted_value(runs: WeightedSums) -> tuple[float, float]:
    """Return Σ w Ê over independent runs, and its standard error."""
    shared = calibration_deviations(runs)
    variance = shot_variance(runs) + shared @ shared
    return math.fsum(w * run.value for w, run in runs), math.sqrt(variance)


class RunTotals(TypedDict):
    """The fields of an `Estimate` that count what ran."""

    shots: int
    circuits: int
    leakage: float | None


def totals(runs: Sequence[Run]) -> RunTotals:
    shots = [run.estimator.shots for run in runs]
    leakage = None
    if leaks := [run.leaks for run in runs if run.estimator.sector]:
        outside, seen = sum(leaks, np.zeros(2)).tolist()
        leakage = outside / seen if seen else math.nan
    return {
        "shots": sum(int(n.sum()) for n in shots),
        "circuits": sum(int(np.count_nonzero(n)) for n in shots),
        "leakage": leakage,
    }


def summarise(run: Run, confidence: float) -> Estimate:
    value, std_error = weighted_value([(1.0, run)])
    bound = fixed_bound([(1.0, run)], 1 - confidence)
    offset = run.estimator.table.offset
    return Estimate(offset + value, std_error, bound, confidence, **totals([run]), _run=run)
