"""The short cut on state-vector simulators: evolve once, then draw every setting's shots."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from .sampler import sample
from .tasks import Task

# Exact classes only: a subclass may add noise or sample in its own way.
_SIMULATORS = {
    "pennylane.devices.default_qubit.DefaultQubit",
    "pennylane_lightning.lightning_qubit.lightning_qubit.LightningQubit",
}
_NOT_GATES = (
    qml.ops.MidMeasure,
    qml.ops.PauliMeasure,
    qml.ops.Conditional,
    qml.Projector,
    qml.Snapshot,
    qml.operation.Channel,
)


def state_tapes(device: Any, config: Any, tasks: Sequence[Task]) -> dict[Task, QuantumScript]:
    """Return the tape that gives each task's state, except where sampling that could differ."""
    kind = type(device)
    if f"{kind.__module__}.{kind.__name__}" not in _SIMULATORS or config.device_options.get("mcmc"):
        return {}
    # This method leaves in place the mid-circuit measurements that a decomposition may bring.
    mcm_config = qml.devices.MCMConfig(mcm_method="tree-traversal")
    pipeline = device.preprocess_transforms(replace(config, mcm_config=mcm_config))
    tapes = {task: _state_tape(device, pipeline, task) for task in tasks}
    return {task: tape for task, tape in tapes.items() if tape is not None}


def _state_tape(device: Any, pipeline: Any, task: Task) -> QuantumScript | None:
    if any(isinstance(operation, _NOT_GATES) for operation in task.operations):
        return None
    [tape], _ = pipeline([QuantumScript(task.operations, [qml.probs(wires=list(task.wires))])])
    if any(isinstance(operation, _NOT_GATES) for operation in tape.operations):
        return None
    # Lightning's vector spans all of its wires, used or not.
    spanned = device.wires if device.wires and device.name != "default.qubit" else tape.wires
    order = [wire for wire in spanned if wire not in task.wires] + list(task.wires[::-1])
    return QuantumScript(tape.operations, [qml.measurements.StateMP(wires=qml.wires.Wires(order))])


def simulate(device: Any, config: Any, tasks: dict[Task, QuantumScript]) -> list[Any]:
    """Return each task's result, and tell the tracker what one tape a setting would have."""
    if not tasks:
        return []
    options = config.device_options
    seeds = np.random.SeedSequence(device._rng.integers(2**63, size=2).tolist()).spawn(len(tasks))
    quiet = copy.copy(device)
    quiet.tracker = qml.Tracker()
    serial = qml.devices.ExecutionConfig(device_options={"max_workers": None})
    jobs = ([quiet] * len(tasks), [serial] * len(tasks), list(tasks.values()), list(tasks), seeds)
    if options.get("max_workers") and len(tasks) > 1:
        with config.executor_backend(max_workers=options["max_workers"]) as executor:
            results = list(executor.map(_evolve_and_sample, *jobs))
    else:
        results = list(map(_evolve_and_sample, *jobs))
    if device.tracker.active:
        device.tracker.update(batches=1)
        device.tracker.record()
        for task in tasks:
            device.tracker.update(simulations=1)
            for shots in task.estimator.shots.tolist():
                device.tracker.update(executions=1, shots=shots)
                device.tracker.record()
    return results


def _evolve_and_sample(
    device: Any, config: Any, tape: QuantumScript, task: Task, seed: np.random.SeedSequence
) -> Any:
    state = np.asarray(device.execute((tape,), config)[0])
    norm = np.linalg.norm(state)
    if not abs(norm - 1) < 1e-3:
        raise ValueError(
            f"The circuit's state has norm {norm:.6g}, so it cannot be sampled. Check that its "
            "parameters are finite and its operations unitary."
        )
    return task.finish(
        sample(state, task.estimator.settings, task.estimator.shots, seed, task.reduce)
    )


def without_jax_key(device: Any) -> Any:
    """Return the device, or a twin with a NumPy stream if a JAX key seeds it.

    Such a device starts from its key at every execution, and would call JAX from within JAX.
    """
    key = vars(device).get("_prng_seed")
    if key is None:
        return device
    if qml.math.is_abstract(key):
        raise ValueError(
            "The device's seed is a JAX key that is being traced, but shadow_grouping samples "
            "outside the compiled code. Make the device outside it, with an integer seed."
        )
    twin = copy.copy(device)
    twin._prng_seed = twin._prng_key = None
    twin._rng = np.random.default_rng(np.asarray(getattr(key, "_base_array", key)))
    return twin
