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
from ...statistics.run import Run
from ...support.bits import Array, count_ones, pack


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
        kinds = np.repeat([0, int(sector is not None), 2], [len(table) + 1, diagonal.sum() + 1, 1])
        inverted = sector.inverted if sector else 0 * self.bits
        # To show `bits` is to have full one group of wires, and empty the other.
        full = self.bits ^ inverted
        groups = np.vstack([*(sector.groups if sector else ()), full, 1 - full])
        counts = np.array([*(sector.counts if sector else ()), full.sum(), 0], np.int64)
        pairs = np.zeros((3, len(groups)), np.int64)
        pairs[1, :-2] = pairs[2, -2:] = EXACTLY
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
        return float((coeffs * self._signs) @ self.is_diagonal)

    def rises(self, coeffs: Array, strings: Array) -> Array:
        """Return how far its value in each of some packed basis states lies above that."""
        diagonal = self.is_diagonal
        signs = 1 - 2 * (count_ones(strings[:, None] & self.table.z[diagonal]) % 2)
        return signs @ coeffs[diagonal] - self.at_bits(coeffs)

    def couplings(self, coeffs: Array, flips: Array) -> Array:
        """Return its matrix elements from the basis state to those with some packed flips."""
        x, z = self.table.x, self.table.z
        phases = 1j ** (count_ones(x & z) % 4) * (-1.0) ** count_ones(z & pack(self.bits[None]))
        return (flips[:, None] == x).all(axis=2) @ (coeffs * phases)

    def _columns(self) -> Array:
        return np.zeros(len(self.table) + self.is_diagonal.sum() + 3)

    def diagonal(self, coeffs: Array) -> Array:
        """The diagonal part of Σ coeffs · terms, from all shots."""
        columns = self._columns()
        columns[: len(coeffs)] = coeffs * self.is_diagonal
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


def lost_from_count(state: Run, twin: Run, bits: Array) -> float:
    """Return how much less often a state shows as many ones as `bits` than its twin, at least."""
    shares, variance = [], 0.0
    for outcomes in (state.outcomes, twin.outcomes):
        shots = outcomes.counts.sum()
        shares.append(outcomes.counts @ (count_ones(outcomes.bits) == bits.sum()) / shots)
        variance += shares[-1] * (1 - shares[-1]) / shots
    return max(shares[1] - shares[0] - 2 * np.sqrt(variance), 0.0)
