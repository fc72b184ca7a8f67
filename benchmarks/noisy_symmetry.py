"""What gate noise leaves of the saving of `symmetry=`, and what planning for it wins back."""

import warnings

import numpy as np
import pennylane as qml

import pl_shadowgrouping as sg
from pl_shadowgrouping.paulis.states import CheckedState
from pl_shadowgrouping.planning.options import Options
from pl_shadowgrouping.planning.planner import Planner
from pl_shadowgrouping.statistics.exact import _enumerated_moments

from .measuring import draw_counts, outcome_probabilities

# After each CNOT: the chance that its pair is depolarised, and the damping of each of the two.
NOISES = {
    "none": (0, 0),
    "0.1% depolarising": (0.001, 0),
    "0.3% depolarising, 0.1% damping": (0.003, 0.001),
}
PILOT = 2000  # shots


def excitation_gates(problem):
    """Return CNOTs and rotations that give each excitation its amplitude in the ground state."""
    bits, state, gates = np.array(problem.bits), problem.ground[1], []
    state = state.reshape((2,) * problem.qubits)
    singles, doubles = qml.qchem.excitations(int(bits.sum()), problem.qubits)
    for wires in doubles + singles:
        excited = bits ^ np.isin(range(problem.qubits), wires)
        amplitude = (state[tuple(excited)] / state[tuple(bits)]).real
        if abs(amplitude) > 1e-6:
            kind = qml.DoubleExcitation if len(wires) == 4 else qml.SingleExcitation
            gates += kind(-2 * np.arctan(amplitude), wires).decomposition()
    return gates


def noisy_state(problem, depolarising, damping):
    wires = range(problem.qubits)
    paulis = [qml.matrix(word, wire_order=[0, 1]) for word in qml.pauli.pauli_group(2)]
    kraus = [
        np.sqrt(depolarising / 15 if k else 1 - depolarising) * p for k, p in enumerate(paulis)
    ]
    operations = [qml.BasisState(np.array(problem.bits), wires)]
    for gate in excitation_gates(problem):
        operations.append(gate)
        if isinstance(gate, qml.CNOT):
            operations += [qml.QubitChannel(kraus, gate.wires)] * bool(depolarising)
            operations += [qml.AmplitudeDamping(damping, wire) for wire in gate.wires if damping]
    tape = qml.tape.QuantumScript(operations, [qml.density_matrix(wires)])
    return qml.execute([tape], qml.device("default.mixed", wires=wires))[0]


def savings(problem, state, shots):
    """Return a pilot's leakage, and the default's exact variance over that of three plans.

    They know the bits alone; the leakage too, as later rounds do; and the pilot as their reference.
    """
    options = {"symmetry": problem.sector, "reference": problem.bits}
    small = sg.make_plan(problem.sentence, PILOT, **options)
    counts = draw_counts(small, outcome_probabilities(small, state), np.random.default_rng(0))
    with warnings.catch_warnings(action="ignore", category=sg.ShadowGroupingWarning):
        pilot = small.estimate(counts)
    blind = Planner(problem.table, Options(**options))
    planners = [
        Planner(problem.table, Options()),
        blind,
        blind.allowing_for(pilot.leakage),
        blind.with_options(reference=pilot),
    ]
    exact = CheckedState(state, problem.qubits)
    default, *ours = (_enumerated_moments(p.estimator(shots), exact)[1] for p in planners)
    return [pilot.leakage, *(default / variance for variance in ours)]
