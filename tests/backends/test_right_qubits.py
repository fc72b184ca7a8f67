"""A calibration corrects the physical qubits that Qiskit's devices read, or is refused."""

import warnings
from dataclasses import replace
from unittest import mock

import numpy as np
import pennylane as qml
import pytest

import pl_shadowgrouping as sg

from ..helpers import X, Z, assert_close
from ..stand_ins import ionq_service
from .test_compile_once import GENERIC, backend, heisenberg, node, two_qubit_gates

pytestmark = [
    pytest.mark.plugins,
    pytest.mark.filterwarnings("ignore:On qiskit.remote", "ignore:Setting shots on device"),
]
RATES = np.linspace(0.01, 0.16, 16)[np.random.default_rng(0).permutation(16)]


def misreading(name, wires, **options):
    """Return a device with the coupling of a real chip, each of whose qubits has its own rate."""
    from qiskit_aer import AerSimulator
    from qiskit_aer.noise import NoiseModel, ReadoutError

    noise = NoiseModel(basis_gates=["rz", "sx", "x", "cx"])
    for qubit, rate in enumerate(RATES):
        noise.add_readout_error(ReadoutError([[1 - rate, rate], [rate, 1 - rate]]), [qubit])
    chip = AerSimulator.from_backend(
        backend("FakeGuadalupeV2"), noise_model=noise, seed_simulator=1
    )
    return qml.device(name, wires=wires, backend=chip, **options)


def corrected(plain, calibration, *args):
    """Check the corrected energy, and return the most two-qubit gates that ran for it."""
    from qiskit_aer import AerSimulator

    with mock.patch.object(AerSimulator, "run", autospec=True, side_effect=AerSimulator.run) as run:
        result = sg.estimate(plain.update_shots(6000), calibration=calibration)(*args)
    if calibration is not None:
        truth = qml.QNode(plain.func, qml.device("default.qubit"))(*args)
        assert_close(result.value, truth, result.std_error)
        assert_close(calibration.rates, RATES[list(calibration.qubits)][:, None] * [1, 1], 0.007)
    return max(two_qubit_gates(c) for call in run.call_args_list for c in call.args[1])


def chain(p):
    for wire in range(4):
        qml.RY(p[wire] / 3, wire)
    for wire in range(3):
        qml.CNOT([wire, wire + 1])


def star(p):
    qml.RY(p[0], 0), qml.CNOT([0, 1]), qml.CNOT([0, 2])


@pytest.mark.parametrize("options", [{}, {"initial_layout": [4, 1, 7]}], ids=str)
def test_qiskit_aer_with_a_coupling_map(options):
    device = misreading("qiskit.aer", [1, 2, 0] if not options else 3, **options)
    plain, calibration = node(star, device, Z(0) + 0.3 * Z(2)), sg.calibrate(device, 6000)
    assert corrected(plain, calibration, GENERIC) == 2
    version_1 = replace(calibration, qubits=(0, 1, 2), conditions=None)
    if options:
        assert sg.dry_run(plain, calibration=version_1)(GENERIC).shots == 1000
    else:
        with pytest.raises(ValueError, match="version 1"):
            sg.dry_run(plain, calibration=version_1)(GENERIC)


def test_version_1_holds_under_a_coupling_map_if_all_qubits_misread_alike():
    from qiskit_aer.noise import NoiseModel, ReadoutError

    (noise := NoiseModel()).add_all_qubit_readout_error(ReadoutError([[0.9, 0.1], [0.2, 0.8]]))
    line = [[0, 1], [1, 0], [1, 2], [2, 1]]
    device = qml.device("qiskit.aer", 3, noise_model=noise, coupling_map=line, seed_simulator=1)
    version_1 = replace(sg.calibrate(device, 6000), qubits=(0, 1, 2), conditions=None)
    result = sg.estimate(node(star, device, Z(0)), calibration=version_1)(GENERIC)
    assert_close(result.value, np.cos(GENERIC[0]), result.std_error)


@pytest.mark.parametrize("wire", [0, 1])
def test_a_wire_that_is_measured_twice_has_collapsed(wire):
    device = misreading("qiskit.aer", 3)
    plain = node(lambda _: (qml.Hadamard(wire), qml.measure(wire)), device, X(wire))
    result = sg.estimate(plain, calibration=sg.calibrate(device, 2000))(0.0)
    assert_close(result.value, 0, result.std_error)


@pytest.mark.parametrize("measured", [[0, 1], [1, 2, 3], [0, 3]], ids=str)
def test_calibrating_some_wires_adds_no_gate(measured):
    device = misreading("qiskit.remote", 4)
    plain = node(chain, device, qml.prod(*map(Z, measured)) + X(measured[0]))
    assert corrected(plain, sg.calibrate(device, 6000, measured), GENERIC) == 3


@pytest.mark.parametrize("name", ["qiskit.remote", "qiskit.aer"])
def test_a_qnode_is_calibrated_where_it_is_read(name):
    plain = node(heisenberg, misreading(name, 4), Z(0) @ Z(2) + 0.5 * Z(2))
    calibration = sg.calibrate(plain, 6000, args=(GENERIC,))
    free = corrected(node(heisenberg, misreading("qiskit.remote", 4), Z(0) @ Z(2)), None, GENERIC)
    assert (calibration.wires, corrected(plain, calibration, GENERIC)) == ((0, 2), free)


def test_entangling_settings_end_on_calibrated_qubits():
    bell = qml.sum(*(P(0) @ P(3) for P in (X, qml.Y, Z))) + X(1) @ X(2) + Z(1) @ Z(2) + Z(0) @ X(1)
    plain = sg.shadow_grouping(node(star, misreading("qiskit.remote", 4), bell), commutation="full")
    calibration = sg.calibrate(plain, 6000, args=(GENERIC,))
    assert corrected(plain, calibration, GENERIC) == corrected(plain, None, GENERIC)


def test_routing_from_a_given_layout_reaches_the_qubits_between():
    device = misreading("qiskit.remote", 3, initial_layout=[0, 4, 2])
    plain, calibration = node(star, device, Z(0) @ Z(1) + Z(2)), sg.calibrate(device, 6000)
    assert (calibration.wires, calibration.qubits) == ((0, 1, 2, "qubit 1"), (0, 4, 2, 1))
    assert corrected(plain, calibration, GENERIC) == corrected(plain, None, GENERIC)
    rows = {
        name: getattr(calibration, name)[:3] for name in ("wires", "qubits", "errors", "trials")
    }
    with pytest.raises(ValueError, match=r"sg.calibrate\(qnode"):
        sg.dry_run(plain, calibration=replace(calibration, **rows))(GENERIC)
    advised = sg.calibrate(plain, 6000, args=(GENERIC,))
    assert corrected(plain, advised, GENERIC) == corrected(plain, None, GENERIC)


def test_far_qubits_are_reached_with_a_warning():
    far = sg.calibrate(misreading("qiskit.remote", 2, initial_layout=[0, 13]), 6000)
    rows = {name: getattr(far, name)[:2] for name in ("wires", "qubits", "errors", "trials")}
    plain = node(chain, misreading("qiskit.remote", 4), Z(0) + Z(1))
    with pytest.warns(sg.ShadowGroupingWarning, match="two-qubit gates, where 3"):
        corrected(plain, replace(far, **rows), GENERIC)


def test_other_noise_or_twirling_is_refused():
    from qiskit_aer import AerSimulator
    from qiskit_aer.noise import NoiseModel, pauli_error

    def device(flip=None, **options):
        if flip:
            options["simulator"] = {"noise_model": (noise := NoiseModel())}
            noise.add_all_qubit_quantum_error(pauli_error([(flip, 0.1), ("I", 0.9)]), "measure")
        return qml.device("qiskit.remote", wires=1, backend=AerSimulator(), **options)

    kinds = [{}, {"flip": "X"}, {"flip": "Z"}, {"twirling": {"enable_measure": True}}]
    for kind in kinds:
        with warnings.catch_warnings(action="ignore"):  # that twirling is not simulated
            calibration = sg.calibrate(device(**kind), 200)
        for other in kinds:
            plain = qml.QNode(lambda: qml.expval(Z(0)), device(**other), shots=10)
            assert sg.dry_run(plain, calibration=replace(calibration, conditions=None))().shots
            if other is kind:
                assert sg.dry_run(plain, calibration=calibration)().shots
            else:
                with pytest.raises(ValueError, match="was measured with"):
                    sg.dry_run(plain, calibration=calibration)()


def test_sharpened_votes_that_look_like_shots():
    with (
        ionq_service(lambda _: {"0": 1.0}),
        pytest.warns(sg.ShadowGroupingWarning, match="sharpen"),
    ):
        device = qml.device("ionq.qpu", wires=1, sharpen=True, api_key="none")
        sg.shadow_grouping(node(lambda p: qml.RY(p, 0), device, Z(0)))(1.0)
