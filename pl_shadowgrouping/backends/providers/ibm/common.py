"""What qiskit.remote and qiskit.aer share: telling simulators apart, and placing circuits."""

from abc import abstractmethod
from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pennylane as qml
from numpy.typing import ArrayLike
from pennylane.devices import ExecutionConfig
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from qiskit.providers import BackendV2

from ....circuits import gates
from ....circuits.amplification import split_scale, with_scale
from ....readout.circuits import Circuit
from ....support.checks import warn
from ... import transformed
from ...fingerprints import fingerprint
from ...provider import counting
from ...routing_provider import RoutingProvider
from .compiler import BoundCircuit, StructureCompiler
from .layout import Chip
from .native_gates import VIRTUAL

NoiseEntry: TypeAlias = dict[str, Any]  # one error of a noise model, as `to_dict` gives it


def noise_errors(model: object) -> list[NoiseEntry]:
    """List the errors of a noise model, which may be None or come as a dict."""
    content = model.to_dict() if hasattr(model, "to_dict") else model
    return content["errors"] if isinstance(content, dict) else []


def noise_name(errors: list[NoiseEntry]) -> str:
    def described(error: NoiseEntry) -> bytes:
        channels = [
            [(step["name"], step["qubits"], _rounded(step.get("params", ()))) for step in channel]
            for channel in error.get("instructions", ())
        ]
        where = repr((sorted(error["operations"]), error.get("gate_qubits")))
        return fingerprint(where, _rounded(error["probabilities"]), repr(channels))

    return f"noise model {fingerprint(sorted(map(described, errors))).hex()[:8]}" if errors else ""


def _rounded(values: ArrayLike) -> str:
    """Drop the last digits and the signs of zeros, which differ between machines."""
    array = np.asarray(values)
    return repr((array.round(9) + 0.0 if array.dtype.kind in "fc" else array).tolist())


class QiskitProvider(RoutingProvider):
    _is_exact = False  # whether the qubits that `prepare` gets are those of the bits, in order

    @property
    @abstractmethod
    def _transpiler(self) -> tuple[BackendV2, dict[str, object]]:
        """The backend to compile for, and the user's options."""

    @cached_property
    def _errors(self) -> list[NoiseEntry]:
        return noise_errors(getattr(self.device.backend.options, "noise_model", None))

    @property
    def _backend_name(self) -> str:
        """Stored files hold this name, so what else tells devices apart is in `conditions`."""
        name, fields = str(self.device.backend.name), ("operations", "gate_qubits", "probabilities")
        errors = sorted(repr([error.get(field) for field in fields]) for error in self._errors)
        return f"{name} with noise {fingerprint(errors).hex()[:8]}" if errors else name

    @property
    def conditions(self) -> str:
        return noise_name(self._errors)

    @cached_property
    def _index(self) -> dict[Hashable, int]:
        """The circuit's qubit for each wire."""
        return {wire: place for place, wire in enumerate(self.device.wires)}

    @cached_property
    def _chip(self) -> Chip:
        backend, options = self._transpiler
        options = options | {"initial_layout": None} if self._is_exact else options
        return Chip(backend, options, len(self.device.wires))

    @property
    def _compiling_chip(self) -> Chip:
        return self._chip

    def why_not_amplify(self) -> str | None:
        return None

    def qubits(self, wires: Sequence[Hashable]) -> tuple[int, ...]:
        return self._chip.good_qubits([self._index[wire] for wire in wires])

    def spare_qubits(self, qubits: Sequence[int]) -> list[int]:
        return self._chip.between(qubits)

    def reached(self, circuits: Sequence[Circuit], config: ExecutionConfig) -> list[int]:
        qubits: list[int] = []
        for compiled in dict.fromkeys(row.compiled for row in self._rows(circuits, config, None)):
            others = [qubit for qubit in compiled.qubits if qubit not in qubits]
            may_move = not self._chip.is_pinned and len(qubits) >= len(compiled.qubits)
            if others and not (may_move and self._chip.moved(compiled.circuit, qubits)):
                qubits += others
        return qubits

    def pin(self, wires: Sequence[Hashable]) -> None:
        self.device, self._is_exact = self._with_wires(self.device.wires + list(wires)), True

    @abstractmethod
    def _with_wires(self, wires: qml.wires.Wires) -> qml.devices.Device:
        """Return a copy of the device with these wires."""

    @property
    def _simulated_errors(self) -> list[NoiseEntry]:
        return self._errors

    def _mention_noisy_phases(self) -> None:
        noisy = {name for error in self._simulated_errors for name in error["operations"]}
        if (names := sorted(noisy.intersection(VIRTUAL))) and not self.memory.get("told of phases"):
            self.memory["told of phases"] = True
            warn(
                f"The noise model has errors on {names}, which take no pulse on a chip and are "
                "not repeated. Extrapolation leaves their bias, and systematic_error does not "
                "show it. Take those gates out of the model."
            )

    def _rows(
        self, circuits: Sequence[Circuit], config: ExecutionConfig, qubits: Sequence[int] | None
    ) -> list[BoundCircuit]:
        names = ("validate_device_wires", *transformed.DECOMPOSING)
        own = self.device.preprocess_transforms(counting(config))
        pipeline = qml.CompilePipeline([t for t in own if transformed.name_of(t) in names])

        def pieces(*operations: Operator, read: Sequence[Hashable] = ()) -> Sequence[Operator]:
            counts = qml.counts(wires=list(read or self.device.wires[:1]))
            return pipeline([QuantumScript(operations, [counts], 1)])[0][0].operations

        def deferring(state: Sequence[Operator], read: Sequence[Hashable]) -> Sequence[Operator]:
            operations, scale = split_scale(state)
            return with_scale(pieces(*operations, read=read), scale or 1)

        # To defer a measurement takes the whole circuit and what is read. All else goes by gates.
        states = {(id(item.operations), item.wires): item.operations for item in circuits}
        deferred = {
            key: deferring(state, key[1])
            for key, state in states.items()
            if any(isinstance(gate, gates.MEASURING) for gate in state)
        }
        if deferred:
            states |= deferred
            circuits = [c._replace(operations=states[id(c.operations), c.wires]) for c in circuits]
        rows = StructureCompiler(self._compiling_chip, self._index, self.memory).rows(
            circuits, pieces, qubits
        )
        if any((split_scale(item.operations)[1] or 1) > 1 for item in circuits):
            self._mention_noisy_phases()
        for row in rows if self._is_exact else ():
            if row.compiled.qubits != list(qubits or ()):
                raise ValueError(
                    f"calibrate is to read the qubits {qubits}, but the transpiler reads "
                    f"{row.compiled.qubits}. Calibrate with its default layout and routing."
                )
        return rows
