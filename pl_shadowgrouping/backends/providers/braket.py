"""braket.aws.qubit: limits on a task's shots, and batches whose finished tasks are kept."""

import copy
from collections.abc import Iterator, Sequence
from typing import Any

from ...planning.limits import ShotRange
from ...readout.circuits import Circuit
from ...support.checks import MAX_SHOTS
from ..general import Provider, Ready, with_equal_shots

_PROGRAM_SET = "braket.ir.openqasm.program_set"


class _Watched:
    """The AWS device, remembering the last batch that went to it."""

    def __init__(self, device: Any) -> None:
        self._device, self.batch = device, None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._device, name)

    def run_batch(self, *args: Any, **kwargs: Any) -> Any:
        self.batch = self._device.run_batch(*args, **kwargs)
        return self.batch


class Braket(Provider):
    def __init__(self, device: Any, memory: dict[str, Any]) -> None:
        super().__init__(device, memory)
        self._aws = device._device
        self._sets = self._aws.properties.action.get(_PROGRAM_SET)
        self.shares_jobs = bool(device.parallel or self._sets)

    @property
    def name(self) -> str:
        arn = getattr(self._aws, "arn", None)
        return f"braket.aws.qubit ({arn if isinstance(arn, str) else self._aws.name})"

    @property
    def shot_range(self) -> ShotRange:
        least, most = self._aws.properties.service.shotsRange
        return ShotRange(max(least, 1), min(most, MAX_SHOTS))

    def jobs(self, prepared: Sequence[Ready], apart: bool = False) -> list[list[int]]:
        if self._sets:
            return with_equal_shots(
                prepared, self._sets.maximumTotalShots, self._sets.maximumExecutables
            )
        return with_equal_shots(prepared) if self.shares_jobs else super().jobs(prepared)

    def execute(self, job: Sequence[Ready], config: Any) -> Iterator[tuple[int, Any]]:
        from braket.aws import AwsQuantumTaskBatch

        twin = copy.copy(self.device)
        twin._device = watched = _Watched(self._aws)
        if twin._max_retries == AwsQuantumTaskBatch.MAX_RETRIES:  # which nobody asked for
            twin._max_retries = 0
        tapes = (tape for ready in job for tape in ready.tapes)
        if self._sets and not all(map(twin._get_trainable_parameters, tapes)):
            twin._parametrize_differentiable = False  # a program set takes no empty inputs
        try:
            yield from Provider(twin, self.memory).execute(job, config)
        except Exception:
            if watched.batch and not self._sets and all(len(ready.tapes) == 1 for ready in job):
                yield from self._finished(watched.batch, job)
            raise

    def _finished(self, batch: Any, job: Sequence[Ready]) -> list[tuple[int, Any]]:
        try:
            results = batch.results(fail_unsuccessful=False, max_retries=0)
        except Exception:  # the first error is the one to report
            return []
        return [
            (place, ready.finish([self.device._braket_to_pl_result(result, ready.tapes[0])])[0])
            for place, (ready, result) in enumerate(zip(job, results, strict=True))
            if result is not None and isinstance(ready.item, Circuit)
        ]


PROVIDER = Braket
