"""Which entries the running call holds, and which are spare. No entry serves twice."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence

from .entries import JournalEntry

# For an earlier format, the keys that the same circuits had in it, where these were others.
FormerKeys = Mapping[int, Sequence[str]]


class Claims:
    """The claims of one span of the journal. Only a spare entry, which no call holds, is reused."""

    def __init__(self, spare: Iterable[JournalEntry] = (), held: Iterable[str] = ()) -> None:
        self.held: dict[str, None] = dict.fromkeys(held)  # the names, in order
        self.given_back: set[str] = set()  # by inner spans that failed
        self._spare: defaultdict[str, list[JournalEntry]] = defaultdict(list)  # by key
        for entry in spare:
            self._spare[entry.key].append(entry)

    @property
    def spare(self) -> list[JournalEntry]:
        return [entry for entries in self._spare.values() for entry in entries]

    def find(self, keys: Sequence[str], former: FormerKeys) -> dict[int, JournalEntry]:
        """Return a different spare entry for each key that has one, by the key's place."""
        found: dict[int, JournalEntry] = {}
        self._match(keys, None, found)
        for version, old_keys in former.items():
            self._match(old_keys, version, found)
        return found

    def _match(
        self, keys: Sequence[str], version: int | None, found: dict[int, JournalEntry]
    ) -> None:
        """Fill the empty places of `found`, with entries of one format or of any."""
        used = set(found.values())
        queues = {key: iter(self._spare[key]) for key in keys if key in self._spare}
        for place, key in enumerate(keys):
            if place in found:
                continue
            for entry in queues.get(key, ()):
                if entry not in used and version in (None, entry.version):
                    found[place] = entry
                    break

    def take(self, entries: Iterable[JournalEntry]) -> None:
        for entry in entries:
            self._spare[entry.key].remove(entry)
            self.held[entry.name] = None

    def update(self, entries: Sequence[JournalEntry], failed: Collection[str]) -> None:
        """Hold new entries, and let go of those that `failed`."""
        self.held |= dict.fromkeys(entry.name for entry in entries)
        for name in failed:
            del self.held[name]

    def give_back(self, count: int, kept: Mapping[str, JournalEntry]) -> None:
        """Make all entries spare again but the first `count`, in their old order."""
        while len(self.held) > count:
            entry = kept[self.held.popitem()[0]]
            self._spare[entry.key].insert(0, entry)
            self.given_back.add(entry.name)
