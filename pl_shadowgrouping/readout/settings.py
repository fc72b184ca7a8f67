"""A measurement setting, and the terms that it measures."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ..paulis.table import LETTERS, Z, pack_codes, to_codes, to_words, unpack_codes
from ..support.bits import Array, kernel, pack, popcount
from . import clifford


@dataclass(frozen=True)
class Setting:
    """One circuit's readout.

    Without gates, the label is a word with each qubit's basis. With gates, all qubits are measured
    in Z after them, and the label lists commuting words that generate all that is measured.
    """

    label: str
    gates: tuple[tuple[int, int, int], ...] = field(default=(), repr=False)

    @classmethod
    def for_family(cls, codes: Array) -> "Setting":
        """Return a setting that measures the commuting words. Idle qubits are measured in Z."""
        word = codes.max(axis=0, initial=0)
        if ((codes == word) | (codes == 0)).all():
            return cls(to_words(np.where(word, word, Z)[None])[0])
        return cls.for_gates(clifford.diagonalize(codes), codes.shape[1])

    @classmethod
    def for_gates(cls, gates: Array, qubits: int) -> "Setting":
        label = ",".join(to_words(clifford.measured_group(gates, qubits)))
        return cls(label, tuple(map(tuple, gates.tolist())))

    @classmethod
    def parse(cls, label: object, qubits: int, name: str) -> "Setting":
        """Read a word such as "XZZY", or commuting words joined by commas."""
        words = label.split(",") if isinstance(label, str) else []
        if not words or any(len(word) != qubits or word.strip(LETTERS) for word in words):
            raise ValueError(
                f"{name}={label!r} is not a Pauli word on {qubits} wires. "
                "Pass one of X, Y, Z or I for each of the Hamiltonian's sorted wires."
            )
        if len(words) == 1:
            return cls(words[0].replace("I", "Z"))
        codes = to_codes(words, qubits)
        overlaps = (codes & 1).astype(int) @ (codes >> 1).T
        if ((overlaps + overlaps.T) % 2).any():
            raise ValueError(f"{name}={label!r} has words that do not commute. Split it up.")
        return cls.for_family(codes)

    @property
    def qubits(self) -> int:
        return len(self.label.partition(",")[0])

    @property
    def gate_array(self) -> Array:
        return np.array(self.gates, np.int32).reshape(-1, 3)

    @property
    def two_qubit_gates(self) -> int:
        return sum(kind == clifford.CNOT for kind, _, _ in self.gates)

    def read(self, x: Array, z: Array) -> tuple[Array, Array, Array]:
        """Return which words are measured, and the bit mask and the sign that give their values."""
        words, qubits = self.label.split(","), self.qubits
        basis_x, basis_z = pack_codes(to_codes(words, qubits))
        found = _measured(x, z, basis_x, basis_z, bool(self.gates))
        if not self.gates:
            return found, x[found] | z[found], np.ones(len(found), np.int8)
        codes = unpack_codes(x[found], z[found], qubits)
        signs = clifford.conjugate(codes, self.gate_array)
        return found, pack(codes >> 1), signs


def packed_bases(settings: Sequence[Setting]) -> Array:
    """Return the (settings, 2, words) x and z bits of single-qubit settings."""
    codes = to_codes([setting.label for setting in settings], settings[0].qubits)
    return np.stack(pack_codes(codes), axis=1)


@kernel
def _measured(x: Array, z: Array, basis_x: Array, basis_z: Array, entangling: bool) -> Array:
    found, used = np.empty(len(x), np.int32), 0
    for term in range(len(x)):
        clashes = 0
        for row in range(len(basis_x)):
            for w in range(x.shape[1]):
                clashes += popcount((x[term, w] & basis_z[row, w]) ^ (z[term, w] & basis_x[row, w]))
            if entangling:
                clashes &= 1
            if clashes:
                break
        if not clashes:
            found[used] = term
            used += 1
    return found[:used].copy()
