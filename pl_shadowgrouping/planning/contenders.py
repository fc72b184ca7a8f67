"""The few terms that can end up in a greedy family, found without ranking all the others.

A family takes terms in the order of their gains. Its first few members fix most of its letters,
and the index then leaves little but the family itself to be sorted. Those first members are found
through a ceiling on the gains of each block of the index. A gain never rises as the shots fall, so
a ceiling holds until the hits of one of the block's terms change.
"""

import numpy as np

from ..paulis.index import LetterIndex, list_members, list_slots, list_terms, rule_out
from ..paulis.table import PauliTable
from ..support.bits import TINY, Array, helper, kernel, lowest_bit

LEAST_HITS = 1e-3  # in place of 0, where a gain would be infinite
_LEADERS = 6  # past these, sorting what is left costs less than another search
_NO_KEY = 0  # every real key is negative
_ONE = np.uint64(1)


class Contenders:
    """Ranks terms by what more shots gain in Σ stake / hits^power, for a power of 1 or 2.

    Between two calls, `hits` may change only for terms that either call is given or returns.
    """

    def __init__(
        self, table: PauliTable, index: LetterIndex, stakes: Array, power: int, hits: Array
    ) -> None:
        self.gains = np.empty(len(table))  # current for the last call's terms; 0 for the required
        self._ceilings, self._shots = np.empty(len(index.terms)), 0.0
        self._fixed = (table.x, table.z, *index, stakes, power, hits, self.gains, self._ceilings)

    def in_order(self, required: Array, rival: Array, shots: float) -> Array:
        """Return terms, the best first, of which a greedy pass keeps what it would of all terms."""
        if shots > self._shots:
            self._ceilings[:] = np.inf
        self._shots = shots
        keys, low = _contenders(*self._fixed, required, rival, float(shots))
        keys.sort()
        return keys & low


@helper
def _refresh(
    block: int, job: tuple[Array, int, Array, float], gains: Array, ceilings: Array, fresh: Array
) -> None:
    stakes, power, hits, shots = job
    first, last = 64 * block, min(64 * block + 64, len(gains))
    own_stakes, own_hits, own_gains = stakes[first:last], hits[first:last], gains[first:last]
    for k in range(len(own_gains)):
        before = max(own_hits[k], LEAST_HITS)
        after = before + shots
        if power == 2:
            before, after = before * before, after * after
        own_gains[k] = max(own_stakes[k] * (1 / before - 1 / after), TINY)
    # Positive floats order as their bits do, and a maximum of integers vectorises.
    bits, highest = own_gains.view(np.int64), 0
    for k in range(len(bits)):
        highest = max(highest, bits[k])
    ceilings[block], fresh[block] = highest, True


@kernel
def _contenders(
    x: Array,
    z: Array,
    clashes: Array,
    closed: Array,
    terms: Array,
    blocks: Array,
    stakes: Array,
    power: int,
    hits: Array,
    gains: Array,
    float_ceilings: Array,
    required: Array,
    rival: Array,
    shots: float,
) -> tuple[Array, int]:
    """Return keys that sort as those of `descending` do, and the mask of a key's term."""
    terms, blocks, job = terms.copy(), blocks.copy(), (stakes, power, hits, shots)
    gain_bits, ceilings = gains.view(np.int64), float_ceilings.view(np.int64)
    fresh, listed = np.zeros(len(terms), np.bool_), np.empty(len(terms), np.int32)
    words = x.shape[1]
    slots, lettered = np.empty(64 * words, np.int64), np.zeros(words, np.uint64)
    new_x, new_z = np.zeros(words, np.uint64), np.zeros(words, np.uint64)
    for term in rival:
        if not fresh[term >> 6]:
            _refresh(term >> 6, job, gains, ceilings, fresh)
    for term in required:
        gains[term] = 0
        terms[term >> 6] &= ~(_ONE << np.uint64(term & 63))
        for w in range(words):
            new_x[w] |= x[term, w]
            new_z[w] |= z[term, w]

    low = 0
    for step in range(_LEADERS + 1):
        rule_out(clashes, closed, slots[: list_slots(new_x, new_z, lettered, slots)], terms, blocks)
        for w in range(words):
            lettered[w] |= new_x[w] | new_z[w]
        live = 0
        for group in range(len(blocks)):
            live = list_members(blocks[group], 64 * group, listed, live)
        if step == 0 and live:  # a key's low bits hold any term that fits the required ones
            last = 64 * listed[live - 1] + 63
            while not (terms[last >> 6] >> np.uint64(last & 63)) & _ONE:
                last -= 1
            while low < last:
                low = 2 * low + 1
        if step == _LEADERS:
            break
        best = _NO_KEY
        for k in range(live):
            block = listed[k]
            if (~ceilings[block] & ~low) > best:
                continue
            if not fresh[block]:
                _refresh(block, job, gains, ceilings, fresh)
            left = terms[block]
            while left:
                term = 64 * block + lowest_bit(left)
                left &= left - _ONE
                key = (~gain_bits[term] & ~low) | term
                if key < best:
                    for w in range(words):
                        if (x[term, w] | z[term, w]) & ~lettered[w]:
                            best = key
        if best == _NO_KEY:
            break
        for w in range(words):
            new_x[w], new_z[w] = x[best & low, w], z[best & low, w]

    found = list_terms(terms, blocks)
    keys = np.empty(len(found), np.int64)
    for k in range(len(found)):
        term = found[k]
        if not fresh[term >> 6]:
            _refresh(term >> 6, job, gains, ceilings, fresh)
        keys[k] = (~gain_bits[term] & ~low) | term
        float_ceilings[term >> 6] = np.inf
    for term in rival:
        float_ceilings[term >> 6] = np.inf
    return keys, low
