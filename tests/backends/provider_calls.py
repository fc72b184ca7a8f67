"""The calls that release 1.2.0 left unfinished in tests/data/checkpoint_v2_providers.

They use only released names. `services.json` holds what each service was sent, or measured.
"""

import pennylane as qml

import pl_shadowgrouping as sg
from benchmarks.twirling import layers

from ..stand_ins import braket_device

X, Y, Z = qml.X, qml.Y, qml.Z
MODES = {"tasks": {}, "batch": {"parallel": True}, "set": {"program_sets": True}}


def bell():
    """Each setting has a sure value, so a result in the wrong place changes the energy of 7."""
    qml.Hadamard(0), qml.CNOT([0, 1])
    return qml.expval(X(0) @ X(1) + 3 * Y(0) @ Y(1) + 9 * Z(0) @ Z(1))


def on_ibm(chip, path):
    options = {"resilience_level": 0, "twirling": {"enable_gates": True}}
    device = qml.device("qiskit.remote", wires=2, backend=chip, **options)
    return sg.estimate(layers(device, 2048), checkpoint=path)


def calibration_on_ibm(chip, path):
    device = qml.device("qiskit.remote", wires=2, backend=chip, twirling={"enable_measure": True})
    return sg.calibrate(device, 2001, checkpoint=path)  # whose halves are two jobs


def on_braket(service, mode, path):
    device, aws = braket_device(2, poll_interval_seconds=0.001, **MODES[mode])
    service.serve(aws)
    return sg.estimate(qml.QNode(bell, device, shots=130), checkpoint=path)


def on_ionq(path):
    device = qml.device("ionq.qpu", wires=2, api_key="none", error_mitigation={"debiasing": True})
    return sg.estimate(qml.QNode(bell, device, shots=2000), checkpoint=path)
