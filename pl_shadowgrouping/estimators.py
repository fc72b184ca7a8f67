"""`estimate` and `estimate_gradient`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import pennylane as qml

from .statistics.estimate import Estimate
from .support.checks import check_count, check_precision
from .workflow.forms import Form, value_form
from .workflow.measurement import check_eager
from .workflow.qnode import merged_request, with_request
from .workflow.rounds import measure_in_rounds
from .workflow.sampling import Sampler, measure_once
from .workflow.shift_rule import gradient_form

DEFAULT_MAX_SHOTS = 10**8


class Estimator:
    """Call it with the QNode's arguments to get an `Estimate`.

    Attributes:
        partial_estimate: With `precision`, the estimate after the last round that finished.
    """

    def __init__(
        self,
        qnode: qml.QNode,
        make_form: Callable[[qml.QNode, Any, Any], Form],
        precision: float | None,
        max_shots: int | None,
        options: Mapping[str, Any],
    ) -> None:
        if not isinstance(qnode, qml.QNode):
            raise TypeError(
                f"qnode={qnode!r:.60} is not a QNode. Pass one that returns qml.expval."
            )
        if qnode.compile_pipeline.has_final_transform:
            raise ValueError(
                f"qnode ends in {qnode.compile_pipeline[-1]}, so it returns no energy. Pass the "
                "QNode without it, to estimate or to estimate_gradient."
            )
        request = merged_request(qnode, options, ("precision", "max_shots"))
        if precision is None and max_shots is not None:
            raise ValueError(
                f"max_shots={max_shots!r} limits the rounds of precision=, which is not given. "
                "For a fixed budget, use qml.set_shots."
            )
        if precision is not None and request.plan is not None:
            raise ValueError(
                f"precision={precision!r} plans each round anew, so it cannot use plan=. Pass "
                "plan=None, or make the plan with make_plan(H, precision=...)."
            )
        self._precision = None if precision is None else check_precision(precision)
        self._max_shots = check_count(
            "max_shots", DEFAULT_MAX_SHOTS if max_shots is None else max_shots
        )
        self._options, self._make_form = request.options, make_form
        self._qnode = with_request(qnode, replace(request, open_budget=precision is not None))
        if precision is not None:
            self._qnode = self._qnode.update_shots(1)
        self.partial_estimate: Estimate | None = None

    def __call__(self, *args: Any, **kwargs: Any) -> Estimate:
        check_eager()
        sampler = Sampler(self._qnode, self._make_form(self._qnode, args, kwargs))
        if self._precision is None:
            return measure_once(sampler, self._options.confidence)
        self.partial_estimate = None
        try:
            for latest in measure_in_rounds(
                sampler, self._options, self._precision, self._max_shots
            ):
                self.partial_estimate = latest
        except BaseException as error:
            vars(error)["partial_estimate"] = self.partial_estimate
            if self.partial_estimate is not None:
                error.add_note(
                    f"The finished rounds gave {self.partial_estimate}. It is the attribute "
                    "partial_estimate of this exception and of the estimator."
                )
            raise
        return latest


def estimate(
    qnode: qml.QNode,
    *,
    precision: float | None = None,
    max_shots: int | None = None,
    **options: Any,
) -> Estimator:
    """Return a function that measures the QNode's expectation values, with error bars.

    Args:
        qnode: A plain QNode, or one under `shadow_grouping`, whose options are then the defaults.
        precision: Ignore the QNode's shots, and measure in rounds until ``error_bound`` is at most
            this. If a round fails, the exception's ``partial_estimate`` holds the earlier ones.
        max_shots: The most shots that all rounds may take together; 10**8 by default.
        **options: As for `shadow_grouping`, `confidence` among them.

    >>> @qml.qnode(qml.device("default.qubit", seed=1))
    ... def energy(angle):
    ...     qml.RY(angle, 0)
    ...     return qml.expval(qml.X(0) + qml.Z(0))
    >>> result = estimate(energy, precision=0.01, confidence=0.99)(0.8)
    >>> abs(result.value - float(energy(0.8))) <= result.error_bound <= 0.01
    True
    """
    return Estimator(qnode, value_form, precision, max_shots, options)


def estimate_gradient(
    qnode: qml.QNode,
    *,
    argnums: int | Sequence[int] | None = None,
    precision: float | None = None,
    max_shots: int | None = None,
    **options: Any,
) -> Estimator:
    """Return a function that measures an energy's gradient by the shift rule, with error bars.

    Each shifted circuit takes the QNode's shots. The value and both errors are NumPy arrays shaped
    like the parameters, and each component's bound holds by itself.

    Args:
        qnode: A plain or transformed QNode that returns one expectation value.
        argnums: The arguments to differentiate; by default those with ``requires_grad``, or else
            the first. Several give tuples.
        precision: As for `estimate`, for every component.
        max_shots: As for `estimate`.
        **options: As for `shadow_grouping`.

    >>> @qml.set_shots(10_000)
    ... @qml.qnode(qml.device("default.qubit", seed=1))
    ... def energy(angles):
    ...     qml.RY(angles[0], 0)
    ...     qml.RY(angles[1], 1)
    ...     return qml.expval(qml.X(0) + qml.Z(1))
    >>> result = estimate_gradient(energy)(qml.numpy.array([0.0, 0.5]))
    >>> result.value.round(1), result.shots
    (array([ 1. , -0.5]), 40000)
    """
    return Estimator(qnode, partial(gradient_form, argnums=argnums), precision, max_shots, options)
