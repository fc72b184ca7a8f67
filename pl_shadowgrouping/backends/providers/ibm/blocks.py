"""Shortening runs of gates on one pair of qubits, which the transpiler skips if they have symbols.

Any such run needs at most three two-qubit gates. We put in as many as it needs at generic values,
between free rotations whose angles are worked out anew for each state.
"""

import itertools
from collections.abc import Iterator, Sequence
from functools import cache, lru_cache

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Qubit
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.quantum_info import Operator
from qiskit.synthesis import TwoQubitBasisDecomposer

from ....support.bits import Array
from .structure import euler_angles, parameter, place_of

_ENTANGLERS = ("cx", "cz", "ecr")


class TwoQubitBlock:
    """A run of gates, as a function of the row of values."""

    def __init__(self, steps: Sequence[CircuitInstruction], entangler: CircuitInstruction) -> None:
        self._name, self._circuit = entangler.name, QuantumCircuit(2)
        for is_open, group in itertools.groupby(steps, CircuitInstruction.is_parameterized):
            part = self._circuit if is_open else QuantumCircuit(2)
            for step in group:
                part.append(step.operation, [entangler.qubits.index(q) for q in step.qubits])
            if not is_open:  # multiplied out once
                self._circuit.unitary(Operator(part), [0, 1])
        self._places = [place_of(symbol) for symbol in self._circuit.parameters]
        generic = np.random.default_rng(0).uniform(0.3, 1.3, (2, len(self._places)))
        self.size = max(_decomposer(self._name).num_basis_gates(self._matrix(v)) for v in generic)

    def angles(self, row: Array) -> Array:
        """Return the three angles of each free rotation, layer by layer."""
        return _angles(self, tuple(row[self._places].tolist()))

    def _matrix(self, values: Sequence[float] | Array) -> Array:
        return Operator(self._circuit.assign_parameters(values)).data


@cache
def _decomposer(name: str) -> TwoQubitBasisDecomposer:
    return TwoQubitBasisDecomposer(get_standard_gate_name_mapping()[name], euler_basis="U")


@lru_cache(maxsize=4096)  # a shift leaves most blocks as they were
def _angles(block: TwoQubitBlock, values: tuple[float, ...]) -> Array:
    pieces = _decomposer(block._name)(
        block._matrix(values), approximate=False, _num_basis_uses=block.size
    )
    layers, depth = np.tile(np.eye(2, dtype=complex), (block.size + 1, 2, 1, 1)), 0
    for step in pieces.data:
        if len(step.qubits) == 2:
            depth += 1
        else:
            place = depth, pieces.find_bit(step.qubits[0]).index
            layers[place] = step.matrix @ layers[place]
    theta, phi, lam = np.transpose([euler_angles(matrix) for matrix in layers.reshape(-1, 2, 2)])
    return np.column_stack([lam, theta + np.pi, phi + np.pi]).ravel()


def fused(circuit: QuantumCircuit, size: int) -> tuple[QuantumCircuit, list[TwoQubitBlock]]:
    """Shorten a circuit of rz and sx. The blocks' angles follow the `size` values of its row."""
    result, blocks = circuit.copy_empty_like(), []
    for run in _runs(circuit):
        pairs = [step for step in run if len(step.qubits) == 2]
        entangler = next((step for step in pairs if step.name in _ENTANGLERS), None)
        is_open = len(pairs) > 2 and any(step.is_parameterized() for step in run)
        block = TwoQubitBlock(run, entangler) if is_open and entangler is not None else None
        if entangler is None or block is None or block.size >= len(pairs):
            for step in run:
                result.append(step, copy=False)
            continue
        blocks.append(block)
        for layer in range(block.size + 1):
            if layer:
                result.append(entangler)
            for qubit in entangler.qubits:
                for turn in range(3):
                    if turn:
                        result.sx(qubit)
                    result.rz(parameter(size + turn), qubit)
                size += 3
    return result, blocks


def _runs(circuit: QuantumCircuit) -> Iterator[list[CircuitInstruction]]:
    """Cut the circuit into the longest runs on one or two qubits, in an order that it can run."""
    runs: list[list[CircuitInstruction]] = []
    paired: dict[Qubit, list[CircuitInstruction]] = {}  # the run that each qubit is in
    waiting: dict[Qubit, list[CircuitInstruction]] = {}  # its gates that are in none yet
    for step in circuit.data:
        qubits, is_gate = step.qubits, step.is_standard_gate() and len(step.qubits) in (1, 2)
        run = paired.get(qubits[0]) if qubits else None
        if is_gate and run is not None and run is paired.get(qubits[-1]):
            run.append(step)
        elif is_gate and len(qubits) == 1:
            waiting.setdefault(qubits[0], []).append(step)
        else:
            runs.append([earlier for qubit in qubits for earlier in waiting.pop(qubit, ())])
            if is_gate:
                runs[-1].append(step)
                paired |= dict.fromkeys(qubits, runs[-1])
            else:
                runs.append([step])
                for qubit in qubits:
                    paired.pop(qubit, None)
    yield from (*runs, *waiting.values())
