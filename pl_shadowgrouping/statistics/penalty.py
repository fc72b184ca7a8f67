"""The martingale penalty Ψ(θ), for which exp(θ(Ê − 𝔼Ê) − Ψ) has expectation at most 1.

A shot of value Y that was predicted as m adds x − ln(1 + x), with x = θ(Y − m). A shot whose range
is too wide for that stake adds Hoeffding's penalty. docs/guarantees.md has the proof.
"""

from typing import NamedTuple

import numpy as np

from ..support.bits import Array, inlined, kernel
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
    is_tuned: bool  # then only one end of a range can ruin a stake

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
        return cls(*items, low, high, estimator.tuned_shares is not None)

    def penalties(self, thetas: Array) -> Array:
        """(2, thetas): Ψ(θ) and Ψ(−θ), for θ ≥ 0."""
        return _penalties(self, thetas, True)

    def penalty_floors(self, thetas: Array) -> Array:
        """Return lower limits on the `penalties`, which take no logarithms and are far quicker."""
        return _penalties(self, thetas, False)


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
def _penalties(items: Residuals, thetas: Array, exact: bool) -> Array:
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
            reach = abs(predicted - end) if items.is_tuned else high - low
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
    return totals


@inlined
def _hoeffding(span: float) -> float:
    return min(span * span / 8, span)


def foreseen_penalties(shots: Array, widths: Array, reaches: Array, thetas: Array) -> Array:
    """Foresee, without outcomes, the penalty of the shots that are too wide to stake."""
    return _wide_penalties(shots, reaches, widths, thetas)


@kernel
def _wide_penalties(shots: Array, reaches: Array, widths: Array, thetas: Array) -> Array:
    totals = np.zeros(len(thetas))
    for setting in range(len(shots)):
        for k in range(len(thetas)):
            if thetas[k] * reaches[setting] > MAX_STAKE:
                totals[k] += shots[setting] * _hoeffding(thetas[k] * widths[setting])
    return totals
