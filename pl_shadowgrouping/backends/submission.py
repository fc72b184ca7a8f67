"""Sending circuits to a device job by job, and keeping each as it finishes."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from pennylane.tape import QuantumScript

from ..readout.circuits import Circuit
from ..support.runtime import progress_bar
from .fingerprints import fingerprint
from .general import Item, Provider, Ready, Receipt
from .journal import Journal


@dataclass
class Submission:
    items: Sequence[Item]
    provider: Provider
    config: Any
    qubits: Sequence[int] | None  # of a calibration
    journal: Journal | None  # None where shots are free
    _results: dict[int, Any] = field(default_factory=dict, init=False)
    _ready: dict[int, Ready] = field(default_factory=dict, init=False)

    def foreseen(self) -> list[list[Ready]]:
        """Return the jobs that would run, and refuse what the real call would."""
        self._results = dict.fromkeys(self.journal.peek(self._keys) if self.journal else ())
        self._check()
        return [[self._ready[index] for index in job] for job in self._jobs(list(self._ready))]

    def prepare(self) -> None:
        """Take what the journal has, and let the device check the rest."""
        self._results = self.journal.claim(self._keys) if self.journal else {}
        self._check()

    def _check(self) -> None:
        missing = {k: item for k, item in enumerate(self.items) if k not in self._results}
        if missing:
            prepared = self.provider.prepare(list(missing.values()), self.config, self.qubits)
            self._ready = dict(zip(missing, prepared, strict=True))

    def run(self) -> list[Any]:
        if self._ready:
            total, done = len(self.items), len(self._results)
            with progress_bar("Circuits", total=total, initial=done, unit="circuit") as bar:
                jobs = self._jobs(list(self._ready))
                receipts = [
                    self.provider.start([self._ready[k] for k in job], self.config) for job in jobs
                ]
                for job, receipt in zip(jobs, receipts, strict=True):
                    self._run_job(job, receipt)
                    bar.update(len(job))
        return [self._results[index] for index in range(len(self.items))]

    def _run_job(self, job: list[int], receipt: Receipt | None) -> None:
        prepared = [self._ready[k] for k in job]
        try:
            for place, result in (
                self.provider.collect(receipt, dict(enumerate(prepared)))
                if receipt
                else self.provider.execute(prepared, self.config)
            ):
                self._results[job[place]] = result
        finally:
            if self.journal:
                self.journal.record(
                    [(self._keys[k], self._results[k]) for k in job if k in self._results]
                )

    def _jobs(self, missing: Sequence[int]) -> list[list[int]]:
        jobs = []
        for kind in (Circuit, QuantumScript):
            own = [index for index in missing if isinstance(self.items[index], kind)]
            grouped = self.provider.jobs([self._ready[k] for k in own], bool(self.journal))
            if kind is QuantumScript and self.provider.repeats_freely:
                grouped = [[place] for place in range(len(own))]  # the plugin sends these itself
            jobs += [[own[place] for place in job] for job in grouped]
        return jobs

    @cached_property
    def _keys(self) -> list[str]:
        """Tie each item to its gates, parameters, readout, shots and device."""
        provider = self.provider
        device = fingerprint(provider.name, provider.device.wires, self.qubits)
        states = {id(item.operations): item.operations for item in self.items}
        known = {name: fingerprint(device, operations) for name, operations in states.items()}

        def rest(item: Item) -> Any:
            if isinstance(item, Circuit):
                return repr((item.wires, item.setting.label, item.setting.gates, item.shots))
            return item

        return [fingerprint(known[id(item.operations)], rest(item)).hex() for item in self.items]
