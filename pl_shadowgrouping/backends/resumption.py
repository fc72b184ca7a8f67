"""What a backend does only under ``checkpoint=``, where another release may take the call up."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from ..circuits.energy import Experiment
from . import checkpoint_v1, earlier_releases
from .journal import Journal, JournalEntry
from .journal.plans import BatchPlans
from .submission import Submission


class NothingStoredError(Exception):
    """A batch was expected to be in the checkpoint, and is not. None of it has run."""

    def __init__(self, found: int) -> None:
        self.found = found  # entries


@dataclass
class Expectation:
    """By default, the first batch must have some circuit stored."""

    version: int | None = None  # of the circuits that count; any by default
    is_whole: bool = False  # then every batch must have all of its circuits stored
    only_counts: bool = False  # then no batch runs, and the error tells what was found
    is_met: bool = False

    def check(self, found: Sequence[JournalEntry], missing: int) -> None:
        if self.is_whole:
            self.is_met = not missing
        elif not self.is_met:
            self.is_met = any(self.version in (None, entry.version) for entry in found)
        if self.only_counts or not self.is_met:
            raise NothingStoredError(len(found))


class Resumption:
    """Gives each batch its stored plans, and checks it before anything is paid for."""

    def __init__(self, journal: Journal, device_key: bytes) -> None:
        self.journal, self.device_key = journal, device_key
        # Whether the call may pay for new circuits, although an earlier release stored more of it.
        self.passes_over = False
        self._expectation: Expectation | None = None
        self._label: str | None = None

    @contextmanager
    def expecting(self, expectation: Expectation) -> Iterator[None]:
        """Raise `NothingStoredError` in place of a batch that falls short of the expectation."""
        outer, self._expectation = self._expectation, expectation
        try:
            with self.journal.serving():
                yield
        finally:
            self._expectation = outer

    @contextmanager
    def labelled(self, label: str) -> Iterator[None]:
        """Let batches take the plans that are stored under this label, whatever their own shots."""
        outer, self._label = self._label, label
        try:
            yield
        finally:
            self._label = outer

    def with_stored_plans(
        self, asked: Sequence[Experiment], planned: Sequence[Experiment]
    ) -> tuple[Sequence[Experiment], BatchPlans | None]:
        """Return the experiments as they are to run, and their plans unless those are stored.

        `planned` are the experiments that were `asked` for, with their shots rounded for few jobs.
        """
        if not asked:
            return planned, None
        plans = BatchPlans(self.device_key, asked, self._label)
        if content := self.journal.recall(plans.key):
            return plans.restored(planned, content), None
        return planned, plans

    def check(
        self,
        experiments: Sequence[Experiment],
        batch: Submission,
        found: Sequence[JournalEntry],
        missing: int,
    ) -> None:
        """Stop a batch that is not stored as expected, or that would be paid for again."""
        if self._expectation:
            self._expectation.check(found, missing)
        if not missing:
            return
        if not self.passes_over:
            # An option that now counts as a condition may also limit the shots.
            has_new_option = batch.provider.conditions != batch.provider.released_conditions
            may_differ = has_new_option or checkpoint_v1.may_differ(self.journal, experiments)
            earlier_releases.refuse_to_pay_again(self.journal, batch, found, may_differ)
        checkpoint_v1.mention_unused(self.journal, found)
