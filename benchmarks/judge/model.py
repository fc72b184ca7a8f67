"""Exact energies and slopes with Gaussian noise of the size that shots give, and the exact verdict.

Each commuting group of terms gets shots in proportion to the norm of its coefficients, and adds its
exact variance in the shifted state. The model knows nothing of light cones or of terms that several
circuits measure, so the real estimator is somewhat quieter.
"""

from functools import cache

import numpy as np
import pennylane as qml
from numba import njit
from scipy import sparse
from scipy.optimize import minimize

from pl_shadowgrouping.training.sampler import OutOfShotsError, Slopes

from ..landscapes import evolved

REACH = 0.4  # radians by which each gate may turn further, in the definition of `converged`
_ENERGY_SHARE = 0.25  # as in the real sampler
_LEAST_VARIANCE = 1e-3  # of the sum of squared coefficients, as finitely many shots show it


@njit(cache=True)
def _tangents(state, places, phases, turning, angles):
    """Return the final state, and for each step the same with its generator put in."""
    rows = np.zeros((len(angles) + 1, len(state)), np.complex128)
    rows[0] = state
    old = np.empty(len(state), np.complex128)
    for k in range(len(angles)):
        stay, move = 0.0, 1 + 0j
        if turning[k]:
            stay, move = np.cos(angles[k] / 2), 1j * np.sin(angles[k] / 2)
        for row in range(k + 1):
            if row == 0 or turning[row - 1]:
                old[:] = rows[row]
                for j in range(len(state)):
                    if phases[k, j] != 0:
                        rows[row, j] = stay * old[j] + move * phases[k, j] * old[places[k, j]]
        if turning[k]:
            for j in range(len(state)):
                rows[k + 1, j] = 1j * phases[k, j] * rows[0, places[k, j]]
    return rows


@cache
def _groups(problem):
    """Return the groups' matrices in a stack, their shares of the shots, and the least variance."""
    terms = {word: c.real for word, c in problem.hamiltonian.pauli_rep.items() if word and c}
    words = list(terms)
    indices = qml.pauli.compute_partition_indices([word.operation() for word in words])
    groups = [qml.pauli.PauliSentence({words[k]: terms[words[k]] for k in own}) for own in indices]
    reached = problem.reached
    matrices = [group.to_mat(range(problem.qubits), "csr")[reached][:, reached] for group in groups]
    norms = np.array([np.linalg.norm(list(group.values())) for group in groups])
    return sparse.vstack(matrices).tocsr(), norms / norms.sum(), _LEAST_VARIANCE * norms @ norms


class ModelSampler:
    """A `Sampler` with no circuits."""

    def __init__(self, problem, seed, left):
        self.problem, self.left = problem, left
        self._rng = np.random.default_rng([seed, 1])
        self._stack, self._shares, self._least = _groups(problem)
        self._turning = problem.model[2][2]
        self._factors = np.abs(problem.jacobian[self._turning])

    def _moments(self, states):
        """Return the energy of each column, less the constant, and the variance of one shot."""
        images = (self._stack @ states).reshape(len(self._shares), *states.shape)
        means = np.einsum("ij,gij->gj", states.conj(), images).real
        squares = (images.real**2 + images.imag**2).sum(axis=1)
        return means.sum(axis=0), (1 / self._shares) @ (squares - means**2) + self._least

    def _exact(self, point):
        """Return the energy, slopes and curvatures, and the deviations of energy and gates."""
        first, hamiltonian, moves = self.problem.model
        rows = _tangents(first, *moves, self.problem.jacobian @ point)
        state, tangents = rows[0], rows[1:][self._turning]
        image = hamiltonian @ state
        energy = np.vdot(state, image).real
        slopes = (tangents @ image.conj()).real @ self.problem.jacobian[self._turning]
        shifted = np.vstack([state, state + tangents, state - tangents])
        norms = (np.abs(shifted) ** 2).sum(axis=1)
        means, variances = self._moments((shifted / np.sqrt(norms)[:, None]).T.copy())
        rises = ((means - means[0]) * norms)[1:].reshape(2, -1).mean(axis=0) / 2
        deviations = np.sqrt(variances[1:].reshape(2, -1).mean(axis=0))
        return energy, slopes, rises @ self._factors**2, np.sqrt(variances[0]), deviations

    def least_for_slopes(self, questions):
        gates = sum(self._factors[:, q.importance > 0].any(axis=1).sum() for q in questions)
        return int(len(self._shares) * (1 + 2 * gates))

    def least_for_energies(self, points):
        return len(self._shares) * len(points)

    def _pay(self, shots, least):
        if least > self.left:
            raise OutOfShotsError(least)
        shots = int(np.clip(shots, least, self.left))
        self.left -= shots
        return shots

    def slopes(self, questions, shots):
        shots = self._pay(shots, self.least_for_slopes(questions))
        exact = [self._exact(question.point) for question in questions]
        deviations = np.array([own[4] @ self._factors for own in exact])
        scores = deviations * np.sqrt([question.importance for question in questions])
        share = _ENERGY_SHARE / np.sqrt(np.count_nonzero(questions[0].importance))
        plain = shots * share / (1 + share)
        counts = (shots - plain) * scores / scores.sum()
        answers = []
        for k, (energy, slopes, curvatures, deviation, _) in enumerate(exact):
            asked = counts[k] > 0
            variances = asked * deviations[k] ** 2 / np.maximum(counts[k], 1) + 1e-100
            energy_variance = deviation**2 / plain
            error, weights = self._rng.normal(0, energy_variance**0.5), (self._factors**2).sum(0)
            own = variances * self._factors.max(axis=0) ** 2
            answers.append(
                Slopes(
                    questions[k].point,
                    energy + error,
                    energy_variance,
                    asked * self._rng.normal(slopes, np.sqrt(variances)),
                    variances,
                    asked * (self._rng.normal(curvatures, np.sqrt(own)) - weights * error),
                    own + weights**2 * energy_variance,
                    int(counts[k].sum() + (0 if k else plain)),
                )
            )
        return answers

    def energies(self, points, shots):
        shots = self._pay(shots, self.least_for_energies(points))
        first, hamiltonian, moves = self.problem.model
        angles = points @ self.problem.jacobian.T
        states = np.column_stack([evolved(first, *moves, own) for own in angles])
        energies = np.einsum("ij,ij->j", states.conj(), hamiltonian @ states).real
        deviations = np.sqrt(self._moments(states)[1])
        variances = deviations * deviations.sum() / shots
        return self._rng.normal(energies, np.sqrt(variances)), variances


def gain_nearby(problem, point, tries=4):
    """Return how much lower the lowest point is that turns each gate by at most `REACH` more.

    Descents start beside the point and at random in that box, so this is a lower bound.
    """
    reaches = REACH / np.abs(problem.jacobian).max(axis=0)
    rng, here = np.random.default_rng(0), problem.energy(point)

    def cost(offset):
        energy, slopes = problem.energy_and_gradient(point + offset * reaches)
        return (energy - here) / problem.tolerance, slopes * reaches / problem.tolerance

    options = {"ftol": 1e-5, "gtol": 1e-3, "maxiter": 150}
    starts = [rng.uniform(-1, 1, len(point)) * (1 if k else 0.01) for k in range(tries)]
    box = [(-1, 1)] * len(point)
    found = [minimize(cost, x, jac=True, bounds=box, options=options).fun for x in starts]
    return max(-min(found), 0) * problem.tolerance
