"""IBM's service in this process, with the rules that it publishes."""

import copy
import json
import math
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np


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


class JobAccepted(Exception):
    """The client's checks have passed, and it would now contact the service."""


def fractional_torino():
    """Return the client's own backend class with rzz and rx, on a service that takes no job."""
    from qiskit_ibm_runtime import IBMBackend, fake_provider
    from qiskit_ibm_runtime.utils.backend_decoder import configuration_from_server_data

    stored = Path(fake_provider.__file__).parent / "backends" / "torino"
    configuration = json.loads((stored / "conf_torino.json").read_bytes())
    properties = json.loads((stored / "props_torino.json").read_bytes())
    gates = {gate["name"]: gate for gate in configuration["gates"]}
    for name, model in {"rzz": "cz", "rx": "sx"}.items():
        configuration["gates"].append(gates[model] | {"name": name, "parameters": ["theta"]})
        for field in ("basis_gates", "supported_instructions"):
            configuration[field].append(name)
    backend = IBMBackend(
        configuration_from_server_data(configuration, use_fractional_gates=True),
        SimpleNamespace(_run=mock.Mock(side_effect=JobAccepted)),
        SimpleNamespace(backend_properties=lambda *_, **__: copy.deepcopy(properties)),
    )
    backend.options.use_fractional_gates = True
    return backend
