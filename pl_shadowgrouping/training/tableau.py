"""A circuit of Clifford gates and trained rotations, as rotations alone that act on |0⟩.

Each fixed gate C is moved past all later ones, which turns their generators and H into C†·C.
"""

import itertools
from collections import defaultdict
from collections.abc import Collection, Hashable, Sequence
from functools import lru_cache, reduce

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from ..circuits import gates
from ..circuits.energy import Energy
from ..circuits.opening import opened
from ..paulis.operators import pauli_basis
from ..paulis.table import X, Y, Z
from ..support.bits import Array

Word = tuple[int, int, complex]  # x, z and c of c · X^x Z^z
Words = dict[int, list[tuple[int, complex]]]  # the (z, c) of each x

_MAX_WIRES = 3


def in_frame(
    energy: Energy, coeffs: Array, trained: Collection[int]
) -> tuple[Words, list[Words]] | None:
    """Return H, given its terms' weights, and the trained gates' generators; or None."""
    frame, generators = _CliffordTableau(), []
    for index, operation in enumerate(energy.operations):
        if index in trained:
            generator = gates.describe(operation).generator
            if generator is None:
                return None
            generators.append(frame.words(generator.codes, generator.coeffs, operation.wires))
        elif not all(map(frame.absorb, opened(operation))):
            return None
    return frame.words(energy.planner.table.codes, coeffs, energy.wires), generators


class _CliffordTableau:
    def __init__(self) -> None:
        self._images: dict[Hashable, dict[int, Word]] = {}  # of X and Z, for the wires met so far

    def _image(self, wire: Hashable, letter: int) -> Word:
        bit = 1 << len(self._images)
        own = self._images.setdefault(wire, {X: (bit, 0, 1), Z: (0, bit, 1)})
        return own[letter] if letter != Y else _product((0, 0, 1j), _product(own[X], own[Z]))

    def _word(self, codes: Sequence[int], coeff: complex, wires: Sequence[Hashable]) -> Word:
        letters = (self._image(wire, c) for wire, c in zip(wires, codes, strict=False) if c)
        return reduce(_product, letters, (0, 0, coeff))

    def words(self, codes: Array, coeffs: Array, wires: Sequence[Hashable]) -> Words:
        found: Words = defaultdict(list)
        for row, coeff in zip(codes.tolist(), coeffs.tolist(), strict=True):
            x, z, c = self._word(row, coeff, wires)
            found[x].append((z, c))
        return dict(found)

    @qml.QueuingManager.stop_recording()
    def absorb(self, gate: Operator) -> bool:
        """Take in a fixed gate, and tell whether that was possible."""
        known, wires = gates.describe(gate), tuple(gate.wires)
        if known.is_idle or (known.generator is not None and not np.any(gate.data[0])):
            return True
        if isinstance(gate, gates.PREPARING):
            bits = _prepared_bits(gate)
            if bits is None or any(wire in self._images for wire in wires):
                return False
            return all(self.absorb(qml.X([wire])) for wire in itertools.compress(wires, bits))
        if not (known.is_local and gate.has_matrix and len(wires) <= _MAX_WIRES):
            return False
        images = _conjugated(np.asarray(gate.matrix(), complex).tobytes(), len(wires))
        if images is None:
            return False
        words = iter([self._word(codes, sign, wires) for codes, sign in images])
        self._images |= {wire: {X: next(words), Z: next(words)} for wire in wires}
        return True


def _product(left: Word, right: Word) -> Word:
    sign = -1 if (left[1] & right[0]).bit_count() & 1 else 1
    return left[0] ^ right[0], left[1] ^ right[1], sign * left[2] * right[2]


def _prepared_bits(gate: Operator) -> Array | None:
    data = gate.data[0]
    if not isinstance(data, np.ndarray) or data.ndim != 1:
        return None
    if isinstance(gate, qml.BasisState):
        return data
    support = np.flatnonzero(np.abs(data) > gates.NEGLIGIBLE)
    return gates.bits_of(support, len(gate.wires))[0] if len(support) == 1 else None


@lru_cache(maxsize=256)
def _conjugated(data: bytes, width: int) -> list[tuple[tuple[int, ...], int]] | None:
    """Return U†PU for X and Z on each wire, if each is a signed Pauli word."""
    matrix = np.frombuffer(data, complex).reshape(2**width, -1)
    words, paulis = pauli_basis(width)
    images = []
    for wire, letter in itertools.product(range(width), (X, Z)):
        image = matrix.conj().T @ paulis[letter * 4 ** (width - 1 - wire)] @ matrix
        parts = np.einsum("ij,aji->a", image, paulis).real / 2**width
        largest = int(np.argmax(np.abs(parts)))
        if abs(abs(parts[largest]) - 1) > 1e-13:
            return None
        images.append((words[largest], round(parts[largest])))
    return images
