"""Generalised least squares: the best split of each coefficient over the families that hold it.

Family s has n_s shots and the covariance C_s. Among weights with Σ_s a_s = h, the variance
Σ_s a_sᵀ C_s a_s / n_s is least at a_s = n_s C_s⁻¹ λ, where the duals solve (Σ_s n_s C_s⁻¹) λ = h.
"""

import math
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from ...readout.incidence import Incidence
from ...support.bits import TINY, Array, kernel
from ...support.membership import Membership
from ..allocation import balance

ROUGH, FINE = 12, 300  # iterations of conjugate gradients
FADED = 1e-3  # a floor on the shots under which useless settings fade, and so show themselves
_SOLVED = 1e-7  # the relative residual at which conjugate gradients stop early
_STEPS = 8  # of one allocation, each of which solves again
_PASSES = 20  # of mending shares, enough for the whole range of a float
_MENDED = 1e-12  # of the sum of a term's absolute shares
_FEW_SHOTS = 1000  # below which a standard error says too little to set a tighter reach
_REACH = 0.3  # the most that one shot should move the estimate, in units of its standard error

# The families' starts and members, each member's diagonal entry of C_s⁻¹, the rows that have other
# entries too, and those rows' products with the duals.
_PrecisionRows = tuple[Array, Array, Array, Array, Array]


def reach_for(shots: int) -> float:
    """Return that limit in units of one shot's deviation. Wider shots loosen the error bound."""
    return _REACH * math.sqrt(max(shots, _FEW_SHOTS))


class LeastSquares:
    """Families with their inverse covariances, and the duals of the last solution."""

    def __init__(
        self,
        coeffs: Array,
        families: list[Array],
        precision: sparse.csr_array,
        reach: float,
        effort: int = 1,
    ) -> None:
        self.duals, self._reach, self._effort = np.zeros(len(coeffs)), reach, effort
        self._scale = np.abs(coeffs).max() or 1
        self._coeffs = coeffs / self._scale
        self._set(families, precision)

    def _set(self, families: list[Array], precision: sparse.csr_array) -> None:
        self.families, self._precision = families, precision
        self.membership = Membership.of(families, len(self.duals))
        self._diagonal = precision.diagonal()
        # In a large plan nearly every row is just its diagonal. The others act on the duals.
        self._coupled = np.flatnonzero(np.diff(precision.indptr) > 1)
        rows = precision[self._coupled]
        parts = (rows.data, self.membership.members[rows.indices], rows.indptr)
        self._blocks = sparse.csr_array(parts, shape=(len(self._coupled), len(self.duals)))

    def add(self, families: list[Array], precision: sparse.csr_array) -> None:
        self._set(self.families + families, _joined(self._precision, precision))

    def keep(self, kept: Array) -> None:
        if kept.all():
            return
        families = [self.families[index] for index in np.flatnonzero(kept)]
        self._set(families, _selected(self._precision, self.membership.each(kept)))

    def hits(self, shots: Array) -> Array:
        return self.membership.by_term(shots)

    def _rows(self, duals: Array, with_blocks: bool = True) -> _PrecisionRows:
        coupled = self._coupled if with_blocks else self._coupled[:0]
        products = self._blocks @ duals if with_blocks else np.empty(0)
        starts, members, _ = self.membership
        return starts, members.view(np.uint32), self._diagonal, coupled, products

    def _apply(self, fractions: Array, duals: Array, with_blocks: bool = True) -> Array:
        """Return Σ_s fractions[s] C_s⁻¹ duals, or the same with the diagonals alone."""
        sums = np.zeros(len(duals))
        _add_weights(self._rows(duals, with_blocks), fractions, duals, sums)
        return sums

    def _scales(self, fractions: Array) -> Array:
        """Return Jacobi's scale for each measured term, and 0 for the others."""
        diagonal = self._apply(fractions, np.ones(len(self.duals)), with_blocks=False)
        return np.divide(1, diagonal, out=np.zeros(len(diagonal)), where=diagonal > 0)

    def _solve(self, shots: Array, iterations: int) -> None:
        fractions, shape = shots / shots.sum(), (len(self.duals),) * 2
        scales = self._scales(fractions)
        normal = LinearOperator(shape, partial(self._apply, fractions), dtype=float)
        jacobi = LinearOperator(shape, scales.__mul__, dtype=float)
        target, steps = np.where(scales > 0, self._coeffs, 0), max(iterations, ROUGH * self._effort)
        self.duals, _ = cg(normal, target, self.duals, rtol=_SOLVED, maxiter=steps, M=jacobi)

    def weights(self, shots: Array, iterations: int) -> Array:
        """Return a_s for each member. They add up to h, however rough the solution."""
        self._solve(shots, iterations)
        fractions, members = shots / shots.sum(), self.membership.members
        residual = (self._coeffs - self._apply(fractions, self.duals)) * self._scales(fractions)
        spread = self.membership.each(fractions)
        weights = self._precision @ self.duals[members]
        weights *= spread
        spread *= residual[members]
        spread *= self._diagonal
        weights += spread
        return self._scale * weights

    def allocate(self, shots: Array, budget: int, floor: float = 1) -> Array:
        """Move the shots to where they lower the variance most, or a range that is too wide."""

        def marginals(trial: Array) -> Array:
            self._solve(trial, ROUGH)
            variances, ranges = _variances_and_ranges(self._rows(self.duals), self.duals)
            return np.maximum(np.maximum(variances, (ranges / self._reach) ** 2), TINY)

        return balance(marginals, shots, np.full(len(shots), floor), budget, _STEPS, 1 / 2)

    def variance(self, shots: Array, iterations: int) -> float:
        """Return the variance of one shot."""
        self._solve(shots, iterations)
        return float(self._coeffs @ self.duals * self._scale**2)


def _joined(first: sparse.csr_array, second: sparse.csr_array) -> sparse.csr_array:
    """Return `sparse.block_diag` of two square matrices, without its copies of them."""
    values = np.concatenate([first.data, second.data])
    columns = np.concatenate([first.indices, second.indices + first.shape[0]])
    pointers = np.concatenate([first.indptr, second.indptr[1:] + first.nnz])
    return sparse.csr_array((values, columns, pointers), shape=(len(pointers) - 1,) * 2)


def _selected(matrix: sparse.csr_array, rows: Array) -> sparse.csr_array:
    """Return the whole blocks of a block-diagonal matrix that a mask of rows marks."""
    lengths, places = np.diff(matrix.indptr), np.cumsum(rows, dtype=np.int32) - 1
    entries, pointers = np.repeat(rows, lengths), np.zeros(rows.sum() + 1, np.int32)
    np.cumsum(lengths[rows], out=pointers[1:])
    parts = (matrix.data[entries], places[matrix.indices[entries]], pointers)
    return sparse.csr_array(parts, shape=(len(pointers) - 1,) * 2)


@kernel
def _add_weights(rows: _PrecisionRows, fractions: Array, duals: Array, sums: Array) -> None:
    starts, members, diagonal, coupled, products = rows
    done = 0
    for family in range(len(fractions)):
        fraction, first, last = fractions[family], starts[family], starts[family + 1]
        while True:
            plain = min(coupled[done], last) if done < len(coupled) else last
            for entry in range(np.uint64(first), np.uint64(plain)):
                term = members[entry]
                sums[term] += fraction * (diagonal[entry] * duals[term])
            if plain == last:
                break
            sums[members[plain]] += fraction * products[done]
            first, done = plain + 1, done + 1


@kernel
def _variances_and_ranges(rows: _PrecisionRows, duals: Array) -> tuple[Array, Array]:
    """For each family's weights w = C_s⁻¹ λ, return λ·w and Σ |w|."""
    starts, members, diagonal, coupled, products = rows
    variances, ranges, done = np.empty(len(starts) - 1), np.empty(len(starts) - 1), 0
    for family in range(len(variances)):
        variance, width = 0.0, 0.0
        for entry in range(starts[family], starts[family + 1]):
            dual = duals[members[entry]]
            weight = diagonal[entry] * dual
            if done < len(coupled) and coupled[done] == entry:
                weight, done = products[done], done + 1
            variance += dual * weight
            width += abs(weight)
        variances[family], ranges[family] = variance, width
    return variances, ranges


def mend_shares(shares: Array, incidence: Incidence, even: Array) -> Array:
    """Make each term's shares add up to 1 and each control's to 0, along `even` ones."""
    # Rounding errors in a_s can dwarf a tiny h. Each pass gains 15 digits of the sum.
    words = incidence.words
    targets = np.zeros(words.max(initial=-1) + 1)
    targets[words[words == incidence.terms]] = 1
    for _ in range(_PASSES):
        missing = targets - np.bincount(words, shares)
        missing[np.abs(missing) <= _MENDED * np.bincount(words, np.abs(shares))] = 0
        if not missing.any():
            break
        shares = shares + missing[words] * even
    return shares
