"""The options of the public functions: their types, their defaults and what they mean.

Editors and mypy read the classes below. `with_options` shows the same to `help` and `inspect`.
"""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Literal, TypedDict, TypeVar

from pennylane.operation import Operator

from .plan import Plan
from .readout.rates import Calibration
from .statistics.estimate import Estimate
from .support.bits import Array
from .support.signatures import Default, spell_out


class PlanOptions(TypedDict, total=False):
    """The options that choose the circuits. `make_plan` takes these alone."""

    max_circuits: Annotated[int | Literal["auto"] | None, Default("auto")]
    """A cap on the number of distinct circuits. The default, "auto", is 1.45 times the fewest
    circuits found that measure every term. None runs the paper's Algorithm 1, shot by shot."""

    weight: Annotated[
        Literal["bernstein", "derandomization"] | Callable[[Array, Array], Array],
        Default("bernstein"),
    ]
    """The weight by which Algorithm 1 ranks the terms. The default, "bernstein", is the one that
    the paper prints. A function takes the arrays ``(abs_coeffs, hits)`` and returns a weight of 0
    or more for each term."""

    truncate: Annotated[bool, Default(False)]
    """Whether to drop the terms that get too few shots to be worth measuring, by the paper's
    criterion. This accepts a bias, which the error bound includes. The default is False."""

    confidence: Annotated[float, Default(0.95)]
    """The probability with which error bounds hold. The default is 0.95."""

    shot_unit: Annotated[int, Default(1)]
    """The shots of every circuit are a multiple of this, and the budget must be one too. The
    default is 1."""

    commutation: Annotated[Literal["qubitwise", "full"], Default("qubitwise")]
    """The default, "qubitwise", reads each qubit alone. "full" allows readout circuits of H, S and
    CNOT gates, which measure more terms at a time."""

    reference: Annotated[Sequence[complex] | Array | Estimate | None, Default(None)]
    """What is known of the state, by which the plan is tuned: bits, a state vector or a density
    matrix over the Hamiltonian's sorted wires, or an earlier `Estimate`. A wrong reference costs
    shots but causes no bias. The default is None."""

    symmetry: Annotated[Literal["auto"] | Mapping[Operator, float] | None, Default(None)]
    """The numbers that the circuit conserves, such as that of the particles. "auto" proves them
    from the circuit, and ``{operator: value}`` declares them; `make_plan` takes only the second.
    The default is None, except in `minimize`, where it is "auto"."""

    shot_range: Annotated[Literal["auto"] | tuple[int | None, int | None], Default("auto")]
    """The least and the most shots of one circuit, either of which may be None. The default,
    "auto", asks the device."""

    calibration: Annotated[Calibration | None, Default(None)]
    """A result of `calibrate`, by which readout errors are corrected. The default is None."""


class MeasuringOptions(PlanOptions, total=False):
    """The options of every function that runs a QNode."""

    mitigation: Annotated[Literal["auto", "twin", "extrapolation"] | None, Default(None)]
    """How the noise of the gates is corrected, within the same budget. "twin" compares with the
    circuit at angles of 0, and suits states near a basis state. "extrapolation" amplifies the
    noise, and suits any circuit. "auto" picks one before any shot. The default is None."""

    shifts: Annotated[Literal["auto", "separate"], Default("auto")]
    """The default, "auto", shifts gates together where their light cones allow it. "separate"
    shifts each gate alone, with all terms and equal shots."""

    checkpoint: Annotated[str | os.PathLike[str] | None, Default(None)]
    """A file in which finished circuits survive a failure or a kill, so that the same call pays
    only for the rest. It needs a QNode. The default is None."""

    plan: Annotated[Plan | None, Default(None)]
    """A `Plan` to use in place of making one. The default is None."""

    simulate: Annotated[Literal["auto", False], Default("auto")]
    """The default, "auto", draws all shots from one state vector where the device is a simulator.
    False runs one tape for each setting there too."""


_Function = TypeVar("_Function", bound=Callable[..., object])


def with_options(options: type, **defaults: object) -> Callable[[_Function], _Function]:
    """Spell out a function's ``**options``, some of which may have `defaults` of their own."""

    def decorate(function: _Function) -> _Function:
        spell_out(function, options, (PlanOptions, MeasuringOptions), defaults)
        return function

    return decorate
