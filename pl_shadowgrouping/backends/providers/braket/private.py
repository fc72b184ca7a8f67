"""Every private name and patch of Braket's plugin and SDK that we use, and why.

The plugin submits a task and waits for it in one step, and shows none of the user's options. To
keep each task's ARN, we let it submit and read, and do the waiting ourselves. A test says which
name has moved.
"""

import copy
import inspect
import threading
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

from braket.aws import AwsDevice, AwsQuantumTask, AwsQuantumTaskBatch
from braket.circuits import Circuit
from braket.circuits.noise_model import NoiseModel
from pennylane.devices import Device
from pennylane.tape import QuantumScript
from pennylane.typing import Result

NAMES = {
    "braket.aws.qubit": (
        "_device",
        "_verbatim",
        "_run_kwargs",
        "_max_retries",
        "_max_parallel",
        "_poll_timeout_seconds",
        "_poll_interval_seconds",
        "_noise_model",
        "_wire_map",
        "_max_program_set_executables",
        "_parametrize_differentiable",
        "_get_trainable_parameters",
        "_maybe_diagonalize_measurements",
        "_braket_to_pl_result",
        "_braket_program_set_to_pl_result",
        "_tracking_data",
    ),
    "Braket's local simulator": ("_noise_model",),
    "AwsQuantumTask": ("create",),  # which is patched
}

_replacing = threading.Lock()


class PluginSettings(NamedTuple):
    """What the user gave to braket.aws.qubit."""

    aws: AwsDevice
    is_verbatim: bool
    task_options: Mapping[str, object]
    max_retries: int
    max_parallel: int | None
    poll_timeout_seconds: float
    poll_interval_seconds: float


def settings_of(plugin: Device) -> PluginSettings:
    """The plugin has no property for any of these."""
    return PluginSettings(
        plugin._device,
        plugin._verbatim,
        plugin._run_kwargs,
        plugin._max_retries,
        plugin._max_parallel,
        plugin._poll_timeout_seconds,
        plugin._poll_interval_seconds,
    )


def noise_models(plugin: Device) -> list[NoiseModel]:
    """Return the plugin's model and that of the SDK's device within it, which neither shows."""
    return list(filter(None, (plugin._noise_model, getattr(plugin._device, "_noise_model", None))))


def for_tasks(
    plugin: Device,
    tapes: Sequence[QuantumScript],
    retries: int,
    options: Mapping[str, object],
    in_program_set: bool,
) -> Device:
    """Return a copy with other settings. Its constructor would contact the service again."""
    own = copy.copy(plugin)
    own._max_retries, own._run_kwargs = retries, {**plugin._run_kwargs, **options}
    if plugin._verbatim:  # a native gate may take only fixed angles, and so no symbol
        own._parametrize_differentiable = False
    if not in_program_set:
        own._max_program_set_executables = None
    elif not all(map(own._get_trainable_parameters, tapes)):
        own._parametrize_differentiable = False  # a program set takes no empty inputs
    return own


def on_qubits(plugin: Device, qubits: Mapping[Hashable, int]) -> Device:
    """Return a copy that names the qubits so, and sends no gate of its own.

    The plugin counts its wires from 0, and gives each unused one an `i`, which no chip has.
    """
    own = copy.copy(plugin)
    own._wire_map = dict(qubits)
    own.apply = partial(own.apply, apply_identities=False)
    return own


def stop_waiting(plugin: Device, created: Callable[[int, AwsQuantumTask], None]) -> None:
    """Have `execute` raise `TasksCreated`. The plugin has no way to submit without waiting."""
    plugin._device = NonWaitingDevice(plugin._device, created)


def diagonalised(plugin: Device, tape: QuantumScript) -> QuantumScript:
    """Return the tape with the rotations that the plugin adds only as it submits."""
    return plugin._maybe_diagonalize_measurements(tape)


def result_of(plugin: Device, reply: object, tape: QuantumScript, in_program_set: bool) -> Result:
    """Read a task's reply as the plugin would have, had it waited."""
    tape = diagonalised(plugin, tape)
    if in_program_set:
        return plugin._braket_program_set_to_pl_result([reply], [tape])[0]
    return plugin._braket_to_pl_result(reply, tape)


def tracking_data(plugin: Device, task: AwsQuantumTask) -> dict[str, object]:
    """Return what the plugin tells a tracker of a task that it has waited for."""
    return plugin._tracking_data(task)


class TasksCreated(Exception):
    """Leaves the plugin's code once its tasks exist."""

    def __init__(
        self, tasks: Sequence[AwsQuantumTask], batch: AwsQuantumTaskBatch | None = None
    ) -> None:
        self.tasks, self.batch = tasks, batch


class NonWaitingDevice:
    """Stands for the AWS device in the plugin. `created` gets each task of a batch, by place."""

    def __init__(self, device: AwsDevice, created: Callable[[int, AwsQuantumTask], None]) -> None:
        self._device, self._created = device, created

    def __getattr__(self, name: str) -> object:
        return getattr(self._device, name)

    def run(self, *args: object, **kwargs: object) -> None:
        raise TasksCreated([self._device.run(*args, **kwargs)])

    def run_batch(self, circuits: Sequence[Circuit], **kwargs: object) -> None:
        with _watching(circuits, self._created):
            batch = self._device.run_batch(circuits, **kwargs)
        raise TasksCreated(batch.tasks, batch)


@contextmanager
def _watching(
    circuits: Sequence[Circuit], created: Callable[[int, AwsQuantumTask], None]
) -> Iterator[None]:
    """Report the tasks that the SDK's threads create for these circuits.

    If a batch breaks, the SDK drops the tasks that it has created, and it has no hook for them.
    """
    places = {id(circuit): place for place, circuit in enumerate(circuits)}
    changed, under_way, is_open = threading.Condition(), set[int](), True

    def create(
        session: object, arn: str, circuit: Circuit, *args: object, **kwargs: object
    ) -> AwsQuantumTask:
        if (place := places.get(id(circuit))) is None:
            return plain(session, arn, circuit, *args, **kwargs)
        with changed:
            if not is_open:
                raise RuntimeError("The batch was interrupted.")
            under_way.add(place)
        try:
            task = plain(session, arn, circuit, *args, **kwargs)
            with changed:
                created(place, task)
            return task
        finally:
            with changed:
                under_way.remove(place)
                changed.notify()

    with _replacing:
        plain, original = AwsQuantumTask.create, inspect.getattr_static(AwsQuantumTask, "create")
        AwsQuantumTask.create = staticmethod(create)
        try:
            yield
        finally:
            try:
                with changed:
                    is_open = False
                    changed.wait_for(lambda: not under_way)
            finally:
                AwsQuantumTask.create = original
