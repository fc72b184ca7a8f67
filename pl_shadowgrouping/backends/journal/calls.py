"""Which batches belong to one call of the user's, and so when their entries have served.

Nothing says which batch of a call is its last. So each drops its entries as if it were, and the
next batch of the same call takes them up again. Only an energy that is sure to be followed by its
gradient stays in the checkpoint meanwhile, reserved.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

from .entries import Entries

_MAX_AWAITING = 32  # energies whose gradient may yet be asked for
_MAX_BATCHES = 1000  # of one call that are kept together, since each writes the earlier ones again


class BatchOrigin(NamedTuple):
    """A batch's part in what the user asked for. A tag stands for one call of a QNode."""

    energies: Sequence[Hashable] = ()  # tags whose gradient may follow
    gradients: Sequence[Hashable] = ()  # tags whose gradient this is
    is_sure: bool = False  # that the gradient follows before the user sees the energy
    call: Hashable = None  # the same for batches that the user sees together, as a Hessian's


class _AwaitingEnergy(NamedTuple):
    entries: Entries
    is_sure: bool  # that its gradient follows


class RecentCalls:
    """Remembers the entries of finished batches, for as long as their call may go on."""

    def __init__(self) -> None:
        self._awaiting: dict[tuple[Hashable, ...], _AwaitingEnergy] = {}  # by their tags
        self._last = BatchOrigin()  # of the last batch that finished
        self._call: Hashable = None
        self._call_entries: Entries = {}  # of that call's batches so far
        self._call_batches = 0

    @property
    def awaiting(self) -> set[str]:
        """The entries of energies whose gradient may follow. No other call may take them."""
        return {name for energy in self._awaiting.values() for name in energy.entries}

    @property
    def reserved(self) -> set[str]:
        """Those of them that the user has not seen yet, and that stay in the checkpoint."""
        sure = (energy for energy in self._awaiting.values() if energy.is_sure)
        return {name for energy in sure for name in energy.entries}

    def begin(self, origin: BatchOrigin) -> tuple[Entries, set[str]]:
        """Return the earlier entries of this batch's call, and the names of some that have served.

        Once another call begins, the user has seen the last one's energies, even if their gradient
        never came.
        """
        served: set[str] = set()
        is_same_call = origin.call == self._call
        if not is_same_call:
            served = self.reserved
            for tags, energy in self._awaiting.items():
                self._awaiting[tags] = energy._replace(is_sure=False)
        if origin.call is None or not is_same_call or self._call_batches >= _MAX_BATCHES:
            self._call, self._call_entries, self._call_batches = origin.call, {}, 0
        earlier = dict(self._call_entries)
        for tags in list(self._awaiting):
            if not set(tags).isdisjoint(origin.gradients):
                earlier |= self._awaiting.pop(tags).entries
        return earlier, served

    def finish(self, origin: BatchOrigin, entries: Entries) -> set[str]:
        """Take note of a finished batch, and return the names that are no longer to be kept.

        Reverse mode asks for all energies, and then for their gradients.
        """
        served = set(entries)
        if origin.energies:
            over = list(self._awaiting)
            if not self._last.gradients:  # after a gradient, a new energy starts a new call
                over = over[:-_MAX_AWAITING]
            for tags in over:
                served.update(self._awaiting.pop(tags).entries)
            self._awaiting[tuple(origin.energies)] = _AwaitingEnergy(entries, origin.is_sure)
        elif origin.gradients and self._awaiting:
            next(reversed(self._awaiting.values())).entries.update(entries)
        self._last = origin
        return served - self.reserved

    def remember(self, origin: BatchOrigin, entries: Entries) -> None:
        """Keep a call's entries so far, once they are out of the checkpoint, for its next batch."""
        self._call_entries = {} if origin.call is None else entries
        self._call_batches += 1

    def abandon(self) -> None:
        """After a failure no gradient follows, so the energies that awaited one become spare."""
        self._awaiting.clear()
