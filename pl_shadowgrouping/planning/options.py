"""The planning options that every entry point shares."""

import difflib
from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields
from typing import Any

from ..support.checks import check_choice, check_confidence, check_count
from .algorithm1 import Weight


@dataclass(frozen=True, eq=False)
class Options:
    """Checked options. docs/api.md describes them."""

    max_circuits: int | str | None = "auto"
    weight: Weight = "bernstein"
    truncate: bool = False
    confidence: float = 0.95
    shot_unit: int = 1
    commutation: str = "qubitwise"
    reference: Any = None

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

    def units(self, shots: int) -> int:
        """Return a budget as a number of shot units."""
        units, left = divmod(shots, self.shot_unit)
        if left:
            nearest = " or ".join(str(k * self.shot_unit) for k in (units, units + 1) if k)
            raise ValueError(
                f"shots={shots} is not a multiple of shot_unit={self.shot_unit}. Use {nearest}."
            )
        return units
