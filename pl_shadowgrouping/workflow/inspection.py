"""What PennyLane's tools see of a decorated QNode: drawings, specs and snapshots."""

import copy
from collections.abc import Sequence
from dataclasses import replace

import pennylane as qml
from pennylane.devices import Device, ExecutionConfig
from pennylane.measurements import Shots
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from pennylane.typing import PostprocessingFn

from ..backends import transformed
from ..support import private
from .measurement import EnergyMP
from .results import first


@qml.transform
def as_on_device(
    tape: QuantumScript, device: Device, config: ExecutionConfig
) -> tuple[Sequence[QuantumScript], PostprocessingFn]:
    """Preprocess the gates as the device would for the plain expectation values."""
    sources = [m.source if isinstance(m, EnergyMP) else m for m in tape.measurements]
    config, plain = (
        replace(config, interface=qml.math.Interface.NUMPY),
        tape.copy(measurements=sources),
    )
    attached = transformed.attached_to(device, lambda: config)
    own = device.preprocess_transforms(config)
    # The rest of the preprocessing is done when the circuits run.
    steps = [*attached.ahead, *attached.below] or [
        t for t in own if transformed.name_of(t) in transformed.DECOMPOSING
    ]
    tapes, finish = qml.CompilePipeline(steps)([plain])
    if len(tapes) > 1 or list(map(id, tapes[0].measurements)) != list(map(id, sources)):
        return tapes, lambda results: finish(results)[0]
    return [tapes[0].copy(measurements=tape.measurements)], first


def take_snapshots(tape: QuantumScript, device: Device, config: ExecutionConfig) -> QuantumScript:
    """Take each snapshot once, not once for each setting, and return the tape without them."""
    ours = any(isinstance(measurement, EnergyMP) for measurement in tape.measurements)
    gates = [operation for operation in tape.operations if not isinstance(operation, qml.Snapshot)]
    if not ours or len(gates) == len(tape.operations):
        return tape
    if private.takes_snapshots(device):
        quiet = copy.copy(device)
        quiet.tracker = qml.Tracker()
        # Without shots of its own, the run draws only those that the snapshots ask for.
        shots = 1 if any(isinstance(o, qml.ops.MidMeasure) for o in gates) else None
        exact = QuantumScript(
            [_with_shots(o, tape.shots) for o in tape.operations],
            [qml.probs(wires=tape.wires[:1])],
            shots,
        )
        quiet.execute(quiet.preprocess_transforms(config)([exact])[0], config)
    # Gates keep their places, by which a gradient names them.
    idle = [qml.Identity() if isinstance(o, qml.Snapshot) else o for o in tape.operations]
    return tape.copy(operations=idle, trainable_params=tape.trainable_params)


def _with_shots(operation: Operator, shots: Shots) -> Operator:
    if not isinstance(operation, qml.Snapshot) or operation.hyperparameters["shots"] != "workflow":
        return operation
    fixed = copy.deepcopy(operation)
    fixed.hyperparameters["shots"] = shots
    return fixed
