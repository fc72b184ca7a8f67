"""The result of a measurement."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .calibration_error import calibration_of, rate_variances
from .empirical_bounds import WeightedRuns, fixed_bound
from .run import Run


@dataclass(frozen=True, repr=False)
class Estimate:
    """An estimate with its error bars.

    Attributes:
        value: The estimate. For a gradient, it and both errors are shaped like the parameters.
        std_error: The estimated standard deviation of ``value``, from the shots' noise alone.
        error_bound: ``|value − truth|`` is at most this with probability ``confidence``, for every
            state. It includes the bias of unmeasured terms, and holds for each component by itself.
            With ``mitigation``, the truth is what the method gives with infinitely many shots: the
            bias that it leaves is covered neither by this nor by ``std_error``.
        confidence: The probability with which ``error_bound`` holds.
        shots: The number of shots that came back, in all.
        circuits: The number of circuits that ran, in all.
        leakage: The share of Z-basis shots outside the sector of ``symmetry``. It is None without
            a symmetry, and NaN if no circuit read the whole sector in Z.
        unmitigated: With ``mitigation``, the value that the same shots give without it. It equals
            ``value`` where a warning has said that the correction was not made.
        fidelity: With ``mitigation``, the chance that the twin prepares its basis state. If the
            call runs several states, it is shaped like ``value``.
        mitigation: The method that corrected the value, "twin" or "extrapolation", or None.
        systematic_error: With ``mitigation``, the estimated size of the bias that it leaves. This
            is an estimate from the data, and not a bound.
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

    def __float__(self) -> float:
        return float(self.value)

    def __repr__(self) -> str:
        digits = {"leakage": 3, "systematic_error": 3, "unmitigated": 8, "fidelity": 3}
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


def _show(value: Any, digits: int) -> str:
    if isinstance(value, tuple | list):
        parts = ", ".join(_show(part, digits) for part in value)
        return f"({parts})" if isinstance(value, tuple) else f"[{parts}]"
    if isinstance(value, np.ndarray):
        return np.array2string(value, separator=", ", formatter={"all": f"{{:.{digits}g}}".format})
    return f"{value:.{digits}g}" if isinstance(value, float) else repr(value)


def shot_variance(runs: WeightedRuns) -> float:
    return sum(w**2 * run.variance for w, run in runs)


def weighted_value(runs: WeightedRuns) -> tuple[float, float]:
    """Return Σ w Ê over independent runs, and its standard error."""
    value, variance = math.fsum(w * run.value for w, run in runs), shot_variance(runs)
    calibration = calibration_of([(w, run.estimator) for w, run in runs])
    if calibration is not None:
        slopes = sum(w * run.rate_slopes for w, run in runs)
        variance += np.sum(slopes**2 * rate_variances(calibration))
    return value, math.sqrt(variance)


def totals(runs: Sequence[Run]) -> dict[str, Any]:
    """Return the fields of an `Estimate` that count what ran."""
    shots = [run.estimator.shots for run in runs]
    leaks = [run.leaks for run in runs if run.estimator.sector]
    outside, seen = sum(leaks, np.zeros(2)).tolist()
    return {
        "shots": sum(int(n.sum()) for n in shots),
        "circuits": sum(int(np.count_nonzero(n)) for n in shots),
        "leakage": (outside / seen if seen else math.nan) if leaks else None,
    }


def summarise(run: Run, confidence: float) -> Estimate:
    value, std_error = weighted_value([(1.0, run)])
    bound = fixed_bound([(1.0, run)], 1 - confidence)
    offset = run.estimator.table.offset
    return Estimate(offset + value, std_error, bound, confidence, **totals([run]), _run=run)
