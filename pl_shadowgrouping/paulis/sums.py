"""Constant Pauli sums as checked arrays over one list of words."""

import threading
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np
import pennylane as qml
from cachetools import LRUCache, cached
from pennylane.pauli import PauliSentence, PauliWord
from scipy import sparse

from ..support.bits import Array
from ..support.versions import explaining_new_jax
from .operators import PauliOperator, pauli_parts, sorted_wires
from .table import PauliTable, pack_codes, to_codes

# Imaginary parts below this fraction of the largest coefficient are rounding errors.
IMAGINARY_TOLERANCE = 1e-7


@dataclass(frozen=True, eq=False)
class PauliSums:
    """Several Pauli sums: row k is ``offsets[k] + Σ_i coeffs[k, i] P_i``."""

    wires: tuple[Hashable, ...]
    x: Array  # (terms, words)
    z: Array  # (terms, words)
    coeffs: sparse.csr_array  # (rows, terms)
    offsets: Array  # (rows,)

    def table(self, row: int) -> PauliTable:
        coeffs = self.coeffs[[row]].toarray()[0]
        return PauliTable(self.wires, self.x, self.z, coeffs, float(self.offsets[row]))


def tabulate(rows: Sequence[Sequence[PauliSentence]], wires: tuple[Hashable, ...]) -> PauliSums:
    """Add up each row's sentences. Words are sorted, so the order of the input does not matter."""
    sentences = [sentence for row in rows for sentence in row]
    words = tuple(word for sentence in sentences for word in sentence)
    values = [value for sentence in sentences for value in sentence.values()]
    if all(issubclass(kind, float | int | complex) for kind in set(map(type, values))):
        coeffs = np.array(values, complex)
    else:
        coeffs = np.array([complex(qml.math.toarray(value)) for value in values], complex)
    lengths = tuple(sum(map(len, row)) for row in rows)
    return _tabulate(words, coeffs.tobytes(), lengths, wires)


# A training run brings the same operator, or an equal one, at every step.
@cached(LRUCache(maxsize=16), lock=threading.Lock())
def _tabulate(
    words: tuple[PauliWord, ...], data: bytes, lengths: tuple[int, ...], wires: tuple[Hashable, ...]
) -> PauliSums:
    values = np.frombuffer(data, complex)
    for index in np.flatnonzero(~np.isfinite(values))[:1]:
        raise ValueError(
            f"The coefficient of {words[index]} is {values[index].real}. Make it a finite number."
        )
    position = {wire: q for q, wire in enumerate(wires)}
    # Row 0 is the identity, so that it sorts to the front whether it occurs or not.
    codes = np.zeros((len(words) + 1, max(1, len(wires))), np.uint8)
    rows = np.repeat(np.arange(1, len(codes), dtype=np.int32), list(map(len, words)))
    qubits = np.fromiter(map(position.__getitem__, chain.from_iterable(words)), np.int32, len(rows))
    letters = "".join(chain.from_iterable(map(dict.values, words)))
    codes[rows, qubits] = to_codes([letters], len(letters))[0]
    as_strings = codes.view(f"S{codes.shape[1]}")[:, 0]
    _, first, columns = np.unique(as_strings, return_index=True, return_inverse=True)
    owners = np.repeat(np.arange(len(lengths)), lengths)
    summed = sparse.coo_array((values, (owners, columns[1:])), shape=(len(lengths), len(first)))
    summed.sum_duplicates()
    tolerance = IMAGINARY_TOLERANCE * np.abs(values).max(initial=0)
    for index in np.flatnonzero(np.abs(summed.data.imag) > tolerance)[:1]:
        word = words[int(np.argmax(columns[1:] == summed.col[index]))]
        raise ValueError(
            f"The operator is not Hermitian: the coefficient of {word} is {summed.data[index]}. "
            "Measure its Hermitian part, (H + qml.adjoint(H)) / 2, or get its complex value "
            "from sg.estimate(qnode), which dry_run takes too."
        )
    coeffs = summed.real.tocsr()
    coeffs.eliminate_zeros()
    used = np.setdiff1d(coeffs.indices, [0])
    x, z = pack_codes(codes[first[used]])
    return PauliSums(wires, x, z, coeffs[:, used], coeffs[:, [0]].toarray()[:, 0])


@explaining_new_jax()
def hamiltonian_table(hamiltonian: object) -> PauliTable:
    """Return the table of a single operator with known coefficients."""
    if not isinstance(hamiltonian, PauliOperator):
        raise TypeError(
            f"hamiltonian={hamiltonian!r:.60} is a {type(hamiltonian).__name__}. "
            "Pass a PennyLane operator, such as qml.X(0) @ qml.X(1) + qml.Z(0)."
        )
    with qml.QueuingManager.stop_recording():
        parts = pauli_parts(hamiltonian)
    if any(factor is not None and qml.math.is_abstract(factor) for factor, _ in parts):
        raise ValueError(
            "hamiltonian has coefficients that are traced, so their values are unknown. "
            "Make the plan outside the compiled function and pass it as plan=."
        )
    sentences = [
        terms if factor is None else terms * complex(qml.math.unwrap([factor])[0])
        for factor, terms in parts
    ]
    if isinstance(hamiltonian, PauliSentence):  # whose own `wires` takes far longer
        wires = sorted_wires(set(chain.from_iterable(hamiltonian)))
    else:
        wires = sorted_wires(hamiltonian.wires)
    return tabulate([sentences], wires).table(0)
