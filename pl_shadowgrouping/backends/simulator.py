"""The short cut on state-vector simulators: evolve once, then draw every setting's shots."""

import copy
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import Device, ExecutionConfig
from pennylane.operation import StatePrepBase
from pennylane.tape import QuantumScript

from ..circuits import gates
from ..circuits.energy import Experiment
from ..readout.incidence import Incidence
from ..readout.outcomes import Outcomes
from ..statistics.leakage import count_leaks, warn_if_leaking
from ..statistics.linear import LinearEstimator
from ..statistics.run import Run
from ..support import private
from ..support.bits import Array
from ..support.versions import tracked_specs
from .sampler import sample
from .simulator_states import NativeGates, SharedEvolution, TrainingExperiment, native_gates

# Exact classes only: a subclass may add noise or sample in its own way.
SIMULATORS = {
    "pennylane.devices.default_qubit.DefaultQubit",
    "pennylane_lightning.lightning_qubit.lightning_qubit.LightningQubit",
}
_NOT_GATES = (*gates.MEASURING, qml.Snapshot, qml.operation.Channel)
_BATCH_WORK = 2**20  # amplitudes or outcomes of the states that are sampled together
_NORM_ERROR = 1e-3  # admits single precision


def class_name(device: object) -> str:
    return f"{type(device).__module__}.{type(device).__qualname__}"


def state_tapes(
    device: Device, config: ExecutionConfig, experiments: Sequence[Experiment]
) -> dict[Experiment, list[QuantumScript]]:
    """Return the tapes that give each experiment's states, except where sampling could differ."""
    if class_name(device) not in SIMULATORS or config.device_options.get("mcmc") or not experiments:
        return {}
    # This method leaves in place the mid-circuit measurements that a decomposition may bring.
    mcm_config = qml.devices.MCMConfig(mcm_method="tree-traversal")
    pipeline = device.preprocess_transforms(replace(config, mcm_config=mcm_config))
    if device.name == "default.qubit":  # which evolves a batch at once
        expand = qml.transforms.broadcast_expand.tape_transform
        pipeline = qml.CompilePipeline([t for t in pipeline if t.tape_transform is not expand])
    training = [e for e in experiments if isinstance(e, TrainingExperiment)]
    native = native_gates(pipeline, training) if training else {}
    tapes = {
        e: _assembled_tapes(device, native, e) or _state_tapes(device, pipeline, e)
        for e in experiments
    }
    return {experiment: found for experiment, found in tapes.items() if found}


def _state_tapes(
    device: Device, pipeline: qml.CompilePipeline, experiment: Experiment
) -> list[QuantumScript]:
    wires = experiment.wires
    if any(isinstance(operation, _NOT_GATES) for operation in experiment.operations):
        return []
    tapes, _ = pipeline([QuantumScript(experiment.operations, [qml.probs(wires=list(wires))])])
    if any(isinstance(operation, _NOT_GATES) for operation in tapes[0].operations):
        return []
    state = _state_of(device, (wire for tape in tapes for wire in tape.wires), wires)
    return [QuantumScript(tape.operations, [state]) for tape in tapes]


def _assembled_tapes(
    device: Device, native: dict[int, NativeGates], experiment: Experiment
) -> list[QuantumScript]:
    """Return what `_state_tapes` would, from gates that are already preprocessed, if all are."""
    operations = experiment.operations
    parts = [native[key] for key in map(id, operations) if key in native]
    if not native or len(parts) < len(operations):
        return []
    if any(issubclass(kind, StatePrepBase) for kind in set(map(type, operations[1:]))):
        return []
    state = _state_of(device, (wire for part in parts for wire in part.wires), experiment.wires)
    return [QuantumScript([piece for part in parts for piece in part.pieces], [state])]


def _state_of(
    device: Device, used: Iterable[Hashable], measured: Sequence[Hashable]
) -> qml.measurements.StateMP:
    """Ask for the state with the measured wires last, the first of them as its lowest bit."""
    # Lightning's vector spans all of its wires, used or not.
    spans_all = device.wires and device.name != "default.qubit"
    spanned = device.wires if spans_all else dict.fromkeys(used)
    order = [wire for wire in spanned if wire not in measured] + list(measured[::-1])
    return _state_in_order(tuple(order))


@lru_cache(maxsize=16)
def _state_in_order(order: tuple[Hashable, ...]) -> qml.measurements.StateMP:
    return qml.measurements.StateMP(wires=qml.wires.Wires(list(order)))


def new_seeds(device: Device, count: int) -> list[np.random.SeedSequence]:
    """Take one draw from the device's stream, and give each experiment a stream of its own."""
    entropy = private.stream(device).integers(2**63, size=2).tolist()
    return np.random.SeedSequence(entropy).spawn(count)


def simulate(
    device: Device,
    config: ExecutionConfig,
    tapes: dict[Experiment, list[QuantumScript]],
    keep: bool,
    seeds: Sequence[np.random.SeedSequence] = (),
    on_finish: Callable[[Experiment, Any], None] = lambda experiment, result: None,
) -> list[Any]:
    """Return each experiment's `Run` if `keep`, and else its (batch, terms) estimates."""
    if not tapes:
        return []
    quiet = copy.copy(device)
    quiet.tracker = qml.Tracker()
    seeds, size = seeds or new_seeds(device, len(tapes)), len(tapes)
    results, workers = [], config.device_options.get("max_workers")
    shared = None if workers else SharedEvolution()
    jobs = (
        [quiet] * size,
        [shared if isinstance(e, TrainingExperiment) else None for e in tapes],
        list(tapes.values()),
        [e.estimator for e in tapes],
        [keep] * size,
        seeds,
    )
    with ExitStack() as stack:
        mapped: Callable[..., Iterable[tuple[Run | Array, Array]]] = map
        if workers and size > 1:
            mapped = stack.enter_context(config.executor_backend(max_workers=workers)).map
        for experiment, result in zip(tapes, mapped(_evolve_and_sample, *jobs), strict=True):
            on_finish(experiment, result[0])
            results.append(result)
    for experiment, (_, leaks) in zip(tapes, results, strict=True):
        warn_if_leaking(experiment.estimator, leaks, noiseless=True)
    if device.tracker.active:
        means = [r.term_estimates if isinstance(r, Run) else r for r, _ in results]
        _track(device.tracker, tapes, means)
    return [result for result, _ in results]


def _evolve_and_sample(
    device: Device,
    shared: SharedEvolution | None,
    tapes: list[QuantumScript],
    estimator: LinearEstimator,
    keep: bool,
    seed: np.random.SeedSequence,
) -> tuple[Run | Array, Array]:
    """Reduce the outcomes as they come, so that memory does not grow with the shots."""
    settings, shots = estimator.settings, estimator.shots
    estimates, leaks = list[Array](), np.zeros(2, int)
    for states in _states(device, shared, tapes, estimator):
        if keep:
            run = Run(estimator, Outcomes.join(sample(states, settings, shots, seed, lambda o: o)))
            return run, run.leaks
        owners = np.tile(np.arange(len(shots)), len(states))
        incidence = estimator.incidence.take(owners) if len(states) > 1 else estimator.incidence

        def reduce(
            outcomes: Outcomes, incidence: Incidence = incidence
        ) -> tuple[Array, Array, Array]:
            sums = incidence.sums(outcomes)
            entries, own = np.flatnonzero(sums), outcomes.settings % len(shots)
            return entries, sums[entries], count_leaks(estimator, replace(outcomes, settings=own))

        total = np.zeros(len(incidence.terms))
        for entries, sums, leaked in sample(states, settings, shots, seed, reduce):
            total[entries] += sums
            leaks += leaked
        estimates += map(estimator.term_estimates, total.reshape(len(states), -1))
    return np.array(estimates), leaks


def _states(
    device: Device,
    shared: SharedEvolution | None,
    tapes: list[QuantumScript],
    estimator: LinearEstimator,
) -> Iterator[Array]:
    """Yield (batch, amplitudes) arrays: small states together, and large ones alone."""
    if shared and len(tapes) == 1 and (state := shared.state(tapes[0])) is not None:
        yield _checked(state[None])
        return
    serial = ExecutionConfig(device_options={"max_workers": None})
    size = 2 ** len(tapes[0].measurements[0].wires)
    work = size + np.minimum(estimator.shots, size).sum() + len(estimator.incidence.terms)
    step = max(1, _BATCH_WORK // int(work))
    for start in range(0, len(tapes), step):
        results = device.execute(tuple(tapes[start : start + step]), serial)
        states = _checked(np.reshape(results, (-1, np.shape(results[0])[-1])))
        yield from (states[first : first + step] for first in range(0, len(states), step))


def _checked(states: Array) -> Array:
    for norm in np.linalg.norm(states, axis=1).tolist():
        if not abs(norm - 1) < _NORM_ERROR:
            raise ValueError(
                f"The circuit's state has norm {norm:.6g}, so it cannot be sampled. Check that its "
                "parameters are finite and its operations unitary."
            )
    return states


def _track(
    tracker: qml.Tracker, tapes: dict[Experiment, list[QuantumScript]], estimates: list[Array]
) -> None:
    """Tell the tracker what one tape a setting would have, but of one simulation."""
    tracker.update(batches=1)
    tracker.record()
    for (experiment, states), means in zip(tapes.items(), estimates, strict=True):
        means, estimator = np.atleast_2d(means), experiment.estimator
        specs = tracked_specs(states[0])
        values = np.squeeze(estimator.table.offset + means @ experiment.weights.T)[()]
        for index, shots in enumerate(estimator.shots.tolist()):
            tracker.update(
                **({} if index else {"simulations": len(states)}),
                executions=len(means),
                results=values,
                shots=len(means) * shots,
                **specs,
            )
            tracker.record()
