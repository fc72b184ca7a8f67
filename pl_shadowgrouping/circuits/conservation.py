"""Proving conserved numbers from a circuit: a basis state, then gates that only move its ones.

A *move* is a change of bits that a gate can make: +1 or −1 on some of its wires. A group of wires
keeps its count if every move adds up to 0 on it.
"""

import itertools
import random
from collections.abc import Hashable, Iterable, Iterator, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from ..paulis.operators import known_value
from ..paulis.sector import Sector
from ..support.bits import Array
from . import gates
from .opening import opened, pieces
from .rotations import blocks

Move = tuple[tuple[Hashable, int], ...]

_MAX_AMPLITUDES = 5000
_PAIRINGS = 24  # ways to read ambiguous double excitations
_LAYERED = (qml.ParticleConservingU1, qml.ParticleConservingU2)


class TracedStartError(Exception):
    """The starting bits, or angles that the proof needs, are not known until the circuit runs."""


class _GateMoves(NamedTuple):
    gate: Operator
    moves: list[Move] | None
    source: Operator  # the circuit's gate, of which this may be a piece


def _on_wires(changes: gates.Moves | None, wires: Sequence[Hashable]) -> list[Move] | None:
    if changes is None:
        return None
    return [tuple((w, d) for w, d in zip(wires, row, strict=True) if d) for row in changes]


def _steps(operation: Operator) -> Iterator[_GateMoves]:
    """Yield the gate, or its pieces, with the moves that they can make at any angles."""
    for gate in opened(operation, keep=lambda gate: type(gate) in _LAYERED):
        if type(gate) not in _LAYERED:
            yield _GateMoves(gate, _on_wires(gates.describe(gate).moves, gate.wires), operation)
            continue
        # Their pieces do not conserve, but each block of them exchanges two neighbours.
        if isinstance(first := (pieces(gate) or [None])[0], qml.BasisState):
            yield _GateMoves(first, None, operation)
        yield _GateMoves(
            gate, [((a, 1), (b, -1)) for a, b in itertools.pairwise(gate.wires)], operation
        )


def _is_rotation(step: _GateMoves) -> bool:
    generator = gates.describe(step.gate).generator
    return generator is not None and len(generator) == 1


def _with_runs(steps: Iterable[_GateMoves]) -> Iterator[_GateMoves]:
    """Give commuting rotations in a row the moves of their product, at their present angles."""
    for rotating, group in itertools.groupby(steps, _is_rotation):
        run = list(group)
        if not rotating or all(len(step.gate.wires) < 2 for step in run):
            yield from run
            continue
        tables = [table for step in run if (table := gates.describe(step.gate).generator)]
        words = [
            {w: letter for w, letter in zip(s.gate.wires, t.words[0], strict=True) if letter != "I"}
            for s, t in zip(run, tables, strict=True)
        ]
        for block in blocks(words):
            step, wires = run[block[0]], list(words[block[0]])
            if len(block) > 1:
                angles = [known_value(run[k].gate.data[0] * tables[k].coeffs[0]) for k in block]
                if any(angle is None for angle in angles):
                    raise TracedStartError
                codes = gates.codes_of([words[k] for k in block], wires)
                moves = gates.generated_moves(codes, np.transpose(np.broadcast_arrays(*angles)))
                step = step._replace(moves=_on_wires(moves, wires))
            yield step


def conserves(operation: Operator, sector: Sector, wires: Sequence[Hashable]) -> bool:
    """Tell whether a gate commutes with the sector's symmetries, at every angle."""
    place = {wire: q for q, wire in enumerate(wires)}
    for step, moves, _ in _steps(operation):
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


def prove(operations: Sequence[Operator], wires: Sequence[Hashable]) -> tuple[Sector | None, Any]:
    """Return the finest sector found over these wires, or None and the gate that is in the way.

    It holds for this very state. Whether it survives a change of angles is for `conserves` to say.
    """
    place = {
        wire: q
        for q, wire in enumerate(
            dict.fromkeys([*wires, *(w for op in operations for w in op.wires)])
        )
    }
    bits, moved, spoiled = np.zeros(len(place), np.uint8), set[int](), dict[int, Operator]()
    balanced: dict[tuple[tuple[int, int], ...], None] = {}
    for step, moves, source in _with_runs(itertools.chain(*map(_steps, operations))):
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
                spoiled = dict.fromkeys((q for q, _ in changes), source) | spoiled
    labels = np.array(_finest_groups(len(place), tuple(balanced), frozenset(spoiled)), int)
    kept = np.setdiff1d(labels, labels[list(spoiled)])
    groups, none = (labels == kept[:, None]).astype(np.uint8), np.empty((0, len(place)), np.uint8)
    counts = groups @ bits.astype(np.int64)
    whole = Sector(tuple(place), groups, counts, 0 * bits, none, counts[:0], bits, is_proved=True)
    sector = whole.over(wires)
    if spoiled and sector.groups.sum(axis=1).max(initial=0) < 2:
        return None, min(spoiled.values(), key=lambda op: [op is o for o in operations].index(True))
    return sector, None


def _prepare(
    step: Operator, own: list[int], bits: Array, moves: list[Move] | None
) -> list[Move] | None:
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
    support = np.flatnonzero(np.abs(data) > gates.NEGLIGIBLE)
    if not 0 < len(support) <= _MAX_AMPLITUDES:
        return None
    bits[own] = start = gates.bits_of(np.argmax(np.abs(data), keepdims=True), len(own))[0]
    return _on_wires((gates.bits_of(support, len(own)) - start).tolist(), step.wires)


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
