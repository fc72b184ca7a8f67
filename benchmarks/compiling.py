"""What a gradient costs on qiskit.remote before it reaches the QPU. Nothing is simulated.

``python -m benchmarks.compiling LiH`` prints one row as JSON. It uses only public names, so that it
also measures another version of the package that is ahead on the path.
"""

import json
import re
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pennylane as qml

import pl_shadowgrouping as sg

from . import circuits

SHOTS = 100_000
HEADER = [
    "molecule",
    *("circuits", "transpilations", "least CZ", "most CZ"),
    *("first step, s", "next step, s", "peak memory, MB", "payload, MB"),
]
_ENCODED = 20  # the most PUBs of a job that are encoded; the others count as their mean


class Service:
    """Answers with random bits, which are the most work to count."""

    def __init__(self, width):
        self.jobs, self.seconds = [], 0.0
        self._width, self._rng = width, np.random.default_rng(0)

    def run(self, pubs, shots):
        from qiskit.primitives.containers.sampler_pub import SamplerPub

        start = time.process_time()
        pubs = [SamplerPub.coerce(pub, shots) for pub in pubs]
        results, name = list(map(self._answer, pubs)), str(len(self.jobs))
        self.jobs.append(pubs)
        self.seconds += time.process_time() - start
        return SimpleNamespace(job_id=lambda: name, result=lambda: results)

    def _answer(self, pub):
        from qiskit.primitives import BitArray, DataBin, SamplerPubResult

        whole, rest = divmod(self._width, 8)
        limits = [2**rest] * bool(rest) + [256] * whole
        array = self._rng.integers(0, limits, (*pub.shape, pub.shots, len(limits)), np.uint8)
        return SamplerPubResult(DataBin(c=BitArray(array, self._width), shape=pub.shape))

    def payload(self):
        from qiskit_ibm_runtime import RuntimeEncoder

        samples = [(len(pubs), pubs[:_ENCODED]) for pubs in self.jobs]
        return sum(len(json.dumps(s, cls=RuntimeEncoder)) * n / len(s) for n, s in samples)


def _problem(molecule):
    ansatz = circuits.demo_molecule(molecule)
    state, *excitations = qml.tape.make_qscript(ansatz.prepare)(ansatz.params)
    return ansatz.hamiltonian, state, excitations, ansatz.params


def _peak_megabytes():
    """Linux's figure for this program alone; getrusage would count its parent too."""
    status = Path("/proc/self/status")
    found = re.search(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else None
    return int(found[1]) * 1024 / 1e6 if found else float("nan")


def measure(molecule):
    """Take two steps of ``qml.grad`` on FakeTorino. Counts and payload are those of the second."""
    from qiskit.transpiler import StagedPassManager
    from qiskit_ibm_runtime import SamplerV2
    from qiskit_ibm_runtime.fake_provider import FakeTorino

    with ProcessPoolExecutor(1) as pool:  # the exact ground energy takes more memory than the rest
        hamiltonian, state, excitations, params = pool.submit(_problem, molecule).result()
    width = len(state.wires)

    @sg.shadow_grouping
    @qml.qnode(qml.device("qiskit.remote", wires=width, backend=FakeTorino()), shots=SHOTS)
    def energy(angles):
        qml.apply(state)
        for gate, angle in zip(excitations, angles, strict=True):
            type(gate)(angle, gate.wires)
        return qml.expval(hamiltonian)

    seconds = []
    for step in range(2):
        service, start = Service(width), time.process_time()
        with (
            mock.patch.object(SamplerV2, "run", service.run),
            mock.patch.object(
                StagedPassManager, "run", autospec=True, side_effect=StagedPassManager.run
            ) as transpiler,
        ):
            qml.grad(energy)(qml.numpy.array(params + 0.01 * step))
        seconds.append(time.process_time() - start - service.seconds)
    peak = _peak_megabytes()
    pubs = [pub for job in service.jobs for pub in job]
    sizes = [pub.circuit.count_ops()["cz"] for pub in pubs]
    counts = [sum(pub.size for pub in pubs), transpiler.call_count, min(sizes), max(sizes)]
    return [*counts, *seconds, peak, service.payload() / 1e6]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(measure(sys.argv[1])))
