"""More shots for an existing estimator, with none taken from any of its settings."""

from collections import Counter
from dataclasses import replace

import numpy as np

from ..statistics.linear import LinearEstimator
from . import capped
from .allocation import round_shots
from .cover import cover_missing
from .families import TermsToGroup
from .limits import ShotRange, check_budget, circuits_within
from .options import Options
from .plain import shot_by_shot


def extend_estimator(estimator: LinearEstimator, shots: int, options: Options) -> LinearEstimator:
    if not len(estimator.table):
        return estimator
    if options.limits != ShotRange():
        return _with_more_circuits(estimator, shots, options)
    extended = _extended(estimator, shots, options)
    return replace(extended, sector=estimator.sector).corrected(options.calibration)


def _with_more_circuits(
    estimator: LinearEstimator, shots: int, options: Options
) -> LinearEstimator:
    """Within a shot range, the new shots make circuits of their own, in the old proportions."""
    unit, units = options.shot_unit, options.units(shots)
    check_budget(shots, 1, options.limits, unit)
    limits, totals = options.limits.in_units(unit), estimator.shots
    # As many of the largest circuits as the new shots can serve.
    served = np.argsort(-totals, kind="stable")[: units // limits.least]
    owners, extra = circuits_within(totals[served] * units / totals[served].sum(), units, limits)
    owners = np.append(np.arange(len(estimator.shots)), served[owners])
    return estimator.in_circuits(owners, np.append(estimator.shots, extra * unit))


def _extended(estimator: LinearEstimator, shots: int, options: Options) -> LinearEstimator:
    units, unit = options.units(shots), options.shot_unit
    complete = options.truncate or not estimator.missing.any()
    if estimator.tuned_shares is not None and complete:
        # The shares suit these settings in these proportions.
        extra = round_shots(estimator.shots / estimator.shots.sum() * units, units)
        return replace(estimator, shots=estimator.shots + extra * unit)
    # Terms that were truncated stay so.
    kept = estimator.hits > 0 if options.truncate else np.ones(len(estimator.table), bool)
    terms, hits = TermsToGroup(estimator.table.select(kept), options.full), estimator.hits[kept]
    old, missing = len(estimator.settings), cover_missing(terms, hits)
    needed = old + min(units, len(missing))
    if isinstance(options.max_circuits, int) and options.max_circuits < needed:
        raise ValueError(
            f"max_circuits={options.max_circuits} is too few to keep the plan's circuits and "
            f"measure all terms: {needed} are needed. Pass extend a larger max_circuits."
        )
    total = Counter(dict(zip(estimator.settings, estimator.shots.tolist(), strict=True)))
    if options.max_circuits is None or units < len(missing):
        total.update(shot_by_shot(terms, units, options, hits))
        return LinearEstimator.build(estimator.table, total)
    families = [(np.cumsum(kept) - 1)[family] for family in estimator.incidence.families()]
    paid, cap = (
        estimator.shots // unit,
        max(needed, capped.circuit_cap(terms, options.max_circuits)),
    )
    selection = capped.select_more(terms, families + missing, paid, int(paid.sum()) + units, cap)
    added = len(selection.families) - old
    extra = round_shots(np.maximum(selection.shots - selection.floors, 0), units - added)
    total.update(dict(zip(estimator.settings, (extra[:old] * unit).tolist(), strict=True)))
    total.update(terms.settings(selection.families[old:], (extra[old:] + 1) * unit))
    return LinearEstimator.build(estimator.table, total)
