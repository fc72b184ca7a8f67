"""Taking gates apart by their structure, so that the pieces hold at all angles.

PennyLane takes some gates apart from their matrix. Such pieces are right at the present angles, but
they are not differentiable in them where a rotation is 0 or π.
"""

from collections.abc import Callable, Iterator

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.pauli import PauliSentence
from pennylane.typing import TensorLike

from ..paulis.operators import any_traced, known_value, pauli_parts, times
from ..support.change_of_basis import with_ordered_ends
from ..support.checks import warn
from . import gates
from .rotations import Word, all_commute, as_one_gate, blocks, rotation

Terms = list[tuple[Word, TensorLike]]

_MAX_DIAGONALIZED_WIRES = 6
_NUDGE = 1e-4
# These leave out the rotations whose angle is 0 at present.
_THRIFTY = ("BasisRotation", "FABLE", "MultiplexerStatePreparation")
_WHOLE = (*gates.PREPARING, qml.QubitUnitary)  # their pieces are many, and tell nothing


def opened(
    operation: Operator, keep: Callable[[Operator], bool] | None = None
) -> Iterator[Operator]:
    """Yield the pieces of a gate, down to those that are described or are to be kept."""
    known = gates.describe(operation)
    whole = known.moves is not None or known.generator is not None
    whole = whole or isinstance(operation, _WHOLE) or bool(keep and keep(operation))
    whole = whole or bool(operation.data and gates.takes_root(operation))
    inner = None if whole else pieces(operation)
    if inner is None:
        yield operation
    for piece in inner or ():
        yield from opened(piece, keep)


@qml.QueuingManager.stop_recording()
def pieces(operation: Operator, merge: bool = True) -> list[Operator] | None:
    """Return one step of a decomposition, or None. With `merge`, an excitation stays one gate."""
    try:
        if not gates.is_own(operation) or (
            operation.name in _THRIFTY and any_traced(operation.data)
        ):
            return _lasting_pieces(operation)
        if isinstance(operation, gates.WRAPPERS):
            return _wrapped_pieces(operation, merge)
        if evolution := _evolution(operation):
            return _rotations(*evolution, merge)
        if isinstance(operation, qml.ops.Exp):
            return _in_eigenbasis(operation)
        if type(operation) is qml.QubitUnitary and qml.math.requires_grad(operation.data[0]):
            return _around_matrix(operation) or _decomposition(operation)
        return _decomposition(operation)
    # The last three are what traced values cause in code that cannot take them.
    except (qml.exceptions.DecompositionUndefinedError, TypeError, ValueError, RuntimeError):
        return None


def _decomposition(operation: Operator) -> list[Operator] | None:
    if not operation.has_decomposition:
        return None
    return list(map(with_ordered_ends, operation.decomposition()))


def _lasting_pieces(operation: Operator) -> list[Operator] | None:
    """Return the pieces unless they are others at values nearby, as when one is left out at 0."""
    inner, rng = _decomposition(operation), np.random.default_rng(0)
    if inner is None or not operation.data:
        return inner
    nudged = []
    for value in operation.data:
        kind, steps = qml.math.get_dtype_name(value), rng.uniform(1, 2, qml.math.shape(value))
        size = _NUDGE * ((1 + 1j) if "complex" in kind else "float" in kind)
        nudged.append(value + qml.math.convert_like(size * steps, value) if size else value)
    try:
        other = qml.ops.functions.bind_new_parameters(operation, nudged).decomposition()
    except ValueError:  # they are bound by a condition
        return inner
    same = [(p.name, p.wires) for p in inner] == [(p.name, p.wires) for p in other]
    return inner if same else None


def _wrapped_pieces(operation: Operator, merge: bool) -> list[Operator] | None:
    base = operation.base
    if isinstance(operation, qml.ops.Pow):
        return _power_pieces(operation)
    if (
        not base.data
        and not gates.hides_trained(base)
        and type(operation) is not qml.ops.Conditional
    ):
        return _decomposition(operation)
    if (
        isinstance(operation, qml.ops.Controlled)
        and gates.describe(operation).generator is not None
    ):
        terms = _real_terms(gates.generator_terms(operation))
        if (merge or not base.wires) and all_commute([word for word, _ in terms]):
            return [as_one_gate(terms, -operation.data[0])]
    inner = pieces(base, merge)
    if inner is None:
        return None
    if isinstance(operation, qml.ops.Conditional):
        return [qml.ops.Conditional(operation.meas_val, piece) for piece in inner]
    if isinstance(operation, qml.ops.Adjoint):
        return [qml.adjoint(piece, lazy=not gates.is_own(piece)) for piece in reversed(inner)]
    control = (operation.control_wires, operation.control_values, operation.work_wires)
    return [qml.ctrl(piece, *control, operation.work_wire_type) for piece in inner]


def _power_pieces(operation: Operator) -> list[Operator] | None:
    base, power = operation.base, operation.z
    if isinstance(base, qml.ops.Exp):
        terms, time = _exponent(base.base, base.coeff)
        _warn_of_branch(operation, time, [coeff for _, coeff in terms])
        return [type(base)(base.base, base.data[0] * power)]
    if (generator := gates.describe(base).generator) is not None:
        _warn_of_branch(operation, base.data[0], [generator.offset, *generator.coeffs])
        return [qml.ops.functions.bind_new_parameters(base, [base.data[0] * power])]
    if qml.math.requires_grad(power):
        return None
    if base.data and power == round(power):
        return [base if power > 0 else qml.adjoint(base)] * abs(round(power))
    return _decomposition(operation)


def _warn_of_branch(operation: Operator, angle: TensorLike, coeffs: list[TensorLike]) -> None:
    """The root of a matrix multiplies each phase only after bringing it between −π and π."""
    values = [angle, *coeffs]
    if not gates.takes_root(operation) or not any_traced([operation.z, *values]):
        return
    if not any(map(qml.math.is_abstract, values)):
        angle, *coeffs = (np.abs(known_value(value)).max() for value in values)
        if angle * sum(coeffs) > np.pi:
            warn(
                f"A power of {operation.base.name} on wires {list(operation.wires)} is trained as "
                "that gate with its angle multiplied. With a phase beyond π, this may differ from "
                "the matrix that a simulator applies when it is not trained. Multiply the angle."
            )


def _is_constant(operator: Operator) -> bool:
    return not any(map(qml.math.requires_grad, operator.data))


def _terms(operator: Operator) -> Terms:
    """Return an operator's words. Even a trained coefficient of 0 keeps its word."""
    if operator.pauli_rep is not None:
        return list(operator.pauli_rep.items())
    return [(w, times(f, c)) for f, terms in pauli_parts(operator) for w, c in terms.items()]


def _real_terms(sentence: PauliSentence) -> Terms:
    return [(word, complex(coeff).real) for word, coeff in sentence.items()]


def _exponent(base: Operator, coeff: TensorLike) -> tuple[Terms, TensorLike]:
    """Write exp(c · A) as exp(−itG), with real t and G. Raise a ValueError if it is not unitary."""
    time = 1j * coeff
    while isinstance(base, qml.ops.SProd):
        base, time = base.base, time * base.scalar
    terms = _terms(base)
    if not _is_constant(base):
        return [(word, _real(time * coeff)) for word, coeff in terms], 1.0
    coeffs = np.array([complex(coeff) for _, coeff in terms])
    phase = 1j if np.abs(coeffs.imag).sum() > np.abs(coeffs.real).sum() else 1
    real = _real(coeffs / phase).tolist()
    return [(word, c) for (word, _), c in zip(terms, real, strict=True)], _real(time * phase)


def _real(value: TensorLike) -> TensorLike:
    known = known_value(value)
    if known is not None and np.abs(np.imag(known)).max() > 1e-7 * np.abs(known).max():
        raise ValueError
    return qml.math.real(value)


def _evolution(operation: Operator) -> tuple[Terms, TensorLike] | None:
    """Return the (P, c) and t of a gate that applies each exp(−itcP) in turn."""
    settings = operation.hyperparameters
    if type(operation) in (qml.CommutingEvolution, qml.ApproxTimeEvolution):
        steps, time = settings.get("n", 1), operation.data[-1 if "n" in settings else 0]
        terms = [(w, qml.math.real(c) / steps) for w, c in _terms(settings["hamiltonian"]) if w]
        return terms * steps, time
    if type(operation) is qml.TrotterProduct and _is_constant(settings["base"]):
        factors = list(map(_evolution, operation.compute_decomposition(1.0, **settings)))
        terms = [(word, c * own[1]) for own in factors if own for word, c in own[0]]
        return (terms, operation.data[-1]) if all(factors) else None
    if not isinstance(operation, qml.ops.Exp):
        return None
    terms, time = _exponent(operation.base, operation.coeff)
    return (terms, time) if all_commute([word for word, _ in terms]) else None


def _rotations(terms: Terms, time: TensorLike, merge: bool) -> list[Operator]:
    """Return a rotation for each word, but one gate for words that only move ones together."""
    if not merge or any(qml.math.requires_grad(coeff) for _, coeff in terms):
        return [rotation(word, time * coeff) for word, coeff in terms]
    found: list[Operator] = []
    for block in blocks([word for word, _ in terms]):
        own = [(terms[k][0], float(terms[k][1])) for k in block]
        gate = as_one_gate(own, time) if len(own) > 1 else None
        moves = gates.describe(gate).moves if gate else None
        balanced = moves and not any(map(sum, moves))
        found += [gate] if balanced else [rotation(word, time * coeff) for word, coeff in own]
    return found


def _in_eigenbasis(operation: Operator) -> list[Operator] | None:
    """Write exp(−itG), for a constant G whose words do not commute, as rotations about Z words."""
    base, coeff, wires = operation.base, operation.coeff, operation.wires
    while isinstance(base, qml.ops.SProd):
        base, coeff = base.base, coeff * base.scalar
    if len(wires) > _MAX_DIAGONALIZED_WIRES or any_traced(base.data):
        return None
    # PennyLane's arrays are marked as trainable by default, but these are not being trained.
    base = qml.ops.functions.bind_new_parameters(base, list(map(known_value, base.data)))
    terms, time = _exponent(base, coeff)
    values, vectors = np.linalg.eigh(qml.pauli.PauliSentence(dict(terms)).to_mat(wires))
    [(_, diagonal)] = pauli_parts(qml.Hermitian(np.diag(values), wires))
    turns = [rotation(word, time * coeff) for word, coeff in _real_terms(diagonal)]
    return [qml.QubitUnitary(vectors.conj().T, wires), *turns, qml.QubitUnitary(vectors, wires)]


def _around_matrix(operation: Operator) -> list[Operator] | None:
    """Write a trained U on one wire as U₀ · RZ RY RX, where U₀ is its present value, held fixed.

    The three angles are then 0, where they are smooth functions of U, unlike Euler's.
    """
    math, matrix, wires = qml.math, operation.data[0] + 0j, operation.wires
    if math.shape(matrix) != (2, 2):
        return None
    fixed = math.detach(matrix) if math.is_abstract(matrix) else known_value(matrix)
    (a, b), (c, d) = (
        [sum(math.conj(fixed[k, i]) * matrix[k, j] for k in (0, 1)) for j in (0, 1)] for i in (0, 1)
    )
    # Entries of the rotation of the Bloch sphere, and the determinant.
    x, z, det = (
        math.conj(a) * d + math.conj(b) * c,
        math.conj(a) * b - math.conj(c) * d,
        a * d - b * c,
    )
    upright = math.real(math.conj(a) * a - math.conj(b) * b)
    return [
        qml.RX(math.arctan(-math.imag(z) / upright), wires),
        qml.RY(-math.arcsin(math.real(z)), wires),
        qml.RZ(math.arctan(math.imag(x) / math.real(x)), wires),
        qml.GlobalPhase(-math.arctan(math.imag(det) / math.real(det)) / 2),
        *qml.ops.one_qubit_decomposition(fixed, wires[0], return_global_phase=True),
    ]
