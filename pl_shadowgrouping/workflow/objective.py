"""A QNode or a cost function, as an energy of one vector of parameters."""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cached_property

import numpy as np
import pennylane as qml
from pennylane.typing import TensorLike

from ..estimation.linearised import LinearisedCost, LinearisedEnergy
from ..support.bits import Array
from .call import EagerCall, check_qnode, check_returns_energies, set_up_call
from .cost import CostArguments, QNodeCost, TracedCost
from .cost_affine import AffineCircuit, TracedPoint
from .cost_facts import constants_differ, gate_numbers, influence, probe_step, read_cost
from .cost_function import FunctionCost
from .parameters import Parameters
from .qnode import merged_request
from .tracing import DECOMPOSE, linearised_pass
from .vectors import require_known

_TRACE_THEM = (
    "Compute with the functions of its framework, which for NumPy are those of qml.numpy or "
    "qml.math, and without float(), item() or assignment into an array."
)


def objective_of(
    function: Callable[..., object],
    trained: Sequence[object],
    args: Sequence[object] = (),
    kwargs: Mapping[str, object] | None = None,
    options: Mapping[str, object] | None = None,
    other_options: Collection[str] = (),
) -> "Objective":
    """Check and read a QNode or a cost function. A misspelt option may mean an `other` one."""

    def set_up(qnode: qml.QNode) -> EagerCall:
        check_returns_energies(qnode)
        request = merged_request(qnode, options or {}, other_options).with_default_symmetry()
        return set_up_call(qnode, request, open_budget=True)

    if not callable(function) or type(function).__name__ == "QJIT":
        check_qnode(function)
    arguments, start = CostArguments.checked(function, trained, args, kwargs)
    parameters = Parameters(start)
    if isinstance(function, qml.QNode):
        return Objective(QNodeCost(function, arguments, set_up), parameters)
    as_floats = parameters.like_given(parameters.start)
    return Objective(FunctionCost(function, arguments, set_up, as_floats), parameters)


class Objective:
    """Calls the cost at a point, which holds only the parameters that the cost depends on.

    Making one reads the cost at the start and beside it, and refuses what cannot be trained.
    """

    def __init__(self, cost: TracedCost, parameters: Parameters) -> None:
        self._cost, self._parameters = cost, parameters
        self.setup, start = cost.call.setup, parameters.start
        try:
            here = self._traced(start, True)
        except Exception:
            self._check_traceable()
            raise
        step = probe_step(len(start))
        self._neighbours: list[TracedPoint] = []
        if beside := self._probe(step):
            cost.check(parameters.like_given(start + step))
            further = self._probe(2 * step)
            # A circuit that is drawn at random differs from itself as well.
            if constants_differ(beside, further) and not constants_differ(
                beside, self._probe(step)
            ):
                raise ValueError(
                    "An angle, a coefficient or a classical term changes with params, but autodiff "
                    f"finds no derivative of it. {_TRACE_THEM}"
                )
            if further:
                near, far = start + step, start + 2 * step
                self._neighbours = [TracedPoint(near, beside), TracedPoint(far, further)]
        self.facts, self._used, self.trains_coeffs = read_cost(start, here, beside, self._probe)

    @property
    def is_one_state(self) -> bool:
        return self._cost.is_one_state

    @cached_property
    def has_curved_angles(self) -> bool:
        if not self._neighbours:
            return True
        near, far = (influence(traced.cost).rates for traced in self._neighbours)
        return not np.array_equal(near, far)

    def params(self, point: Array) -> object:
        """Return a point as the user gave the start: nested alike, and of the same types."""
        return self._parameters.like_given(self._whole(point))

    def at(self, point: Array, derivatives: bool, frozen: Array) -> LinearisedCost:
        """Return the cost without the gates of the `frozen` parameters that are at 0."""
        with np.errstate(all="ignore"):
            moved = self._affine.at(self._whole(point)) if self._affine else None
        if moved is None:
            return self.traced_at(point, derivatives, frozen)
        return moved.of(self._used).without(frozen & (point == 0))

    def traced_at(self, point: Array, derivatives: bool, frozen: Array) -> LinearisedCost:
        """The same, with nothing taken over from another point."""
        omitted = frozen & (point == 0)
        found = self._traced(self._whole(point), derivatives or bool(omitted.any()))
        return found.of(self._used).without(omitted)

    def rates_at(self, point: Array) -> Array:
        found = self._probe(self._whole(point) - self._parameters.start)
        return influence(found.of(self._used)).rates if found else np.zeros(len(point))

    @cached_property
    def _affine(self) -> AffineCircuit | None:
        if not self._neighbours or self.trains_coeffs:
            return None
        return AffineCircuit.of(self._cost, self._parameters, *self._neighbours)

    def _whole(self, point: Array) -> Array:
        whole = self._parameters.start.copy()
        whole[self._used] = point
        return whole

    def _traced(self, whole: Array, derivatives: bool) -> LinearisedCost:
        with np.errstate(all="ignore"):
            found = self._linearised(whole) if derivatives else self._value_at(whole)
        if any(np.iscomplexobj(summand.weights) for summand in found.summands):
            raise ValueError(
                "The QNode's value is complex, so it has no minimum. Measure a Hermitian operator, "
                "such as (H + qml.adjoint(H)) / 2."
            )
        if not _is_finite(found):
            raise ValueError(
                f"At params={self._parameters.like_given(whole)!r:.200}, an angle, a coefficient "
                "or a classical term, or its derivative, is not finite. Start from another point, "
                "or write the QNode so that it takes any real numbers."
            )
        return found

    def _linearised(self, whole: Array) -> LinearisedCost:
        cost, parameters = self._cost, self._parameters
        return linearised_pass(
            lambda vector: cost.trace(parameters.nested(vector), DECOMPOSE),
            parameters.traceable(whole),
            cost.call.separate,
        )

    def _value_at(self, whole: Array) -> LinearisedCost:
        trace = self._cost.trace(self._parameters.like_given(whole))
        # The traces with derivatives have shown that the imaginary part is a rounding error.
        probed = require_known(trace.probe()).real.astype(float)[:, 0]
        weights, size = probed[1:], len(whole)
        summands = [
            LinearisedEnergy(
                energy, weights[rows], np.zeros((energy.rows, size)), [], np.zeros((0, size))
            )
            for _, rows, energy in trace.energies()
        ]
        constant = probed[0] + weights @ trace.offsets
        return LinearisedCost(summands, constant, np.zeros(size), self._cost.call.separate)

    def _probe(self, step: Array) -> LinearisedCost | None:
        try:
            return self._traced(self._parameters.start + step, True)
        except ValueError:  # the start may lie near the edge of a function's domain
            return None

    def _check_traceable(self) -> None:
        """Tell apart a cost that runs with numbers, but not with their stand-ins in autodiff."""
        cost, parameters = self._cost, self._parameters

        def built(vector: TensorLike) -> TensorLike:
            cost.tapes(parameters.nested(vector))
            return vector[:1]

        with np.errstate(all="ignore"):
            try:
                cost.tapes(parameters.like_given(parameters.start))
            except Exception:
                return
            try:
                qml.math.jacobian(built)(parameters.traceable(parameters.start))
            except Exception as error:
                raise TypeError(
                    f"The cost runs, but cannot be differentiated by params. {_TRACE_THEM}"
                ) from error


def _is_finite(found: LinearisedCost) -> bool:
    numbers = [np.append(found.constant, found.constant_slopes)]
    for summand in found.summands:
        numbers += [summand.weights, summand.by_weight, summand.by_angle, *gate_numbers(summand)]
    return all(np.isfinite(own).all() for own in numbers)
