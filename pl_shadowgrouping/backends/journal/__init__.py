"""Circuits that are paid for and have not yet served a result, so that a failed call can go on.

A `Journal` joins three parts. Its `EntryStore` keeps the entries, in memory and in a `Checkpoint`.
Its `Claims` say which of them the running call holds, and which are spare. Its `RecentCalls` know
which batches belong to one call of the user's, and so when an entry has served.
"""

from .calls import BatchOrigin
from .checkpoint import Checkpoint
from .entries import JournalEntry, RunningResult, by_receipt, new_name
from .journal import Journal

__all__ = [
    "BatchOrigin",
    "Checkpoint",
    "Journal",
    "JournalEntry",
    "RunningResult",
    "by_receipt",
    "new_name",
]
