"""qiskit.aer and its like, where a fixed ``seed_simulator`` would restart at every job.

Given a coupling map, the plugin lays out each circuit by itself and does not say how. So circuits
that have a calibration are compiled by us there. So are all whose noise is to be amplified, since
the plugin's transpiler would take folded gates out again.
"""

from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property

import numpy as np
import pennylane as qml
from pennylane.devices import ExecutionConfig
from pennylane.tape import QuantumScript
from pennylane.typing import Result, ResultBatch
from qiskit.providers import BackendV2

from ....circuits.amplification import split_scale
from ....readout.circuits import Circuit
from ....readout.rates import Calibration
from ....support.private import with_wires
from ...jobs import Item, PreparedItem
from ...provider import Provider
from ..private import for_one_job
from .common import QiskitProvider
from .compiler import BoundCircuit, values_of
from .layout import Chip


class AerProvider(QiskitProvider):
    @property
    def name(self) -> str:
        return f"{self.device.short_name} ({self._backend_name})"

    @property
    def _transpiler(self) -> tuple[BackendV2, dict[str, object]]:
        return self.device.compile_backend or self.device.backend, self.device.transpile_args

    @property
    def routes(self) -> bool:
        """The plugin inserts no SWAPs, so a layout that is given or trivial holds to the end."""
        return self._has_free_layout and not self._has_equal_qubits

    @property
    def _has_free_layout(self) -> bool:
        chip, given = self._chip, self.device.transpile_args
        is_trivial = given.get("optimization_level") == 0 and "layout_method" not in given
        return chip.coupling is not None and not chip.is_pinned and not is_trivial

    @cached_property
    def _compiling_chip(self) -> Chip:
        """Where the plugin keeps each wire on one qubit, so do we."""
        chip = self._chip
        if self._has_free_layout:
            return chip
        trivial = {} if chip.coupling is None else {"initial_layout": list(range(chip.width))}
        return Chip(chip.backend, trivial | chip.options | {"routing_method": "none"}, chip.width)

    @property
    def _has_equal_qubits(self) -> bool:
        """Tell whether this is a simulator whose noise names no qubit, so that any will do."""
        is_aer = type(self.device.backend).__module__.startswith("qiskit_aer.")
        return is_aer and not any("gate_qubits" in error for error in self._errors)

    def qubits(self, wires: Sequence[Hashable]) -> tuple[int, ...]:
        if not self.routes and not self._chip.is_pinned:
            return Provider.qubits(self, wires)
        own = [wire for wire in wires if wire in self._index]
        places = dict(zip(own, super().qubits(own) if own else (), strict=True))
        return tuple(places.get(wire, -1) for wire in wires)

    def _with_wires(self, wires: qml.wires.Wires) -> qml.devices.Device:
        return qml.devices.LegacyDeviceFacade(with_wires(self.device.target_device, wires))

    def _check_qubits(self, calibration: Calibration) -> None:
        if calibration.conditions is not None:
            if not self.routes:  # or else each circuit says which qubits it read
                super()._check_qubits(calibration)
        elif self.routes:
            raise ValueError(
                "calibration is of format version 1, which did not record the qubits that "
                f"{self.device.short_name} read under a coupling map. Run sg.calibrate again."
            )
        else:  # version 1 holds each wire's position, whatever the layout
            Provider(self.device, self.memory)._check_qubits(calibration)

    def prepare(
        self, items: Sequence[Item], config: ExecutionConfig, qubits: Sequence[int] | None
    ) -> list[PreparedItem]:
        allowed = qubits if self.routes else None
        is_ours = [self._compiles(item, allowed) for item in items]
        ours = [i for i, own in zip(items, is_ours, strict=True) if own and isinstance(i, Circuit)]
        others = [item for item, own in zip(items, is_ours, strict=True) if not own]
        rows = iter(self._rows(ours, config, allowed) if ours else ())
        plain = iter(super().prepare(others, config, None))
        return [
            PreparedItem(item, [next(rows)], tuple) if own else next(plain)
            for item, own in zip(items, is_ours, strict=True)
        ]

    def _compiles(self, item: Item, allowed: Sequence[int] | None) -> bool:
        if not isinstance(item, Circuit):
            return False
        is_amplified = split_scale(item.operations)[1] is not None
        # A simulator of unitaries takes neither a measurement nor noise.
        is_unitary = self.device.backend.options.get("method") == "unitary"
        return allowed is not None or (is_amplified and not is_unitary)

    def jobs(self, prepared: Sequence[PreparedItem], apart: bool = False) -> list[list[int]]:
        """Circuits that we compiled share no job with those that the plugin compiles."""
        parts = (
            [k for k in job if isinstance(prepared[k].tapes[0], BoundCircuit) == is_ours]
            for job in super().jobs(prepared, apart)
            for is_ours in (True, False)
        )
        return [part for part in parts if part]

    def execute(
        self, job: Sequence[PreparedItem], config: ExecutionConfig
    ) -> Iterator[tuple[int, Result]]:
        rows, shots = [ready.tapes[0] for ready in job], job[0].item.shots
        if not isinstance(rows[0], BoundCircuit):
            yield from super().execute(job, config)
            return
        values = [values_of([row])[0] for row in rows]
        circuits = [
            r.compiled.circuit.assign_parameters(v) for r, v in zip(rows, values, strict=True)
        ]
        options = self._run_args(values) | {"memory": False}
        result = self.device.backend.run(circuits, shots=shots, **options).result()
        for place, row in enumerate(rows):
            counts = {bits[::-1]: count for bits, count in result.get_counts(place).items()}
            yield place, (counts, np.array(row.compiled.qubits)) if self.routes else counts
        if (tracker := self.device.tracker).active:
            each = [{"executions": 1, "shots": shots}] * len(job)
            for update in [*each, {"batches": 1, "batch_len": len(job)}]:
                tracker.update(**update)
                tracker.record()

    def submit(self, tapes: tuple[QuantumScript, ...], config: ExecutionConfig) -> ResultBatch:
        with for_one_job(self.device.target_device, run_args=self._run_args(tapes)):
            return super().submit(tapes, config)

    def _run_args(self, job: Sequence[object]) -> dict[str, object]:
        given, options = self.device.run_args, self.device.backend.options
        seed = given.get("seed_simulator", getattr(options, "seed_simulator", None))
        return given if seed is None else given | {"seed_simulator": self.fresh_seed(seed, job)}


PROVIDER = AerProvider
