"""The least and the greatest value of a shot, Σ_i c_i (−1)^(mask_i·b), over all outcomes b.

Masks that span r dimensions take 2^r patterns of signs, and one Walsh-Hadamard transform lists
the values. Where r is too large, the terms are cut into blocks of lower rank, largest first.
Adding the blocks' extremes can only widen the range, so it stays valid.
"""

import numpy as np

from ..support.bits import Array, kernel, walsh_hadamard
from ..support.runtime import progress_bar

_TOTAL_PATTERNS = 2**25  # shared out among the settings; a few tenths of a second
_LEAST_RANK = 8  # whose table costs no more than reading a setting's terms
_GREATEST_RANK = 18  # whose table still fits a processor's cache
_SETTINGS_PER_CALL = 256  # between updates of the progress bar


def shot_ranges(starts: Array, masks: Array, weights: Array, shots: Array) -> tuple[Array, Array]:
    """Return each run's limits, with most effort where they matter most to Σ n_s width²."""
    sizes, (low, high) = starts[1:] - starts[:-1], np.zeros((2, len(shots)))
    if sizes.max(initial=0) <= _LEAST_RANK:  # then no setting is cut, and order does not matter
        _extremes(starts, np.ascontiguousarray(masks), weights, sizes, low, high)
        return low, high
    owners = np.repeat(np.arange(len(shots)), sizes)
    importance = shots * np.bincount(owners, np.abs(weights), len(shots)) ** 2
    patterns = _TOTAL_PATTERNS * importance / (importance.sum() or 1)
    ranks = np.clip(np.log2(np.maximum(patterns, 1)), _LEAST_RANK, _GREATEST_RANK).astype(np.int64)
    order = np.lexsort((-np.abs(weights), owners))
    masks, signed = masks[order], weights[order]
    for first in progress_bar("Ranges of shots", range(0, len(shots), _SETTINGS_PER_CALL)):
        part = slice(first, first + _SETTINGS_PER_CALL)
        _extremes(starts[first:], masks, signed, ranks[part], low[part], high[part])
    return low, high


@kernel
def _extremes(
    starts: Array, masks: Array, weights: Array, ranks: Array, low: Array, high: Array
) -> None:
    words = masks.shape[1]
    basis = np.zeros((_GREATEST_RANK + 1, words), np.uint64)
    pivot_words, pivot_bits = np.zeros(len(basis), np.int64), np.zeros(len(basis), np.uint64)
    longest = greatest_rank = 0
    for setting in range(len(ranks)):
        longest = max(longest, starts[setting + 1] - starts[setting])
        greatest_rank = max(greatest_rank, ranks[setting])
    waiting, table = np.empty(longest, np.int64), np.zeros(1 << min(greatest_rank, longest))
    for setting in range(len(ranks)):
        remaining = starts[setting + 1] - starts[setting]
        for position in range(remaining):
            waiting[position] = starts[setting] + position
        while remaining:
            rank, deferred = 0, 0
            for position in range(remaining):
                entry, coordinates = waiting[position], 0
                for w in range(words):
                    basis[rank, w] = masks[entry, w]
                for k in range(rank):
                    if basis[rank, pivot_words[k]] & pivot_bits[k]:
                        coordinates |= 1 << k
                        for w in range(words):
                            basis[rank, w] ^= basis[k, w]
                independent = False
                for w in range(words):
                    if basis[rank, w]:
                        independent, pivot_words[rank] = True, w
                        pivot_bits[rank] = basis[rank, w] & (~basis[rank, w] + np.uint64(1))
                if independent and rank == ranks[setting]:
                    waiting[deferred], deferred = entry, deferred + 1
                    continue
                if independent:
                    coordinates, rank = coordinates | (1 << rank), rank + 1
                table[coordinates] += weights[entry]
            values = table[: 1 << rank]
            walsh_hadamard(values)
            least, greatest = values[0], values[0]
            for pattern in range(len(values)):
                least, greatest = min(least, values[pattern]), max(greatest, values[pattern])
                values[pattern] = 0  # for the next block
            low[setting] += least
            high[setting] += greatest
            remaining = deferred
