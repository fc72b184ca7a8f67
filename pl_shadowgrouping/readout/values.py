"""The kernels behind an outcome's value: a parity, masked by a sector, corrected for readout.

Entries are grouped by setting, as `starts` says. Outcomes are rows of (setting, bits, count).
"""

from typing import NamedTuple

import numpy as np

from ..support.bits import Array, helper, inlined, kernel, lowest_bit, overlap, popcount

EXACTLY = -1  # in place of k: the window of k = 0, which else stands for no window


class Windows(NamedTuple):
    """When each entry's term can act, given the Z outcomes of its shot.

    A setting turns the wires T to X or Y. The others tell the count m that T holds in each group.
    A term that flips 2k wires there needs k ≤ m ≤ |T| − k, and is 0 otherwise.
    """

    kinds: Array  # (entries,): rows of `pairs`; kind 0 always acts
    pairs: Array  # (kinds, groups): k
    turned: Array  # (settings, words): T
    groups: Array  # (groups, words)
    counts: Array  # (groups,)
    inverted: Array  # (words,)

    @classmethod
    def always_open(cls, entries: int, settings: int, words: int) -> "Windows":
        packed, counts = np.zeros((settings + 1, words), np.uint64), np.zeros(entries, np.int64)
        return cls(
            counts, np.zeros((1, 0), np.int64), packed[1:], packed[:0], counts[:0], packed[0]
        )


@kernel
def parity_sums(starts: Array, masks: Array, settings: Array, bits: Array, counts: Array) -> Array:
    sums = np.zeros(len(masks), np.int64)
    first = 0
    while first < len(settings):
        last, total = first, 0
        while last < len(settings) and settings[last] == settings[first]:
            total, last = total + counts[last], last + 1
        run_bits, run_counts = bits[first:last].ravel(), counts[first:last]
        for entry in range(starts[settings[first]], starts[settings[first] + 1]):
            odd = 0
            if bits.shape[1] == 1:  # this form vectorises
                mask = masks[entry, 0]
                for row in range(len(run_counts)):
                    odd += run_counts[row] & -(popcount(run_bits[row] & mask) & 1)
            else:
                for row in range(first, last):
                    odd += counts[row] * _is_odd(bits, row, masks, entry)
            sums[entry] += total - 2 * odd
        first = last
    return sums


@inlined
def _is_odd(bits: Array, row: int, masks: Array, entry: int) -> int:
    parity = 0
    for w in range(bits.shape[1]):
        parity += popcount(bits[row, w] & masks[entry, w])
    return parity & 1


@kernel
def weighted_parities(
    starts: Array, masks: Array, weights: Array, settings: Array, bits: Array
) -> Array:
    values = np.empty(len(settings))
    for row in range(len(settings)):
        total = 0.0
        for entry in range(starts[settings[row]], starts[settings[row] + 1]):
            total += weights[entry] * (1 - 2 * _is_odd(bits, row, masks, entry))
        values[row] = total
    return values


@kernel
def values_by_setting(
    entries: tuple[Array, Array, Array], windows: Windows, spans: tuple[Array, Array], bits: Array
) -> Array:
    """Return the weighted, masked parities of each setting's span of (words, rows) `bits`.

    The inner loops run over the rows, so they vectorise however few entries a setting has.
    """
    (starts, masks, weights), (firsts, lasts) = entries, spans
    total = longest = 0
    for setting in range(len(firsts)):
        total += lasts[setting] - firsts[setting]
        longest = max(longest, lasts[setting] - firsts[setting])
    values, acts = np.zeros(total), np.empty(longest)
    read, held = np.empty(longest, np.uint64), np.empty(longest, np.int64)
    done = 0
    for setting in range(len(firsts)):
        first, last = firsts[setting], lasts[setting]
        size, kind = last - first, 0
        own, leading = values[done : done + size], bits[0, first:last]
        done += size
        for entry in range(starts[setting], starts[setting + 1]):
            weight, mask = weights[entry], masks[entry, 0]
            if not weight:
                continue
            if windows.kinds[entry] != kind:  # entries are sorted by kind
                kind = windows.kinds[entry]
                _open_rows(windows, kind, setting, bits, first, held[:size], acts)
            for row in range(size):
                read[row] = leading[row] & mask
            for w in range(1, len(bits)):
                for row in range(size):
                    read[row] ^= bits[w, first + row] & masks[entry, w]
            if kind:
                for row in range(size):
                    own[row] += acts[row] * (-weight if popcount(read[row]) & 1 else weight)
            else:
                for row in range(size):
                    own[row] += -weight if popcount(read[row]) & 1 else weight
    return values


@helper
def _open_rows(
    windows: Windows, kind: int, setting: int, bits: Array, first: int, held: Array, acts: Array
) -> None:
    """Set `acts` to 1 for the rows from `first` on that lie in this kind's window, else to 0."""
    for row in range(len(held)):
        acts[row] = 1.0
    for g in range(len(windows.groups)):
        if not windows.pairs[kind, g]:
            continue
        pairs, turned = max(windows.pairs[kind, g], 0), 0
        for row in range(len(held)):
            held[row] = windows.counts[g]
        for w in range(len(bits)):
            group, inverted = windows.groups[g, w], windows.inverted[w]
            in_z, word = group & ~windows.turned[setting, w], bits[w, first : first + len(held)]
            turned += popcount(group & windows.turned[setting, w])
            for row in range(len(held)):
                held[row] -= popcount((word[row] ^ inverted) & in_z)
        for row in range(len(held)):
            acts[row] = acts[row] if min(held[row], turned - held[row]) >= pairs else 0.0


@kernel
def masked_values(
    starts: Array, masks: Array, windows: Windows, weights: Array, rows: tuple[Array, Array, Array]
) -> tuple[Array, Array]:
    """Return each entry's sum over the shots, and each row's weighted sum over the entries."""
    settings, bits, counts = rows
    kinds, pairs, turned, groups, totals, inverted = windows
    sums, values, room = np.zeros(len(masks)), np.zeros(len(settings)), np.empty_like(totals)
    for row in range(len(settings)):
        setting = settings[row]
        for g in range(len(groups)):
            held, size = totals[g], 0
            for w in range(bits.shape[1]):
                held -= popcount((bits[row, w] ^ inverted[w]) & groups[g, w] & ~turned[setting, w])
                size += popcount(groups[g, w] & turned[setting, w])
            room[g] = min(held, size - held)
        kind, acts, total = 0, True, 0.0
        for entry in range(starts[setting], starts[setting + 1]):
            if kinds[entry] != kind:  # entries are sorted by kind
                kind, acts = kinds[entry], True
                for g in range(len(groups)):
                    acts &= not pairs[kind, g] or max(pairs[kind, g], 0) <= room[g]
            if acts:
                value = 1 - 2 * _is_odd(bits, row, masks, entry)
                sums[entry] += counts[row] * value
                total += weights[entry] * value
        values[row] = total
    return sums, values


@kernel
def corrected_values(
    entries: tuple[Array, Array, Array],
    windows: Windows,
    weights: Array,
    rows: tuple[Array, Array, Array],
    spins: Array,
    slopes: Array,
) -> tuple[Array, Array]:
    """As `masked_values`, with each bit replaced by its estimate in (settings, qubits, 2) `spins`.

    Unless `slopes` is empty, it gains the derivative of the weighted total by each of the spins.
    """
    (starts, masks, supports), (settings, bits, counts) = entries, rows
    sums, values = np.zeros(len(masks)), np.zeros(len(settings))
    qubits = spins.shape[1]
    read, spin, scratch = np.empty(qubits, np.int64), np.empty(qubits), np.empty(qubits + 2)
    for row in range(len(settings)):
        setting = settings[row]
        for q in range(qubits):
            read[q] = (bits[row, q >> 6] >> np.uint64(q & 63)) & np.uint64(1)
            spin[q] = spins[setting, q, read[q]]
        for entry in range(starts[setting], starts[setting + 1]):
            kind = windows.kinds[entry]
            value = _product(spin, masks, entry)
            if kind:
                value = _masked_product(value, spin, masks[entry], windows, kind, setting, scratch)
            sums[entry] += counts[row] * value
            values[row] += weights[entry] * value
            for w in range(masks.shape[1] if len(slopes) and weights[entry] else 0):
                left = supports[entry, w]
                while left:
                    q, left = 64 * w + lowest_bit(left), left & (left - np.uint64(1))
                    slope = value / spin[q]
                    if kind:  # the value is linear in each spin
                        spin[q] *= 2
                        moved = _product(spin, masks, entry)
                        moved = _masked_product(
                            moved, spin, masks[entry], windows, kind, setting, scratch
                        )
                        spin[q] /= 2
                        slope = (moved - value) / spin[q]
                    slopes[setting, q, read[q]] += counts[row] * weights[entry] * slope
    return sums, values


@inlined
def _product(factors: Array, masks: Array, entry: int) -> float:
    product = 1.0
    for w in range(masks.shape[1]):
        left = masks[entry, w]
        while left:
            product *= factors[64 * w + lowest_bit(left)]
            left &= left - np.uint64(1)
    return product


@helper
def _masked_product(
    product: float,
    spin: Array,
    mask: Array,
    windows: Windows,
    kind: int,
    setting: int,
    by_count: Array,
) -> float:
    """Return the multilinear function of the spins that is the masked parity at spins of ±1.

    In each group, it adds up the weights (1 ± spin)/2 of all bit strings inside the window.
    """
    for g in range(len(windows.groups)):
        pairs, group = windows.pairs[kind, g], windows.groups[g]
        if not pairs:
            continue
        pairs = max(pairs, 0)
        most = windows.counts[g] - pairs
        least = max(0, windows.counts[g] - overlap(group, windows.turned[setting]) + pairs)
        by_count[: most + 1], by_count[0] = 0, 1
        for w in range(len(mask)):
            left = group[w] & ~windows.turned[setting, w]
            while left:
                q, bit = 64 * w + lowest_bit(left), left & (~left + np.uint64(1))
                left ^= bit
                zero, one = (1 + spin[q]) / 2, (1 - spin[q]) / 2
                if mask[w] & bit:
                    one, product = -one, product / spin[q]
                if windows.inverted[w] & bit:
                    zero, one = one, zero
                for count in range(most, 0, -1):
                    by_count[count] = by_count[count] * zero + by_count[count - 1] * one
                by_count[0] *= zero
        total = 0.0
        for count in range(least, most + 1):
            total += by_count[count]
        product *= total
    return product


@kernel
def products_over(supports: Array, owners: Array, factors: Array) -> Array:
    """For each entry, multiply its setting's (settings, qubits) factors over its support."""
    products = np.empty(len(supports))
    for entry in range(len(supports)):
        products[entry] = _product(factors[owners[entry]], supports, entry)
    return products
