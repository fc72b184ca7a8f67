"""Getting hold of each Braket task as it is created, before the plugin and the SDK wait for it."""

import inspect
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from braket.aws import AwsQuantumTask

_replacing = threading.Lock()


class TasksCreated(Exception):
    """Leaves the plugin's code once its tasks exist."""

    def __init__(self, tasks: Sequence[Any], batch: Any = None) -> None:
        self.tasks, self.batch = tasks, batch


class NonWaitingDevice:
    """Stands for the AWS device in the plugin. `created` gets each task of a batch, by place."""

    def __init__(self, device: Any, created: Callable[[int, Any], None]) -> None:
        self._device, self._created = device, created

    def __getattr__(self, name: str) -> Any:
        return getattr(self._device, name)

    def run(self, *args: Any, **kwargs: Any) -> Any:
        raise TasksCreated([self._device.run(*args, **kwargs)])

    def run_batch(self, circuits: Sequence[Any], **kwargs: Any) -> Any:
        with _watching(circuits, self._created):
            batch = self._device.run_batch(circuits, **kwargs)
        raise TasksCreated(batch.tasks, batch)


@contextmanager
def _watching(circuits: Sequence[Any], created: Callable[[int, Any], None]) -> Iterator[None]:
    """Report the tasks that the SDK's threads create for these circuits.

    If a batch breaks, the SDK drops the tasks that it has created, and it has no hook for them.
    """
    places = {id(circuit): place for place, circuit in enumerate(circuits)}
    changed, under_way, is_open = threading.Condition(), set[int](), True

    def create(session: Any, arn: str, circuit: Any, *args: Any, **kwargs: Any) -> Any:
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
