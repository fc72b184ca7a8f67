"""Pauli words as packed x and z bits, on any number of qubits."""

import hashlib
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..support.bits import Array, count_ones, distinct_rows, pack, unpack

# A letter's code is x + 2z, so that up to a phase the product of two letters is their XOR.
LETTERS = "IXZY"
X, Z, Y = 1, 2, 3
_CHARACTERS = np.frombuffer(LETTERS.encode(), np.uint8)
_CODES = np.zeros(256, np.uint8)
_CODES[_CHARACTERS] = range(4)


def to_codes(words: Sequence[str], qubits: int) -> Array:
    characters = np.frombuffer("".join(words).encode("ascii"), np.uint8)
    return _CODES[characters].reshape(len(words), qubits)


def to_words(codes: Array) -> list[str]:
    return [row.tobytes().decode() for row in _CHARACTERS[codes]]


def pack_codes(codes: Array) -> tuple[Array, Array]:
    return pack(codes & 1), pack(codes >> 1)


def unpack_codes(x: Array, z: Array, qubits: int) -> Array:
    return unpack(x, qubits) | (unpack(z, qubits) << 1)


def digest(*parts: object) -> bytes:
    """Hash arrays by their bytes and anything else by its repr."""
    hasher = hashlib.blake2b(digest_size=16)
    for part in parts:
        hasher.update(part.tobytes() if isinstance(part, np.ndarray) else repr(part).encode())
        hasher.update(b"|")
    return hasher.digest()


@dataclass(frozen=True, eq=False)
class PauliTable:
    """H = offset + Σ_i coeffs[i] P_i, for distinct words P_i that are not the identity."""

    wires: tuple[Hashable, ...]
    x: Array  # (terms, words)
    z: Array  # (terms, words)
    coeffs: Array  # (terms,)
    offset: float = 0.0

    def __len__(self) -> int:
        return len(self.coeffs)

    @property
    def qubits(self) -> int:
        return len(self.wires)

    @cached_property
    def codes(self) -> Array:
        """(terms, qubits): each letter's place in `LETTERS`."""
        return unpack_codes(self.x, self.z, self.qubits)

    @cached_property
    def words(self) -> list[str]:
        return to_words(self.codes)

    @cached_property
    def key(self) -> bytes:
        """Equal for tables of equal content."""
        return digest(self.wires, self.x, self.z, self.coeffs, self.offset)

    @property
    def flips(self) -> Array:
        """(terms,): whether each has an X or a Y, and so is not diagonal."""
        return np.logical_or.reduce(self.x != 0, axis=1)

    @cached_property
    def flip_patterns(self) -> tuple[Array, Array]:
        """The distinct rows of `x`, sorted, and the place of each term's among them."""
        firsts, labels = distinct_rows(self.x)
        return self.x[firsts], labels

    @property
    def largest_first(self) -> Array:
        """The terms by falling |coefficient|, with ties in the order of their words."""
        return np.argsort(-np.abs(self.coeffs), kind="stable")

    def select(self, terms: Array) -> "PauliTable":
        return replace(self, x=self.x[terms], z=self.z[terms], coeffs=self.coeffs[terms])

    def products(self, left: Array, right: Array) -> tuple[Array, Array, Array]:
        """Return x, z and the sign of the products of pairs of commuting terms."""
        left_x, right_x, left_z = self.x[left], self.x[right], self.z[left]
        x, z = left_x ^ right_x, left_z ^ self.z[right]
        # A word is i^(x·z) X^x Z^z, and moving Z past X gives a factor i².
        ys = count_ones(self.x & self.z)
        quarter_turns = ys[left] + ys[right] + 2 * count_ones(left_z & right_x) - count_ones(x & z)
        return x, z, 1 - (quarter_turns & 2)
