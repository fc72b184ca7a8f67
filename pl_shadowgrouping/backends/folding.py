"""Folded gates on any device, and the ways in which the device might take them out again."""

from collections.abc import Callable, Sequence
from functools import cache
from importlib.metadata import entry_points

import pennylane as qml
from pennylane.devices import Device
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from ..circuits.amplification import fold_each, folded, is_foldable, split_scale
from ..readout.circuits import Circuit, readout_gates

# Packages whose devices are known to have no compiler of their own.
_WITHOUT_COMPILER = {"pennylane", "pennylane_lightning", "pennylane_cirq", "pennylane_qulacs"}


def with_readout(
    state: Sequence[Operator], circuit: Circuit, measure: Callable[..., MeasurementProcess]
) -> QuantumScript:
    """Read a circuit's folded state. The readout's gates are noisy too, so they are folded."""
    readout = readout_gates(circuit.setting, circuit.wires)
    if scale := split_scale(circuit.operations)[1]:
        readout = fold_each(readout, scale)
    with qml.QueuingManager.stop_recording():
        measurement = measure(wires=list(circuit.wires))
    return QuantumScript([*state, *readout], [measurement], circuit.shots)


def may_have_compiler(device: Device) -> bool:
    """Tell whether this is another plugin's device, for which the user has not vouched."""
    package = type(getattr(device, "target_device", device)).__module__.partition(".")[0]
    return package in _other_plugins() and not getattr(device, "runs_gates_as_given", False)


@cache
def _other_plugins() -> set[str]:
    points = entry_points(group="pennylane.plugins")
    return {point.module.partition(".")[0] for point in points} - _WITHOUT_COMPILER


def check_preprocessing(device: Device, circuit: Circuit, pipeline: qml.CompilePipeline) -> None:
    """Refuse a device whose own preprocessing takes any folded entangling gate out again."""
    state, scale = split_scale(circuit.operations)
    if gate := cancelled_gate(state, scale or 1, pipeline):
        raise ValueError(
            f"The preprocessing of {device.name} removes a gate that is followed by its "
            f"inverse, as {gate.name}, so its noise cannot be amplified. Pass "
            "mitigation='twin'."
        )


@qml.QueuingManager.stop_recording()
def cancelled_gate(
    state: Sequence[Operator], scale: int, pipeline: qml.CompilePipeline
) -> Operator | None:
    """Return an entangling gate whose folds the pipeline removes, if there is one.

    Each kind of gate is tried alone, since those that survive would hide those that do not.
    """
    kinds = {g.name: g for g in folded(state, 1) if len(g.wires) > 1 and is_foldable(g)}

    def entangling(gates: Sequence[Operator]) -> int:
        tape = QuantumScript(gates, [qml.counts(wires=gates[0].wires)], shots=1)
        return sum(len(g.wires) > 1 for own in pipeline([tape])[0] for g in own.operations)

    for gate in kinds.values():
        if (single := entangling([gate])) and entangling(fold_each([gate], scale)) <= single:
            return gate
    return None
