"""What shots in the Z basis tell of a state near a known basis state.

Each figure is the mean of a Z word times a window that only some outcomes pass. So it is an
ordinary linear estimator, with its ranges, its bounds and its correction of the readout.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...paulis.sector import Sector
from ...paulis.table import PauliTable
from ...readout.incidence import Incidence
from ...readout.settings import Setting
from ...readout.values import EXACTLY, Windows
from ...statistics.linear import LinearEstimator
from ...support.bits import Array, count_ones, pack

_ANY_SHOT, _IN_SECTOR, _AT_BITS = range(3)  # the windows


@dataclass(frozen=True, eq=False)
class SectorSelection:
    """The columns of one Z circuit, and the coefficients that make each figure of them.

    The columns are: Z on each term's wires; 1; the diagonal terms and 1 for the shots in the
    sector; and 1 for the shots that show `bits`.
    """

    table: PauliTable
    bits: Array  # (qubits,)
    sector: Sector | None  # of which only the counts are used; None passes every shot

    @cached_property
    def is_diagonal(self) -> Array:
        return np.logical_not(self.table.x.any(axis=1))

    @cached_property
    def _signs(self) -> Array:
        """(terms,): the value at `bits` of Z on each term's wires."""
        return 1 - 2 * (count_ones((self.table.x | self.table.z) & pack(self.bits[None])) % 2)

    def estimator(self, shots: int) -> LinearEstimator:
        table, sector, diagonal = self.table, self.sector, self.is_diagonal
        one = np.zeros((1, table.z.shape[1]), np.uint64)
        words = np.vstack([table.x | table.z, one, table.z[diagonal], one, one])
        in_sector = _ANY_SHOT if sector is None else _IN_SECTOR
        sizes = [len(table) + 1, int(diagonal.sum()) + 1, 1]
        kinds = np.repeat([_ANY_SHOT, in_sector, _AT_BITS], sizes)
        inverted = sector.inverted if sector else 0 * self.bits
        # To show `bits` is to have full one group of wires, and empty the other.
        full = self.bits ^ inverted
        groups = np.vstack([*(sector.groups if sector else ()), full, 1 - full])
        counts = np.array([*(sector.counts if sector else ()), full.sum(), 0], np.int64)
        pairs = np.zeros((3, len(groups)), np.int64)
        pairs[_IN_SECTOR, :-2] = pairs[_AT_BITS, -2:] = EXACTLY
        windows = Windows(kinds, pairs, one, pack(groups), counts, pack(inverted[None])[0])
        size = len(words)
        incidence = Incidence(
            np.array([0, size]), np.arange(size), words, np.ones(size, np.int8), windows
        )
        columns = PauliTable(table.wires, 0 * words, words, np.zeros(size))
        setting = Setting("Z" * table.qubits)
        return LinearEstimator(columns, (setting,), np.array([shots]), incidence)

    def at_bits(self, coeffs: Array) -> float:
        """Return the value of Σ coeffs · terms in the basis state."""
        return float((coeffs * self._signs)[self.is_diagonal].sum())

    def rises(self, coeffs: Array, strings: Array) -> Array:
        """Return how far its value in each of some packed basis states lies above that."""
        diagonal = self.is_diagonal
        signs = 1 - 2 * (count_ones(strings[:, None] & self.table.z[diagonal]) % 2)
        return signs @ coeffs[diagonal] - self.at_bits(coeffs)

    def couplings(self, coeffs: Array, flips: Array) -> Array:
        """Return its matrix elements from the basis state to those with some packed flips."""
        return (flips[:, None] == self.table.x).all(axis=2) @ (coeffs * self._phases)

    def deviation(self, coeffs: Array) -> float:
        """Return its standard deviation in the basis state."""
        flipping = ~self.is_diagonal
        flips, places = np.unique(self.table.x[flipping], axis=0, return_inverse=True)
        elements = np.zeros(len(flips), complex)
        np.add.at(elements, places.ravel(), (coeffs * self._phases)[flipping])
        return float(np.linalg.norm(elements))

    @cached_property
    def _phases(self) -> Array:
        """(terms,): the amplitude with which each takes the basis state to another."""
        x, z = self.table.x, self.table.z
        return 1j ** (count_ones(x & z) % 4) * (-1.0) ** count_ones(z & pack(self.bits[None]))

    def _columns(self) -> Array:
        return np.zeros(len(self.table) + np.count_nonzero(self.is_diagonal) + 3)

    def diagonal(self, coeffs: Array) -> Array:
        """The diagonal part of Σ coeffs · terms, from all shots."""
        columns = self._columns()
        columns[: len(coeffs)] = np.where(self.is_diagonal, coeffs, 0)
        return columns

    def rise(self, coeffs: Array) -> Array:
        """How far it lies above `at_bits`, with 0 for a shot outside the sector."""
        columns = self._columns()
        columns[len(coeffs) + 1 : -1] = *coeffs[self.is_diagonal], -self.at_bits(coeffs)
        return columns

    def contrast(self, sizes: Array) -> Array:
        """The weighted mean, over the terms, of what noise leaves of Z on a term's wires."""
        columns = self._columns()
        columns[: len(sizes)] = sizes * self._signs / sizes.sum()
        return columns

    def inside(self) -> Array:
        """The chance to lie in the sector."""
        columns = self._columns()
        columns[-2] = 1
        return columns

    def overlap(self) -> Array:
        """The chance to show `bits`."""
        columns = self._columns()
        columns[-1] = 1
        return columns
