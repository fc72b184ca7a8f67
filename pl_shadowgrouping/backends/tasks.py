"""One state to measure under one estimator, and what comes of it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..readout.circuits import counts_tapes
from ..readout.outcomes import Outcomes
from ..statistics.linear import LinearEstimator
from ..statistics.run import warn_if_lost
from ..support.bits import Array


@dataclass(frozen=True, eq=False)
class Task:
    """Its result is the `Outcomes` if `raw`, and else only each term's estimate."""

    operations: Sequence[Any]
    wires: tuple[Any, ...]
    estimator: LinearEstimator
    raw: bool = False

    def tapes(self, operations: Sequence[Any] | None = None) -> list[Any]:
        """Return one tape for each setting, with these operations if they were decomposed."""
        prepare = self.operations if operations is None else operations
        return counts_tapes(prepare, self.estimator.settings, self.estimator.shots, self.wires)

    def reduce(self, outcomes: Outcomes) -> Any:
        """Shrink a part of the outcomes, so that memory does not grow with the shots."""
        if self.raw:
            return outcomes
        sums = outcomes.entry_sums(self.estimator.incidence)
        entries = np.flatnonzero(sums)
        return entries, sums[entries], outcomes.shots(len(self.estimator.settings))

    def finish(self, parts: Iterable[Any]) -> Any:
        if self.raw:
            return Outcomes.join(parts)
        sums: Array = np.zeros(len(self.estimator.incidence.terms))
        shots = np.zeros_like(self.estimator.shots)
        for entries, part_sums, part_shots in parts:
            sums[entries] += part_sums
            shots += part_shots
        if len(shots) and not shots.any():  # postselection kept nothing
            return np.full(len(self.estimator.table), np.nan)
        returned = self.estimator.with_shots(shots)
        warn_if_lost(self.estimator, returned)
        return returned.term_estimates(sums)
