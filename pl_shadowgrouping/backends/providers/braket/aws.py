"""braket.aws.qubit: limits on a task's shots, tasks that are fetched by ARN, and fixed qubits.

The plugin builds and submits the tasks and reads their results. The waiting in between is ours.
"""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import cached_property

from braket.aws import AwsDevice, AwsDeviceType, AwsQuantumTask, AwsQuantumTaskBatch
from pennylane.devices import Device, ExecutionConfig
from pennylane.measurements import MeasurementTransform
from pennylane.tape import QuantumScript
from pennylane.typing import Result, ResultBatch

from ....planning.limits import ShotRange
from ....readout.circuits import Circuit
from ....readout.rates import Calibration
from ....support.checks import MAX_SHOTS, warn
from ...jobs import Accepted, Item, PreparedItem, Receipt, with_equal_shots
from ...provider import Provider
from ...replies import MALFORMED, JobFailedError
from ..native_gates import NativeGateSet
from . import chip, private
from .local import noise_of
from .placement import Placement, by_qubit
from .tasks import RunningTasks, TaskWaiter, arn_of

_PROGRAM, _PROGRAM_SET = "braket.ir.openqasm.program", "braket.ir.openqasm.program_set"
_NO_REWIRING = "disable_qubit_rewiring"
# US dollars on every QPU, by Braket's price list. The devices publish only the price of a shot.
_TASK_PRICE = 0.3


class BraketAwsProvider(Provider):
    """A receipt's id lists the ARNs of its tasks: one for each place, or one program set."""

    def __init__(self, device: Device, memory: dict[str, object]) -> None:
        super().__init__(device, memory)
        self._given = private.settings_of(device)
        self._aws = self._given.aws
        self._sets = self._aws.properties.action.get(_PROGRAM_SET)
        self._options: dict[str, object] = {}  # of each task, beside the user's
        self._is_qpu = self._aws.type != AwsDeviceType.SIMULATOR
        self._debiases = chip.asks_for_debiasing(self._given.task_options)
        self.shares_jobs = bool(device.parallel or self._sets)
        if self._debiases:  # the SDK drops a program set's device parameters
            self._sets = None
        # The plugin's default, which nobody asked for, looks the same as a user's own 3.
        if self._given.max_retries != AwsQuantumTaskBatch.MAX_RETRIES:
            self.retries = self._given.max_retries

    @property
    def name(self) -> str:
        arn = getattr(self._aws, "arn", None)
        return f"braket.aws.qubit ({arn if isinstance(arn, str) else self._aws.name})"

    @property
    def conditions(self) -> str:
        debiasing = "debiasing" if self._debiases else ""
        return ", ".join(filter(None, [noise_of(self.device), debiasing]))

    @property
    def released_conditions(self) -> str:
        return noise_of(self.device)

    @property
    def doubt_of_old_calibrations(self) -> str | None:
        return "it does not say whether it was debiased" if self._debiases else None

    @property
    def shot_range(self) -> ShotRange:
        least, most = self._aws.properties.service.shotsRange
        if self._debiases:
            least = max(least, chip.least_debiased_shots(self._aws))
        return ShotRange(max(least, 1), min(most, MAX_SHOTS))

    @property
    def shots_per_job(self) -> float | None:
        price = chip.price_of_a_shot(self._aws)
        return _TASK_PRICE / price if price else None

    @property
    def most_in_flight(self) -> float:
        if not (self.device.parallel or self._sets):
            return self._given.max_parallel or AwsDevice.DEFAULT_MAX_PARALLEL
        # A simulator refuses tasks beyond its quota, which one batch may fill.
        return super().most_in_flight if self._is_qpu else 1

    @cached_property
    def _native(self) -> NativeGateSet | None:
        """The gates in which to write circuits, where Braket's compiler does not."""
        native = chip.native_gates(self._aws) if self._given.is_verbatim else None
        return native if native and native.is_universal else None

    def why_not_amplify(self) -> str | None:
        if not self._is_qpu or self._given.is_verbatim:
            return None
        return (
            f"The compiler of {self.name} removes a gate that is followed by its inverse. Give "
            "the device verbatim=True, or pass mitigation='twin'."
        )

    @property
    def _names_qubits(self) -> bool:
        """Whether tasks name physical qubits, which the service takes at their word."""
        is_fixed = {**self._given.task_options, **self._options}.get(_NO_REWIRING)
        return self._is_qpu and bool(self._given.is_verbatim or (is_fixed and not self._sets))

    @cached_property
    def _placement(self) -> Placement:
        return Placement(self.device, self.name, self._native)

    def qubits(self, wires: Sequence[Hashable]) -> tuple[int, ...]:
        return self._placement.qubits(wires)

    def _check_qubits(self, calibration: Calibration) -> None:
        self._fix_qubits()
        super()._check_qubits(calibration)

    def _fix_qubits(self) -> None:
        """Keep the service from placing each circuit anew, on qubits that it does not tell."""
        if self._given.is_verbatim or not self._is_qpu:
            return
        given = self._given.task_options.get(_NO_REWIRING)
        can = self._aws.properties.action[_PROGRAM].disabledQubitRewiringSupported
        if not (can if given is None else given):
            cause = (
                f"does not support {_NO_REWIRING}" if given is None else f"has {_NO_REWIRING}=False"
            )
            remedy = f"{_NO_REWIRING}=True" if can else "verbatim=True"
            raise ValueError(
                f"A calibration needs to know which qubits are read, but {self.name} {cause}, so "
                f"Braket may place each circuit anew. Give the device {remedy}, or run without "
                "calibration=."
            )
        # The SDK ignores the option for a program set.
        self._options, self._sets = {_NO_REWIRING: True}, None

    def prepare(
        self, items: Sequence[Item], config: ExecutionConfig, qubits: Sequence[int] | None
    ) -> list[PreparedItem]:
        if qubits is not None:
            self._fix_qubits()
        least, most = self.shot_range
        for item in items:
            if isinstance(item, Circuit) and not least <= item.shots <= most:
                raise ValueError(
                    f"A circuit has {item.shots} shots, but a task on {self.name} takes from "
                    f"{least} to {most}{' with debiasing' if self._debiases else ''}. Pass "
                    "shot_range='auto'."
                )
        check = super().prepare
        if self._native:
            prepared = self._native.prepared(items, lambda tapes: check(tapes, config, qubits))
        else:
            prepared = check(items, config, qubits)
        if not self._names_qubits:
            return prepared
        is_unrouted = bool(self._given.is_verbatim or self._options)
        return [
            ready._replace(tapes=[self._placement.placed(t, is_unrouted) for t in ready.tapes])
            for ready in prepared
        ]

    def jobs(self, prepared: Sequence[PreparedItem], apart: bool = False) -> list[list[int]]:
        if self._sets:
            limits = self._sets.maximumTotalShots, self._sets.maximumExecutables
            return with_equal_shots(prepared, *limits)
        return with_equal_shots(prepared) if self.device.parallel else super().jobs(prepared)

    def _plugin(self, tapes: Sequence[QuantumScript]) -> Device:
        return private.for_tasks(self.device, tapes, self.retries, self._options, bool(self._sets))

    def submit(self, tapes: tuple[QuantumScript, ...], config: ExecutionConfig) -> ResultBatch:
        return self._plugin(tapes).execute(tapes, config)

    def send(
        self, job: Sequence[PreparedItem], config: ExecutionConfig, accepted: Accepted
    ) -> bool:
        if not all(map(_is_one_task, job)):
            return False
        if self._debiases and isinstance(job[0].item, Circuit):
            warn(
                "With debiasing, IonQ runs variants of a circuit and does not say which shots "
                "share one, so std_error and error_bound do not hold. For errors that do, leave "
                "errorMitigation out of device_parameters."
            )
        tapes = tuple(ready.tapes[0] for ready in job)
        plugin, first = self._plugin(tapes), 0
        if self._names_qubits:
            qubit_of = self._placement.qubit_of
            plugin, first = private.on_qubits(plugin, qubit_of), min(qubit_of.values())

        def created(place: int, task: AwsQuantumTask) -> None:
            details = {"is_set": False, "first_qubit": first}
            accepted(Receipt(arn_of(task), details, RunningTasks([task])), [place])

        private.stop_waiting(plugin, created)
        try:
            plugin.execute(tapes, config)
        except private.TasksCreated as sent:
            arns, handle = ", ".join(map(arn_of, sent.tasks)), RunningTasks(sent.tasks, sent.batch)
            details = {"is_set": bool(self._sets), "first_qubit": first}
            accepted(Receipt(arns, details, handle), range(len(job)))
        self._track(batches=1, batch_len=len(job))
        return True

    def collect(
        self, receipt: Receipt, wanted: Mapping[int, PreparedItem]
    ) -> Iterator[tuple[int, Result]]:
        waiter = TaskWaiter(self.device, self.retries)
        handle = receipt.handle or RunningTasks(list(map(waiter.fetched, receipt.id.split(", "))))
        is_set, first = receipt.details["is_set"], receipt.details.get("first_qubit", 0)
        qubits = {wire: first + place for place, wire in enumerate(self.device.wires)}
        plugin = private.on_qubits(self.device, qubits)
        places = list(wanted)
        found = waiter.programs(handle.tasks[0], places) if is_set else waiter.tasks(handle, places)
        for place, reply in found:
            if place not in wanted:
                continue
            if isinstance(reply, JobFailedError):
                yield place, reply
                continue
            tape = wanted[place].tapes[0]
            try:
                result = private.result_of(
                    plugin, reply if is_set else by_qubit(reply), tape, is_set
                )
            except MALFORMED as error:  # it was downloaded whole, so it would come the same again
                yield place, waiter.failed(f"Circuit {place} of {receipt.id}", _incomplete(error))
                continue
            self._track(executions=1, shots=tape.shots.total_shots)
            yield place, wanted[place].finish([result])[0]

    def _track(self, **values: int) -> None:
        if self.device.tracker.active:
            self.device.tracker.update(**values)
            self.device.tracker.record()


def _incomplete(error: Exception) -> str:
    return f"the reply is cut short or damaged ({error!r:.200}). Call again to submit it anew"


def _is_one_task(ready: PreparedItem) -> bool:
    """The plugin runs the rest, such as classical shadows, in its own way."""
    return len(ready.tapes) == 1 and all(
        tape.shots.num_copies == 1 and not isinstance(tape.measurements[0], MeasurementTransform)
        for tape in ready.tapes
    )


PROVIDER = BraketAwsProvider
