"""Measured bit strings as arrays, and their parities."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..support.bits import Array, kernel, pack, popcount
from ..support.checks import MAX_SHOTS
from .settings import Incidence, Setting


@dataclass(frozen=True, eq=False)
class Outcomes:
    """Row r says that setting ``settings[r]`` gave the packed ``bits[r]``, ``counts[r]`` times."""

    settings: Array
    bits: Array
    counts: Array

    @classmethod
    def from_counts(cls, counts: Any, settings: Sequence[Setting], qubits: int) -> "Outcomes":
        """Read one dict of bit strings for each setting."""
        if isinstance(counts, Mapping | str) or not isinstance(counts, Iterable):
            raise TypeError(
                f"counts is a {type(counts).__name__}. Pass a list with one counts dict for each "
                "setting, in the order of plan.settings."
            )
        tables = list(counts)
        if len(tables) != len(settings):
            raise ValueError(
                f"counts has {len(tables)} entries, but the plan has {len(settings)} settings. "
                "Pass one dict for each, in order, and {} for a circuit that did not run."
            )
        try:
            return cls._parse(tables, qubits)
        except (TypeError, ValueError):
            # Only now is it worth looking at each key by itself.
            for index, (table, setting) in enumerate(zip(tables, settings, strict=True)):
                _explain(table, f"counts[{index}] (setting {setting.label!r})", qubits)
            raise

    @classmethod
    def _parse(cls, tables: list[Any], qubits: int) -> "Outcomes":
        if not all(isinstance(table, Mapping) for table in tables):
            raise TypeError("counts holds something other than dicts.")
        keys = list(itertools.chain.from_iterable(tables))
        bits = np.frombuffer("".join(keys).encode("ascii"), np.uint8) - np.uint8(ord("0"))
        counts = np.array([count for table in tables for count in table.values()])
        if set(map(len, keys)) - {qubits} or (bits > 1).any() or not _are_counts(counts):
            raise ValueError("counts is malformed.")
        settings = np.repeat(np.arange(len(tables)), [len(table) for table in tables])
        return cls(settings, pack(bits.reshape(len(keys), qubits)), counts.astype(np.int64))

    @classmethod
    def join(cls, parts: Iterable["Outcomes"]) -> "Outcomes":
        columns = zip(*((part.settings, part.bits, part.counts) for part in parts), strict=True)
        return cls(*(np.concatenate(column) for column in columns))

    def select(self, rows: Array | slice) -> "Outcomes":
        return Outcomes(self.settings[rows], self.bits[rows], self.counts[rows])

    def sorted(self) -> "Outcomes":
        """Return the rows that occurred, in an order that depends on their content only."""
        order = np.lexsort((*self.bits.T, self.settings))
        return self.select(order[self.counts[order] > 0])

    def shots(self, settings: int) -> Array:
        return np.bincount(self.settings, self.counts, settings).astype(np.int64)

    def entry_sums(self, incidence: Incidence) -> Array:
        """For each entry, sum its term's values over its setting's shots."""
        sums = _parity_sums(
            incidence.starts, incidence.masks, self.settings, self.bits, self.counts
        )
        return sums * incidence.signs

    def values(self, incidence: Incidence, weights: Array) -> Array:
        """For each row, sum its setting's terms' values with one weight for each entry."""
        signed = weights * incidence.signs
        return _weighted_parities(
            incidence.starts, incidence.masks, signed, self.settings, self.bits
        )


def _are_counts(values: Array) -> bool:
    if values.ndim != 1 or values.dtype.kind not in "iuf":
        return False
    return bool(((values >= 0) & (values <= MAX_SHOTS) & (values == np.floor(values))).all())


def _explain(table: Any, name: str, qubits: int) -> None:
    if not isinstance(table, Mapping):
        raise TypeError(
            f"{name} is a {type(table).__name__}. Pass a dict from bit strings to counts, as "
            "qml.counts(wires=plan.wires) returns."
        ) from None
    for key, count in table.items():
        if not isinstance(key, str) or len(key) != qubits or key.strip("01"):
            raise ValueError(
                f"{name} has the key {key!r}. Keys must be strings of {qubits} zeros and ones, "
                "the first for plan.wires[0]."
            ) from None
        if not _are_counts(np.array([count])):
            raise ValueError(
                f"{name} has the count {count!r} for {str(key)!r}. Pass whole numbers of shots."
            ) from None


@kernel
def _parity_sums(starts: Array, masks: Array, settings: Array, bits: Array, counts: Array) -> Array:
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
                    parity = 0
                    for w in range(bits.shape[1]):
                        parity += popcount(bits[row, w] & masks[entry, w])
                    odd += counts[row] * (parity & 1)
            sums[entry] += total - 2 * odd
        first = last
    return sums


@kernel
def _weighted_parities(
    starts: Array, masks: Array, weights: Array, settings: Array, bits: Array
) -> Array:
    values = np.empty(len(settings))
    for row in range(len(settings)):
        total = 0.0
        for entry in range(starts[settings[row]], starts[settings[row] + 1]):
            parity = 0
            for w in range(bits.shape[1]):
                parity += popcount(bits[row, w] & masks[entry, w])
            total += weights[entry] * (1 - 2 * (parity & 1))
        values[row] = total
    return values
