"""What the Clifford expansion tells before any shot: a first point, and perhaps the minimum."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..support.bits import Array
from .expansion import Expansion, free_step
from .interface import AnsatzFacts
from .saddles import MOST_DIRECTIONS, soft_directions

_NEAR = 1.2  # radians, within which the expansion is a guide
_FARTHEST = 1.6  # radians, to which noise may then carry the search before the guide is given up
_WELL_POSED = 0.1  # the least eigenvalue of a Hessian with a diagonal of ones
_NEGLIGIBLE = 1e-6  # of the Hessian's largest entry
_SOFTENING = 0.5  # of the least curvature, by which any other may fall for each radian of the step
_OFF_A_SADDLE = 0.5  # radians
_DOUBT, _DOUBT_PER_RADIAN = 0.15, 0.5
_SCATTER = 0.2  # of the gates' curvatures about the expansion's, beyond a common factor
_COMMON_PRECISION, _MOST_FACTOR = 4.0, 50.0  # of that factor, which is expected to be 1


@dataclass(frozen=True, eq=False)
class Guide:
    """A minimum near 0. All but `frozen` and `soft` are of the parameters that are not frozen."""

    frozen: Array
    rates: Array  # radians for each unit of a parameter
    minimum: Array
    hessian: Array  # there; positive definite
    own_curvatures: Array  # what the shifted circuits would show, if that Hessian were right
    soft: list[Array]  # steps along which the energy has no slope, but may curve down

    @cached_property
    def active(self) -> Array:
        return np.flatnonzero(~self.frozen)

    @cached_property
    def scales(self) -> Array:
        """Return the units in which all curvatures are equal, and lengths about radians."""
        curvatures = np.diag(self.hessian)
        return np.sqrt(curvatures / np.exp(np.log(curvatures / self.rates**2).mean()))

    def covers(self, point: Array) -> bool:
        turns = np.abs(point[self.active] * self.rates)
        return bool(turns.max() <= _FARTHEST and not point[self.frozen].any())

    def doubt(self, point: Array) -> float:
        """Return the relative error of the Hessian at a point."""
        return _DOUBT + _DOUBT_PER_RADIAN * float(np.linalg.norm(point[self.active] * self.rates))

    def corrected(self, curvatures: Array, variances: Array) -> Array:
        """Let the device correct the Hessian: by a common factor, as noise does, and by gate."""
        ratios = curvatures / self.own_curvatures
        precisions = 1 / (variances / self.own_curvatures**2 + _SCATTER**2)
        common = (precisions @ ratios + _COMMON_PRECISION) / (precisions.sum() + _COMMON_PRECISION)
        common = np.clip(common, 1 / _MOST_FACTOR, _MOST_FACTOR)
        own = common + (ratios - common) * precisions * _SCATTER**2
        roots = np.sqrt(np.maximum(own, common / 2))
        return self.hessian * np.outer(roots, roots)


def read_expansion(facts: AnsatzFacts) -> tuple[Array, Guide | None]:
    """Return the first point, which is the start unless that is 0, and a guide if one holds."""
    whole = facts.expansion
    if whole is None:
        return facts.start, None
    if whole.frozen.any() and not whole.frozen.all():
        first, guide = _read(facts, whole, whole.frozen)
        if guide is not None:
            return first, guide
    return _read(facts, whole, np.zeros(len(facts.start), bool))


def _read(facts: AnsatzFacts, whole: Expansion, frozen: Array) -> tuple[Array, Guide | None]:
    active = np.flatnonzero(~frozen)
    part, first = whole.of(active), facts.start.copy()
    step, hessian = free_step(part)
    rates = np.maximum(facts.rates[active], part.speeds)
    rates = np.where(rates > 0, rates, 1)
    length = np.abs(step * rates).max()
    if not first.any():
        first[active] = step * _NEAR / max(length, _NEAR) if length else _off_saddle(part, rates)
    is_near = max(length, np.abs(facts.start[active] * rates).max()) <= _NEAR
    if not is_near or not _has_minimum(hessian, facts.only_excitations):
        return first, None

    # The curvatures at the minimum differ from those at 0 by about this margin.
    raises, curvatures = np.diag(hessian - part.hessian), np.diag(hessian)
    moves = part.speeds > 0
    margin = (raises[moves] / part.speeds[moves] ** 2).max(initial=0)
    drift = _SOFTENING * np.linalg.norm(step * rates) * (curvatures / rates**2).min()
    margin += _NEGLIGIBLE * np.abs(whole.hessian).max()
    soft = soft_directions(whole, np.flatnonzero(frozen), max(margin, drift))
    if len(soft) > MOST_DIRECTIONS:
        return first, None
    soft = [*soft, *soft_directions(whole, active, margin)][:MOST_DIRECTIONS]

    scales = np.sqrt(np.outer(curvatures, curvatures))
    values, vectors = np.linalg.eigh(hessian / scales)
    safe = (vectors * np.abs(values).clip(_WELL_POSED)) @ vectors.T * scales
    own = part.own_curvatures + raises * np.abs(part.own_curvatures) / curvatures
    own = np.maximum(own, curvatures / facts.gates[active].clip(1) / 2)
    return first, Guide(frozen, rates, step, safe, own, soft)


def _has_minimum(hessian: Array, only_excitations: bool) -> bool:
    """Excitations that repeat make a Hessian singular, but no valley that is hard to follow."""
    diagonal = np.diag(hessian)
    if diagonal.min() <= _NEGLIGIBLE * np.abs(hessian).max():
        return False
    least = np.linalg.eigvalsh(hessian / np.sqrt(np.outer(diagonal, diagonal)))[0]
    return least > (-_WELL_POSED if only_excitations else _WELL_POSED)


def _off_saddle(expansion: Expansion, rates: Array) -> Array:
    """Where no parameter has a slope, step along the direction that curves down most, if any."""
    values, vectors = np.linalg.eigh(expansion.hessian / np.outer(rates, rates))
    if values[0] >= -_NEGLIGIBLE * np.abs(values).max():
        return np.zeros(len(rates))
    # Projecting a fixed vector makes the step the same for any basis of a repeated eigenvalue.
    lowest = vectors[:, np.isclose(values, values[0], _NEGLIGIBLE, 0)]
    direction = lowest @ (np.random.default_rng(0).normal(size=len(rates)) @ lowest)
    return _OFF_A_SADDLE * direction / np.linalg.norm(direction) / rates
