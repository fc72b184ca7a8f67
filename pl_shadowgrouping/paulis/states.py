"""Exact expectation values of many Pauli words in a state vector or density matrix."""

from functools import cached_property

import numpy as np
import pennylane as qml

from ..support.bits import Array, count_ones, kernel, popcount, walsh_hadamard
from ..support.runtime import progress_bar, threaded_map

_NORM_TOLERANCE = 1e-4  # admits single precision
_NEGLIGIBLE_AMPLITUDE = 1e-13
_WORK_PER_CHUNK = 2**23
_WORDS_PER_RUN = 16  # that share their flips, in a typical Hamiltonian
_TRANSFORM_COST = 8  # passes over the state that a Walsh-Hadamard transform is worth


class CheckedState:
    """A checked state, stored so that qubit q is bit q of an index."""

    def __init__(self, state: object, qubits: int, name: str = "state") -> None:
        array = _checked(state, qubits, name)
        self.is_pure = array.ndim == 1
        axes = [side * qubits + q for side in range(array.ndim) for q in reversed(range(qubits))]
        reordered = array.reshape((2,) * len(axes)).transpose(axes)
        self._array = np.ascontiguousarray(reordered).reshape(-1, 2**qubits)
        amplitudes = self._array[0] if self.is_pure else np.sqrt(self._array.diagonal())
        self.support = np.flatnonzero(np.abs(amplitudes) > _NEGLIGIBLE_AMPLITUDE)
        self._qubits = qubits

    @cached_property
    def probabilities(self) -> Array:
        """(support,): the probability of each basis state that occurs."""
        weights = np.abs(self._array[0]) ** 2 if self.is_pure else self._array.diagonal().real
        return weights[self.support]

    @cached_property
    def vectors(self) -> Array:
        """(rank, 2**qubits): vectors whose projectors add up to the state."""
        if self.is_pure:
            return self._array
        weights, vectors = np.linalg.eigh(self._array)
        kept = weights > _NEGLIGIBLE_AMPLITUDE
        return np.ascontiguousarray((vectors[:, kept] * np.sqrt(weights[kept])).T)

    def expectations(self, x: Array, z: Array) -> Array:
        """Return ⟨P⟩ for each packed word."""
        shift = np.uint64(self._qubits)
        keys, inverse = np.unique((x[:, 0] << shift) | z[:, 0], return_inverse=True)
        flips = (keys >> shift).astype(np.int64)
        phases = (keys & np.uint64(2**self._qubits - 1)).astype(np.int64)
        starts = np.append(np.flatnonzero(np.diff(flips, prepend=-1)), len(keys))
        step = max(1, _WORK_PER_CHUNK // (_WORDS_PER_RUN * len(self.support)))
        chunks = [starts[k : k + step + 1] for k in range(0, len(starts) - 1, step)]
        values = np.empty(len(keys))

        def fill(chunk: Array) -> None:
            _signed_sums(self._array, self.is_pure, self.support, flips, phases, chunk, values)

        for _ in progress_bar("Exact moments", threaded_map(fill, chunks), total=len(chunks)):
            pass
        return values[inverse] * np.array([1, -1, -1, 1])[count_ones(x & z) % 4]


def _checked(state: object, qubits: int, name: str) -> Array:
    dimension = 2**qubits
    try:
        array = np.asarray(qml.math.unwrap([state])[0], dtype=complex)
    except (TypeError, ValueError):
        raise TypeError(
            f"{name}={state!r:.60} is not an array of numbers. Pass a state vector or a density "
            "matrix."
        ) from None
    if array.shape not in ((dimension,), (dimension, dimension)):
        raise ValueError(
            f"{name} has shape {array.shape}, but the Hamiltonian has {qubits} wires. Pass "
            f"{dimension} amplitudes or a density matrix of that size, over the sorted wires."
        )
    total = np.vdot(array, array).real if array.ndim == 1 else np.trace(array).real
    if not (abs(total - 1) <= _NORM_TOLERANCE and np.isfinite(array).all()):
        raise ValueError(f"{name} has total probability {total:.6g}, not 1. Normalise it.")
    if array.ndim == 1:
        return array / np.sqrt(total)
    if not np.allclose(array, array.conj().T, atol=_NORM_TOLERANCE):
        raise ValueError(f"{name} is a matrix that is not Hermitian. Pass a density matrix.")
    return array / total


@kernel
def _signed_sums(
    state: Array,
    is_pure: bool,
    support: Array,
    flips: Array,
    phases: Array,
    starts: Array,
    values: Array,
) -> None:
    """Compute Σ_b (−1)^(z·b) (Re + Im) ρ[b, b^x] for runs of words with equal x.

    As ρ is Hermitian, only Re survives the sum for an even number of Ys and only Im for an odd.
    """
    size = state.shape[1]
    indices, entries = np.empty(len(support), np.int64), np.empty(len(support))
    for run in range(len(starts) - 1):
        first, last = starts[run], starts[run + 1]
        flip, used = flips[first], 0
        for b in support:
            entry = state[0, b] * np.conj(state[0, b ^ flip]) if is_pure else state[b, b ^ flip]
            if entry != 0:
                indices[used], entries[used] = b, entry.real + entry.imag
                used += 1
        if used * (last - first) > _TRANSFORM_COST * size:
            table = np.zeros(size)
            for k in range(used):
                table[indices[k]] = entries[k]
            walsh_hadamard(table)
            for word in range(first, last):
                values[word] = table[phases[word]]
        else:
            for word in range(first, last):
                total = 0.0
                for k in range(used):
                    total += entries[k] * (1 - 2 * (popcount(indices[k] & phases[word]) & 1))
                values[word] = total
