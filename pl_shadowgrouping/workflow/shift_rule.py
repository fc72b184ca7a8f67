"""A gradient as weighted sums of independent energy estimations, by the parameter-shift rule."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from ..paulis.operators import is_traced
from ..support.bits import Array
from ..support.checks import is_integer
from . import postselection
from .forms import Form, Source, Trace, flatten, require_known

_DECOMPOSE = qml.transform(qml.gradients.param_shift.expand_transform)


def gradient_form(qnode: qml.QNode, args: Any, kwargs: Any, argnums: Any) -> Form:
    """Apply the chain rule to Σ_r weight_r(x) · row_r(gate parameters(x))."""
    chosen = _choose(args, argnums)
    single = len(chosen) == 1 and not isinstance(argnums, Sequence)
    point, nest = flatten(args[chosen[0]] if single else tuple(args[k] for k in chosen))
    require_known(point)
    if qml.math.get_interface(point) in ("numpy", "autograd"):
        point = qml.numpy.array(point, dtype=float, requires_grad=True)
    seen: dict[str, Any] = {}

    def classical_part(vector: Any) -> Any:
        replaced = dict(zip(chosen, [nest(vector)] if single else nest(vector), strict=True))
        trace = Trace(
            qnode, [replaced.get(k, arg) for k, arg in enumerate(args)], kwargs, _DECOMPOSE
        )
        probed = trace.probe()
        if qml.math.shape(probed)[1] != 1:
            raise ValueError(
                f"The QNode returns {qml.math.shape(probed)[1]} values, but estimate_gradient "
                "takes one energy. Use one qml.expval, without broadcasting or a shot vector."
            )
        trained = {
            (index, place): value
            for index, tape in enumerate(trace.tapes)
            for place, value in enumerate(tape.get_parameters(trainable_only=False))
            if is_traced(value)
        }
        if any(qml.math.ndim(value) for value in trained.values()):
            raise ValueError("A gate has a trainable array, which has no shift rule. Decompose it.")
        if is_traced(vector):
            seen.update(
                sources=trace.sources(), weights=require_known(probed), trained=list(trained)
            )
        # The last part ties the result to the vector even if nothing else depends on it.
        return flatten([probed, *trained.values(), vector[0]])[0]

    jacobian = require_known(qml.math.jacobian(classical_part)(point)).astype(float)
    weights = seen["weights"][1:, 0]
    by_weight, by_gate = jacobian[1 : 1 + len(weights)], jacobian[1 + len(weights) : -1]
    sources, blocks, start = [], [np.empty((0, len(point)))], 0
    for index, source in seen["sources"]:
        rows, start = slice(start, start + len(source.offsets)), start + len(source.offsets)
        if by_weight[rows].any():  # trainable coefficients
            sources.append(source)
            blocks.append(by_weight[rows])
        slopes = {
            place: slope
            for (tape, place), slope in zip(seen["trained"], by_gate, strict=True)
            if tape == index and slope.any()
        }
        for operations, slope in _shifts(source, slopes) if weights[rows].any() else ():
            sources.append(replace(source, operations=operations))
            blocks.append(np.outer(weights[rows], slope))
    return Form(sources, np.concatenate(blocks).T, jacobian[0], nest)


def _choose(args: Sequence[Any], argnums: Any) -> list[int]:
    if argnums is None:
        leaves = [qml.pytrees.flatten(arg)[0] for arg in args]
        argnums = [k for k, parts in enumerate(leaves) if any(map(_is_marked, parts))] or 0
    chosen = list(argnums) if isinstance(argnums, Sequence) else [argnums]
    valid = all(is_integer(k) and 0 <= k < len(args) for k in chosen)
    if not chosen or not valid or len(set(chosen)) < len(chosen):
        raise ValueError(
            f"argnums={argnums!r} does not pick from the {len(args)} positional arguments. Pass "
            "the parameters by position, and the index of each to differentiate."
        )
    return chosen


def _is_marked(leaf: Any) -> bool:
    return bool(getattr(leaf, "requires_grad", False))


def _shifts(source: Source, slopes: dict[int, Array]) -> list[tuple[Sequence[Any], Array]]:
    """Return each shifted circuit, and its weight in every component of the gradient."""
    if not slopes or not len(source.planner.table):
        return []
    if postselection.postselects(source.operations):
        raise ValueError(f"estimate_gradient has no bound to give. {postselection.PROBLEM}")
    with qml.QueuingManager.stop_recording():
        measurement = qml.measurements.ExpectationMP(wires=qml.wires.Wires(list(source.wires)))
    tape = QuantumScript(source.operations, [measurement], trainable_params=list(slopes))
    # Finite differences would add a bias that no bound covers.
    shifted, combine = qml.gradients.param_shift.tape_transform(tape, fallback_fn=None)
    if not shifted:
        return []
    rule = combine(tuple(np.eye(len(shifted))))
    rows = [np.broadcast_to(row, len(shifted)) for row in (rule if len(slopes) > 1 else [rule])]
    weights = np.transpose(rows) @ np.array(list(slopes.values()))
    return [(tape.operations, slope) for tape, slope in zip(shifted, weights, strict=True)]
