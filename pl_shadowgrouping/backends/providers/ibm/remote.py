"""qiskit.remote. Our circuits go to SamplerV2 directly, many in a job, each bit with its qubit.

The plugin would send each as a job of its own, and misreads wires that are not ``range(n)``.
"""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import asdict
from functools import cached_property
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript
from pennylane_qiskit import qiskit_device
from qiskit.providers import BackendV2
from qiskit_ibm_runtime import SamplerOptions, exceptions
from qiskit_ibm_runtime.fake_provider.local_runtime_job import LocalRuntimeJob
from qiskit_ibm_runtime.options.utils import remove_dict_unset_values, remove_empty_dict

from ....circuits.amplification import split_scale
from ....circuits.energy import ExtraGates
from ....planning.limits import ShotRange
from ....readout.circuits import Circuit, readout_gates
from ....readout.outcomes import PackedCounts
from ....readout.rates import Calibration
from ....support import private
from ....support.checks import warn
from ....support.versions import tracked_specs
from ...general import Item, JobFailedError, PreparedItem, Receipt, counting
from .common import QiskitProvider, noise_errors, noise_name
from .compiler import BoundCircuit, CompiledCircuit, values_of
from .limits import MOST_SHOTS, JobLimits, quick_seconds

_ENDED = (
    exceptions.RuntimeJobFailureError,
    exceptions.RuntimeJobMaxTimeoutError,
    exceptions.RuntimeJobNotFound,
    exceptions.RuntimeInvalidStateError,
)
_TWIRLING = {"gate": "enable_gates", "measurement": "enable_measure"}
_ESTIMATED = (qml.measurements.ExpectationMP, qml.measurements.VarianceMP)
_ESTIMATOR_ONLY = ("resilience_level", "resilience", "default_precision", "seed_estimator")


class RuntimeProvider(QiskitProvider):
    shares_jobs = repeats_freely = True
    _is_corrected = False  # whether the circuits last prepared have a calibration

    @property
    def name(self) -> str:
        return f"qiskit.remote ({self._backend_name})"

    @property
    def conditions(self) -> str:
        given = noise_errors(self._set_options.get("simulator", {}).get("noise_model"))
        twirling = self._set_options.get("twirling", {})
        twirled = [f"{kind} twirling" for kind, name in _TWIRLING.items() if twirling.get(name)]
        return ", ".join(filter(None, [noise_name(given or self._errors), *twirled]))

    @property
    def shot_range(self) -> ShotRange:
        configuration = getattr(self.device.backend, "configuration", lambda: None)()
        return ShotRange(
            1, min(getattr(configuration, "max_shots", None) or MOST_SHOTS, MOST_SHOTS)
        )

    @property
    def extra_gates(self) -> ExtraGates:
        return "never"

    @cached_property
    def _index(self) -> dict[Hashable, int]:
        """The circuit's qubit for each wire: its label, as in the plugin, or else its place."""
        wires = self.device.wires
        return {w: w if set(wires) == set(range(len(wires))) else k for k, w in enumerate(wires)}

    @cached_property
    def _plugin(self) -> Any:
        """The device with wires that it reads rightly."""
        return private.with_wires(self.device, range(len(self.device.wires)))

    @cached_property
    def _sampler_options(self) -> dict[str, Any]:
        return {k: v for k, v in self.device._kwargs.items() if k not in _ESTIMATOR_ONLY}

    @cached_property
    def _set_options(self) -> dict[str, Any]:
        """The sampler's options as nested dicts, however they were given. Wrong ones raise."""
        options = SamplerOptions()
        options.update(**self._sampler_options)
        nested = asdict(options)
        remove_dict_unset_values(nested)
        remove_empty_dict(nested)
        return nested

    @property
    def _transpiler(self) -> tuple[BackendV2, dict[str, Any]]:
        return self.device.compile_backend, self.device._transpile_args

    @cached_property
    def _limits(self) -> JobLimits:
        return JobLimits(self.device.backend, self._set_options, self.memory)

    def _with_wires(self, wires: qml.wires.Wires) -> qml.devices.Device:
        return private.with_wires(self.device, wires)

    def _check_qubits(self, calibration: Calibration) -> None:
        """Any wire may use any calibrated qubit, since each circuit says which ones it read."""

    def jobs(self, prepared: Sequence[PreparedItem], apart: bool = False) -> list[list[int]]:
        if not prepared or not isinstance(prepared[0].item, Circuit):
            return [[place] for place in range(len(prepared))]
        return self._limits.cut(_with_shots(prepared))

    def seconds(self, job: Sequence[PreparedItem]) -> float | None:
        if isinstance(job[0].item, Circuit):
            return self._limits.seconds(_with_shots(job))
        return sum(quick_seconds(t.shots.total_shots or 0) for ready in job for t in ready.tapes)

    def prepare(
        self, items: Sequence[Item], config: Any, qubits: Sequence[int] | None
    ) -> list[PreparedItem]:
        pipeline = self.device.preprocess_transforms(counting(config))
        rows = iter(self._rows([i for i in items if isinstance(i, Circuit)], config, qubits))
        prepared = []
        for item in items:
            if isinstance(item, Circuit):
                prepared.append(PreparedItem(item, [next(rows)], tuple))
            else:
                tapes, finish = pipeline([item])
                renamed = [qml.map_wires(tape, self._index)[0][0] for tape in tapes]
                prepared.append(PreparedItem(item, renamed, finish))
        self._is_corrected = qubits is not None
        return prepared

    def _mention_mitigation(self) -> None:
        if self.device._kwargs.get("resilience_level") != 0 and not self.memory.get("told"):
            self.memory["told"] = True
            warn(
                "On qiskit.remote, a plain expval goes to the Estimator, which mitigates readout "
                "errors by default. shadow_grouping uses the Sampler, which has no "
                "resilience_level. To correct the readout, pass calibration=sg.calibrate(device)."
            )

    def submit(self, tapes: tuple[QuantumScript, ...], config: Any) -> Sequence[Any]:
        """Run the user's other measurements, each with the options that its primitive takes."""
        results = []
        for tape in tapes:
            first = tape.measurements[0]
            is_estimated = isinstance(first, _ESTIMATED) and first.obs.pauli_rep
            self._plugin._kwargs = self.device._kwargs if is_estimated else self._sampler_options
            results += self._plugin.execute((tape,), config)
        return results

    def start(self, job: Sequence[PreparedItem], config: Any) -> Receipt | None:
        first = job[0].item
        if not isinstance(first, Circuit):
            return None
        if not self._is_corrected:
            self._mention_mitigation()
        sampler = qiskit_device.Sampler(mode=self.device.session or self.device.backend)
        sampler.options.update(**self._sampler_options)
        seeds = (
            sampler.options.simulator.seed_simulator,
            getattr(self.device.backend.options, "seed_simulator", None),
        )
        for seed in [seed for seed in seeds if isinstance(seed, int)][:1]:
            readouts = repr([(ready.item.setting, ready.item.shots) for ready in job])
            sampler.options.simulator.seed_simulator = self.fresh_seed(
                seed, [first.tape(), readouts]
            )
        rows: list[BoundCircuit] = [ready.tapes[0] for ready in job]
        places: dict[CompiledCircuit, list[int]] = {}
        for place, row in enumerate(rows):
            places.setdefault(row.compiled, []).append(place)
        pubs = [(c.circuit, values_of([rows[k] for k in own])) for c, own in places.items()]
        handle = sampler.run(pubs, shots=first.shots)
        details = [{"places": own, "qubits": c.qubits} for c, own in places.items()]
        return Receipt(str(handle.job_id()), details, handle)

    def collect(
        self, receipt: Receipt, wanted: Mapping[int, PreparedItem]
    ) -> Iterator[tuple[int, Any]]:
        finished = {}
        for pub, result in zip(receipt.details, self._results(receipt), strict=True):
            qubits = np.array(pub["qubits"])
            [register] = result.data.values()  # whose first bit is the lowest of its last byte
            tables = PackedCounts.of_each(register.array[..., ::-1], len(qubits))
            for place, counts in zip(pub["places"], tables, strict=True):
                if place in wanted:
                    finished[place] = counts, qubits
        yield from finished.items()
        if self.device.tracker.active:
            self._track([(wanted[place].item, counts) for place, (counts, _) in finished.items()])

    def _results(self, receipt: Receipt) -> Any:
        job, service = receipt.handle, getattr(self.device.backend, "service", None)
        service = service or self.device.service
        if job is None and not hasattr(service, "job"):
            raise JobFailedError(f"The job {receipt.id} ran in a process that has ended.")
        try:
            job = job or service.job(receipt.id)  # type: ignore[union-attr]
            results = job.result()
        except Exception as error:
            # No connection can drop on the way to a simulator in this process.
            if isinstance(error, _ENDED) or isinstance(job, LocalRuntimeJob):
                raise JobFailedError(f"The job {receipt.id} failed: {error}") from error
            raise
        if results is None:
            raise JobFailedError(f"The job {receipt.id} has ended without a result.")
        return results

    def _track(self, finished: Sequence[tuple[Any, PackedCounts]]) -> None:
        tracker, specs = self.device.tracker, {}
        tracker.update(batches=1)
        tracker.record()
        for item, counts in finished:
            if (key := (id(item.operations), item.setting.gates)) not in specs:
                entangling = readout_gates(item.setting, item.wires) if item.setting.gates else []
                operations = split_scale(item.operations)[0]
                state = QuantumScript(
                    [*operations, *entangling], [qml.counts(wires=item.wires)], item.shots
                )
                specs[key] = tracked_specs(self.device.preprocess_transforms()([state])[0][0])
            tracker.update(
                executions=1,
                results=dict(counts),
                shots=item.shots,
                **specs[key],
            )
            tracker.record()


def _with_shots(prepared: Sequence[PreparedItem]) -> list[tuple[CompiledCircuit, int]]:
    return [(ready.tapes[0].compiled, ready.item.shots) for ready in prepared]


PROVIDER = RuntimeProvider
