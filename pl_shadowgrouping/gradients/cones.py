"""Light cones: the terms that each gate can affect.

Each term is carried backwards as a set of possible letters on each wire. A gate that commutes with
every word of those sets changes nothing. Sets of terms are the bits of Python integers, so all
terms go through a gate at once. Nothing here depends on the value of a parameter.
"""

import itertools
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from ..circuits import gates
from ..circuits.opening import opened
from ..paulis.operators import pauli_basis
from ..paulis.table import Z
from ..support.bits import Array

Word = tuple[int, ...]  # a letter code for each of a gate's wires

_TABLED_WIRES = 2
_MAX_MATRIX_WIRES = 3


class PauliAction(NamedTuple):
    """What a gate does to Pauli words. With neither field, anything on its own wires."""

    generator: tuple[Word, ...] | None = None
    # The words that each can become.
    images: tuple[tuple[Word, tuple[Word, ...]], ...] | None = None
    is_local: bool = True


Step = tuple[PauliAction, tuple[Hashable, ...], int]  # with its wires and the index of its gate


def steps(
    operations: Sequence[Operator], added: Mapping[int, Sequence[Operator]]
) -> tuple[Step, ...]:
    """Describe the circuit from its first shifted gate on, with the gates that each shift adds.

    An added gate counts as part of the shifted one. It must be diagonal or a rotation, since then
    its action covers the circuits that lack it too.
    """
    return tuple(
        (_action(gates.describe(piece), len(piece.wires)), tuple(piece.wires), index)
        for index in range(min(added, default=len(operations)), len(operations))
        for gate in (operations[index], *added.get(index, ()))
        for piece in opened(gate, keep=lambda gate: len(gate.wires) == 1)
    )


@lru_cache(maxsize=1024)
def _action(gate: gates.GateFacts, width: int) -> PauliAction:
    if gate.is_idle or not gate.is_local:
        return PauliAction(generator=(), is_local=gate.is_local)
    if gate.generator is not None:
        return PauliAction(generator=tuple(map(tuple, gate.generator.codes.tolist())))
    if gate.matrix is None or width > _MAX_MATRIX_WIRES:
        # A diagonal gate is made of Z words. Beyond two wires, only each wire's letters matter.
        diagonal = (*map(tuple, (Z * np.eye(width, dtype=int)).tolist()), (Z,) * width)
        return PauliAction(generator=diagonal if gate.moves == () else None)
    matrix, (words, paulis) = gate.matrix, pauli_basis(width)
    present = np.abs(np.einsum("aij,bji->ab", matrix.conj().T @ paulis @ matrix, paulis)) > 1e-12
    rows = zip(words, present, strict=True)
    return PauliAction(images=tuple((w, tuple(itertools.compress(words, row))) for w, row in rows))


def light_cones(circuit: Sequence[Step], codes: Array, wires: Sequence[Hashable]) -> dict[int, int]:
    """Return for each gate the terms that it can affect, of the (terms, wires) words."""
    everything, cones = (1 << len(codes)) - 1, dict[int, int]()
    letters: dict[Hashable, list[int]] = defaultdict(lambda: [everything, 0, 0, 0])
    for wire, column in zip(wires, codes.T, strict=False):
        letters[wire] = [as_set(column == letter) for letter in range(4)]
    for position, (action, own, index) in reversed(list(enumerate(circuit))):
        if not action.is_local:
            return cones | {index: everything for _, _, index in circuit[: position + 1]}
        sets = [letters[wire] for wire in own]
        if action.generator is None:
            affected = reduce(int.__or__, (x | z | y for _, x, z, y in sets), 0)
        else:
            affected = reduce(int.__or__, (_may_anticommute(sets, w) for w in action.generator), 0)
        cones[index] = cones.get(index, 0) | affected
        if affected:
            letters.update(zip(own, _carried(action, sets, affected), strict=True))
    return cones


def _may_anticommute(sets: list[list[int]], word: Word) -> int:
    unsure = parity = 0
    for possible, letter in zip(sets, word, strict=True):
        if letter:
            others = possible[letter % 3 + 1] | possible[(letter + 1) % 3 + 1]
            unsure |= others & (possible[0] | possible[letter])
            parity ^= others
    return unsure | parity


def _carried(action: PauliAction, sets: list[list[int]], affected: int) -> list[list[int]]:
    images = action.images
    if action.generator is not None and len(sets) <= _TABLED_WIRES:
        images = _rotated(action.generator)
    if images is not None:
        carried = [[0] * 4 for _ in sets]
        for word, targets in images:
            terms = reduce(int.__and__, (s[letter] for s, letter in zip(sets, word, strict=True)))
            for target in targets if terms else ():
                for possible, letter in zip(carried, target, strict=True):
                    possible[letter] |= terms
        return carried
    if action.generator is None:
        return [[terms | affected for terms in possible] for possible in sets]
    carried = []
    for possible, factors in zip(sets, zip(*action.generator, strict=True), strict=True):
        for factor in set(factors):
            possible = [possible[k] | (possible[k ^ factor] & affected) for k in range(4)]
        carried.append(possible)
    return carried


@lru_cache(maxsize=256)
def _rotated(generator: tuple[Word, ...]) -> tuple[tuple[Word, tuple[Word, ...]], ...]:
    """Close each word under commutators with the generator's words."""
    images = []
    for word in itertools.product(range(4), repeat=len(generator[0])):
        reached = [word]
        for known, factor in ((k, f) for k in reached for f in generator):
            product = tuple(a ^ b for a, b in zip(known, factor, strict=True))
            clashes = sum(0 != a != b != 0 for a, b in zip(known, factor, strict=True))
            if clashes % 2 and product not in reached:
                reached.append(product)
        images.append((word, tuple(reached)))
    return tuple(images)


def connected(operations: Sequence[Operator], wires: Sequence[Hashable]) -> set[int]:
    """Return the gates from which wires, or measured bits, lead to these wires."""
    live, found = set(wires), set()
    for index, operation in reversed(list(enumerate(operations))):
        if not live.isdisjoint(operation.wires) or gates.postselects([operation]):
            found.add(index)
            live.update(operation.wires)
            if isinstance(operation, qml.ops.Conditional):
                live.update(operation.meas_val.wires)
    return found


def as_set(members: Array) -> int:
    return int.from_bytes(np.packbits(members, bitorder="little").tobytes(), "little")


def as_booleans(terms: int, size: int) -> Array:
    packed = np.frombuffer(terms.to_bytes(-(-size // 8), "little"), np.uint8)
    return np.unpackbits(packed, count=size, bitorder="little").astype(bool)
