"""Proving conserved numbers from a circuit: a basis state, then gates that only move its ones.

A *move* is a change of bits that a gate can make: +1 or −1 on some of its wires. A group of wires
keeps its count if every move adds up to 0 on it.
"""

import itertools
import random
from collections.abc import Hashable, Iterator, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pennylane as qml

from ..paulis.operators import any_traced, known_value
from ..paulis.sector import Sector
from ..paulis.table import PauliTable
from ..support.bits import Array
from . import gates

Move = tuple[tuple[Hashable, int], ...]

_MAX_FLIPS = 12
_MAX_AMPLITUDES = 5000
_NEGLIGIBLE = 1e-13
_PAIRINGS = 24  # ways to read ambiguous double excitations
_DIAGONAL = (qml.DiagonalQubitUnitary, qml.PhaseDamping, qml.PhaseFlip)
_LAYERED = (qml.ParticleConservingU1, qml.ParticleConservingU2)


class TracedStartError(Exception):
    """The starting bits will be known only when the circuit runs."""


def moves_of(operation: Any) -> list[Move] | None:
    """Return all that a gate can do to the bits, up to direction, or None if that is not known."""
    kind, exchanged = type(operation), gates.exchanged_wires(operation)
    if exchanged:
        return [(*((wire, 1) for wire in exchanged[0]), *((wire, -1) for wire in exchanged[1]))]
    if isinstance(operation, gates.IDLE) or kind in _DIAGONAL:
        return []
    if kind is qml.ops.MidMeasure:
        return None if operation.reset or operation.postselect is not None else []
    wrappers = qml.ops.Controlled | qml.ops.Adjoint | qml.ops.Pow | qml.ops.Conditional
    if isinstance(operation, wrappers) and gates.is_own(operation):
        return moves_of(operation.base)
    changes = _changes(operation)
    if changes is None:
        return None
    return [
        tuple((w, d) for w, d in zip(operation.wires, row, strict=True) if d) for row in changes
    ]


@gates.by_kind
def _changes(operation: Any) -> list[list[int]] | None:
    generator, matrix = gates.generator_of(operation), gates.constant_matrix(operation)
    # The device runs a custom gate's matrix or pieces, whatever generator the gate claims.
    if generator is not None and gates.is_own(operation):
        return _generated(generator)
    if type(operation) is qml.QubitUnitary and not any_traced(operation.data):
        matrix = operation.matrix() if operation.has_matrix and not operation.batch_size else None
    elif type(operation) is qml.PSWAP:
        # It has no generator, and its angle only sets phases.
        matrix = operation.compute_matrix(0.0)
    if matrix is None or len(operation.wires) > _MAX_FLIPS // 2:
        return None
    rows, columns = np.nonzero(np.abs(known_value(matrix)) > _NEGLIGIBLE)
    changes = _bits(rows, len(operation.wires)) - _bits(columns, len(operation.wires))
    return np.unique(changes[changes.any(axis=1)], axis=0).tolist()


def _bits(indices: Array, width: int) -> Array:
    return (indices[:, None] >> np.arange(width)[::-1]) & 1


def _generated(generator: PauliTable) -> list[list[int]] | None:
    """Return the moves of the matrix elements that do not cancel."""
    codes, changes = generator.codes, []
    flips = (codes & 1).astype(bool)
    # Words with other strings of Z cancel in some states at most.
    labels = np.unique(np.where(flips, 1, codes), axis=0, return_inverse=True)[1].ravel()
    for label in np.unique(labels[flips.any(axis=1)]):
        members = labels == label
        wires = np.flatnonzero(flips[members][0])
        if len(wires) > _MAX_FLIPS:
            return None
        ys, every = (
            (codes[members][:, wires] >> 1).astype(int),
            _bits(np.arange(2 ** len(wires)), len(wires)),
        )
        elements = (-1) ** (every @ ys.T) @ (generator.coeffs[members] * 1j ** ys.sum(axis=1))
        for bits in every[np.abs(elements) > _NEGLIGIBLE * np.abs(generator.coeffs).max()]:
            changes.append(np.zeros(generator.qubits, int))
            changes[-1][wires] = 1 - 2 * bits
    return [change.tolist() for change in changes]


def _steps(operation: Any) -> Iterator[tuple[Any, list[Move] | None]]:
    """Yield the gate, or its pieces, with their moves."""
    moves = moves_of(operation)
    preparing = isinstance(operation, qml.BasisState | qml.StatePrep)
    if type(operation) in _LAYERED:
        # Their pieces do not conserve, but each block of them exchanges two neighbours.
        first = (gates.pieces(operation) or [None])[0]
        if isinstance(first, qml.BasisState):
            yield first, None
        yield operation, [((a, 1), (b, -1)) for a, b in itertools.pairwise(operation.wires)]
    elif moves is None and not preparing and (inner := gates.pieces(operation)) is not None:
        for piece in inner:
            yield from _steps(piece)
    else:
        yield operation, moves


def conserves(operation: Any, sector: Sector, wires: Sequence[Hashable]) -> bool:
    """Tell whether a gate commutes with the sector's symmetries, at every angle."""
    place = {wire: q for q, wire in enumerate(wires)}
    for step, moves in _steps(operation):
        if moves is None and (gates.postselects([step]) or any(w in place for w in step.wires)):
            return False
        for move in moves or ():
            change = np.zeros(len(wires), int)
            for wire, direction in move:
                if wire in place:
                    change[place[wire]] = direction
            counted = sector.groups @ np.where(sector.inverted, -change, change)
            if counted.any() or (sector.parities @ change % 2).any():
                return False
    return True


def prove(operations: Sequence[Any], wires: Sequence[Hashable]) -> tuple[Sector | None, Any]:
    """Return the finest sector found over these wires, or None and the gate that is in the way."""
    place = {
        wire: q
        for q, wire in enumerate(
            dict.fromkeys([*wires, *(w for op in operations for w in op.wires)])
        )
    }
    bits, moved, spoiled = np.zeros(len(place), np.uint8), set[int](), dict[int, Any]()
    balanced: dict[tuple[tuple[int, int], ...], None] = {}
    for operation in operations:
        for step, moves in _steps(operation):
            # Pieces may borrow wires that the gate itself does not name.
            own = [place[wire] for wire in step.wires if wire in place]
            if moved.isdisjoint(own) and len(own) == len(step.wires):
                moves = _prepare(step, own, bits, moves)
            for move in [[(wire, 1) for wire in step.wires]] if moves is None else moves:
                changes = tuple((place[wire], d) for wire, d in move if wire in place)
                moved.update(q for q, _ in changes)
                if sum(d for _, d in changes) == 0:
                    balanced[changes] = None
                else:
                    spoiled = dict.fromkeys((q for q, _ in changes), operation) | spoiled
    labels = np.array(_finest_groups(len(place), tuple(balanced), frozenset(spoiled)), int)
    kept = np.setdiff1d(labels, labels[list(spoiled)])
    groups, none = (labels == kept[:, None]).astype(np.uint8), np.empty((0, len(place)), np.uint8)
    counts = groups @ bits.astype(np.int64)
    whole = Sector(tuple(place), groups, counts, 0 * bits, none, counts[:0], bits, is_proved=True)
    sector = whole.over(wires)
    if spoiled and sector.groups.sum(axis=1).max(initial=0) < 2:
        return None, min(spoiled.values(), key=lambda op: [op is o for o in operations].index(True))
    return sector, None


def _prepare(step: Any, own: list[int], bits: Array, moves: list[Move] | None) -> list[Move] | None:
    """Let a gate on wires that still hold known bits set them, if it is one that does."""
    if type(step) in (qml.X, qml.Y):
        bits[own] ^= 1
        return []
    if type(step) not in (qml.BasisState, qml.BasisEmbedding, qml.StatePrep) or bits[own].any():
        return moves
    data = known_value(step.data[0]) if hasattr(step.data[0], "__array__") else None
    if data is None and qml.math.is_abstract(step.data[0]):
        raise TracedStartError
    if data is None or data.ndim != 1:
        return None
    if type(step) is not qml.StatePrep:
        bits[own] = data
        return []
    support = np.flatnonzero(np.abs(data) > _NEGLIGIBLE)
    if not 0 < len(support) <= _MAX_AMPLITUDES:
        return None
    bits[own] = start = _bits(np.argmax(np.abs(data), keepdims=True), len(own))[0]
    changes = (_bits(support, len(own)) - start).tolist()
    return [tuple((w, d) for w, d in zip(step.wires, row, strict=True) if d) for row in changes]


@lru_cache(maxsize=32)
def _finest_groups(
    size: int, moves: tuple[tuple[tuple[int, int], ...], ...], spoiled: frozenset[int]
) -> tuple[int, ...]:
    """Label the wires so that every move adds up to 0 on each label, with many labels.

    A double excitation can pair its wires in two ways, so several are tried. Each is a proof.
    """
    rng, best = random.Random(0), (-1, 0, tuple(range(size)))
    for attempt in range(_PAIRINGS):
        labels, waiting, guessed = list(range(size)), list(moves), False
        while waiting := [move for move in waiting if _unmatched(move, labels)[0]]:
            ups, downs = min((_unmatched(move, labels) for move in waiting), key=_choices)
            guessed |= _choices((ups, downs)) > 1
            # Spins alternate or come in halves; in both, the first wire goes with the first.
            other = rng.choice(downs) if attempt else downs[0]
            labels = [ups[0] if label == other else label for label in labels]
        lost = {labels[q] for q in spoiled}
        kept = [label for label in labels if label not in lost]
        score = (len(kept), len(set(kept)), tuple(labels))
        best = score if score[:2] > best[:2] else best
        if not guessed:
            break
    return best[2]


def _unmatched(move: tuple[tuple[int, int], ...], labels: list[int]) -> tuple[list[int], list[int]]:
    totals: dict[int, int] = {}
    for wire, direction in move:
        totals[labels[wire]] = totals.get(labels[wire], 0) + direction
    return [k for k, n in totals.items() if n > 0], [k for k, n in totals.items() if n < 0]


def _choices(unmatched: tuple[list[int], list[int]]) -> int:
    return min(map(len, unmatched))
