"""Waiting for Braket's tasks, and telling what became of each."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeAlias

from botocore.exceptions import ClientError
from braket.aws import AwsQuantumTask, AwsQuantumTaskBatch
from braket.tasks import GateModelQuantumTaskResult
from pennylane.devices import Device

from ...replies import MALFORMED, JobFailedError, reading_reply, result_is_gone
from . import private

_GONE = ("ResourceNotFoundException", "NoSuchKey", "NoSuchBucket")

Reply: TypeAlias = GateModelQuantumTaskResult | JobFailedError  # or one program of a set


@dataclass
class RunningTasks:
    tasks: Sequence[AwsQuantumTask]
    batch: AwsQuantumTaskBatch | None = None  # until it has been waited for once


class TaskWaiter:
    """Yields the reply at each place of a job, or the error that says why none will come."""

    def __init__(self, plugin: Device, retries: int) -> None:
        self._plugin, self._given, self._retries = plugin, private.settings_of(plugin), retries

    def fetched(self, arn: str) -> AwsQuantumTask:
        if not arn.startswith("arn:"):
            raise JobFailedError(f"The task {arn} has no ARN by which to fetch it.")
        return AwsQuantumTask(
            arn,
            self._given.aws.aws_session,
            poll_timeout_seconds=self._given.poll_timeout_seconds,
            poll_interval_seconds=self._given.poll_interval_seconds,
        )

    def programs(self, task: AwsQuantumTask, places: Sequence[int]) -> Iterator[tuple[int, Reply]]:
        if isinstance(result := self._result(task), JobFailedError):
            raise result
        programs = list(result)
        for place in places:
            executables = list(programs[place]) if place < len(programs) else []
            if executables and hasattr(executables[0], "measurements"):
                yield place, programs[place]
                continue
            reason = "the reply is cut short. Call again to submit it anew"
            if executables:
                failure = getattr(executables[0], "failureMetadata", None)
                reason = failure.failureReason if failure else "it was cancelled"
            yield place, self.failed(f"Program {place} of {arn_of(task)}", reason)

    def tasks(self, handle: RunningTasks, places: Sequence[int]) -> Iterator[tuple[int, Reply]]:
        batch, handle.batch = handle.batch, None
        if batch is not None:
            try:  # the batch downloads many results at a time
                with suppress(RuntimeError):  # which only counts the failed tasks
                    batch.results(fail_unsuccessful=True, max_retries=0)
            except (ClientError, *MALFORMED):
                pass  # each task is asked below, which tells whose result it is
            except Exception:
                with suppress(Exception):  # the first error is the one to report
                    yield from self._of_batch(batch)
                raise
            else:
                yield from self._of_batch(batch)
                return
        yield from ((place, self._result(handle.tasks[place])) for place in places)

    def _of_batch(self, batch: AwsQuantumTaskBatch) -> Iterator[tuple[int, Reply]]:
        results, tasks = batch.results(fail_unsuccessful=False, max_retries=0), batch.tasks
        yield from ((place, result) for place, result in enumerate(results) if result is not None)
        self._track_tasks(tasks)
        for place in [place for place, result in enumerate(results) if result is None]:
            if len(tasks) == len(results):
                yield place, self._missing(tasks[place])
            else:
                yield place, JobFailedError("The batch did not create all of its tasks.")

    def _result(self, task: AwsQuantumTask) -> Reply:
        try:
            with reading_reply(f"The task {arn_of(task)}"):
                result = task.result()
        except JobFailedError as error:
            return error
        except ClientError as error:
            if error.response.get("Error", {}).get("Code") not in _GONE:
                raise
            return result_is_gone(f"the task {arn_of(task)}", error)
        self._track_tasks([task])
        return self._missing(task) if result is None else result

    def _missing(self, task: AwsQuantumTask) -> Reply:
        """The SDK gives None both for a task that failed and for one that it has given up on."""
        if (state := task.state()) not in AwsQuantumTask.TERMINAL_STATES:
            raise TimeoutError(
                f"The task {arn_of(task)} has given no result within poll_timeout_seconds="
                f"{self._given.poll_timeout_seconds}. Call again to wait on."
            )
        if state in AwsQuantumTask.RESULTS_READY_STATES:  # since the SDK gave up
            return task.result() or self.failed(f"The task {arn_of(task)}", "it has no result")
        return self.failed(f"The task {arn_of(task)}", task.metadata().get("failureReason", state))

    def failed(self, what: str, reason: str) -> JobFailedError:
        message = f"{what} failed on Braket: {str(reason).rstrip('.')}."
        if self._retries != self._given.max_retries:
            message += (
                f" It was not retried, since max_retries={self._given.max_retries} is the plugin's"
                " default. To have failed tasks retried, give the device any other max_retries."
            )
        return JobFailedError(message)

    def _track_tasks(self, tasks: Sequence[AwsQuantumTask]) -> None:
        if self._plugin.tracker.active:
            for task in tasks:
                self._plugin.tracker.update(**private.tracking_data(self._plugin, task))


def arn_of(task: AwsQuantumTask) -> str:
    return str(getattr(task, "id", "without an id"))
