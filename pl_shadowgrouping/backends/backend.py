"""Experiments in, outcomes out. The decorator, the estimators and `dry_run` all come here."""

import sys
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices.qubit.sampling import get_num_shots_and_executions
from pennylane.tape import QuantumScript

from ..circuits.energy import Experiment, ExtraGates
from ..planning.limits import ShotRange
from ..readout.circuits import Circuit
from ..statistics.run import Run
from ..support import private
from . import simulator, transformed
from .checkpoint import Checkpoint
from .few_jobs import in_few_jobs
from .general import Provider, counting
from .journal import Journal, Role
from .providers import provider_of
from .reading import read_run, term_estimates
from .submission import Submission

_journals: dict[Path, Journal] = {}


@dataclass
class Cost:
    """What a call sends to the device.

    Attributes:
        circuits: The circuits that run, each repeat counted.
        shots: Their shots, in all.
        jobs: The submissions that hold them.
        seconds: Their predicted time on the QPU, or None if the provider tells too little.
    """

    circuits: int = 0
    shots: int = 0
    jobs: int = 0
    seconds: float | None = field(default=None, compare=False)


@dataclass(frozen=True)
class Route:
    """The options that say how circuits run."""

    simulate: bool = True
    checkpoint: Path | None = None
    limits: ShotRange = ShotRange()  # noqa: RUF009 (immutable)
    qubits: tuple[int, ...] | None = None  # of a calibration
    transforms: tuple[Any, ...] = ()  # of the device, for each state
    extra_gates: ExtraGates = "free"
    mitigates: bool = False  # whether a twin of each circuit measures the gates' noise
    bill: Cost | None = None  # in a dry run, which adds to it and runs nothing


class Backend:
    def __init__(self, device: Any, config: Any, route: Route, key: Any = None) -> None:
        """`key` is the value of a JAX key that was being traced when it seeded the device."""
        self.provider: Provider = provider_of(device)
        self._config, self.route = config, route
        if (key := jax_key_data(device) if key is None else key) is not None:
            # Such a device starts from its key at every execution, and would call JAX within JAX.
            self.provider.device = private.with_stream(self.provider.device, np.asarray(key))
        self._journal: Journal | None = None
        if path := route.checkpoint:
            self._journal = _journals.setdefault(path, Journal(Checkpoint(path)))
        elif not self.provider.is_free:
            self._journal = self.provider.memory.setdefault("journal", Journal())

    def serving(self, role: Role | None = None) -> AbstractContextManager[None]:
        """Span the batches of one result. If it fails, what has finished serves the next try."""
        return self._journal.serving(role) if self._journal else nullcontext()

    def runs(self, experiments: Sequence[Experiment]) -> list[Run]:
        """Return the outcomes of experiments that are not broadcast."""
        return self._measure(experiments, (), Role(), keep=True)[0]

    def estimates(
        self, experiments: Sequence[Experiment], tapes: Sequence[QuantumScript], role: Role
    ) -> tuple[list[Any], list[Any]]:
        """Return each experiment's (batch, terms) estimates, and the results of plain tapes."""
        return self._measure(experiments, tapes, role, keep=False)

    @qml.QueuingManager.stop_recording()
    def _measure(
        self,
        experiments: Sequence[Experiment],
        tapes: Sequence[QuantumScript],
        role: Role,
        keep: bool,
    ) -> tuple[list[Any], list[Any]]:
        """Check everything before anything runs."""
        device, route, config = self.provider.device, self.route, counting(self._config)
        finish: Any = tuple
        if route.transforms:
            experiments = list(map(transformed.applied, experiments))
            tapes, finish = qml.CompilePipeline(list(route.transforms))(tuple(tapes))
        for experiment in experiments:
            _check_wires(device, experiment)
        for tape in tapes:
            _check_shots(tape, route.limits)
        if self.provider.shares_jobs:
            experiments = in_few_jobs(experiments, self.provider.repeats_freely)
        busy = [experiment for experiment in experiments if experiment.estimator.settings]
        short_cut = route.simulate and not route.checkpoint
        states = simulator.state_tapes(device, config, busy)
        drawn = states if short_cut else {}
        # Where a simulator has decomposed the state, that need not be repeated for every setting.
        batches = {
            e: [
                t.operations
                for state in states.get(e, [QuantumScript(e.operations)])
                for t in _unbatched(state)
            ]
            for e in experiments
            if e not in drawn
        }
        circuits = [
            Circuit(operations, e.wires, setting, shots, e in states)
            for e, batch in batches.items()
            for operations in batch
            for setting, shots in zip(e.estimator.settings, e.estimator.shots.tolist(), strict=True)
        ]
        submission = Submission(
            [*circuits, *tapes], self.provider, self._config, route.qubits, self._journal
        )
        if route.bill is not None:
            return self._pretend(experiments, drawn, submission), list(finish(self._zeros(tapes)))
        with self.serving(role):
            submission.prepare()
            results = dict(zip(drawn, simulator.simulate(device, config, drawn, keep), strict=True))
            returned = iter(submission.run())
            for experiment, batch in batches.items():
                runs = [
                    read_run(experiment, [next(returned) for _ in experiment.estimator.settings])
                    for _ in batch
                ]
                results[experiment] = runs[0] if keep else np.array(list(map(term_estimates, runs)))
        return [results[experiment] for experiment in experiments], list(finish(tuple(returned)))

    def _pretend(
        self, experiments: Sequence[Experiment], drawn: Mapping[Experiment, Any], rest: Submission
    ) -> list[Any]:
        """Add up what would run, and return zeros."""
        bill, jobs = self.route.bill, rest.foreseen()
        assert bill is not None
        sizes = {e: QuantumScript(e.operations).batch_size or 1 for e in experiments}
        counts = [
            (1, item.shots) if isinstance(item, Circuit) else get_num_shots_and_executions(item)
            for job in jobs
            for item in (ready.item for ready in job)
        ]
        counts += [(sizes[e], sizes[e] * n) for e in drawn for n in e.estimator.shots.tolist()]
        times = [bill.seconds if bill.jobs else 0.0, *map(self.provider.seconds, jobs)]
        bill.seconds = None if drawn or None in times else sum(filter(None, times), 0.0)
        bill.jobs += len(jobs) + bool(drawn)
        bill.circuits += sum(circuits for circuits, _ in counts)
        bill.shots += sum(shots for _, shots in counts)
        return [np.zeros((sizes[e], len(e.estimator.table))) for e in experiments]

    def _zeros(self, tapes: Sequence[QuantumScript]) -> list[Any]:
        return list(
            qml.device("null.qubit", wires=self.provider.device.wires).execute(tuple(tapes))
        )


def jax_key_data(device: Any) -> Any:
    """Return the numbers of the JAX key that seeds a device, if one does."""
    key = private.jax_key(device)
    return None if key is None else sys.modules["jax"].random.key_data(key)


def _unbatched(tape: QuantumScript) -> Sequence[QuantumScript]:
    return qml.transforms.broadcast_expand(tape)[0] if tape.batch_size else [tape]


def _check_wires(device: Any, experiment: Experiment) -> None:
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
