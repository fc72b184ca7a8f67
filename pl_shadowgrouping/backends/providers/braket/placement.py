"""Circuits on named physical qubits, which Braket neither routes nor renumbers."""

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cached_property

import pennylane as qml
from braket.aws import AwsDeviceType
from braket.tasks import GateModelQuantumTaskResult
from pennylane.devices import Device
from pennylane.tape import QuantumScript

from ..native_gates import NativeGateSet
from . import chip, private


class Placement:
    """The device's first wire is the chip's first qubit, and the others follow in order."""

    def __init__(self, plugin: Device, name: str, native: NativeGateSet | None) -> None:
        self._plugin, self._name, self._native = plugin, name, native
        self._aws = private.settings_of(plugin).aws
        first = 0 if self._aws.type == AwsDeviceType.SIMULATOR else chip.first_qubit(self._aws)
        self.qubit_of = {wire: first + place for place, wire in enumerate(plugin.wires)}

    def qubits(self, wires: Sequence[Hashable]) -> tuple[int, ...]:
        return tuple(self.qubit_of.get(wire, -1) for wire in wires)

    @qml.QueuingManager.stop_recording()
    def placed(self, tape: QuantumScript, is_unrouted: bool) -> QuantumScript:
        """Check that the gates fit the chip, and give one to each wire that is only read."""
        if self._native:  # the plugin would add an observable's rotations as they are
            tape = self._native.tape(private.diagonalised(self._plugin, tape))
        if is_unrouted and self._connections:
            self._check_connections(tape)
        used, idle = {wire for gate in tape.operations for wire in gate.wires}, []
        for measurement in tape.measurements:
            for wire in [w for w in measurement.wires or self._plugin.wires if w not in used]:
                idle += self._native.idle(wire) if self._native else [qml.Identity([wire])]
                used.add(wire)
        return tape.copy(operations=[*idle, *tape.operations])

    @cached_property
    def _connections(self) -> set[frozenset[int]]:
        return chip.connections(self._aws)

    def _check_connections(self, tape: QuantumScript) -> None:
        known = frozenset[int]().union(*self._connections)
        pairs = [gate.wires for gate in tape.operations if len(gate.wires) == 2]
        lacking = [[wire] for wire in tape.wires if self.qubit_of[wire] not in known]
        apart = [pair for pair in pairs if frozenset(self.qubits(pair)) not in self._connections]
        for wires in [*lacking, *apart][:1]:
            qubits = list(self.qubits(wires))
            near = sorted(sorted(pair) for pair in self._connections if qubits[0] in pair)
            fault = f"joins only {near}" if near else "has no such qubit"
            raise ValueError(
                f"The circuit acts on the wires {list(wires)}, which are the qubits {qubits}, but "
                f"{self._name} {fault}, and nothing routes a circuit whose qubits are fixed. Move "
                "the gates to neighbouring qubits, or route them with qml.transforms.transpile. "
                "The readout adds no such gate under commutation='qubitwise'."
            )


def by_qubit(reply: GateModelQuantumTaskResult) -> GateModelQuantumTaskResult:
    """Put each bit at the place of its qubit's number, which is where the plugin looks for it."""
    qubits = list(reply.measured_qubits)
    if qubits == list(range(len(qubits))):
        return reply
    counts = Counter[str]()
    for bits, count in reply.measurement_counts.items():
        read = dict(zip(qubits, bits, strict=True))
        counts["".join(read.get(qubit, "?") for qubit in range(max(qubits) + 1))] += count
    return replace(reply, measurement_counts=counts)
