"""What a job may hold on IBM's service, and how long it takes. The figures are from its guides."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from qiskit.providers import BackendV2
from qiskit_ibm_runtime import IBMBackend, SamplerOptions
from qiskit_ibm_runtime.exceptions import IBMInputValueError
from qiskit_ibm_runtime.utils import validations
from qiskit_ibm_runtime.utils.utils import is_simulator

from ....support.bits import Array
from .compiler import CompiledCircuit
from .twirling import Twirling

_MOST_SHOTS = 10**7
_MOST_INSTRUCTIONS = 26_800_000  # of the control system, on one qubit
_MOST_SECONDS = 3 * 3600
_MOST_PAIRS, _MOST_GATES = 5 * 10**6, {"rz": 3 * 10**7, "sx": 2 * 10**7}  # in one circuit
_WEIGHTS = {"barrier": 0, "rz": 1, "delay": 1, "measure": 10, "reset": 17}
_ONE_QUBIT, _TWO_QUBITS, _INITIALISING = 2, 5, 50
# Our allowance for what the service adds beside each two-qubit gate: a Pauli on either side of it,
# or up to four pulses with their delays.
_TWIRL, _DECOUPLING = 6, 13
_JOB_SECONDS, _LEAST_CIRCUIT_SECONDS = 2.0, 100e-6
_USUAL_REST_SECONDS = 250e-6  # between shots, where a backend does not say
_ROUNDING = 1e-9  # relative; a backend converts its range from microseconds
# Of its time, which a job is planned to take. One that overruns is cancelled, and still billed.
_PLANNED_SHARE = 0.9


class JobUsage(NamedTuple):
    shots: float
    instructions: float
    seconds: float


class CircuitSize(NamedTuple):
    instructions: int  # on its busiest qubit, with what the service adds
    seconds: float


class JobLimits:
    def __init__(
        self,
        backend: BackendV2,
        options: SamplerOptions,
        twirling: Twirling,
        known: WeakKeyDictionary[CompiledCircuit, CircuitSize],
    ) -> None:
        """`known` keeps the sizes of the circuits that have been checked."""
        self._backend, self._options, self._twirling = backend, options, twirling
        self._known = known
        self._seconds = min(options.max_execution_time or _MOST_SECONDS, _MOST_SECONDS)
        self._configuration = getattr(backend, "configuration", lambda: None)()
        self._rest = self._rest_between_shots()

    def _published(self, name: str) -> Any:
        """A backend may have a property itself, or only in its configuration."""
        values = (getattr(source, name, None) for source in (self._backend, self._configuration))
        return next((value for value in values if value is not None), None)

    def _rest_between_shots(self) -> float:
        least, most = self._published("rep_delay_range") or (0.0, math.inf)
        if not isinstance(given := self._options.execution.rep_delay, int | float):
            default = self._published("default_rep_delay")
            return min(max(_USUAL_REST_SECONDS, least), most) if default is None else default
        if not least * (1 - _ROUNDING) <= given <= most * (1 + _ROUNDING):
            raise ValueError(
                f"The device has rep_delay={given:g}, but {self._backend.name} takes from "
                f"{least:g} to {most:g} s. Choose one of those, or leave it out."
            )
        return given

    @property
    def most_shots(self) -> int:
        """The shots of a short circuit that fills a job.

        The user's max_execution_time is a guard on spending, which splitting would get around.
        """
        shot = max(self._rest + _LEAST_CIRCUIT_SECONDS, self._rest / _PLANNED_SHARE)
        in_time = (_MOST_SECONDS - _JOB_SECONDS) // shot
        published = self._published("max_shots") or _MOST_SHOTS
        return int(min(published, _MOST_SHOTS, in_time, self._twirling.most_shots))

    @property
    def shots_per_job(self) -> float:
        return _JOB_SECONDS / (self._rest + _LEAST_CIRCUIT_SECONDS)

    def quick_seconds(self, shots: int) -> float:
        """Return IBM's rule of thumb, for a job whose circuits the plugin compiles."""
        return _JOB_SECONDS + shots * (self._rest + _LEAST_CIRCUIT_SECONDS)

    def seconds(self, job: Sequence[tuple[CompiledCircuit, int]]) -> float:
        return _JOB_SECONDS + sum(n * self._usage(*key).seconds for key, n in Counter(job).items())

    def shots_per_variant(self, compiled: CompiledCircuit, shots: int) -> int:
        return self._twirling.size(shots, _MOST_INSTRUCTIONS // self._size(compiled).instructions)

    def cut(self, circuits: Sequence[tuple[CompiledCircuit, int]]) -> list[list[int]]:
        """Group circuits, given with their shots, into jobs of equal shots that IBM accepts."""
        usages = {circuit: np.array(self._usage(*circuit)) for circuit in dict.fromkeys(circuits)}
        most = _MOST_SHOTS, _MOST_INSTRUCTIONS, _PLANNED_SHARE * (self._seconds - _JOB_SECONDS)
        jobs: dict[int, list[list[int]]] = {}
        held: dict[int, Array] = {}
        for index, circuit in enumerate(circuits):
            shots = circuit[1]
            if shots not in held or (held[shots] + usages[circuit] > most).any():
                jobs.setdefault(shots, []).append([])
                held[shots] = np.zeros(len(most))
            jobs[shots][-1].append(index)
            held[shots] += usages[circuit]
        return [job for own in jobs.values() for job in own]

    def check(self, compiled: CompiledCircuit, shots: int) -> None:
        """Refuse a circuit that no job could hold."""
        usage, counts = self._usage(compiled, shots), compiled.circuit.count_ops()
        too_long = compiled.size > _MOST_PAIRS or any(
            counts.get(name, 0) > most for name, most in _MOST_GATES.items()
        )
        if too_long or usage.instructions > _MOST_INSTRUCTIONS:
            raise ValueError(
                f"One circuit has {compiled.size:,} two-qubit gates, and {usage.instructions:,} "
                "instructions on its busiest qubit, which no job of IBM's may hold. Shorten the "
                "circuit, or twirl it with a lower num_randomizations."
            )
        if shots > self._twirling.most_shots:
            raise ValueError(
                f"One circuit has {shots} shots, but IBM fails a job with more than "
                f"num_randomizations × shots_per_randomization = {self._twirling.most_shots}. "
                "Pass shot_range='auto', or leave one of the two at 'auto'."
            )
        if usage.seconds > (room := self._seconds - _JOB_SECONDS):
            fewer = int(_PLANNED_SHARE * shots * room / usage.seconds)
            split = f", or split the circuit with shot_range=(1, {fewer})" if fewer > 0 else ""
            raise ValueError(
                f"One circuit of {shots} shots takes {usage.seconds + _JOB_SECONDS:.3g} s, but "
                f"IBM ends a job after {self._seconds:g} s. Raise max_execution_time{split}."
            )

    def _usage(self, compiled: CompiledCircuit, shots: int) -> JobUsage:
        size, variants, run = self._size(compiled), 1, shots
        if self._twirling.is_on:
            each = self.shots_per_variant(compiled, shots)
            variants = math.ceil(shots / each)
            run = variants * each
        seconds = run * (self._rest + max(size.seconds, _LEAST_CIRCUIT_SECONDS))
        return JobUsage(run, size.instructions * variants, seconds)

    def _size(self, compiled: CompiledCircuit) -> CircuitSize:
        if compiled not in self._known:
            self._check_by_runtime(compiled)
            self._known[compiled] = self._measured(compiled)
        return self._known[compiled]

    def _check_by_runtime(self, compiled: CompiledCircuit) -> None:
        """Apply the checks that the Sampler makes when it is given a job."""
        backend, circuit = self._backend, compiled.circuit
        try:
            validations.validate_no_dd_with_dynamic_circuits([circuit], self._options)
            if not is_simulator(backend):
                validations.validate_isa_circuits([circuit], backend.target)
            if isinstance(backend, IBMBackend):
                backend.check_faulty(circuit)
        except (IBMInputValueError, ValueError) as error:
            reason = str(error).partition(" Circuits that do not match")[0].strip("'")
            raise ValueError(
                f"{backend.name} would refuse the compiled circuit: {reason} Compile for its own "
                "gates and working qubits: leave out compile_backend, basis_gates and "
                "coupling_map, or change initial_layout."
            ) from error

    def _measured(self, compiled: CompiledCircuit) -> CircuitSize:
        circuit, target = compiled.circuit, self._backend.target
        added = _TWIRL if self._twirling.of_gates else 0
        if self._options.dynamical_decoupling.enable:
            added += _DECOUPLING
        instructions, ends = np.zeros((2, circuit.num_qubits))
        for step in circuit.data:
            qubits = [circuit.find_bit(qubit).index for qubit in step.qubits]
            usual = _ONE_QUBIT if len(qubits) == 1 else _TWO_QUBITS + added
            instructions[qubits] += _WEIGHTS.get(step.name, usual)
            known = target.get(step.name, {})
            duration = getattr(known.get(tuple(qubits)), "duration", None) or 0
            ends[qubits] = ends[qubits].max(initial=0) + duration
        return CircuitSize(int(instructions.max()) + _INITIALISING, float(ends.max()))
