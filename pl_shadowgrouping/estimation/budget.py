"""The expectation values of one tape, which share one budget of shots."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from ..backends.backend import Route
from ..circuits.conservation import TracedStartError, prove
from ..circuits.energy import Energy, safe_to_shift, without_symmetry
from ..planning.allocation import round_shots, scale_to
from ..planning.options import UnaskedAuto
from ..planning.planner import Planner
from ..support.bits import Array
from ..support.checks import warn


@dataclass(frozen=True, eq=False)
class Part:
    """The Pauli words of the observables, or those of their summands that share an eigenbasis."""

    planner: Planner
    coeffs: sparse.csr_array  # (rows, terms)
    gates: Sequence[Any] = ()  # into the eigenbasis
    deviation: float = 1.0  # of one shot, by which the parts share the budget


@dataclass(frozen=True, eq=False)
class Budget:
    """Row r has the value ``offsets[r] + Σ_parts coeffs[r] @ terms``."""

    wires: tuple[Hashable, ...]
    parts: Sequence[Part]
    offsets: Array  # (rows,)
    separate: bool  # whether each gate is shifted alone
    awaits_gradient: bool  # for sure, before the user sees a value
    warned: set[Hashable]  # shared by all calls of a QNode
    route: Route
    sources: Sequence[Any] = ()  # see `Energy`
    tag: object = field(default_factory=object)  # the same for an energy and its gradient

    def energies(
        self, operations: Sequence[Any], wires: Sequence[Hashable], shots: int
    ) -> list[Energy]:
        """Return what to measure, in a circuit that may since have given the wires other names."""
        names, energies = dict(zip(self.wires, wires, strict=True)), []
        renamed = any(old != new for old, new in names.items())
        sources = [m.map_wires(names) if renamed else m for m in self.sources]
        for part, share in zip(self.parts, self.shares(shots), strict=True):
            own = tuple(names[wire] for wire in part.planner.table.wires)
            rotated = [*operations, *(gate.map_wires(names) for gate in part.gates)]
            planner = with_proof(part.planner, operations, own, self.warned)
            energies.append(
                Energy(
                    rotated,
                    own,
                    planner,
                    part.coeffs,
                    share,
                    self.route.transforms,
                    sources,
                    len(part.gates),
                    self.route.extra_gates,
                )
            )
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
        self, operations: Sequence[Any], wires: Sequence[Hashable], first: int
    ) -> "Budget":
        """Return the budget of circuits in which gates from this one on are shifted."""
        names, parts = dict(zip(self.wires, wires, strict=True)), []
        for part in self.parts:
            own = [names[wire] for wire in part.planner.table.wires]
            safe = safe_to_shift(part.planner, operations, own)
            planner = (
                part.planner
                if safe <= first
                else without_symmetry(part.planner, operations[safe - 1])
            )
            parts.append(replace(part, planner=planner))
        return replace(self, parts=parts)


def with_proof(
    planner: Planner, operations: Sequence[Any], wires: Sequence[Hashable], warned: set[Hashable]
) -> Planner:
    """Put the sector that the circuit proves in place of ``symmetry="auto"``, as soon as it can."""
    if not planner.options.proves or planner.fixed or not planner.has_pauli_terms:
        return planner
    try:
        sector, culprit = prove(operations, wires)
    except TracedStartError:
        return planner
    asked = not isinstance(planner.options.symmetry, UnaskedAuto)
    if sector is None and asked and "symmetry" not in warned:
        warn(
            f"symmetry='auto' found no conserved number, since {culprit.name} on wires "
            f"{list(culprit.wires)} may change it. The plan uses no symmetry. If the state has one "
            "all the same, declare it: symmetry={qml.qchem.particle_number(n): electrons}."
        )
        warned.add("symmetry")
    return planner.with_options(
        symmetry=(sector and replace(sector, wires=planner.table.wires)) or None
    )
