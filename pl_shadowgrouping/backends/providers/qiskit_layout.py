"""Transpiling for qiskit.remote, with the physical qubit behind each bit known."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import pennylane as qml
from pennylane.tape import QuantumScript
from pennylane_qiskit.converter import circuit_to_qiskit
from qiskit import QuantumCircuit, transpile
from qiskit.transpiler import CouplingError, CouplingMap, TranspilerError

from ...readout.circuits import Circuit, readout_gates


class Compiled(NamedTuple):
    circuit: Any
    qubits: list[int]  # behind each bit
    state: QuantumScript


class Compiler:
    """Transpiles each state once, so that all its settings share their layout and their noise."""

    def __init__(self, device: Any, allowed: Sequence[int] | None, memory: dict[str, Any]) -> None:
        self._backend, self._width = device.compile_backend, len(device.wires)
        self._options = {"seed_transpiler": 0} | device._transpile_args
        self._allowed = None if allowed is None else list(allowed)
        self._states: dict[Any, Compiled] = {}
        self._rotations: dict[tuple[str, int], Any] = memory.setdefault("rotations", {})

    def good_qubits(self, measured: list[int]) -> tuple[int, ...]:
        """Return where the transpiler would put a chain of these qubits."""
        chain = QuantumCircuit(self._width)
        for pair in itertools.pairwise(measured):
            chain.cx(*pair)
        layout = self._transpiled(_measuring(chain, measured)).layout
        places = layout.initial_index_layout() if layout else range(self._width)
        qubits = tuple(int(places[qubit]) for qubit in measured)
        # The transpiler picks either direction of a chain at random, whatever its seed.
        is_chosen = layout is not None and "initial_layout" not in self._options
        return min(qubits, qubits[::-1]) if is_chosen else qubits

    def circuit(
        self, item: Circuit, measured: list[int], decompose: Callable[[Any], Any]
    ) -> Compiled:
        entangling = readout_gates(item.setting, item.wires) if item.setting.gates else []
        key = (id(item.operations), item.wires, item.setting.gates)
        if key not in self._states:
            counts = qml.counts(wires=list(item.wires))
            tape = decompose(QuantumScript([*item.operations, *entangling], [counts], item.shots))
            self._states[key] = self._state(tape, measured)
        state = self._states[key]
        circuit = state.circuit.copy()
        for letter, qubit in zip(
            "" if entangling else item.setting.label, state.qubits, strict=False
        ):
            for gate in self._rotation(letter, qubit):
                circuit.append(gate, [qubit], copy=False)
        circuit.measure(state.qubits, range(len(measured)))
        return state._replace(circuit=circuit)

    def _state(self, tape: QuantumScript, measured: list[int]) -> Compiled:
        logical = _measuring(circuit_to_qiskit(tape, self._width, measure=False), measured)
        for physical in self._attempts(logical, measured):
            read = {
                physical.find_bit(step.clbits[0]).index: physical.find_bit(step.qubits[0]).index
                for step in physical.data
                if step.name == "measure"
            }
            qubits = [read[bit] for bit in range(len(measured))]
            if self._allowed is None or set(qubits) <= set(self._allowed):
                physical.data = [step for step in physical.data if step.name != "measure"]
                return Compiled(physical, qubits, tape)
        raise ValueError(
            f"calibration holds the physical qubits {self._allowed}, but after transpiling the "
            f"circuit is read on {qubits}. Calibrate all wires of this device, with its "
            "initial_layout."
        )

    def _attempts(self, logical: Any, measured: list[int]) -> Iterator[Any]:
        """Yield the transpiler's own choice, and then ones that keep to the calibrated qubits."""
        allowed, entangles = self._allowed or [], logical.num_nonlocal_gates()
        is_bound = "initial_layout" in self._options or len(allowed) < len(measured)
        if is_bound or entangles:
            yield self._transpiled(logical)
        if is_bound:
            return
        used = {logical.find_bit(qubit).index for step in logical.data for qubit in step.qubits}
        order = [*measured, *sorted(used - set(measured))]
        compact = QuantumCircuit(max(len(allowed), len(order)), len(measured))
        for step in logical.data:
            qubits = [order.index(logical.find_bit(qubit).index) for qubit in step.qubits]
            compact.append(step.operation, qubits, [logical.find_bit(c).index for c in step.clbits])
        spare = [qubit for qubit in range(self._backend.num_qubits) if qubit not in allowed]
        coupling = self._backend.coupling_map
        if entangles and coupling is not None and len(order) <= len(allowed):
            try:
                reduced = CouplingMap(coupling.get_edges()).reduce(allowed)
                reduced.make_symmetric()
                routed = transpile(
                    compact, coupling_map=reduced, basis_gates=["u", "cx"], seed_transpiler=0
                )
                yield self._transpiled(routed, initial_layout=allowed)
            except (TranspilerError, CouplingError):
                pass  # the calibrated qubits are not connected
        yield self._transpiled(compact, initial_layout=[*allowed, *spare][: compact.num_qubits])

    def _transpiled(self, circuit: Any, **changes: Any) -> Any:
        return transpile(circuit, backend=self._backend, **(self._options | changes))

    def _rotation(self, letter: str, qubit: int) -> list[Any]:
        if letter != "Z" and (letter, qubit) not in self._rotations:
            rotation = QuantumCircuit(1)
            if letter == "Y":
                rotation.sdg(0)
            rotation.h(0)
            native = transpile(
                rotation, self._backend, initial_layout=[qubit], optimization_level=1
            )
            self._rotations[letter, qubit] = [step.operation for step in native.data]
        return self._rotations.get((letter, qubit), [])


def _measuring(circuit: Any, measured: list[int]) -> Any:
    """Add the measurements, behind a barrier, or the phases before them would be optimised away."""
    whole = QuantumCircuit(circuit.num_qubits, len(measured))
    whole.compose(circuit, inplace=True)
    whole.barrier(measured)
    whole.measure(measured, range(len(measured)))
    return whole
