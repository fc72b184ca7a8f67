"""The journal as a backend uses it: open a span, claim what is stored, and record what is new."""

import textwrap
import threading
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress

from ..replies import UnreadableReplyError
from .calls import BatchOrigin, RecentCalls
from .checkpoint import Checkpoint
from .claims import Claims, FormerKeys
from .entries import VERSION, Content, JournalEntry, by_receipt, new_note
from .store import EntryStore

_MAX_LISTED = 4000  # characters of job ids in a message


class Journal:
    """Keeps each entry until the call that it serves has returned."""

    def __init__(self, checkpoint: Checkpoint | None = None) -> None:
        self._store = EntryStore(checkpoint)
        self._calls = RecentCalls()
        self._claims = Claims()
        self._lock = threading.RLock()
        self._in_span = False
        self.versions: set[int] = set()  # of the circuits that were kept when the span began

    @property
    def checkpoint(self) -> Checkpoint | None:
        return self._store.checkpoint

    @property
    def spare(self) -> list[JournalEntry]:
        return self._claims.spare

    @property
    def held(self) -> list[JournalEntry]:
        """The entries that the open span has claimed or recorded, in that order."""
        return [self._store.entries[name] for name in self._claims.held]

    @property
    def next_spare(self) -> JournalEntry | None:
        """The entry that was paid for right after the last one that is held, if it is spare."""
        following = None
        for entry in reversed(self._store.entries.values()):
            if entry.name in self._claims.held and not entry.is_note:
                return following if following in self.spare else None
            if not entry.is_note:
                following = entry
        return None

    def between(self, entries: Collection[JournalEntry]) -> list[JournalEntry]:
        """Return all that were paid for from the first of these entries to the last."""
        kept, chosen = list(self._store.entries.values()), set(entries)
        places = [place for place, entry in enumerate(kept) if entry in chosen]
        return kept[places[0] : places[-1]] if places else []

    @contextmanager
    def serving(self, origin: BatchOrigin | None = None) -> Iterator[None]:
        """Span one batch or more. Nested spans, such as rounds, belong to the outermost."""
        with self._lock:
            span = self._inner_span() if self._in_span else self._span(origin or BatchOrigin())
            with span:
                yield

    @contextmanager
    def viewing(self) -> Iterator[None]:
        """Span a dry run, which may only `peek`."""
        with self._lock:
            if not self._in_span:
                self._store.load()
                self._open_claims(held=())
            yield

    def peek(
        self, keys: Sequence[str], former: FormerKeys | None = None
    ) -> dict[int, JournalEntry]:
        """Return a different spare entry for each key that has one, by the key's place."""
        return self._claims.find(keys, former or {})

    def claim(
        self, keys: Sequence[str], former: FormerKeys | None = None
    ) -> dict[int, JournalEntry]:
        """Hold the entries that `peek` returns, until the span ends."""
        assert self._in_span
        found = self.peek(keys, former)
        self._claims.take(found.values())
        return found

    def claim_names(self, names: Collection[str]) -> list[JournalEntry]:
        """Hold those of these entries that are spare, and return them."""
        found = [entry for entry in self.spare if entry.name in names]
        self._claims.take(found)
        return found

    def recall(self, key: str) -> Content | None:
        """Return a note of an earlier try. Outside a dry run, this call then holds it."""
        found = self.claim([key]) if self._in_span else self.peek([key])
        return found[0].result if found else None

    def note(self, key: str, content: Content) -> None:
        """Keep a note with this call's circuits. It reaches the disk with the next of them."""
        self.record([new_note(key, content)], sync=False)

    def record(
        self, entries: Sequence[JournalEntry], failed: Collection[str] = (), sync: bool = True
    ) -> None:
        """Hold new entries, or newer ones of the same names, and forget those that `failed`."""
        assert self._in_span
        self._store.update(entries, failed)
        self._claims.update(entries, failed)
        self._store.save(failed, sync)

    @contextmanager
    def _span(self, origin: BatchOrigin) -> Iterator[None]:
        with self._store.locked():
            self._in_span, self._claims = True, Claims()
            has_begun = False  # until then, the file may not even be ours
            try:
                self._begin(origin)
                has_begun = True
                yield
                self._finish(origin)
            except BaseException as error:
                self._fail(error, has_begun)
                raise
            finally:
                self._in_span = False

    @contextmanager
    def _inner_span(self) -> Iterator[None]:
        """If the error is caught within the outer span, its entries have still not served."""
        count = len(self._claims.held)
        try:
            yield
        except BaseException:
            self._claims.give_back(count, self._store.entries)
            raise

    def _begin(self, origin: BatchOrigin) -> None:
        store = self._store
        store.load()
        earlier, served = self._calls.begin(origin)
        store.entries = store.without(served)
        store.restore(earlier)
        self._open_claims(held=earlier)
        # This drops a torn line, and shows before any shot that the file can be written.
        store.rewrite(store.entries, self._calls.reserved)

    def _open_claims(self, held: Collection[str]) -> None:
        taken = {*held, *self._calls.awaiting, *self._store.reserved}
        self._claims = Claims(self._store.without(taken).values(), held)
        self.versions = {e.version for e in self._store.entries.values() if not e.is_note}

    def _finish(self, origin: BatchOrigin) -> None:
        entries = {name: self._store.entries[name] for name in self._claims.held}
        served = self._calls.finish(origin, entries)
        if served or entries:
            self._store.rewrite(self._store.without(served), self._calls.reserved, at_rest=True)
        self._calls.remember(origin, entries)

    def _fail(self, error: BaseException, has_begun: bool) -> None:
        self._calls.abandon()
        if self.checkpoint:
            self.checkpoint.end_reservation()
            if isinstance(error, KeyboardInterrupt):  # which may have undone a write
                with suppress(OSError):
                    self._store.save()
        names = {*self._claims.held, *self._claims.given_back}
        entries = [entry for name, entry in self._store.entries.items() if name in names]
        has_new_circuits = any(e.version == VERSION and not e.is_note for e in entries)
        if has_begun and not has_new_circuits:  # then its notes tell of nothing
            notes = {entry.name for entry in entries if entry.is_note}
            with suppress(OSError):
                self._store.rewrite(self._store.without(notes), set(), at_rest=True)
        _tell_what_is_kept(error, entries, self._store.whereabouts)


def _tell_what_is_kept(error: BaseException, entries: list[JournalEntry], where: str) -> None:
    if finished := sum(entry.size for entry in entries if not entry.is_running):
        error.add_note(
            f"{finished} finished circuits are kept in {where}. The same call again runs only "
            "the rest."
        )
    if ids := ", ".join(group[0].result.receipt.id for group in by_receipt(entries)):
        listed = textwrap.shorten(ids, _MAX_LISTED, placeholder=" ...")
        state = "may still be running, and are billed unless you cancel them"
        if isinstance(error, UnreadableReplyError):
            state = "are submitted, and any that has not finished is billed unless you cancel it"
        error.add_note(
            f"These jobs {state}: {listed}. Their ids are kept in {where}. The same call again "
            "fetches them, and does not submit them again."
        )
