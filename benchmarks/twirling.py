"""Error bars under twirling, on a stand-in that follows the rules which IBM publishes."""

import copy
import math
from contextlib import contextmanager
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pennylane as qml

import pl_shadowgrouping as sg

SHOTS, TURN, MISREADS = 100_000, 0.05, (0.01, 0.06)
CASES = {
    "gates": {"enable_gates": True},
    "gates, 32 variants": {"enable_gates": True, "num_randomizations": 32},
    "measurements": {"enable_measure": True},
    "measurements, 32 variants": {"enable_measure": True, "num_randomizations": 32},
    "both": {"enable_gates": True, "enable_measure": True},
}
HEADER = ["twirled", "runs", "bias", "spread", "std_error", "bound", "misses"]


def variant_sizes(twirling, shots):
    """Follow the documentation of TwirlingOptions, and fail as the service does."""
    if twirling.enable_gates is not True and twirling.enable_measure is not True:
        return [shots]
    count, each = (
        value if isinstance(value, int) else None
        for value in (twirling.num_randomizations, twirling.shots_per_randomization)
    )
    each = each or (math.ceil(shots / count) if count else max(64, math.ceil(shots / 32)))
    if count and count * each < shots:
        raise ValueError(f"{shots} shots are more than {count} variants of {each} hold")
    return np.diff(np.minimum(np.arange(0, shots + each, each), shots)).tolist()


class TwirlingService:
    """Runs small circuits with a coherent ZZ error after each pair's gate, and biased readout."""

    def __init__(self, turn=0.0, misreads=(0.0, 0.0), seed=0):
        self.turn, self.misreads, self.jobs = turn, np.array(misreads), []
        self._rng = np.random.default_rng(seed)
        self.spoil = lambda reply: reply

    def probabilities(self, circuit, variants, twirled):
        """(variants, outcomes). Without `variants`, the mean over all draws of the twirl."""
        from qiskit.quantum_info import Operator

        steps = [step for step in circuit.data if step.name != "barrier"]
        read = sorted((circuit.find_bit(s.clbits[0]).index, s.qubits[0]) for s in steps if s.clbits)
        used = list(dict.fromkeys([q for _, q in read] + [q for s in steps for q in s.qubits]))
        pairs = sum(len(step.qubits) == 2 for step in steps)
        # A Pauli before and after the gate turns ZZ into −ZZ in half of the draws.
        if variants is None:
            signs = 1 - 2 * (np.arange(2**pairs)[:, None] >> np.arange(pairs) & 1)
        else:
            signs = self._rng.choice([1, -1], (variants, pairs)) if twirled else np.ones((1, pairs))
        states, signs = np.zeros((len(signs), 2 ** len(used)), complex), iter(signs.T)
        states[:, 0] = 1
        identity, bits = Operator(np.eye(states.shape[1])), np.arange(states.shape[1])
        for step in (step for step in steps if not step.clbits):
            places = [used.index(qubit) for qubit in step.qubits]
            states = states @ identity.compose(Operator(step.operation), places).data.T
            if len(places) == 2:
                parities = 1 - 2 * ((bits >> places[0] ^ bits >> places[1]) & 1)
                states = states * np.exp(-0.5j * self.turn * np.outer(next(signs), parities))
        chances = (abs(states) ** 2).reshape(len(states), -1, 2 ** len(read)).sum(axis=1)
        return chances.mean(axis=0) if variants is None else chances

    def _shots(self, circuit, twirling, shots):
        sizes, rng, width = variant_sizes(twirling, shots), self._rng, circuit.num_clbits
        chances = self.probabilities(circuit, len(sizes), twirling.enable_gates is True)
        owners = np.repeat(np.arange(len(sizes)), sizes)
        ends = np.cumsum(chances, axis=1)[owners % len(chances), :-1]
        bits = (rng.random((shots, 1)) > ends).sum(axis=1)[:, None] >> np.arange(width) & 1
        flips = rng.integers(0, 2 if twirling.enable_measure is True else 1, (len(sizes), width))
        bits ^= rng.random(bits.shape) < self.misreads[bits ^ flips[owners]]
        return (bits @ 2 ** np.arange(width)).astype(np.uint8)[:, None]

    def _run(self, sampler, pubs, shots):
        from qiskit.primitives import BitArray, DataBin, SamplerPubResult

        twirling, reply = copy.copy(sampler.options.twirling), []
        for circuit, rows in pubs:
            drawn = [self._shots(circuit.assign_parameters(row), twirling, shots) for row in rows]
            array = BitArray(np.array(drawn), circuit.num_clbits)
            reply.append(SamplerPubResult(DataBin(c=array, shape=array.shape)))
        name = f"job{len(self.jobs)}"
        job = SimpleNamespace(pubs=pubs, shots=shots, twirling=twirling, job_id=lambda: name)
        job.result = lambda: self.spoil(reply)
        self.jobs.append(job)
        return job

    def job(self, name):
        return self.jobs[int(name.removeprefix("job"))]

    @property
    def paid(self):
        return sum(job.shots * len(rows) for job in self.jobs for _, rows in job.pubs)

    @contextmanager
    def serving(self):
        from qiskit_ibm_runtime import SamplerV2

        with mock.patch.object(
            SamplerV2, "run", lambda *args, **kwargs: self._run(*args, **kwargs)
        ):
            yield self


def layers(device, shots, *operators):
    def circuit():
        for first, second in [(1.2, 0.9), (0.7, 0.8), (1.0, 0.4)]:
            qml.RY(first, 0), qml.RX(second, 1), qml.CNOT([0, 1]), qml.RX(second, 0)
        values = [qml.expval(operator) for operator in operators or [qml.Z(0) + qml.Z(1)]]
        return values if len(values) > 1 else values[0]

    return qml.QNode(circuit, device, shots=shots)


def twirled_mean(service):
    """Return the exact mean of Z + Z over all draws, for the circuit of the last job."""
    [(circuit, rows)] = service.jobs[-1].pubs
    return service.probabilities(circuit.assign_parameters(rows[0]), None, True) @ [2, 0, 0, -2]


def error_bars(bench, case):
    """Twirled measurements get a calibration of their own in every run. Errors are in 10⁻³."""
    from qiskit_ibm_runtime.fake_provider import FakeManilaV2

    twirling, runs = CASES[case], bench.size(200, 4)
    options = {"twirling": twirling, "resilience_level": 0, "optimization_level": 0}
    device = qml.device("qiskit.remote", wires=2, backend=FakeManilaV2(), **options)
    is_misread, node = "enable_measure" in twirling, layers(device, SHOTS)
    turn = TURN if "enable_gates" in twirling else 0.0
    with TwirlingService(turn, MISREADS if is_misread else (0, 0), seed=7).serving() as service:
        calibrations = (sg.calibrate(device, SHOTS) if is_misread else None for _ in range(runs))
        results = [sg.estimate(node, calibration=calibration)() for calibration in calibrations]
    errors = np.array([result.value for result in results]) - twirled_mean(service)
    sigmas, bounds = np.transpose([(result.std_error, result.error_bound) for result in results])
    figures = errors.mean(), errors.std(ddof=1), np.sqrt(np.mean(sigmas**2)), bounds.mean()
    return [runs, *(1e3 * figure for figure in figures), int((abs(errors) > bounds).sum())]
