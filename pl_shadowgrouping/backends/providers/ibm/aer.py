"""qiskit.aer and its like, where a fixed ``seed_simulator`` would restart at every job.

Given a coupling map, the plugin lays out each circuit by itself and does not say how. So circuits
that have a calibration are compiled by us there.
"""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import pennylane as qml
from qiskit.providers import BackendV2

from ....readout.circuits import Circuit
from ....readout.rates import Calibration
from ....support import private
from ...general import Item, PreparedItem, Provider
from .common import QiskitProvider
from .compiler import BoundCircuit, values_of


class AerProvider(QiskitProvider):
    @property
    def name(self) -> str:
        return f"{self.device.short_name} ({self._backend_name})"

    @property
    def _transpiler(self) -> tuple[BackendV2, dict[str, Any]]:
        return self.device.compile_backend or self.device.backend, self.device.transpile_args

    @property
    def routes(self) -> bool:
        """The plugin inserts no SWAPs, so a layout that is given or trivial holds to the end."""
        chip, given = self._chip, self.device.transpile_args
        is_trivial = given.get("optimization_level") == 0 and "layout_method" not in given
        is_free = chip.coupling is not None and not chip.is_pinned and not is_trivial
        return is_free and not self._has_equal_qubits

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
        return qml.devices.LegacyDeviceFacade(private.with_wires(self.device.target_device, wires))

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
        self, items: Sequence[Item], config: Any, qubits: Sequence[int] | None
    ) -> list[PreparedItem]:
        if qubits is None or not self.routes:
            return super().prepare(items, config, qubits)
        rows = iter(self._rows([i for i in items if isinstance(i, Circuit)], config, qubits))
        plain = iter(
            super().prepare([i for i in items if not isinstance(i, Circuit)], config, None)
        )
        return [
            PreparedItem(i, [next(rows)], tuple) if isinstance(i, Circuit) else next(plain)
            for i in items
        ]

    def execute(self, job: Sequence[PreparedItem], config: Any) -> Iterator[tuple[int, Any]]:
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
            yield place, (counts, np.array(row.compiled.qubits))
        if (tracker := self.device.tracker).active:
            each = [{"executions": 1, "shots": shots}] * len(job)
            for update in [*each, {"batches": 1, "batch_len": len(job)}]:
                tracker.update(**update)
                tracker.record()

    def submit(self, tapes: tuple[Any, ...], config: Any) -> Sequence[Any]:
        plugin = self.device.target_device
        given = plugin.run_args
        try:
            plugin.run_args = self._run_args(tapes)
            return super().submit(tapes, config)
        finally:
            plugin.run_args = given

    def _run_args(self, job: Sequence[Any]) -> dict[str, Any]:
        given, options = self.device.run_args, self.device.backend.options
        seed = given.get("seed_simulator", getattr(options, "seed_simulator", None))
        return given if seed is None else given | {"seed_simulator": self.fresh_seed(seed, job)}


PROVIDER = AerProvider
