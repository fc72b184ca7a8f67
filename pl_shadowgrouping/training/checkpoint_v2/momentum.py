"""Many small steps with momentum, for many parameters whose coupling is unknown.

Such energies have long, flat valleys, which few Newton steps do not follow. Each step is scaled by
the gates' curvatures. Its length is set so that shot noise moves an angle by a fraction of a
radian, which also carries it off plateaus, and falls to 0 over a stage, which averages the noise.
"""

from collections import deque
from collections.abc import Iterator

import numpy as np

from ...support.bits import Array
from ..interface import Step
from ..sampler import OutOfShotsError, SlopeRequest, Slopes
from . import quadratic
from .sampler import SlopeSamplerV2

_JITTER = 0.17, 0.26  # radians at first: as a rule, and where few shots must go far
_JOURNEY = 200  # Newton steps that a stage should come to, before cooling
_COOLING = 1.2  # the power by which the stride falls
_RATE, _FRICTION = 0.8, 0.15  # at most, and at least, in units of a Newton step for one parameter
_LONGEST = 0.6  # radians in one step
_ROUNDS = 120, 200  # of a stage, at least and at most
_FIRST_ROUNDS = 50  # of a first stage that others may follow
_FIRST_SHOTS = 50  # for each parameter
_FIRST_STAGE, _GROWTH = 40, 4  # the first, in the shots whose noise alone costs the tolerance
_REMEMBERED = 12
_CAUTION = 2.5


def momentum(
    sampler: SlopeSamplerV2, point: Array, rates: Array, tolerance: float | None
) -> Iterator[Step]:
    """Yield each round of stages that grow, or without a tolerance of one that takes all shots."""
    state = _DescentV2(sampler, point, rates)
    yield state.advance(min(_FIRST_SHOTS * len(point), sampler.left / _ROUNDS[1]), 0.3)
    shots = sampler.left if tolerance is None else _FIRST_STAGE * state.unit_noise / tolerance
    least = _ROUNDS[0] if tolerance is None else _FIRST_ROUNDS
    while sampler.left:
        shots = sampler.left if sampler.left < 2 * shots else max(shots, least * state.fewest)
        yield from _stage(state, sampler, min(shots, sampler.left), least)
        shots, least = shots * _GROWTH, _ROUNDS[0]
    raise OutOfShotsError(state.fewest)


def _stage(
    state: "_DescentV2", sampler: SlopeSamplerV2, shots: float, least_rounds: int
) -> Iterator[Step]:
    """Cool down over these shots. The gain over the second half tells how much is left."""
    floor, middle, time = sampler.left - shots, None, 0.0
    while (left := sampler.left - floor) > 0:
        # The stride at which noise makes the jitter, for each shot of a round.
        ideal = np.clip(_JOURNEY / shots, *(2 * np.square(_JITTER) / state.unit_jitter))
        rounds = np.clip(ideal * shots * _FRICTION / state.rate, least_rounds, _ROUNDS[1])
        size = max(shots / rounds, state.fewest)
        is_last = left < 2 * size
        stride = min(ideal * size, state.rate / _FRICTION) * (left / shots) ** _COOLING
        step = state.advance(left if is_last else size, stride)
        time += stride if middle is not None else 0
        if middle is None and left < 0.7 * shots:
            middle = step.best
        if is_last:
            if middle is not None and time:
                gain = state.scales @ (step.best - middle) ** 2 / time
                step = step._replace(remaining=_CAUTION * (gain + 4 * state.unit_noise / shots))
            yield step
            return
        yield step


class _DescentV2:
    def __init__(self, sampler: SlopeSamplerV2, point: Array, rates: Array) -> None:
        self._oracle, self._point, self._rates = sampler, point, rates
        self._velocity, self._rounds = np.zeros(len(point)), deque[Slopes](maxlen=_REMEMBERED)
        self._count = 0
        self.scales, self.rate = rates**2, _RATE
        self.fewest = 1  # shots that cover a round, as far as known
        self.unit_noise = self.unit_jitter = 0.0  # of a Newton step, times its shots

    def advance(self, shots: float, stride: float) -> Step:
        """Take a step that, kept up, would come to `stride` Newton steps in each round."""
        [new] = self._oracle.slopes([SlopeRequest(self._point, 1 / self.scales)], shots)
        self.fewest = new.shots if new.shots > 1.1 * shots else self.fewest
        self._rounds.append(new)
        amplitudes = quadratic.curvatures(self._rounds, new.point, self._rates)[2] / self._rates**2
        self.scales = (amplitudes + 0.1 * amplitudes.mean()) / 1.1 * self._rates**2
        variances = np.mean([r.variances * r.shots for r in self._rounds], axis=0)
        self.unit_noise = float(variances @ (1 / self.scales) / 2)
        self.unit_jitter = float(np.mean(variances * (self._rates / self.scales) ** 2))
        self._keep_stable()
        kept = min(np.clip(1 - self.rate / stride, 0.3, 1 - _FRICTION), 1 - 2 / (self._count + 2))
        push = min(self.rate, stride * (1 - kept)) * new.gradient / self.scales
        longest = _LONGEST / self._rates
        self._velocity = np.clip(kept * self._velocity - push, -longest, longest)
        self._point, self._count = new.point + self._velocity, self._count + 1
        return Step(new.point, new.energy, new.energy_variance, self._point, np.inf)

    def _keep_stable(self) -> None:
        """Parameters that act alike curve more together. Slow down if the last step shows that."""
        if len(self._rounds) < 2:
            return
        before, after = self._rounds[-2], self._rounds[-1]
        step = after.point - before.point
        noise = np.sqrt((before.variances + after.variances) @ step**2)
        bend, size = (after.gradient - before.gradient) @ step - 2 * noise, self.scales @ step**2
        limit = 1.5 * size / bend if bend > 0 else np.inf
        self.rate = min(1.03 * self.rate, _RATE, limit)
