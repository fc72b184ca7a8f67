"""What is asked for, and what is run for it."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Operator
from pennylane.transforms.core import BoundTransform
from scipy import sparse

from ..planning.planner import Planner
from ..statistics.linear import LinearEstimator
from ..support.bits import Array
from .conservation import conserves

# What a gate that is added to a shifted circuit costs: nothing, its noise, or a new compilation.
ExtraGates = Literal["free", "costly", "never"]


@dataclass(frozen=True, eq=False)
class Experiment:
    """One state under one linear estimator. It adds ``scale · weights @ terms`` to some outputs."""

    operations: Sequence[Operator]
    wires: tuple[Hashable, ...]
    estimator: LinearEstimator
    outputs: Array  # (rows,)
    weights: sparse.csr_array  # (rows, the estimator's terms)
    scale: float
    # Experiments for the same energy share a budget, within which a backend may round their shots.
    energy: "Energy"


@dataclass(frozen=True, eq=False)
class Energy:
    """The values ``coeffs @ terms`` in one state, which are to be measured within one budget."""

    operations: Sequence[Operator]
    wires: tuple[Hashable, ...]  # of the planner's table, as the circuit names them
    planner: Planner
    coeffs: sparse.csr_array  # (rows, terms)
    shots: int
    # The device's transforms, which will yet change the gates, and the measurements that they see.
    transforms: Sequence[BoundTransform] = ()
    sources: Sequence[MeasurementProcess] = ()
    rotations: int = 0  # the last gates, which belong to the measurement
    extra_gates: ExtraGates = "free"

    @property
    def rows(self) -> int:
        return self.coeffs.shape[0]

    def experiments(self) -> list[Experiment]:
        estimator, outputs = self.planner.estimator(self.shots), np.arange(self.rows)
        return [Experiment(self.operations, self.wires, estimator, outputs, self.coeffs, 1.0, self)]


def safe_to_shift(
    planner: Planner, operations: Sequence[Operator], wires: Sequence[Hashable]
) -> int:
    """Return the first gate from which on any may be shifted without leaving the sector."""
    sector, first = planner.sector, len(operations)
    while sector and first and conserves(operations[first - 1], sector, wires):
        first -= 1
    return first if sector else 0


def without_symmetry(planner: Planner, culprit: Operator) -> Planner:
    """Return the planner for shifted circuits that may leave the sector at this gate."""
    if planner.fixed is None:
        return planner.with_options(symmetry=None)
    if planner.fixed.incidence.windows is not None:
        raise ValueError(
            f"plan relies on a symmetry, which {culprit.name} on wires {list(culprit.wires)} may "
            "break in a shifted circuit. Pass symmetry= in place of plan=, or a plan without it."
        )
    return replace(planner, fixed=replace(planner.fixed, sector=None))
