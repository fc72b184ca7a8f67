"""Exact shift rules, and decomposing gates until they have one."""

import sys
import warnings
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import NoReturn

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from ..circuits import gates
from ..circuits.opening import pieces
from ..paulis.operators import is_traced, known_value
from ..support import versions
from ..support.bits import Array

# Rows (c, a, s): the derivative is Σ c · E(aθ + s).
Rule = tuple[tuple[float, float, float], ...]

# No rule has Σ|c| below the highest frequency, and one far above it multiplies the shot noise.
_MOST_WEIGHT = 10
_TOLERANCE = 1e-6
_MAX_FREQUENCIES = 128
# These find angles from the sizes and phases of their entries, which are not smooth at 0.
_FROM_ENTRIES = (qml.MottonenStatePreparation, qml.BasisRotation)
_LEAST_ENTRY = 1e-6


def pennylane_rule(operation: Operator, index: int) -> Rule | None:
    """Return the rule that PennyLane would use for a parameter, if that is exact and stable."""
    operation = _unconditional(operation)
    if not gates.takes_angles(operation):
        return None
    recipe = (getattr(operation, "grad_recipe", None) or [None] * (index + 1))[index]
    if recipe is not None:
        return tuple(map(tuple, recipe)) if operation.grad_method == "A" else None
    frequencies = _frequencies(operation, index)
    return None if frequencies is None else _default_rule(frequencies)


def shift_rule(operation: Operator, index: int) -> Rule:
    rule = pennylane_rule(operation, index)
    if rule is None and gates.takes_angles(operation):
        frequencies = _frequencies(_unconditional(operation), index)
        rule = None if frequencies is None else _fitted_rule(frequencies)
    if rule is None:
        raise no_rule(operation)
    return rule


def _unconditional(operation: Operator) -> Operator:
    return operation.base if isinstance(operation, qml.ops.Conditional) else operation


def no_rule(operation: Operator) -> ValueError:
    numerical = ""
    if takes_steps(operation):
        numerical = (
            ", or pass diff_method='finite-diff' or 'spsa' with a step well above the shot noise, "
            "such as h=0.1"
        )
    return ValueError(
        f"{operation.name} on wires {list(operation.wires)} is trained, but has no exact shift "
        "rule and does not decompose smoothly into gates that have one. Write it with rotations"
        f"{numerical}."
    )


@gates.by_kind
def _frequencies(operation: Operator, index: int) -> tuple[float, ...] | None:
    try:
        if getattr(operation, "grad_method", None) != "A":
            return None
        return tuple(float(f) for f in versions.parameter_frequencies(operation)[index] if f > 0)
    except (qml.exceptions.OperatorPropertyUndefined, IndexError, TypeError):
        return None


def _checked(frequencies: tuple[float, ...], coeffs: Array, shifts: Array) -> Rule | None:
    top = max(frequencies)
    errors = np.sin(np.outer(frequencies, shifts)) @ coeffs - frequencies
    if np.abs(errors).max() <= _TOLERANCE * top and np.abs(coeffs).sum() <= _MOST_WEIGHT * top:
        return tuple((float(c), 1.0, float(s)) for c, s in zip(coeffs, shifts, strict=True))
    return None


@lru_cache(maxsize=256)
def _default_rule(frequencies: tuple[float, ...]) -> Rule | None:
    if not frequencies:
        return ()
    if len(frequencies) > _MAX_FREQUENCIES and np.ptp(np.diff(frequencies)) > _TOLERANCE:
        return None
    try:
        with warnings.catch_warnings(action="ignore"):
            coeffs, shifts = qml.gradients.generate_shift_rule(frequencies).T
    except (np.linalg.LinAlgError, ValueError):
        return None
    # For frequencies such as (1, 3), PennyLane's formula is wrong.
    return _checked(frequencies, coeffs, shifts)


@lru_cache(maxsize=256)
def _fitted_rule(frequencies: tuple[float, ...]) -> Rule | None:
    """Find the rule of least Σ|c| on a grid of shifts, by linear programming."""
    from scipy.optimize import linprog

    if len(frequencies) > _MAX_FREQUENCIES:
        return None
    top = max(frequencies)
    shifts = np.arange(1, 8 * len(frequencies) + 64) * np.pi / (4 * top)
    sines = 2 * np.sin(np.outer(frequencies, shifts))
    matrix, slack = np.hstack([sines, -sines]), _TOLERANCE / 4
    targets = np.concatenate(
        [np.divide(frequencies, top) + slack, slack - np.divide(frequencies, top)]
    )
    result = linprog(np.ones(matrix.shape[1]), np.vstack([matrix, -matrix]), targets)
    if not result.success:
        return None
    coeffs = top * np.subtract(*np.split(result.x, 2))
    coeffs, shifts = coeffs[coeffs != 0], shifts[coeffs != 0]
    return _checked(frequencies, np.append(coeffs, -coeffs), np.append(shifts, -shifts))


def _is_trained(operation: Operator) -> bool:
    """Tell whether a framework may differentiate a parameter. Bits and indices are never that."""
    if isinstance(operation, qml.BasisState | qml.Projector):
        return False
    return any(map(qml.math.requires_grad, operation.data)) or gates.hides_trained(operation)


def takes_steps(operation: Operator) -> bool:
    """Tell whether PennyLane can move the gate's parameters, as a finite difference does."""
    # It cannot give another time to an evolution whose generator has coefficients.
    if any(isinstance(gate, qml.ops.Exp) and gate.base.data for gate in gates.layers(operation)):
        return False
    method = getattr(_unconditional(operation), "grad_method", None)
    return method is not None and gates.takes_angles(operation)


def takes_shifts(operation: Operator) -> bool:
    trained = (k for k, value in enumerate(operation.data) if qml.math.requires_grad(value))
    return takes_steps(operation) and all(pennylane_rule(operation, k) is not None for k in trained)


def _is_singular(operation: Operator) -> bool:
    """Tell whether the pieces would come from a traced array, in a way that is not smooth there."""
    *_, core = gates.layers(operation)
    if not isinstance(core, (*_FROM_ENTRIES, qml.QubitUnitary)) or not is_traced(core.data[0]):
        return False
    if isinstance(core, qml.QubitUnitary):
        return qml.math.shape(core.data[0]) != (2, 2)
    entries = known_value(core.data[0])
    # Compiled, a state's derivative is NaN where an entry is 0, but a rotation's is wrong.
    unknown = isinstance(core, qml.BasisRotation)
    return unknown if entries is None else np.abs(entries).min() < _LEAST_ENTRY


def _refusing(operation: Operator) -> Operator:
    """Let a gate of arrays or complex numbers refuse a derivative, before PennyLane trips on it."""
    if gates.takes_angles(operation):
        return operation
    # Autograd traces only for a derivative, and other passes of one see the array as constant.
    if any(is_traced(v) and qml.math.get_interface(v) == "autograd" for v in operation.data):
        raise no_rule(operation)
    if not any(map(qml.math.is_abstract, operation.data)):
        return operation
    jax = sys.modules["jax"]  # it made these values, so it is loaded

    def refuse(*_: object) -> NoReturn:
        raise no_rule(operation)

    same = jax.custom_jvp(lambda value: value)
    same.defjvp(refuse)
    with qml.QueuingManager.stop_recording():
        values = [same(v) if qml.math.is_abstract(v) else v for v in operation.data]
        return qml.ops.functions.bind_new_parameters(operation, values)


def decomposed(
    operation: Operator, is_ready: Callable[[Operator], bool], merge: bool
) -> Iterator[Operator]:
    """Yield pieces of which the trained ones are all ready, as far as there are such pieces."""
    if not _is_trained(operation) or (is_ready(operation) and not gates.hides_trained(operation)):
        yield operation
    elif not isinstance(operation, qml.GlobalPhase):
        inner = None if _is_singular(operation) else pieces(operation, merge)
        # A decomposition that loses track of the parameters would give a false gradient of 0.
        if inner is None or (inner and not any(map(_is_trained, inner))):
            if gates.hides_trained(operation):
                raise no_rule(operation)
            yield _refusing(operation)
            return
        for piece in inner:
            yield from decomposed(piece, is_ready, merge)
