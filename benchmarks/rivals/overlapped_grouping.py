"""Overlapped grouping (Wu, Sun, Huang and Yuan).

Each term that no set holds yet, largest first, starts a set that takes every later and then every
earlier term that fits. The sets' probabilities minimise Σ h_i² / (probability of measuring term i).
Sets that expect less than one shot are deleted, since T·h² for an unmeasured term then costs less,
with T the number of shots. Each set gets the whole part of its expected shots, and the rest are
drawn at random.
"""

import numpy as np

from ..words import arrays, count_words, grow, membership

_STEPS = 100


def settings(problem, shots, rng):
    codes, coeffs = arrays(problem)
    order, sets, covered = problem.table.largest_first, [], np.zeros(len(coeffs), bool)
    for position, term in enumerate(order):
        if not covered[term]:
            sets.append(grow(problem, np.roll(order, -position)))
            covered[sets[-1]] = True
    while True:
        probabilities = _optimise(sets, coeffs)
        rare = int((shots * probabilities < 1).sum())
        if not rare:
            break
        sets = [sets[index] for index in np.argsort(probabilities)[-(-rare // 4) :]]
    counts, fractions = np.divmod(shots * probabilities, 1)
    # Systematic sampling gives each set its fraction as the chance of one more shot.
    counts += np.diff(np.floor(np.cumsum(fractions) + rng.uniform(1e-6, 1 - 1e-6)), prepend=0)
    return count_words([codes[members].max(axis=0) for members in sets], counts)


def _optimise(sets, coeffs):
    matrix = membership(sets, len(coeffs))
    probabilities = matrix @ np.abs(coeffs)
    for _ in range(_STEPS):
        probabilities *= np.sqrt(
            matrix @ (coeffs / np.maximum(probabilities @ matrix, 1e-100)) ** 2
        )
        probabilities /= probabilities.sum()
    return probabilities
