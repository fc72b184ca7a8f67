"""The PennyLane gates and tapes that carry out settings."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

import pennylane as qml
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Operator

from . import clifford
from .settings import Setting

_GATES = {"H": qml.Hadamard, "S": qml.S, "Z": qml.PauliZ, "CNOT": qml.CNOT}
# S·Z is the inverse of S, which not every device has.
_ROTATIONS = {"X": ("H",), "Y": ("Z", "S", "H"), "Z": ()}


@lru_cache(maxsize=4096, typed=True)
def _gate(name: str, *wires: Hashable) -> Operator:
    # Building operators would otherwise be most of our work for each circuit.
    with qml.QueuingManager.stop_recording():
        return _GATES[name](wires=list(wires))


def readout_gates(setting: Setting, wires: Sequence[Hashable]) -> list[Operator]:
    """Return the gates after which the setting is a measurement of every wire in Z."""
    if not setting.gates:
        pairs = zip(setting.label, wires, strict=True)
        return [_gate(name, wire) for letter, wire in pairs for name in _ROTATIONS[letter]]
    return [
        _gate("CNOT", wires[qubit], wires[target])
        if kind == clifford.CNOT
        else _gate(clifford.GATE_NAMES[kind], wires[qubit])
        for kind, qubit, target in setting.gates
    ]


def counts_tapes(
    operations: Sequence[Operator],
    settings: Sequence[Setting],
    shots: Iterable[int],
    wires: Sequence[Hashable],
) -> list[qml.tape.QuantumScript]:
    """Return one tape for each setting, which counts bit strings over the wires."""
    pairs = zip(settings, shots, strict=True)
    return [Circuit(operations, tuple(wires), setting, int(n)).tape() for setting, n in pairs]


class Circuit(NamedTuple):
    """A state, read under one setting."""

    operations: Sequence[Operator]
    wires: tuple[Hashable, ...]
    setting: Setting
    shots: int
    is_native: bool = False  # whether the device has already checked and decomposed the state

    def tape(
        self, measure: Callable[..., MeasurementProcess] = qml.counts
    ) -> qml.tape.QuantumScript:
        operations = [*self.operations, *readout_gates(self.setting, self.wires)]
        with qml.QueuingManager.stop_recording():
            return qml.tape.QuantumScript(operations, [measure(wires=list(self.wires))], self.shots)
