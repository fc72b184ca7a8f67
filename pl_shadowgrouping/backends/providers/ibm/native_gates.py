"""Changes to a compiled circuit that leave its qubits, and what it does, as they are."""

import math

from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Gate, ParameterExpression, Qubit
from qiskit.circuit.library import RZGate
from qiskit.providers import BackendV2

from .structure import is_of_readout

VIRTUAL = ("rz", "p", "u1", "z", "s", "sdg", "t", "tdg")  # a change of phase takes no pulse
_INVERTED_BY_Z = ("sx", "sxdg", "iswap")  # Z G Z is the inverse of G, which no chip has as a gate


def with_noise_scaled(circuit: QuantumCircuit, scale: int, backend: BackendV2) -> QuantumCircuit:
    """Replace each gate G of the state by G G† G … G, which is `scale` gates of G's kind.

    CX, CZ, ECR and X are their own inverses, so they are simply repeated. The rotations into the
    measured bases stay single, since a calibration has their errors. Neither IBM's service nor Aer
    optimises the circuit that it is given.
    """
    scaled, being_read = circuit.copy_empty_like(), set[Qubit]()
    for step in circuit.data:
        scaled.append(step, copy=False)
        if _starts_readout(step, circuit.num_clbits):
            being_read.update(step.qubits)
        is_pulse = isinstance(step.operation, Gate) and step.name not in VIRTUAL
        if is_pulse and step.qubits and not being_read.issuperset(step.qubits):
            there_and_back = [*_inverse(step, backend), step]
            for added in there_and_back * (scale // 2):
                scaled.append(added, copy=False)
    return with_rzz_in_range(scaled, backend)


def _starts_readout(step: CircuitInstruction, bits: int) -> bool:
    angles = (angle for angle in step.params if isinstance(angle, ParameterExpression))
    return any(is_of_readout(symbol, bits) for angle in angles for symbol in angle.parameters)


def _inverse(step: CircuitInstruction, backend: BackendV2) -> list[CircuitInstruction]:
    if step.name in _INVERTED_BY_Z:
        z = CircuitInstruction(RZGate(math.pi), step.qubits[:1])
        return [z, step, z]
    inverse = step.operation.inverse()
    if inverse.name != step.name and inverse.name not in backend.operation_names:
        raise ValueError(
            f"The compiled circuit has the gate {step.name}, whose inverse {backend.name} lacks, "
            "so its noise cannot be amplified. Give the device basis_gates=['rz', 'sx', 'cx']."
        )
    return [step.replace(operation=inverse)]


def has_bounded_angles(backend: BackendV2) -> bool:
    """Tell whether this is a QPU with fractional gates, whose rzz must lie between 0 and π/2."""
    configuration = getattr(backend, "configuration", lambda: None)()
    return "rzz" in backend.operation_names and not getattr(configuration, "simulator", False)


def with_rzz_in_range(circuit: QuantumCircuit, backend: BackendV2) -> QuantumCircuit:
    """Bring each constant rzz between 0 and π/2, by gates on single qubits."""
    if not has_bounded_angles(backend) or "rzz" not in circuit.count_ops():
        return circuit
    mended = circuit.copy_empty_like()

    def flip(qubit: Qubit) -> None:
        if "x" in backend.operation_names:
            mended.x(qubit)
        else:
            mended.sx([qubit, qubit])

    for step in circuit.data:
        if step.name == "global_phase":  # which the runtime's own folding leaves, and refuses
            continue
        if step.name != "rzz" or step.is_parameterized():
            mended.append(step, copy=False)
            continue
        half_turns = round(step.params[0] / math.pi)
        angle = step.params[0] - half_turns * math.pi
        if half_turns % 2:  # rzz(π) is Z on both qubits
            mended.rz(math.pi, step.qubits)
        if angle < 0:  # X on either side changes the sign
            flip(step.qubits[0])
        mended.rzz(min(abs(angle), math.pi / 2), *step.qubits)
        if angle < 0:
            flip(step.qubits[0])
    return mended
