"""Measured bit strings as arrays."""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ..support.bits import Array, pack, unpack
from ..support.checks import MAX_SHOTS
from .settings import Setting


@dataclass(frozen=True, eq=False)
class Outcomes:
    """Row r says that setting ``settings[r]`` gave the packed ``bits[r]``, ``counts[r]`` times."""

    settings: Array  # (rows,)
    bits: Array  # (rows, words)
    counts: Array  # (rows,)
    # Under twirling, (rows, variants): the counts by the random variant that gave them. A variant
    # belongs to one setting, and the columns follow the settings and then the order of the shots.
    variants: sparse.csr_array | None = None

    @classmethod
    def from_counts(cls, counts: object, settings: Sequence[Setting], qubits: int) -> "Outcomes":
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
    def _parse(cls, tables: list[Mapping[str, int]], qubits: int) -> "Outcomes":
        packed = [table for table in tables if isinstance(table, PackedCounts)]
        if tables and len(packed) == len(tables):
            owners = np.repeat(np.arange(len(tables)), list(map(len, tables)))
            words = np.concatenate([table.bits for table in packed])
            return cls(owners, words, np.concatenate([table.counts for table in packed]))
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
    def from_samples(cls, samples: Array) -> "Outcomes":
        """Count the rows of one setting's (shots, qubits) zeros and ones."""
        packed = pack(samples)
        one_word = packed.shape[1] == 1  # which sorts many times faster
        bits, counts = np.unique(packed, axis=None if one_word else 0, return_counts=True)
        return cls(np.zeros(len(counts), np.int64), bits.reshape(-1, packed.shape[1]), counts)

    @classmethod
    def join(cls, parts: Iterable["Outcomes"]) -> "Outcomes":
        columns = zip(*((part.settings, part.bits, part.counts) for part in parts), strict=True)
        return cls(*(np.concatenate(column) for column in columns))

    def select(self, rows: Array | slice) -> "Outcomes":
        variants = None if self.variants is None else self.variants[rows]
        return Outcomes(self.settings[rows], self.bits[rows], self.counts[rows], variants)

    def with_variants(self, tables: Sequence[Array]) -> "Outcomes":
        """Add each setting's table from `PackedCounts.by_variant`, before any row is moved."""
        blocks = [sparse.coo_array((counts, (rows, variants))) for rows, variants, counts in tables]
        return replace(self, variants=sparse.csr_array(sparse.block_diag(blocks)))

    def of_setting(self, index: int) -> "Outcomes":
        """Return the same rows as those of another setting."""
        return Outcomes(np.full(len(self.counts), index), self.bits, self.counts, self.variants)

    def sorted(self) -> "Outcomes":
        """Return the rows that occurred, in an order that depends on their content only."""
        if self._is_sorted():
            return self
        order = np.lexsort((*self.bits.T, self.settings))
        return self.select(order[self.counts[order] > 0])

    def _is_sorted(self) -> bool:
        if self.bits.shape[1] > 1 or not self.counts.all():
            return False
        steps, words = self.settings[1:] - self.settings[:-1], self.bits[:, 0]
        return bool(((steps > 0) | ((steps == 0) & (words[1:] > words[:-1]))).all())

    @property
    def shots_per_variant(self) -> int:
        """The most shots that share a draw. It is settled before any of them is taken."""
        return 1 if self.variants is None else int(self.variants.sum(axis=0).max(initial=1))

    def shots(self, settings: int) -> Array:
        return np.bincount(self.settings, self.counts, settings).astype(np.int64)


class PackedCounts(Mapping[str, int]):
    """One circuit's counts, whose strings of bits are only made if they are asked for."""

    def __init__(self, bits: Array, counts: Array, qubits: int) -> None:
        self.bits, self.counts, self._qubits = bits, counts, qubits

    @classmethod
    def of_each(cls, shots: Array, qubits: int) -> list["PackedCounts"]:
        """Count (circuits, shots, bytes) samples, whose first bit is the first byte's lowest."""
        size = shots.shape[2]
        if size > 8 or not shots.size:
            padded = np.pad(shots, [(0, 0), (0, 0), (0, -size % 8)]).view("<u8")
            return [cls(*np.unique(own, axis=0, return_counts=True), qubits) for own in padded]
        words = np.zeros(shots.shape[:2], np.uint32 if size <= 4 else np.uint64)
        for place in range(size):
            words |= shots[..., place].astype(words.dtype) << 8 * place
        words.sort(axis=1)
        is_first = np.ones(words.shape, bool)
        is_first[:, 1:] = words[:, 1:] != words[:, :-1]
        firsts = np.flatnonzero(is_first)
        bits, counts = words.ravel()[firsts, None].astype("<u8"), np.diff(firsts, append=words.size)
        ends = itertools.pairwise([0, *is_first.sum(axis=1).cumsum().tolist()])
        return [cls(bits[a:b], counts[a:b], qubits) for a, b in ends]

    @classmethod
    def by_variant(cls, shots: Array, qubits: int, size: int) -> tuple["PackedCounts", Array]:
        """Count one circuit's (shots, bytes) samples, of which each `size` in a row are a variant.

        Return also a table whose three rows hold an outcome's place, a variant, and their count.
        """
        words = np.ascontiguousarray(np.pad(shots, [(0, 0), (0, -shots.shape[1] % 8)])).view("<u8")
        axis = None if words.shape[1] == 1 else 0  # one word sorts many times faster
        bits, places, counts = np.unique(words, axis=axis, return_inverse=True, return_counts=True)
        variants = np.arange(len(shots)) // size
        cells, sizes = np.unique(variants * len(counts) + places.ravel(), return_counts=True)
        table = np.array([cells % len(counts), cells // len(counts), sizes])
        return cls(bits.reshape(len(counts), -1), counts, qubits), table

    @cached_property
    def _table(self) -> dict[str, int]:
        digits = unpack(self.bits, self._qubits).astype(np.uint8) + np.uint8(ord("0"))
        keys = np.ascontiguousarray(digits).view(f"S{self._qubits}").ravel().astype(str)
        return dict(zip(keys.tolist(), self.counts.tolist(), strict=True))

    def __getitem__(self, bits: str) -> int:
        return self._table[bits]

    def __iter__(self) -> Iterator[str]:
        return iter(self._table)

    def __len__(self) -> int:
        return len(self.counts)


def _are_counts(values: Array) -> bool:
    if values.ndim != 1 or values.dtype.kind not in "iuf":
        return False
    return bool(((values >= 0) & (values <= MAX_SHOTS) & (values == np.floor(values))).all())


def _explain(table: object, name: str, qubits: int) -> None:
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
