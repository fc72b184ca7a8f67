"""What a job may hold on IBM's service, and how long it takes. The figures are from its guides."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from qiskit.providers import BackendV2

from .compiler import CompiledCircuit

MOST_SHOTS = 10**7
_MOST_INSTRUCTIONS = 26_800_000  # of the control system, on one qubit
_MOST_SECONDS = 3 * 3600
_MOST_PAIRS, _MOST_GATES = 5 * 10**6, {"rz": 3 * 10**7, "sx": 2 * 10**7}  # in one circuit
_WEIGHTS = {"barrier": 0, "rz": 1, "delay": 1, "measure": 10, "reset": 17}
_ONE_QUBIT, _TWO_QUBITS, _INITIALISING = 2, 5, 50
# Our allowance for what the service adds beside each two-qubit gate: a Pauli on either side of it,
# or up to four pulses with their delays.
_TWIRL, _DECOUPLING = 6, 13
_JOB_SECONDS, _REST_SECONDS, _LEAST_CIRCUIT_SECONDS = 2.0, 250e-6, 100e-6


class JobUsage(NamedTuple):
    shots: float
    instructions: float
    seconds: float


def quick_seconds(shots: int) -> float:
    """Return IBM's rule of thumb, for a job whose circuits the plugin compiles."""
    return _JOB_SECONDS + shots * (_REST_SECONDS + _LEAST_CIRCUIT_SECONDS)


class JobLimits:
    def __init__(self, backend: BackendV2, options: dict[str, Any], memory: dict[str, Any]) -> None:
        """`options` are the sampler's, as nested dicts of those that are set."""
        self._backend, self._options = backend, options
        self._known = memory.setdefault("loads", WeakKeyDictionary())
        seconds = min(options.get("max_execution_time") or _MOST_SECONDS, _MOST_SECONDS)
        self._most = JobUsage(MOST_SHOTS, _MOST_INSTRUCTIONS, seconds - _JOB_SECONDS)

    def cut(self, circuits: Sequence[tuple[CompiledCircuit, int]]) -> list[list[int]]:
        """Group circuits, given with their shots, into jobs of equal shots that IBM accepts."""
        loads = {circuit: np.array(self._checked(*circuit)) for circuit in dict.fromkeys(circuits)}
        jobs: dict[int, list[list[int]]] = {}
        held: dict[int, Any] = {}
        for index, circuit in enumerate(circuits):
            shots = circuit[1]
            if shots not in held or (held[shots] + loads[circuit] > self._most).any():
                jobs.setdefault(shots, []).append([])
                held[shots] = 0
            jobs[shots][-1].append(index)
            held[shots] = held[shots] + loads[circuit]
        return [job for own in jobs.values() for job in own]

    def seconds(self, job: Sequence[tuple[CompiledCircuit, int]]) -> float:
        return _JOB_SECONDS + sum(n * self._load(*key).seconds for key, n in Counter(job).items())

    def _checked(self, compiled: CompiledCircuit, shots: int) -> JobUsage:
        load, counts = self._load(compiled, shots), compiled.circuit.count_ops()
        too_long = compiled.size > _MOST_PAIRS or any(
            counts.get(name, 0) > most for name, most in _MOST_GATES.items()
        )
        if too_long or load.instructions > self._most.instructions:
            raise ValueError(
                f"One circuit has {compiled.size:,} two-qubit gates, and {load.instructions:,} "
                "instructions on its busiest qubit, which no job of IBM's may hold. Shorten the "
                "circuit, or twirl it fewer times."
            )
        if load.seconds > self._most.seconds:
            raise ValueError(
                f"One circuit of {shots} shots takes {load.seconds + _JOB_SECONDS:.3g} s, but "
                f"IBM ends a job after {self._most.seconds + _JOB_SECONDS:g} s. Raise "
                "max_execution_time, or split the circuit with shot_range=(1, fewer)."
            )
        return load

    def _load(self, compiled: CompiledCircuit, shots: int) -> JobUsage:
        if compiled not in self._known:
            self._known[compiled] = self._measured(compiled)
        instructions, pairs, duration = self._known[compiled]
        options = self._options
        added = _TWIRL * bool(options.get("twirling", {}).get("enable_gates"))
        added += _DECOUPLING * bool(options.get("dynamical_decoupling", {}).get("enable"))
        busiest = int((instructions + added * pairs).max()) + _INITIALISING
        rest = options.get("execution", {}).get("rep_delay", _REST_SECONDS)
        seconds = shots * (rest + max(duration, _LEAST_CIRCUIT_SECONDS))
        return JobUsage(shots, busiest * self._randomizations(shots), seconds)

    def _measured(self, compiled: CompiledCircuit) -> tuple[Any, Any, float]:
        """Return each qubit's instructions and two-qubit gates, and the circuit's duration."""
        circuit, target = compiled.circuit, self._backend.target
        instructions, pairs, ends = np.zeros((3, circuit.num_qubits))
        for step in circuit.data:
            qubits = [circuit.find_bit(qubit).index for qubit in step.qubits]
            weight = _WEIGHTS.get(step.name, _ONE_QUBIT if len(qubits) == 1 else _TWO_QUBITS)
            instructions[qubits] += weight
            pairs[qubits] += weight == _TWO_QUBITS
            known = target.get(step.name, {})
            duration = getattr(known.get(tuple(qubits)), "duration", None) or 0
            ends[qubits] = ends[qubits].max(initial=0) + duration
        return instructions, pairs, float(ends.max())

    def _randomizations(self, shots: int) -> int:
        """Return how many circuits twirling makes of one."""
        twirling = self._options.get("twirling", {})
        if not twirling.get("enable_gates") and not twirling.get("enable_measure"):
            return 1
        count = twirling.get("num_randomizations", "auto")
        each = twirling.get("shots_per_randomization", "auto")
        if count != "auto":
            return count
        return math.ceil(shots / (max(64, math.ceil(shots / 32)) if each == "auto" else each))
