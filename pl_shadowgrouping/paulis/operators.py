"""PennyLane operators as sums of Pauli words."""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable
from functools import reduce
from numbers import Number, Real
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.pauli import PauliSentence, PauliWord
from pennylane.typing import TensorLike

from ..support.bits import Array
from ..support.versions import check_on_qubits
from .table import LETTERS

MAX_WORDS = 10**6  # of one operator, beside the identity
MAX_MATRIX_WIRES = 8
MAX_TRACED_MATRIX_WIRES = 4
_ROUNDING = 1e-14  # of a matrix's largest coefficient

# An operator is a sum of parts: a traced factor, or None for 1, times a constant Pauli sum.
ScaledSum = tuple[TensorLike | None, PauliSentence]
PauliOperator: TypeAlias = Operator | PauliSentence | PauliWord
_Constant = TypeVar("_Constant", bound=PauliSentence)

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

    def key(wire: Hashable) -> tuple[int, Real | str]:
        if isinstance(wire, Real):
            return 0, wire
        return (1, wire) if isinstance(wire, str) else (2, repr(wire))

    plain = {wire.item() if isinstance(wire, np.generic) else wire for wire in wires}
    return tuple(sorted(plain, key=key))


def is_traced(value: object) -> bool:
    """Tell whether a framework is differentiating or compiling through this value right now."""
    if isinstance(value, Number | np.ndarray):
        return False
    return bool(qml.math.is_abstract(value) or qml.math.requires_grad(value))


def known_value(value: TensorLike) -> TensorLike:
    """Return what a traced value holds as a NumPy array, or None if it is being compiled."""
    if qml.math.is_abstract(value):
        return None
    return np.asarray(qml.math.toarray(qml.math.detach(value)))


def pauli_parts(operator: PauliOperator, limit: int = MAX_WORDS) -> list[ScaledSum]:
    """Decompose an operator, keeping traced factors apart from the constants that they scale.

    No product or matrix in it is multiplied out to more than `limit` words.
    """
    check_size(operator)
    return _parts(operator, limit)


def check_size(operator: PauliOperator) -> None:
    """Refuse an operator with too many words, without writing any of them down."""
    sentence = _sentence_of(operator)
    if sentence is None:
        # Reading the matrices takes time, so first assume that they are full.
        if _size(operator, read=False).words > MAX_WORDS:
            _check_words(operator, _size(operator, read=True).words, MAX_WORDS)
    elif len(sentence) > MAX_WORDS:
        zeros = sum(1 for value in sentence.values() if isinstance(value, Number) and value == 0)
        terms = len(sentence) - zeros
        if PauliWord({}) in sentence:
            terms -= 1
        if terms > MAX_WORDS:
            raise TooManyWordsError(too_many_terms(terms, MAX_WORDS))


def too_many_terms(terms: int, limit: int) -> str:
    return (
        f"The Hamiltonian has {terms:,} terms, past the limit of {limit:,} for planning. "
        "Drop its smallest terms, or measure it in parts."
    )


def _sentence_of(operator: PauliOperator) -> PauliSentence | None:
    if isinstance(operator, PauliWord):
        return PauliSentence({operator: 1.0})
    return operator if isinstance(operator, PauliSentence) else operator.pauli_rep


class _PauliSize(NamedTuple):
    """At most so many words, which have an X or a Y on none but the `flipped` wires."""

    words: int
    flipped: frozenset[Hashable]

    def within(self, wires: Collection[Hashable]) -> "_PauliSize":
        return self._replace(words=min(self.words, 2 ** (len(wires) + len(self.flipped))))


def _size(operator: Operator, read: bool) -> _PauliSize:
    """Bound an operator's Pauli form. Unless they are `read`, matrices count as full."""
    wires = operator.wires
    if operator.pauli_rep is not None:
        letters = (item for word in operator.pauli_rep for item in word.items())
        flipped = frozenset(wire for wire, letter in letters if letter != "Z")
        return _PauliSize(len(operator.pauli_rep), flipped)
    if isinstance(operator, qml.ops.SProd):
        return _size(operator.base, read)
    if isinstance(operator, qml.ops.Prod):
        sizes = [_size(operand, read) for operand in operator.operands]
        return _combined(sizes, math.prod).within(wires)
    if isinstance(operator, qml.ops.Sum):
        # Summands on the same wires have their words in common.
        by_wires = defaultdict(list)
        for operand in operator.operands:
            by_wires[frozenset(operand.wires)].append(_size(operand, read))
        sizes = [_combined(own, sum).within(shared) for shared, own in by_wires.items()]
        return _combined(sizes, sum).within(wires)
    if not read:
        return _PauliSize(4 ** len(wires), frozenset(wires))
    codes = _letter_codes(_matrix_coefficients(operator)[1], len(wires))
    return _PauliSize(len(codes), frozenset(itertools.compress(wires, (codes & 1).any(axis=0))))


def _combined(sizes: list[_PauliSize], total: Callable[[list[int]], int]) -> _PauliSize:
    flipped = frozenset(wire for size in sizes for wire in size.flipped)
    return _PauliSize(total([size.words for size in sizes]), flipped)


def _parts(operator: PauliOperator, limit: int) -> list[ScaledSum]:
    sentence = _sentence_of(operator)
    if sentence is not None and not any_traced(sentence.values()):
        return [(None, _with_scalars(sentence))]
    if isinstance(operator, qml.ops.LinearCombination):
        pairs = zip(*operator.terms(), strict=True)
        return [part for scalar, base in pairs for part in scaled(scalar, _parts(base, limit))]
    if isinstance(operator, qml.ops.Sum):
        return [part for operand in operator.operands for part in _parts(operand, limit)]
    if isinstance(operator, qml.ops.SProd):
        return scaled(operator.scalar, _parts(operator.base, limit))
    if isinstance(operator, qml.ops.Prod):
        operands = [_parts(operand, limit) for operand in operator.operands]
        words = math.prod(sum(len(terms) for _, terms in operand) for operand in operands)
        _check_words(operator, min(words, 4 ** len(operator.wires)), limit)
        parts: list[ScaledSum] = [(None, PauliSentence({PauliWord({}): 1.0}))]
        for operand in operands:
            parts = [(times(f, g), a @ b) for f, a in parts for g, b in operand]
        return parts
    if sentence is None:
        return _matrix_parts(operator, limit)
    return _word_by_word(_with_scalars(sentence))


def _as_scalar(coeff: TensorLike) -> TensorLike:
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


def _check_words(operator: Operator, words: int, limit: int) -> None:
    if words > limit:
        raise TooManyWordsError(
            f"{operator.name} on {len(operator.wires)} wires multiplies out to as many as "
            f"{words:,} Pauli words, past the limit of {limit:,}. {_DIRECTLY}"
        )


def any_traced(values: Iterable[object]) -> bool:
    # Looking at the few types is far quicker than looking at thousands of values.
    plain = all(issubclass(kind, Number | np.ndarray) for kind in set(map(type, values)))
    return not plain and any(map(is_traced, values))


def times(left: TensorLike | None, right: TensorLike | None) -> TensorLike:
    """Multiply two factors, where None stands for 1."""
    if left is None or right is None:
        return right if left is None else left
    return left * right


def scaled(
    scalar: TensorLike, parts: list[tuple[TensorLike | None, _Constant]]
) -> list[tuple[TensorLike | None, _Constant]]:
    """Multiply the traced factors by a traced scalar, and else the constants."""
    scalar = _as_scalar(scalar)
    if is_traced(scalar):
        return [(times(scalar, factor), terms) for factor, terms in parts]
    return [(factor, terms * complex(scalar)) for factor, terms in parts]


def _word_by_word(sentence: PauliSentence) -> list[ScaledSum]:
    return [
        (coeff, PauliSentence({word: 1.0}))
        if is_traced(coeff)
        else (None, PauliSentence({word: coeff}))
        for word, coeff in sentence.items()
    ]


def _matrix_parts(operator: Operator, limit: int) -> list[ScaledSum]:
    wires, (coeffs, kept) = operator.wires, _matrix_coefficients(operator)
    _check_words(operator, len(kept), limit)
    codes = _letter_codes(kept, len(wires))
    words = [PauliWord({w: LETTERS[c] for w, c in zip(wires, row, strict=True)}) for row in codes]
    sentence = PauliSentence(
        {word: coeffs[k] for word, k in zip(words, kept.tolist(), strict=True)}
    )
    return _word_by_word(sentence) if any_traced(operator.data) else [(None, sentence)]


def _matrix_coefficients(operator: Operator) -> tuple[TensorLike, Array]:
    """Return the coefficients of all 4^n words, and the places of those that may not be 0."""
    check_on_qubits(operator)
    qubits, traced = len(operator.wires), any_traced(operator.data)
    most = MAX_TRACED_MATRIX_WIRES if traced else MAX_MATRIX_WIRES
    if qubits > most:
        kind = "traced matrix" if traced else "matrix"
        raise TooManyWordsError(
            f"{operator.name} acts on {qubits} wires, but a {kind} is "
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
    if traced:
        return _pauli_coefficients(matrix, qubits), np.arange(4**qubits)
    coeffs = _pauli_coefficients(qml.math.unwrap([matrix])[0], qubits)
    # Written so that NaN is kept, for the later check to name.
    return coeffs, np.flatnonzero(~(np.abs(coeffs) < _ROUNDING * np.abs(coeffs).max()))


def _letter_codes(places: Array, qubits: int) -> Array:
    return np.transpose(np.unravel_index(places, (4,) * qubits))


def pauli_basis(qubits: int) -> tuple[list[tuple[int, ...]], Array]:
    """Return the letter codes of all 4^n words, and their matrices."""
    words = list(itertools.product(range(4), repeat=qubits))
    return words, np.array([reduce(np.kron, _MATRICES[list(word)]) for word in words])


def _pauli_coefficients(matrix: TensorLike, qubits: int) -> TensorLike:
    """Return all 4^n coefficients. qml.pauli_decompose drops zeros, and their gradients too."""
    tensor = qml.math.reshape(matrix + 0j, (2,) * (2 * qubits))
    paired = [axis for q in range(qubits) for axis in (q, q + qubits)]
    tensor = qml.math.reshape(qml.math.transpose(tensor, paired), (4,) * qubits)
    traces = qml.math.cast_like(qml.math.convert_like(_PAULI_TRACES, tensor), tensor)
    for _ in range(qubits):
        tensor = qml.math.tensordot(tensor, traces, axes=[[0], [1]])
    return qml.math.reshape(tensor, (-1,))
