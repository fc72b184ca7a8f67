"""The variance of any linear estimator in a mixture of basis states."""

import numpy as np

from ...readout.values import Windows
from ...statistics.linear import LinearEstimator
from ...support.bits import Array, count_ones, kernel, popcount
from ...support.membership import batches
from ...support.runtime import progress_bar
from ..reference.covariance import grown_squares


def predicted_variances(
    estimator: LinearEstimator, strings: Array, chances: Array, correlated: bool
) -> Array:
    """Return the variance that the terms which flip nothing add, and that of the others."""
    table, incidence, totals = estimator.table, estimator.incidence, np.zeros(2)
    labels = table.flip_patterns[1] if correlated else np.arange(len(table))
    blocks = (labels, table.flips, np.full(len(table), -1))
    windows = incidence.windows or Windows.always_open(0, len(estimator.shots), table.x.shape[1])
    # Two Ys more give a factor i².
    phases = 1 - (count_ones(table.x & table.z) & 2)
    for settings in progress_bar("Comparing plans", batches(incidence.starts)):
        starts = incidence.starts[settings.start : settings.stop + 1]
        entries = slice(starts[0], starts[-1])
        terms, weights = incidence.terms[entries].astype(np.intp), _weights(estimator, settings)
        if incidence.windows is None:
            z, kinds = table.z[terms], np.zeros(len(terms), np.int64)
            weights *= phases[terms]
        else:
            z, kinds = incidence.masks[entries] & ~table.x[terms], windows.kinds[entries]
            weights *= incidence.signs[entries]
        own = windows._replace(kinds=kinds, turned=windows.turned[settings])
        rows = (starts - starts[0], terms, z, weights)
        _add_variances(rows, blocks, own, strings.T.copy(), chances, totals)
    return np.maximum(totals, 0)


def readout_variance(estimator: LinearEstimator, noise: float) -> float:
    """Return what correcting the readout adds, for a factor of `noise` on each bit of a parity."""
    if noise == 1:
        return 0.0
    incidence, total = estimator.incidence, 0.0
    for settings in batches(incidence.starts):
        part = incidence.take(np.arange(settings.start, settings.stop))
        letters = count_ones(part.masks)
        # A flip among the other bits that a mask reads opens it: the value changes by 1, not 2.
        letters = letters + (count_ones(part.supports) - letters) / 4
        total += _weights(estimator, settings) ** 2 @ (grown_squares(noise, letters) - 1)
    return float(total)


def _weights(estimator: LinearEstimator, settings: slice) -> Array:
    """Return these settings' `shot_weights`, each times the root of its shots."""
    incidence, shots = estimator.incidence, estimator.shots[settings]
    starts = incidence.starts[settings.start : settings.stop + 1]
    entries, coeffs = slice(starts[0], starts[-1]), estimator.table.coeffs
    terms = incidence.terms[entries]
    if estimator.tuned_shares is not None:
        roots = np.repeat(np.sqrt(shots) / np.maximum(shots, 1), np.diff(starts))
        return coeffs[terms] * estimator.tuned_shares[entries] * roots
    weights = (coeffs / np.maximum(estimator.hits, 1))[terms]
    weights[incidence.words[entries] != terms] = 0  # the grouped mean has no use for controls
    return weights * np.repeat(np.sqrt(shots), np.diff(starts))


@kernel
def _add_variances(
    rows: tuple[Array, Array, Array, Array],
    blocks: tuple[Array, Array, Array],
    windows: Windows,
    strings: Array,
    chances: Array,
    totals: Array,
) -> None:
    """Add up the variance of each block of a setting's entries, over (words, strings) states.

    `blocks` has each term's block, whether it flips, and scratch of −1 for each block.
    """
    (starts, terms, z, weights), (labels, flipping, places) = rows, blocks
    kinds, pairs, turned, groups, _, inverted = windows
    most = 0
    for setting in range(len(turned)):
        most = max(most, starts[setting + 1] - starts[setting])
    values, leaders = np.empty((most, len(chances))), np.empty(most, np.int64)
    odd, rooms = np.empty(len(chances), np.int64), np.empty((len(groups), len(chances)), np.int64)
    for setting in range(len(turned)):
        used = 0
        for entry in range(starts[setting], starts[setting + 1]):
            label, weight = labels[terms[entry]], weights[entry]
            if places[label] < 0:
                places[label], leaders[used] = used, entry
                for k in range(len(chances)):
                    values[used, k] = 0
                used += 1
            place, mask = places[label], z[entry, 0]
            for k in range(len(chances)):
                odd[k] = popcount(mask & strings[0, k])
            for w in range(1, len(strings)):
                for k in range(len(chances)):
                    odd[k] += popcount(z[entry, w] & strings[w, k])
            for k in range(len(chances)):
                values[place, k] += -weight if odd[k] & 1 else weight
        for g in range(len(groups)):
            for k in range(len(chances)):
                held = size = 0
                for w in range(len(strings)):
                    both = groups[g, w] & turned[setting, w]
                    held += popcount((strings[w, k] ^ inverted[w]) & both)
                    size += popcount(both)
                rooms[g, k] = min(held, size - held)
        for place in range(used):
            term, kind = terms[leaders[place]], kinds[leaders[place]]
            places[labels[term]] = -1
            for g in range(len(groups)):
                for k in range(len(chances)):
                    if pairs[kind, g] > rooms[g, k]:
                        values[place, k] = 0
            mean, square = 0.0, 0.0
            for k in range(len(chances)):
                mean += chances[k] * values[place, k]
                square += chances[k] * values[place, k] * values[place, k]
            if flipping[term]:
                totals[1] += square
            else:  # in a basis state, only the terms that flip nothing have a mean
                totals[0] += square - mean * mean
