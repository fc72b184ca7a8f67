"""A QNode as an energy of one vector of parameters."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pennylane as qml

from ..circuits.gates import describe
from ..estimation.frame import in_frame
from ..estimation.linearised import Linearised, Summand
from ..estimation.survey import top_frequency
from ..support.bits import Array
from ..training.expansion import Expansion, expand
from ..training.search import Outline
from .tracing import flatten, linearised, require_known, value_of

_PROBE = 0.01  # the step to a second point, at which the circuit must be the same
_MOST_EXPANDED = 3000  # gates; the time grows with their square
_SAME = 1e-5  # admits single precision


class Objective:
    """Calls the QNode with parameters that are nested and typed like the user's."""

    def __init__(
        self,
        qnode: qml.QNode,
        params: Any,
        args: Sequence[Any],
        kwargs: Mapping[str, Any],
        separate: bool,
    ) -> None:
        self._qnode, self._args, self._kwargs, self._separate = qnode, args, dict(kwargs), separate
        self._leaves, self._structure = qml.pytrees.flatten(params)
        self.start = _checked(params, self._leaves)
        self._like, self._nest = flatten(params)
        self.frozen = np.zeros(len(self.start), bool)  # whose gates are left out while at 0

    def params(self, point: Array) -> Any:
        """Return a point as the user gave the start: nested alike, and of the same types."""
        parts = np.split(point, np.cumsum([qml.math.size(leaf) for leaf in self._leaves])[:-1])
        return qml.pytrees.unflatten(list(map(_like, parts, self._leaves)), self._structure)

    def at(self, point: Array, derivatives: bool) -> Linearised:
        omitted = self.frozen & (point == 0)
        if not derivatives and not omitted.any():
            return self._value_at(point)
        vector = qml.numpy.array(point)
        if qml.math.get_interface(self._like) not in ("numpy", "autograd"):
            vector = _like(point, self._like, trained=True)
        found = linearised(self._qnode, vector, self._arguments, self._kwargs, self._separate)
        return found._replace(summands=[summand.without(omitted) for summand in found.summands])

    def _arguments(self, vector: Any) -> list[Any]:
        return [self._nest(vector), *self._args]

    def _value_at(self, point: Array) -> Linearised:
        arguments = (self.params(point), *self._args)
        value, none = (
            value_of(self._qnode, arguments, self._kwargs, False),
            np.zeros((0, len(point))),
        )
        summands = [
            Summand(energy, weights[0], np.zeros((energy.rows, len(point))), [], none)
            for energy, weights, _ in value.contributions
        ]
        return Linearised(summands, value.constants[0], np.zeros(len(point)), self._separate)

    def outline(self) -> Outline:
        """Read the circuit at the start, and beside it, where no slope is 0 by chance."""
        step = _PROBE * np.random.default_rng(0).uniform(0.5, 1, len(self.start))
        here = self.at(self.start, True)
        _check_finite(here)
        try:
            beside = self.at(self.start + step, True)
            _check_finite(beside)
        except ValueError:  # the start may lie at the edge of a function's domain
            beside = here
        rates, gates, excitations = np.zeros(len(step)), np.zeros(len(step)), True
        for energy, _, _, slots, by_angle in beside.summands:
            speeds = np.abs(by_angle.T) * [top_frequency(energy, slot) for slot in slots]
            rates = np.maximum(rates, speeds.max(axis=1, initial=0))
            gates = np.maximum(gates, np.count_nonzero(speeds, axis=1))
            excitations &= all(describe(energy.operations[k]).exchanged for k, _ in slots)
        weighed = any(summand.by_weight.any() for summand in beside.summands)
        weighed |= bool(beside.constant_slopes.any())
        if not any(len(s.energy.planner.table) for s in beside.summands):
            raise ValueError("The QNode measures a constant, which takes no shots. Pass an energy.")
        if not rates.any() and not weighed:
            raise ValueError(
                "The energy does not depend on params, which is the QNode's first argument. Use it "
                "for the angles of gates, through functions of its own framework."
            )
        expansion = None if weighed or beside is here else self._expansion(here, beside, step)
        return Outline(self.start, rates, gates, excitations and not weighed, expansion)

    def _expansion(self, here: Linearised, beside: Linearised, step: Array) -> Expansion | None:
        """Expand around 0, if the angles are linear in the parameters and all else is Clifford."""
        if len(here.summands) != 1 or len(beside.summands) != 1:
            return None
        [first], [second] = here.summands, beside.summands
        energy, weights, _, slots, jacobian = first
        if not energy.planner.has_pauli_terms or not 0 < len(slots) <= _MOST_EXPANDED:
            return None
        if second.slots != slots or not np.allclose(second.by_angle, jacobian, _SAME, 0):
            return None
        for summand, point in ((first, self.start), (second, self.start + step)):
            angles = [summand.energy.operations[gate].data[place] for gate, place in slots]
            if not np.allclose(angles, jacobian @ point, _SAME, _SAME * _PROBE):
                return None
        framed = in_frame(energy, weights @ energy.coeffs, {gate for gate, _ in slots})
        return framed and expand(*framed, jacobian, self.start)


def _checked(params: Any, leaves: list[Any]) -> Array:
    remedy = "Pass the first values of the QNode's first argument, such as np.zeros(4)."
    for leaf in leaves:
        known = require_known(leaf) if hasattr(leaf, "shape") else np.asarray(leaf)
        if known.dtype.kind not in "fiu" or not np.isfinite(known).all():
            raise ValueError(f"params={params!r:.60} are not all finite real numbers. {remedy}")
    if not sum(map(qml.math.size, leaves)):
        raise ValueError(f"params={params!r:.60} holds no number. {remedy}")
    return np.concatenate([require_known(leaf).ravel() for leaf in leaves]).astype(float)


def _check_finite(found: Linearised) -> None:
    for energy, weights, by_weight, slots, by_angle in found.summands:
        angles = [energy.operations[gate].data[place] for gate, place in slots]
        if not all(np.isfinite(v).all() for v in (angles, weights, by_weight, by_angle)):
            raise ValueError(
                "At params, an angle or a coefficient, or its derivative, is not finite. Start "
                "from another point."
            )


def _like(values: Array, leaf: Any, trained: bool = False) -> Any:
    """Give numbers a leaf's shape, framework and precision. Whole numbers become floats."""
    shaped, interface = values.reshape(qml.math.shape(leaf)).copy(), qml.math.get_interface(leaf)
    if "float" in (name := qml.math.get_dtype_name(leaf)):
        shaped = shaped.astype(name if name != "bfloat16" else "float32")
    if interface == "autograd":
        return qml.numpy.array(shaped, requires_grad=leaf.requires_grad)
    if interface == "numpy":
        return shaped if isinstance(leaf, np.ndarray) else float(shaped)
    converted = qml.math.convert_like(shaped, leaf)
    if interface == "torch":
        converted.requires_grad_(trained or leaf.requires_grad)
    return converted
