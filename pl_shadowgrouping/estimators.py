"""`estimate`, `estimate_gradient` and `dry_run`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Unpack

import numpy as np
import pennylane as qml

from .backends.backend import Cost
from .estimation.combination import Combination
from .estimation.goals import ErrorGoal
from .estimation.rounds import MeasuringSetup, experiments_of, measure_in_rounds, measure_once
from .options import MeasuringOptions, with_options
from .statistics.estimate import Estimate
from .support.checks import check_count, warn
from .support.versions import explaining_new_jax
from .workflow.call import check_qnode, check_returns_energies, set_up_call
from .workflow.pipeline_pass import value_of
from .workflow.qnode import for_call, merged_request
from .workflow.request import Request
from .workflow.tracing import gradient_of
from .workflow.vectors import Argnums, as_vector, flatten

DEFAULT_MAX_SHOTS = 10**8
_ROUNDS_OPTIONS = ("precision", "std_error", "max_shots")


class Estimator:
    """What `estimate` and `estimate_gradient` return. Call it as the QNode, for an `Estimate`.

    Each call takes new shots. It runs eagerly, and so not under ``jax.jit`` or ``qml.qjit``.

    Attributes:
        partial_estimate: With ``precision`` or ``std_error``, the estimate after the last full
            round. It is what remains if a later round fails.

    >>> @qml.qnode(qml.device("default.qubit", seed=1))
    ... def energy(angle):
    ...     qml.RY(angle, 0)
    ...     return qml.expval(qml.X(0) + qml.Z(0))
    >>> estimator = estimate(energy, std_error=0.02)
    >>> isinstance(estimator, Estimator)
    True
    >>> [estimator(angle).std_error <= 0.02 for angle in (0.4, 0.8)]
    [True, True]
    """

    def __init__(
        self, qnode: qml.QNode, combine: Callable[..., Combination], options: Mapping[str, object]
    ) -> None:
        check_returns_energies(qnode)
        options = dict(options)
        precision, std_error, max_shots = map(options.pop, _ROUNDS_OPTIONS)
        request = merged_request(qnode, options, _ROUNDS_OPTIONS)
        self._goal = goal = ErrorGoal.parse(precision, std_error)
        if goal is None and max_shots is not None:
            raise ValueError(
                f"max_shots={max_shots!r} limits the rounds of precision= or std_error=, and "
                "neither is given. For a fixed budget, use qml.set_shots."
            )
        if goal is not None and request.plan is not None:
            raise ValueError(
                f"{goal} plans each round anew, so it cannot use plan=. Pass plan=None, or make "
                "the plan with make_plan(H, precision=...)."
            )
        self._max_shots = check_count(
            "max_shots", DEFAULT_MAX_SHOTS if max_shots is None else max_shots
        )
        self._request, self._combine = request, combine
        self._qnode = qnode.update_shots(qnode.shots)  # a copy, which later changes do not reach
        self.partial_estimate: Estimate | None = None

    def _prepare(
        self, request: Request, args: Sequence[object], kwargs: Mapping[str, object]
    ) -> tuple[MeasuringSetup, Combination]:
        request = replace(request, may_be_complex=True)
        call = set_up_call(self._qnode, request, open_budget=self._goal is not None)
        return call.setup, self._combine(call.qnode, args, kwargs, call.separate)

    @explaining_new_jax()
    def __call__(self, *args: object, **kwargs: object) -> Estimate:
        setup, combination = self._prepare(self._request, args, kwargs)
        if self._goal is None:
            return measure_once(setup, combination)
        self.partial_estimate = None
        rounds = measure_in_rounds(setup, combination, self._goal, self._max_shots)
        try:
            with setup.backend.serving():
                for latest in rounds:
                    self.partial_estimate = latest
        except BaseException as error:
            vars(error)["partial_estimate"] = self.partial_estimate
            if self.partial_estimate is not None:
                error.add_note(
                    f"The finished rounds gave {self.partial_estimate}. It is the attribute "
                    "partial_estimate of this exception and of the estimator."
                )
            raise
        _warn_if_short(latest, self._goal, self._max_shots, setup.options.calibration is not None)
        return latest


def _warn_if_short(result: Estimate, goal: ErrorGoal, max_shots: int, calibrated: bool) -> None:
    bound, error = (np.max(flatten(field)[0]) for field in (result.error_bound, result.std_error))
    if bound > goal.precision:
        reached = f"an error bound of {bound:.3g}, short of precision={goal.precision:g}"
    elif error > goal.std_error:
        reached = f"a standard error of {error:.3g}, short of std_error={goal.std_error:g}"
    else:
        return
    remedy = ", or the shots of calibration=, whose own noise is part of it" if calibrated else ""
    warn(
        f"The measurement ended after {result.shots:_} shots at {reached}. The estimate is valid; "
        f"to go further, raise max_shots={max_shots:_}{remedy}."
    )


@with_options(MeasuringOptions)
def estimate(
    qnode: qml.QNode,
    *,
    std_error: float | None = None,
    precision: float | None = None,
    max_shots: int | None = None,
    **options: Unpack[MeasuringOptions],
) -> Estimator:
    """Return a function that measures the QNode's expectation values, with error bars.

    The values share the shots, and `Estimate.covariance` tells how they vary together. An operator
    that is not Hermitian gives a complex value, whose errors are distances in the plane.

    Args:
        qnode: A plain QNode, or one under `shadow_grouping`, whose options are then the defaults.
        std_error: Ignore the QNode's shots, and measure in rounds until ``std_error`` is at most
            this. If a round fails, the exception's ``partial_estimate`` holds the earlier ones.
        precision: The same for the proven ``error_bound``. With both, both are met.
        max_shots: The most shots that all rounds may take together; 10**8 by default.

    >>> @qml.qnode(qml.device("default.qubit", seed=1))
    ... def energy(angle):
    ...     qml.RY(angle, 0)
    ...     return qml.expval(qml.X(0) + qml.Z(0))
    >>> result = estimate(energy, precision=0.01, confidence=0.99)(0.8)
    >>> abs(result.value - float(energy(0.8))) <= result.error_bound <= 0.01
    True
    """
    limits = {"precision": precision, "std_error": std_error, "max_shots": max_shots}
    return Estimator(qnode, value_of, {**options, **limits})


@with_options(MeasuringOptions)
def estimate_gradient(
    qnode: qml.QNode,
    *,
    argnums: int | Sequence[int] | None = None,
    std_error: float | None = None,
    precision: float | None = None,
    max_shots: int | None = None,
    **options: Unpack[MeasuringOptions],
) -> Estimator:
    """Return a function that measures an energy's gradient by the shift rule, with error bars.

    It runs the same shifted circuits as autodiff does. The value and both errors are NumPy arrays
    shaped like the parameters, and each component's bound holds by itself.

    Args:
        qnode: A plain or transformed QNode that returns one expectation value.
        argnums: The arguments to differentiate; by default those with ``requires_grad``, or else
            the first. Several give tuples.
        std_error: As for `estimate`, for every component. One that is done gets no more shots.
        precision: The same for the proven ``error_bound`` of every component.
        max_shots: As for `estimate`.

    >>> @qml.set_shots(10_000)
    ... @qml.qnode(qml.device("default.qubit", seed=1))
    ... def energy(angles):
    ...     qml.RY(angles[0], 0)
    ...     qml.RY(angles[1], 1)
    ...     return qml.expval(qml.X(0) + qml.Z(1))
    >>> result = estimate_gradient(energy)(qml.numpy.array([0.0, 0.5]))
    >>> result.value.round(1), result.shots
    (array([ 1. , -0.5]), 20000)
    """
    limits = {"precision": precision, "std_error": std_error, "max_shots": max_shots}
    return Estimator(qnode, partial(gradient_of, argnums=argnums), {**options, **limits})


@with_options(MeasuringOptions)
def dry_run(
    qnode: qml.QNode | Estimator,
    gradient: bool = False,
    *,
    argnums: int | Sequence[int] | None = None,
    **options: Unpack[MeasuringOptions],
) -> Callable[..., Cost]:
    """Return a function that tells what a call would send to the device, and sends nothing.

    Circuits that an interrupted call has finished are not counted.

    Args:
        qnode: A QNode under `shadow_grouping`, or one to be taken as if it were, or a function from
            `estimate` or `estimate_gradient` without `precision` and `std_error`.
        gradient: Whether to count a call of ``qml.grad`` or its like, which runs the energy too.
        argnums: The arguments to differentiate, as for `estimate_gradient`.

    >>> @qml.set_shots(1000)
    ... @qml.qnode(qml.device("default.qubit"))
    ... def energy(angle):
    ...     qml.RY(angle, 0)
    ...     return qml.expval(qml.X(0) + qml.Z(0))
    >>> cost = dry_run(energy, gradient=True)(0.8)
    >>> cost.circuits, cost.shots
    (6, 3000)
    """
    if gradient not in (True, False):
        raise ValueError(f"gradient={gradient!r:.60} is unknown. Pass True or False.")
    if isinstance(qnode, Estimator):
        if gradient or argnums is not None or options or qnode._goal is not None:
            raise ValueError(
                "dry_run takes an estimator as it is, and without precision= or std_error=, whose "
                "rounds depend on the outcomes; max_shots limits those. Pass the options to the "
                "estimator."
            )
        return partial(_estimator_cost, qnode)
    check_qnode(qnode)
    request = merged_request(qnode, options, ("gradient", "argnums"))
    return partial(_qnode_cost, qnode, request, bool(gradient), argnums)


@explaining_new_jax()
def _estimator_cost(estimator: Estimator, /, *args: object, **kwargs: object) -> Cost:
    bill = Cost()
    setup, combination = estimator._prepare(
        estimator._request.executed_with(bill=bill), args, kwargs
    )
    setup.backend.runs(experiments_of(setup, combination))
    return bill


@explaining_new_jax()
def _qnode_cost(
    qnode: qml.QNode,
    request: Request,
    gradient: bool,
    argnums: Argnums,
    /,
    *args: object,
    **kwargs: object,
) -> Cost:
    """Make the real call, on a backend that only counts."""
    if not qnode.shots:
        raise ValueError("The QNode has no shots to count. Give it a budget with qml.set_shots.")
    bill = Cost()
    node = for_call(qnode, request.executed_with(bill=bill))
    with np.errstate(all="ignore"):
        if gradient:
            point, _, arguments = as_vector(args, argnums)
            qml.math.grad(lambda x: qml.math.sum(flatten(node(*arguments(x), **kwargs))[0]))(point)
        else:
            node(*args, **kwargs)
    return bill
