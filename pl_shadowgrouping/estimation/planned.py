"""The expectation values of one tape, which share one budget of shots."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from pennylane.measurements import ExpectationMP
from pennylane.operation import Operator
from scipy import sparse

from ..backends import transformed
from ..backends.backend import ExecutionOptions
from ..circuits.energy import Energy, safe_to_shift, without_symmetry
from ..planning.allocation import round_shots, scale_to
from ..planning.options import UnaskedAuto
from ..planning.planner import Planner
from ..support.bits import Array
from ..support.wires import CircuitWires, Renaming, TableWires
from .sectors import with_proof


@dataclass(frozen=True, eq=False)
class ObservablePart:
    """The Pauli words of the observables, or those of their summands that share an eigenbasis."""

    planner: Planner
    coeffs: sparse.csr_array  # (rows, terms)
    gates: Sequence[Operator] = ()  # into the eigenbasis
    deviation: float = 1.0  # of one shot, by which the parts share the budget


@dataclass(frozen=True, eq=False)
class PlannedObservables:
    """Row r has the value ``offsets[r] + Σ_parts coeffs[r] @ terms``."""

    wires: TableWires
    parts: Sequence[ObservablePart]
    offsets: Array  # (rows,)
    separate: bool  # whether each gate is shifted alone
    awaits_gradient: bool  # for sure, before the user sees a value
    awaits_proof: bool  # since the bits or angles that it needs are known only at run time
    execution: ExecutionOptions
    sources: Sequence[ExpectationMP] = ()  # see `Energy`
    tag: object = field(default_factory=object)  # the same for an energy and its gradient

    def energies(
        self, operations: Sequence[Operator], wires: CircuitWires, shots: int
    ) -> list[Energy]:
        """Return what to measure, in a circuit that may since have given the wires other names."""
        renaming, energies = self._renaming(wires), []
        for part, share in zip(self.parts, self.shares(shots), strict=True):
            own = renaming.wires(part.planner.table.wires)
            energy = Energy(
                [*operations, *renaming.each(part.gates)],
                own,
                with_proof(part.planner, operations, own) if self.awaits_proof else part.planner,
                part.coeffs,
                share,
                transforms=self.execution.transforms,
                sources=renaming.each(self.sources),
                rotations=len(part.gates),
                extra_gates=self.execution.extra_gates,
            )
            energies.append(transformed.with_read_wires(energy))
        return energies

    def shares(self, shots: int) -> list[int]:
        """Return the shots of each part."""
        if len(self.parts) == 1:
            return [shots]
        options = self.parts[0].planner.options
        units, limits = options.units(shots), options.limits.in_units(options.shot_unit)
        # Where the range is tight, only multiples of its least can be shared out for sure.
        step = limits.least if limits.most < 2 * limits.least else 1
        floors = np.array(
            [part.planner.fewest_circuits * limits.least // step for part in self.parts]
        )
        enough = max(int(floors.sum()), -(-units // step)) * step
        if enough > units:
            raise ValueError(
                f"shots={shots} cannot be shared by the observable's {len(self.parts)} parts, some "
                "measured in their eigenbasis. The least budget that can is "
                f"{enough * options.shot_unit}."
            )
        wanted = scale_to(units // step, np.array([part.deviation for part in self.parts]), floors)
        return (round_shots(wanted, units // step) * step * options.shot_unit).tolist()

    def for_shifts(
        self, operations: Sequence[Operator], wires: CircuitWires, first: int
    ) -> "PlannedObservables":
        """Return what is planned for circuits in which gates from this one on are shifted."""
        renaming, parts = self._renaming(wires), []
        for part in self.parts:
            planner = part.planner
            safe = safe_to_shift(planner, operations, renaming.wires(planner.table.wires))
            if safe > first:
                planner = without_symmetry(planner, operations[safe - 1])
            elif planner.options.proves:  # the energy's proof warns, and a shift's may well fail
                planner = planner.with_options(symmetry=UnaskedAuto("auto"))
            parts.append(replace(part, planner=planner))
        return replace(self, parts=parts)

    def _renaming(self, wires: CircuitWires) -> Renaming:
        return Renaming(zip(self.wires, wires, strict=True))
