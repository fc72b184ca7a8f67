"""What a training run tells the user."""

import itertools
import math
from collections.abc import Callable

from ..support.checks import warn
from .budget import TrainingLimits

_MANY_SHOTS = 10**7  # for a tolerance that the user did not choose
_MOST_DECADES = 12  # above the default, within which a better tolerance is sought

STOPPED = "The callback stopped the training."
TOO_FAST = (
    "The parameters turn their gates much faster here than at the start, so the steps were too "
    "coarse to find a minimum."
)
GO_FURTHER = "The energy is valid. To go further, start again from result.params."


def converged(remaining: float, tolerance: float) -> str:
    return (
        f"The energy still to be gained is estimated at {remaining:.2g} or less, within "
        f"tolerance={tolerance:g}."
    )


def _limit(limits: TrainingLimits, has_rounds: bool) -> str:
    return f"max_shots={limits.max_shots:_}" if has_rounds else f"max_rounds={limits.max_rounds}"


def used_up(limits: TrainingLimits, has_rounds: bool) -> str:
    return f"{_limit(limits, has_rounds)} are spent. No tolerance was asked for."


def ended_early(limits: TrainingLimits, has_rounds: bool) -> str:
    limit = _limit(limits, has_rounds)
    return f"{limit} ended the training before tolerance={limits.tolerance:g} was met."


def truncated(tolerance: float, bias: float) -> str:
    return (
        f"The measured terms are within tolerance={tolerance:g} of a minimum, but those that "
        f"truncate= or plan= leaves out may add up to {bias:.2g}."
    )


def left_out(gates: int) -> str:
    which = "1 frozen gate, whose angle is 0," if gates == 1 else f"{gates} frozen gates at 0"
    return (
        f"The energy was measured with {which} left out. On a noisy device it lacks that noise, "
        "so it differs from what the QNode gives at result.params."
    )


def imprecise(std_error: float, limits: TrainingLimits, is_calibrated: bool) -> str:
    remedy = f"raise max_shots={limits.max_shots:_}"
    if limits.max_rounds is not None:
        remedy = "measure it with estimate(qnode, std_error=...) at result.params"
    if is_calibrated:
        remedy += ", or raise the shots of calibration="
    return (
        f"The final energy has a standard error of {std_error:.3g}, short of "
        f"tolerance={limits.tolerance:g}. It is valid; to go further, {remedy}."
    )


def slopes_unmitigated(reason: Exception) -> str:
    return (
        "Training ends at the noisy device's minimum, since its slopes cannot be mitigated. The "
        f"final energy is. {reason}"
    )


def partial_params(rounds: int) -> str:
    return (
        f"{rounds} rounds had finished. The attribute partial_params of this exception holds "
        "their best parameters."
    )


def warn_if_costly(limits: TrainingLimits, forecast: Callable[[float], float]) -> None:
    """Name a round tolerance that suits, if the `forecast` of shots for the default is high."""
    default = limits.tolerance
    if default is None or forecast(default) <= _MANY_SHOTS:
        return
    first = math.ceil(math.log10(default))
    decades = range(first - 1, first + _MOST_DECADES)
    for decade, digit in itertools.product(decades, (1, 2, 5)):
        suitable = digit * 10.0**decade
        if suitable > default and forecast(suitable) <= _MANY_SHOTS:
            warn(
                f"The default tolerance={default:g} is chemical accuracy in hartrees, and may take "
                f"about {forecast(default):.0e} shots here. Training goes on. If the energy has "
                f"other units, pass tolerance={suitable:g}, which may take about "
                f"{forecast(suitable):.0e}. Passing any tolerance or max_shots silences this."
            )
            return
