"""`minimize`."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from typing import Any, Unpack

import numpy as np
import pennylane as qml

from .backends.backend import Backend
from .estimators import DEFAULT_MAX_SHOTS
from .minimum import Minimum, Round
from .options import MeasuringOptions, with_options
from .support.bits import Array
from .support.checks import check_count, check_precision, warn
from .support.runtime import progress_bar
from .support.versions import explaining_new_jax
from .training.budget import ShotBudget
from .training.sampler import OutOfShotsError, SlopeSampler
from .training.search import Search
from .workflow.call import check_returns_energies, set_up_call
from .workflow.objective import Objective
from .workflow.qnode import merged_request

DEFAULT_TOLERANCE = 1.6e-3
_OWN_OPTIONS = ("tolerance", "max_shots", "args", "kwargs", "callback")
_ABOUT = 2.0  # times the tolerance: a final standard error that still passes in silence
_NUDGE = 1e-3  # radians
_FASTER = 3.0  # than at the start: gates that turn so fast escape the search's model


@with_options(MeasuringOptions, symmetry="auto")
@explaining_new_jax()
def minimize(
    qnode: qml.QNode,
    params: Any,
    *,
    tolerance: float | None = None,
    max_shots: int | None = None,
    args: Sequence[Any] = (),
    kwargs: Mapping[str, Any] | None = None,
    callback: Callable[[Round], Any] | None = None,
    **options: Unpack[MeasuringOptions],
) -> Minimum:
    """Find the lowest energy near `params`, choosing every step and its shots, and measure it.

    Args:
        qnode: A plain QNode, or one under `shadow_grouping`, that returns one expectation value.
            Its own shots are ignored.
        params: The start: the QNode's first argument, of any shape and framework. Numbers that the
            energy does not depend on stay as they are. So do arrays with ``requires_grad=False``,
            if others require one.
        tolerance: Stop once the energy still to be gained is estimated to be below this, and
            measure the energy to this standard error. It is 1.6e-3 unless `max_shots` is given.
        max_shots: The most shots of the whole run; 10**8 by default. Without a `tolerance`, all of
            them are spent.
        args: The QNode's further arguments, which are not trained.
        kwargs: Its keyword arguments.
        callback: Is given each `Round`, and may raise StopIteration to end the training there.

    >>> @qml.qnode(qml.device("default.qubit", seed=1))
    ... def energy(angle):
    ...     qml.RY(angle, 0)
    ...     return qml.expval(qml.X(0) + qml.Z(0))
    >>> result = minimize(energy, 2.0, tolerance=0.005)
    >>> result.converged, round(result.energy.value, 1)
    (True, -1.4)
    """
    check_returns_energies(qnode)
    _check_call(args, kwargs, callback)
    request = merged_request(qnode, options, _OWN_OPTIONS).with_default_symmetry()
    if tolerance is not None or max_shots is None:
        tolerance = check_precision(
            DEFAULT_TOLERANCE if tolerance is None else tolerance, "tolerance"
        )
    max_shots = check_count("max_shots", DEFAULT_MAX_SHOTS if max_shots is None else max_shots)
    call = set_up_call(qnode, request, open_budget=True)
    backend, planning = call.setup.backend, call.setup.options
    objective = Objective(call.qnode, params, args, kwargs or {}, call.separate)
    facts = objective.facts()
    search = Search(facts)
    objective.frozen = search.frozen
    sampler = SlopeSampler(backend, planning, objective.at, facts.rates)
    # A twin that needs a trained angle to be exactly π/2 would be refused only at the end.
    moves = (not request.method.is_plain) & ~search.frozen & (facts.rates > 0)
    near = search.first + moves * _NUDGE / np.where(moves, facts.rates, 1)
    # Only a traced coefficient keeps its term where it is 0.
    start = objective.at(near, objective.trains_coeffs)
    budget = ShotBudget(
        call.setup, sampler, start, search.least_shots(sampler), max_shots, tolerance
    )
    run = _TrainingRun(backend, objective, search.first, facts.rates)
    try:
        with backend.serving():
            converged, message = run.train(search, budget, callback)
            energy = budget.final_energy(objective.at(run.best, False))
    except BaseException as error:
        if run.history:
            vars(error)["partial_params"] = objective.params(run.best)
            error.add_note(
                f"{len(run.history)} rounds had finished. The attribute partial_params of this "
                "exception holds their best parameters."
            )
        raise
    if converged and tolerance and energy.std_error > _ABOUT * tolerance:
        remedy = ", or the shots of calibration=" * (planning.calibration is not None)
        warn(
            f"The final energy has a standard error of {energy.std_error:.3g}, short of "
            f"tolerance={tolerance:g}. It is valid; to go further, raise "
            f"max_shots={max_shots:_}{remedy}."
        )
    spent = backend.spent
    found, history = objective.params(run.best), tuple(run.history)
    return Minimum(
        found, energy, converged, message, spent.shots, spent.circuits, spent.jobs, history
    )


def _check_call(args: Any, kwargs: Any, callback: Any) -> None:
    if not isinstance(args, tuple | list):
        raise TypeError(f"args={args!r:.60} is not a tuple. For one argument, pass args=(value,).")
    if not isinstance(kwargs, Mapping | None):
        raise TypeError(f"kwargs={kwargs!r:.60} is not a mapping. Pass a dict of names and values.")
    if callback is not None and not callable(callback):
        raise TypeError(
            f"callback={callback!r:.60} is not a function. Pass one that takes a round."
        )


class _TrainingRun:
    """The rounds so far, and their best point."""

    def __init__(self, backend: Backend, objective: Objective, first: Array, rates: Array) -> None:
        self._backend, self._objective, self._rates = backend, objective, rates
        self.best, self.history = first, list[Round]()

    def train(
        self, search: Search, budget: ShotBudget, callback: Callable[[Round], Any] | None
    ) -> tuple[bool, str]:
        """Return whether the tolerance was met, and why the training ended."""
        tolerance, max_shots = budget.tolerance, budget.max_shots
        total, before = None if tolerance else max_shots, copy(self._backend.spent)
        factor = budget.slope_factor()
        with progress_bar("Minimizing", total=total, unit="shot", unit_scale=True) as bar:
            try:
                for step in search.steps(budget.sampler, tolerance and tolerance / factor):
                    now, self.best = copy(self._backend.spent), step.best
                    latest = Round(
                        self._objective.params(step.measured),
                        float(step.energy),
                        float(np.sqrt(step.variance)),
                        float(step.remaining * factor),
                        now.shots - before.shots,
                        now.circuits - before.circuits,
                        now.jobs - before.jobs,
                    )
                    self.history.append(latest)
                    before, energy = now, f"{latest.energy:.6g} ± {latest.std_error:.2g}"
                    bar.set_postfix(round=len(self.history), energy=energy, refresh=False)
                    bar.update(latest.shots)
                    stopped = _asks_to_stop(callback, latest)
                    if tolerance is not None and latest.remaining <= tolerance:
                        if stopped or not budget.adds_round(tolerance):
                            break
                    elif stopped:
                        return False, "The callback stopped the training."
            except OutOfShotsError:
                pass
        if tolerance is None:
            return False, f"max_shots={max_shots:_} are spent. No tolerance was asked for."
        if self.history and self.history[-1].remaining <= tolerance:
            return self._verdict(self.history[-1].remaining, tolerance, budget.bias)
        message = (
            f"max_shots={max_shots:_} ended the training before tolerance={tolerance:g} was met."
        )
        warn(f"{message} The energy is valid. To go further, start again from result.params.")
        return False, message

    def _verdict(self, remaining: float, tolerance: float, bias: float) -> tuple[bool, str]:
        """Accept the search's estimate, unless the search could not see all of the energy."""
        if bias > tolerance:
            return False, (
                f"The measured terms are within tolerance={tolerance:g} of a minimum, but those "
                f"that truncate= or plan= leaves out may add up to {bias:.2g}."
            )
        if (self._objective.rates_at(self.best) > _FASTER * self._rates)[self._rates > 0].any():
            message = (
                "The parameters turn their gates much faster here than at the start, so the steps "
                "were too coarse to find a minimum."
            )
            warn(f"{message} The energy is valid. To go further, start again from result.params.")
            return False, message
        return True, (
            f"The energy still to be gained is estimated at {remaining:.2g} or less, within "
            f"tolerance={tolerance:g}."
        )


def _asks_to_stop(callback: Callable[[Round], Any] | None, latest: Round) -> bool:
    try:
        if callback is not None:
            callback(latest)
    except StopIteration:
        return True
    return False
