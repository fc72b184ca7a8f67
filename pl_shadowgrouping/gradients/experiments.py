"""A gradient as weighted energy estimations. Autodiff and `estimate_gradient` both come here."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from scipy import sparse

from ..circuits import gates
from ..circuits.energy import Energy, Experiment, safe_to_shift, without_symmetry
from ..circuits.rewriting import only_rewrites
from ..planning import shifted
from ..planning.allocation import round_shots, scale_to
from ..planning.planner import Planner
from ..support.bits import Array, count_ones, pack
from .cones import connected
from .groups import Group, parallel_groups
from .rules import Rule, shift_rule

Slot = tuple[int, int]  # a gate of the circuit, and one of its parameters

# Kottmann, Anand and Aspuru-Guzik's rule for real states. Each shift brings a phase gate along.
_TWO_TERMS: Rule = ((0.5, 1.0, np.pi / 2), (-0.5, 1.0, -np.pi / 2))
_LEAST_EXCITATIONS = 4  # in the circuit, so that one gate more is at most a quarter more
_PHASES = np.where(np.isin(np.arange(16), (0b0011, 0b1100)), np.exp(0.25j * np.pi), 1)


class Shift(NamedTuple):
    slot: int  # the place among those asked for
    gate: int
    parameter: int
    rule: Rule
    budgets: int  # of the energy, which the rule's circuits share
    is_safe: bool  # for the symmetry

    @property
    def kind(self) -> tuple[Any, ...]:
        weights = np.abs([row[0] for row in self.rule])
        return self.budgets, self.is_safe, *(weights / weights.sum()).round(6).tolist()


def gradient_experiments(energy: Energy, slots: Sequence[Slot], separate: bool) -> list[Experiment]:
    """Return experiments whose output ``k · energy.rows + r`` is row r's derivative by slot k."""
    planner = energy.planner
    shifts = _shifts(energy, slots, two_terms=not separate and not energy.transforms)
    if not shifts:
        return []
    fixed = planner.fixed
    # Shares that a plan has tuned to all terms would not suit some of them.
    tuned = fixed and fixed.tuned_shares is not None
    if separate or tuned or not planner.has_pauli_terms or not _runs_as_written(energy, shifts):
        groups = [Group([k], np.ones((1, len(planner.table)), bool)) for k in range(len(shifts))]
    else:
        groups = parallel_groups(energy, [s.gate for s in shifts], [s.kind for s in shifts])
    planners = {True: planner}
    if not all(shift.is_safe for shift in shifts):
        last = energy.operations[safe_to_shift(planner, energy.operations, energy.wires) - 1]
        planners[False] = without_symmetry(planner, last)
    experiments = []
    with qml.QueuingManager.stop_recording():
        for group in groups:
            members = [shifts[member] for member in group.members]
            experiments += _run_group(
                energy, planners[members[0].is_safe], members, group.terms, separate
            )
    return experiments


def _shifts(energy: Energy, slots: Sequence[Slot], two_terms: bool) -> list[Shift]:
    operations, planner = energy.operations, energy.planner
    if not len(planner.table):
        return []
    live, safe = (
        connected(operations, energy.wires),
        safe_to_shift(planner, operations, energy.wires),
    )
    excitations = [gates.exchanged_wires(operation) is not None for operation in operations]
    two_terms = two_terms and sum(excitations) >= _LEAST_EXCITATIONS and _is_real(energy)
    shifts = []
    for slot, (gate, parameter) in enumerate(slots):
        rule = shift_rule(operations[gate], parameter) if gate in live else ()
        if rule:
            own = _TWO_TERMS if two_terms and excitations[gate] else rule
            shifts.append(Shift(slot, gate, parameter, own, len(rule), gate >= safe))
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


def _is_real(energy: Energy) -> bool:
    table = energy.planner.table
    return not (count_ones(table.x & table.z) % 2).any() and all(
        map(gates.is_real, energy.operations)
    )


def _run_group(
    energy: Energy, planner: Planner, members: list[Shift], terms: Array, separate: bool
) -> list[Experiment]:
    """Return one experiment for each row of the rule, with all members shifted at once."""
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
    experiments, scaled = [], dict[bytes, sparse.csr_array]()
    for row, estimator in enumerate(estimators):
        operations = list(energy.operations)
        for member in sorted(members, key=lambda member: -member.gate):
            operations[member.gate : member.gate + 1] = _moved(operations[member.gate], member, row)
        scale = leader.rule[row][0]
        factors = np.repeat([member.rule[row][0] / scale for member in members], energy.rows)
        if factors.tobytes() not in scaled:
            scaled[factors.tobytes()] = (
                weights if (factors == 1).all() else sparse.diags_array(factors) @ weights
            )
        own = scaled[factors.tobytes()]
        experiments.append(
            Experiment(operations, energy.wires, estimator, outputs.ravel(), own, scale, energy)
        )
    return experiments


def _weights(coeffs: sparse.csr_array, terms: Array, kept: Any) -> sparse.csr_array:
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


def _moved(operation: Any, shift: Shift, row: int) -> list[Any]:
    _, multiplier, step = shift.rule[row]
    values = list(operation.data)
    values[shift.parameter] = multiplier * values[shift.parameter] + step
    moved = qml.ops.functions.bind_new_parameters(operation, values)
    exchanged = gates.exchanged_wires(operation)
    if shift.rule is not _TWO_TERMS or exchanged is None:
        return [moved]
    # A phase of π/4 between the states that the gate turns and those that it leaves alone.
    wires = [*exchanged[0], *exchanged[1]]
    phase = (
        qml.IsingZZ(np.pi / 4, wires)
        if len(wires) == 2
        else qml.DiagonalQubitUnitary(_PHASES, wires)
    )
    return [moved, phase]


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
