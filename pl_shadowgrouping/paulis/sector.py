"""A symmetry sector: the basis states with known numbers of ones and known parities."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..support.bits import Array, count_ones, pack
from .table import PauliTable, digest


@dataclass(frozen=True, eq=False)
class Sector:
    """Disjoint groups of wires that each hold a known count, and Z words with known signs.

    A group counts its ones, but on its `inverted` wires its zeros: that is what S_z alone fixes.
    """

    wires: tuple[Hashable, ...]
    groups: Array  # (groups, qubits) zeros and ones
    counts: Array  # (groups,)
    inverted: Array  # (qubits,) zeros and ones
    parities: Array  # (parities, qubits): the wires of each Z word
    signs: Array  # (parities,)
    member: Array  # (qubits,): one basis state of the sector
    # Whether the circuit starts from `member`, which then is the default reference.
    is_proved: bool = False
    declared: tuple[tuple[str, PauliTable], ...] = ()  # the user's operators, after their names

    def __bool__(self) -> bool:
        return bool(len(self.groups) or len(self.parities))

    @cached_property
    def key(self) -> bytes:
        arrays = (self.groups, self.counts, self.inverted, self.parities, self.signs, self.member)
        return digest(self.wires, *(array.tolist() for array in arrays))

    @cached_property
    def packed_groups(self) -> Array:
        return pack(self.groups)

    @cached_property
    def packed_inverted(self) -> Array:
        return pack(self.inverted[None])[0]

    @cached_property
    def stabilizers(self) -> tuple[Array, Array]:
        """The packed Z words of known sign, the groups' own first, and those signs."""
        ones = self.counts + self.groups @ self.inverted.astype(np.int64)
        words = pack(np.concatenate([self.groups, self.parities]))
        return words, np.concatenate([1 - 2 * (ones % 2), self.signs]).astype(np.int64)

    def over(self, wires: Sequence[Hashable]) -> "Sector":
        """Return what can be told from these wires alone, in their order."""
        if tuple(wires) == self.wires:
            return self
        place, size = {wire: q for q, wire in enumerate(self.wires)}, len(self.wires)
        columns = np.array([place.get(wire, size) for wire in wires], int)

        def moved(array: Array) -> Array:
            return np.concatenate([array, np.zeros((*array.shape[:-1], 1), array.dtype)], -1)[
                ..., columns
            ]

        groups, parities = moved(self.groups), moved(self.parities)
        whole = groups.sum(axis=1) == self.groups.sum(axis=1)
        known = parities.sum(axis=1) == self.parities.sum(axis=1)
        return Sector(
            tuple(wires),
            groups[whole],
            self.counts[whole],
            moved(self.inverted) * groups[whole].any(axis=0),
            parities[known],
            self.signs[known],
            moved(self.member),
            self.is_proved,
        )

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        """Return packed basis states of the sector, shuffled where the parities allow."""
        bits = np.tile(self.member ^ self.inverted, (size, 1))
        for group in self.groups.astype(bool):
            bits[:, group] = rng.permuted(bits[:, group], axis=1)
        drawn = pack(bits ^ self.inverted)
        return np.where(self.holds(drawn)[:, None], drawn, pack(self.member[None]))

    def holds(self, bits: Array) -> Array:
        """Tell which of the packed (rows, words) basis states lie in the sector."""
        inside, counted = np.ones(len(bits), bool), bits ^ self.packed_inverted
        for group, count in zip(self.packed_groups, self.counts, strict=True):
            inside &= count_ones(counted & group) == count
        for word, sign in zip(pack(self.parities), self.signs, strict=True):
            inside &= 1 - 2 * (count_ones(bits & word) % 2) == sign
        return inside
