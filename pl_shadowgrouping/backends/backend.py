"""Experiments in, outcomes out. The decorator, the estimators and `dry_run` all come here."""

import os
import sys
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import Device, ExecutionConfig
from pennylane.devices.qubit.sampling import get_num_shots_and_executions
from pennylane.tape import QuantumScript
from pennylane.transforms.core import BoundTransform
from pennylane.typing import PostprocessingFn, Result, TensorLike

from ..circuits.energy import Experiment, ExtraGates
from ..planning.limits import ShotRange
from ..readout.circuits import Circuit
from ..statistics.run import Run
from ..support import private
from ..support.bits import Array
from . import checkpoint_v1, simulator, transformed
from .checkpoint_v1 import RulesV1
from .few_jobs import in_few_jobs
from .journal import BatchOrigin, Checkpoint, Journal, draws, new_name
from .journal.draws import States
from .journal.keys import device_key
from .journal.plans import BatchPlans
from .provider import Provider, counting
from .providers import provider_of
from .reading import read_run, term_estimates
from .resumption import Resumption
from .submission import Submission
from .unmeasured import warn_if_unmeasured

_journals: dict[tuple[int, Path], Journal] = {}  # by process, since a fork must inherit no shots

RunListener = Callable[[Sequence[Experiment], Sequence[Run]], None]


@dataclass
class Cost:
    """What a call sends to the device.

    Attributes:
        circuits: The circuits that run, each repeat counted.
        shots: Their shots, in all.
        jobs: The submissions that hold them.
        seconds: Their predicted time on the QPU, or None if the provider tells too little.

    >>> import pennylane as qml, pl_shadowgrouping as sg
    >>> @qml.qnode(qml.device("default.qubit"), shots=1000)
    ... def energy():
    ...     return qml.expval(qml.X(0) + qml.Z(0))
    >>> cost = sg.dry_run(energy)()
    >>> cost.circuits, cost.shots
    (2, 1000)
    """

    circuits: int = 0
    shots: int = 0
    jobs: int = 0
    seconds: float | None = field(default=None, compare=False)


@dataclass(frozen=True)
class ExecutionOptions:
    """The options that say how circuits run."""

    simulate: bool = True
    checkpoint: Path | None = None
    limits: ShotRange = ShotRange()  # noqa: RUF009 (immutable)
    qubits: tuple[int, ...] | None = None  # of a calibration
    transforms: tuple[BoundTransform, ...] = ()  # of the device, for each state
    extra_gates: ExtraGates = "free"
    version_1: RulesV1 = RulesV1()  # noqa: RUF009 (immutable)
    bill: Cost | None = None  # in a dry run, which adds to it and runs nothing


class Backend:
    def __init__(
        self,
        device: Device,
        config: ExecutionConfig,
        execution: ExecutionOptions,
        key: TensorLike | None = None,
    ) -> None:
        """`key` is the value of a JAX key that was being traced when it seeded the device."""
        self.device = device  # with its transforms, which the provider's lacks
        self.provider: Provider = provider_of(device)
        self._config, self.execution = config, execution
        if (key := jax_key_data(device) if key is None else key) is not None:
            # Such a device starts from its key at every execution, and would call JAX within JAX.
            self.provider.device = private.with_stream(self.provider.device, np.asarray(key))
        self.spent = Cost()  # by the results of this backend, in this process or before a failure
        self._job_names: set[str | None] = set()
        self._listeners: list[RunListener] = []
        self.stored: Resumption | None = None  # only under a checkpoint
        self._journal: Journal | None = None
        if execution.checkpoint:
            path = execution.checkpoint.resolve()
            self._journal = _journals.setdefault((os.getpid(), path), Journal(Checkpoint(path)))
            known_as = device_key(self.provider, execution.qubits, self.provider.conditions)
            self.stored = Resumption(self._journal, known_as)
        elif not self.provider.is_free:
            self._journal = self.provider.memory.setdefault(f"journal {os.getpid()}", Journal())

    def serving(self, origin: BatchOrigin | None = None) -> AbstractContextManager[None]:
        """Span the batches of one result. If it fails, what has finished serves the next try."""
        if not self._journal:
            return nullcontext()
        if self.execution.bill is not None:
            return self._journal.viewing()
        return self._journal.serving(origin)

    def holds_version(self, version: int) -> bool:
        """Tell whether the checkpoint has circuits that a release of this format paid for."""
        if not self.stored:
            return False
        with self.stored.journal.viewing():
            return version in self.stored.journal.versions

    def count_stored(self, names: Collection[str], spent: Cost) -> None:
        """Let these entries serve unread, and take the shots and circuits so far from `spent`."""
        assert self.stored is not None
        entries = self.stored.journal.claim_names(names)
        self._job_names |= {entry.job for entry in entries if not entry.is_note}
        self.spent.circuits, self.spent.shots = spent.circuits, spent.shots
        self.spent.jobs = len(self._job_names)

    def watch(self, listener: RunListener) -> None:
        """Show the listener every batch that `runs` returns from now on."""
        self._listeners.append(listener)

    def runs(self, experiments: Sequence[Experiment]) -> list[Run]:
        """Return the outcomes of experiments that are not broadcast."""
        with self.serving():
            runs = self._measure(experiments, (), keep=True)[0]
        for listener in self._listeners:
            listener(experiments, runs)
        return runs

    def estimates(
        self,
        experiments: Sequence[Experiment],
        tapes: Sequence[QuantumScript],
        origin: BatchOrigin,
        keep: bool = False,
    ) -> tuple[list[Any], list[Result]]:
        """Return each experiment's (batch, terms) estimates, and the results of plain tapes.

        With `keep`, return each experiment's `Run` in place of its estimates.
        """
        with self.serving(origin):
            return self._measure(experiments, tapes, keep)

    @qml.QueuingManager.stop_recording()
    def _measure(
        self, experiments: Sequence[Experiment], tapes: Sequence[QuantumScript], keep: bool
    ) -> tuple[list[Any], list[Result]]:
        """Check everything before anything runs."""
        device, execution, config = self.provider.device, self.execution, counting(self._config)
        finish: PostprocessingFn = tuple
        if execution.transforms:
            experiments = list(map(transformed.applied, experiments))
            tapes, finish = qml.CompilePipeline(list(execution.transforms))(tuple(tapes))
        for experiment in experiments:
            _check_wires(device, experiment)
        for tape in tapes:
            _check_shots(tape, execution.limits)
        asked, new_plans = experiments, None
        if self.provider.shares_jobs:
            experiments = in_few_jobs(asked, self.provider.repeats_freely)
        if self.stored:
            experiments, new_plans = self.stored.with_stored_plans(asked, experiments)
        warn_if_unmeasured(experiments)
        busy = [experiment for experiment in experiments if experiment.estimator.settings]
        states = simulator.state_tapes(device, config, busy)
        drawn = states if execution.simulate else {}
        if self._journal and drawn:
            drawn = {e: states[e] for e in drawn if not QuantumScript(e.operations).batch_size}
            if checkpoint_v1.kept_one_by_one(
                self._journal, lambda: self._submission(busy, states, ())[1].kept()
            ):
                drawn = {}
        sizes, submission = self._submission(
            [e for e in experiments if e not in drawn], states, tapes
        )
        if execution.bill is not None:
            return self._pretend(experiments, drawn, submission), list(finish(self._zeros(tapes)))
        self._prepare(experiments, drawn, submission, new_plans)
        results = dict(zip(drawn, self._simulate(drawn, config, keep), strict=True))
        returned = iter(submission.run())
        for experiment, size in sizes.items():
            settings, twirls = experiment.estimator.settings, self.provider.twirls
            runs = [
                read_run(experiment, [next(returned) for _ in settings], twirls)
                for _ in range(size)
            ]
            results[experiment] = runs[0] if keep else np.array(list(map(term_estimates, runs)))
        self._job_names |= submission.job_names
        self._count({e: 1 if keep else len(results[e]) for e in busy}, tapes)
        return [results[experiment] for experiment in experiments], list(finish(tuple(returned)))

    def _prepare(
        self,
        experiments: Sequence[Experiment],
        drawn: States,
        rest: Submission,
        new_plans: BatchPlans | None,
    ) -> None:
        """Let the checkpoint and the device check the batch, and store its plans."""
        if not self.stored:
            rest.prepare()
            return
        journal = self.stored.journal
        found = [*rest.kept().values(), *draws.kept(self.provider, drawn, journal).values()]
        missing = len(rest.items) + len(drawn) - len(found)
        self.stored.check(experiments, rest, found, missing)
        rest.prepare()
        # Even an old batch that is whole gets a note, or it would take that of an equal later one.
        if new_plans and (found or missing):
            journal.note(new_plans.key, new_plans.content(experiments))

    def _submission(
        self, experiments: Sequence[Experiment], states: States, tapes: Sequence[QuantumScript]
    ) -> tuple[dict[Experiment, int], Submission]:
        """Return each experiment's batch size, and the circuits of all, followed by the tapes."""
        # Where a simulator has decomposed the state, that need not be repeated for every setting.
        batches = {
            e: [
                t.operations
                for state in states.get(e, [QuantumScript(e.operations)])
                for t in _unbatched(state)
            ]
            for e in experiments
        }
        circuits = [
            Circuit(operations, e.wires, setting, shots, e in states)
            for e, batch in batches.items()
            for operations in batch
            for setting, shots in zip(e.estimator.settings, e.estimator.shots.tolist(), strict=True)
        ]
        return {e: len(batch) for e, batch in batches.items()}, Submission(
            [*circuits, *tapes], self.provider, self._config, self.execution.qubits, self._journal
        )

    def _simulate(self, drawn: States, config: ExecutionConfig, keep: bool) -> list[Any]:
        if not drawn:
            return []
        if not self._journal:
            self._job_names.add(new_name())
            return simulator.simulate(self.provider.device, config, dict(drawn), keep)
        runs, job = draws.simulate(self.provider, config, drawn, self._journal)
        self._job_names.add(job)
        return [run if keep else run.term_estimates[None] for run in runs]

    def _count(self, sizes: Mapping[Experiment, int], tapes: Sequence[QuantumScript]) -> None:
        spent = self.spent
        spent.jobs = len(self._job_names)
        spent.circuits += len(tapes) + sum(n * len(e.estimator.shots) for e, n in sizes.items())
        spent.shots += sum(n * int(e.estimator.shots.sum()) for e, n in sizes.items())
        spent.shots += sum(tape.shots.total_shots or 0 for tape in tapes)

    def _pretend(
        self, experiments: Sequence[Experiment], drawn: States, rest: Submission
    ) -> list[Array]:
        """Add up what would run, and return zeros."""
        bill, jobs = self.execution.bill, rest.foreseen()
        assert bill is not None
        if self._journal and drawn:
            kept = draws.kept(self.provider, drawn, self._journal)
            drawn = {e: drawn[e] for place, e in enumerate(drawn) if place not in kept}
        sizes = {e: QuantumScript(e.operations).batch_size or 1 for e in experiments}
        counts = [
            (1, item.shots) if isinstance(item, Circuit) else get_num_shots_and_executions(item)
            for job in jobs
            for item in (ready.item for ready in job)
        ]
        counts += [(sizes[e], sizes[e] * n) for e in drawn for n in e.estimator.shots.tolist()]
        times = [bill.seconds if bill.jobs else 0.0, *map(self.provider.seconds, jobs)]
        bill.seconds = None if drawn or None in times else sum(filter(None, times), 0.0)
        bill.jobs += len(jobs)
        if drawn:
            bill.jobs += 1
        bill.circuits += sum(circuits for circuits, _ in counts)
        bill.shots += sum(shots for _, shots in counts)
        return [np.zeros((sizes[e], len(e.estimator.table))) for e in experiments]

    def _zeros(self, tapes: Sequence[QuantumScript]) -> list[Result]:
        return list(
            qml.device("null.qubit", wires=self.provider.device.wires).execute(tuple(tapes))
        )


def keeps_circuits(device: Device, execution: ExecutionOptions) -> bool:
    return bool(execution.checkpoint) or not provider_of(device).is_free


def jax_key_data(device: Device) -> TensorLike | None:
    """Return the numbers of the JAX key that seeds a device, if one does."""
    key = private.jax_key(device)
    return None if key is None else sys.modules["jax"].random.key_data(key)


def _unbatched(tape: QuantumScript) -> Sequence[QuantumScript]:
    return qml.transforms.broadcast_expand(tape)[0] if tape.batch_size else [tape]


def _check_wires(device: Device, experiment: Experiment) -> None:
    missing = [wire for wire in experiment.wires if device.wires and wire not in device.wires]
    if missing:
        raise qml.exceptions.WireError(
            f"The Hamiltonian acts on wires {missing}, which the device lacks: it has "
            f"{list(device.wires)}. Add them to the device, or use qml.map_wires."
        )


def _check_shots(tape: QuantumScript, limits: ShotRange) -> None:
    if tape.shots and not limits.least <= tape.shots.total_shots <= limits.most:
        raise ValueError(
            f"{tape.measurements[0]} takes the QNode's {tape.shots.total_shots} shots in one "
            f"circuit, outside shot_range={limits}. Measure it in a QNode of its own."
        )
