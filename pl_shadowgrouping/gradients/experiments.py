"""A gradient as weighted energy estimations. Autodiff and `estimate_gradient` both come here."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from scipy import sparse

from ..circuits import gates
from ..circuits.energy import Energy, Experiment, safe_to_shift, without_symmetry
from ..circuits.rewriting import only_compiles, only_rewrites
from ..planning import shifted
from ..planning.allocation import round_shots, scale_to
from ..planning.planner import Planner
from ..statistics.linear import LinearEstimator
from ..support.bits import Array, pack
from . import two_terms
from .cones import connected
from .groups import ShiftGroup, parallel_groups
from .rules import Rule, shift_rule

Slot = tuple[int, int]  # a gate of the circuit, and one of its parameters


class Shift(NamedTuple):
    slot: int  # the place among those asked for
    gate: int
    parameter: int
    rule: Rule
    budgets: int  # of the energy, which the rule's circuits share
    is_safe: bool  # for the symmetry
    added: tuple[Operator, ...] = ()  # after the gate, in each of the rule's circuits

    @property
    def kind(self) -> tuple[Hashable, ...]:
        weights = np.abs([row[0] for row in self.rule])
        return self.budgets, self.is_safe, *(weights / weights.sum()).round(6).tolist()


class ShiftedCircuit(NamedTuple):
    """An experiment of a gradient, less the angles. It holds wherever the gates are the same."""

    shifts: Sequence[Shift]  # all of which it makes at once
    row: int  # of their rules
    estimator: LinearEstimator
    outputs: Array
    weights: sparse.csr_array
    scale: float

    def at(self, energy: Energy) -> Experiment:
        operations = list(energy.operations)
        for shift in sorted(self.shifts, key=lambda shift: -shift.gate):
            moved = _moved(operations[shift.gate], shift, self.row)
            operations[shift.gate : shift.gate + 1] = moved
        return Experiment(
            operations, energy.wires, self.estimator, self.outputs, self.weights, self.scale, energy
        )


def gradient_experiments(energy: Energy, slots: Sequence[Slot], separate: bool) -> list[Experiment]:
    """Return experiments whose output ``k · energy.rows + r`` is row r's derivative by slot k."""
    return [circuit.at(energy) for circuit in shifted_circuits(energy, slots, separate)]


def shifted_circuits(energy: Energy, slots: Sequence[Slot], separate: bool) -> list[ShiftedCircuit]:
    """Plan `gradient_experiments`. Nothing here depends on the angles in the slots."""
    planner = energy.planner
    phases = {} if separate else two_terms.phase_gates(energy)
    shifts = _shifts(energy, slots, phases)
    if not shifts:
        return []
    fixed = planner.fixed
    # Shares that a plan has tuned to all terms would not suit some of them.
    tuned = fixed and fixed.tuned_shares is not None
    if separate or tuned or not planner.has_pauli_terms or not _runs_as_written(energy, shifts):
        groups = [
            ShiftGroup([k], np.ones((1, len(planner.table)), bool)) for k in range(len(shifts))
        ]
    else:
        described = zip(*((s.gate, s.kind, s.added) for s in shifts), strict=True)
        groups = two_terms.affordable(
            parallel_groups(energy, *described),
            energy,
            [s.gate if s.added else None for s in shifts],
        )
    planners = {True: planner}
    if not all(shift.is_safe for shift in shifts):
        last = energy.operations[safe_to_shift(planner, energy.operations, energy.wires) - 1]
        planners[False] = without_symmetry(planner, last)
    circuits = []
    with qml.QueuingManager.stop_recording():
        for group in groups:
            members = [shifts[member] for member in group.members]
            circuits += _plan_group(
                energy, planners[members[0].is_safe], members, group.terms, separate
            )
    return circuits


def _shifts(energy: Energy, slots: Sequence[Slot], phases: dict[int, Operator]) -> list[Shift]:
    operations, planner = energy.operations, energy.planner
    if not len(planner.table):
        return []
    # A device's noise may join any wires.
    seen = only_compiles(energy.transforms)
    live = connected(operations, energy.wires) if seen else range(len(operations))
    safe, shifts = safe_to_shift(planner, operations, energy.wires), []
    for slot, (gate, parameter) in enumerate(slots):
        if rule := shift_rule(operations[gate], parameter) if gate in live else ():
            shift = Shift(slot, gate, parameter, rule, len(rule), gate >= safe)
            if gate in phases:
                shift = shift._replace(rule=two_terms.RULE, added=(phases[gate],))
            shifts.append(shift)
    return shifts


def _runs_as_written(energy: Energy, shifts: Sequence[Shift]) -> bool:
    """Cones hold only for the gates that we see, and not for noise that the device adds."""
    if not energy.transforms:
        return True
    circuit = qml.tape.QuantumScript(energy.operations, energy.sources, energy.shots)
    with qml.QueuingManager.stop_recording():
        variants = [
            _moved(energy.operations[s.gate], s, row)[0]
            for s in shifts
            for row in range(len(s.rule))
        ]
    return only_rewrites(energy.transforms, circuit, variants)


def _plan_group(
    energy: Energy, planner: Planner, members: list[Shift], terms: Array, separate: bool
) -> list[ShiftedCircuit]:
    """Return one circuit for each row of the rule, with all members shifted at once."""
    base, leader = planner.unfitted(energy.shots), members[0]
    vanishing = base.incidence.vanishing
    if not separate and vanishing is not None and not terms[:, ~vanishing].any():
        return []  # all that these gates can affect is 0 in the sector
    estimators, kept = (
        [planner.estimator(energy.shots)] * len(leader.rule),
        np.ones(terms.shape[1], bool),
    )
    if not separate and shifted.can_derive(planner, base):
        flips = _flips(energy, planner, leader) if len(members) == 1 else None
        budgets = _budgets(leader, energy.shots, planner, len(base.shots))
        made = {
            n: planner.finished(shifted.derive(planner, base, terms, n, flips))
            for n in set(budgets)
        }
        estimators, kept = [made[n] for n in budgets], np.logical_or.reduce(terms)
    weights = _weights(energy.coeffs, terms, kept)
    outputs = np.add.outer([member.slot * energy.rows for member in members], range(energy.rows))
    circuits, scaled = [], dict[bytes, sparse.csr_array]()
    for row, estimator in enumerate(estimators):
        scale = leader.rule[row][0]
        factors = np.repeat([member.rule[row][0] / scale for member in members], energy.rows)
        if factors.tobytes() not in scaled:
            scaled[factors.tobytes()] = (
                weights if (factors == 1).all() else sparse.diags_array(factors) @ weights
            )
        own = scaled[factors.tobytes()]
        circuits.append(ShiftedCircuit(members, row, estimator, outputs.ravel(), own, scale))
    return circuits


def _weights(coeffs: sparse.csr_array, terms: Array, kept: Array) -> sparse.csr_array:
    """Repeat the rows for each member of a group, with only the terms that it needs."""
    if terms.all():
        return coeffs
    entries = coeffs.tocoo()
    members, chosen = np.nonzero(terms[:, entries.col])
    rows = members * coeffs.shape[0] + entries.row[chosen]
    shape = (len(terms) * coeffs.shape[0], coeffs.shape[1])
    return sparse.csr_array((entries.data[chosen], (rows, entries.col[chosen])), shape=shape)[
        :, kept
    ]


@qml.QueuingManager.stop_recording()
def _moved(operation: Operator, shift: Shift, row: int) -> list[Operator]:
    _, multiplier, step = shift.rule[row]
    values = list(operation.data)
    values[shift.parameter] = multiplier * values[shift.parameter] + step
    return [qml.ops.functions.bind_new_parameters(operation, values), *shift.added]


def _budgets(shift: Shift, shots: int, planner: Planner, circuits: int) -> list[int]:
    """Share the rule's shots in proportion to its weights, with enough in each for its circuits."""
    options, weights = planner.options, np.abs([row[0] for row in shift.rule]).round(9)
    units, limits = options.units(shots), options.limits.in_units(options.shot_unit)
    total, floors = shift.budgets * units, np.full(len(weights), circuits * limits.least)
    # Equal weights get equal shots, so that they share a plan, and a job.
    shares = np.floor(scale_to(total, weights, floors) + 1e-6).astype(np.int64)
    shares[weights == weights.max()] += (total - shares.sum()) // np.sum(weights == weights.max())
    shares = round_shots(shares.astype(float), total)
    if any(limits.least_budget(n, circuits) != n for n in shares.tolist()):
        shares[:] = total // len(weights)
    return (shares * options.shot_unit).tolist()


def _flips(energy: Energy, planner: Planner, shift: Shift) -> Array | None:
    """Return the packed bits that a shifted excitation flips in half of the reference, if known."""
    exchanged = gates.exchanged_wires(energy.operations[shift.gate])
    if exchanged is None or not (planner.reference or planner.sector):
        return None
    if any(wire not in energy.wires for side in exchanged for wire in side):
        return None
    low, high = ([energy.wires.index(wire) for wire in side] for side in exchanged)
    bits, flips = planner.likeliest_bits, np.zeros(len(energy.wires), np.uint8)
    flips[low + high] = len({*bits[low], *(1 - bits[high])}) == 1
    return pack(flips[None])[0]
