"""Finished circuits that have not yet served a result, so that a call that failed can go on."""

import threading
import uuid
from collections import defaultdict
from collections.abc import Collection, Hashable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

from .checkpoint import Checkpoint, Entries

_MAX_AWAITING = 32  # energies whose gradient may yet be asked for


class Role(NamedTuple):
    """A batch's part in a differentiation. A tag stands for one call of a QNode."""

    energies: Sequence[Hashable] = ()  # tags whose gradient may follow
    gradients: Sequence[Hashable] = ()  # tags whose gradient this is
    is_sure: bool = False  # that the gradient follows before the user sees the energy


class Journal:
    """An entry is *kept* until its call returns, and only an entry that no call holds is reused.

    An energy and its gradient are two batches but one call, so the first waits for the second.
    """

    def __init__(self, checkpoint: Checkpoint | None = None) -> None:
        self._checkpoint, self._lock = checkpoint, threading.RLock()
        self._kept: Entries = {}
        self._held: set[str] | None = None  # by the call under way
        self._awaiting: dict[tuple[Hashable, ...], tuple[bool, Entries]] = {}
        self._went_back = False

    @contextmanager
    def serving(self, role: Role | None = None) -> Iterator[None]:
        """Span one call. Nested spans, such as rounds, belong to the outermost."""
        with self._lock, ExitStack() as stack:
            if self._held is not None:
                yield
                return
            if self._checkpoint:
                self._kept = stack.enter_context(self._checkpoint.opened())
            role, self._held = role or Role(), set()
            try:
                for tags in [tags for tags in self._awaiting if set(tags) & {*role.gradients}]:
                    self._hold(self._awaiting.pop(tags)[1])
                yield
            except BaseException as error:
                self._awaiting.clear()
                if self._held:
                    where = self._checkpoint.path if self._checkpoint else "memory"
                    error.add_note(
                        f"{len(self._held)} finished circuits are kept in {where}. The same call "
                        "again runs only the rest."
                    )
                raise
            else:
                self._release(role, self._held)
            finally:
                self._held = None

    def _release(self, role: Role, held: set[str]) -> None:
        """Drop what has served. Reverse mode asks for all energies, then for their gradients."""
        entries, served = {name: self._kept[name] for name in held}, held
        if role.energies:
            # After a gradient, a new energy starts a new call.
            for tags in list(self._awaiting)[: None if self._went_back else -_MAX_AWAITING]:
                served = served | self._awaiting.pop(tags)[1].keys()
            self._awaiting[tuple(role.energies)] = (role.is_sure, entries)
        elif role.gradients and self._awaiting:
            self._awaiting[next(reversed(self._awaiting))][1].update(entries)
        self._went_back = bool(role.gradients)
        served = served - {n for is_sure, own in self._awaiting.values() if is_sure for n in own}
        if served & self._kept.keys():
            self._kept = {name: entry for name, entry in self._kept.items() if name not in served}
            if self._checkpoint:
                self._checkpoint.rewrite(self._kept)

    def peek(self, keys: Sequence[str]) -> Collection[int]:
        """Return the places of the keys that need not run."""
        with self._lock:
            if self._checkpoint:
                self._kept = self._checkpoint.read()
            return self._find(keys).keys()

    def _find(self, keys: Sequence[str]) -> dict[int, str]:
        """Return a different spare entry for each key that has one."""
        taken = {*(self._held or ()), *(name for _, own in self._awaiting.values() for name in own)}
        spare = defaultdict(list)
        for name, (key, _) in reversed(self._kept.items()):
            if name not in taken:
                spare[key].append(name)
        return {place: spare[key].pop() for place, key in enumerate(keys) if spare[key]}

    def claim(self, keys: Sequence[str]) -> dict[int, Any]:
        found = self._find(keys)
        self._hold({name: self._kept[name] for name in found.values()})
        return {place: self._kept[name][1] for place, name in found.items()}

    def record(self, finished: Sequence[tuple[str, Any]]) -> None:
        self._hold({uuid.uuid4().hex: entry for entry in finished})

    def _hold(self, entries: Entries) -> None:
        assert self._held is not None
        new = {name: entry for name, entry in entries.items() if name not in self._kept}
        self._held.update(entries)
        self._kept.update(new)
        if self._checkpoint and new:
            self._checkpoint.append(new)
