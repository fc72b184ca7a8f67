"""Going through a stored run until none of its circuits is left."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

from ...backends.resumption import NothingStoredError
from ...estimation.linearised import LinearisedCost
from ...estimation.rounds import MeasuringSetup
from ...mitigation import method_named
from ...statistics.estimate import Estimate
from ...support.bits import Array
from ..interface import AnsatzFacts, Step
from ..sampler import OutOfShotsError
from ..stored_run import FrozenCostAt
from .budget import ShotBudgetV2
from .sampler import SlopeSamplerV2, expecting_version_2
from .search import SearchV2

_NUDGE = 1e-3  # radians


@dataclass
class ReplayedRun:
    """How far a stored run had come."""

    frozen: Array  # the parameters whose gates its circuits left out at 0
    best: Array | None = None  # after its last round
    damping: float = 1.0  # the factor by which the device's noise shrinks slopes
    shot_variance: float = 0.0  # of one shot of the unmitigated energy
    is_met: bool = False  # whether its last round found the tolerance met
    is_stopped: bool = False  # by the callback
    energy: Estimate | None = None  # at `best`, if it had begun to measure that


def replay(
    setup: MeasuringSetup,
    facts: AnsatzFacts,
    cost_at: FrozenCostAt,
    trains_coeffs: bool,
    tolerance: float | None,
    max_shots: int,
    report: Callable[[Step], bool],
) -> ReplayedRun | None:
    """Return None, and take no shot, unless the checkpoint holds this run.

    A batch that is stored in part is finished. `report` gets each round, with its `remaining`
    scaled by the damping, and returns whether to stop.
    """
    backend = setup.backend
    if not backend.stored or not backend.holds_version(2):
        return None
    if not setup.method.is_plain:
        if setup.method.name not in ("auto", "twin"):
            return None
        setup = replace(setup, method=method_named("twin"))
    search = SearchV2(facts)
    run = ReplayedRun(search.frozen)

    def at(point: Array, derivatives: bool) -> LinearisedCost:
        return cost_at(point, derivatives, search.frozen)

    sampler = SlopeSamplerV2(backend, setup.options, at, facts.rates)
    near = search.first.copy()
    if not setup.method.is_plain:
        moves = ~search.frozen & (facts.rates > 0)
        near[moves] += _NUDGE / facts.rates[moves]
    try:
        least = search.least_shots(sampler)
        budget = ShotBudgetV2(setup, sampler, at(near, trains_coeffs), least, max_shots, tolerance)
    except (OutOfShotsError, ValueError):  # that release refused this call, so it stored nothing
        return None
    is_over = False
    with suppress(NothingStoredError):
        _train(run, search, budget, report)
        is_over = True
    run.shot_variance = sampler.shot_variance
    if run.best is not None:
        # A callback may have stopped the stored run after any round, though it does not now.
        with suppress(NothingStoredError), expecting_version_2(backend):
            run.energy = budget.final_energy(at(run.best, False))
            run.is_stopped = run.is_stopped or not is_over
    if run.is_stopped:
        backend.stored.passes_over = True
    return run if backend.spent.circuits else None


def _train(
    run: ReplayedRun, search: SearchV2, budget: ShotBudgetV2, report: Callable[[Step], bool]
) -> None:
    tolerance, sampler = budget.tolerance, budget.sampler
    with expecting_version_2(sampler.backend):
        run.damping = damping = budget.slope_factor()
    with suppress(OutOfShotsError):
        for step in search.steps(sampler, tolerance and tolerance / damping):
            remaining = float(step.remaining * damping)
            run.best = step.best
            run.is_met = tolerance is not None and remaining <= tolerance
            run.is_stopped = report(step._replace(remaining=remaining))
            if run.is_stopped or (tolerance and run.is_met and not budget.adds_round(tolerance)):
                return
