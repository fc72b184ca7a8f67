"""What a job holds, how items are grouped into jobs, and the receipt for one that runs."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import pennylane as qml
from pennylane.tape import QuantumScript
from pennylane.typing import PostprocessingFn

from ..readout.circuits import Circuit

Item: TypeAlias = Circuit | QuantumScript  # one of ours, or a tape of the user's other measurements


class PreparedItem(NamedTuple):
    """An item that has passed the device's checks."""

    item: Item
    tapes: Sequence[Any]  # or whatever else the provider runs
    finish: PostprocessingFn


class Receipt(NamedTuple):
    """A job that a service has accepted, and that runs on if this process dies."""

    id: str
    details: Any = None  # what else `collect` needs to read the job, in JSON's types
    handle: Any = None  # the provider's own object, which a checkpoint cannot hold


# Takes a receipt as soon as there is one, and the places in the job of the items that it covers.
Accepted: TypeAlias = Callable[[Receipt, Sequence[int]], None]


def with_equal_shots(
    prepared: Sequence[PreparedItem], most_shots: float = math.inf, most_circuits: float = math.inf
) -> list[list[int]]:
    batches = defaultdict(list)
    for index, ready in enumerate(prepared):
        batches[ready.item.shots].append(index)
    return [
        job
        for batch in batches.values()
        for job in in_batches(batch, prepared, most_shots, most_circuits)
    ]


def in_batches(
    indices: Sequence[int],
    prepared: Sequence[PreparedItem],
    most_shots: float,
    most_circuits: float = math.inf,
) -> list[list[int]]:
    jobs: list[list[int]] = []
    held = most_shots
    for index in indices:
        count = qml.measurements.Shots(prepared[index].item.shots).total_shots or 0
        if not jobs or held + count > most_shots or len(jobs[-1]) >= most_circuits:
            jobs.append([])
            held = 0
        jobs[-1].append(index)
        held += count
    return jobs
