"""What a call that replays a stored run expects of its next batches."""

from collections.abc import Sequence
from dataclasses import dataclass

from .entries import JournalEntry


class NothingStoredError(Exception):
    """A batch was expected to be in the checkpoint, and is not. None of it has run."""

    def __init__(self, found: int) -> None:
        self.found = found  # entries


@dataclass
class Expectation:
    """Either the first batch has some circuit stored, or every batch has all of them."""

    is_whole: bool = False
    version: int | None = None  # of the circuits that count; any by default
    is_met: bool = False
    only_counts: bool = False  # then no batch runs, and the error tells what was found

    def check(self, found: Sequence[JournalEntry], missing: int) -> None:
        if self.is_whole:
            self.is_met = not missing
        elif not self.is_met:
            self.is_met = any(self.version in (None, entry.version) for entry in found)
        if self.only_counts or not self.is_met:
            raise NothingStoredError(len(found))
