"""Exact shift rules, and decomposing gates until they have one."""

import itertools
import warnings
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np
import pennylane as qml

from ..circuits import gates
from ..paulis.operators import pauli_parts, times

# Rows (c, a, s): the derivative is Σ c · E(aθ + s).
Rule = tuple[tuple[float, float, float], ...]

# No rule has Σ|c| below the highest frequency, and one far above it multiplies the shot noise.
_MOST_WEIGHT = 10
_TOLERANCE = 1e-6
_MAX_FREQUENCIES = 128
_MAX_DIAGONALIZED_WIRES = 6


def pennylane_rule(operation: Any, index: int) -> Rule | None:
    """Return the rule that PennyLane would use for a parameter, if that is exact and stable."""
    operation = _unconditional(operation)
    if not gates.takes_angles(operation):
        return None
    recipe = (getattr(operation, "grad_recipe", None) or [None] * (index + 1))[index]
    if recipe is not None:
        return tuple(map(tuple, recipe)) if operation.grad_method == "A" else None
    frequencies = _frequencies(operation, index)
    return None if frequencies is None else _default_rule(frequencies)


def shift_rule(operation: Any, index: int) -> Rule:
    rule = pennylane_rule(operation, index)
    if rule is None and gates.takes_angles(operation):
        frequencies = _frequencies(_unconditional(operation), index)
        rule = None if frequencies is None else _fitted_rule(frequencies)
    if rule is None:
        raise no_rule(operation)
    return rule


def _unconditional(operation: Any) -> Any:
    return operation.base if isinstance(operation, qml.ops.Conditional) else operation


def no_rule(operation: Any) -> ValueError:
    return ValueError(
        f"{operation.name} on wires {list(operation.wires)} is trained, but has no exact shift "
        "rule and does not decompose into gates that have one. Write it with rotations, or pass "
        "diff_method='finite-diff' or 'spsa' with a step well above the shot noise, such as h=0.1."
    )


@gates.by_kind
def _frequencies(operation: Any, index: int) -> tuple[float, ...] | None:
    try:
        if getattr(operation, "grad_method", None) != "A":
            return None
        return tuple(float(f) for f in operation.parameter_frequencies[index] if f > 0)
    except (qml.exceptions.OperatorPropertyUndefined, IndexError, TypeError):
        return None


def _checked(frequencies: tuple[float, ...], coeffs: Any, shifts: Any) -> Rule | None:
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


def _is_trained(operation: Any) -> bool:
    """Tell whether a framework may differentiate a parameter. Bits and indices are never that."""
    inner = getattr(operation, "base", None)  # qml.evolve hides its generator's coefficients
    own = any(map(qml.math.requires_grad, operation.data))
    if isinstance(operation, qml.BasisState | qml.Projector):
        return False
    return own or (inner is not None and _is_trained(inner))


def _is_shiftable(operation: Any) -> bool:
    inner = operation
    while inner is not None:
        # PennyLane cannot give another time to an evolution whose generator has coefficients.
        if isinstance(inner, qml.ops.Evolution) and inner.base.data:
            return False
        inner = getattr(inner, "base", None)
    trained = (k for k, value in enumerate(operation.data) if qml.math.requires_grad(value))
    return all(pennylane_rule(operation, index) is not None for index in trained)


def decomposed(operation: Any) -> Iterator[Any]:
    """Yield pieces whose trained parameters all have rules, as far as there are such pieces."""
    if not _is_trained(operation) or _is_shiftable(operation):
        yield operation
    elif not isinstance(operation, qml.GlobalPhase):
        with qml.QueuingManager.stop_recording():
            inner = _evolution_pieces(operation) or gates.pieces(operation)
        # A decomposition that loses track of the parameters would give a false gradient of 0.
        if inner is None or not any(map(_is_trained, inner)):
            yield operation
            return
        for piece in inner:
            yield from decomposed(piece)


def _evolution_pieces(operation: Any) -> list[Any] | None:
    """Write exp(−itG) as rotations: of G's words if they commute, and else in G's eigenbasis."""
    if isinstance(operation, qml.ops.Controlled | qml.ops.Adjoint):
        inner = _evolution_pieces(operation.base)
        if inner is None or isinstance(operation, qml.ops.Adjoint):
            return inner and [qml.adjoint(piece, lazy=False) for piece in reversed(inner)]
        return [qml.ctrl(p, operation.control_wires, operation.control_values) for p in inner]
    if not isinstance(operation, qml.ops.Evolution) or not operation.base.data:
        return None
    base, time, around = operation.base, operation.data[0], []
    terms = _terms(base)
    if not all(a.commutes_with(b) for (a, _), (b, _) in itertools.combinations(terms, 2)):
        if _is_trained(base) or len(base.wires) > _MAX_DIAGONALIZED_WIRES:
            raise no_rule(operation)
        values, vectors = np.linalg.eigh(qml.matrix(base, wire_order=base.wires))
        terms, around = _terms(qml.Hermitian(np.diag(values), base.wires)), [vectors]
    rotations = [
        qml.PauliRot(2 * time * coeff, "".join(word.values()), list(word))
        if word
        else qml.GlobalPhase(time * coeff)
        for word, coeff in terms
    ]
    before = [qml.QubitUnitary(vectors.conj().T, base.wires) for vectors in around]
    return [*before, *rotations, *(qml.QubitUnitary(vectors, base.wires) for vectors in around)]


def _terms(operator: Any) -> list[tuple[Any, Any]]:
    return [
        (word, times(factor, complex(value).real))
        for factor, sentence in pauli_parts(operator)
        for word, value in sentence.items()
    ]
