"""The exact distribution of a setting's outcomes in a known state."""

import numpy as np

from ..paulis.states import CheckedState
from ..support.bits import Array, kernel
from . import clifford
from .settings import Setting

# S in place of its inverse only swaps the two outcomes.
_ROTATIONS = {"X": [clifford.H], "Y": [clifford.S, clifford.H], "Z": []}


def outcome_probabilities(
    state: CheckedState, setting: Setting, rates: Array | None = None
) -> Array:
    """Return the probability of each outcome, read with the (qubits, 2) error rates if any."""
    gates = setting.gate_array
    if not setting.gates:
        rows = [(k, q, 0) for q, letter in enumerate(setting.label) for k in _ROTATIONS[letter]]
        gates = np.array(rows, np.int32).reshape(-1, 3)
    weights = sum(
        (apply_gates(np.array([vector.real, vector.imag]), gates) ** 2).sum(axis=0)
        for vector in state.vectors
    )
    swapped = 0 if setting.gates else sum(2**q for q, c in enumerate(setting.label) if c == "Y")
    probabilities = np.asarray(weights / np.sum(weights))
    probabilities = probabilities[np.arange(len(probabilities)) ^ swapped]
    for qubit, (up, down) in enumerate(() if rates is None else rates):
        confusion = np.array([[1 - up, down], [up, 1 - down]])
        probabilities = (confusion @ probabilities.reshape(-1, 2, 2**qubit)).ravel()
    return probabilities


@kernel
def apply_gates(state: Array, gates: Array) -> Array:
    """Apply Clifford gates to rows of real and imaginary parts, up to a factor."""
    parts = state.copy()
    real, imag = parts[0], parts[1]
    for gate in range(len(gates)):
        kind, bit, target = gates[gate, 0], 1 << gates[gate, 1], 1 << gates[gate, 2]
        for pair in range(len(real) // 2):
            low = np.uint64(pair + (pair & -bit))
            high = low + np.uint64(bit)
            if kind == clifford.H:
                real[low], real[high] = real[low] + real[high], real[low] - real[high]
                imag[low], imag[high] = imag[low] + imag[high], imag[low] - imag[high]
            elif kind == clifford.S:
                real[high], imag[high] = -imag[high], real[high]
            elif high & np.uint64(target):
                other = high - np.uint64(target)
                real[high], real[other] = real[other], real[high]
                imag[high], imag[other] = imag[other], imag[high]
    return parts
