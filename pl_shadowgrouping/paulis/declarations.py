"""From the user's ``{operator: value}`` to a sector, and whether that suits a Hamiltonian."""

import math
import textwrap
import threading
from collections.abc import Iterator, Mapping
from numbers import Number

import numpy as np
import pennylane as qml
from cachetools import LRUCache, cached

from ..support.bits import Array, count_ones, distinct_rows, pack
from ..support.wires import TableWires
from .operators import PauliOperator, sorted_wires
from .sector import Sector
from .sums import hamiltonian_table
from .table import PauliTable, Y, digest

_TOLERANCE = 1e-6  # of an operator's largest weight
_ROUNDING = 1e-3  # of the largest term that flips: what printed or pruned coefficients can leave
_ACCEPTED = (
    "Declare weighted sums of single Z, such as qml.qchem.particle_number(n), or Z words with "
    "their sign."
)


def declared_sector(declared: Mapping[PauliOperator, float]) -> Sector:
    """Find the groups whose counts the declarations fix between them."""
    if not declared:
        raise ValueError(f"symmetry={{}} declares nothing. {_ACCEPTED}")
    for operator in declared:
        if not isinstance(operator, PauliOperator):
            raise TypeError(f"symmetry has the key {operator!r:.60}, not an operator. {_ACCEPTED}")
    wires = sorted_wires(wire for operator in declared for wire in operator.wires)
    sums, parities = list[Array](), list[Array]()
    named = tuple((_shown(operator), hamiltonian_table(operator)) for operator in declared)
    for (name, table), value in zip(named, declared.values(), strict=True):
        is_sum, row, target = _constraint(f"symmetry has {name}: {value!r}", table, value, wires)
        (sums if is_sum else parities).append(np.append(row, target))
    summed, odd = (np.reshape(rows, (-1, len(wires) + 1)) for rows in (sums, parities))
    member = _extreme(np.zeros(len(wires)), summed, odd)
    if member is None:
        shown = ", ".join(f"{_shown(operator)}: {value}" for operator, value in declared.items())
        raise ValueError(
            f"symmetry={{{shown}}} is inconsistent: no basis state has all of these values. "
            "Correct them; qml.qchem.spinz counts half a unit for each electron."
        )
    groups, inverted = list[Array](), np.zeros(len(wires), np.uint8)
    for signs in _candidates(summed[:, :-1]):
        if groups:
            signs = np.where(np.any(groups, axis=0), 0, signs)
        extremes = (_extreme(side * signs, summed, odd) for side in (1, -1))
        if signs.any() and len({signs @ bits for bits in extremes if bits is not None}) == 1:
            groups.append(signs != 0)
            inverted |= signs * signs[signs != 0][0] < 0
    if not groups and not parities:
        raise ValueError(f"symmetry fixes the number of ones in no group of wires. {_ACCEPTED}")
    members = np.reshape(groups, (-1, len(wires))).astype(np.uint8)
    counts = members @ (member ^ inverted).astype(np.int64)
    words, signs = odd[:, :-1].astype(np.uint8), 1 - 2 * odd[:, -1].astype(np.int64)
    return Sector(wires, members, counts, inverted, words, signs, member, declared=named)


def _shown(operator: PauliOperator) -> str:
    return textwrap.shorten(repr(operator), 60, placeholder=" …")


def are_disjoint(proved: Sector, claimed: Sector) -> bool:
    """Tell whether no basis state lies in both of two sectors over the same wires."""
    if claimed.holds(pack(proved.member[None]))[0]:
        return False
    sums, parities = [], []
    for sector in (proved, claimed):
        zeros = sector.groups.astype(int) * sector.inverted  # each counts 1 − bit
        sums.append(np.c_[sector.groups - 2 * zeros, sector.counts - zeros.sum(axis=1)])
        parities.append(np.c_[sector.parities, sector.signs < 0])
    return _extreme(np.zeros(len(proved.wires)), np.vstack(sums), np.vstack(parities)) is None


def first_broken(sector: Sector, table: PauliTable, signed: bool) -> str | None:
    """Name a declared operator that does not commute with the table, if there is one.

    Unless the table is `signed`, only terms that no others could make up for count.
    """
    for name, operator in sector.declared:
        weights = dict(zip(operator.wires, operator.coeffs @ (operator.codes >> 1), strict=True))
        own = np.array([weights.get(wire, 0) for wire in table.wires])
        if len(operator) > 1 and signed:
            broken = not commutes(table, own)
        else:  # wires of equal weight are flipped in pairs
            is_even = np.allclose(abs(own[own != 0]), abs(own).max())
            odd = count_ones(table.x & pack((own != 0)[None])) % 2 == 1
            broken = is_even and _matter(table.coeffs[odd], table)
        if broken:
            return name
    return None


def advice(table: PauliTable | None) -> str:
    """Suggest declaring the number of ones, but only for a Hamiltonian known to conserve it."""
    if table is None or not table.x.any():
        return "Leave symmetry= out."
    if not commutes(table, np.ones(table.qubits)):
        return "This Hamiltonian does not conserve the number of ones, so leave symmetry= out."
    declaration = f"qml.qchem.particle_number({table.qubits}): electrons"
    if table.wires != tuple(range(table.qubits)):
        declaration = "qml.sum(*map(qml.Z, wires)): len(wires) - 2 * ones"
    return (
        "The Hamiltonian conserves the number of ones. If the state is sure to have a fixed one, "
        f"declare it: symmetry={{{declaration}}}."
    )


@cached(LRUCache(64), key=lambda table, weights: digest(table.key, weights), lock=threading.Lock())
def commutes(table: PauliTable, weights: Array) -> bool:
    """Tell whether H commutes with Σ_q weights[q] Z_q, which turns X into Y, and Y into −X."""
    terms, qubits = np.nonzero((table.codes & 1) & (weights != 0))
    turned = table.z[terms] ^ pack(np.eye(table.qubits, dtype=np.uint8))[qubits]
    words = distinct_rows(np.hstack([table.x[terms], turned]))[1]
    signs = np.where(table.codes[terms, qubits] == Y, -1, 1)
    parts = table.coeffs[terms] * signs * weights[qubits] / (abs(weights).max() or 1)
    return not _matter(np.bincount(words, parts), table)


def _matter(coeffs: Array, table: PauliTable) -> bool:
    flipping = abs(table.coeffs[table.x.any(axis=1)])
    return bool(abs(coeffs).max(initial=0) > _ROUNDING * flipping.max(initial=0))


def _constraint(
    name: str, table: PauliTable, value: object, wires: TableWires
) -> tuple[bool, Array, float]:
    """Return whether ``row @ bits == target`` holds as it is, or else modulo 2."""
    number = np.asarray(qml.math.unwrap([value])[0])[()]
    if not isinstance(number, Number) or complex(number).imag or not np.isfinite(number):
        raise ValueError(f"{name}, whose value is not a real number. Pass its eigenvalue.")
    supports = np.zeros((len(table), len(wires)))
    supports[:, [wires.index(wire) for wire in table.wires]] = table.codes >> 1
    is_sum = (supports.sum(axis=1) == 1).all()
    if not len(table) or table.x.any() or not (is_sum or len(table) == 1):
        raise ValueError(f"{name}, which is not of a kind that can be used. {_ACCEPTED}")
    scale = np.abs(table.coeffs).max()
    weights, target = table.coeffs / scale, (complex(number).real - table.offset) / scale
    if is_sum:  # Z = 1 − 2·bit
        return True, weights @ supports, (weights.sum() - target) / 2
    if not math.isclose(abs(target), 1, abs_tol=_TOLERANCE):
        values = f"{table.offset + scale:g} or {table.offset - scale:g}"
        raise ValueError(f"{name}, which is inconsistent. Pass one of its eigenvalues, {values}.")
    return False, supports[0], float(target * weights[0] < 0)


def _candidates(weights: Array) -> Iterator[Array]:
    """Yield signed sets of wires: those that every sum treats alike, then those of each sum."""
    columns = weights.T.round(9)
    signs = np.sign([column[column != 0][:1].sum() for column in columns])
    labels = np.unique(columns * signs[:, None] + 0.0, axis=0, return_inverse=True)[1].ravel()
    for label in dict.fromkeys(labels[signs != 0].tolist()):
        yield signs * (labels == label)
    yield from np.sign(weights)


def _extreme(costs: Array, sums: Array, parities: Array) -> Array | None:
    """Return the bits of least cost that meet all constraints, or None if none do."""
    from scipy.optimize import Bounds, LinearConstraint, milp

    qubits, halves = len(costs), len(parities)
    matrix = np.block(
        [[sums[:, :-1], np.zeros((len(sums), halves))], [parities[:, :-1], -2 * np.eye(halves)]]
    )
    targets = np.concatenate([sums[:, -1], parities[:, -1]])
    result = milp(
        np.append(costs, np.zeros(halves)),
        constraints=LinearConstraint(matrix, targets - _TOLERANCE, targets + _TOLERANCE),
        integrality=np.ones(qubits + halves),
        bounds=Bounds(0, np.append(np.ones(qubits), np.full(halves, qubits))),
        options={"mip_rel_gap": 0},
    )
    return result.x[:qubits].round().astype(np.uint8) if result.success else None
