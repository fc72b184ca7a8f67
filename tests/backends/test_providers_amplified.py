"""What each provider runs when a circuit asks for several times its noise."""

import warnings
from unittest import mock

import numpy as np
import pennylane as qml
import pytest

import pl_shadowgrouping as sg
from pl_shadowgrouping.backends.providers import provider_of
from pl_shadowgrouping.circuits.amplification import with_scale
from pl_shadowgrouping.readout.circuits import Circuit
from pl_shadowgrouping.readout.settings import Setting

pytestmark = [pytest.mark.plugins, pytest.mark.filterwarnings("ignore:Setting shots on device")]
CONFIG = qml.devices.ExecutionConfig()


def state(angle):
    return [
        qml.Hadamard(0),
        qml.RY(0.4, 1),
        qml.IsingZZ(angle, [0, 1]),
        qml.CNOT([1, 2]),
        qml.CRX(-angle, [2, 0]),
        qml.ISWAP([0, 1]),
        qml.RX(0.3, 0),
    ]


def scaled(operations, scale, shots=100, label="ZZZ"):
    wires = tuple(range(len(label)))
    return Circuit(with_scale(operations, scale), wires, Setting(label), shots)


def generic_chip(*entanglers):
    from qiskit.providers.fake_provider import GenericBackendV2

    line = [[0, 1], [1, 2], [2, 3]]
    return GenericBackendV2(4, ["rz", "sx", "x", *entanglers], coupling_map=line, seed=1)


def probabilities(bound):
    from qiskit.quantum_info import Statevector

    from pl_shadowgrouping.backends.providers.ibm.compiler import values_of

    circuit = bound.compiled.circuit.assign_parameters(values_of([bound])[0])
    circuit.remove_final_measurements()
    return Statevector(circuit).probabilities(bound.compiled.qubits[::-1])


@pytest.mark.parametrize("angle", [0.0, np.pi, 0.7])
@pytest.mark.parametrize("gate", ["cx", "cz", "ecr", "rzz"])
def test_the_compiled_gates_are_repeated_on_their_qubits(gate, angle):
    from qiskit_ibm_runtime.utils.validations import validate_isa_circuits

    from pl_shadowgrouping.backends.providers.ibm import layout

    chip = generic_chip(gate)
    provider = provider_of(qml.device("qiskit.remote", wires=3, backend=chip))
    [first] = provider.prepare([scaled(state(angle), 1)], CONFIG, None)
    with mock.patch.object(layout, "transpile", side_effect=AssertionError("compiled again")):
        others = provider.prepare([scaled(state(angle), k) for k in (3, 5)], CONFIG, None)
    tape = qml.tape.QuantumScript(state(angle), [qml.probs(wires=range(3))])
    pairs = layout.pairs_of(first.tapes[0].compiled.circuit)
    single, readout = first.tapes[0].compiled.circuit.count_ops(), 2 * 3
    for scale, ready in zip((1, 3, 5), [first, *others], strict=True):
        [bound] = ready.tapes
        validate_isa_circuits([bound.compiled.circuit], chip.target)
        assert layout.pairs_of(bound.compiled.circuit) == [p for p in pairs for _ in range(scale)]
        counts = bound.compiled.circuit.count_ops()
        if gate != "rzz":  # whose inverse takes two x
            assert counts["sx"] - readout == scale * (single["sx"] - readout)
            assert counts.get("x", 0) == scale * single.get("x", 0)
        assert bound.compiled.qubits == first.tapes[0].compiled.qubits
        exact = qml.device("default.qubit").execute(tape)
        np.testing.assert_allclose(probabilities(bound), exact, atol=1e-7)


def test_the_time_of_a_job_counts_the_repeated_gates():
    from qiskit_ibm_runtime.fake_provider import FakeManilaV2

    chip = FakeManilaV2()
    options = {"initial_layout": [0, 1], "optimization_level": 0}
    provider = provider_of(qml.device("qiskit.remote", wires=2, backend=chip, **options))
    circuits = [scaled([qml.CNOT([0, 1]) for _ in range(501)], k, 1000, "ZZ") for k in (1, 3)]
    once, thrice = (provider.seconds([ready]) for ready in provider.prepare(circuits, CONFIG, None))
    assert thrice - once == pytest.approx(1000 * 2 * 501 * chip.target["cx"][0, 1].duration)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"coupling_map": [[0, 1], [1, 0], [1, 2], [2, 1]], "optimization_level": 0},
        {"basis_gates": ["rz", "sx", "cx"]},
    ],
    ids=["free", "trivial", "given gates"],
)
def test_aer_decays_as_the_scale_says(options):
    from qiskit_aer.noise import NoiseModel, depolarizing_error

    noise, shots = NoiseModel(), 20_000
    noise.add_quantum_error(depolarizing_error(0.1, 2), "cx", [1, 2])
    device = qml.device("qiskit.aer", wires=3, noise_model=noise, seed_simulator=1, **options)
    provider, gates = provider_of(device), [qml.X(1), qml.CNOT([1, 2])]
    circuits = [scaled(gates, scale, shots) for scale in (1, 3, 5)]
    circuits.append(circuits[0]._replace(operations=gates))
    prepared, found = provider.prepare(circuits, CONFIG, None), {}
    for job in provider.jobs(prepared):
        found |= {job[k]: c for k, c in provider.execute([prepared[k] for k in job], CONFIG)}
    kept = [found[k]["011"] / shots for k in range(4)]
    expected = 0.25 + 0.75 * 0.9 ** np.array([1, 3, 5, 1])
    np.testing.assert_allclose(kept, expected, atol=4 * 0.5 / np.sqrt(shots))


def test_noise_on_phases_gets_a_warning():
    from qiskit_aer.noise import NoiseModel, depolarizing_error

    def prepare(*noisy):
        noise = NoiseModel()
        noise.add_all_qubit_quantum_error(depolarizing_error(0.01, 1), noisy)
        provider = provider_of(qml.device("qiskit.aer", wires=3, noise_model=noise))
        provider.prepare([scaled(state(0.7), 3)], CONFIG, None)

    with pytest.warns(sg.ShadowGroupingWarning, match=r"errors on \['rz'\].*out of the model"):
        prepare("rz", "sx")
    with warnings.catch_warnings(action="error", category=sg.ShadowGroupingWarning):
        prepare("sx")


def test_the_advice_for_a_gate_without_an_inverse():
    from qiskit import QuantumCircuit, transpile
    from qiskit.providers.fake_provider import GenericBackendV2
    from qiskit.quantum_info import Operator

    from pl_shadowgrouping.backends.providers.ibm.native_gates import with_noise_scaled

    chip, circuit = GenericBackendV2(2, ["rz", "sx", "cx", "cs"], seed=1), QuantumCircuit(2)
    circuit.cs(0, 1)
    with pytest.raises(ValueError, match=r"gate cs, .* basis_gates=\['rz', 'sx', 'cx'\]"):
        with_noise_scaled(circuit, 3, chip)
    advised = transpile(circuit, basis_gates=["rz", "sx", "cx"])
    assert Operator(with_noise_scaled(advised, 3, chip)).equiv(circuit)
