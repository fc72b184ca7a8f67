"""qiskit.remote. Our circuits go to SamplerV2 directly, many in a job, each bit with its qubit.

The plugin would send each as a job of its own, and misreads wires that are not ``range(n)``.
"""

from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript
from pennylane_qiskit import qiskit_device

from ...planning.limits import ShotRange
from ...readout.circuits import Circuit
from ...readout.rates import Calibration
from ...support import private
from ...support.checks import warn
from ..general import Item, Provider, Ready, counting, with_equal_shots
from .qiskit_aer import backend_name
from .qiskit_layout import Compiler

_JOB_SHOTS = 10**7  # IBM's limit
_ESTIMATOR_ONLY = ("resilience_level", "resilience", "default_precision", "seed_estimator")


class QiskitRemote(Provider):
    shares_jobs = repeats_freely = True

    @property
    def name(self) -> str:
        return f"qiskit.remote ({backend_name(self.device.backend)})"

    @property
    def shot_range(self) -> ShotRange:
        configuration = getattr(self.device.backend, "configuration", lambda: None)()
        return ShotRange(
            1, min(getattr(configuration, "max_shots", None) or _JOB_SHOTS, _JOB_SHOTS)
        )

    @cached_property
    def _index(self) -> dict[Hashable, int]:
        """The circuit's qubit for each wire: its label, as in the plugin, or else its place."""
        wires = self.device.wires
        return {w: w if set(wires) == set(range(len(wires))) else k for k, w in enumerate(wires)}

    @cached_property
    def _plugin(self) -> Any:
        """The device with wires that it reads rightly, and options that the sampler takes."""
        twin = private.with_wires(self.device, range(len(self.device.wires)))
        twin._kwargs = {k: v for k, v in twin._kwargs.items() if k not in _ESTIMATOR_ONLY}
        return twin

    def qubits(self, wires: Sequence[Hashable]) -> tuple[int, ...]:
        return Compiler(self._plugin, None, self.memory).good_qubits(
            [self._index[wire] for wire in wires]
        )

    def _check_qubits(self, calibration: Calibration) -> None:
        """Any wire may use any calibrated qubit, since each circuit says which ones it read."""

    def jobs(self, shots: Sequence[Any], apart: bool = False) -> list[list[int]]:
        return with_equal_shots(shots, _JOB_SHOTS)

    def prepare(
        self, items: Sequence[Item], config: Any, qubits: Sequence[int] | None
    ) -> list[Ready]:
        pipeline = self.device.preprocess_transforms(counting(config))
        compiler, prepared = Compiler(self._plugin, qubits, self.memory), []

        def decomposed(tape: QuantumScript) -> tuple[list[QuantumScript], Any]:
            tapes, finish = pipeline([tape])
            return [qml.map_wires(tape, self._index)[0][0] for tape in tapes], finish

        for item in items:
            if isinstance(item, QuantumScript):
                prepared.append(Ready(item, *decomposed(item)))
            else:
                measured = [self._index[wire] for wire in item.wires]
                compiled = compiler.circuit(item, measured, lambda tape: decomposed(tape)[0][0])
                prepared.append(Ready(item, [compiled], tuple))
        if qubits is None and prepared:
            self._mention_mitigation()
        return prepared

    def _mention_mitigation(self) -> None:
        if self.device._kwargs.get("resilience_level") != 0 and not self.memory.get("told"):
            self.memory["told"] = True
            warn(
                "On qiskit.remote, a plain expval goes to the Estimator, which mitigates readout "
                "errors by default. shadow_grouping uses the Sampler, which has no "
                "resilience_level. To correct the readout, pass calibration=sg.calibrate(device)."
            )

    def execute(self, job: Sequence[Ready], config: Any) -> Iterator[tuple[int, Any]]:
        plugin, first = self._plugin, job[0].item
        if not isinstance(first, Circuit):
            for place, ready in enumerate(job):  # each is a job of the plugin's
                yield place, next(Provider(plugin, self.memory).execute([ready], config))[1]
            return
        sampler = qiskit_device.Sampler(mode=self.device.session or plugin.backend)
        sampler.options.update(**plugin._kwargs)
        seeds = (
            sampler.options.simulator.seed_simulator,
            getattr(plugin.backend.options, "seed_simulator", None),
        )
        for seed in [seed for seed in seeds if isinstance(seed, int)][:1]:
            tapes = [first.tape(), [(ready.item.setting, ready.item.shots) for ready in job]]
            sampler.options.simulator.seed_simulator = self.fresh_seed(seed, tapes)
        results = sampler.run([ready.tapes[0].circuit for ready in job], shots=first.shots).result()
        finished = []
        for ready, result in zip(job, results, strict=True):
            counts = {bits[::-1]: n for bits, n in result.join_data().get_counts().items()}
            finished.append((counts, np.array(ready.tapes[0].qubits)))
        yield from enumerate(finished)
        self._track(job, finished)

    def _track(self, job: Sequence[Ready], finished: list[Any]) -> None:
        tracker = self.device.tracker
        if tracker.active:
            tracker.update(batches=1)
            tracker.record()
            for ready, (counts, _) in zip(job, finished, strict=True):
                specs = ready.tapes[0].state.specs
                shots, resources = ready.item.shots, specs["resources"]
                tracker.update(
                    executions=1,
                    results=counts,
                    shots=shots,
                    resources=resources,
                    errors=specs["errors"],
                )
                tracker.record()


PROVIDER = QiskitRemote
