"""The check that keeps a call from paying again for circuits that an earlier release stored.

Checkpoints before version 3 know a circuit by a hash alone. So a call cannot tell for sure whether
a line that it does not find is its own, planned otherwise, or another call's. It stops only on
evidence of the former.
"""

from collections.abc import Collection, Mapping
from itertools import islice

import numpy as np

from ..readout.circuits import Circuit
from ..readout.settings import Setting
from .journal import Journal, JournalEntry
from .journal.entries import VERSION
from .journal.keys import item_keys
from .submission import Submission

_RELEASES = {1: "1.1.0", 2: "1.2.0"}  # that wrote each version
_MOST_TRIES = 10**5  # keys, which take a fraction of a second


def refuse_to_pay_again(
    journal: Journal, batch: Submission, found: Collection[JournalEntry], may_differ: bool
) -> None:
    """Check a batch that is about to be paid for, of which only these entries were `found`.

    `may_differ` says that an earlier release may have planned this kind of batch otherwise.
    """
    if not journal.checkpoint or min(journal.versions, default=VERSION) == VERSION:
        return
    used = set(found)
    unused = {e: None for e in journal.spare if e.version < VERSION and e not in used}
    # A call's entries follow each other, so these should be of this batch.
    near = [journal.next_spare]
    if found:
        near = [*journal.between([entry for entry in found if entry.version < VERSION])]
    suspect = next((entry for entry in near if entry in unused), None)
    if suspect is None and (may_differ or found):
        suspect = _on_a_missing_state(batch, unused)
    if suspect is None:
        return
    count = sum(entry.size for entry in unused if entry.version == suspect.version)
    remedy = f"Finish the call with pl_shadowgrouping {_RELEASES[suspect.version]}"
    if max(journal.versions) > suspect.version:
        remedy += ", which opens the file once the newer calls in it are finished"
    raise ValueError(
        f"checkpoint={str(journal.checkpoint.path)!r} holds {count} circuits that seem to belong "
        f"to this call, but this release would run others in their place. {remedy}. If they are "
        "another call's, finish that one first, or pass another path to this one."
    )


def _on_a_missing_state(batch: Submission, unused: Collection[JournalEntry]) -> JournalEntry | None:
    """Look for a state that has no stored circuit, in its settings or in Z, at any shots."""
    known = {id(batch.items[index].operations) for index in batch.kept()}
    circuits = [c for c in batch.items if isinstance(c, Circuit) and id(c.operations) not in known]
    in_z = {id(c.operations): c._replace(setting=Setting("Z" * len(c.wires))) for c in circuits}
    counts = {_shots(entry.result) for entry in unused}
    variants = (c._replace(shots=shots) for c in (*in_z.values(), *circuits) for shots in counts)
    tried = list(islice(variants, _MOST_TRIES))
    keys = {key for device in batch.device_keys for key in item_keys(device, tried)}
    return next((entry for entry in unused if entry.key in keys), None)


def _shots(result: object) -> int:
    """Return 0 for what is not the outcomes of one circuit."""
    if type(result) is tuple and result:  # the counts, and the qubits behind their bits
        result = result[0]
    if isinstance(result, Mapping):
        return sum(result.values())
    return len(result) if isinstance(result, np.ndarray) and result.ndim else 0
