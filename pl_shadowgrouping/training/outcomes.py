"""The lowest outcome of any shot under a diagonal Hamiltonian: the answer that QAOA is run for."""

from collections.abc import Hashable, Sequence

import numpy as np
import pennylane as qml

from ..backends.simulator_states import TrainingExperiment
from ..circuits.energy import Energy, Experiment
from ..circuits.opening import opened
from ..estimation.linearised import LinearisedCost
from ..paulis.operators import sorted_wires
from ..planning.planner import EigenbasisPlanner
from ..statistics.run import Run
from ..support.bits import Array, count_ones, pack, unpack

_VALUES_AT_ONCE = 2**20  # of one term for one outcome


def is_diagonal(cost: LinearisedCost) -> bool:
    energies = [summand.energy for summand in cost.summands]
    return not any(energy.rotations or energy.planner.table.x.any() for energy in energies)


class LowestOutcome:
    """Watches the runs of a backend. Bits are in the order of the Hamiltonian's sorted wires."""

    def __init__(self, cost: LinearisedCost, gates: Array) -> None:
        """`cost` is diagonal, with fixed coefficients, and each parameter turns so many `gates`."""
        self.bits: tuple[int, ...] | None = None
        self.value: float | None = None
        self._cost = cost
        self._order = sorted_wires(w for s in cost.summands for w in s.energy.planner.table.wires)
        # A mixer may keep a constraint that H does not penalise. Shifting one of the gates that
        # share its angle would break that, and offer a forbidden string as the best.
        self._takes_shifted = gates.max() <= 1 or all(
            _starts_from_all_strings(summand.energy) for summand in cost.summands
        )

    def see(self, experiments: Sequence[Experiment], runs: Sequence[Run]) -> None:
        found = [
            self._strings(run)
            for experiment, run in zip(experiments, runs, strict=True)
            if run.estimator.table.wires == self._order
            and (self._takes_shifted or _is_of_the_ansatz(experiment))
        ]
        if not sum(map(len, found)):
            return
        strings = np.concatenate(found)
        strings = np.unique(strings)[:, None] if strings.shape[1] == 1 else strings
        terms = sum(len(summand.energy.planner.table) for summand in self._cost.summands)
        size = max(_VALUES_AT_ONCE // terms, 1)
        for start in range(0, len(strings), size):
            bits = unpack(strings[start : start + size], len(self._order))
            values = self._values(bits)
            if self.value is None or values.min() < self.value:
                self.bits, self.value = tuple(bits[values.argmin()].tolist()), float(values.min())

    def _strings(self, run: Run) -> Array:
        """Return the packed outcomes of the settings that read every wire in Z."""
        in_z = [not s.gates and set(s.label) == {"Z"} for s in run.estimator.settings]
        return run.outcomes.bits[np.array(in_z, bool)[run.outcomes.settings]]

    def _values(self, bits: Array) -> Array:
        values = np.full(len(bits), self._cost.constant)
        for summand in self._cost.summands:
            planner = summand.energy.planner
            own = bits[:, [self._order.index(wire) for wire in planner.table.wires]]
            if isinstance(planner, EigenbasisPlanner):
                terms = planner.basis.values(own)
            else:
                terms = 1 - 2 * (count_ones(pack(own)[:, None] & planner.table.z) % 2)
            values += terms @ (summand.weights @ summand.energy.coeffs)
        return values


def _is_of_the_ansatz(experiment: Experiment) -> bool:
    if isinstance(experiment, TrainingExperiment):
        return not experiment.is_shifted
    return experiment.operations is experiment.energy.operations


def _starts_from_all_strings(energy: Energy) -> bool:
    """Tell whether each measured wire begins with a Hadamard gate, so that no string is barred."""
    first: dict[Hashable, bool] = {}
    for gate in energy.operations:
        for piece in opened(gate, keep=lambda part: len(part.wires) == 1):
            for wire in piece.wires:
                first.setdefault(wire, isinstance(piece, qml.Hadamard))
        if all(wire in first for wire in energy.wires):
            break
    return all(first.get(wire, False) for wire in energy.wires)
