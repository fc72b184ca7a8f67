"""The planning options that every entry point shares."""

import difflib
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

from ..paulis.declarations import declared_sector
from ..paulis.sector import Sector
from ..readout.rates import Calibration, variance_growth
from ..support.checks import check_choice, check_confidence, check_count
from .algorithm1 import Weight
from .limits import ShotRange


class UnaskedAuto(str):
    """A ``symmetry="auto"`` that the user did not pass, and so is not warned of if it fails."""


@dataclass(frozen=True, eq=False)
class Options:
    """Checked options of planning. `options.PlanOptions` describes them."""

    max_circuits: int | str | None = "auto"
    weight: Weight = "bernstein"
    truncate: bool = False
    confidence: float = 0.95
    shot_unit: int = 1
    commutation: str = "qubitwise"
    reference: object = None
    symmetry: object = None  # None, "auto" or a Sector
    shot_range: object = "auto"  # or a ShotRange
    calibration: Calibration | None = None

    def __post_init__(self) -> None:
        if isinstance(self.max_circuits, str):
            if self.max_circuits != "auto":
                raise ValueError(
                    f"max_circuits={self.max_circuits!r} is unknown. Pass 'auto', a number of "
                    "circuits, or None for Algorithm 1 as printed."
                )
        elif self.max_circuits is not None:
            object.__setattr__(self, "max_circuits", check_count("max_circuits", self.max_circuits))
        if not callable(self.weight) and self.weight not in ("bernstein", "derandomization"):
            raise ValueError(
                f"weight={self.weight!r} is unknown. Pass 'bernstein', 'derandomization' or a "
                "function (abs_coeffs, hits) -> weights."
            )
        if self.truncate not in (True, False):
            raise ValueError(f"truncate={self.truncate!r} is unknown. Pass True or False.")
        object.__setattr__(self, "truncate", bool(self.truncate))
        object.__setattr__(self, "confidence", check_confidence(self.confidence))
        object.__setattr__(self, "shot_unit", check_count("shot_unit", self.shot_unit))
        check_choice("commutation", self.commutation, ("qubitwise", "full"))
        if isinstance(self.symmetry, Mapping):
            object.__setattr__(self, "symmetry", declared_sector(self.symmetry))
        elif not (self.symmetry is None or isinstance(self.symmetry, Sector) or self.proves):
            raise ValueError(
                f"symmetry={self.symmetry!r:.60} is unknown. Pass 'auto', or a mapping from "
                "operators to their values, such as {qml.qchem.particle_number(4): 2}."
            )
        if not (isinstance(self.shot_range, str) and self.shot_range == "auto"):
            object.__setattr__(self, "shot_range", ShotRange.parse(self.shot_range))
            self.limits.in_units(self.shot_unit)
        if not isinstance(self.calibration, Calibration | None):
            raise TypeError(
                f"calibration={self.calibration!r:.60} is not a Calibration. Pass one from "
                "sg.calibrate or Calibration.load."
            )

    @classmethod
    def parse(cls, given: Mapping[str, Any], others: Collection[str] = ()) -> "Options":
        """Check keyword arguments. `others` are the caller's own, for the error message."""
        known = [field.name for field in fields(cls)]
        for name in given.keys() - known:
            close = difflib.get_close_matches(name, [*known, *others], n=1)
            hint = f" Did you mean {close[0]}?" if close else ""
            raise TypeError(
                f"{name}={given[name]!r:.60} is not an option.{hint} "
                f"The options are {', '.join([*known, *others])}."
            )
        return cls(**given)

    @property
    def full(self) -> bool:
        return self.commutation == "full"

    @property
    def proves(self) -> bool:
        """Tell whether the symmetry is yet to be proved from a circuit."""
        return isinstance(self.symmetry, str) and self.symmetry == "auto"

    def sector_over(self, wires: Sequence[Hashable]) -> Sector | None:
        """Return what the symmetry says of these wires, if anything."""
        return (self.symmetry.over(wires) or None) if isinstance(self.symmetry, Sector) else None

    @property
    def limits(self) -> ShotRange:
        return self.shot_range if isinstance(self.shot_range, ShotRange) else ShotRange()

    @property
    def least_units(self) -> int:
        """The fewest shot units of a circuit."""
        return self.limits.in_units(self.shot_unit).least

    def affordable(self, cap: int, needed: int, units: int) -> int:
        """Lower a cap on circuits so that their least shots take at most half the budget."""
        if self.least_units == 1:
            return cap
        room = units // self.least_units
        return min(cap, room, max(needed, room // 2))

    @property
    def noise(self) -> float:
        """The factor on a word's mean square for each qubit whose readout is corrected."""
        return variance_growth(self.calibration._planning_rate) if self.calibration else 1.0

    def units(self, shots: int) -> int:
        """Return a budget as a number of shot units."""
        units, left = divmod(shots, self.shot_unit)
        if left:
            nearest = " or ".join(str(k * self.shot_unit) for k in (units, units + 1) if k)
            raise ValueError(
                f"shots={shots} is not a multiple of shot_unit={self.shot_unit}. Use {nearest}."
            )
        return units
