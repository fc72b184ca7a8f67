"""The covariances of masked values, as a distribution of bit strings predicts them.

The state is taken to be a mixture of some likely basis states and, as a hedge, of the whole sector.
Only terms that flip the same wires are then correlated. No table of the sector is needed.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...paulis.classes import EquivalentWords, TermClasses, merge_terms
from ...paulis.table import PauliTable
from ...support.bits import Array, count_ones, helper, kernel, overlap, popcount, run_starts
from ...support.membership import Membership, batches
from ...support.runtime import progress_bar
from ..reference.covariance import grown_squares, largest_block

_WIDE_HEDGE = 0.2  # for a shifted circuit whose effect on the reference is unknown
_MAX_PAIRS = 15 * 10**5  # of correlated classes, past which large blocks are cut up
_RIDGE = 0.002  # added to each variance


class ActingChances(NamedTuple):
    """What the kernels need to tell how often each kind of term acts under a setting."""

    groups: Array  # (groups, words)
    kinds: Array  # (classes,)
    pairs: Array  # (kinds, groups)
    strings: Array  # (strings, words), with the inverted wires flipped
    weights: Array  # (strings,), which add up to 1 − hedge
    hedge: float
    uniform: Array  # (groups, |T|, k): the chance to act in a random state of the sector
    floors: Array  # (classes,): the variance that no mask removes
    offsets: Array  # (classes,): the variance less the chance to act


@dataclass(frozen=True, eq=False)
class SectorModel:
    classes: TermClasses
    strings: Array  # (strings, words)
    probabilities: Array  # (strings,), which add up to 1
    hedge: float  # the weight of the whole sector
    correlated: bool
    noise: float  # the factor on a word's mean square for each corrected qubit

    @cached_property
    def odds(self) -> ActingChances:
        classes, sector = self.classes, self.classes.sector
        table, means = classes.table, np.zeros(len(classes.table))
        diagonal = ~table.x.any(axis=1)
        signs = 1 - 2 * (count_ones(table.z[diagonal, None] & self.strings) % 2)
        means[diagonal] = signs @ self.probabilities
        # A mask looks at many corrected bits.
        letters = np.where(classes.kinds > 0, table.qubits / 2, count_ones(table.z))
        floors = _RIDGE + grown_squares(self.noise, letters) - 1
        return ActingChances(
            sector.packed_groups,
            classes.kinds,
            classes.pairs,
            self.strings ^ sector.packed_inverted,
            (1 - self.hedge) * self.probabilities,
            self.hedge,
            _uniform_odds(sector.groups.sum(axis=1, dtype=int), sector.counts, classes.pairs),
            floors,
            floors - (1 - self.hedge) * means**2,
        )

    def variances(self, bases: Array, families: Membership) -> Array:
        """Return the variance of each member of each family, for (settings, 2, words) bases."""
        variances = np.empty(len(families.members))
        for settings in batches(families.starts):
            starts = families.starts[settings.start : settings.stop + 1]
            entries = slice(starts[0], starts[-1])
            members = families.members[entries].astype(np.int64)
            variances[entries] = _variances(self.odds, bases[settings], starts - starts[0], members)
        return variances

    def families(self, bases: Array) -> tuple[list[Array], sparse.csr_array]:
        """Return each setting's classes, and the C_s⁻¹ as one block-diagonal matrix over them."""
        shown = progress_bar("Matching classes", bases)
        read = [self.classes.read(basis).astype(np.int32) for basis in shown]
        members, chosen = np.concatenate(read, axis=1)
        starts = run_starts(pair.shape[1] for pair in read)
        del read
        variances = self.variances(bases, Membership(starts, members, len(self.classes.table)))
        blocks = self._blocks(bases, starts, members)
        rows = (starts, members, chosen, variances)
        variants = self.classes.variants
        parts = _invert_blocks(self.odds, variants, self.strings, bases, rows, blocks)
        families = [family.copy() for family in np.split(members, starts[1:-1])]
        return families, sparse.csr_array(parts, shape=(len(members),) * 2)

    def _blocks(self, bases: Array, starts: Array, members: Array) -> Array:
        """Return where each block of correlated members starts, and then the number of members."""
        if not self.correlated:
            return np.arange(len(members) + 1)
        patterns = self.classes.table.flip_patterns[1].astype(np.int32)[members]
        is_first = np.ones(len(members) + 1, bool)
        is_first[1:-1] = patterns[1:] != patterns[:-1]
        is_first[starts] = True
        bounds = np.flatnonzero(is_first)
        firsts, sizes = bounds[:-1], np.diff(bounds)
        # The setting that reads all in Z takes many shots, and lives on its cancellations.
        whole = (count_ones(bases[:, 0]) == 0)[np.searchsorted(starts, firsts, "right") - 1]
        largest = np.where(whole, largest_block(sizes[whole]), largest_block(sizes, _MAX_PAIRS))
        places = np.arange(len(members), dtype=np.int32)
        places -= np.repeat(firsts.astype(np.int32), sizes)
        places %= np.repeat(largest.astype(np.int32), sizes)
        return np.append(np.flatnonzero(places == 0), len(members))

    def of(self, table: PauliTable, unsure: bool) -> "SectorModel":
        """Return the model for some of the terms, with a wide hedge if it is `unsure`."""
        hedge = max(self.hedge, _WIDE_HEDGE) if unsure else self.hedge
        return replace(self, classes=merge_terms(table, self.classes.sector), hedge=hedge)


def _uniform_odds(sizes: Array, counts: Array, pairs: Array) -> Array:
    """The chance that |T| of a group's wires hold between k and |T| − k of its count."""
    from scipy.special import gammaln

    def log_choose(n: Array, k: Array) -> Array:
        return np.where(
            (k >= 0) & (k <= n), gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1), -np.inf
        )

    top = np.arange(sizes.max(initial=0) + 1)
    size, count, turned, held = sizes[:, None, None], counts[:, None, None], top[:, None], top
    with np.errstate(invalid="ignore"):
        ways = log_choose(turned, held) + log_choose(size - turned, count - held)
    chances = np.exp(ways - log_choose(size, count))
    room = np.minimum(held, turned - held)
    odds = [np.where(room >= k, chances, 0).sum(axis=2) for k in range(pairs.max(initial=0) + 1)]
    return np.ascontiguousarray(np.stack(odds, axis=2))


@helper
def fill_rooms(odds: ActingChances, turned: Array, rooms: Array, known: Array) -> None:
    """For each group and string, write the most pairs of flips that can act on the wires T."""
    groups, strings = odds.groups, odds.strings
    for kind in range(len(known)):
        known[kind] = -1
    for g in range(len(groups)):
        size = 0
        for k in range(len(strings)):
            rooms[g, k] = 0
        for w in range(len(turned)):
            both = groups[g, w] & turned[w]
            size += popcount(both)
            for k in range(len(strings)):
                rooms[g, k] += popcount(strings[k, w] & both)
        for k in range(len(strings)):
            rooms[g, k] = min(rooms[g, k], size - rooms[g, k])
        rooms[g, len(strings)] = size


@helper
def _acting(odds: ActingChances, kind: int, rooms: Array, weights: Array) -> float:
    """Write the weight of each string in which this kind acts, and return the hedge's."""
    hedged, likely = odds.hedge, odds.weights
    for k in range(len(weights)):
        weights[k] = likely[k]
    for g in range(len(odds.groups)):
        pairs = odds.pairs[kind, g]
        if pairs:
            hedged *= odds.uniform[g, rooms[g, len(weights)], pairs]
            for k in range(len(weights)):
                weights[k] = weights[k] if rooms[g, k] >= pairs else 0.0
    return hedged


@helper
def fill_variances(
    odds: ActingChances, labels: Array, rooms: Array, scratch: tuple[Array, Array], variances: Array
) -> None:
    """Write these classes' variances. The scratch remembers each kind's, or is negative."""
    (known, weights), kinds, offsets = scratch, odds.kinds, odds.offsets
    for entry in range(len(labels)):
        kind = kinds[labels[entry]]
        if known[kind] < 0:
            total = _acting(odds, kind, rooms, weights)
            for k in range(len(weights)):
                total += weights[k]
            known[kind] = total
        variances[entry] = known[kind] + offsets[labels[entry]]


@kernel
def _variances(odds: ActingChances, bases: Array, starts: Array, members: Array) -> Array:
    variances, known = np.empty(len(members)), np.empty(len(odds.pairs))
    scratch = (known, np.empty(len(odds.strings)))
    rooms = np.empty((len(odds.groups), len(odds.strings) + 1), np.int64)
    for setting in range(len(bases)):
        fill_rooms(odds, bases[setting, 0], rooms, known)
        first, last = starts[setting], starts[setting + 1]
        fill_variances(odds, members[first:last], rooms, scratch, variances[first:last])
    return variances


@kernel
def _invert_blocks(
    odds: ActingChances,
    variants: EquivalentWords,
    strings: Array,
    bases: Array,
    rows: tuple[Array, Array, Array, Array],
    blocks: Array,
) -> tuple[Array, Array, Array]:
    """Return the parts of a CSR matrix. `rows` has the starts, classes, variants and variances."""
    (starts, members, chosen, variances), setting = rows, -1
    pointers = np.zeros(len(members) + 1, np.int32)
    for block in range(len(blocks) - 1):
        for row in range(blocks[block], blocks[block + 1]):
            pointers[row + 1] = pointers[row] + blocks[block + 1] - blocks[block]
    values, columns = np.empty(pointers[-1]), np.empty(pointers[-1], np.int32)
    rooms = np.empty((len(odds.groups), len(strings) + 1), np.int64)
    weights, known = np.empty(len(strings)), np.empty(len(odds.pairs))
    for block in range(len(blocks) - 1):
        first, size = blocks[block], blocks[block + 1] - blocks[block]
        if size == 1:
            values[pointers[first]], columns[pointers[first]] = 1 / variances[first], first
            continue
        if first >= starts[setting + 1]:
            while first >= starts[setting + 1]:
                setting += 1
            fill_rooms(odds, bases[setting, 0], rooms, known)
        hedged = _acting(odds, odds.kinds[members[first]], rooms, weights)
        flips = overlap(variants.x[members[first]], variants.x[members[first]])
        signs = np.empty((size, len(strings)))
        for i in range(size):
            variant, mean = chosen[first + i], 0.0
            for k in range(len(strings)):
                odd = 0
                for w in range(strings.shape[1]):
                    odd += popcount(variants.z[variant, w] & strings[k, w])
                signs[i, k] = variants.signs[variant] * (1 - 2 * (odd & 1))
                mean += weights[k] * signs[i, k]
            mean = 0.0 if flips or odds.hedge == 1 else mean / (1 - odds.hedge)
            for k in range(len(strings)):
                signs[i, k] = (signs[i, k] - mean) * np.sqrt(weights[k])
        covariance = np.dot(signs, signs.T)
        for i in range(size):
            covariance[i, i] += hedged + odds.floors[members[first + i]]
        inverse = np.linalg.inv(covariance)
        for i in range(size):
            for j in range(size):
                values[pointers[first + i] + j] = inverse[i, j]
                columns[pointers[first + i] + j] = first + j
    return values, columns, pointers
