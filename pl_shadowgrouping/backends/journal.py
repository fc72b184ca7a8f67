"""Circuits that are paid for and have not yet served a result, so that a failed call can go on."""

import threading
from collections import defaultdict, deque
from collections.abc import Collection, Hashable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from typing import NamedTuple

from ..support.checks import warn
from .checkpoint import Checkpoint, Entries, JournalEntry, by_receipt

_MAX_AWAITING = 32  # energies whose gradient may yet be asked for
_MAX_BATCHES = 1000  # of one call that are kept together, since each writes the earlier ones again
_MAX_LISTED = 4000  # characters of job ids in a message


class BatchOrigin(NamedTuple):
    """A batch's part in what the user asked for. A tag stands for one call of a QNode."""

    energies: Sequence[Hashable] = ()  # tags whose gradient may follow
    gradients: Sequence[Hashable] = ()  # tags whose gradient this is
    is_sure: bool = False  # that the gradient follows before the user sees the energy
    call: Hashable = None  # the same for batches that the user sees together, as a Hessian's


class Journal:
    """An entry is *kept* until it has served. Only a *spare* one, which no call holds, is reused.

    Nothing says which batch of a call is its last. So each drops its entries as if it were, and the
    next batch of the same call takes them up again. Only an energy that is sure to be followed by
    its gradient stays in the checkpoint meanwhile, reserved.
    """

    def __init__(self, checkpoint: Checkpoint | None = None) -> None:
        self._checkpoint, self._lock = checkpoint, threading.RLock()
        self._kept: Entries = {}
        self._spare: dict[str, deque[str]] = {}  # by key
        self._unsaved: dict[str, bool] = {}  # on a full disk; whether an older line is in the file
        self._held: dict[str, None] | None = None  # by the span under way, in order
        self._given_back: set[str] = set()  # by its inner spans that failed
        self._awaiting: dict[tuple[Hashable, ...], tuple[bool, Entries]] = {}
        self._went_back = False
        self._call: Hashable = None
        self._earlier: Entries = {}  # of that call's batches
        self._batches = 0
        self.has_version_1 = self._told_of_version_1 = False

    @contextmanager
    def serving(self, origin: BatchOrigin | None = None) -> Iterator[None]:
        """Span one batch or more. Nested spans, such as rounds, belong to the outermost."""
        with self._lock:
            if self._held is not None:
                with self._nested(self._held):
                    yield
                return
            with self._checkpoint.locked() if self._checkpoint else nullcontext():
                origin, self._held, self._given_back = origin or BatchOrigin(), {}, set()
                try:
                    self._begin(origin)
                    yield
                    self._release(origin, self._held)
                except BaseException as error:
                    self._fail(error, {*self._held, *self._given_back})
                    raise
                finally:
                    self._held = None

    @contextmanager
    def _nested(self, held: dict[str, None]) -> Iterator[None]:
        """If the error is caught within the outer span, its entries have still not served."""
        start = len(held)
        try:
            yield
        except BaseException:
            while len(held) > start:
                name = held.popitem()[0]
                self._spare[self._kept[name].key].appendleft(name)
                self._given_back.add(name)
            raise

    @contextmanager
    def viewing(self) -> Iterator[None]:
        """Span a dry run, which may only `peek`."""
        with self._lock:
            if self._held is None:
                self._load()
                self._list_spare()
            yield

    def _begin(self, origin: BatchOrigin) -> None:
        assert self._held is not None
        self._load()
        if origin.call != self._call:
            self._end_call()
        if origin.call is None or origin.call != self._call or self._batches >= _MAX_BATCHES:
            self._call, self._earlier, self._batches = origin.call, {}, 0
        again = dict(self._earlier)
        for tags in [tags for tags in self._awaiting if set(tags) & {*origin.gradients}]:
            again |= self._awaiting.pop(tags)[1]
        self._unsaved |= {name: False for name in again if name not in self._kept}
        self._kept |= again
        self._held |= dict.fromkeys(again)
        self._list_spare()
        self._rewrite(self._kept)  # drops a torn line, and shows now that the file can be written

    def _end_call(self) -> None:
        """The user has seen the last call's energies, even if their gradient never came."""
        seen = self._sure()
        self._kept = {name: entry for name, entry in self._kept.items() if name not in seen}
        self._awaiting = {tags: (False, own) for tags, (_, own) in self._awaiting.items()}

    def _load(self) -> None:
        if not self._checkpoint:
            return
        stored = self._checkpoint.read()
        for name, own in self._kept.items():
            if name in self._unsaved:
                # If its older line is gone, another process has fetched and served it.
                is_ours = name in stored or not self._unsaved[name]
            else:  # ours has the provider's handle
                is_ours = own.is_running and name in stored and stored[name].is_running
            if is_ours:
                stored[name] = own
        self._kept = stored

    def _list_spare(self) -> None:
        taken = {*(self._held or ()), *(name for _, own in self._awaiting.values() for name in own)}
        taken |= self._checkpoint.reserved if self._checkpoint else set()
        self._spare = defaultdict(deque)
        for name, entry in self._kept.items():
            if name not in taken:
                self._spare[entry.key].append(name)
        self.has_version_1 = any(entry.job is None for entry in self._kept.values())

    def _sure(self) -> set[str]:
        return {name for is_sure, own in self._awaiting.values() if is_sure for name in own}

    def _rewrite(self, entries: Entries) -> None:
        if self._checkpoint:
            self._checkpoint.rewrite(entries, self._sure() & entries.keys())
        self._kept, self._unsaved = entries, {}

    def _release(self, origin: BatchOrigin, held: Collection[str]) -> None:
        """Drop what has served. Reverse mode asks for all energies, then for their gradients."""
        entries, served = {name: self._kept[name] for name in held}, set(held)
        if origin.energies:
            # After a gradient, a new energy starts a new call.
            for tags in list(self._awaiting)[: None if self._went_back else -_MAX_AWAITING]:
                served |= self._awaiting.pop(tags)[1].keys()
            self._awaiting[tuple(origin.energies)] = (origin.is_sure, entries)
        elif origin.gradients and self._awaiting:
            self._awaiting[next(reversed(self._awaiting))][1].update(entries)
        self._went_back = bool(origin.gradients)
        if served:
            served -= self._sure()
            self._rewrite({name: e for name, e in self._kept.items() if name not in served})
        self._earlier, self._batches = {} if origin.call is None else entries, self._batches + 1

    def _fail(self, error: BaseException, names: set[str]) -> None:
        self._awaiting.clear()
        if self._checkpoint:
            self._checkpoint.end_reservation()
            if isinstance(error, KeyboardInterrupt):  # which may have undone a write
                with suppress(OSError):
                    self._save((), sync=True)
        entries = [entry for name, entry in self._kept.items() if name in names]
        where = f"{self._checkpoint.path}" if self._checkpoint else "memory"
        if self._checkpoint and self._unsaved:
            where = f"the memory of this process, since {where} cannot be written"
        if finished := sum(entry.size for entry in entries if not entry.is_running):
            error.add_note(
                f"{finished} finished circuits are kept in {where}. The same call again runs only "
                "the rest."
            )
        if ids := ", ".join(group[0].result.receipt.id for group in by_receipt(entries)):
            error.add_note(
                "These jobs may still be running, and are billed unless you cancel them: "
                f"{ids[:_MAX_LISTED]}{'...' * (len(ids) > _MAX_LISTED)}. Their ids are kept in "
                f"{where}. The same call again fetches them, and does not submit them again."
            )

    def peek(self, keys: Sequence[str], old_keys: Sequence[str] = ()) -> dict[int, JournalEntry]:
        """Return a different spare entry for each key that has one, by the key's place.

        A line of version 1 may also match the key that its circuit had then.
        """
        found: dict[int, JournalEntry] = {}
        for asked in (keys, old_keys):
            spare = {key: iter(self._spare[key]) for key in asked if key in self._spare}
            used = {entry.name for entry in found.values()}
            for place, key in enumerate(asked):
                if key in spare and place not in found:
                    entries = (self._kept[name] for name in spare[key] if name not in used)
                    if entry := next((e for e in entries if asked is keys or not e.job), None):
                        found[place] = entry
        return found

    def claim(self, keys: Sequence[str], old_keys: Sequence[str] = ()) -> dict[int, JournalEntry]:
        assert self._held is not None
        found = self.peek(keys, old_keys)
        for entry in found.values():
            self._spare[entry.key].remove(entry.name)
            self._held[entry.name] = None
        return found

    def mention_version_1(self) -> None:
        """Say, before paying for a batch, that it has no use for circuits of version 1."""
        if not self._checkpoint or not self.has_version_1 or self._told_of_version_1:
            return
        spare = [self._kept[name] for names in self._spare.values() for name in names]
        if unused := sum(entry.job is None for entry in spare):
            self._told_of_version_1 = True
            warn(
                f"{self._checkpoint.path} holds {unused} circuits of an earlier release that this "
                "call does not use. They are another call's, or are now planned otherwise, as "
                "under symmetry=. Finish their call with that release, or delete the file."
            )

    def record(
        self, entries: Sequence[JournalEntry], failed: Collection[str] = (), sync: bool = True
    ) -> None:
        """Hold new entries, or newer ones of the same names, and forget those that `failed`."""
        assert self._held is not None
        for entry in entries:
            self._unsaved.setdefault(entry.name, entry.name in self._kept)
            self._kept[entry.name], self._held[entry.name] = entry, None
        for name in failed:
            del self._kept[name], self._held[name]
            self._unsaved.pop(name, None)
        self._save(failed, sync)

    def _save(self, failed: Collection[str], sync: bool) -> None:
        entries = [self._kept[name] for name in self._unsaved if name in self._kept]
        if self._checkpoint and (entries or failed):
            self._checkpoint.append(entries, failed, sync)
        self._unsaved = {}
