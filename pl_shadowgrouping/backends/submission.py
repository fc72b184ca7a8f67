"""Sending circuits to a device, and keeping each job id and each result as soon as it is known."""

from collections import Counter, deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from pennylane.devices import ExecutionConfig
from pennylane.tape import QuantumScript
from pennylane.typing import Result

from ..readout.circuits import Circuit
from ..support.runtime import progress_bar
from . import checkpoint_v1
from .journal import Journal, JournalEntry, RunningResult, by_receipt, new_name
from .journal.claims import FormerKeys
from .journal.entries import VERSION
from .journal.keys import device_key, item_keys
from .provider import Item, JobFailedError, PreparedItem, Provider, Receipt

_MOST_OTHER_ERRORS = 9  # that are noted on the one that is raised


@dataclass
class Submission:
    """Items are named by their index, and by their *place* within a job."""

    items: Sequence[Item]
    provider: Provider
    config: ExecutionConfig
    qubits: Sequence[int] | None  # of a calibration
    journal: Journal | None  # None where shots are free
    _entries: dict[int, JournalEntry] = field(default_factory=dict, init=False)
    _ready: dict[int, PreparedItem] = field(default_factory=dict, init=False)
    _flying: deque[list[int]] = field(default_factory=deque, init=False)  # each has one receipt

    def kept(self) -> dict[int, JournalEntry]:
        """Return what an earlier call has paid for."""
        return self.journal.peek(*self._keys) if self.journal else {}

    def foreseen(self) -> list[list[PreparedItem]]:
        """Return the jobs that would be sent, and refuse what the real call would."""
        self._entries = self.kept()
        self._check()
        return [[self._ready[index] for index in job] for job in self._jobs(self._unsent())]

    def prepare(self) -> None:
        """Take what the journal has, and let the device check the rest."""
        self._entries = self.journal.claim(*self._keys) if self.journal else {}
        if self._entries:
            self.provider.leave_streams(sorted(entry.key for entry in self._entries.values()))
        self._check()

    def _check(self) -> None:
        finished = {index for index, entry in self._entries.items() if not entry.is_running}
        missing = {k: item for k, item in enumerate(self.items) if k not in finished}
        if missing:
            prepared = self.provider.prepare(list(missing.values()), self.config, self.qubits)
            self._ready = dict(zip(missing, prepared, strict=True))

    def _unsent(self) -> list[int]:
        return [index for index in self._ready if index not in self._entries]

    @property
    def job_names(self) -> set[str | None]:
        """The jobs that gave the results, in this call or an earlier one."""
        return {entry.job for entry in self._entries.values()}

    def run(self) -> list[Result]:
        if self._ready:
            total, done = len(self.items), len(self.items) - len(self._ready)
            with progress_bar("Circuits", total=total, initial=done, unit="circuit") as bar:
                self._run(bar.update)
        results = [self._entries[index].result for index in range(len(self.items))]
        return list(map(_compact, self.items, results)) if self.journal else results

    def _run(self, advance: Callable[[int], object]) -> None:
        """Submit before waiting. After a refusal or a failed job, only finish what is under way."""
        waiting, errors = deque(self._jobs(self._unsent())), list[Exception]()
        tries = Counter[int]()  # in this call
        self._await(self._ready)
        while self._flying or (waiting and not errors):
            if waiting and not errors and len(self._flying) < self.provider.most_in_flight:
                tries.update(job := waiting.popleft())
                try:
                    advance(self._send(job))
                except Exception as error:
                    errors.append(error)
                continue
            flight = self._flying.popleft()
            failures = self._collect(flight)
            if len(flight) > len(failures):
                advance(len(flight) - len(failures))
            errors += [why for k, why in failures.items() if tries[k] > self.provider.retries]
            waiting += self._jobs(list(failures))
        if errors:
            _, *others = dict.fromkeys(map(str, errors))
            for other in others[:_MOST_OTHER_ERRORS]:
                errors[0].add_note(f"Also: {other}")
            raise errors[0]

    def _await(self, indices: Iterable[int]) -> None:
        own = {self._entries[index]: index for index in indices if index in self._entries}
        self._flying += [[own[entry] for entry in group] for group in by_receipt(own)]

    def _send(self, job: list[int]) -> int:
        """Start a job, or else run it. Return how many items have finished."""
        prepared, name, results = [self._ready[index] for index in job], new_name(), {}

        def accepted(receipt: Receipt, places: Sequence[int]) -> None:
            self._record(
                name, {job[p]: RunningResult(receipt, own) for own, p in enumerate(places)}
            )

        try:
            if not self.provider.send(prepared, self.config, accepted):
                for place, result in self.provider.execute(prepared, self.config):
                    results[job[place]] = result
        finally:
            self._await(job)
            self._record(name, results)
        return len(results)

    def _collect(self, flight: list[int]) -> dict[int, JobFailedError]:
        """Wait for the items of one receipt, and return those that will never come."""
        first, results = self._entries[flight[0]], dict[int, object]()
        indices = {self._entries[index].result.place: index for index in flight}
        wanted = {place: self._ready[index] for place, index in indices.items()}
        try:
            for place, result in self.provider.collect(first.result.receipt, wanted):
                if place in indices:
                    results[indices[place]] = result
        except JobFailedError as error:
            results = dict.fromkeys(flight, error) | results
        finally:
            self._record(first.job, results)
        return {k: result for k, result in results.items() if isinstance(result, JobFailedError)}

    def _record(self, job: str | None, results: Mapping[int, object]) -> None:
        entries, failed, stem = [], [], new_name()
        for index, result in sorted(results.items()):
            earlier = self._entries.pop(index, None)
            name = earlier.name if earlier else f"{stem}-{index}"
            if isinstance(result, JobFailedError):
                failed.append(name)
            elif self.journal:
                result = _compact(self.items[index], result)
                version = earlier.version if earlier else VERSION
                key = earlier.key if earlier else self._keys[0][index]
                self._entries[index] = JournalEntry(name, key, job, result, version=version)
                entries.append(self._entries[index])
            else:
                self._entries[index] = JournalEntry(name, "", job, result)
        if self.journal:
            self.journal.record(entries, failed, sync=not self.provider.is_free)

    def _jobs(self, missing: Sequence[int]) -> list[list[int]]:
        jobs = []
        for kind in (Circuit, QuantumScript):
            own = [index for index in missing if isinstance(self.items[index], kind)]
            if not own:
                continue
            grouped = self.provider.jobs([self._ready[k] for k in own], bool(self.journal))
            if kind is QuantumScript and self.provider.repeats_freely:
                grouped = [[place] for place in range(len(own))]  # the plugin sends these itself
            jobs += [[own[place] for place in job] for job in grouped]
        return jobs

    @property
    def device_keys(self) -> list[bytes]:
        """The device's key, and those that it had in the formats of the stored circuits."""
        return [self._device_key, *self._former_device_keys.values()]

    @cached_property
    def _device_key(self) -> bytes:
        return device_key(self.provider, self.qubits, self.provider.conditions)

    @cached_property
    def _former_device_keys(self) -> dict[int, bytes]:
        assert self.journal is not None
        former = {}
        if 1 in self.journal.versions:
            former[1] = checkpoint_v1.device_key(self.provider, self.qubits)
        if 2 in self.journal.versions:
            former[2] = device_key(self.provider, self.qubits, self.provider.released_conditions)
        return {version: key for version, key in former.items() if key != self._device_key}

    @cached_property
    def _keys(self) -> tuple[list[str], FormerKeys]:
        former = self._former_device_keys.items()
        return item_keys(self._device_key, self.items), {
            version: item_keys(device, self.items) for version, device in former
        }


def _compact(item: Item, result: Result) -> Result:
    """Count a simulator's samples, so that what is kept does not grow with the shots."""
    if not isinstance(item, Circuit) or not isinstance(result, np.ndarray):
        return result
    letters = np.ascontiguousarray(result.reshape(-1, len(item.wires)), np.uint8) + ord("0")
    strings, counts = np.unique(letters.view(f"S{len(item.wires)}"), return_counts=True)
    return dict(zip(strings.astype(str).tolist(), counts.tolist(), strict=True))
