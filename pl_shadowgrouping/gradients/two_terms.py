"""Kottmann, Anand and Aspuru-Guzik's rule for excitations of real states, and when it pays.

It takes two circuits in place of four, but each has one more gate.
"""

from collections.abc import Sequence

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from ..circuits import gates
from ..circuits.energy import Energy
from ..circuits.opening import opened
from ..support.bits import count_ones
from .groups import ShiftGroup
from .rules import Rule

RULE: Rule = ((0.5, 1.0, np.pi / 2), (-0.5, 1.0, -np.pi / 2))

_LEAST_EXCITATIONS = 4  # in the circuit
_PHASES = np.where(np.isin(np.arange(16), (0b0011, 0b1100)), np.exp(0.25j * np.pi), 1)
_MOST_GROWTH = 0.25
# Margins for a compiler, which cancels some of the circuit's CNOTs and must route the new ones.
_SURVIVING, _ROUTED, _PER_SWAP = 0.6, 4, 3


@qml.QueuingManager.stop_recording()
def phase_gates(energy: Energy) -> dict[int, Operator]:
    """Return, for each gate that takes the rule, the gate that follows it in both circuits."""
    operations, table = energy.operations, energy.planner.table
    if energy.transforms or energy.extra_gates == "never":
        return {}
    excitations = [k for k, gate in enumerate(operations) if gates.describe(gate).exchanged]
    if len(excitations) < _LEAST_EXCITATIONS or (count_ones(table.x & table.z) % 2).any():
        return {}
    if not all(gates.describe(piece).is_real for gate in operations for piece in opened(gate)):
        return {}
    spare = _allowance(energy)
    return {k: _phase(operations[k]) for k in excitations if _price(operations[k]) <= spare}


def affordable(
    groups: list[ShiftGroup], energy: Energy, phased: Sequence[int | None]
) -> list[ShiftGroup]:
    """Split groups with too many phase gates for one circuit. `phased` has each shift's gate."""
    if energy.extra_gates == "free" or all(gate is None for gate in phased):
        return groups
    prices = [0 if gate is None else _price(energy.operations[gate]) for gate in phased]
    spare, found = _allowance(energy), []
    for members, terms in groups:
        dearest = max(prices[member] for member in members)
        size = int(spare // dearest) if dearest else len(members)
        starts = range(0, len(members), size)
        found += [ShiftGroup(members[k : k + size], terms[k : k + size]) for k in starts]
    return found


def _phase(excitation: Operator) -> Operator:
    """Return a phase of π/4 between the states that the gate turns and those that it leaves."""
    wires = [wire for side in gates.exchanged_wires(excitation) or () for wire in side]
    if len(wires) == 2:
        return qml.IsingZZ(np.pi / 4, wires)
    return qml.DiagonalQubitUnitary(_PHASES, wires)


def _allowance(energy: Energy) -> float:
    if energy.extra_gates == "free":
        return np.inf
    return _MOST_GROWTH * _SURVIVING * sum(map(_two_qubit_gates, energy.operations))


@gates.by_kind
def _price(excitation: Operator) -> int:
    """Return the phase gate's CNOTs on a chip, where its wires must cross a string of Z."""
    phase = _phase(excitation)
    crossed = len(excitation.wires) - len(phase.wires)
    return _ROUTED * _two_qubit_gates(phase) + 2 * _PER_SWAP * crossed


@gates.by_kind
def _two_qubit_gates(operation: Operator) -> int:
    if len(operation.wires) < 2 or gates.describe(operation).is_idle:
        return 0
    if isinstance(operation, gates.PREPARING):
        return 0
    if type(operation) in (qml.CNOT, qml.CZ) or not operation.has_decomposition:
        return 1
    return sum(map(_two_qubit_gates, operation.decomposition()))
