"""Native gates, physical qubits and debiasing, on Braket and on IonQ's own service.

Each piece of advice that an error gives is followed.
"""

import json
import warnings
from dataclasses import replace
from unittest import mock

import numpy as np
import pennylane as qml
import pytest

import pl_shadowgrouping as sg
from pl_shadowgrouping.backends.providers import provider_of
from pl_shadowgrouping.backends.replies import JobFailedError, UnreadableReplyError
from pl_shadowgrouping.circuits.amplification import with_scale
from pl_shadowgrouping.readout.circuits import Circuit
from pl_shadowgrouping.readout.settings import Setting

from ..helpers import X, Y, Z, assert_close, trainable
from ..stand_ins import BraketChip, BraketService, Paid, ionq_service, native_to_ionq
from .test_braket import MODES, energy_on, paid

pytestmark = [pytest.mark.plugins, pytest.mark.filterwarnings("ignore:Setting shots on device")]
CONFIG = qml.devices.ExecutionConfig()
H = X(0) @ X(1) + 0.7 * Y(0) @ Z(1) + 0.5 * Y(1) - 0.3 * Z(2)


def gates(angle):
    return [
        qml.BasisState(np.array([1, 0]), [0, 1]),
        qml.RY(angle, 0),
        qml.RX(angle, 1),
        qml.CNOT([0, 1]),
        qml.RZ(angle, 0),
        qml.CZ([1, 0]),
        qml.Rot(0.3, angle, -1.1, 1),
        qml.SingleExcitation(0.4, [0, 1]),
        qml.T(0),
    ]


def node(device, shots=4000, operator=H):
    return qml.QNode(lambda angle: (gates(angle), qml.expval(operator))[1], device, shots=shots)


def exact(operator=H):
    return node(qml.device("default.qubit"), None, operator)


def ionq(**options):
    return qml.device("ionq.qpu", wires=3, api_key="none", **options)


@pytest.mark.parametrize("scale", [1, 3])
@pytest.mark.parametrize("maker", BraketChip.MAKERS)
def test_native_gates_do_the_same_and_are_all_repeated(maker, scale):
    provider = provider_of(BraketChip(maker).device(2, verbatim=True))
    for angle in (0.0, np.pi / 2, np.pi, -np.pi, 2 * np.pi, 0.7, -2.9):
        states = [with_scale(gates(angle), k) for k in (1, scale)]
        circuits = [Circuit(state, (0, 1), Setting("ZZ"), 10) for state in states]
        single, ours = (ready.tapes[0] for ready in provider.prepare(circuits, CONFIG, None))
        wanted = qml.tape.QuantumScript([X(0), *gates(angle)[1:]])
        first, second = (qml.matrix(tape, wire_order=[0, 1]) for tape in (ours, wanted))
        assert abs(np.vdot(first, second)) == pytest.approx(4)
        pairs = [sum(len(gate.wires) == 2 for gate in tape.operations) for tape in (single, ours)]
        assert pairs[1] == scale * pairs[0]


def own_gates(maker, angle):
    from braket.pennylane_plugin import AAMS, MS, GPi, GPi2, PRx

    if "aqt" in maker:
        return [PRx(angle, -1.0, 0), PRx(0.5, angle, 1), qml.IsingXX(angle, [0, 1])]
    pulses = [GPi2(angle, 0), GPi(angle, 1), GPi2(-0.4, 1)]
    if "Forte" in maker:
        return [*pulses, qml.IsingZZ(angle, [0, 1])]
    return [*pulses, AAMS(0.3, -7.0, angle, [0, 1]), MS(angle, 0.2, [1, 0])]


ANGLES = (0.0, 0.7, -0.7, np.pi / 2, -np.pi / 2, 2.0, np.pi, -np.pi, 3 * np.pi / 2, 2 * np.pi, -9.0)


@pytest.mark.parametrize("maker", ["ionq/Forte", "ionq/Aria", "aqt/Ibex"])
def test_a_users_native_gates_are_brought_into_the_chips_ranges(maker):
    chip = BraketChip(maker)
    provider = provider_of(chip.device(2, verbatim=True))
    for angle in ANGLES:
        wanted = qml.tape.QuantumScript(own_gates(maker, angle))
        circuit = Circuit(with_scale(wanted.operations, 3), (0, 1), Setting("ZZ"), 10)
        [ready] = provider.prepare([circuit], CONFIG, None)
        first, second = (qml.matrix(tape, wire_order=[0, 1]) for tape in (*ready.tapes, wanted))
        assert abs(np.vdot(first, second)) == pytest.approx(4)
        assert provider.send([ready], CONFIG, lambda *_: None)  # the chip checks the angles


def test_ionqs_own_gates_are_brought_into_range():
    from pennylane_ionq.ops import GPI2, MS

    def unitary(sent):
        return qml.matrix(qml.tape.QuantumScript(map(native_to_ionq, sent)), wire_order=[0, 1])

    provider = provider_of(ionq(gateset="native"))
    for turns in np.divide(ANGLES, 2 * np.pi):
        state = with_scale([GPI2(turns, wires=0), MS(0.9, -1.2, turns, wires=[0, 1])], 3)
        with ionq_service() as jobs:
            job = provider.prepare([Circuit(state, (0, 1), Setting("ZZ"), 10)], CONFIG, None)
            list(provider.execute(job, CONFIG))
        [sent] = [own["circuit"] for own in jobs[0]["input"].get("circuits", [jobs[0]["input"]])]
        wanted = [
            {"gate": "gpi2", "phase": turns, "target": 0},
            {"gate": "ms", "phases": [0.9, -1.2], "angle": turns, "targets": [0, 1]},
        ]
        assert abs(np.vdot(unitary(sent), unitary(wanted))) == pytest.approx(4)
        assert all(0 <= gate.get("angle", 0) <= 0.25 for gate in sent)
        assert all(0 <= p <= 1 for gate in sent for p in gate.get("phases") or [gate["phase"]])


@pytest.mark.parametrize("maker", [None, "iqm/Garnet", "ionq/Forte", "rigetti/Cepheus"])
def test_the_gates_of_an_entangling_readout_are_amplified_too(maker):
    setting = Setting.parse("XX,ZZ", 2, "setting")
    provider = provider_of(BraketChip(maker).device(2, verbatim=True) if maker else Paid())
    circuits = [Circuit(with_scale([qml.RY(0.3, 0)], k), (0, 1), setting, 10) for k in (1, 3)]
    single, triple = (ready.tapes[0] for ready in provider.prepare(circuits, CONFIG, None))
    pairs = [sum(len(gate.wires) == 2 for gate in tape.operations) for tape in (single, triple)]
    assert pairs == [1, 3]
    first, second = (qml.matrix(tape, wire_order=[0, 1]) for tape in (single, triple))
    assert abs(np.vdot(first, second)) == pytest.approx(4)


def test_extrapolation_removes_the_noise_of_an_entangling_readout():
    class Noisy(Paid):
        def _run(self, tape):
            noisy = []
            for gate in tape.operations:
                wires = gate.wires if len(gate.wires) == 2 else ()
                noisy += [gate, *(qml.DepolarizingChannel(0.015, wire) for wire in wires)]
            return super()._run(tape.copy(operations=noisy))

    def circuit():
        qml.Hadamard(0), qml.CNOT([0, 1])
        return qml.expval(X(0) @ X(1) - Y(0) @ Y(1) + Z(0) @ Z(1))

    plain = qml.QNode(circuit, Noisy(2, engine="default.mixed"), shots=300_000)
    result = sg.estimate(plain, commutation="full", mitigation="extrapolation")()
    assert abs(result.value - 3) < result.systematic_error + 4 * result.std_error < 0.05


def test_rigettis_qubits_keep_their_numbers_when_the_first_is_out_of_service():
    chip = BraketChip("rigetti/Cepheus")
    chip.pairs = chip.pairs[1:]
    assert provider_of(chip.device(3, verbatim=True)).qubits([1, 2]) == (1, 2)


def test_the_advice_for_a_readout_that_does_not_fit_the_chip():
    device = BraketChip("iqm/Garnet").device(3, verbatim=True)
    plain = qml.QNode(lambda: qml.expval(X(0) @ X(2) + Z(0) @ Z(2)), device, shots=400)
    with pytest.raises(ValueError, match="commutation='qubitwise'"):
        sg.dry_run(plain, commutation="full", symmetry=None)()
    result = sg.estimate(plain, commutation="qubitwise")()
    assert_close(result.value, 1, result.std_error)


@pytest.mark.filterwarnings("ignore::pl_shadowgrouping.ShadowGroupingWarning")  # of no decay
def test_the_advice_for_forte():
    def energy(device, **options):
        def circuit():
            X(0), qml.SingleExcitation(0.2, [0, 1])
            return qml.expval(Z(0))

        return sg.estimate(qml.QNode(circuit, device, shots=2000), **options)()

    native, compiled = (ionq(backend="forte-1", gateset=gates) for gates in ("native", "qis"))
    with ionq_service() as jobs:
        with pytest.raises(ValueError, match=r"no MS gate.*gateset='qis'"):
            energy(native)
        for device in (native, compiled):
            with pytest.raises(ValueError, match=r"'twin', or reach Forte through braket"):
                energy(device, mitigation="extrapolation")
        assert not jobs
        on_braket = BraketChip("ionq/Forte").device(2, verbatim=True)
        results = [
            energy(compiled, mitigation="twin"),
            energy(on_braket, mitigation="extrapolation"),
        ]
    for result in results:
        assert abs(result.value + np.cos(0.2)) < 4 * max(result.std_error, np.sin(0.2) / 45)


def test_the_advice_against_sharpening():
    with ionq_service() as jobs:
        with pytest.warns(sg.ShadowGroupingWarning, match="Pass sharpen=False"):
            sg.estimate(node(ionq(sharpen=True), 600, Z(0)))(0.7)
        with warnings.catch_warnings(action="error", category=sg.ShadowGroupingWarning):
            sg.estimate(node(ionq(sharpen=False), 600, Z(0)))(0.7)
    assert [job["is_debiased"] for job in jobs] == [True, False]


def test_the_advice_for_a_short_reply_from_any_device():
    energy = sg.estimate(node(device := Paid(), 100, Z(0)))
    with (
        mock.patch.object(device, "execute", return_value=()),
        pytest.raises(JobFailedError, match=r"0 results for 1 circuits\. Call again"),
    ):
        energy(0.7)
    assert (energy(0.7).shots, device.shots_run) == (100, [100])


@pytest.mark.parametrize("maker", BraketChip.MAKERS)
def test_the_advice_to_run_verbatim_works(maker):
    chip = BraketChip(maker)
    with pytest.raises(ValueError, match="Give the device verbatim=True"):
        sg.calibrate(chip.device(4), 200)
    assert "verbatim=True" in provider_of(chip.device(4)).why_not_amplify()
    assert not chip.requests
    device = chip.device(4, verbatim=True, parallel="ionq" in maker)
    assert provider_of(device).why_not_amplify() is None
    calibration = sg.calibrate(node(device), 2000, args=(0.7,))
    assert calibration.qubits == ((1, 2, 3) if "iqm" in maker else (0, 1, 2))
    assert not calibration.rates.any()
    for options in ({}, {"calibration": calibration, "commutation": "full"}):
        result = sg.estimate(node(device), **options)(0.7)
        assert_close(result.value, exact()(0.7), result.std_error)
    assert all("box{" in request["action"] for request in chip.requests)


@pytest.mark.parametrize("maker", ["iqm/Garnet", "rigetti/Cepheus"])
def test_a_gradient_in_native_gates(maker):
    energy = sg.shadow_grouping(node(BraketChip(maker).device(3, verbatim=True), 3000, Y(1)))
    angle = trainable(np.array(0.7))
    assert_close(qml.grad(energy)(angle), qml.grad(exact(Y(1)))(angle), np.sqrt(2 / 3000))


@pytest.mark.parametrize("maker", ["iqm/Garnet", "rigetti/Cepheus", "ionq/Forte"])
@pytest.mark.parametrize("program_sets", [False, True])
def test_each_bit_comes_from_its_own_qubit(maker, program_sets):
    def circuit():
        X("c"), qml.Hadamard("d")
        energy = qml.expval(Z("b") + 3 * Z("c") + 9 * X("d"))
        return energy, qml.counts(wires=["c", "b"]), qml.var(X("d")), qml.probs(["c"])

    device = BraketChip(maker).device(["a", "b", "c", "d"], program_sets, verbatim=True)
    energy, counts, variance, probs = sg.shadow_grouping(qml.QNode(circuit, device, shots=50))()
    assert (energy, counts, variance, list(probs)) == (7, {"10": 50}, 0, [0, 1])


@pytest.mark.parametrize("program_sets", [False, True])
def test_qubits_that_are_measured_out_of_order(program_sets):
    device = BraketChip("iqm/Garnet").device([5, "b", 0], program_sets, verbatim=True)
    plain = qml.QNode(lambda: (X("b"), qml.expval(Z("b") + 3 * Z(0)))[1], device, shots=5)
    assert sg.shadow_grouping(plain)() == 2


def test_the_advice_for_a_gate_that_does_not_fit_the_chip():
    def circuit():
        X(0), qml.CNOT([0, 2])
        return qml.expval(Z(2) + 3 * Z(0))

    chip = BraketChip("iqm/Garnet")
    plain = qml.QNode(circuit, chip.device(7, verbatim=True), shots=50)
    with pytest.raises(ValueError, match=r"qubits \[1, 3\].*joins only \[\[1, 2\]\].*transpile"):
        sg.dry_run(plain)()
    with pytest.raises(ValueError, match=r"qubits \[7\].*has no such qubit"):
        sg.dry_run(qml.QNode(lambda: qml.expval(Z(6)), plain.device, shots=50))()
    assert not chip.requests
    assert sg.shadow_grouping(qml.transforms.transpile(plain, [(0, 1), (1, 2)]))() == -4


def test_the_advice_for_a_mid_circuit_measurement():
    def circuit():
        X(1), qml.cond(qml.measure(0), X)(1)
        return qml.expval(Z(1))

    plain = qml.QNode(circuit, BraketChip("iqm/Garnet").device(3, verbatim=True), shots=50)
    with pytest.raises(ValueError, match=r"Apply qml\.defer_measurements"):
        sg.dry_run(plain)()
    assert sg.shadow_grouping(qml.defer_measurements(plain))() == -1


def test_debiasing_on_braket():
    from braket.error_mitigation import Debias

    chip = BraketChip("ionq/Forte")
    plain = chip.device(3, verbatim=True)
    debiased = chip.device(3, verbatim=True, device_parameters={"errorMitigation": Debias()})
    with pytest.raises(ValueError, match=r"from 2500 to 5000 with debiasing. Pass shot_range='au"):
        sg.dry_run(node(debiased), shot_range=(100, 5000))(0.7)
    assert sg.dry_run(node(debiased, 9000), shot_range="auto")(0.7).shots == 9000
    with pytest.raises(ValueError, match="The least budget that can is 5000"):
        sg.calibrate(debiased, 1000)
    with pytest.warns(sg.ShadowGroupingWarning, match="do not hold.*leave errorMitigation out"):
        calibration = sg.calibrate(debiased, 5000)
        assert sg.estimate(node(debiased, 9000), calibration=calibration)(0.7).shots == 9000
    with pytest.raises(ValueError, match=r"measured with debiasing.*Run sg.calibrate on this one"):
        sg.dry_run(node(plain), calibration=calibration)(0.7)
    with warnings.catch_warnings(action="error", category=sg.ShadowGroupingWarning):
        sg.estimate(node(plain, 100), calibration=sg.calibrate(plain, 100))(0.7)
    old = replace(calibration, conditions="", _version=2)
    with pytest.warns(sg.ShadowGroupingWarning, match="whether it was debiased"):
        assert sg.dry_run(node(debiased, 9000), calibration=old)(0.7).shots == 9000


def test_ionq_debiases_only_when_it_is_asked_to():
    with ionq_service() as jobs:
        with warnings.catch_warnings(action="error", category=sg.ShadowGroupingWarning):
            calibration = sg.calibrate(ionq(), 2000)
            for device in (ionq(), ionq(error_mitigation={"debiasing": False})):
                sg.estimate(node(device), calibration=calibration)(0.7)
        assert not any(job["is_debiased"] for job in jobs)
        jobs.clear()
        device = ionq(error_mitigation={"debiasing": True})
        with pytest.raises(ValueError, match="this device has debiasing"):
            sg.estimate(node(device), calibration=calibration)(0.7)
        with pytest.warns(sg.ShadowGroupingWarning, match="With debiasing.*do not hold"):
            assert sg.estimate(node(device, 1700))(0.7).shots == 1700
        assert all(job["is_debiased"] for job in jobs)


def test_the_advice_to_use_ionqs_native_gates_works():
    assert "gateset='native'" in provider_of(ionq()).why_not_amplify()
    provider = provider_of(device := ionq(gateset="native"))
    assert provider.why_not_amplify() is None
    with ionq_service() as jobs:
        result = sg.estimate(node(device), calibration=sg.calibrate(device, 2000))(0.7)
        assert_close(result.value, exact()(0.7), result.std_error)
        bell = with_scale([qml.Hadamard(0), qml.CNOT([0, 1]), qml.S(0)], 3)
        job = provider.prepare([Circuit(bell, (0, 1), Setting("YX"), 100)], CONFIG, None)
        [(_, counts)] = provider.execute(job, CONFIG)
    assert counts.keys() == {"00", "11"}
    assert json.dumps(jobs[-1]).count('"ms"') == 3


@pytest.mark.parametrize("reply", [{}, '{"0": 0.'], ids=["empty", "cut"])
def test_a_bad_reply_from_ionq(reply):
    replies = iter([reply])
    with ionq_service(lambda histogram: next(replies, histogram)):
        energy = sg.estimate(node(ionq(), 100, Z(0)))
        with pytest.raises(JobFailedError, match=r"cut short or damaged.*Call again"):
            energy(0.7)
        assert energy(0.7).shots == 100


@pytest.mark.parametrize("lasts", [False, True])
@pytest.mark.parametrize("mode", MODES)
def test_a_reply_from_braket_that_is_cut_short(mode, lasts):
    energy, service.cuts = energy_on(service := BraketService(), mode), {0}
    with pytest.raises(UnreadableReplyError, match=r"task/0 has finished.*cut short.*Call again"):
        energy()
    service.cuts = {0} if lasts else set()
    again = 60 if mode == "set" else 20
    assert (energy(), paid(service)) == (7, 60 + again if lasts else 60)


@pytest.mark.parametrize("mode", MODES)
def test_a_result_that_braket_no_longer_has(mode):
    from botocore.exceptions import ClientError

    energy = energy_on(service := BraketService(), mode)
    download = service.retrieve_s3_object_body

    def without_the_first(number, key):
        if number == 0:
            raise ClientError({"Error": {"Code": "NoSuchKey"}}, "GetObject")
        return download(number, key)

    service.retrieve_s3_object_body = without_the_first
    with pytest.raises(JobFailedError, match=r"no longer has the result.*Call again") as caught:
        energy()
    assert "running" not in str(getattr(caught.value, "__notes__", ""))
    assert (energy(), paid(service)) == (7, 120 if mode == "set" else 80)


def test_an_unknown_plugin_amplifies_once_it_is_declared_to_have_no_compiler(monkeypatch):
    from pl_shadowgrouping.backends import folding

    monkeypatch.setattr(folding, "_other_plugins", lambda: {"tests"})
    device = Paid()
    assert "device.runs_gates_as_given = True" in provider_of(device).why_not_amplify()
    device.runs_gates_as_given = True
    assert provider_of(device).why_not_amplify() is None


def test_a_device_whose_preprocessing_cancels_the_folds_is_refused():
    class Cancelling(Paid):
        def preprocess_transforms(self, execution_config=None):
            return super().preprocess_transforms(execution_config) + qml.transforms.cancel_inverses

    circuit = Circuit(with_scale([qml.RY(0.3, 0), qml.CNOT([0, 1])], 3), (0, 1), Setting("ZZ"), 10)
    [ready] = provider_of(Paid()).prepare([circuit], CONFIG, None)
    assert len(ready.tapes[0].operations) == 6
    with pytest.raises(ValueError, match="removes a gate that is followed by its inverse"):
        provider_of(Cancelling()).prepare([circuit], CONFIG, None)
    assert sg.dry_run(node(Cancelling()), mitigation="twin")(0.0).shots <= 4000


def test_a_device_that_merges_only_some_folds_is_refused():
    class Merging(Paid):
        def preprocess_transforms(self, execution_config=None):
            return super().preprocess_transforms(execution_config) + qml.transforms.merge_rotations

    state = with_scale([qml.CNOT([0, 1]), qml.IsingZZ(0.3, [0, 1])], 3)
    with pytest.raises(ValueError, match="as IsingZZ"):
        provider_of(Merging()).prepare([Circuit(state, (0, 1), Setting("ZZ"), 10)], CONFIG, None)


@pytest.mark.filterwarnings("ignore::pl_shadowgrouping.ShadowGroupingWarning")  # of no decay
@pytest.mark.parametrize("method", ["extrapolation", "twin"])
@pytest.mark.parametrize("service", ["Braket", "IonQ"])
def test_either_remedy_for_a_compiler_that_undoes_folds(service, method):
    def energy(device):
        def circuit():
            X(0), qml.SingleExcitation(0.2, [0, 1])
            return qml.expval(Z(0) + 0.5 * X(0) @ X(1))

        return qml.QNode(circuit, device, shots=4000)

    chip = BraketChip("iqm/Garnet")
    make = (lambda **options: chip.device(2, **options)) if service == "Braket" else ionq
    native = {"verbatim": True} if service == "Braket" else {"gateset": "native"}
    with ionq_service() as jobs:
        with pytest.raises(ValueError, match=r"(verbatim=True|gateset='native').*'twin'"):
            sg.estimate(energy(make()), mitigation="extrapolation")()
        assert not jobs and not chip.requests
        device = make(**native) if method == "extrapolation" else make()
        result = sg.estimate(energy(device), mitigation=method)()
    truth = energy(qml.device("default.qubit")).update_shots(None)()
    assert_close(result.value, truth, result.std_error)
