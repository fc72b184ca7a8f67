"""The entries that are kept: in memory, and in the checkpoint if there is one."""

from collections.abc import Collection, Sequence
from contextlib import AbstractContextManager, nullcontext

from .checkpoint import Checkpoint
from .entries import VERSION, Entries, JournalEntry


class EntryStore:
    """An entry that cannot be written, as on a full disk, stays in memory until it can."""

    def __init__(self, checkpoint: Checkpoint | None) -> None:
        self.checkpoint = checkpoint
        self.entries: Entries = {}
        self._unsaved: dict[str, bool] = {}  # by name: whether an older line of it is in the file

    def locked(self) -> AbstractContextManager[None]:
        return self.checkpoint.locked() if self.checkpoint else nullcontext()

    @property
    def reserved(self) -> set[str]:
        """The entries that other processes have reserved."""
        return self.checkpoint.reserved if self.checkpoint else set()

    @property
    def whereabouts(self) -> str:
        if not self.checkpoint:
            return "memory"
        if self._unsaved:
            return f"the memory of this process, since {self.checkpoint.path} cannot be written"
        return str(self.checkpoint.path)

    def load(self) -> None:
        """Take what the file holds now, except where this process knows more."""
        if not self.checkpoint:
            return
        stored = self.checkpoint.read()
        for name, own in self.entries.items():
            if name in self._unsaved:
                # If its older line is gone, another process has fetched and served it.
                is_ours = name in stored or not self._unsaved[name]
            else:  # ours has the provider's handle
                is_ours = own.is_running and name in stored and stored[name].is_running
            if is_ours:
                stored[name] = own
        self.entries = _unless_only_notes(stored)

    def restore(self, entries: Entries) -> None:
        """Keep entries again that were dropped too early. The next write stores them."""
        self._unsaved |= {name: False for name in entries if name not in self.entries}
        self.entries |= entries

    def without(self, names: Collection[str]) -> Entries:
        return {name: entry for name, entry in self.entries.items() if name not in names}

    def update(self, entries: Sequence[JournalEntry], failed: Collection[str]) -> None:
        """Add entries or replace those of the same names, and forget those that `failed`."""
        for entry in entries:
            self._unsaved.setdefault(entry.name, entry.name in self.entries)
            self.entries[entry.name] = entry
        for name in failed:
            del self.entries[name]
            self._unsaved.pop(name, None)

    def save(self, failed: Collection[str] = (), sync: bool = True) -> None:
        """Append what the file lacks."""
        entries = [self.entries[name] for name in self._unsaved if name in self.entries]
        if self.checkpoint and (entries or failed):
            self.checkpoint.append(entries, failed, sync)
        self._unsaved = {}

    def rewrite(self, entries: Entries, reserve: set[str], at_rest: bool = False) -> None:
        """Keep only these entries. If the file cannot be replaced, nothing is dropped.

        A file `at_rest` gets no more lines for now, and names the oldest format that holds it. The
        release that stored its circuits can then still open it.
        """
        entries, version = _unless_only_notes(entries), VERSION
        if at_rest and not reserve:
            version = max((entry.version for entry in entries.values()), default=VERSION)
        if self.checkpoint:
            self.checkpoint.rewrite(entries, reserve & entries.keys(), version)
        self.entries, self._unsaved = entries, {}


def _unless_only_notes(entries: Entries) -> Entries:
    """A kill may leave notes behind that tell of no circuit."""
    return {} if all(entry.is_note for entry in entries.values()) else entries
