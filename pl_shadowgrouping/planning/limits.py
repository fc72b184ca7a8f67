"""Fitting circuits to the least and the most shots that a device takes in one."""

import math
from typing import NamedTuple

import numpy as np

from ..statistics.linear import LinearEstimator
from ..support.bits import Array
from ..support.checks import MAX_SHOTS, check_count

MAX_CIRCUITS = 10**6
_BISECTIONS = 100  # more than a float has digits for


class ShotRange(NamedTuple):
    least: int = 1
    most: int = MAX_SHOTS

    @classmethod
    def parse(cls, given: object) -> "ShotRange":
        remedy = "Pass 'auto', or the least and the most shots of a circuit, such as (100, 2000)."
        if not isinstance(given, tuple | list) or len(given) != 2:
            raise ValueError(f"shot_range={given!r:.60} is not a pair. {remedy}")
        least, most = (
            default if value in (None, math.inf) else check_count(f"shot_range[{k}]", value)
            for k, (value, default) in enumerate(zip(given, cls(), strict=True))
        )
        if least > most:
            raise ValueError(f"shot_range={given!r} is empty. {remedy}")
        return cls(least, most)

    def __repr__(self) -> str:
        return f"({self.least}, {None if self.most == MAX_SHOTS else self.most})"

    def in_units(self, unit: int) -> "ShotRange":
        units = ShotRange(-(-self.least // unit), self.most // unit)
        if units.least > units.most:
            raise ValueError(
                f"shot_range={self} holds no multiple of shot_unit={unit}. Change one of them."
            )
        return units

    def least_budget(self, budget: int, circuits: int) -> int:
        """Return the least budget from this one on that so many circuits, or more, can take."""
        return max(budget, self.least * max(circuits, -(-budget // self.most)))


def check_budget(shots: int, circuits: int, limits: ShotRange, unit: int) -> None:
    """Refuse a budget that the circuits which cover the terms cannot share."""
    units = limits.in_units(unit)
    enough = unit * units.least_budget(shots // unit, circuits)
    if enough > shots and units.least > 1:
        raise ValueError(
            f"shots={shots} cannot be shared by {circuits} or more circuits within "
            f"shot_range={limits}. The least budget that can is {enough}."
        )
    if shots // limits.most > MAX_CIRCUITS:
        raise ValueError(
            f"shots={shots} takes more than {MAX_CIRCUITS:,} circuits within "
            f"shot_range={limits}. Lower it."
        )


def fit(estimator: LinearEstimator, limits: ShotRange, unit: int) -> LinearEstimator:
    """Split the large circuits and lift the small ones. The budget must have passed the check."""
    units, wanted = limits.in_units(unit), estimator.shots // unit
    if ((wanted >= units.least) & (wanted <= units.most)).all():
        return estimator
    owners, shots = circuits_within(wanted, int(wanted.sum()), units)
    return estimator.in_circuits(owners, unit * shots)


def circuits_within(wanted: Array, budget: int, limits: ShotRange) -> tuple[Array, Array]:
    """Return the setting and the shots of each circuit."""
    pieces = np.ceil(wanted / limits.most).astype(np.int64)
    for _ in range(pieces.sum() - budget // limits.least):  # too many to give each its least
        pieces[np.argmin(np.where(pieces > 1, wanted / np.maximum(pieces - 1, 1), np.inf))] -= 1
    owners = np.repeat(np.arange(len(wanted)), pieces)
    return owners, _boxed((wanted / pieces)[owners], budget, *limits)


def split(estimator: LinearEstimator, limits: ShotRange) -> LinearEstimator:
    """Fit a user's plan, whose settings must each keep their shots."""
    shots = estimator.shots
    pieces = -(-shots // limits.most)
    for index in np.flatnonzero(pieces * limits.least > shots)[:1]:
        raise ValueError(
            f"plan gives a setting {shots[index]} shots, which does not fit shot_range={limits}. "
            "Pass that range to make_plan."
        )
    owners = np.repeat(np.arange(len(shots)), pieces)
    places = np.arange(len(owners)) - np.repeat(np.cumsum(pieces) - pieces, pieces)
    return estimator.in_circuits(owners, (shots[owners] + places) // pieces[owners])


def _boxed(wanted: Array, budget: int, least: int, most: int) -> Array:
    """Return whole numbers near c · wanted, within the limits, that add up to the budget."""
    low, high = 0.0, min(most, budget) / wanted.min()
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        below = np.clip(middle * wanted, least, most).sum() <= budget
        low, high = (middle, high) if below else (low, middle)
    shots = np.clip(low * wanted, least, most)
    whole = np.floor(shots).astype(np.int64)
    order = np.argsort(np.where(whole < most, whole - shots, np.inf), kind="stable")
    whole[order[: budget - whole.sum()]] += 1
    return whole
