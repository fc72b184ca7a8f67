"""The second stage: a device that turns deferred measurements into circuits for the real one."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.concurrency.executors import ExecBackends, get_executor
from pennylane.devices import ExecutionConfig
from pennylane.math import Interface
from pennylane.tape import QuantumScript

from ..backends import runner
from ..backends.simulator import without_jax_key
from ..backends.tasks import Task
from .measurement import EnergyMP
from .postselection import postselects, warning_param_shift
from .results import pack_result, unpack_result


def _forwarded(name: str) -> Any:
    return property(
        lambda self: getattr(self.inner, name), lambda self, value: setattr(self.inner, name, value)
    )


class GroupingDevice(qml.devices.Device):
    """Wraps a device, below the gradient boundary, where all parameters are plain NumPy."""

    name, wires, shots = _forwarded("name"), _forwarded("wires"), _forwarded("shots")
    tracker, _debugger = _forwarded("tracker"), _forwarded("_debugger")

    def __init__(self, inner: Any, simulate: bool) -> None:
        self.inner, self.simulate = inner, simulate

    def __getattr__(self, name: str) -> Any:
        if name == "inner" or name.startswith("__"):
            raise AttributeError(name)
        return getattr(self.inner, name)

    def __repr__(self) -> str:
        return f"shadow_grouping({self.inner!r})"

    def setup_execution_config(self, config: Any = None, circuit: Any = None) -> Any:
        config = config or ExecutionConfig()
        # The real device only samples. It must not take the gradient over.
        sampling = replace(config, gradient_method=qml.gradients.param_shift)
        resolved = without_jax_key(self.inner).setup_execution_config(sampling, circuit)
        changes = {"gradient_method": config.gradient_method, "convert_to_numpy": True}
        if isinstance(config.executor_backend, str | ExecBackends):  # PennyLane wants the class
            changes["executor_backend"] = get_executor(config.executor_backend)
        tape = QuantumScript() if circuit is None else circuit
        if config.gradient_method is qml.gradients.param_shift and postselects(tape.operations):
            changes["gradient_method"] = warning_param_shift
        parameters = tape.get_parameters(trainable_only=False)
        if config.interface == Interface.JAX and any(map(qml.math.is_abstract, parameters)):
            # Under jax.vmap alone, PennyLane would not reach the device through a callback.
            changes["interface"] = Interface.JAX_JIT
        return replace(resolved, **changes)

    def preprocess_transforms(self, execution_config: Any = None) -> Any:
        # Counts cannot be broadcast. Seeing this, PennyLane also makes jax.vmap sequential.
        return qml.CompilePipeline(qml.transforms.broadcast_expand)

    def execute(self, circuits: Any, execution_config: Any = None) -> Any:
        if isinstance(circuits, QuantumScript):
            return self.execute((circuits,), execution_config)[0]
        config = execution_config or self.setup_execution_config(None, circuits[0])
        config = replace(config, gradient_method=qml.gradients.param_shift)
        tasks = [tasks_of(tape) for tape in circuits]
        others = [
            [m for m in tape.measurements if not isinstance(m, EnergyMP)] for tape in circuits
        ]
        plain = {k: circuits[k].copy(measurements=rest) for k, rest in enumerate(others) if rest}
        flat = [task for by_key in tasks for task in by_key.values()]
        estimates, results = runner.run(
            without_jax_key(self.inner), config, self.simulate, flat, list(plain.values())
        )
        by_task = dict(zip(flat, estimates, strict=True))
        passed = {k: unpack_result(plain[k], r) for k, r in zip(plain, results, strict=True)}
        return tuple(
            _assemble(tape, {key: by_task[task] for key, task in tasks[k].items()}, passed.get(k))
            for k, tape in enumerate(circuits)
        )


def task_key(copy: int, measurement: EnergyMP) -> tuple[Any, ...]:
    """Measurements that were planned together share the shots of each entry of a shot vector."""
    return copy, measurement.planner, measurement.plan_wires


def tasks_of(tape: QuantumScript) -> dict[tuple[Any, ...], Task]:
    return {
        task_key(copy, m): Task(tape.operations, m.plan_wires, m.planner.estimator(shots))
        for copy, shots in enumerate(tape.shots)
        for m in tape.measurements
        if isinstance(m, EnergyMP)
    }


def _assemble(
    tape: QuantumScript, estimates: dict[tuple[Any, ...], Any], passed: Sequence[Any] | None
) -> Any:
    copies = []
    for copy in range(max(1, tape.shots.num_copies)):
        others = iter(passed[copy] if passed else ())
        copies.append(
            [
                np.reshape(m.offsets + m.coeffs @ estimates[task_key(copy, m)], m.shape())[()]
                if isinstance(m, EnergyMP)
                else next(others)
                for m in tape.measurements
            ]
        )
    return pack_result(tape, copies)
