"""How a run's budget was parted between its rounds, its twin and its final energy."""

from dataclasses import replace

from ...circuits.energy import Energy
from ...estimation.linearised import LinearisedCost
from ...estimation.rounds import MeasuringSetup, measure_once, measure_to_std_error
from ...statistics.estimate import Estimate
from ..sampler import OutOfShotsError
from .sampler import SlopeSamplerV2

# Of the budget, kept for the final energy. With a tolerance, it takes more if more is left.
_SHARE, _SHARE_WITH_TOLERANCE = 0.05, 0.1
_FINAL_SHOTS_PER_CIRCUIT = 2  # at least
_TWIN_SHOTS, _TWIN_SHARE = 2000, 0.02
_TRIFLE, _ADDED_ROUND = 0.02, 0.05  # of the final energy's shots


class ShotBudgetV2:
    """Refuses a budget that is too small, and else hands the sampler its part."""

    def __init__(
        self,
        setup: MeasuringSetup,
        sampler: SlopeSamplerV2,
        start: LinearisedCost,
        least: int,
        max_shots: int,
        tolerance: float | None,
    ) -> None:
        """The first round takes at `least` so many shots."""
        self.sampler, self.max_shots, self.tolerance = sampler, max_shots, tolerance
        self._setup = setup
        planned = (sampler.planned(summand.energy) for summand in start.summands)
        self._energies = [energy for energy in planned if len(energy.planner.table)]
        method, unit = setup.method, sampler.unit
        for energy in self._energies:
            method.check(setup.backend, energy)
        circuits = max(len(e.planner.unfitted(e.shots).shots) for e in self._energies)
        each = _FINAL_SHOTS_PER_CIRCUIT * circuits * unit
        each += max(-(-method.least_shots(e.planner) // unit) * unit for e in self._energies)
        final = each * len(self._energies)
        least_pilot = 0 if method.is_plain else unit
        if max_shots < (needed := least + final + least_pilot):
            raise OutOfShotsError(needed)
        spare = max_shots - needed
        twin = min(_TWIN_SHOTS, _TWIN_SHARE * spare, sampler.options.limits.most - unit)
        self._twin = least_pilot * (1 + int(twin // unit))
        share = _SHARE if tolerance is None else _SHARE_WITH_TOLERANCE
        sampler.left = max_shots - self._twin - final - int(share * spare)
        self._factor, self._has_added = 1.0, False

    def slope_factor(self) -> float:
        """Measure by how much noise shrinks a gain of energy, which moves no minimum."""
        if self._twin:
            self._factor = self._setup.method.slope_factor(
                self._setup.backend, self._energies[0], self._twin
            )
        return self._factor

    @property
    def _shot_variance(self) -> float:
        return self.sampler.shot_variance * (self._setup.method.variance_factor * self._factor**2)

    def adds_round(self, tolerance: float) -> bool:
        """Enlarge the next round, once, if all so far took a trifle beside the final energy.

        What training leaves to gain would else be a bias as large as that energy's error bar.
        """
        spent = self.sampler.backend.spent.shots
        final = min(self._shot_variance / tolerance**2, self.max_shots - spent)
        if self._has_added or spent >= _TRIFLE * final:
            return False
        self.sampler.next_at_least, self._has_added = _ADDED_ROUND * final, True
        return True

    def final_energy(self, end: LinearisedCost) -> Estimate:
        """Measure with fresh shots: to the tolerance, or with all that are left."""
        sampler, backend = self.sampler, self.sampler.backend
        left, unit = self.max_shots - backend.spent.shots, sampler.unit
        combination, variance = end.value().with_energies(sampler.planned), self._shot_variance
        shots = left // len(self._energies) // unit * unit
        if self._energies[0].planner.fixed is not None:  # the user's plan keeps its proportions
            circuits = len(self._energies[0].planner.fixed.shots)
            if self.tolerance is not None:
                shots = min(
                    shots, max(int(variance / self.tolerance**2 / unit), 8 * circuits) * unit
                )
            combination = combination.with_energies(lambda energy: self._scaled(energy, shots))
        elif self.tolerance is not None or sampler.options.max_circuits is None:
            goal = self.tolerance or (variance / left) ** 0.5 / 2
            return measure_to_std_error(self._setup, combination, goal, left, variance)
        return measure_once(self._setup, combination, shots)

    def _scaled(self, energy: Energy, shots: int) -> Energy:
        assert energy.planner.fixed is not None
        fixed = self.sampler.resized(energy.planner.fixed, shots)
        return replace(energy, planner=replace(energy.planner, fixed=fixed))
