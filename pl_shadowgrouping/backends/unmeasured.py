"""The one check for terms that no circuit measures, made on what is about to run."""

from collections.abc import Iterable
from dataclasses import replace

from ..circuits.energy import Experiment
from ..planning.planner import warn_if_biased


def warn_if_unmeasured(experiments: Iterable[Experiment]) -> None:
    """Warn once of each plan that leaves out terms which an output needs."""
    for experiment in experiments:
        estimator, planner = experiment.estimator, experiment.energy.planner
        missing, caller = estimator.missing, planner.caller
        if not missing.any() or planner.may_truncate:
            continue
        case = (len(missing), int(missing.sum()), int(estimator.shots.sum()))
        bias = float((abs(experiment.weights) @ missing).max(initial=0))
        if not bias or case in caller.warned:
            continue
        cause = ""
        if planner.sector and not estimator.sector:
            cause = "The gradient's shifted circuits may leave the sector, so they go without it. "
        options = replace(caller.plan_options or planner.options, symmetry=estimator.sector)
        warn_if_biased(estimator, options, None if caller.trains_coeffs else bias, cause)
        caller.warned.add(case)
