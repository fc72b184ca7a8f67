"""braket.aws.qubit: limits on a task's shots, tasks that are fetched by ARN, and fixed qubits.

The plugin builds and submits the tasks and reads their results. The waiting in between is ours.
"""

import copy
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from botocore.exceptions import ClientError
from braket.aws import AwsDevice, AwsDeviceType, AwsQuantumTask, AwsQuantumTaskBatch
from pennylane.measurements import MeasurementTransform
from pennylane.tape import QuantumScript

from ....planning.limits import ShotRange
from ....readout.rates import Calibration
from ....support.checks import MAX_SHOTS
from ...general import (
    Accepted,
    Item,
    JobFailedError,
    PreparedItem,
    Provider,
    Receipt,
    with_equal_shots,
)
from .local import noise_of
from .private import NonWaitingDevice, TasksCreated

_PROGRAM, _PROGRAM_SET = "braket.ir.openqasm.program", "braket.ir.openqasm.program_set"
_NO_REWIRING = "disable_qubit_rewiring"
_GONE = ("ResourceNotFoundException", "NoSuchKey", "NoSuchBucket")


@dataclass
class RunningTasks:
    tasks: Sequence[Any]
    batch: Any = None  # until it has been waited for once


class BraketAwsProvider(Provider):
    """A receipt's id lists the ARNs of its tasks: one for each place, or one program set."""

    def __init__(self, device: Any, memory: dict[str, Any]) -> None:
        super().__init__(device, memory)
        self._aws = device._device
        self._sets = self._aws.properties.action.get(_PROGRAM_SET)
        self._options: dict[str, Any] = {}  # of each task, beside the user's
        self.shares_jobs = bool(device.parallel or self._sets)
        # The plugin's default, which nobody asked for, looks the same as a user's own 3.
        if device._max_retries != AwsQuantumTaskBatch.MAX_RETRIES:
            self.retries = device._max_retries

    @property
    def name(self) -> str:
        arn = getattr(self._aws, "arn", None)
        return f"braket.aws.qubit ({arn if isinstance(arn, str) else self._aws.name})"

    @property
    def conditions(self) -> str:
        return noise_of(self.device)

    @property
    def shot_range(self) -> ShotRange:
        least, most = self._aws.properties.service.shotsRange
        return ShotRange(max(least, 1), min(most, MAX_SHOTS))

    @property
    def most_in_flight(self) -> float:
        if not (self.device.parallel or self._sets):
            return self.device._max_parallel or AwsDevice.DEFAULT_MAX_PARALLEL
        # A simulator refuses tasks beyond its quota, which one batch may fill.
        return 1 if self._aws.type == AwsDeviceType.SIMULATOR else super().most_in_flight

    def _check_qubits(self, calibration: Calibration) -> None:
        self._fix_qubits()
        super()._check_qubits(calibration)

    def _fix_qubits(self) -> None:
        """Keep the service from placing each circuit anew, on qubits that it does not tell."""
        if self.device._verbatim or self._aws.type == AwsDeviceType.SIMULATOR:
            return
        given = self.device._run_kwargs.get(_NO_REWIRING)
        can = self._aws.properties.action[_PROGRAM].disabledQubitRewiringSupported
        if not (can if given is None else given):
            cause = (
                f"does not support {_NO_REWIRING}" if given is None else f"has {_NO_REWIRING}=False"
            )
            remedy = "verbatim=True and use its native gates" if not can else f"{_NO_REWIRING}=True"
            raise ValueError(
                f"A calibration needs to know which qubits are read, but {self.name} {cause}, so "
                f"Braket may place each circuit anew. Give the device {remedy}, or run without "
                "calibration=."
            )
        # The SDK ignores the option for a program set.
        self._options, self._sets = {_NO_REWIRING: True}, None

    def prepare(
        self, items: Sequence[Item], config: Any, qubits: Sequence[int] | None
    ) -> list[PreparedItem]:
        if qubits is not None:
            self._fix_qubits()
        return super().prepare(items, config, qubits)

    def jobs(self, prepared: Sequence[PreparedItem], apart: bool = False) -> list[list[int]]:
        if self._sets:
            limits = self._sets.maximumTotalShots, self._sets.maximumExecutables
            return with_equal_shots(prepared, *limits)
        return with_equal_shots(prepared) if self.device.parallel else super().jobs(prepared)

    def _twin(self, tapes: Sequence[QuantumScript]) -> Any:
        twin = copy.copy(self.device)
        twin._max_retries, twin._run_kwargs = self.retries, twin._run_kwargs | self._options
        if not self._sets:
            twin._max_program_set_executables = None
        elif not all(map(twin._get_trainable_parameters, tapes)):
            twin._parametrize_differentiable = False  # a program set takes no empty inputs
        return twin

    def submit(self, tapes: tuple[QuantumScript, ...], config: Any) -> Sequence[Any]:
        return self._twin(tapes).execute(tapes, config)

    def send(self, job: Sequence[PreparedItem], config: Any, accepted: Accepted) -> bool:
        if not all(map(_is_one_task, job)):
            return False

        def created(place: int, task: Any) -> None:
            accepted(Receipt(_arn(task), {"is_set": False}, RunningTasks([task])), [place])

        tapes = tuple(ready.tapes[0] for ready in job)
        twin = self._twin(tapes)
        twin._device = NonWaitingDevice(self._aws, created)
        try:
            twin.execute(tapes, config)
        except TasksCreated as sent:
            arns, handle = ", ".join(map(_arn, sent.tasks)), RunningTasks(sent.tasks, sent.batch)
            accepted(Receipt(arns, {"is_set": bool(self._sets)}, handle), range(len(job)))
        self._track(batches=1, batch_len=len(job))
        return True

    def collect(
        self, receipt: Receipt, wanted: Mapping[int, PreparedItem]
    ) -> Iterator[tuple[int, Any]]:
        handle = receipt.handle or RunningTasks(list(map(self._fetched, receipt.id.split(", "))))
        is_set, plugin = receipt.details["is_set"], self.device
        found = self._executables(handle.tasks[0]) if is_set else self._tasks(handle, list(wanted))
        for place, result in found:
            if place not in wanted:
                continue
            if not isinstance(result, JobFailedError):
                tape = plugin._maybe_diagonalize_measurements(wanted[place].tapes[0])
                if is_set:
                    values = plugin._braket_program_set_to_pl_result([result], [tape])
                else:
                    values = [plugin._braket_to_pl_result(result, tape)]
                result = wanted[place].finish(values)[0]
                self._track(executions=1, shots=tape.shots.total_shots)
            yield place, result

    def _fetched(self, arn: str) -> Any:
        if not arn.startswith("arn:"):
            raise JobFailedError(f"The task {arn} has no ARN by which to fetch it.")
        return AwsQuantumTask(
            arn,
            self._aws.aws_session,
            poll_timeout_seconds=self.device._poll_timeout_seconds,
            poll_interval_seconds=self.device._poll_interval_seconds,
        )

    def _executables(self, task: Any) -> Iterator[tuple[int, Any]]:
        if isinstance(result := self._result(task), JobFailedError):
            raise result
        for place, program in enumerate(result):
            if hasattr(program[0], "measurements"):
                yield place, program
            else:
                failure = getattr(program[0], "failureMetadata", None)
                reason = failure.failureReason if failure else "it was cancelled"
                yield place, self._failed(f"Program {place} of {_arn(task)}", reason)

    def _tasks(self, handle: RunningTasks, places: Sequence[int]) -> Iterator[tuple[int, Any]]:
        batch, handle.batch = handle.batch, None
        if batch is None:
            yield from ((place, self._result(handle.tasks[place])) for place in places)
            return
        try:  # the batch downloads many results at a time
            with suppress(RuntimeError):  # which only counts the failed tasks
                batch.results(fail_unsuccessful=True, max_retries=0)
        except Exception:
            with suppress(Exception):  # the first error is the one to report
                yield from self._of_batch(batch)
            raise
        yield from self._of_batch(batch)

    def _of_batch(self, batch: Any) -> Iterator[tuple[int, Any]]:
        results, tasks = batch.results(fail_unsuccessful=False, max_retries=0), batch.tasks
        yield from ((place, result) for place, result in enumerate(results) if result is not None)
        self._track_tasks(tasks)
        for place in [place for place, result in enumerate(results) if result is None]:
            if len(tasks) == len(results):
                yield place, self._missing(tasks[place])
            else:
                yield place, JobFailedError("The batch did not create all of its tasks.")

    def _result(self, task: Any) -> Any:
        try:
            result = task.result()
        except ClientError as error:
            if error.response.get("Error", {}).get("Code") not in _GONE:
                raise
            return JobFailedError(f"Braket no longer has the result of {_arn(task)}: {error}")
        self._track_tasks([task])
        return self._missing(task) if result is None else result

    def _missing(self, task: Any) -> Any:
        """The SDK gives None both for a task that failed and for one that it has given up on."""
        if (state := task.state()) not in AwsQuantumTask.TERMINAL_STATES:
            raise TimeoutError(
                f"The task {_arn(task)} has given no result within poll_timeout_seconds="
                f"{self.device._poll_timeout_seconds}. Call again to wait on."
            )
        if state in AwsQuantumTask.RESULTS_READY_STATES:  # since the SDK gave up
            return task.result() or self._failed(f"The task {_arn(task)}", "it has no result")
        return self._failed(f"The task {_arn(task)}", task.metadata().get("failureReason", state))

    def _failed(self, what: str, reason: str) -> JobFailedError:
        message = f"{what} failed on Braket: {str(reason).rstrip('.')}."
        if self.retries != self.device._max_retries:
            message += (
                f" It was not retried, since max_retries={self.device._max_retries} is the plugin's"
                " default. To have failed tasks retried, give the device any other max_retries."
            )
        return JobFailedError(message)

    def _track_tasks(self, tasks: Sequence[Any]) -> None:
        if self.device.tracker.active:
            for task in tasks:
                self.device.tracker.update(**self.device._tracking_data(task))

    def _track(self, **values: Any) -> None:
        if self.device.tracker.active:
            self.device.tracker.update(**values)
            self.device.tracker.record()


def _arn(task: Any) -> str:
    return str(getattr(task, "id", "without an id"))


def _is_one_task(ready: PreparedItem) -> bool:
    """The plugin runs the rest, such as classical shadows, in its own way."""
    return len(ready.tapes) == 1 and all(
        tape.shots.num_copies == 1 and not isinstance(tape.measurements[0], MeasurementTransform)
        for tape in ready.tapes
    )


PROVIDER = BraketAwsProvider
