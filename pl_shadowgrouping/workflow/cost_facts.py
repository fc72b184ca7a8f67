"""What a cost tells before any shot, from traces at the start and beside it."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..circuits.gates import describe
from ..estimation.linearised import LinearisedCost, LinearisedEnergy
from ..gradients.experiments import Slot
from ..support.bits import Array
from ..training.expansion import Expansion, expand
from ..training.interface import AnsatzFacts
from ..training.sampler_plans import top_frequency
from ..training.tableau import in_frame

_PROBE = 0.01  # the step to a second point, at which the circuit must be the same
_WIDENING, _WIDENINGS = 3.0, 9  # of that step, where angles are not linear in the parameters
_MOST_EXPANDED = 3000  # gates; the time grows with their square
_SAME = 1e-5  # admits single precision

# Traces at a step from the start. It returns None where the cost is not defined.
Probe = Callable[[Array], LinearisedCost | None]


class CostReading(NamedTuple):
    facts: AnsatzFacts  # of the used parameters
    used: Array  # for each parameter, whether the cost depends on it
    trains_coeffs: bool  # whether any weighs a term, or enters the classical part


class Influence(NamedTuple):
    """What each parameter does. The first three are as in `AnsatzFacts`."""

    rates: Array
    gates: Array
    sharing: Array
    weighed: Array  # whether it weighs a term, or enters the classical part


def probe_step(size: int) -> Array:
    """Return a step to a point where no slope is 0 by chance."""
    return _PROBE * np.random.default_rng(0).uniform(0.5, 1, size)


def constants_differ(one: LinearisedCost, other: LinearisedCost | None) -> bool:
    """Tell whether a number differs of which autodiff has found no derivative."""
    left, right = _constants(one), _constants(other or one)
    return left.shape == right.shape and not np.allclose(left, right, _SAME, _SAME)


def read_cost(
    start: Array, here: LinearisedCost, beside: LinearisedCost | None, probe: Probe
) -> CostReading:
    """`here` is traced at the start, and `beside` one `probe_step` from it."""
    step, near = probe_step(len(start)), beside or here
    if not any(len(summand.energy.planner.table) for summand in near.summands):
        raise ValueError("The QNode measures a constant, which takes no shots. Pass an energy.")
    rates, gates, sharing, weighed = _influences(here, near, step, probe)
    used = (rates > 0) | weighed
    if not used.any():
        raise ValueError(
            "The energy does not depend on params, which is the QNode's first argument. Use it "
            "for the angles of gates, through functions of its own framework."
        )
    facts = AnsatzFacts(start[used], rates[used], gates[used], sharing[used])
    if weighed.any():
        return CostReading(facts, used, True)
    turned = (s.energy.operations[gate] for s in near.summands for gate, _ in s.slots)
    excitations = all(describe(gate).exchanged for gate in turned)
    expansion = None
    if beside is not None:
        expansion = _expansion(start[used], here.of(used), beside.of(used), step[used])
    facts = replace(facts, only_excitations=excitations, expansion=expansion)
    return CostReading(facts, used, False)


def _influences(here: LinearisedCost, near: LinearisedCost, step: Array, probe: Probe) -> Influence:
    """Return `influence`, with rates that hold for about a radian around the start.

    At x = 0, x² turns its gate so slowly that a step of 1/rate would turn it many times round.
    """
    rates, gates, sharing, weighed = influence(near)
    unsure = ~np.isclose(influence(here).rates, rates, _SAME, 0) | ((rates == 0) & ~weighed)
    for reach in step * _WIDENING ** np.arange(_WIDENINGS)[:, None]:
        unsure &= rates * reach < 1
        if not unsure.any():
            break
        wider = np.where(unsure, _WIDENING * reach, 0)
        for far in filter(None, map(probe, (wider, -wider))):
            there = influence(far)
            rates = np.maximum(rates, np.where(unsure, np.minimum(there.rates, 1 / reach), 0))
            gates, sharing = np.maximum(gates, there.gates), np.maximum(sharing, there.sharing)
            weighed = weighed | there.weighed
    return Influence(rates, gates, sharing, weighed)


def _expansion(
    start: Array, here: LinearisedCost, beside: LinearisedCost, step: Array
) -> Expansion | None:
    """Expand around 0, if the angles are linear in the parameters and all else is Clifford."""
    if len(here.summands) != 1 or len(beside.summands) != 1:
        return None
    [first], [second] = here.summands, beside.summands
    energy, weights, _, slots, jacobian = first
    if not energy.planner.has_pauli_terms or not 0 < len(slots) <= _MOST_EXPANDED:
        return None
    if second.slots != slots or not np.allclose(second.by_angle, jacobian, _SAME, 0):
        return None
    if not jacobian.any(axis=0).all():  # one acts only further away
        return None
    for summand, point in ((first, start), (second, start + step)):
        angles = [summand.energy.operations[gate].data[place] for gate, place in slots]
        if not np.allclose(angles, jacobian @ point, _SAME, _SAME * _PROBE):
            return None
    framed = in_frame(energy, weights @ energy.coeffs, {gate for gate, _ in slots})
    return framed and expand(*framed, jacobian, start)


def influence(found: LinearisedCost) -> Influence:
    rates, gates, squares = np.zeros((3, len(found.constant_slopes)))
    weighed = found.constant_slopes != 0
    for energy, _, by_weight, slots, by_angle in found.summands:
        speeds = np.abs(by_angle.T) * [top_frequency(energy, slot) for slot in slots]
        rates = np.maximum(rates, speeds.max(axis=1, initial=0))
        gates = np.maximum(gates, np.count_nonzero(speeds, axis=1))
        squares = np.maximum(squares, (speeds**2).sum(axis=1))
        weighed |= by_weight.any(axis=0)
    return Influence(rates, gates, squares / np.where(rates > 0, rates, 1) ** 2, weighed)


def gate_numbers(summand: LinearisedEnergy, left_out: Collection[Slot] = ()) -> Iterator[Array]:
    for gate, operation in enumerate(summand.energy.operations):
        for place, value in enumerate(operation.data):
            if (gate, place) not in left_out and np.asarray(value).dtype.kind in "fc":
                yield np.ravel(value)


def _constants(found: LinearisedCost) -> Array:
    """Return the numbers of gates, terms and the classical part that have no derivative."""
    numbers = [np.array([] if found.constant_slopes.any() else [found.constant])]
    for summand in found.summands:
        if summand.weights.any():
            numbers += gate_numbers(summand, set(summand.slots))
        if not summand.by_weight.any():
            numbers.append(summand.weights @ summand.energy.coeffs)
    return np.concatenate(numbers)
