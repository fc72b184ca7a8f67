"""The variance of any linear estimator in a mixture of basis states."""

import numpy as np

from ...readout.values import Windows
from ...statistics.linear import LinearEstimator
from ...support.bits import Array, count_ones, kernel, popcount


def predicted_variances(
    estimator: LinearEstimator, strings: Array, chances: Array, correlated: bool
) -> Array:
    """Return the variance that the terms which flip nothing add, and that of the others."""
    table, incidence = estimator.table, estimator.incidence
    weights = estimator.shot_weights * np.sqrt(estimator.shots)[incidence.owners]
    x = table.x[incidence.terms]
    if incidence.windows is None:
        # Two Ys more give a factor i².
        z, windows = (
            table.z[incidence.terms],
            Windows.always_open(len(x), len(estimator.shots), x.shape[1]),
        )
        weights = weights * (1 - (count_ones(x & z) & 2))
    else:
        z, windows, weights = incidence.masks & ~x, incidence.windows, weights * incidence.signs
    blocks = np.unique(table.x, axis=0, return_inverse=True)[1].ravel()
    labels = blocks[incidence.terms] if correlated else incidence.terms
    order = np.lexsort((labels, incidence.owners))
    firsts = np.flatnonzero(
        np.diff(labels[order], prepend=-1) | np.diff(incidence.owners, prepend=-1)
    )
    starts, leaders = np.append(firsts, len(order)), order[firsts]
    moments = _moments(
        (starts, z[order], weights[order]),
        windows,
        (leaders, incidence.owners[leaders]),
        strings,
        chances,
    )
    flipping = x[leaders].any(axis=1)
    # In a basis state, only the terms that flip nothing have a mean.
    variances = moments[1] - ~flipping * moments[0] ** 2
    return np.maximum(np.bincount(flipping, variances, 2), 0)


def readout_variance(estimator: LinearEstimator, noise: float) -> float:
    """Return what correcting the readout adds, for a factor of `noise` on each bit of a parity."""
    incidence = estimator.incidence
    letters = count_ones(incidence.masks)
    # A flip among the other bits that a mask reads opens it, which changes the value by 1, not 2.
    letters = letters + (count_ones(incidence.supports) - letters) / 4
    squares = estimator.shot_weights**2 * estimator.shots[incidence.owners]
    return float(squares @ (np.minimum(noise**letters, 1e100) - 1))


@kernel
def _moments(
    blocks: tuple[Array, Array, Array],
    windows: Windows,
    leaders: tuple[Array, Array],
    strings: Array,
    chances: Array,
) -> Array:
    """Return the mean and the mean square of each block of entries that flip the same wires."""
    (starts, z, weights), (kinds, pairs, turned, groups, _, inverted) = blocks, windows
    moments = np.zeros((2, len(starts) - 1))
    for block in range(len(starts) - 1):
        kind, setting = kinds[leaders[0][block]], leaders[1][block]
        for k in range(len(strings)):
            acts, value = True, 0.0
            for g in range(len(groups) if kind else 0):
                held = size = 0
                for w in range(strings.shape[1]):
                    both = groups[g, w] & turned[setting, w]
                    held += popcount((strings[k, w] ^ inverted[w]) & both)
                    size += popcount(both)
                acts &= pairs[kind, g] <= min(held, size - held)
            for entry in range(starts[block], starts[block + 1] if acts else 0):
                odd = 0
                for w in range(strings.shape[1]):
                    odd += popcount(z[entry, w] & strings[k, w])
                value += weights[entry] * (1 - 2 * (odd & 1))
            moments[0, block] += chances[k] * value
            moments[1, block] += chances[k] * value * value
    return moments
