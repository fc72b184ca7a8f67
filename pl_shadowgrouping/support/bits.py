"""Packed bit arrays and the small kernels that the other kernels share.

Qubit ``q`` is bit ``q % 64`` of word ``q // 64`` of a row. In shapes, ``words`` is the number of
64-bit words in such a row.
"""

import re
import zlib
from collections.abc import Callable, Iterable
from typing import TypeVar

import numpy as np
from numba import njit, types
from numba.extending import intrinsic

Array = np.ndarray
TINY = 1e-300  # in place of a 0 that would be divided by, or that marks something else
_Function = TypeVar("_Function", bound=Callable[..., object])


def kernel(function: _Function) -> _Function:
    """Compile a hot loop. It releases the GIL, so plain threads run it in parallel.

    Kernels spell out their loops: each array expression adds to the first call's compile time.
    """
    # Numba's cache holds the classes of the arguments by name, outlives an upgrade, and raises if a
    # name has gone. So the name of a kernel's cache changes with those of its classes.
    if classes := re.findall(r"pl_shadowgrouping[\w.]+", repr(function.__annotations__)):
        function.__qualname__ += f"_{zlib.crc32(repr(classes).encode()):08x}"
    options = {"nogil": True, "no_cfunc_wrapper": True, "error_model": "numpy"}
    try:
        return njit(cache=True, **options)(function)
    except RuntimeError:  # no cache folder is writable, so each process compiles for itself
        return njit(**options)(function)


def helper(function: _Function, **options: object) -> _Function:
    """Compile a function that only kernels call, without the wrappers that take long to build."""
    wrappers = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return njit(error_model="numpy", **wrappers, **options)(function)


def inlined(function: _Function) -> _Function:
    """Compile a helper into its callers, which saves counting references to its arrays."""
    return njit(inline="always")(function)


@intrinsic
def _count_ones(_context: object, _word: object) -> tuple[object, Callable[..., object]]:
    return types.int64(types.uint64), lambda _c, builder, _s, args: builder.ctpop(args[0])


popcount: Callable[[np.uint64], int] = _count_ones


@inlined
def lowest_bit(word: np.uint64) -> int:
    """Return the place of a nonzero word's lowest one."""
    return popcount(~word & (word - np.uint64(1)))


@helper
def overlap(left: Array, right: Array) -> int:
    """Count the ones that two packed rows share."""
    shared = 0
    for w in range(len(left)):
        shared += popcount(left[w] & right[w])
    return shared


def run_starts(lengths: Iterable[int]) -> Array:
    """Return where runs of these lengths start when laid end to end, and then their total."""
    return np.cumsum([0, *lengths], dtype=np.int64)


def spans(starts: Array, chosen: Array) -> Array:
    """Return the positions in the chosen runs, one run after another."""
    lengths = starts[chosen + 1] - starts[chosen]
    return np.repeat(starts[chosen] - np.cumsum(lengths) + lengths, lengths) + np.arange(
        lengths.sum()
    )


def pack(bits: Array) -> Array:
    """Turn rows of zeros and ones into rows of at least one 64-bit word."""
    rows, width = bits.shape
    if width < 64 and bits.dtype == np.int64:  # as samples come; a product beats padding each row
        return (bits @ 2 ** np.arange(width))[:, None].view("<u8")
    padded = np.zeros((rows, 64 * max(1, -(-width // 64))), np.uint8)
    padded[:, :width] = bits
    return np.packbits(padded, axis=1, bitorder="little").view("<u8")


def unpack(words: Array, width: int) -> Array:
    """Invert `pack`."""
    as_bytes = np.ascontiguousarray(words).view(np.uint8)
    return np.unpackbits(as_bytes, axis=1, count=width, bitorder="little")


def count_ones(words: Array) -> Array:
    """Count the set bits of each row."""
    return np.bitwise_count(words).sum(axis=-1, dtype=np.int64)


def distinct_rows(rows: Array) -> tuple[Array, Array]:
    """Return the first place of each distinct row, in sorted order, and each row's label.

    These are the index and the inverse of ``np.unique(rows, axis=0)``, which is far slower.
    """
    order = np.lexsort(rows.T[::-1])
    is_first, labels = np.ones(len(rows), bool), np.empty(len(rows), np.intp)
    is_first[1:] = (rows[order[1:]] != rows[order[:-1]]).any(axis=1)
    labels[order] = np.cumsum(is_first) - 1
    return order[is_first], labels


@kernel
def walsh_hadamard(values: Array) -> None:
    """Replace v by Σ_b (−1)^(m·b) v[b] for every mask m, in place."""
    size = len(values)
    half = 1
    if size >= 4:
        # The two shortest strides do not vectorise, so they share one pass.
        for start in range(0, size, 4):
            a, b = values[start] + values[start + 1], values[start] - values[start + 1]
            c, d = values[start + 2] + values[start + 3], values[start + 2] - values[start + 3]
            values[start], values[start + 1] = a + c, b + d
            values[start + 2], values[start + 3] = a - c, b - d
        half = 4
    while half < size:
        for start in range(0, size, 2 * half):
            low, high = values[start : start + half], values[start + half : start + 2 * half]
            for k in range(half):
                low[k], high[k] = low[k] + high[k], low[k] - high[k]
        half *= 2
