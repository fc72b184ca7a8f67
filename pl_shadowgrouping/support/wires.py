"""The names that one wire goes by, and the way from one of them to the next.

A transform that follows ours turns a table's wires into the circuit's. One that is attached to the
device turns those into the device's. A provider may then place each of these on a physical qubit.
"""

from collections.abc import Hashable, Iterable
from typing import TypeAlias, TypeVar

from pennylane.measurements import MeasurementProcess
from pennylane.operation import Operator

TableWires: TypeAlias = tuple[Hashable, ...]  # as in the Hamiltonian, `plan=` and `symmetry=`
CircuitWires: TypeAlias = tuple[Hashable, ...]  # as the gates of an `Energy` name them
ReadWires: TypeAlias = tuple[Hashable, ...]  # where the readout errs, as a calibration names them

_OnWires = TypeVar("_OnWires", Operator, MeasurementProcess)


class Renaming:
    """Pairs of an old name and a new one. Other wires keep theirs."""

    def __init__(self, pairs: Iterable[tuple[Hashable, Hashable]] = ()) -> None:
        self._names = {old: new for old, new in pairs if old != new}

    def __bool__(self) -> bool:
        return bool(self._names)

    def wires(self, old: Iterable[Hashable]) -> tuple[Hashable, ...]:
        return tuple(self._names.get(wire, wire) for wire in old)

    def each(self, items: Iterable[_OnWires]) -> list[_OnWires]:
        return [item.map_wires(self._names) if self else item for item in items]
