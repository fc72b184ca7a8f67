"""Which parameters are shifted together, and which terms each of them needs."""

import threading
from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from cachetools import LRUCache
from pennylane.operation import Operator

from ..backends import checkpoint_v1
from ..circuits.conservation import prove
from ..circuits.energy import Energy
from ..paulis.table import PauliTable
from ..support.bits import Array, count_ones
from . import cones
from .colouring import disjoint_groups

_WORTH_A_PLAN = 0.9  # of Σ h², above which a cone is given all terms
_SECTOR_SAMPLES = 256

_cache: LRUCache = LRUCache(maxsize=64)
_lock = threading.Lock()


class ShiftGroup(NamedTuple):
    members: list[int]  # places among the gates that were given
    terms: Array  # (members, terms) booleans


def parallel_groups(
    energy: Energy,
    gates: Sequence[int],
    kinds: Sequence[Hashable],
    added: Sequence[Sequence[Operator]],
) -> list[ShiftGroup]:
    """Group the shifts of these gates, each of which brings its `added` gates along.

    Only those of equal kind go together; some need none.
    """
    planner = energy.planner
    operations = checkpoint_v1.seen_by_cones(planner, energy.operations)
    circuit = cones.steps(operations, dict(zip(gates, added, strict=True)))
    # Terms that vary together are kept together, as their sum may vary far less than its parts.
    whole_flips = planner.options.full or bool(planner.sector)
    key = (planner.table.key, energy.wires, whole_flips, circuit, tuple(gates), tuple(kinds))
    with _lock:
        if key in _cache:
            return _cache[key]
    table = planner.table
    found = cones.light_cones(circuit, table.codes, energy.wires)
    blocks, strings = _blocks(table, whole_flips), _diagonal_values(energy)
    widened = {
        cone: _widened(cones.as_booleans(cone, len(table)), table, blocks, strings)
        for cone in {found[gate] for gate in gates} - {0}
    }
    by_kind = defaultdict(list)
    for member, (gate, kind) in enumerate(zip(gates, kinds, strict=True)):
        if found[gate]:
            by_kind[kind].append(member)
    groups = []
    for members in by_kind.values():
        terms = np.array([widened[found[gates[member]]] for member in members])
        for chosen in disjoint_groups(list(map(cones.as_set, terms))):
            groups.append(ShiftGroup([members[k] for k in chosen], terms[chosen]))
    with _lock:
        _cache[key] = groups
    return groups


def _blocks(table: PauliTable, whole_flips: bool) -> Array:
    """Label the terms that differ in their Zs alone, or with `whole_flips` in X and Y too."""
    keys = table.x if whole_flips else np.hstack([table.x, table.x & table.z])
    labels = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    return np.where(table.x.any(axis=1), len(table) + labels, np.arange(len(table)))


def _diagonal_values(energy: Energy) -> Array | None:
    """Return each diagonal term in (samples, terms) states with the circuit's conserved numbers."""
    table, sector = energy.planner.table, energy.planner.sector
    sector = sector or prove(energy.operations, energy.wires)[0]
    if not sector:
        return None
    diagonal = ~table.x.any(axis=1)
    strings = sector.draw(_SECTOR_SAMPLES, np.random.default_rng(0))
    return table.coeffs[diagonal] * (1 - 2 * (count_ones(strings[:, None] & table.z[diagonal]) % 2))


def _widened(cone: Array, table: PauliTable, blocks: Array, values: Array | None) -> Array:
    """Add the terms that would cancel more noise than they bring."""
    cone, diagonal = np.isin(blocks, blocks[cone]), ~table.x.any(axis=1)
    if values is not None and (values @ cone[diagonal]).var() > values.sum(axis=1).var():
        cone |= diagonal
    squares = table.coeffs**2
    flipping = squares @ (cone & ~diagonal) >= _WORTH_A_PLAN * (squares @ ~diagonal)
    return cone | (flipping and squares @ cone > _WORTH_A_PLAN * squares.sum())
