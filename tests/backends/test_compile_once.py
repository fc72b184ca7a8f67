"""On qiskit.remote a structure is compiled once, and each circuit is a row of values."""

import json
import os
import subprocess
import sys
from collections import Counter
from contextlib import contextmanager
from functools import cache
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pennylane as qml
import pytest

import pl_shadowgrouping as sg

from ..helpers import X, Y, Z, trainable

pytestmark = [
    pytest.mark.plugins,
    pytest.mark.filterwarnings("ignore:On qiskit.remote", "ignore:Setting shots on device"),
]
H = X(0) @ Y(1) + 0.7 * Z(0) @ Z(2) + 0.4 * Y(2) @ X(3) + 0.2 * Z(1) @ Z(3)


@cache
def backend(name):
    from qiskit_ibm_runtime import fake_provider

    return getattr(fake_provider, name)()


def remote(name="FakeGuadalupeV2", wires=4, **options):
    return qml.device("qiskit.remote", wires=wires, backend=backend(name), **options)


@contextmanager
def unsimulated():
    """Yield the list of jobs, each of which is answered with zeros."""
    from qiskit.primitives import BitArray, DataBin, SamplerPubResult
    from qiskit_ibm_runtime import SamplerV2

    jobs = []

    def run(_, pubs, shots):
        arrays = [
            BitArray(np.zeros((len(rows), shots, (c.num_clbits + 7) // 8), np.uint8), c.num_clbits)
            for c, rows in pubs
        ]
        results = [SamplerPubResult(DataBin(c=array, shape=array.shape)) for array in arrays]
        name = f"job{len(jobs)}"
        jobs.append(
            SimpleNamespace(pubs=pubs, shots=shots, job_id=lambda: name, result=lambda: results)
        )
        return jobs[-1]

    with mock.patch.object(SamplerV2, "run", run):
        yield jobs


def circuits_of(jobs):
    return list({id(circuit): circuit for job in jobs for circuit, _ in job.pubs}.values())


def two_qubit_gates(circuit):
    return sum(len(step.qubits) == 2 and step.name != "barrier" for step in circuit.data)


def probabilities(circuit, values):
    """Simulate the qubits that a sent circuit uses, without noise. The first bit is the highest."""
    from qiskit import QuantumCircuit
    from qiskit.quantum_info import Statevector

    steps = [
        s for s in circuit.assign_parameters(values).data if s.name not in ("barrier", "reset")
    ]
    used = list(dict.fromkeys(qubit for step in steps for qubit in step.qubits))
    small, read = QuantumCircuit(len(used)), {}
    for step in steps:
        if step.name == "measure":
            read[circuit.find_bit(step.clbits[0]).index] = used.index(step.qubits[0])
        else:
            small.append(step.operation, [used.index(qubit) for qubit in step.qubits])
    return Statevector(small).probabilities([read[bit] for bit in sorted(read, reverse=True)])


def node(ansatz, device, observable=H):
    def energy(p):
        ansatz(p)
        return qml.expval(observable)

    return qml.QNode(energy, device, shots=1000)


def excitations(p):
    qml.AllSinglesDoubles(p[:3], range(4), np.array([1, 1, 0, 0]), [[0, 2], [1, 3]], [[0, 1, 2, 3]])
    qml.DoubleExcitation(p[3], [0, 2, 1, 3])


def uccsd(p):
    state = np.array([1, 1, 0, 0])
    qml.UCCSD(p[:3], range(4), [[0, 1, 2], [1, 2, 3]], [[[0, 1], [2, 3]]], state)


def heisenberg(p):
    X(0), X(2)
    for layer in range(2):
        for pair in ([0, 1], [2, 3], [1, 2], [3, 0]):
            qml.IsingXX(p[layer], pair), qml.IsingYY(p[layer], pair), qml.IsingZZ(p[2], pair)


def qaoa(p):
    cost = qml.dot([1.0, 0.5, 2.0, 1.0], [Z(0) @ Z(1), Z(0) @ Z(2), Z(0) @ Z(3), Z(1) @ Z(2)])
    for wire in range(4):
        qml.Hadamard(wire)
    qml.ApproxTimeEvolution(cost, p[0], 1)
    qml.evolve(X(0) @ Y(1), p[1]), qml.exp(Y(2) @ Y(3), 1j * p[2])


def evolutions(p):
    hopping = X(0) @ X(1) + Y(0) @ Y(1)
    X(0), qml.Hadamard(2), qml.evolve(hopping, p[0]), qml.ctrl(qml.evolve(Z(0) @ X(3), p[1]), 2)
    qml.TrotterProduct(0.5 * X(1) @ X(2) + Z(1) + 0.3 * Y(3) @ Z(1), p[2], order=2)
    qml.adjoint(qml.SingleExcitation(p[3], [1, 3])), qml.pow(qml.RY(p[0], 2), 0.5)


def controlled(p):
    qml.Hadamard(0), qml.Hadamard(1), qml.Rot(*p[:3], 2)
    qml.ctrl(qml.RY(p[0], 3), [0, 1]), qml.CRot(*p[1:], [0, 2]), qml.IsingXY(p[1], [1, 2])
    qml.ctrl(qml.RX(p[2], 0), [1, 2, 3], [0, 1, 1]), qml.ControlledPhaseShift(p[3], [3, 1])


def matrices(p):
    (
        qml.StatePrep(np.array([0.6, 0, 0.48j, 0.64]), [2, 0]),
        qml.Barrier([0, 1]),
        qml.Identity([0, 1]),
    )
    qml.QubitUnitary(qml.Rot.compute_matrix(*p[:3]), 1), qml.GlobalPhase(p[0])
    qml.QubitUnitary(qml.CRot.compute_matrix(0.1, 0.9, 0.4), [1, 3]), qml.SWAP([0, 3])
    qml.StronglyEntanglingLayers(np.resize(p, (1, 4, 3)), range(4))


ANSATZES = [excitations, uccsd, heisenberg, qaoa, evolutions, controlled, matrices]
GENERIC = np.array([0.3, -0.8, 1.1, 0.5])


@pytest.mark.parametrize("name", ["FakeSherbrooke", "FakeTorino"])
@pytest.mark.parametrize("ansatz", ANSATZES)
def test_one_short_circuit_gives_the_right_state_at_all_angles(ansatz, name):
    from pennylane_qiskit.converter import circuit_to_qiskit
    from qiskit import transpile

    device, word = remote(name), X(0) @ Y(1) @ Z(2) @ Y(3)
    points = [0 * GENERIC, GENERIC, np.pi * np.array([1, 0.5, 0, -2])]
    with unsimulated() as jobs:
        for p in points:
            sg.shadow_grouping(node(ansatz, device, word))(p)
        sg.shadow_grouping(node(ansatz, device, qml.prod(*map(Z, range(4)))))(points[0])
    [circuit] = circuits_of(jobs)
    for p, job in zip(points, jobs, strict=False):
        tape = qml.tape.make_qscript(ansatz)(p).copy(measurements=[qml.probs(op=word)])
        [truth] = qml.execute([tape], qml.device("default.qubit"))
        assert np.allclose(probabilities(circuit, job.pubs[0][1][0]), truth, atol=1e-4)
    gates = [
        g for g in qml.tape.make_qscript(ansatz)(GENERIC) if g.name not in ("Barrier", "Identity")
    ]
    [plain], _ = device.preprocess_transforms()([qml.tape.QuantumScript(gates, [qml.counts()], 1)])
    theirs = transpile(circuit_to_qiskit(plain, 4), device.backend, seed_transpiler=0)
    assert two_qubit_gates(circuit) <= 1.1 * two_qubit_gates(theirs)


@pytest.mark.parametrize("ansatz", ANSATZES[:-1])
def test_an_energy_and_all_its_shifts_share_one_circuit(ansatz):
    energy = node(ansatz, remote(initial_layout=[0, 1, 2, 3]))
    with unsimulated() as jobs:
        sg.estimate(energy)(GENERIC)
        qml.grad(sg.shadow_grouping(energy))(trainable(GENERIC))
        sg.estimate_gradient(energy)(trainable(0 * GENERIC))
    assert len(circuits_of(jobs)) == 1


class Turn(qml.operation.Operation):
    """Keeps its word where PennyLane does not look, so a copy at new angles is another gate."""

    def __init__(self, angle, wires, word="XX"):
        super().__init__(angle, wires=wires)
        self.word = word

    def decomposition(self):
        return [qml.PauliRot(self.data[0], self.word, self.wires)]


class Clipped(qml.operation.Operation):
    @staticmethod
    def compute_decomposition(angle, wires):
        return [qml.RY(min(angle, 2.0), wires[0]), qml.CNOT(wires)]


class Switch(qml.operation.Operation):
    @staticmethod
    def compute_decomposition(angle, wires):
        return [qml.RY(angle, wires[0]), *([qml.CNOT(wires)] if angle > 0 else [])]


class Thrifty(qml.operation.Operation):
    @staticmethod
    def compute_decomposition(angle, wires):
        return [qml.IsingXX(angle, wires)] if angle else []


def clipped(time, wires):
    qml.RX(min(time, 2.0), wires[0]), qml.CNOT(wires)


# Each with whether it keeps one structure.
UNUSUAL = {
    "hidden setting": (lambda t: Turn(t, [0, 1], "ZY"), False),
    "adjoint of a kink": (lambda t: qml.adjoint(Clipped(t, [0, 1])), True),
    "trotterized kink": (lambda t: qml.trotterize(clipped, order=1)(t, wires=[0, 1]), True),
    "jump": (lambda t: Switch(t, [0, 1]), False),
    "short cut": (lambda t: Thrifty(t, [0, 1]), True),
    "change of basis": (lambda t: qml.change_op_basis(qml.SX(0), qml.CRY(t, [1, 0])), True),
    "multiplexer": (lambda t: qml.SelectPauliRot(np.array([t, 0.4]), [0], 1, "Y"), True),
    "select": (lambda t: qml.Select([qml.RX(t, 1), qml.RY(t, 1)], [0]), True),
    "reflection": (lambda t: qml.Reflection(qml.RY(t, 0), 0.7), True),
}


@pytest.mark.parametrize("name", UNUSUAL)
def test_a_gate_without_a_generator_is_sent_as_it_decomposes(name):
    (gate, is_steady), word = UNUSUAL[name], X(0) @ Y(1)
    device, angles = remote("FakeManilaV2", 2), [0.5, 0.0, np.pi, -1.0]

    def ansatz(angle):
        qml.Rot(0.4, 0.9, 0.2, 0), qml.Rot(1.4, 1.2, 0.2, 1), gate(angle)

    with unsimulated() as jobs:
        for angle in angles:
            sg.shadow_grouping(node(ansatz, device, word))(angle)
    for angle, job in zip(angles, jobs, strict=True):
        tape = qml.tape.make_qscript(ansatz)(angle).copy(measurements=[qml.probs(op=word)])
        [truth], [(circuit, [row])] = qml.execute([tape], qml.device("default.qubit")), job.pubs
        assert np.allclose(probabilities(circuit, row), truth, atol=1e-4)
    assert (len(circuits_of(jobs)) == 1) == is_steady


def compiled_text():
    """Return what is sent for a symmetric chain, whose layouts tie, and for a routed circuit."""

    def chain(p):
        for wire in range(4):
            qml.CZ([wire, wire + 1])

    def product(p):
        qml.AngleEmbedding(p, range(4))

    with unsimulated() as jobs:
        for name in ("FakeSherbrooke", "FakeTorino"):
            for ansatz in (product, excitations, *[chain] * 3):
                word = qml.prod(*map(Z, range(5)))
                sg.shadow_grouping(node(ansatz, remote(name, 5), word))(GENERIC)
    return [
        [
            f"{s.name}{list(map(str, s.params))}{[c.find_bit(q).index for q in s.qubits]}"
            for s in c.data
        ]
        for c in circuits_of(jobs)
    ]


def test_another_process_compiles_the_same_circuits():
    code = f"import json, {__name__} as t; print(json.dumps(t.compiled_text()))"
    environment = os.environ | {"PYTHONHASHSEED": "7"}
    printed = subprocess.check_output([sys.executable, "-c", code], env=environment)
    assert json.loads(printed) == compiled_text()


@pytest.mark.parametrize("copies", [1, 8])
def test_jobs_keep_within_the_instructions_of_a_qubit(copies):
    from pl_shadowgrouping.backends.providers.ibm import limits as qiskit_limits

    twirling = {"enable_measure": copies > 1, "num_randomizations": copies}
    gradient = sg.estimate_gradient(node(excitations, remote("FakeTorino", twirling=twirling)))
    with unsimulated() as jobs:
        unlimited = sg.dry_run(gradient)(trainable(GENERIC))
        with mock.patch.object(qiskit_limits, "_MOST_INSTRUCTIONS", 2000 * copies):
            cost = sg.dry_run(gradient)(trainable(GENERIC))
            gradient(trainable(GENERIC))
    [circuit], load = circuits_of(jobs), Counter()
    for step in circuit.data:
        weight = {"rz": 1, "sx": 2, "x": 2, "cz": 5, "measure": 10, "barrier": 0}[step.name]
        load.update(dict.fromkeys(step.qubits, weight))
    fullest = max(load.values()) * max(len(job.pubs[0][1]) for job in jobs)
    assert 1400 < fullest <= 2000
    assert cost.jobs == len(jobs) > unlimited.jobs
    # IBM runs each variant in full, so a circuit's shots are rounded up to a multiple of them.
    run = sum(len(job.pubs[0][1]) * copies * -(-job.shots // copies) for job in jobs)
    assert cost.seconds == pytest.approx(2 * cost.jobs + 0.35e-3 * run)


def test_a_dry_run_refuses_what_the_real_call_would():
    with pytest.raises(ValueError, match="max_execution_time"):
        slow = node(qaoa, remote(max_execution_time=3)).update_shots(10**6)
        sg.dry_run(slow)(GENERIC)
    with pytest.raises(qml.exceptions.WireError):
        sg.dry_run(node(lambda p: qml.RX(p[0], 9), remote()))(GENERIC)
    with pytest.raises(ValueError, match=r"RX on wires .* has the angle nan"):
        sg.dry_run(node(lambda p: qml.RX(p, 0), remote()))(np.nan)


def test_a_variance_keeps_the_resilience_level():
    from qiskit_aer import AerSimulator
    from qiskit_ibm_runtime import EstimatorV2

    device = qml.device("qiskit.remote", wires=1, backend=AerSimulator(), resilience_level=2)
    plain = qml.QNode(lambda: (qml.expval(Z(0)), qml.var(Z(0)), qml.counts()), device, shots=10)
    with (
        mock.patch.object(EstimatorV2, "run", autospec=True, side_effect=EstimatorV2.run) as run,
        pytest.warns(UserWarning, match="local testing mode"),
    ):
        assert sg.shadow_grouping(plain)() == (1, 0, {"0": 10})
    assert [call.args[0].options.resilience_level for call in run.call_args_list] == [2]


def test_a_job_is_fetched_by_its_id_in_a_new_process(tmp_path):
    from qiskit_aer import AerSimulator
    from qiskit_ibm_runtime import SamplerV2
    from qiskit_ibm_runtime.exceptions import RuntimeJobNotFound

    from pl_shadowgrouping.backends import backend as backends

    submitted, run = {}, SamplerV2.run

    def dropping(sampler, pubs, shots):
        job = run(sampler, pubs, shots=shots)
        submitted[job.job_id()] = job
        return SimpleNamespace(job_id=job.job_id, result=mock.Mock(side_effect=ConnectionError))

    def in_a_new_process(fetch):
        chip = AerSimulator(seed_simulator=1)
        chip.service = SimpleNamespace(job=fetch)
        device = qml.device("qiskit.remote", wires=10, backend=chip)
        energy = node(lambda p: (X(9), qml.Hadamard(0)), device, X(0) + 3 * Z(9) + 0 * Z(1))
        with mock.patch.dict(backends._journals, clear=True):
            return sg.shadow_grouping(energy, checkpoint=tmp_path / "run")(0.0)

    with mock.patch.object(SamplerV2, "run", dropping):
        with pytest.raises(ConnectionError):
            in_a_new_process(None)
        with pytest.raises(ConnectionError):  # the service has lost it, so it is sent again
            in_a_new_process(mock.Mock(side_effect=RuntimeJobNotFound("unknown")))
        assert (in_a_new_process(submitted.get), len(submitted)) == (-2, 2)


def test_rzz_is_never_sent_with_an_open_angle():
    from qiskit.circuit import Parameter
    from qiskit.circuit.library import RZZGate
    from qiskit_ibm_runtime.fake_provider import FakeTorino

    chip = FakeTorino()
    chip.target.add_instruction(RZZGate(Parameter("t")), dict(chip.target["cz"]))
    with unsimulated() as jobs:
        device = qml.device("qiskit.remote", wires=4, backend=chip)
        sg.shadow_grouping(node(heisenberg, device))(GENERIC)
    turns = [step.params[0] for step in circuits_of(jobs)[0].data if step.name == "rzz"]
    assert all(isinstance(turn, float) and 0 <= turn <= np.pi / 2 for turn in turns)


@pytest.mark.parametrize("qubits", [3, 12, 33, 64, 70])
def test_packed_counts_are_those_of_the_samples(qubits):
    from pl_shadowgrouping.readout.outcomes import Outcomes, PackedCounts

    rng = np.random.default_rng(0)
    bits = rng.integers(2, size=(5, qubits), dtype=np.uint8)[rng.integers(5, size=(2, 40))]
    tables = PackedCounts.of_each(np.packbits(bits, axis=2, bitorder="little"), qubits)
    expected = [Counter("".join(map(str, shot)) for shot in shots) for shots in bits]
    assert list(map(dict, tables)) == expected
    ours, plain = (Outcomes.from_counts(c, [None] * 2, qubits).sorted() for c in (tables, expected))
    assert all(map(np.array_equal, vars(ours).values(), vars(plain).values()))
