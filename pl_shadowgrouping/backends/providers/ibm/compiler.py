"""Transpiling each structure once. Settings, shifts and steps are then only rows of values."""

import itertools
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from qiskit import QuantumCircuit, transpile

from ....circuits.amplification import split_scale
from ....readout.circuits import Circuit, readout_gates
from ....support.bits import Array
from ....support.checks import warn
from .blocks import TwoQubitBlock, fused
from .layout import Chip, pairs_of, read_qubits
from .native_gates import has_bounded_angles, with_noise_scaled
from .structure import AngleSeparator, Structure, logical_circuit, place_of, readout_angles

_MOST_TRIALS, _LEAST_TRIALS = 12, 3  # seeds of the transpiler
_TRIAL_GATES = 30_000  # in all trials together; the seed matters less to a long circuit
_KEPT = 1024  # structures, for each device
# Routing onto calibrated qubits is worth a warning beyond this factor and this many gates more.
_COSTLY_FACTOR, _COSTLY_GATES = 1.25, 3


@dataclass(frozen=True, eq=False)
class CompiledCircuit:
    circuit: QuantumCircuit
    qubits: list[int]  # behind each bit
    blocks: list[TwoQubitBlock]
    places: list[int]  # of the circuit's parameters, in a row of values
    size: int  # its two-qubit gates
    scaled: dict[int, "CompiledCircuit"] = field(default_factory=dict)  # by the scale of noise


class BoundCircuit(NamedTuple):
    """One circuit: a compiled structure, and the values of its symbols."""

    compiled: CompiledCircuit
    readout: Array
    state: Array


def values_of(rows: Sequence[BoundCircuit]) -> Array:
    """Return the (rows, parameters) values for the circuit that these rows share."""
    places, cut = np.array(rows[0].compiled.places), len(rows[0].readout)
    is_readout, values = places < cut, np.empty((len(rows), len(places)))
    first = 0
    for _, group in itertools.groupby(rows, lambda row: id(row.state)):
        readouts = np.array([row.readout for row in group])
        part = values[first : first + len(readouts)]
        part[:] = np.concatenate([readouts[0], rows[first].state])[places]
        part[:, is_readout] = readouts[:, places[is_readout]]
        first += len(readouts)
    return values


class StructureCompiler:
    def __init__(self, chip: Chip, index: Mapping[Hashable, int], memory: dict[str, Any]) -> None:
        """`index` has the circuit's qubit for each wire."""
        self._chip, self._index, self._memory = chip, index, memory

    @qml.QueuingManager.stop_recording()
    def rows(
        self,
        circuits: Iterable[Circuit],
        decompose: Callable[[Operator], Sequence[Operator]],
        allowed: Sequence[int] | None,
    ) -> list[BoundCircuit]:
        """Return a row for each circuit. If `allowed` is given, no other qubits are read."""
        part = AngleSeparator(decompose, self._index, self._memory.setdefault("gates", {}))
        states: dict[Hashable, tuple[CompiledCircuit, Array]] = {}
        readouts, rows = dict[str, Array](), []
        for item in circuits:
            key, setting = (id(item.operations), item.wires, item.setting.gates), item.setting
            if key not in states:
                entangling = readout_gates(setting, item.wires) if setting.gates else []
                state, scale = split_scale(item.operations)
                structure, values = part([*state, *entangling])
                measured = tuple(self._index[wire] for wire in item.wires)
                # Each entangling setting is a structure of its own, and there may be hundreds.
                most = _LEAST_TRIALS if entangling else _MOST_TRIALS
                compiled = self._compiled(structure, measured, tuple(allowed or ()), most)
                row = np.concatenate([np.zeros(2 * len(measured)), values])
                angles = [block.angles(row) for block in compiled.blocks]
                states[key] = self._scaled(compiled, scale or 1), np.concatenate([values, *angles])
            label = "Z" * len(item.wires) if setting.gates else setting.label
            if label not in readouts:
                readouts[label] = readout_angles(label)
            rows.append(BoundCircuit(states[key][0], readouts[label], states[key][1]))
        return rows

    def _scaled(self, compiled: CompiledCircuit, scale: int) -> CompiledCircuit:
        if scale == 1:
            return compiled
        if scale not in compiled.scaled:
            circuit = with_noise_scaled(compiled.circuit, scale, self._chip.backend)
            compiled.scaled[scale] = _finished(circuit, compiled.blocks)
        return compiled.scaled[scale]

    def _compiled(
        self, structure: Structure, measured: tuple[int, ...], allowed: tuple[int, ...], most: int
    ) -> CompiledCircuit:
        kept = self._memory.setdefault("compiled", {})
        key = (structure, measured, allowed, self._chip.is_pinned)
        compiled = kept.pop(key, None) or self._compile(structure, measured, allowed, most)
        kept[key] = compiled
        if len(kept) > _KEPT:
            del kept[next(iter(kept))]
        return compiled

    def _compile(
        self, structure: Structure, measured: tuple[int, ...], allowed: tuple[int, ...], most: int
    ) -> CompiledCircuit:
        chip, logical = self._chip, logical_circuit(structure, measured, self._chip.width)
        size = logical.num_parameters
        if has_bounded_angles(chip.backend):  # which a symbol cannot promise to keep
            logical = transpile(logical, basis_gates=["rz", "sx", "cz"], optimization_level=0)
        is_routed = chip.coupling is not None and bool(pairs_of(logical))
        trials = min(max(_TRIAL_GATES // len(logical), _LEAST_TRIALS), most) if is_routed else 1
        if not allowed:
            return self._unbound(logical, trials)
        has_room = not chip.is_pinned and len(allowed) >= len(measured)
        if has_room and not is_routed:
            return self._best([chip.moved(logical, allowed)], size)
        free = self._compiled(structure, measured, (), most)
        if set(free.qubits) <= set(allowed):
            return free
        if has_room and (moved := chip.moved(free.circuit, allowed)) is not None:
            return _finished(moved, free.blocks)
        attempts = list(
            chip.rerouted(logical, allowed, trials)
            if has_room
            else (chip.transpiled(logical, k) for k in range(trials))
        )
        attempts = [c for c in attempts if set(read_qubits(c)) <= set(allowed)]
        remedy = "sg.calibrate(qnode, args=...) calibrates the qubits that this circuit is read on."
        if not attempts:
            raise ValueError(
                f"calibration holds the physical qubits {list(allowed)}, but after transpiling the "
                f"circuit is read on {free.qubits}. {remedy}"
            )
        best = self._best(attempts, size)
        if best.size > _COSTLY_FACTOR * free.size + _COSTLY_GATES and not self._memory.get(
            "told of routing"
        ):
            self._memory["told of routing"] = True
            warn(
                f"Ending on the qubits of calibration= takes {best.size} two-qubit gates, where "
                f"{free.size} would do. {remedy}"
            )
        return best

    def _unbound(self, logical: QuantumCircuit, trials: int) -> CompiledCircuit:
        """Compile for any qubits, and choose among mirror images as every other process does."""
        chip, size = self._chip, logical.num_parameters
        first = chip.transpiled(logical)
        if first.layout is None or first.layout.final_layout is None:  # no seed can do better
            return self._best([chip.settled(first, logical)], size)
        others = (chip.transpiled(logical, k) for k in range(1, trials))
        best = self._best(itertools.chain([first], others), size)
        return _finished(chip.settled(best.circuit), best.blocks)

    def _best(self, attempts: Iterable[QuantumCircuit], size: int) -> CompiledCircuit:
        basis = self._chip.options.get("basis_gates") or self._chip.backend.target.operation_names
        # Level 0 asks for the gates as they are, and a schedule would not survive a change.
        may_fuse = (
            {"rz", "sx"} <= set(basis)
            and self._chip.options.get("optimization_level") != 0
            and "scheduling_method" not in self._chip.options
        )
        finished = (_finished(*(fused(c, size) if may_fuse else (c, []))) for c in attempts)
        return min(finished, key=lambda compiled: compiled.size)


def _finished(circuit: QuantumCircuit, blocks: list[TwoQubitBlock]) -> CompiledCircuit:
    circuit.global_phase = 0
    places = [place_of(symbol) for symbol in circuit.parameters]
    return CompiledCircuit(circuit, read_qubits(circuit), blocks, places, len(pairs_of(circuit)))
