"""The martingale penalty Ψ(θ), for which exp(θ(Ê − 𝔼Ê) − Ψ) has expectation at most 1.

A shot of value Y that was predicted as m adds x − ln(1 + x), with x = θ(Y − m). A shot whose range
is too wide for that stake adds Hoeffding's penalty. docs/guarantees.md has the proof.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..support.bits import Array, helper, inlined, kernel
from .linear import LinearEstimator
from .shots import ShotOrder

# A shot's factor 1 + θ(Y − m) must stay positive for every possible outcome.
MAX_STAKE = 0.9

_SLOT_BITS = 6  # of the table that finds equal values; a few terms take only a few values
_SCRAMBLE = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio, for Fibonacci hashing


class Residuals(NamedTuple):
    """Each shot's value less its prediction. Equal shots share an item."""

    residuals: Array  # (items,)
    counts: Array  # (items,)
    predictions: Array  # (items,)
    settings: Array  # (items,)
    low: Array  # (settings,)
    high: Array  # (settings,)
    is_tuned: Array  # (settings,): then only one end of a range can ruin a stake

    @classmethod
    def of(
        cls,
        estimator: LinearEstimator,
        values: Array,
        words: Array,
        rows: tuple[Array, Array],
        order: ShotOrder,
    ) -> "Residuals":
        """`rows` has the place of each setting in the `order`, and its number of `values`."""
        low, high = (np.asarray(end, float) for end in estimator.ranges)
        entries = (estimator.incidence.starts, words.astype(np.int64), estimator.shot_weights)
        items = _merged_residuals(values, rows, entries, (low, high), order)
        return cls(*items, low, high, np.full(len(low), estimator.tuned_shares is not None))

    @classmethod
    def joined(cls, parts: Sequence[tuple[float, "Residuals"]]) -> "Residuals":
        """Return those of a weighted sum of independent runs."""
        scaled, settings = [], 0
        for w, own in parts:
            low, high = (own.low, own.high) if w > 0 else (own.high, own.low)
            items = (w * own.residuals, own.counts, w * own.predictions, own.settings + settings)
            scaled.append((*items, w * low, w * high, own.is_tuned))
            settings += len(low)
        return cls(*map(np.concatenate, zip(*scaled, strict=True)))


@kernel
def _merged_residuals(
    values: Array,
    rows: tuple[Array, Array],
    entries: tuple[Array, Array, Array],
    ranges: tuple[Array, Array],
    order: ShotOrder,
) -> tuple[Array, Array, Array, Array]:
    (places, sizes), (starts, words, weights), (low, high) = rows, entries, ranges
    most = 0
    for place in places:
        most += order.starts[place + 1] - order.starts[place]
    found, predictions = np.empty(most), np.empty(most)
    counts, settings = np.empty(most, np.int64), np.empty(most, np.int64)
    patterns, slots = values.view(np.uint64), np.full(1 << _SLOT_BITS, -1)
    used = offset = 0
    for setting in range(len(places)):
        block, block_start, predicted = -1, used, 0.0
        for item in range(order.starts[places[setting]], order.starts[places[setting] + 1]):
            if order.blocks[item] != block:
                block, block_start, predicted = order.blocks[item], used, 0.0
                for entry in range(starts[setting], starts[setting + 1]):
                    predicted += weights[entry] * order.earlier_means[block, words[entry]]
                predicted = min(max(predicted, low[setting]), high[setting])
            row = offset + order.rows[item]
            slot = (patterns[row] * _SCRAMBLE) >> np.uint64(64 - _SLOT_BITS)
            residual, known = values[row] - predicted, slots[slot]
            if known >= block_start and found[known] == residual:
                counts[known] += order.counts[item]
            else:
                found[used], counts[used] = residual, order.counts[item]
                predictions[used], settings[used] = predicted, setting
                slots[slot], used = used, used + 1
        offset += sizes[setting]
    return found[:used], counts[:used], predictions[:used], settings[:used]


@kernel
def least_deviation(items: Residuals, thetas: Array, logarithms: Array) -> float:
    """Return the least (logarithm + max Ψ(±θ))/θ. Quick lower limits rule most of the θ out."""
    floors, least = _deviations(items, thetas, logarithms, False), np.inf
    for _ in range(len(thetas)):
        best = 0
        for k in range(len(thetas)):
            if floors[k] < floors[best]:
                best = k
        if floors[best] >= least:
            break
        exact = _deviations(items, thetas[best : best + 1], logarithms[best : best + 1], True)
        least, floors[best] = min(least, exact[0]), np.inf
    return least


@helper
def _deviations(items: Residuals, thetas: Array, logarithms: Array, exact: bool) -> Array:
    """Unless they are `exact`, these are lower limits, which take no logarithms."""
    totals = np.zeros((2, len(thetas)))
    first = 0
    while first < len(items.counts):  # shots with one setting and prediction are staked together
        setting, predicted, last = items.settings[first], items.predictions[first], first
        shots = squares = cubes = 0.0
        while last < len(items.counts):
            if items.settings[last] != setting or items.predictions[last] != predicted:
                break
            count, residual = items.counts[last], items.residuals[last]
            shots += count
            squares += count * residual**2
            cubes += count * residual**3
            last += 1
        low, high = items.low[setting], items.high[setting]
        for side in range(2):
            sign, end = (-1.0, high) if side else (1.0, low)
            reach = abs(predicted - end) if items.is_tuned[setting] else high - low
            for k in range(len(thetas)):
                theta = thetas[k]
                if theta * reach > MAX_STAKE:
                    totals[side, k] += shots * _hoeffding(theta * (high - low))
                elif exact:
                    for item in range(first, last):
                        stake = sign * theta * items.residuals[item]
                        totals[side, k] += items.counts[item] * (stake - np.log1p(stake))
                else:  # since x − ln(1 + x) ≥ x²/2 − x³/3
                    floor = theta * theta * (0.5 * squares - sign * theta * cubes * (1 / 3))
                    totals[side, k] += max(floor, 0.0)
        first = last
    deviations = np.empty(len(thetas))
    for k in range(len(thetas)):
        deviations[k] = (logarithms[k] + max(totals[0, k], totals[1, k])) / thetas[k]
    return deviations


@inlined
def _hoeffding(span: float) -> float:
    return min(span * span / 8, span)


@helper
def foreseen_penalty(shots: Array, widths: Array, reaches: Array, theta: float) -> float:
    """Foresee, without outcomes, the penalty of the shots that are too wide to stake."""
    total = 0.0
    for setting in range(len(shots)):
        if theta * reaches[setting] > MAX_STAKE:
            total += shots[setting] * _hoeffding(theta * widths[setting])
    return total
