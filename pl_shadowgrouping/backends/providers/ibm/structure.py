"""A state's gates, parted into a structure that is compiled once and the angles that it takes.

Every angle of a gate counts as a value, whatever it is today. Which angles of the gate's pieces
follow it, and which are constants that the transpiler may cancel, is learnt at generic values.
Only a gate with a trusted generator is taken at its word: any other may jump, or may come out as
another gate when it is given new angles, so its values are checked against its own pieces.
"""

import cmath
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import cache
from typing import NamedTuple, TypeAlias
from uuid import UUID

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from pennylane.typing import TensorLike
from pennylane_qiskit.converter import QISKIT_OPERATION_MAP
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.synthesis import OneQubitEulerDecomposer

from ....circuits import gates
from ....circuits.opening import pieces
from ....support import versions
from ....support.bits import Array
from ...fingerprints import fingerprint

_ARRAYS = ("QubitUnitary", "StatePrep")
_PHASES = ("GlobalPhase", "Adjoint(GlobalPhase)")
# A decomposition may take a short cut at special angles. A step this small is far below shot noise.
_NUDGES = (0.0, 1e-7, 1e-6, 1e-5)
_MOST_CHECKED_WIRES, _ALIKE = 14, 1e-3  # the distance of two states, far above any step's
_ROUNDING = 1e-12
_FAR_ANGLE = -41.3  # at which a sign or a remainder would show
euler_angles = OneQubitEulerDecomposer("U").angles


class CircuitStep(NamedTuple):
    """One of the plugin's gates. None stands for a value, and bytes for a complex array."""

    name: str
    qubits: tuple[int, ...]
    params: tuple[float | bytes | None, ...]


Structure: TypeAlias = tuple[CircuitStep, ...]
StructureAndAngles: TypeAlias = tuple[Structure, list[float]]


class GatePattern(NamedTuple):
    """A kind of gate at most angles."""

    structure: Structure
    line: Array | None  # the slopes and offsets of its values, if they are linear in its one angle


class AngleSeparator:
    """Parts the states of one batch, which share most of their gates."""

    def __init__(
        self,
        decompose: Callable[[Operator], Sequence[Operator]],
        index: Mapping[Hashable, int],
        learnt: dict[bytes, GatePattern | None],
    ) -> None:
        self._decompose, self._index, self._learnt = decompose, index, learnt
        self._gates: dict[
            int, tuple[Operator, StructureAndAngles]
        ] = {}  # each is held, to keep its id taken

    def __call__(self, operations: Sequence[Operator]) -> StructureAndAngles:
        for gate in operations:
            if id(gate) not in self._gates:
                self._gates[id(gate)] = gate, self._parted(gate)
        parts = [self._gates[id(gate)][1] for gate in operations]
        structure = tuple(step for steps, _ in parts for step in steps)
        return structure, [value for _, values in parts for value in values]

    def _parted(self, gate: Operator) -> StructureAndAngles:
        if not gate.data:
            return tuple(self._steps(gate)), []
        if gate.name not in QISKIT_OPERATION_MAP:
            # Open what a gradient would, and as it would, so that its energy has the same gates.
            if _is_composite(gate) and (inner := pieces(gate)) is not None:
                return self(inner)
            if gates.takes_angles(gate) and (parted := self._like_generic(gate)):
                return parted
        steps = self._steps(gate)
        structure = tuple(
            step._replace(params=tuple(p if isinstance(p, bytes) else None for p in step.params))
            for step in steps
        )
        return structure, _values(structure, steps) or []

    def _like_generic(self, gate: Operator) -> StructureAndAngles | None:
        """Give a gate the structure that it has at most angles."""
        draws = _draws(len(gate.data))
        try:
            key = fingerprint(_at(gate, draws[0]))
            if key not in self._learnt:
                self._learnt[key] = self._generic(gate)
        except Exception:  # the gate takes only some values, or fails at its own too
            return None
        if (generic := self._learnt[key]) is None:
            return None
        structure, line = generic
        if line is not None:
            return structure, (line[0] * _real(gate, gate.data[0]) + line[1]).tolist()
        for nudge in _NUDGES:
            nudged = _at(gate, np.add(gate.data, nudge * draws[2])) if nudge else gate
            if (values := _values(structure, self._steps(nudged))) is not None:
                is_same = not nudge or _is_smooth(gate) or self._act_alike(gate, nudged)
                return (structure, values) if is_same else None
        return None

    def _act_alike(self, first: Operator, second: Operator) -> bool:
        """Compare what two gates make of a random state, up to a phase."""
        tapes = [QuantumScript(self._decompose(gate)) for gate in (first, second)]
        places = {wire: k for k, wire in enumerate(tapes[0].wires + tapes[1].wires)}
        if len(places) > _MOST_CHECKED_WIRES:
            return False
        start = np.random.default_rng(0).normal(size=(*[2] * len(places), 2)) @ [1, 1j]
        ends = [start / np.linalg.norm(start)] * 2
        for k, tape in enumerate(tapes):
            for piece in tape.operations:
                ends[k] = qml.devices.qubit.apply_operation(piece.map_wires(places), ends[k])
        return bool(abs(np.vdot(*ends)) > 1 - _ALIKE**2 / 2)

    def _generic(self, gate: Operator) -> GatePattern | None:
        draws = _draws(len(gate.data))[:2]
        probes = [self._steps(_at(gate, draw)) for draw in draws]
        if (structure := _common(*probes)) is None:
            return None
        if _is_smooth(gate):  # so a line that fits holds everywhere
            probes.append(self._steps(_at(gate, [_FAR_ANGLE])))
            if None not in (found := [_values(structure, steps) for steps in probes]):
                first, second, far = np.array(found)
                slopes = (far - first) / (_FAR_ANGLE - draws[0, 0])
                offsets = first - slopes * draws[0, 0]
                if np.allclose(slopes * draws[1, 0] + offsets, second, rtol=0, atol=_ROUNDING):
                    return GatePattern(structure, np.array([slopes, offsets]))
        return GatePattern(structure, None)

    def _steps(self, gate: Operator) -> list[CircuitStep]:
        is_native = gate.name in QISKIT_OPERATION_MAP and all(w in self._index for w in gate.wires)
        steps = []
        for piece in [gate] if is_native else self._decompose(gate):
            name, qubits = piece.name, tuple(self._index[wire] for wire in piece.wires)
            if name == "QubitUnitary" and len(qubits) == 1:
                steps.append(
                    CircuitStep("U3", qubits, euler_angles(np.asarray(piece.data[0], complex)))
                )
            elif name in _ARRAYS:  # whose first wire is Qiskit's last
                array = np.asarray(piece.data[0], complex)
                steps.append(CircuitStep(name, qubits[::-1], (array.tobytes(),)))
            elif name == "Identity":
                steps += [CircuitStep(name, (qubit,), ()) for qubit in qubits]
            elif name not in _PHASES:
                steps.append(CircuitStep(name, qubits, tuple(_real(piece, v) for v in piece.data)))
        return steps


@cache
def _draws(angles: int) -> Array:
    return np.random.default_rng(0).uniform(0.3, 1.3, (3, angles))


def _at(gate: Operator, angles: Iterable[float]) -> Operator:
    return qml.ops.functions.bind_new_parameters(gate, list(angles))


def _is_smooth(gate: Operator) -> bool:
    return gates.describe(gate).generator is not None


def _is_composite(gate: Operator) -> bool:
    """Tell whether a gate holds arrays or other operators, as templates and evolutions do."""
    core = gate
    while isinstance(core, gates.WRAPPERS):
        core = core.base
    settings = versions.hyperparameters(core).values()
    held = (part for v in settings for part in (v if isinstance(v, list | tuple) else [v]))
    return (
        isinstance(core, qml.ops.CompositeOp)
        or any(isinstance(part, Operator) for part in held)
        or any(map(np.ndim, gate.data))
    )


def _real(gate: Operator, value: TensorLike) -> float:
    number = complex(value)
    if not cmath.isfinite(number) or abs(number.imag) > _ROUNDING:
        raise ValueError(
            f"{gate.name} on wires {list(gate.wires)} has the angle {value}. Pass a real number."
        )
    return number.real


def _common(first: list[CircuitStep], second: list[CircuitStep]) -> Structure | None:
    """Return the structure of two decompositions, with a value wherever they differ."""
    if [step[:2] for step in first] != [step[:2] for step in second]:
        return None
    return tuple(
        a._replace(
            params=tuple(
                p if p == q or isinstance(p, bytes) else None
                for p, q in zip(a.params, b.params, strict=True)
            )
            # Euler angles jump between equivalent choices, so none of the three is a constant.
            if a.name != "U3" or a == b
            else (None,) * 3
        )
        for a, b in zip(first, second, strict=True)
    )


def _values(structure: Structure, steps: list[CircuitStep]) -> list[float] | None:
    """Return the values at which the structure is these steps, if there are any."""
    if len(structure) != len(steps):
        return None
    values = []
    for known, step in zip(structure, steps, strict=True):
        if known[:2] != step[:2]:
            return None
        for constant, value in zip(known.params, step.params, strict=True):
            if constant is None and not isinstance(value, bytes | None):
                values.append(value)
            elif constant != value:
                return None
    return values


def parameter(place: int) -> Parameter:
    """Return the symbol for a place in a row of values. It is the same in every process."""
    return Parameter(f"a{place}", uuid=UUID(int=place + 1))


def place_of(symbol: Parameter) -> int:
    return int(symbol.name[1:])


def is_of_readout(symbol: Parameter, bits: int) -> bool:
    return place_of(symbol) < 2 * bits


def readout_angles(label: str) -> Array:
    """Return two angles for each letter, at which rz, sx, rz, sx turn its basis into Z."""
    turns = {"X": (1, 1.5), "Y": (0.5, 1.5), "Z": (0, 1)}
    return np.pi * np.ravel([turns[letter] for letter in label])


def logical_circuit(structure: Structure, measured: Sequence[int], width: int) -> QuantumCircuit:
    """Build the circuit, whose row of values holds the readout's angles and then the state's."""
    circuit, place = QuantumCircuit(width, len(measured), name="state"), 2 * len(measured)
    for name, qubits, given in structure:
        params: list[Array | Parameter | float] = []
        for value in given:
            if isinstance(value, bytes):
                array = np.frombuffer(value, complex)
                params.append(array.reshape(2 ** len(qubits), -1) if name != "StatePrep" else array)
            elif value is None:
                params.append(parameter(place))
                place += 1
            else:
                params.append(value)
        if name == "Barrier":
            circuit.barrier(*qubits)
        else:
            circuit.append(QISKIT_OPERATION_MAP[name](*params), qubits, copy=False)
    circuit.barrier(measured)
    for bit, qubit in enumerate(measured):
        for place in (2 * bit, 2 * bit + 1):
            circuit.rz(parameter(place), qubit)
            circuit.sx(qubit)
    circuit.measure(measured, range(len(measured)))
    return circuit
