"""Generalised least squares: the best split of each coefficient over the families that hold it.

Family s has n_s shots and the covariance C_s. Among weights with Σ_s a_s = h, the variance
Σ_s a_sᵀ C_s a_s / n_s is least at a_s = n_s C_s⁻¹ λ, where the duals solve (Σ_s n_s C_s⁻¹) λ = h.
"""

import math

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from ...readout.incidence import Incidence
from ...support.bits import Array
from ..allocation import balance

ROUGH, FINE = 12, 300  # iterations of conjugate gradients
_STEPS = 8
_PASSES = 20
_REACH = 0.3  # the most that one shot should move the estimate, in units of its standard error


def reach_for(shots: int) -> float:
    """Return that limit in units of one shot's deviation. Wider shots loosen the error bound."""
    return _REACH * math.sqrt(max(shots, 1000))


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
        self._members = np.concatenate(families)
        self._owners = np.repeat(np.arange(len(families)), list(map(len, families)))
        self._diagonal = precision.diagonal()

    def add(self, families: list[Array], precision: sparse.csr_array) -> None:
        self._set(self.families + families, sparse.block_diag([self._precision, precision], "csr"))

    def keep(self, kept: Array) -> None:
        rows = kept[self._owners]
        families = [self.families[index] for index in np.flatnonzero(kept)]
        self._set(families, self._precision[rows][:, rows])

    def hits(self, shots: Array) -> Array:
        return self._by_term(shots[self._owners])

    def by_family(self, values: Array) -> Array:
        """Add up one value for each term over each family."""
        return self._by_owner(values[self._members])

    def _by_owner(self, values: Array) -> Array:
        return np.bincount(self._owners, values, len(self.families))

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
        target, jacobi = (
            self._coeffs * (scales > 0),
            LinearOperator(shape, scales.__mul__, dtype=float),
        )
        steps = max(iterations, ROUGH * self._effort)
        self.duals, _ = cg(normal, target, self.duals, rtol=1e-7, maxiter=steps, M=jacobi)

    def weights(self, shots: Array, iterations: int) -> Array:
        """Return a_s for each member. They add up to h, however rough the solution."""
        self._solve(shots, iterations)
        spread, scales = self._spread(shots)
        weights = self._weigh(spread, self.duals)
        residual = (self._coeffs - self._by_term(weights)) * scales
        return self._scale * (weights + residual[self._members] * spread * self._diagonal)

    def allocate(self, shots: Array, budget: int, floor: float = 1) -> Array:
        """Move the shots to where they lower the variance most, or a range that is too wide."""

        def marginals(trial: Array) -> Array:
            self._solve(trial, ROUGH)
            duals = self.duals[self._members]
            weights = self._precision @ duals
            ranges = self._by_owner(np.abs(weights)) / self._reach
            return np.maximum(np.maximum(self._by_owner(duals * weights), ranges**2), 1e-300)

        return balance(marginals, shots, np.full(len(shots), floor), budget, _STEPS, 1 / 2)

    def variance(self, shots: Array, iterations: int) -> float:
        """Return the variance of one shot."""
        self._solve(shots, iterations)
        return float(self._coeffs @ self.duals * self._scale**2)


def mend_shares(shares: Array, incidence: Incidence, even: Array) -> Array:
    """Make each term's shares add up to 1 and each control's to 0, along `even` ones."""
    # Rounding errors in a_s can dwarf a tiny h. Each pass gains 15 digits of the sum.
    for _ in range(_PASSES):
        missing = (incidence.words == incidence.terms) - incidence.sum_by_word(shares)
        missing *= np.abs(missing) > 1e-12 * incidence.sum_by_word(np.abs(shares))
        if not missing.any():
            break
        shares = shares + missing * even
    return shares
