"""One energy near a point, as a function of a vector of parameters."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..circuits.energy import Energy
from ..gradients.experiments import Slot
from ..support.bits import Array
from .combination import Combination, Contribution


class LinearisedEnergy(NamedTuple):
    """Σ weights(x) · rows(angles(x)), for the rows of one energy."""

    energy: Energy
    weights: Array  # (rows,)
    by_weight: Array  # (rows, parameters): the weights' derivatives, for trained coefficients
    slots: Sequence[Slot]
    by_angle: Array  # (slots, parameters)

    def without(self, parameters: Array) -> "LinearisedEnergy":
        """Leave out the gates that only these parameters turn, and that are at an angle of 0."""
        turning = self.by_angle != 0
        dropped = turning[:, parameters].any(axis=1) & ~turning[:, ~parameters].any(axis=1)
        for k in np.flatnonzero(
            dropped
        ).tolist():  # a branch on another parameter may add to an angle
            gate, place = self.slots[k]
            dropped[k] = self.energy.operations[gate].data[place] == 0
        if not dropped.any():
            return self
        gates = {gate for (gate, _), gone in zip(self.slots, dropped, strict=True) if gone}
        kept = [k for k in range(len(self.energy.operations)) if k not in gates]
        places = {gate: place for place, gate in enumerate(kept)}
        return self._replace(
            energy=replace(self.energy, operations=[self.energy.operations[k] for k in kept]),
            slots=[(places[gate], place) for gate, place in self.slots if gate in places],
            by_angle=self.by_angle[~dropped],
        )


class LinearisedCost(NamedTuple):
    summands: Sequence[LinearisedEnergy]
    constant: float  # the part that takes no shots
    constant_slopes: Array
    separate: bool

    def of(self, chosen: Array) -> "LinearisedCost":
        """Keep only some of the parameters."""
        summands = [
            s._replace(by_weight=s.by_weight[:, chosen], by_angle=s.by_angle[:, chosen])
            for s in self.summands
        ]
        return self._replace(summands=summands, constant_slopes=self.constant_slopes[chosen])

    def without(self, parameters: Array) -> "LinearisedCost":
        """Leave out the gates that only these parameters turn, and that are at an angle of 0."""
        if not parameters.any():
            return self
        return self._replace(summands=[summand.without(parameters) for summand in self.summands])

    def value(self) -> Combination:
        parts = [Contribution(s.energy, s.weights[None]) for s in self.summands]
        return Combination(parts, np.array([self.constant]), lambda v: v[0], self.separate)

    def gradient(self, arrange: Callable[[Array], object]) -> Combination:
        parts = []
        for energy, weights, by_weight, slots, by_angle in self.summands:
            if by_weight.any():
                parts.append(Contribution(energy, by_weight.T))
            if slots:
                parts.append(Contribution(energy, np.kron(by_angle.T, weights), slots))
        return Combination(parts, self.constant_slopes, arrange, self.separate)
