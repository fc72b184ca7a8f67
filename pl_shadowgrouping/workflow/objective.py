"""A QNode as an energy of one vector of parameters."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pennylane as qml

from ..circuits.gates import describe
from ..estimation.linearised import LinearisedCost, LinearisedEnergy
from ..gradients.experiments import Slot
from ..support.bits import Array
from ..training.expansion import Expansion, expand
from ..training.sampler import top_frequency
from ..training.search import AnsatzFacts
from ..training.tableau import in_frame
from .parameters import Parameters
from .tracing import linearised, value_of

_PROBE = 0.01  # the step to a second point, at which the circuit must be the same
_WIDENING, _WIDENINGS = 3.0, 9  # of that step, where angles are not linear in the parameters
_MOST_EXPANDED = 3000  # gates; the time grows with their square
_SAME = 1e-5  # admits single precision
_TRACE_THEM = (
    "Compute with the functions of its framework, which for NumPy are those of qml.numpy or "
    "qml.math, and without float(), item() or assignment into an array."
)


class Objective:
    """Calls the QNode at a point, which after `facts` holds only the parameters that matter."""

    def __init__(
        self,
        qnode: qml.QNode,
        params: Any,
        args: Sequence[Any],
        kwargs: Mapping[str, Any],
        separate: bool,
    ) -> None:
        self._qnode, self._args, self._kwargs, self._separate = qnode, args, dict(kwargs), separate
        self._parameters = Parameters(params)
        self._used = np.ones(len(self._parameters.start), bool)
        self.frozen = ~self._used  # whose gates are left out while at 0
        self.trains_coeffs = False

    @property
    def start(self) -> Array:
        return self._parameters.start[self._used]

    def params(self, point: Array) -> Any:
        """Return a point as the user gave the start: nested alike, and of the same types."""
        return self._parameters.like_given(self._whole(point))

    def at(self, point: Array, derivatives: bool) -> LinearisedCost:
        omitted = self.frozen & (point == 0)
        with np.errstate(all="ignore"):
            traced = derivatives or omitted.any()
            found = self._linearised(point) if traced else self._value_at(point)
        if not _is_finite(found):
            raise ValueError(
                f"At params={self.params(point)!r:.200}, an angle or a coefficient, or its "
                "derivative, is not finite. Start from another point, or write the QNode so that "
                "it takes any real numbers."
            )
        return found._replace(summands=[summand.without(omitted) for summand in found.summands])

    def _whole(self, point: Array) -> Array:
        whole = self._parameters.start.copy()
        whole[self._used] = point
        return whole

    def _arguments(self, vector: Any) -> list[Any]:
        return [self._parameters.nested(vector), *self._args]

    def _linearised(self, point: Array) -> LinearisedCost:
        vector = self._parameters.traceable(self._whole(point))
        found = linearised(self._qnode, vector, self._arguments, self._kwargs, self._separate)
        return found.of(self._used)

    def _value_at(self, point: Array) -> LinearisedCost:
        value = value_of(self._qnode, (self.params(point), *self._args), self._kwargs, False)
        none = np.zeros((0, len(point)))
        summands = [
            LinearisedEnergy(energy, weights[0], np.zeros((energy.rows, len(point))), [], none)
            for energy, weights, _ in value.contributions
        ]
        return LinearisedCost(summands, value.constants[0], np.zeros(len(point)), self._separate)

    def _probe(self, step: Array) -> LinearisedCost | None:
        try:
            return self.at(self.start + step, True)
        except ValueError:  # the start may lie near the edge of a function's domain
            return None

    def facts(self) -> AnsatzFacts:
        """Read the circuit at the start, and beside it, where no slope is 0 by chance."""
        step = _PROBE * np.random.default_rng(0).uniform(0.5, 1, len(self.start))
        try:
            here = self.at(self.start, True)
        except Exception:
            self._check_traceable()
            raise
        if beside := self._probe(step):
            self._check_all_traced(beside, step)
        near = beside or here
        if not any(len(summand.energy.planner.table) for summand in near.summands):
            raise ValueError("The QNode measures a constant, which takes no shots. Pass an energy.")
        rates, gates, weighed = self._influences(here, near, step)
        used, self.trains_coeffs = (rates > 0) | weighed, bool(weighed.any())
        if not used.any():
            raise ValueError(
                "The energy does not depend on params, which is the QNode's first argument. Use it "
                "for the angles of gates, through functions of its own framework."
            )
        self._used, self.frozen = used, self.frozen[used]
        if self.trains_coeffs:
            return AnsatzFacts(self.start, rates[used], gates[used])
        turned = (s.energy.operations[gate] for s in near.summands for gate, _ in s.slots)
        excitations = all(describe(gate).exchanged for gate in turned)
        expansion = beside and self._expansion(here.of(used), beside.of(used), step[used])
        return AnsatzFacts(self.start, rates[used], gates[used], excitations, expansion)

    def rates_at(self, point: Array) -> Array:
        found = self._probe(point - self.start)
        return _influence(found)[0] if found else np.zeros(len(point))

    def _check_traceable(self) -> None:
        """Tell apart a circuit that runs with numbers, but not with their stand-ins in autodiff."""

        def built(vector: Any) -> Any:
            self._qnode.construct(self._arguments(vector), self._kwargs)
            return vector[:1]

        with np.errstate(all="ignore"):
            try:
                self._qnode.construct((self.params(self.start), *self._args), self._kwargs)
            except Exception:
                return
            try:
                qml.math.jacobian(built)(self._parameters.traceable(self.start))
            except Exception as error:
                raise TypeError(
                    f"The QNode runs, but cannot be differentiated by params. {_TRACE_THEM}"
                ) from error

    def _check_all_traced(self, beside: LinearisedCost, step: Array) -> None:
        """A number that autodiff has lost sight of would seem to have no slope."""

        def differs(other: LinearisedCost | None) -> bool:
            left, right = _constants(beside), _constants(other or beside)
            return left.shape == right.shape and not np.allclose(left, right, _SAME, _SAME)

        # A circuit that is drawn at random differs from itself as well.
        if differs(self._probe(2 * step)) and not differs(self._probe(step)):
            raise ValueError(
                "An angle or a coefficient changes with params, but autodiff finds no derivative "
                f"of it. {_TRACE_THEM}"
            )

    def _influences(
        self, here: LinearisedCost, near: LinearisedCost, step: Array
    ) -> tuple[Array, Array, Array]:
        """Return `_influence`, with rates that hold for about a radian around the start.

        At x = 0, x² turns its gate so slowly that a step of 1/rate would turn it many times round.
        """
        rates, gates, weighed = _influence(near)
        unsure = ~np.isclose(_influence(here)[0], rates, _SAME, 0) | ((rates == 0) & ~weighed)
        for reach in step * _WIDENING ** np.arange(_WIDENINGS)[:, None]:
            if not (unsure := unsure & (rates * reach < 1)).any():
                break
            wider = _WIDENING * reach * unsure
            for far in filter(None, map(self._probe, (wider, -wider))):
                speeds, turned, weighs = _influence(far)
                rates = np.maximum(rates, unsure * np.minimum(speeds, 1 / reach))
                gates, weighed = np.maximum(gates, turned), weighed | weighs
        return rates, gates, weighed

    def _expansion(
        self, here: LinearisedCost, beside: LinearisedCost, step: Array
    ) -> Expansion | None:
        """Expand around 0, if the angles are linear in the parameters and all else is Clifford."""
        if len(here.summands) != 1 or len(beside.summands) != 1:
            return None
        [first], [second] = here.summands, beside.summands
        energy, weights, _, slots, jacobian = first
        if not energy.planner.has_pauli_terms or not 0 < len(slots) <= _MOST_EXPANDED:
            return None
        if second.slots != slots or not np.allclose(second.by_angle, jacobian, _SAME, 0):
            return None
        if not jacobian.any(axis=0).all():  # one acts only further away
            return None
        for summand, point in ((first, self.start), (second, self.start + step)):
            angles = [summand.energy.operations[gate].data[place] for gate, place in slots]
            if not np.allclose(angles, jacobian @ point, _SAME, _SAME * _PROBE):
                return None
        framed = in_frame(energy, weights @ energy.coeffs, {gate for gate, _ in slots})
        return framed and expand(*framed, jacobian, self.start)


def _influence(found: LinearisedCost) -> tuple[Array, Array, Array]:
    """Return each parameter's fastest rate, its number of gates, and whether it weighs a term."""
    rates, gates = np.zeros((2, len(found.constant_slopes)))
    weighed = found.constant_slopes != 0
    for energy, _, by_weight, slots, by_angle in found.summands:
        speeds = np.abs(by_angle.T) * [top_frequency(energy, slot) for slot in slots]
        rates = np.maximum(rates, speeds.max(axis=1, initial=0))
        gates = np.maximum(gates, np.count_nonzero(speeds, axis=1))
        weighed |= by_weight.any(axis=0)
    return rates, gates, weighed


def _gate_numbers(summand: LinearisedEnergy, left_out: Collection[Slot] = ()) -> Iterator[Array]:
    for gate, operation in enumerate(summand.energy.operations):
        for place, value in enumerate(operation.data):
            if (gate, place) not in left_out and np.asarray(value).dtype.kind in "fc":
                yield np.ravel(value)


def _constants(found: LinearisedCost) -> Array:
    """Return the gates' and the terms' numbers that have no derivative."""
    numbers = [np.zeros(0)]
    for summand in found.summands:
        if summand.weights.any():
            numbers += _gate_numbers(summand, set(summand.slots))
        if not summand.by_weight.any():
            numbers.append(summand.weights @ summand.energy.coeffs)
    return np.concatenate(numbers)


def _is_finite(found: LinearisedCost) -> bool:
    return all(
        np.isfinite(numbers).all()
        for s in found.summands
        for numbers in (s.weights, s.by_weight, s.by_angle, *_gate_numbers(s))
    )
