"""All that is needed to finish a call whose circuits a checkpoint of version 1 holds."""

from collections.abc import Callable, Collection, Mapping, Sequence
from itertools import islice
from pathlib import Path
from weakref import WeakSet

import numpy as np

from ..circuits.energy import ExtraGates
from ..readout.circuits import Circuit
from ..readout.settings import Setting
from ..support.checks import warn
from .general import Item, Provider
from .journal import Checkpoint, Journal, JournalEntry, keys

_MOST_TRIES = 10**5  # keys, which take a fraction of a second

_told: WeakSet[Journal] = WeakSet()


def device_key(provider: Provider, qubits: Sequence[int] | None) -> bytes:
    """Version 1 knew nothing of a device's noise model or twirling."""
    return keys.device_key(provider, qubits, conditions="")


def kept_one_by_one(journal: Journal, find_circuits: Callable[[], Collection[int]]) -> bool:
    """Tell whether a simulator must do without its short cut, as it did under version 1."""
    return 1 in journal.versions and bool(find_circuits())


def extra_gates(path: Path | None, otherwise: ExtraGates) -> ExtraGates:
    """Version 1 took the two-term rule on every device, and those circuits are paid for."""
    if otherwise != "free" and path and 1 in Checkpoint(path).versions():
        return "free"
    return otherwise


def on_same_states(
    journal: Journal, provider: Provider, qubits: Sequence[int] | None, items: Sequence[Item]
) -> list[JournalEntry]:
    """Return unused results of these circuits' states, in their settings or in Z, at any shots."""
    unused = {entry.key: entry for entry in journal.spare if entry.version == 1}
    counts = {_shots(entry.result) for entry in unused.values()}
    circuits = [item for item in items if isinstance(item, Circuit)]
    in_z = {id(c.operations): c._replace(setting=Setting("Z" * len(c.wires))) for c in circuits}
    tried = (c._replace(shots=shots) for c in (*in_z.values(), *circuits) for shots in counts)
    found = keys.item_keys(device_key(provider, qubits), list(islice(tried, _MOST_TRIES)))
    return [unused[key] for key in found if key in unused]


def _shots(result: object) -> int:
    if isinstance(result, tuple) and result:  # the counts, and the qubits behind their bits
        result = result[0]
    if isinstance(result, Mapping):
        return sum(result.values())
    return len(np.atleast_1d(np.asarray(result, object)))


def mention_unused(journal: Journal, found: Collection[JournalEntry]) -> None:
    """Say once, before paying for a batch, that it has no use for circuits of version 1."""
    if not journal.checkpoint or 1 not in journal.versions or journal in _told:
        return
    used = set(found)
    if unused := sum(entry.version == 1 and entry not in used for entry in journal.spare):
        _told.add(journal)
        warn(
            f"{journal.checkpoint.path} holds {unused} circuits of an earlier release that this "
            "call does not use. They stay in the file. Make their call again to finish it."
        )
