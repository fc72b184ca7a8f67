"""`minimize`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Unpack

import pennylane as qml

from .estimators import DEFAULT_MAX_SHOTS
from .minimum import Minimum, Round
from .options import MeasuringOptions, with_options
from .support.checks import check_count, check_precision
from .support.versions import explaining_new_jax
from .training.budget import TrainingLimits
from .training.run import TrainingRun
from .workflow.objective import objective_of

DEFAULT_TOLERANCE = 1.6e-3
_OWN_OPTIONS = ("tolerance", "max_shots", "max_rounds", "args", "kwargs", "callback")


@with_options(MeasuringOptions, symmetry="auto")
@explaining_new_jax()
def minimize(
    qnode: qml.QNode | Callable[..., object],
    params: object,
    *more_params: object,
    tolerance: float | None = None,
    max_shots: int | None = None,
    max_rounds: int | None = None,
    args: Sequence[object] = (),
    kwargs: Mapping[str, object] | None = None,
    callback: Callable[[Round], object] | None = None,
    **options: Unpack[MeasuringOptions],
) -> Minimum:
    """Find the lowest energy near `params`, choosing every step and its shots, and measure it.

    Args:
        qnode: The cost. It is a plain or decorated QNode that returns one expectation value, or a
            function that adds up the energies of decorated QNodes and classical terms. The QNodes'
            own shots are ignored.
        params: The start of the cost's first argument, of any shape and framework. Numbers that
            the cost does not depend on stay as they are. So do arrays with
            ``requires_grad=False``, if others require a gradient.
        *more_params: The starts of its next arguments, which are trained too.
        tolerance: Training stops once the energy still to be gained nearby is estimated to be
            below this, and the final energy is measured to this standard error. It is in the
            Hamiltonian's units, and is 1.6e-3 unless `max_shots` is given.
        max_shots: The most shots of the whole run, 10**8 by default. Without a `tolerance`, the
            run is planned to spend all of them.
        max_rounds: The most times that training waits for the device. The rounds are planned for
            it, and the final energy then takes one round more.
        args: The cost's further positional arguments, which are not trained.
        kwargs: Its keyword arguments, which are not trained either.
        callback: A function that is given each `Round`. It may raise StopIteration to end the
            training there, and the final energy is still measured.

    >>> @qml.qnode(qml.device("default.qubit", seed=1))
    ... def energy(angle):
    ...     qml.RY(angle, 0)
    ...     return qml.expval(qml.X(0) + qml.Z(0))
    >>> result = minimize(energy, 2.0, tolerance=0.005)
    >>> result.converged, round(result.energy.value, 1)
    (True, -1.4)
    """
    if callback is not None and not callable(callback):
        raise TypeError(
            f"callback={callback!r:.60} is not a function. Pass one that takes a round."
        )
    limits = _checked_limits(tolerance, max_shots, max_rounds)
    objective = objective_of(qnode, (params, *more_params), args, kwargs, options, _OWN_OPTIONS)
    return TrainingRun(objective, objective.setup, limits, callback).finish()


def _checked_limits(
    tolerance: float | None, max_shots: int | None, max_rounds: int | None
) -> TrainingLimits:
    is_default = tolerance is None and max_shots is None
    if is_default:
        tolerance = DEFAULT_TOLERANCE
    return TrainingLimits(
        None if tolerance is None else check_precision(tolerance, "tolerance"),
        DEFAULT_MAX_SHOTS if max_shots is None else check_count("max_shots", max_shots),
        None if max_rounds is None else check_count("max_rounds", max_rounds),
        is_default,
    )
