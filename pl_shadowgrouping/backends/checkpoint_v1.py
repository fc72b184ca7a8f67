"""All that is needed to finish a call whose circuits a checkpoint of version 1 holds."""

from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from weakref import WeakSet

from ..circuits.energy import ExtraGates
from ..support.checks import warn
from .general import Provider
from .journal import Checkpoint, Journal, keys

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


def mention_unused(journal: Journal) -> None:
    """Say once, before paying for a batch, that it has no use for circuits of version 1."""
    if not journal.checkpoint or 1 not in journal.versions or journal in _told:
        return
    if unused := sum(entry.version == 1 for entry in journal.spare):
        _told.add(journal)
        warn(
            f"{journal.checkpoint.path} holds {unused} circuits of an earlier release that this "
            "call does not use. They are another call's, or are now planned otherwise, as "
            "under symmetry=. Finish their call with that release, or delete the file."
        )
