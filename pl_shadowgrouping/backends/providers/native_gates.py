"""Circuits in the gates of a chip, for services that run them without a compiler.

Native gates stay, with their angles brought into the ranges that chips take. All others are opened
down to CNOT, CZ and gates on one wire. Each run of the last kind becomes at most three pulses
R(θ, φ), which turn by θ about the axis at the angle φ in the plane of X and Y.
"""

import cmath
import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pennylane as qml
from pennylane.operation import Operation, Operator
from pennylane.tape import QuantumScript

from ...circuits.amplification import split_scale
from ...circuits.gates import MEASURING
from ...readout.circuits import Circuit, readout_gates
from ...support.bits import Array
from ..jobs import Item, PreparedItem

_ROUNDING = 1e-9  # radians
_WITHOUT_EFFECT = (qml.Identity, qml.GlobalPhase, qml.Barrier, qml.WireCut)
_ENTANGLERS = ("cz", "zz", "xx", "iswap")  # the first that a chip has is used
_INVERTED_BY_Z = ("ISWAP", "IsingXX", "IsingXY")
_PULSES_BY_PHASE = ("GPI", "GPI2", "GPi", "GPi2")
_MOLMER_SORENSEN = ("MS", "AAMS")  # two phases, and perhaps an angle
_X, _Z = qml.X.compute_matrix(), qml.Z.compute_matrix()
_AXES = {"IsingZZ": (_Z, _X), "IsingXX": (_X, _Z)}  # its own Pauli, and one that anticommutes
_H = qml.Hadamard.compute_matrix()
_QUARTER_X, _QUARTER_Z = qml.RX.compute_matrix(np.pi / 2), qml.RZ.compute_matrix(np.pi / 2)

Piece: TypeAlias = Operator | tuple[Array, Hashable]  # a native gate, or a matrix and its wire


@dataclass(frozen=True)
class NativeGateSet:
    """The gates of one chip.

    Attributes:
        names: What PennyLane calls them.
        make: Builds them from angles in radians and `wires`. It holds some of "prx" (θ, φ), "gpi"
            and "gpi2" (φ), "rx" and "rz" (θ), and "cz", "iswap", "zz" and "xx" (a quarter turn).
        invert: Returns the inverse of a native gate, as a native gate.
        turn: A full turn, in the unit of the gates' own angles.
    """

    names: frozenset[str]
    make: Mapping[str, Callable[..., Operator]]
    invert: Callable[[Operator], Operator]
    turn: float = math.tau

    @property
    def is_universal(self) -> bool:
        pulses = ({"prx"}, {"gpi", "gpi2"}, {"rx", "rz"})
        has_pulses = any(needed <= self.make.keys() for needed in pulses)
        return has_pulses and any(name in self.make for name in _ENTANGLERS)

    def prepared(
        self, items: Sequence[Item], check: Callable[[Sequence[Item]], list[PreparedItem]]
    ) -> list[PreparedItem]:
        """Write the items in these gates, and have the device `check` them."""
        tapes = iter(self._tapes([item for item in items if isinstance(item, Circuit)]))
        checked = check([next(tapes) if isinstance(i, Circuit) else self.tape(i) for i in items])
        return [ready._replace(item=item) for item, ready in zip(items, checked, strict=True)]

    @qml.QueuingManager.stop_recording()
    def tape(self, tape: QuantumScript) -> QuantumScript:
        """Write the gates of a user's own tape. One with a batch of angles is left as it is."""
        return tape if tape.batch_size else tape.copy(operations=self.written(tape.operations))

    @qml.QueuingManager.stop_recording()
    def _tapes(self, circuits: Sequence[Circuit]) -> list[QuantumScript]:
        """Write out each circuit. Its noise is amplified gate by native gate, if it asks."""
        states: dict[int, list[Operator]] = {}
        tapes = []
        for circuit in circuits:
            operations, scale = split_scale(circuit.operations)
            if id(circuit.operations) not in states:
                states[id(circuit.operations)] = self._folded(self.written(operations), scale or 1)
            readout = self.written(readout_gates(circuit.setting, circuit.wires), is_read=True)
            gates = [*states[id(circuit.operations)], *self._folded(readout, scale or 1)]
            counts = qml.counts(wires=list(circuit.wires))
            tapes.append(QuantumScript(gates, [counts], circuit.shots, []))
        return tapes

    def written(self, operations: Iterable[Operator], is_read: bool = False) -> list[Operator]:
        """If the wires are read next, their last turns about Z are left out."""
        gates: list[Operator] = []
        runs: dict[Hashable, Array] = {}
        for piece in (piece for gate in operations for piece in self._pieces(gate)):
            if isinstance(piece, tuple):
                matrix, wire = piece
                runs[wire] = matrix @ runs.get(wire, np.eye(2))
                continue
            for wire in [wire for wire in piece.wires if wire in runs]:
                gates += self._turns(runs.pop(wire), wire)
            gates.append(piece)
        for wire, matrix in runs.items():
            gates += self._turns(matrix, wire, is_read)
        return gates

    def idle(self, wire: Hashable) -> list[Operator]:
        """Return gates that do nothing, since a service reads only the qubits that have one."""
        if "rz" in self.make:
            return [self.make["rz"](0.0, wires=[wire])]
        if "prx" in self.make:
            return self._pulse(0.0, 0.0, wire)
        return self._pulse(math.pi, 0.0, wire) * 2

    def _is_native(self, gate: Operator) -> bool:
        if gate.name == "RX" and gate.name in self.names:  # Rigetti's turns by π/2 or π alone
            return abs(float(gate.data[0])) in (math.pi / 2, math.pi)
        return gate.name in self.names

    def _pieces(self, gate: Operator) -> Iterator[Piece]:
        """What cannot be opened is left for the device to refuse."""
        if isinstance(gate, MEASURING):
            raise ValueError(
                f"The circuit has the mid-circuit operation {gate.name}, which cannot be written "
                "in the chip's native gates. Apply qml.defer_measurements to the QNode."
            )
        if self._is_native(gate):
            yield from self._in_range(gate)
        elif isinstance(gate, _WITHOUT_EFFECT):
            return
        elif isinstance(gate, Operation) and len(gate.wires) == 1 and gate.has_matrix:
            yield np.asarray(gate.matrix(), complex), gate.wires[0]
        elif gate.name == "CZ":
            yield from self._cz(*gate.wires)
        elif gate.name == "CNOT":
            yield from ((_H, gate.wires[1]), *self._cz(*gate.wires), (_H, gate.wires[1]))
        elif gate.has_decomposition:
            for part in gate.decomposition():
                yield from self._pieces(part)
        else:
            yield gate

    def _in_range(self, gate: Operator) -> list[Piece]:
        """Chips take phases within a turn, pulses up to half of one, and entanglers a quarter."""
        kind, wires, turn = type(gate), gate.wires, self.turn
        if gate.name in _PULSES_BY_PHASE:
            return [kind(float(gate.data[0]) % turn, wires=wires)]
        if gate.name == "PRx":
            theta, phi = math.remainder(gate.data[0], turn), float(gate.data[1])
            axis = phi + turn / 2 if theta < 0 else phi
            return [kind(abs(theta), axis % turn, wires=wires)]
        if gate.name in _AXES:
            own, other = _AXES[gate.name]
            has_half_turn, angle = _within_a_quarter(float(gate.data[0]), turn)
            paulis: list[Piece] = [(own, wire) for wire in wires] if has_half_turn else []
            sign: list[Piece] = [(other, wires[0])] if angle < 0 else []
            return [*paulis, *sign, kind(abs(angle), wires=wires), *sign]
        if gate.name not in _MOLMER_SORENSEN:
            return [gate]
        first, second, *angles = map(float, gate.data)
        paulis = []
        if angles:
            has_half_turn, angle = _within_a_quarter(angles[0], turn)
            if has_half_turn:
                axes = zip((first, second), wires, strict=True)
                paulis = [(_pauli_at(phase * math.tau / turn), wire) for phase, wire in axes]
            if angle < 0:
                first += turn / 2
            angles = [abs(angle)]
        return [*paulis, kind(first % turn, second % turn, *angles, wires=wires)]

    def _cz(self, first: Hashable, second: Hashable) -> list[Piece]:
        """CZ is a quarter turn about ZZ, with a quarter turn back about each Z."""
        name = next(name for name in _ENTANGLERS if name in self.make)
        gate = self.make[name](wires=[first, second])
        if name == "cz":
            return [gate]
        back: list[Piece] = [(_QUARTER_Z.conj(), first), (_QUARTER_Z.conj(), second)]
        if name == "zz":
            return [gate, *back]
        if name == "xx":
            return [(_H, first), (_H, second), gate, (_H, first), (_H, second), *back]
        # Two iSWAPs around a quarter turn about X are ZZ, and then a quarter turn about ZY.
        before: list[Piece] = [(_Z, first), (_Z @ _QUARTER_X.conj(), second)]
        return [*before, gate, (_QUARTER_X, first), gate, (_QUARTER_X, second), *back]

    def _turns(self, matrix: Array, wire: Hashable, is_read: bool = False) -> list[Operator]:
        """Write a matrix as pulses, followed by a turn about Z."""
        theta, phi, about_z = _angles(matrix)
        if theta < _ROUNDING:
            pulses = []
        elif math.pi - theta < _ROUNDING:
            pulses, about_z = [(math.pi, phi + about_z / 2)], 0.0
        elif "prx" in self.make:
            pulses = [(theta, phi)]
        elif abs(theta - math.pi / 2) < _ROUNDING:
            pulses = [(math.pi / 2, phi)]
        else:
            pulses = [(math.pi / 2, phi - math.pi / 2), (math.pi / 2, phi + math.pi / 2 - theta)]
            about_z += theta
        last = []
        if not is_read and abs(math.remainder(about_z, math.tau)) > _ROUNDING:
            if "rz" in self.make:
                last = [self.make["rz"](about_z, wires=[wire])]
            else:  # two half turns are a turn about Z, and the first merges with the pulse before
                theta, phi = pulses.pop() if pulses else (0.0, 0.0)
                pulses += [(math.pi - theta, phi + math.pi), (math.pi, phi + about_z / 2)]
        return [*(gate for pulse in pulses for gate in self._pulse(*pulse, wire)), *last]

    def _pulse(self, theta: float, phi: float, wire: Hashable) -> list[Operator]:
        make, phi = self.make, phi % math.tau
        if "prx" in make:
            return [make["prx"](theta, phi, wires=[wire])]
        if "gpi" in make:
            return [make["gpi" if theta == math.pi else "gpi2"](phi, wires=[wire])]
        turns = (("rz", -phi), ("rx", theta), ("rz", phi))
        return [make[name](angle, wires=[wire]) for name, angle in turns if angle]

    def _folded(self, gates: Sequence[Operator], scale: int) -> list[Operator]:
        folded = []
        for gate in gates:
            folded.append(gate)
            if scale > 1 and gate.name != "RZ":  # which takes no pulse
                folded += [*self._inverse(gate), gate] * (scale // 2)
        return folded

    def _inverse(self, gate: Operator) -> list[Operator]:
        """A chip may take an entangler at positive angles alone, so a Pauli changes its sign."""
        if gate.name in _INVERTED_BY_Z:
            pauli = self._turns(_Z, gate.wires[0])
        elif gate.name == "IsingZZ":
            pauli = self._turns(_X, gate.wires[0])
        else:
            inverse = self.invert(gate)
            return self.written([inverse]) if self._is_native(inverse) else [inverse]
        return [*pauli, gate, *pauli]


def _within_a_quarter(angle: float, turn: float) -> tuple[bool, float]:
    """Take half turns off an entangler, each of which is a Pauli on both wires. Tell if odd."""
    rest = math.remainder(angle, turn / 2)
    return round((angle - rest) / (turn / 2)) % 2 == 1, rest


def _pauli_at(phi: float) -> Array:
    return np.array([[0, cmath.exp(-1j * phi)], [cmath.exp(1j * phi), 0]])


def _angles(matrix: Array) -> tuple[float, float, float]:
    """Return θ, φ and α for which the matrix is RZ(α) R(θ, φ), up to a phase."""
    (stay, _), (flip, _) = matrix / cmath.sqrt(np.linalg.det(matrix))
    about_z = -2 * cmath.phase(stay)
    phi = cmath.phase(flip) + math.pi / 2 - about_z / 2
    return 2 * math.atan2(abs(flip), abs(stay)), phi, about_z
