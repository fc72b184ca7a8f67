"""What a journal keeps: results, the jobs in which results will be found, and notes on them."""

import uuid
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

from ..provider import Receipt

VERSION = 3  # of the checkpoint's format

Content = dict[str, Any]  # an object of JSON


class RunningResult(NamedTuple):
    """Where a result that is paid for will be found."""

    receipt: Receipt
    place: int


@dataclass(eq=False)
class JournalEntry:
    name: str  # random, since the same circuit may occur twice
    key: str
    job: str | None  # our own name for it, if that was stored
    result: Any  # what the device returned, a `RunningResult`, or a note's content
    size: int = 1  # circuits; a note has none
    version: int = VERSION  # the format of the release that paid for it
    line: str = ""  # as it is stored, once that is known

    @property
    def is_running(self) -> bool:
        return isinstance(self.result, RunningResult)

    @property
    def is_note(self) -> bool:
        """A note tells how to use the circuits of its call, and is dropped with them."""
        return self.size == 0


Entries = dict[str, JournalEntry]  # by name, in the order in which they were paid for


def new_name() -> str:
    return uuid.uuid4().hex


def new_note(key: str, content: Content) -> JournalEntry:
    return JournalEntry(new_name(), key, None, content, size=0)


def by_receipt(entries: Iterable[JournalEntry]) -> list[list[JournalEntry]]:
    """Group the entries that are running."""
    groups = defaultdict(list)
    for entry in entries:
        if entry.is_running:
            groups[entry.job, entry.result.receipt.id].append(entry)
    return list(groups.values())
