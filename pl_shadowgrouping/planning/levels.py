"""Rounding shots to few distinct values, for providers whose jobs hold circuits of equal shots.

A circuit that should have n shots adds about n²/m to the variance if it gets m. So circuits that
share a value give it their root mean square, and the loss is known before any shot.
"""

import numpy as np

from ..support.bits import Array
from .limits import ShotRange

_LOSS = 1.035  # in variance, at which no further value is worth a job
_BINS = 96  # of the logarithm of the shots, which keep the search for cuts quick


def few_values(wanted: Array, most_values: int, limits: ShotRange) -> Array:
    """Return shots with the same sum and at most so many distinct values, within the limits."""
    tried = []
    for groups in groupings(wanted, most_values):
        shots = _exact_levels(wanted, groups, limits)
        if len(np.unique(shots)) <= most_values:
            tried.append((max((wanted**2.0 / shots).sum() / wanted.sum(), _LOSS), shots))
    if len(np.unique(wanted)) <= most_values or not tried:
        tried.append((_LOSS, wanted))
    return min(tried, key=lambda pair: (pair[0], len(np.unique(pair[1]))))[1]


def groupings(wanted: Array, most_values: int) -> list[Array]:
    """Return each circuit's group in the best cut into 1, 2, ... groups of similar shots."""
    logs = np.log(wanted)
    places = (_BINS * (logs - logs.min()) / (np.ptp(logs) or 1)).round()
    bins = np.unique(places, return_inverse=True)[1]
    cuts = _clusterings(np.bincount(bins), np.bincount(bins, wanted**2.0), most_values)
    return [clusters[bins] for clusters in cuts]


def _clusterings(counts: Array, squares: Array, most: int) -> list[Array]:
    """Return the best cut of the sorted bins into 1, 2, ... runs, by dynamic programming."""
    size = len(counts)
    totals = [np.append(0, np.cumsum(values)) for values in (counts, squares)]
    count, square = (total[None, :] - total[:, None] for total in totals)
    costs = np.where(count > 0, np.sqrt(np.abs(count * square)), np.inf)  # of bins i to j − 1
    best, cuts, clusterings = np.append(0, np.full(size, np.inf)), [], []
    for _ in range(min(most, size)):
        through = best[:, None] + costs
        best = through.min(axis=0)
        cuts.append(through.argmin(axis=0))
        labels, end = np.zeros(size, int), size
        for label in reversed(range(len(cuts))):
            labels[cuts[label][end] : end], end = label, cuts[label][end]
        clusterings.append(labels)
    return clusterings


def _exact_levels(wanted: Array, labels: Array, limits: ShotRange) -> Array:
    """Give each cluster one value. A remainder that none can take goes to single circuits."""
    counts, budget = np.bincount(labels), int(wanted.sum())
    means = np.sqrt(np.bincount(labels, wanted**2.0) / counts)
    levels = np.clip(means * budget / (counts @ means), *limits).astype(np.int64)
    # Large values first, which a change of one disturbs least; then single circuits take the rest.
    for cluster in (*reversed(np.flatnonzero(counts > 1)), *reversed(range(len(counts)))):
        left = budget - counts @ levels
        levels[cluster] = np.clip(levels[cluster] + left // counts[cluster], *limits)
    shots = levels[labels]
    for circuit in np.argsort(-wanted, kind="stable"):
        if shots.sum() == budget:
            break
        shots[circuit] = np.clip(shots[circuit] + budget - shots.sum(), *limits)
    return shots


def in_digits(wanted: Array, most_values: int) -> tuple[Array, Array]:
    """Repeat circuits so that each keeps its shots; return each repeat's owner and shots."""
    base = max(2, int(np.ceil((wanted.max() + 1) ** (1 / most_values))))
    values = base ** np.arange(most_values)
    repeats = (wanted[:, None] // values % base).ravel()
    owners, places = np.divmod(np.repeat(np.arange(len(repeats)), repeats), most_values)
    return owners, values[places]
