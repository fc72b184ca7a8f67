"""Generalised least squares: the best split of each coefficient over the families that hold it.

Family s has n_s shots and the covariance C_s. Among weights with Σ_s a_s = h, the variance
Σ_s a_sᵀ C_s a_s / n_s is least at a_s = n_s C_s⁻¹ λ, where the duals solve (Σ_s n_s C_s⁻¹) λ = h.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from ...support.bits import Array
from .covariance import CovarianceModel

_PASSES = 20


class LeastSquares:
    """Families under a model, and the duals of the last solution."""

    def __init__(self, model: CovarianceModel, families: list[Array]) -> None:
        self.model = model
        self.duals = np.zeros(len(model.table))
        self._coeffs = model.table.coeffs / np.abs(model.table.coeffs).max()
        self._set(families, model.precision(families))

    def _set(self, families: list[Array], precision: sparse.csr_array) -> None:
        self.families, self._precision = families, precision
        self._members = np.concatenate(families)
        self._owners = np.repeat(np.arange(len(families)), list(map(len, families)))
        self._diagonal = precision.diagonal()

    def add(self, families: list[Array]) -> None:
        precision = sparse.block_diag([self._precision, self.model.precision(families)], "csr")
        self._set(self.families + families, precision)

    def keep(self, kept: Array) -> None:
        rows = kept[self._owners]
        families = [self.families[index] for index in np.flatnonzero(kept)]
        self._set(families, self._precision[rows][:, rows])

    def hits(self, shots: Array) -> Array:
        return self._by_term(shots[self._owners])

    def by_family(self, values: Array) -> Array:
        """Add up one value for each term over each family."""
        return np.bincount(self._owners, values[self._members])

    def _by_term(self, values: Array) -> Array:
        return np.bincount(self._members, values, len(self.duals))

    def _spread(self, shots: Array) -> tuple[Array, Array]:
        """Return each member's fraction of the shots, and Jacobi's scale for each measured term."""
        spread = shots[self._owners] / shots.sum()
        diagonal = self._by_term(spread * self._diagonal)
        return spread, (diagonal > 0) / np.where(diagonal > 0, diagonal, 1)

    def _weigh(self, spread: Array, duals: Array) -> Array:
        return spread * (self._precision @ duals[self._members])

    def _solve(self, shots: Array, iterations: int) -> None:
        spread, scales = self._spread(shots)
        shape = (len(self.duals),) * 2
        normal = LinearOperator(shape, lambda v: self._by_term(self._weigh(spread, v)), dtype=float)
        self.duals, _ = cg(
            normal,
            self._coeffs * (scales > 0),
            self.duals,
            rtol=1e-7,
            maxiter=iterations,
            M=sparse.diags_array(scales),
        )

    def shares(self, shots: Array, iterations: int) -> Array:
        """Return a_s / h for each member. They add up to 1, however rough the solution."""
        self._solve(shots, iterations)
        spread, scales = self._spread(shots)
        weights = self._weigh(spread, self.duals)
        residual = (self._coeffs - self._by_term(weights)) * scales
        weights += residual[self._members] * spread * self._diagonal
        shares = weights / self._coeffs[self._members]
        plain = shots[self._owners] / self.hits(shots)[self._members]
        # Rounding errors in a_s can dwarf a tiny h. Each pass gains 15 digits of the sum.
        for _ in range(_PASSES):
            missing = 1 - self._by_term(shares)
            missing *= np.abs(missing) > 1e-12 * self._by_term(np.abs(shares))
            shares += missing[self._members] * plain
        return shares

    def marginals(self, shots: Array, iterations: int) -> Array:
        """Return λᵀ C_s⁻¹ λ, the fall in variance from one more shot of each family."""
        self._solve(shots, iterations)
        duals = self.duals[self._members]
        return np.maximum(np.bincount(self._owners, duals * (self._precision @ duals)), 1e-300)

    def variance(self, shots: Array, iterations: int) -> float:
        """Return the variance of one shot, in units of the largest coefficient squared."""
        self._solve(shots, iterations)
        return float(self._coeffs @ self.duals)
