"""PennyLane operators as sums of Pauli words."""

from collections.abc import Hashable, Iterable
from numbers import Number, Real
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.pauli import PauliSentence, PauliWord

from .table import LETTERS

MAX_MATRIX_WIRES = 8
MAX_TRACED_MATRIX_WIRES = 4

# An operator is a sum of parts: a traced factor, or None for 1, times a constant Pauli sum.
Part = tuple[Any, PauliSentence]

# Row P holds the entries of Pᵀ/2, so that its product with a flattened matrix is tr(P·matrix)/2.
_PAULI_TRACES = np.array([[1, 0, 0, 1], [0, 1, 1, 0], [1, 0, 0, -1], [0, 1j, -1j, 0]]) / 2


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


def pauli_parts(operator: Any) -> list[Part]:
    """Decompose an operator, keeping traced factors apart from the constants that they scale."""
    if isinstance(operator, PauliWord):
        return [(None, PauliSentence({operator: 1.0}))]
    sentence = operator if isinstance(operator, PauliSentence) else operator.pauli_rep
    if sentence is not None and not _any_traced(sentence.values()):
        return [(None, sentence)]
    if isinstance(operator, qml.ops.LinearCombination):
        return [part for pair in zip(*operator.terms(), strict=True) for part in _scaled(*pair)]
    if isinstance(operator, qml.ops.Sum):
        return [part for operand in operator.operands for part in pauli_parts(operand)]
    if isinstance(operator, qml.ops.SProd):
        return _scaled(operator.scalar, operator.base)
    if isinstance(operator, qml.ops.Prod):
        parts: list[Part] = [(None, PauliSentence({PauliWord({}): 1.0}))]
        for operand in map(pauli_parts, operator.operands):
            parts = [(_times(f, g), a @ b) for f, a in parts for g, b in operand]
        return parts
    return _word_by_word(sentence) if sentence is not None else _matrix_parts(operator)


def _any_traced(values: Iterable[Any]) -> bool:
    # Looking at the few types is far quicker than looking at thousands of values.
    plain = all(issubclass(kind, Number | np.ndarray) for kind in set(map(type, values)))
    return not plain and any(map(is_traced, values))


def _times(left: Any, right: Any) -> Any:
    if left is None or right is None:
        return right if left is None else left
    return left * right


def _scaled(scalar: Any, operator: Any) -> list[Part]:
    if qml.math.ndim(scalar):
        raise ValueError(
            f"A coefficient has shape {qml.math.shape(scalar)}, but only gate parameters can be "
            "broadcast. Return one qml.expval for each set of coefficients."
        )
    if is_traced(scalar):
        return [(_times(scalar, factor), terms) for factor, terms in pauli_parts(operator)]
    return [(factor, terms * complex(scalar)) for factor, terms in pauli_parts(operator)]


def _word_by_word(sentence: PauliSentence) -> list[Part]:
    return [
        (coeff, PauliSentence({word: 1.0}))
        if is_traced(coeff)
        else (None, PauliSentence({word: coeff}))
        for word, coeff in sentence.items()
    ]


def _matrix_parts(operator: Any) -> list[Part]:
    wires = operator.wires
    traced = _any_traced(operator.data)
    limit = MAX_TRACED_MATRIX_WIRES if traced else MAX_MATRIX_WIRES
    if len(wires) > limit:
        raise ValueError(
            f"{operator.name} acts on {len(wires)} wires, but a {'trainable ' * traced}matrix is "
            f"decomposed on at most {limit}. Write it as a sum of Pauli words."
        )
    if operator.has_matrix:
        matrix = operator.matrix()
    elif operator.has_sparse_matrix:
        matrix = operator.sparse_matrix().toarray()
    else:
        raise ValueError(
            f"{operator.name} has neither a Pauli form nor a matrix. Write it as a sum of Pauli "
            "words."
        )
    coeffs = _pauli_coefficients(matrix if traced else qml.math.unwrap([matrix])[0], len(wires))
    if traced:
        kept = np.arange(4 ** len(wires))
    else:
        # Written so that NaN is kept, for the later check to name.
        kept = np.flatnonzero(~(np.abs(coeffs) < 1e-14 * np.abs(coeffs).max()))
    codes = np.transpose(np.unravel_index(kept, (4,) * len(wires)))
    words = [PauliWord({w: LETTERS[c] for w, c in zip(wires, row, strict=True)}) for row in codes]
    sentence = PauliSentence(
        {word: coeffs[k] for word, k in zip(words, kept.tolist(), strict=True)}
    )
    return _word_by_word(sentence) if traced else [(None, sentence)]


def _pauli_coefficients(matrix: Any, qubits: int) -> Any:
    """Return all 4^n coefficients. qml.pauli_decompose drops zeros, and their gradients too."""
    tensor = qml.math.reshape(matrix + 0j, (2,) * (2 * qubits))
    paired = [axis for q in range(qubits) for axis in (q, q + qubits)]
    tensor = qml.math.reshape(qml.math.transpose(tensor, paired), (4,) * qubits)
    traces = qml.math.cast_like(qml.math.convert_like(_PAULI_TRACES, tensor), tensor)
    for _ in range(qubits):
        tensor = qml.math.tensordot(tensor, traces, axes=[[0], [1]])
    return qml.math.reshape(tensor, (-1,))
