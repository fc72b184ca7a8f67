"""All that `ModelSearch` carries from one round to the next, and its form in JSON."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from ..support.bits import Array

VERSION = 1
_UNBOUNDED = ("gain", "remaining")  # JSON has no infinity, so null stands for it


class History(NamedTuple):
    """The latest measurements, with a row for each point. Those of a cross have no derivatives."""

    points: Array
    energies: Array
    energy_variances: Array
    stale: Array  # 1 if it was measured before `reopen`, and otherwise 0
    slopes: Array
    slope_variances: Array
    curvatures: Array
    curvature_variances: Array

    @classmethod
    def empty(cls, size: int) -> "History":
        numbers, rows = np.zeros(0), np.zeros((0, size))
        return cls(rows, numbers, numbers, numbers, rows, rows, rows, rows)

    @property
    def is_whole(self) -> bool:
        points = {
            len(own) for own in (self.points, self.energies, self.energy_variances, self.stale)
        }
        derivatives = (self.slopes, self.slope_variances, self.curvatures, self.curvature_variances)
        return len(points) == 1 and set(map(len, derivatives)) in ({0}, points)

    def extended(self, new: "History", memory: int) -> "History":
        pairs = zip(self, new, strict=True)
        return History(*(np.concatenate([old, added])[-memory:] for old, added in pairs))


@dataclass(frozen=True, eq=False)
class SearchState:
    """Points are in the user's parameters, and lengths in radians."""

    best: Array  # the point to return
    centre: Array  # of the next round
    base: Array  # from which the last step was taken
    trail: Array  # the best points before `best`
    history: History
    importance: Array  # of each slope in the next round
    arms: Array  # of the next cross, before a random rotation
    outlook: Array  # what `remaining` is expected to be after each of a ladder of total shots
    radius: float
    # While the Clifford expansion guides the search:
    guided: bool
    anchor: Array  # the first point, near which the minimum may lie
    probe_sums: Array
    probe_precisions: Array
    probe_effort: float = 1.0
    # The kernel, as the evidence has adjusted it. Both are 0 before the first fit.
    size: float = 0.0
    length: float = 0.0
    rounds: int = 0
    tries: int = 0  # of flat directions, since the last large gain
    is_trying: bool = False  # whether `centre` is such a try
    spent: int = 0
    last_shots: int = 0
    next_shots: float = 0.0
    gain: float = np.inf  # that the model allows near `best`
    remaining: float = np.inf


def to_json(state: SearchState) -> dict[str, object]:
    values = {field.name: getattr(state, field.name) for field in fields(state)}
    values |= values.pop("history")._asdict()
    plain = {name: np.asarray(value).tolist() for name, value in values.items()}
    return {"version": VERSION} | {name: None if v == np.inf else v for name, v in plain.items()}


def from_json(saved: Mapping[str, object], like: SearchState) -> SearchState:
    """`like` is a first state of the same search, which gives each field's type and width."""
    if saved.get("version") != VERSION:
        raise ValueError(f"The search's state has version {saved.get('version')}, not {VERSION}.")

    def read(name: str, example: Array | float) -> Array:
        if name not in saved:
            raise ValueError(f"The search's state has no {name}.")
        try:
            value = np.array(np.inf if saved[name] is None else saved[name], float)
        except (TypeError, ValueError) as error:
            raise ValueError(f"The search's {name} is not made of numbers.") from error
        shape = np.shape(example)
        if shape and shape[0] == 0:  # it grows by rows
            shape = (len(value) if value.ndim else 0, *shape[1:])
            value = value if value.size else np.zeros(shape)
        is_unbounded = name in _UNBOUNDED and value.shape == () and value == np.inf
        if value.shape != shape or not (is_unbounded or np.isfinite(value).all()):
            raise ValueError(f"The search's {name} does not fit this circuit.")
        return value

    values = {}
    for name in (field.name for field in fields(like) if field.name != "history"):
        example = getattr(like, name)
        value = read(name, example)
        values[name] = value if isinstance(example, np.ndarray) else type(example)(value)
    history = History(*(read(name, own) for name, own in like.history._asdict().items()))
    if not history.is_whole:
        raise ValueError("The search's history lacks some of its rows.")
    return SearchState(history=history, **values)  # type: ignore[arg-type]
