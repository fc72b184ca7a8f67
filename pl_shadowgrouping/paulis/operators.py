"""PennyLane operators as sums of Pauli words."""

import itertools
import math
from collections.abc import Hashable, Iterable
from functools import reduce
from numbers import Number, Real
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.pauli import PauliSentence, PauliWord

from ..support.bits import Array
from ..support.versions import check_on_qubits
from .table import LETTERS

MAX_WORDS = 10**6  # that one product or matrix is multiplied out to
MAX_MATRIX_WIRES = 8
MAX_TRACED_MATRIX_WIRES = 4

# An operator is a sum of parts: a traced factor, or None for 1, times a constant Pauli sum.
Part = tuple[Any, PauliSentence]

_DIRECTLY = (
    "A decorated QNode measures such an observable in its eigenbasis if it is constant and there "
    "is no plan= or calibration=. Otherwise, write it as a short sum of Pauli words."
)

_MATRICES = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[1, 0], [0, -1]], [[0, -1j], [1j, 0]]])
# Row P holds the entries of Pᵀ/2, so that its product with a flattened matrix is tr(P·matrix)/2.
_PAULI_TRACES = _MATRICES.transpose(0, 2, 1).reshape(4, 4) / 2


class TooManyWordsError(ValueError):
    """An operator's Pauli form is too large to write down."""


def sorted_wires(wires: Iterable[Hashable]) -> tuple[Hashable, ...]:
    """Sort numbers first, then strings, then any other labels by their repr."""

    def key(wire: Any) -> tuple[int, Any]:
        if isinstance(wire, Real):
            return 0, wire
        return (1, wire) if isinstance(wire, str) else (2, repr(wire))

    plain = {wire.item() if isinstance(wire, np.generic) else wire for wire in wires}
    return tuple(sorted(plain, key=key))


def is_traced(value: Any) -> bool:
    """Tell whether a framework is differentiating or compiling through this value right now."""
    if isinstance(value, Number | np.ndarray):
        return False
    return bool(qml.math.is_abstract(value) or qml.math.requires_grad(value))


def known_value(value: Any) -> Any:
    """Return what a traced value holds as a NumPy array, or None if it is being compiled."""
    if qml.math.is_abstract(value):
        return None
    return np.asarray(qml.math.toarray(qml.math.detach(value)))


def pauli_parts(operator: Any, limit: int = MAX_WORDS) -> list[Part]:
    """Decompose an operator, keeping traced factors apart from the constants that they scale."""
    if isinstance(operator, PauliWord):
        return [(None, PauliSentence({operator: 1.0}))]
    sentence = operator if isinstance(operator, PauliSentence) else operator.pauli_rep
    if sentence is not None and not any_traced(sentence.values()):
        return [(None, _with_scalars(sentence))]
    if isinstance(operator, qml.ops.LinearCombination):
        pairs = zip(*operator.terms(), strict=True)
        return [part for scalar, base in pairs for part in scaled(scalar, pauli_parts(base, limit))]
    if isinstance(operator, qml.ops.Sum):
        return [part for operand in operator.operands for part in pauli_parts(operand, limit)]
    if isinstance(operator, qml.ops.SProd):
        return scaled(operator.scalar, pauli_parts(operator.base, limit))
    if isinstance(operator, qml.ops.Prod):
        operands = [pauli_parts(operand, limit) for operand in operator.operands]
        words = math.prod(sum(len(terms) for _, terms in operand) for operand in operands)
        _check_words(operator, min(words, 4 ** len(operator.wires)), limit)
        parts: list[Part] = [(None, PauliSentence({PauliWord({}): 1.0}))]
        for operand in operands:
            parts = [(times(f, g), a @ b) for f, a in parts for g, b in operand]
        return parts
    if sentence is None:
        return _matrix_parts(operator, limit)
    return _word_by_word(_with_scalars(sentence))


def _as_scalar(coeff: Any) -> Any:
    """Take the number out of an array of one, as coefficients of shape (n, 1) give."""
    shape = qml.math.shape(coeff)
    if math.prod(shape) != 1:
        raise ValueError(
            f"A coefficient has shape {shape}, but only gate parameters can be "
            "broadcast. Return one qml.expval for each set of coefficients."
        )
    return qml.math.reshape(coeff, ()) if shape else coeff


def _with_scalars(sentence: PauliSentence) -> PauliSentence:
    if all(issubclass(kind, Number) for kind in set(map(type, sentence.values()))):
        return sentence
    if not any(getattr(coeff, "ndim", 0) for coeff in sentence.values()):
        return sentence
    return PauliSentence({word: _as_scalar(coeff) for word, coeff in sentence.items()})


def _check_words(operator: Any, words: int, limit: int) -> None:
    if words > limit:
        raise TooManyWordsError(
            f"{operator.name} on {len(operator.wires)} wires multiplies out to as many as "
            f"{words:,} Pauli words, past the limit of {limit:,}. {_DIRECTLY}"
        )


def any_traced(values: Iterable[Any]) -> bool:
    # Looking at the few types is far quicker than looking at thousands of values.
    plain = all(issubclass(kind, Number | np.ndarray) for kind in set(map(type, values)))
    return not plain and any(map(is_traced, values))


def times(left: Any, right: Any) -> Any:
    if left is None or right is None:
        return right if left is None else left
    return left * right


def scaled(scalar: Any, parts: list[tuple[Any, Any]]) -> list[tuple[Any, Any]]:
    """Multiply the traced factors by a traced scalar, and else the constants."""
    scalar = _as_scalar(scalar)
    if is_traced(scalar):
        return [(times(scalar, factor), terms) for factor, terms in parts]
    return [(factor, terms * complex(scalar)) for factor, terms in parts]


def _word_by_word(sentence: PauliSentence) -> list[Part]:
    return [
        (coeff, PauliSentence({word: 1.0}))
        if is_traced(coeff)
        else (None, PauliSentence({word: coeff}))
        for word, coeff in sentence.items()
    ]


def _matrix_parts(operator: Any, limit: int) -> list[Part]:
    check_on_qubits(operator)
    wires = operator.wires
    traced = any_traced(operator.data)
    most = MAX_TRACED_MATRIX_WIRES if traced else MAX_MATRIX_WIRES
    if len(wires) > most:
        raise TooManyWordsError(
            f"{operator.name} acts on {len(wires)} wires, but a {'traced ' * traced}matrix is "
            f"written as Pauli words on at most {most}. {_DIRECTLY}"
        )
    if operator.has_matrix:
        matrix = operator.matrix()
    elif operator.has_sparse_matrix:
        matrix = operator.sparse_matrix().toarray()
    else:
        raise TooManyWordsError(
            f"{operator.name} has neither a Pauli form nor a matrix. {_DIRECTLY}"
        )
    coeffs = _pauli_coefficients(matrix if traced else qml.math.unwrap([matrix])[0], len(wires))
    if traced:
        kept = np.arange(4 ** len(wires))
    else:
        # Written so that NaN is kept, for the later check to name.
        kept = np.flatnonzero(~(np.abs(coeffs) < 1e-14 * np.abs(coeffs).max()))
    _check_words(operator, len(kept), limit)
    codes = np.transpose(np.unravel_index(kept, (4,) * len(wires)))
    words = [PauliWord({w: LETTERS[c] for w, c in zip(wires, row, strict=True)}) for row in codes]
    sentence = PauliSentence(
        {word: coeffs[k] for word, k in zip(words, kept.tolist(), strict=True)}
    )
    return _word_by_word(sentence) if traced else [(None, sentence)]


def pauli_basis(qubits: int) -> tuple[list[tuple[int, ...]], Array]:
    """Return the letter codes of all 4^n words, and their matrices."""
    words = list(itertools.product(range(4), repeat=qubits))
    return words, np.array([reduce(np.kron, _MATRICES[list(word)]) for word in words])


def _pauli_coefficients(matrix: Any, qubits: int) -> Any:
    """Return all 4^n coefficients. qml.pauli_decompose drops zeros, and their gradients too."""
    tensor = qml.math.reshape(matrix + 0j, (2,) * (2 * qubits))
    paired = [axis for q in range(qubits) for axis in (q, q + qubits)]
    tensor = qml.math.reshape(qml.math.transpose(tensor, paired), (4,) * qubits)
    traces = qml.math.cast_like(qml.math.convert_like(_PAULI_TRACES, tensor), tensor)
    for _ in range(qubits):
        tensor = qml.math.tensordot(tensor, traces, axes=[[0], [1]])
    return qml.math.reshape(tensor, (-1,))
