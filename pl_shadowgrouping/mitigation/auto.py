"""`mitigation="auto"`: the twin where a simple rule says that it is safe, or extrapolation."""

from dataclasses import replace

import numpy as np

from ..backends.backend import Backend
from ..circuits.energy import Energy, ExtraGates
from ..estimation.combination import Combination, Contribution
from ..estimation.goals import ErrorGoal
from ..estimation.method import Measurement, MeasuringMethod
from ..paulis.declarations import commutes
from ..planning.planner import Planner
from ..support.bits import Array
from .extrapolation.amplifying import loses_folds, why_not_amplify
from .extrapolation.method import ExtrapolationMethod
from .twin.circuit import overlap_with
from .twin.method import TwinMethod, is_compiled
from .twin.phases import is_mostly_dephased
from .twin.rounds import TwinWithSector
from .twin.selection import SectorSelection

# Of the state with the twin's basis state. The twin itself declines at 0.5, as the shots show it.
_LEAST_OVERLAP = 0.6
# The basis state's energy over its standard deviation. It is 3 for H4 with its bonds stretched to
# 2.9 bohr, where the twin is far better, and 1.3 for the Néel state of 8 spins, where it is worse.
_LEAST_DOMINANCE = 2.0


class AutoMethod(MeasuringMethod):
    """Chooses before any shot, from the gates, the angles and the Hamiltonian alone."""

    name = "auto"
    variance_factor = TwinMethod.variance_factor

    def __init__(self) -> None:
        self._twin, self._extrapolation = TwinMethod(), ExtrapolationMethod()

    def chosen(self, backend: Backend, combination: Combination) -> MeasuringMethod:
        measured = [c for c in combination.contributions if len(c.energy.planner.table)]
        must_be_twin = (
            backend.holds_version(2)  # the release that wrote this checkpoint knew only the twin
            or any(why_not_amplify(backend, c.energy) for c in measured)
            or any(loses_folds(backend, c.energy) for c in measured)
            or any(self._affords_only_twin(c.energy) for c in measured)
        )
        # Near a minimum a slope is a small difference of parts that decay at different rates.
        if not must_be_twin and any(slots is not None for _, _, slots in measured):
            return self._extrapolation
        try:
            pairs = [TwinWithSector.of(c.energy, is_compiled(backend), c.slots) for c in measured]
        except ValueError:
            return self._extrapolation
        if must_be_twin or all(map(_suits_twin, measured, pairs)):
            return self._twin
        return self._extrapolation

    def start(
        self,
        backend: Backend,
        combination: Combination,
        confidence: float = 0.95,
        goal: ErrorGoal | None = None,
    ) -> Measurement:
        return self.chosen(backend, combination).start(backend, combination, confidence, goal)

    def check(self, backend: Backend, energy: Energy) -> None:
        self._chosen_for(backend, energy).check(backend, energy)

    def extra_gates(self, on_device: ExtraGates) -> ExtraGates:
        return self._twin.extra_gates(on_device)

    def least_shots(self, planner: Planner) -> int:
        return self._twin.least_shots(planner)

    def slope_factor(self, backend: Backend, energy: Energy, shots: int) -> float:
        return self._chosen_for(backend, energy).slope_factor(backend, energy, shots)

    def _affords_only_twin(self, energy: Energy) -> bool:
        twin, other = (m.least_shots(energy.planner) for m in (self._twin, self._extrapolation))
        return twin <= energy.shots < other

    def _chosen_for(self, backend: Backend, energy: Energy) -> MeasuringMethod:
        alone = [Contribution(energy, np.eye(energy.rows))]
        return self.chosen(backend, Combination(alone, np.zeros(energy.rows), np.asarray, False))


def _suits_twin(contribution: Contribution, pair: TwinWithSector) -> bool:
    """The twin measures the noise on one basis state, which must hold most of the answer."""
    energy, selection = contribution.energy, pair.selection
    if pair.sector is None or is_mostly_dephased(energy):
        return False
    rows = (energy.coeffs[[row]].toarray()[0] for row in range(energy.rows))
    if not all(_is_dominated(selection, coeffs) for coeffs in rows):
        return False
    try:
        return overlap_with(selection.bits, energy.operations, energy.wires) >= _LEAST_OVERLAP
    except ValueError:  # a gate that is idle in the twin cannot be followed
        return False


def _is_dominated(selection: SectorSelection, coeffs: Array) -> bool:
    """Tell whether a sum conserves the number of ones, and nearly has the bits as an eigenstate."""
    table = replace(selection.table, coeffs=coeffs)
    if not commutes(table, np.ones(table.qubits)):
        return False
    return abs(selection.at_bits(coeffs)) >= _LEAST_DOMINANCE * selection.deviation(coeffs)
