"""What a journal keeps: results, and the jobs in which results will be found."""

import uuid
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

from ..general import Receipt

VERSION = 2  # of the checkpoint's format


class RunningResult(NamedTuple):
    """Where a result that is paid for will be found."""

    receipt: Receipt
    place: int


@dataclass(eq=False)
class JournalEntry:
    name: str  # random, since the same circuit may occur twice
    key: str
    job: str | None  # our own name for it, if that was stored
    result: Any  # what the device returned, or a `RunningResult`
    size: int = 1  # circuits
    version: int = VERSION  # the format of the release that paid for it
    line: str = ""  # as it is stored, once that is known

    @property
    def is_running(self) -> bool:
        return isinstance(self.result, RunningResult)


Entries = dict[str, JournalEntry]  # by name, in the order in which they were paid for


def new_name() -> str:
    return uuid.uuid4().hex


def by_receipt(entries: Iterable[JournalEntry]) -> list[list[JournalEntry]]:
    """Group the entries that are running."""
    groups = defaultdict(list)
    for entry in entries:
        if entry.is_running:
            groups[entry.job, entry.result.receipt.id].append(entry)
    return list(groups.values())
