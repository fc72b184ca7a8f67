"""Running tasks and plain tapes on the user's device."""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pennylane as qml
from pennylane.tape import QuantumScript

from ..readout.outcomes import Outcomes
from . import simulator
from .tasks import Task


@qml.QueuingManager.stop_recording()
def run(
    device: Any,
    config: Any,
    simulate: bool,
    tasks: Sequence[Task],
    plain: Sequence[QuantumScript] = (),
) -> tuple[list[Any], Sequence[Any]]:
    """Return the results of the tasks and of the plain tapes. All are checked before any runs."""
    for task in tasks:
        _check_wires(device, task)
    ours = _counting_config(config)
    busy = [task for task in tasks if task.estimator.settings]
    states = simulator.state_tapes(device, ours, busy)
    drawn = states if simulate else {}
    # A simulator has the readout gates, so its checks need not be repeated for every setting.
    checked = {} if simulate else states
    unchecked = [task for task in tasks if task not in states]
    ready = [tape for task, state in checked.items() for tape in task.tapes(state.operations)]
    tapes, to_counts = _preprocess(device, ours, [t for task in unchecked for t in task.tapes()])
    plain, to_results = _preprocess(device, config, plain)

    results = dict(zip(drawn, simulator.simulate(device, ours, drawn), strict=True))
    returned = _execute(device, ours, [*ready, *tapes])
    counts = itertools.chain(returned[: len(ready)], to_counts(returned[len(ready) :]))
    for task in [*checked, *unchecked]:
        tables = list(itertools.islice(counts, len(task.estimator.settings)))
        outcomes = Outcomes.from_counts(tables, task.estimator.settings, len(task.wires))
        results[task] = task.finish([task.reduce(outcomes)])
    return [results[task] for task in tasks], to_results(_execute(device, config, plain))


def _preprocess(device: Any, config: Any, tapes: Sequence[QuantumScript]) -> tuple[Any, Any]:
    return device.preprocess_transforms(config)(tapes) if tapes else ((), tuple)


def _check_wires(device: Any, task: Task) -> None:
    missing = [wire for wire in task.wires if device.wires and wire not in device.wires]
    if missing:
        raise qml.exceptions.WireError(
            f"The Hamiltonian acts on wires {missing}, which the device lacks: it has "
            f"{list(device.wires)}. Add them to the device, or use qml.map_wires."
        )


def _counting_config(config: Any) -> Any:
    """Counts are reduced in NumPy, so they need none of the fixed shapes that JAX asks for."""
    mcm_config = config.mcm_config
    if mcm_config.postselect_mode == "pad-invalid-samples":
        mcm_config = replace(mcm_config, postselect_mode="hw-like")
    return replace(config, interface=qml.math.Interface.NUMPY, mcm_config=mcm_config)


def _execute(device: Any, config: Any, tapes: Sequence[QuantumScript]) -> tuple[Any, ...]:
    # PennyLane sends a legacy device one job for each tape unless all have equal shots.
    legacy = isinstance(device, qml.devices.LegacyDeviceFacade)
    batches = defaultdict(list)
    for index, tape in enumerate(tapes):
        batches[tape.shots if legacy else None].append(index)
    results: dict[int, Any] = {}
    for batch in batches.values():
        returned = device.execute(tuple(tapes[index] for index in batch), config)
        results.update(zip(batch, returned, strict=True))
    return tuple(results[index] for index in range(len(tapes)))
