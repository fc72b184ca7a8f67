"""The simulators' short cut under a checkpoint: one entry holds all outcomes of an experiment."""

from collections.abc import Mapping

import numpy as np
from pennylane.devices import ExecutionConfig
from pennylane.tape import QuantumScript

from ...circuits.energy import Experiment
from ...readout.outcomes import Outcomes
from ...statistics.leakage import warn_if_leaking
from ...statistics.run import Run
from .. import simulator
from ..provider import Provider
from .entries import JournalEntry, new_name
from .journal import Journal
from .keys import device_key, experiment_keys

States = Mapping[Experiment, list[QuantumScript]]


def keys_of(provider: Provider, drawn: States) -> list[str]:
    return experiment_keys(device_key(provider, None, provider.conditions), list(drawn))


def kept(provider: Provider, drawn: States, journal: Journal) -> dict[int, JournalEntry]:
    return journal.peek(keys_of(provider, drawn))


def simulate(
    provider: Provider, config: ExecutionConfig, drawn: States, journal: Journal
) -> tuple[list[Run], str]:
    """Return the runs of experiments that are not broadcast, and the name of their job.

    A replay draws its seeds like the first run. If they come out the same, the device's stream is
    where it was then, and the resumed run goes on exactly as an unbroken one would.
    """
    experiments, keys = list(drawn), dict(zip(drawn, keys_of(provider, drawn), strict=True))
    kept = {experiments[place]: e for place, e in journal.claim(list(keys.values())).items()}
    seeds = dict(zip(drawn, simulator.new_seeds(provider.device, len(drawn)), strict=True))
    if any((entry.result[0] != _mark(seeds[e])).any() for e, entry in kept.items()):
        provider.leave_streams([entry.key for entry in kept.values()])
        seeds = dict(zip(drawn, simulator.new_seeds(provider.device, len(drawn)), strict=True))
    runs = {e: _replayed(e, entry) for e, entry in kept.items()}
    missing = {e: tapes for e, tapes in drawn.items() if e not in kept}
    job = next((entry.job for entry in kept.values()), None) or new_name()

    def record(experiment: Experiment, run: Run) -> None:
        outcomes, runs[experiment] = run.outcomes, run
        rows = np.bincount(outcomes.settings, minlength=len(experiment.estimator.settings))
        result = (_mark(seeds[experiment]), rows, outcomes.bits, outcomes.counts)
        journal.record(
            [JournalEntry(new_name(), keys[experiment], job, result, len(rows))], sync=False
        )

    simulator.simulate(provider.device, config, missing, True, [seeds[e] for e in missing], record)
    return [runs[experiment] for experiment in drawn], job


def _mark(seed: np.random.SeedSequence) -> np.ndarray:
    return seed.generate_state(2)


def _replayed(experiment: Experiment, entry: JournalEntry) -> Run:
    _, rows, bits, counts = entry.result
    run = Run(experiment.estimator, Outcomes(np.repeat(np.arange(len(rows)), rows), bits, counts))
    warn_if_leaking(experiment.estimator, run.leaks, noiseless=True)
    return run
