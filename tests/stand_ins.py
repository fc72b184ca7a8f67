"""Devices and providers that run in this process, and that log, limit, misread or fail."""

import json
import re
from contextlib import contextmanager
from types import MappingProxyType, SimpleNamespace
from unittest import mock

import numpy as np
import pennylane as qml


class Paid(qml.devices.Device):
    """A device that only counts. It runs one circuit after another, and may fail at one."""

    def __init__(self, wires=4, seed=0, rates=None, limits=(1, 10**12), engine="default.qubit"):
        super().__init__(wires=wires)
        self._engine = qml.device(engine, wires=wires, seed=seed)
        self._rng, self._limits = np.random.default_rng(seed + 1), limits
        self.rates = None if rates is None else np.broadcast_to(rates, (len(self.wires), 2))
        self.log, self.calls, self.fail_at, self.failure = [], 0, None, ConnectionError

    def preprocess_transforms(self, execution_config=None):
        return (
            self._engine.preprocess_transforms(execution_config) + qml.transforms.broadcast_expand
        )

    def execute(self, circuits, execution_config=None):
        self.calls += 1
        return tuple(map(self._run, circuits))

    def _run(self, tape):
        if len(self.log) == self.fail_at:
            self.fail_at = None
            self.fail()
        assert self._limits[0] <= tape.shots.total_shots <= self._limits[1]
        self.log.append(tape)
        [measurement, *_] = tape.measurements
        if not isinstance(measurement, qml.measurements.CountsMP):
            return self._engine.execute(tape)
        bits = self._engine.execute(tape.copy(measurements=[qml.sample(wires=measurement.wires)]))
        bits = np.reshape(bits, (-1, len(measurement.wires))).astype(np.uint8)
        if self.rates is not None:
            bits ^= (
                self._rng.random(bits.shape)
                < self.rates[self.wires.indices(measurement.wires), bits]
            )
        strings = np.ascontiguousarray(bits + ord("0")).view(f"S{bits.shape[1]}")
        return {
            key.decode(): count
            for key, count in zip(*np.unique(strings, return_counts=True), strict=True)
        }

    def fail(self):
        raise self.failure("the provider is down")

    @property
    def shots_run(self):
        return [tape.shots.total_shots for tape in self.log]


class FakeAws:
    """A QPU of Amazon Braket, whose tasks run on the local simulator."""

    def __init__(self, limits, program_sets):
        from braket.aws import AwsDeviceType
        from braket.devices import LocalSimulator

        self._local = LocalSimulator()
        self.properties = self._local.properties.copy(deep=True)
        self.properties.service.shotsRange = limits
        self.properties.action["braket.ir.openqasm.program"].disabledQubitRewiringSupported = True
        if not program_sets:
            self.properties.action.pop("braket.ir.openqasm.program_set", None)
        self.type, self.name, self.arn = AwsDeviceType.QPU, "Stand-in", "arn:stand-in"
        self.aws_session = mock.Mock()
        self.submissions, self.fail_at, self.retries = [], None, []

    @property
    def tasks(self):
        return [shots for submission in self.submissions for shots in submission]

    def _task(self, circuit, shots, inputs):
        if len(self.tasks) == self.fail_at:
            self.fail_at = None
            return None
        each = getattr(circuit, "shots_per_executable", shots)
        least, most = self.properties.service.shotsRange
        if not least <= each <= most:
            raise ValueError(f"{each} shots are outside the device's range")
        self.submissions[-1] += [each] * (shots // each)
        return self._local.run(circuit, shots=shots, inputs=inputs)

    def run(self, circuit, shots, inputs=None, **_):
        self.submissions.append([])
        if (task := self._task(circuit, shots, inputs)) is None:
            raise ConnectionError("the task failed")
        return task

    def run_batch(self, circuits, shots, inputs, **_):
        self.submissions.append([])
        inputs = inputs or [{}] * len(circuits)
        tasks = [self._task(c, shots, i) for c, i in zip(circuits, inputs, strict=True)]

        def results(fail_unsuccessful, max_retries):
            self.retries.append(max_retries)
            if fail_unsuccessful and None in tasks:
                raise ConnectionError("a task failed")
            return [task and task.result() for task in tasks]

        return SimpleNamespace(results=results, tasks=list(filter(None, tasks)), unsuccessful=[])


class BraketService:
    """What the SDK's own tasks and batches see of Amazon Braket. It outlives any device."""

    def __init__(self):
        self.requests, self.results, self.events = [], [], []
        # By a task's number: errors, each raised once, a status, and a program that fails in a set.
        self.refuses, self.drops, self.states, self.spoils = {}, {}, {}, {}
        self.cuts = set()  # the tasks whose reply is cut short

    def add_braket_user_agent(self, agent):
        pass

    def create_quantum_task(self, **request):
        from braket.default_simulator import StateVectorSimulator
        from braket.schema_common import BraketSchemaBase
        from braket.tasks import GateModelQuantumTaskResult

        if error := self.refuses.pop(number := len(self.requests), None):
            raise error
        program = BraketSchemaBase.parse_raw_schema(request["action"])
        parts = getattr(program, "programs", [program])
        named = [self._renumber(part, request) for part in parts]
        raw = StateVectorSimulator().run(program, shots=request["shots"])
        result = json.loads(raw.json())
        if "resultTypes" in result:  # the local simulator leaves out their values
            result["resultTypes"] = [
                {"type": kind.type.dict(), "value": np.asarray(kind.value, float).tolist()}
                for kind in GateModelQuantumTaskResult.from_object(raw).result_types
            ]
        replies = [part["executableResults"][0] for part in result.get("programResults", ())]
        for reply, qubits in zip(replies or [result], named, strict=True):
            if qubits:  # the reply names the chip's own
                reply["measuredQubits"] = [qubits[k] for k in reply["measuredQubits"]]
                for entry in reply.get("resultTypes", ()):
                    entry["type"]["targets"] = [qubits[k] for k in entry["type"]["targets"]]
        if number in self.spoils:
            from braket.task_result import ProgramSetExecutableFailure

            why = {"failureReason": "QPU went offline", "retryable": True, "category": "DEVICE"}
            failure = ProgramSetExecutableFailure(inputsIndex=0, failureMetadata=why)
            spoilt = result["programResults"][self.spoils[number]]
            spoilt["executableResults"] = [json.loads(failure.json())]
        self.requests.append(request), self.results.append(result), self.events.append("create")
        return f"arn:task/{number}"

    def check(self, source, request):
        """Refuse what the chip would. This one takes anything."""

    def _renumber(self, program, request):
        """The simulator knows no physical qubits. Return those that the program named."""
        self.check(source := program.source, request)
        if qubits := sorted(set(map(int, re.findall(r"\$(\d+)", source)))):
            source = re.sub(r"\$(\d+)", lambda m: f"q[{qubits.index(int(m[1]))}]", source)
            declared = f"OPENQASM 3.0;\nqubit[{len(qubits)}] q;"
            program.source = source.replace("OPENQASM 3.0;", declared)
        return qubits

    def get_quantum_task(self, arn):
        number = int(arn.split("/")[1])
        kind = json.loads(self.requests[number]["action"])["braketSchemaHeader"]["name"]
        return {
            "status": self.states.get(number, "COMPLETED"),
            "failureReason": "QPU went offline",
            "actionMetadata": {"actionType": kind},
            "outputS3Bucket": number,
            "outputS3Directory": "",
        }

    def retrieve_s3_object_body(self, number, _):
        if error := self.drops.pop(number, None):
            raise error
        self.events.append("download")
        text = json.dumps(self.results[number])
        return text[: len(text) // 2] if number in self.cuts else text

    def serve(self, aws):
        from braket.aws import AwsQuantumTask, AwsQuantumTaskBatch

        def run(circuit, s3_destination_folder, **options):
            return AwsQuantumTask.create(self, aws.arn, circuit, ("", ""), **options)

        def run_batch(circuits, s3_destination_folder, max_parallel, max_connections, **options):
            return AwsQuantumTaskBatch(
                self, aws.arn, circuits, ("", ""), max_parallel=1, max_workers=1, **options
            )

        aws.aws_session, aws.run, aws.run_batch = self, run, run_batch


def braket_device(wires, limits=(1, 100_000), program_sets=False, **options):
    from braket.pennylane_plugin import braket_device as plugin

    aws = FakeAws(limits, program_sets)
    with mock.patch.object(plugin, "AwsDevice", return_value=aws):
        return qml.device(
            "braket.aws.qubit", device_arn=aws.arn, wires=wires, shots=1000, **options
        ), aws


class BraketChip(BraketService):
    """A QPU with the native gates, the qubits and the limits that its maker publishes."""

    MAKERS = MappingProxyType(
        {
            "ionq/Forte": (["GPI", "GPI2", "ZZ"], None),
            "ionq/Aria": (["GPI", "GPI2", "MS"], None),
            "iqm/Garnet": (["cz", "prx"], 1),
            "rigetti/Cepheus": (["rx", "rz", "cz"], 0),
            "rigetti/Ankaa": (["rx", "rz", "iswap"], 0),
            "aqt/Ibex": (["prx", "rz", "xx"], None),
        }
    )

    MOST_TURNS = MappingProxyType(
        {"gpi": [1], "gpi2": [1], "prx": [0.5, 1], "ms": [1, 1, 0.25], "zz": [0.25], "xx": [0.25]}
    )

    def __init__(self, maker):
        """Where not all qubits are connected, five stand in a line that starts at `first`."""
        super().__init__()
        self.maker, (self.gates, first) = maker, self.MAKERS[maker]
        self.pairs = [] if first is None else [(k, k + 1) for k in range(first, first + 4)]

    def device(self, wires, program_sets=False, **options):
        from braket.pennylane_plugin import braket_device as plugin

        aws = FakeAws((1, 5000), program_sets)
        aws.arn = f"arn:stand-in/{self.maker}"
        action = aws.properties.action["braket.ir.openqasm.program"]
        action.disabledQubitRewiringSupported, action.supportedPragmas = False, ["verbatim"]
        graph = {str(a): [str(b)] for a, b in self.pairs}
        connectivity = SimpleNamespace(fullyConnected=not graph, connectivityGraph=graph)
        vars(aws.properties).update(
            paradigm=SimpleNamespace(nativeGateSet=self.gates, connectivity=connectivity),
            provider=SimpleNamespace(
                errorMitigation={"Debias": SimpleNamespace(minimumShots=2500)}
            ),
        )
        self.serve(aws)
        with mock.patch.object(plugin, "AwsDevice", return_value=aws):
            return qml.device(
                "braket.aws.qubit",
                wires=wires,
                device_arn=aws.arn,
                shots=1000,
                poll_interval_seconds=0.001,
                **options,
            )

    def check(self, source, request):
        if "Debias" in request.get("deviceParameters", "") and request["shots"] < 2500:
            raise ValueError("Debiasing needs 2500 shots.")
        for name, angles, qubits in self.boxed(source):
            fits = any(set(qubits) <= set(pair) for pair in self.pairs or [qubits])
            if name not in map(str.lower, self.gates) or not fits or not self._takes(name, angles):
                raise ValueError(f"{name}({angles}) on {qubits} is not native to {self.maker}.")

    def _takes(self, name, angles):
        values = [float(angle) for angle in angles.split(",") if angle]
        if name == "rx":
            return abs(values[0]) in (np.pi / 2, np.pi)
        most = self.MOST_TURNS.get(name, ())
        return all(0 <= v <= 2 * np.pi * turns for v, turns in zip(values, most, strict=False))

    @staticmethod
    def boxed(source):
        box = source.partition("box{")[2].partition("}")[0]
        return [
            (name, angles, list(map(int, re.findall(r"\d+", qubits))))
            for name, angles, qubits in re.findall(r"(\w+)(?:\((.*)\))? (.*);", box)
        ]


@contextmanager
def sampler_jobs():
    """Yield the list of each SamplerV2 job's sampler, circuits and shots."""
    from qiskit_ibm_runtime import SamplerV2

    jobs, run = [], SamplerV2.run

    def logged(sampler, pubs, shots=None):
        jobs.append(SimpleNamespace(sampler=sampler, circuits=pubs, shots=shots))
        return run(sampler, pubs, shots=shots)

    with mock.patch.object(SamplerV2, "run", autospec=True, side_effect=logged):
        yield jobs


_IONQ_GATES = {"x": qml.X, "y": qml.Y, "z": qml.Z, "h": qml.H, "s": qml.S, "cnot": qml.CNOT}
_IONQ_GATES |= {"rx": qml.RX, "ry": qml.RY, "rz": qml.RZ, "t": qml.T}


def native_to_ionq(gate):
    """The matrices of IonQ's guide to native gates, whose angles are in turns."""

    def axis(phase):
        return np.array([[0, np.exp(-2j * np.pi * phase)], [np.exp(2j * np.pi * phase), 0]])

    if gate["gate"] == "ms":
        half, pair = np.pi * gate["angle"], np.kron(*map(axis, gate["phases"]))
        return qml.QubitUnitary(
            np.cos(half) * np.eye(4) - 1j * np.sin(half) * pair, gate["targets"]
        )
    matrix = axis(gate["phase"])
    if gate["gate"] == "gpi2":
        matrix = (np.eye(2) - 1j * matrix) / np.sqrt(2)
    return qml.QubitUnitary(matrix, gate["target"])


@contextmanager
def ionq_service(distort=lambda histogram: histogram):
    """Yield the list of jobs. Each is answered with frequencies, or exact ones if it is ideal."""
    from pennylane_ionq import api_client

    jobs, rng = [], np.random.default_rng(0)

    def histogram(gates, job):
        qubits, operations = job["input"]["qubits"], []
        for gate in gates:
            if "phase" in gate or "phases" in gate:
                operations.append(native_to_ionq(gate))
                continue
            wires = [gate[role] for role in ("control", "target") if role in gate]
            angles = [gate["rotation"]] if "rotation" in gate else []
            operations.append(_IONQ_GATES[gate["gate"]](*angles, wires=wires))
        tape = qml.tape.QuantumScript(operations, [qml.probs(wires=range(qubits)[::-1])])
        values = qml.device("default.qubit", wires=qubits).execute(tape)
        if job["backend"] != "simulator" or "noise" in job:
            values = rng.multinomial(job["shots"], values) / job["shots"]
        mitigation = job.get("settings", {}).get("error_mitigation", {})
        job["is_debiased"] = job["shots"] >= 500 and mitigation.get(
            "debiasing", "qpu" in job["backend"]
        )
        return distort({str(state): value for state, value in enumerate(values) if value})

    def answer(content):
        return SimpleNamespace(status_code=200, json=lambda: content)

    class Client:
        def __init__(self, **_):
            pass

        def post(self, path, job):
            jobs.append(json.loads(json.dumps(job, default=float)))
            return answer({"id": "job", "status": "completed"})

        def get(self, path, params=None):
            if not path.endswith("results"):
                urls = {"probabilities": {"url": "results"}}
                return answer({"id": "job", "status": "completed", "results": urls})
            job = jobs[-1]
            if "circuits" not in job["input"]:
                return answer(histogram(job["input"]["circuit"], job))
            return answer(
                {
                    str(k): histogram(c["circuit"], job)
                    for k, c in enumerate(job["input"]["circuits"])
                }
            )

    with mock.patch.object(api_client, "APIClient", Client):
        yield jobs
