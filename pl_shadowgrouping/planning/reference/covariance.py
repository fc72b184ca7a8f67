"""The inverse covariance matrix of each family, as a reference predicts it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ...paulis.table import PauliTable
from ...support.bits import Array, count_ones
from .basis_states import low_state
from .moments import BitsReference, Reference

# Users seek low energies, so this share of the model is a low basis state, whatever they passed.
# A wrong reference then cannot bet on cancellations that fail near the ground state.
_HEDGE = 0.15
_MAX_PAIRS = 6 * 10**6  # past this, large blocks of correlated terms are cut up
_MAX_BLOCK = 512  # terms; inverting a block takes the cube of its size
_SHRINK = 3 / 4  # of the largest block, in each try
_LARGEST_SQUARE = 1e100  # so that products of a few of them stay finite


@dataclass(frozen=True, eq=False)
class CovarianceModel:
    """A reference's covariances, regularised since it may be wrong.

    Unless `correlated`, the table's coefficients give only the terms' importance, without signs.
    """

    table: PauliTable
    reference: Reference
    correlated: bool
    reach: float  # see `reach_for`
    noise: float = 1.0  # the factor on a word's mean square for each corrected qubit

    @cached_property
    def _hedge(self) -> Reference:
        return BitsReference(low_state(self.table))

    def _covariances(self, left: Array, right: Array) -> Array:
        known = self.reference.covariances(self.table, left, right)
        hedge = self._hedge.covariances(self.table, left, right) if self.correlated else 1
        added = np.where(left == right, added_variance(self.table, self.noise)[left], 0)
        return (1 - _HEDGE) * known + _HEDGE * hedge + added

    @cached_property
    def variances(self) -> Array:
        terms = np.arange(len(self.table))
        return self._covariances(terms, terms) + self.reference.ridge

    @cached_property
    def blocks(self) -> Array:
        """A label for each term. Terms with different labels count as uncorrelated."""
        if not self.correlated:
            return np.arange(len(self.table))
        return self.table.flip_patterns[1]

    def precision(self, families: list[Array]) -> sparse.csr_array:
        """Return the block-diagonal matrix of the C_s⁻¹, with a row for each member in turn."""
        members = np.concatenate(families)
        if len(members) > _MAX_PAIRS:  # every block would be cut down to single terms
            terms = np.arange(len(self.table))
            singles = self._invert(self._covariances(terms, terms)[:, None, None]).ravel()
            return _diagonal_matrix(singles[members])
        groups = self._groups(
            members, np.repeat(np.arange(len(families)), list(map(len, families)))
        )
        size = len(self.table)
        keys = [_pair_keys(members[group], size) for group in groups]
        pairs = np.unique(np.concatenate([key.ravel() for key in keys]))
        covariances = self._covariances(*np.divmod(pairs, size))
        inverses = [self._invert(covariances[np.searchsorted(pairs, key)]) for key in keys]
        rows = [np.repeat(group, group.shape[1]) for group in groups]
        columns = [np.tile(group, group.shape[1]) for group in groups]
        values, row, column = (
            np.concatenate(parts, axis=None) for parts in (inverses, rows, columns)
        )
        return sparse.csr_array((values, (row, column)), shape=(len(members),) * 2)

    def _groups(self, members: Array, owners: Array) -> list[Array]:
        """Return the positions of the members of each block, stacked by the size of the block."""
        order = np.lexsort((-np.abs(self.table.coeffs[members]), self.blocks[members], owners))
        labels = owners[order]
        dense = self.correlated and self.reference.is_dense(self.table)
        if not dense or (np.bincount(owners) ** 2).sum() > _MAX_PAIRS:
            labels = labels * len(self.table) + self.blocks[members[order]]
        _, starts, sizes = np.unique(labels, return_index=True, return_counts=True)
        largest = largest_block(sizes)
        starts = np.flatnonzero((np.arange(len(order)) - np.repeat(starts, sizes)) % largest == 0)
        sizes, order = np.diff(starts, append=len(order)), order.astype(np.int32)
        return [order[starts[sizes == size, None] + np.arange(size)] for size in np.unique(sizes)]

    def _invert(self, blocks: Array) -> Array:
        # Measured covariances need not be positive. A negative eigenvalue shows how wrong they are.
        values, vectors = np.linalg.eigh(blocks)
        values = np.maximum(values, -values[:, :1]) + self.reference.ridge
        return (vectors / values[:, None, :]) @ vectors.transpose(0, 2, 1)


def _diagonal_matrix(values: Array) -> sparse.csr_array:
    places = np.arange(len(values) + 1, dtype=np.int32)
    return sparse.csr_array((values, places[:-1], places), shape=(len(values),) * 2)


def added_variance(table: PauliTable, noise: float) -> Array:
    """Return what correcting the readout adds to the variance of each word."""
    return grown_squares(noise, count_ones(table.x | table.z)) - 1


def grown_squares(noise: float, letters: Array) -> Array:
    """Return the mean squares of corrected words with so many letters."""
    return np.minimum(noise**letters, _LARGEST_SQUARE)


def largest_block(sizes: Array, pairs: int = _MAX_PAIRS) -> int:
    """Return the size to which blocks of correlated terms must be cut."""
    largest = min(int(sizes.max(initial=1)), _MAX_BLOCK)
    while largest > 1 and sizes @ np.minimum(sizes, largest) > pairs:
        largest = int(largest * _SHRINK)
    return largest


def _pair_keys(terms: Array, size: int) -> Array:
    left, right = terms[:, :, None].astype(np.int64), terms[:, None, :]
    return np.minimum(left, right) * size + np.maximum(left, right)
