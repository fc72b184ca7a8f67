"""The check that keeps a call from paying again for circuits that an earlier release stored.

Checkpoints before version 3 know a circuit by a hash alone. So a call cannot tell for sure whether
a line that it does not find is its own, planned otherwise, or another call's.
"""

from collections.abc import Sequence

from .journal import Journal, JournalEntry
from .journal.entries import VERSION

_RELEASES = {1: "1.1.0", 2: "1.2.0"}  # that wrote each version


def refuse_to_pay_again(journal: Journal, suspects: Sequence[JournalEntry]) -> None:
    """Stop a call that has no use for entries which seem to be its own."""
    if not suspects or not journal.checkpoint:
        return
    version = suspects[0].version
    count = sum(entry.size for entry in journal.spare if entry.version == version)
    wait = ""
    if max(journal.versions) > version:
        wait = ", which opens the file once the newer calls in it are finished"
    raise ValueError(
        f"checkpoint={str(journal.checkpoint.path)!r} holds {count} circuits that seem to belong "
        "to this call, but this release would run others. Nothing more was run. Finish the call "
        f"with pl_shadowgrouping {_RELEASES[version]}{wait}. If they are another call's, finish "
        "that one first, or pass another path to this one."
    )


def left_behind(journal: Journal) -> list[JournalEntry]:
    """Return the old entry that was paid for right after the last one that this call holds.

    A call's entries follow each other. So if its next batch finds none, that one should be its own.
    """
    entry = journal.next_spare
    return [entry] if entry and entry.version < VERSION else []
