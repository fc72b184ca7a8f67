"""Each qubit's two readout error rates, as measured."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property
from typing import Any

import numpy as np

from ..support import files
from ..support.bits import Array
from ..support.checks import is_integer

VERSION = 3
LEAST_CONTRAST = 0.25  # 1 − both rates; here a qubit multiplies a term's variance by 16
# Planning sees only the nearest of these, so that a bound can allow for every plan it might make.
PLANNING_RATES = (0.0, *(2.0 ** (np.arange(-18, -3) / 2)).tolist())


@dataclass(frozen=True, repr=False)
class Calibration:
    """The readout errors of a device. Get one from `calibrate` or `load`.

    Attributes:
        device: The device that was measured.
        date: When it was measured, in UTC.
        wires: The wires that were measured. A qubit that routing may reach is named "qubit 7".
        qubits: The physical qubit behind each of them.
        errors: For each wire, how often a 0 was read as 1, and a 1 as 0.
        trials: For each wire, the shots that prepared a 0, and a 1.
        conditions: Its noise model, twirling and debiasing, if any; None if they were not
            recorded. A device with other conditions refuses the calibration.

    >>> import pennylane as qml, pl_shadowgrouping as sg
    >>> calibration = sg.calibrate(qml.device("default.qubit", wires=2), shots=1000)
    >>> calibration.wires, calibration.shots
    ((0, 1), 1000)
    """

    device: str
    date: datetime
    wires: tuple[Hashable, ...]
    qubits: tuple[int, ...]
    errors: tuple[tuple[int, ...], ...]
    trials: tuple[tuple[int, ...], ...]
    conditions: str | None = None
    # Of its format. Before 3, debiasing was not recorded, and twirled shots shared their draws.
    _version: int = field(default=VERSION, compare=False, kw_only=True)

    @property
    def rates(self) -> Array:
        """An array of shape (wires, 2), with the chances of reading 1 for 0, and 0 for 1."""
        return np.divide(self.errors, self.trials)

    @property
    def shots(self) -> int:
        """The shots of both circuits together."""
        return sum(self.trials[0])

    def save(self, path: files.FilePath) -> None:
        """Write versioned JSON. The file is replaced whole or not at all."""
        files.save(path, to_content(self))

    @classmethod
    def load(cls, path: files.FilePath) -> "Calibration":
        """Read a calibration that `save` wrote, in this release or an earlier one."""

        def parse(content: dict[str, Any]) -> Calibration:
            calibration = from_content(content)
            files.require_unchanged(content, to_content(calibration))
            return calibration

        return files.load(path, "calibration", VERSION, parse)

    def __repr__(self) -> str:
        return (
            f"Calibration(device={self.device!r}, wires={len(self.wires)}, shots={self.shots:_}, "
            f"worst_rate={self.rates.max():.3g}, date='{self.date:%Y-%m-%d %H:%M} UTC')"
        )

    @cached_property
    def _contrasts(self) -> Array:
        return 1 - self.rates.sum(axis=1)

    @cached_property
    def _spins(self) -> Array:
        """(wires, 2): for each bit that is read, the unbiased estimate of the true Z."""
        tilt = self.rates @ [1, -1]
        return (tilt[:, None] + [1, -1]) / self._contrasts[:, None]

    @cached_property
    def _planning_rate(self) -> float:
        mean = self.rates.mean()
        return min(PLANNING_RATES, key=lambda rate: abs(rate - mean))

    def _places(self, wires: Sequence[Hashable]) -> Array:
        """Return the row of each wire."""
        place = {wire: row for row, wire in enumerate(self.wires)}
        missing = [wire for wire in wires if wire not in place]
        if missing:
            raise ValueError(
                f"calibration has the wires {list(self.wires)}, but {missing} are measured too. "
                "Pass them all to sg.calibrate."
            )
        return np.array([place[wire] for wire in wires], np.int64)


def variance_growth(rate: float) -> float:
    """Return the factor by which correcting one more qubit raises a word's mean square."""
    return math.pow(1 - 2 * rate, -2)


def to_content(calibration: Calibration) -> dict[str, object]:
    rows = zip(
        calibration.wires, calibration.qubits, calibration.errors, calibration.trials, strict=True
    )
    newer = {} if calibration.conditions is None else {"conditions": calibration.conditions}
    return {
        "format": "pl_shadowgrouping.calibration",
        "version": calibration._version if newer else 1,
        "device": calibration.device,
        **newer,
        "date": calibration.date.isoformat(),
        "qubits": [
            {"wire": files.saved_wire(w), "qubit": q, "errors": list(e), "trials": list(t)}
            for w, q, e, t in rows
        ],
    }


def from_content(content: dict[str, Any]) -> Calibration:
    files.check_version("The calibration", content["version"], VERSION)
    rows, conditions = content["qubits"], content["conditions"] if content["version"] > 1 else None
    files.require(isinstance(conditions, str | None), "its conditions are not text")
    files.require(len(rows), "it has no qubits")
    for row in rows:
        errors, trials = row["errors"], row["trials"]
        whole = len(errors) == len(trials) == 2 and all(map(is_integer, errors + trials))
        sound = whole and min(errors) >= 0 and min(trials) > 0
        files.require(sound, f"the counts of wire {row['wire']!r} are not counts")
    calibration = Calibration(
        content["device"],
        datetime.fromisoformat(content["date"]),
        tuple(files.loaded_wire(row["wire"]) for row in rows),
        tuple(row["qubit"] for row in rows),
        tuple(tuple(row["errors"]) for row in rows),
        tuple(tuple(row["trials"]) for row in rows),
        conditions,
        _version=content["version"],
    )
    files.require(calibration._contrasts.min() >= LEAST_CONTRAST, "a qubit is too noisy to invert")
    return calibration
