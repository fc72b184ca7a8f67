"""How a training run's budget is parted between its rounds, its twin and its final energy."""

from dataclasses import replace

import numpy as np

from ..circuits.energy import Energy
from ..statistics.estimate import Estimate
from .linearised import Linearised
from .mitigation import check_mitigation, slope_factor
from .rounds import measure_once, measure_to_std_error
from .survey import Survey
from .trial import least_shots

# Of the budget, kept for the final energy. With a tolerance, it takes more if more is left.
_SHARE, _SHARE_WITH_TOLERANCE = 0.05, 0.1
_FINAL_SHOTS_PER_CIRCUIT = 2  # at least
_TWIN_VARIANCE = 1.6  # the factor by which a twin raises the variance of one shot, beyond 1/F²
_TWIN_SHOTS, _TWIN_SHARE = 2000, 0.02
_TRIFLE, _ADDED_ROUND = 0.02, 0.05  # of the final energy's shots


class Account:
    """Refuses a budget that is too small, and else hands the survey its part."""

    def __init__(
        self, survey: Survey, start: Linearised, least: int, max_shots: int, tolerance: float | None
    ) -> None:
        """The first round takes at `least` so many shots."""
        self.survey, self.max_shots, self.tolerance = survey, max_shots, tolerance
        planned = [(survey.planned(s.energy), s.weights) for s in start.summands]
        self._energies = [energy for energy, _ in planned if len(energy.planner.table)]
        # The most that the terms which no circuit measures can add to the energy.
        self.bias = sum(
            float(np.abs(weights @ e.coeffs)[e.planner.unfitted(e.shots).missing].sum())
            for e, weights in planned
        )
        mitigates, unit = survey.backend.route.mitigates, survey.unit
        for energy in self._energies * mitigates:
            check_mitigation(survey.backend, energy)
        circuits = max(len(e.planner.unfitted(e.shots).shots) for e in self._energies)
        each = _FINAL_SHOTS_PER_CIRCUIT * circuits * unit
        if mitigates:
            each += max(-(-least_shots(e.planner) // unit) * unit for e in self._energies)
        final = each * len(self._energies)
        if max_shots < (needed := least + final + mitigates * unit):
            raise ValueError(
                f"max_shots={max_shots} is too few for one round and the final energy, which take "
                f"at least {needed}. Pass many times that."
            )
        spare = max_shots - needed
        twin = min(_TWIN_SHOTS, _TWIN_SHARE * spare, survey.options.limits.most - unit)
        self._twin = mitigates * unit * (1 + int(twin // unit))
        share = _SHARE if tolerance is None else _SHARE_WITH_TOLERANCE
        survey.left = max_shots - self._twin - final - int(share * spare)
        self._factor, self._has_added = 1.0, False

    def slope_factor(self) -> float:
        """Measure by how much noise shrinks a gain of energy, which moves no minimum."""
        if self._twin:
            self._factor = slope_factor(self.survey.backend, self._energies[0], self._twin)
        return self._factor

    @property
    def _shot_variance(self) -> float:
        return self.survey.shot_variance * (_TWIN_VARIANCE * self._factor**2 if self._twin else 1)

    def adds_round(self, tolerance: float) -> bool:
        """Enlarge the next round, once, if all so far took a trifle beside the final energy.

        What training leaves to gain would else be a bias as large as that energy's error bar.
        """
        spent = self.survey.backend.spent.shots
        final = min(self._shot_variance / tolerance**2, self.max_shots - spent)
        if self._has_added or spent >= _TRIFLE * final:
            return False
        self.survey.next_at_least, self._has_added = _ADDED_ROUND * final, True
        return True

    def final_energy(self, end: Linearised) -> Estimate:
        """Measure with fresh shots: to the tolerance, or with all that are left."""
        survey, backend = self.survey, self.survey.backend
        left, unit = self.max_shots - backend.spent.shots, survey.unit
        combination, variance = end.value().with_energies(survey.planned), self._shot_variance
        shots = left // len(self._energies) // unit * unit
        if self._energies[0].planner.fixed is not None:  # the user's plan keeps its proportions
            circuits = len(self._energies[0].planner.fixed.shots)
            if self.tolerance is not None:
                shots = min(
                    shots, max(int(variance / self.tolerance**2 / unit), 8 * circuits) * unit
                )
            combination = combination.with_energies(lambda energy: self._scaled(energy, shots))
        elif self.tolerance is not None or survey.options.max_circuits is None:
            goal = self.tolerance or (variance / left) ** 0.5 / 2
            return measure_to_std_error(backend, combination, survey.options, goal, left, variance)
        return measure_once(backend, combination, survey.options, shots)

    def _scaled(self, energy: Energy, shots: int) -> Energy:
        assert energy.planner.fixed is not None
        fixed = self.survey.resized(energy.planner.fixed, shots)
        return replace(energy, planner=replace(energy.planner, fixed=fixed))
