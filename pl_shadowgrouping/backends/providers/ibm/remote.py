"""qiskit.remote. Our circuits go to SamplerV2 directly, many in a job, each bit with its qubit.

The plugin would send each as a job of its own, and misreads wires that are not ``range(n)``.
"""

import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from weakref import WeakKeyDictionary

import pennylane as qml
from pennylane.devices import Device, ExecutionConfig
from pennylane.tape import QuantumScript
from pennylane.typing import Result, ResultBatch
from pennylane_qiskit import qiskit_device
from qiskit.providers import BackendV2
from qiskit_ibm_runtime import IBMBackend, RuntimeJobV2, SamplerOptions
from qiskit_ibm_runtime.fake_provider.local_runtime_job import LocalRuntimeJob

from ....circuits.amplification import split_scale
from ....circuits.energy import ExtraGates
from ....planning.limits import ShotRange
from ....readout.circuits import Circuit, readout_gates
from ....readout.outcomes import PackedCounts
from ....readout.rates import Calibration
from ....support.checks import warn
from ....support.private import with_wires
from ....support.versions import tracked_specs
from ...jobs import Item, PreparedItem, Receipt
from ...provider import counting
from . import private, results
from .common import NoiseEntry, QiskitProvider, noise_errors, noise_name
from .compiler import BoundCircuit, CompiledCircuit, values_of
from .limits import JobLimits
from .native_gates import has_bounded_angles, with_rzz_in_range
from .twirling import Twirling, twirlable

_ESTIMATED = (qml.measurements.ExpectationMP, qml.measurements.VarianceMP)
_ESTIMATOR_ONLY = ("resilience_level", "resilience", "default_precision", "seed_estimator")


class RuntimeProvider(QiskitProvider):
    """A receipt's details hold, for each PUB, its places, its qubits and its shots per variant."""

    shares_jobs = repeats_freely = True
    _is_corrected = False  # whether the circuits last prepared have a calibration
    _is_calibrating = False
    _latest_job: RuntimeJobV2 | None = None

    @property
    def name(self) -> str:
        return f"qiskit.remote ({self._backend_name})"

    @property
    def conditions(self) -> str:
        kinds = {"gate": self._twirling.of_gates, "measurement": self._twirling.of_measurements}
        twirled = [f"{kind} twirling" for kind, is_on in kinds.items() if is_on]
        return ", ".join(filter(None, [noise_name(self._simulated_errors), *twirled]))

    @property
    def _simulated_errors(self) -> list[NoiseEntry]:
        return noise_errors(self._options.simulator.noise_model) or self._errors

    @property
    def doubt_of_old_calibrations(self) -> str | None:
        if self._twirling.of_measurements:
            return "its twirled shots shared a few draws, so its own noise is larger than it says"
        return None

    @property
    def twirls(self) -> bool:
        return self._twirling_in_use.is_on

    @property
    def twirls_measurements(self) -> bool:
        """A simulator in this process ignores the option, and its latest job shows which it is."""
        if self._latest_job is None:
            is_local = not isinstance(self.device.backend, IBMBackend)
        else:
            is_local = isinstance(self._latest_job, LocalRuntimeJob)
        return self._twirling.of_measurements and not is_local

    def begin_calibration(self) -> None:
        self._is_calibrating = True
        vars(self).pop("_limits", None)

    @property
    def shot_range(self) -> ShotRange:
        return ShotRange(1, self._limits.most_shots)

    @property
    def shots_per_job(self) -> float | None:
        return self._limits.shots_per_job

    @property
    def extra_gates(self) -> ExtraGates:
        return "never"

    @cached_property
    def _index(self) -> dict[Hashable, int]:
        """The circuit's qubit for each wire: its label, as in the plugin, or else its place."""
        wires = self.device.wires
        return {w: w if set(wires) == set(range(len(wires))) else k for k, w in enumerate(wires)}

    @cached_property
    def _plugin(self) -> Device:
        """The device with wires that it reads rightly, and angles that the chip takes."""
        plugin = with_wires(self.device, range(len(self.device.wires)))
        private.mend_compiled(plugin, partial(with_rzz_in_range, backend=self.device.backend))
        return plugin

    @cached_property
    def _sampler_options(self) -> dict[str, object]:
        given = private.primitive_options(self.device)
        return {name: value for name, value in given.items() if name not in _ESTIMATOR_ONLY}

    @cached_property
    def _options(self) -> SamplerOptions:
        """The sampler's options, however they were given. Wrong ones raise."""
        options = SamplerOptions()
        options.update(**self._sampler_options)
        return options

    @cached_property
    def _twirling(self) -> Twirling:
        return Twirling.parse(vars(self._options.twirling))

    @property
    def _twirling_in_use(self) -> Twirling:
        twirling = self._twirling
        return replace(twirling, of_measurements=False) if self._is_calibrating else twirling

    @property
    def _transpiler(self) -> tuple[BackendV2, dict[str, object]]:
        backend, options = self.device.compile_backend, private.transpiler_options(self.device)
        if self._twirling.of_gates and has_bounded_angles(backend):
            return backend, {"target": twirlable(backend.target)} | options
        return backend, options

    @cached_property
    def _limits(self) -> JobLimits:
        known = self.memory.setdefault("sizes", WeakKeyDictionary())
        return JobLimits(self.device.backend, self._options, self._twirling_in_use, known)

    def _with_wires(self, wires: qml.wires.Wires) -> Device:
        return with_wires(self.device, wires)

    def _check_qubits(self, calibration: Calibration) -> None:
        """Any wire may use any calibrated qubit, since each circuit says which ones it read."""

    def jobs(self, prepared: Sequence[PreparedItem], apart: bool = False) -> list[list[int]]:
        if not prepared or not isinstance(prepared[0].item, Circuit):
            return [[place] for place in range(len(prepared))]
        return self._limits.cut(_with_shots(prepared))

    def seconds(self, job: Sequence[PreparedItem]) -> float | None:
        if isinstance(job[0].item, Circuit):
            return self._limits.seconds(_with_shots(job))
        shots = [tape.shots.total_shots or 0 for ready in job for tape in ready.tapes]
        return sum(map(self._limits.quick_seconds, shots))

    def prepare(
        self, items: Sequence[Item], config: ExecutionConfig, qubits: Sequence[int] | None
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
        self._check([ready for ready in prepared if isinstance(ready.item, Circuit)])
        self._is_corrected = qubits is not None
        return prepared

    def _check(self, prepared: Sequence[PreparedItem]) -> None:
        if prepared and (kind := self._options.execution.meas_type) and kind != "classified":
            raise ValueError(
                f"The device has meas_type={kind!r}, for which IBM returns no bits. Leave it out."
            )
        limits = self._limits
        for compiled, shots in dict.fromkeys(_with_shots(prepared)):
            limits.check(compiled, shots)

    def _mention_mitigation(self) -> None:
        level = private.primitive_options(self.device).get("resilience_level")
        if level != 0 and not self.memory.get("told"):
            self.memory["told"] = True
            warn(
                "On qiskit.remote, a plain expval goes to the Estimator, which mitigates readout "
                "errors by default. shadow_grouping uses the Sampler, which has no "
                "resilience_level. To correct the readout, pass calibration=sg.calibrate(device)."
            )

    def submit(self, tapes: tuple[QuantumScript, ...], config: ExecutionConfig) -> ResultBatch:
        """Run the user's other measurements, each with the options that its primitive takes."""
        found = []
        for tape in tapes:
            first = tape.measurements[0]
            is_estimated = isinstance(first, _ESTIMATED) and first.obs.pauli_rep
            given = private.primitive_options(self.device)
            private.set_primitive_options(
                self._plugin, given if is_estimated else self._sampler_options
            )
            found += self._plugin.execute((tape,), config)
        return found

    def start(self, job: Sequence[PreparedItem], config: ExecutionConfig) -> Receipt | None:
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
        size = self._ask_for_variants(sampler.options, list(places), first.shots)
        handle = sampler.run(pubs, shots=first.shots)
        details = [
            {"places": own, "qubits": compiled.qubits, "shots_per_variant": size}
            for compiled, own in places.items()
        ]
        return Receipt(str(handle.job_id()), details, handle)

    def _ask_for_variants(
        self, options: SamplerOptions, circuits: Sequence[CompiledCircuit], shots: int
    ) -> int | None:
        """Fix both of twirling's counts, so that we know which shots share a variant."""
        if self._is_calibrating and self._twirling.of_measurements:
            options.twirling.enable_measure = False
        if not self.twirls:
            return None
        size = max(self._limits.shots_per_variant(compiled, shots) for compiled in circuits)
        options.twirling.shots_per_randomization = size
        options.twirling.num_randomizations = math.ceil(shots / size)
        return size

    def collect(
        self, receipt: Receipt, wanted: Mapping[int, PreparedItem]
    ) -> Iterator[tuple[int, Result]]:
        service = getattr(self.device.backend, "service", None) or self.device.service
        job = self._latest_job = results.job_of(receipt, service)
        read = results.by_place(job, receipt, self._twirling_in_use)
        finished = {place: result for place, result in read.items() if place in wanted}
        yield from finished.items()
        if self.device.tracker.active:
            self._track([(wanted[place].item, result[0]) for place, result in finished.items()])

    def _track(self, finished: Sequence[tuple[Circuit, PackedCounts]]) -> None:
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
