"""What a Hamiltonian says about the basis states near its ground state."""

import threading

import numpy as np
from cachetools import LRUCache, cached

from ...paulis.sector import Sector
from ...paulis.table import PauliTable
from ...support.bits import Array, count_ones, distinct_rows, kernel, pack, popcount

_MAX_PATTERNS = 256  # of flips; the less likely ones hardly move a mean
_PAIRED_PATTERNS = 48  # the likeliest, of which every pair is tried
_UNCOUPLED = 1e-9  # of the largest coefficient: what rounding leaves of terms that cancel
_STRONG_MIXING = 0.2  # the chance of one flip
_NEAR = 0.2  # of the least gap that one flip leads to
_MAX_DESCENTS = 64  # from random starts
_DESCENT_WORK = 10**9  # moves × diagonal terms × steps × descents


def signs(z: Array, ones: Array) -> Array:
    """Return the value of each Z word in a packed basis state."""
    return 1 - 2 * (count_ones(z & ones) % 2)


@kernel
def odd_sums(rows: Array, masks: Array, values: Array) -> Array:
    """For each row, add up the values of the masks with which it shares an odd number of bits."""
    sums = np.zeros(len(rows))
    for row in range(len(rows)):
        for k in range(len(masks)):
            shared = 0
            for w in range(rows.shape[1]):
                shared += popcount(rows[row, w] & masks[k, w])
            sums[row] += values[k] * (shared & 1)  # without a branch, so that it vectorises
    return sums


def likely_flips(table: PauliTable, ones: Array) -> tuple[Array, Array]:
    """Return the patterns of bits that H flips most readily, and a probability for each.

    It is the weight of the flipped state in the lower eigenstate of the two that H couples.
    """
    values = table.coeffs * signs(table.z, ones)
    patterns, labels = table.flip_patterns
    couplings = np.zeros(len(patterns), complex)
    np.add.at(couplings, labels, values * 1j ** count_ones(table.x & table.z))
    coupled = patterns.any(axis=1) & (np.abs(couplings) > _UNCOUPLED * np.abs(values).max())
    diagonal = ~table.x.any(axis=1)
    gaps = -2 * odd_sums(patterns[coupled], table.z[diagonal], values[diagonal])
    probabilities = (1 - gaps / np.hypot(gaps, 2 * np.abs(couplings[coupled]))) / 2
    likeliest = np.argsort(-probabilities, kind="stable")[:_MAX_PATTERNS]
    return patterns[coupled][likeliest], probabilities[likeliest]


@cached(LRUCache(16), key=lambda table, sector: (table.key, sector.key), lock=threading.Lock())
def stands_out(table: PauliTable, sector: Sector) -> bool:
    """Tell whether H mixes the sector's `member` with no other basis state strongly.

    Two weak flips can lead to a state as low as itself, as in a Hubbard model with a large U.
    """
    ones, diagonal = pack(sector.member[None])[0], ~table.x.any(axis=1)
    patterns, chances = likely_flips(table, ones)
    inside = sector.holds(ones ^ patterns)
    if chances[inside].max(initial=0) > _STRONG_MIXING:
        return False
    patterns = patterns[inside][:_PAIRED_PATTERNS]
    left, right = np.triu_indices(len(patterns), 1)
    twice = patterns[left] ^ patterns[right]
    z, values = table.z[diagonal], (table.coeffs * signs(table.z, ones))[diagonal]
    gaps = [-2 * odd_sums(f[sector.holds(ones ^ f)], z, values) for f in (patterns, twice)]
    return bool(gaps[1].min(initial=np.inf) >= _NEAR * gaps[0].min(initial=np.inf))


def low_state(table: PauliTable, sector: Sector | None = None) -> Array:
    """Return the best packed basis state that steepest descent finds from some random starts."""
    diagonal = ~table.x.any(axis=1)
    z, coeffs = table.z[diagonal], table.coeffs[diagonal]
    single = pack(np.eye(table.qubits, dtype=np.uint8))
    moves = np.concatenate([single, table.x[~diagonal]])
    moves = moves[distinct_rows(moves)[0]]
    work = len(moves) * (len(z) + 1) * table.qubits
    shape = (np.clip(_DESCENT_WORK // work, 1, _MAX_DESCENTS), table.qubits)
    rng = np.random.default_rng(0)
    states = pack(rng.integers(2, size=shape)) if sector is None else sector.draw(shape[0], rng)
    for ones in states:
        for _ in range(2 * table.qubits):
            gains = odd_sums(moves, z, coeffs * signs(z, ones))
            if sector is not None:
                gains[~sector.holds(ones ^ moves)] = 0
            if gains.max() <= 0:
                break
            ones ^= moves[np.argmax(gains)]
    return min(states, key=lambda ones: coeffs @ signs(z, ones))
