"""From a table, a budget and options to a estimator, through a bounded cache keyed on content."""

import threading
from dataclasses import replace

import numpy as np
from cachetools import LRUCache

from ..paulis.table import PauliTable
from ..readout.settings import Setting
from ..statistics.linear import LinearEstimator
from ..statistics.prior_bounds import alpha
from ..support.bits import Array
from ..support.checks import warn
from . import algorithm1, capped
from .allocation import round_shots
from .cover import cover_missing, smallest_cover
from .families import Compatibility
from .options import Options
from .reference.covariance import CovarianceModel
from .reference.moments import parse_reference
from .reference.tuning import tune_families, tune_shares

_CACHE_ENTRIES = 10**7  # pairs of a setting and a term, about 60 bytes each
_CACHE_PLANS = 64


def _cache_size(estimator: LinearEstimator) -> int:
    return min(max(len(estimator.incidence.terms), _CACHE_ENTRIES // _CACHE_PLANS), _CACHE_ENTRIES)


_cache: LRUCache = LRUCache(_CACHE_ENTRIES, _cache_size)
_lock = threading.Lock()


def plan_estimator(
    table: PauliTable, shots: int, options: Options, signed: bool = True
) -> LinearEstimator:
    """Return the estimator for a budget. Unless `signed`, coefficients give only importance."""
    units = options.units(shots)
    if not len(table):
        return LinearEstimator.build(table, {})
    terms = Compatibility(table, options.full)
    given = options.reference
    reference = None if given is None else parse_reference(given, table.wires)
    key = (
        table.key,
        shots,
        options.max_circuits,
        algorithm1.weight_key(options.weight, terms),
        options.truncate and options.confidence,
        options.shot_unit,
        options.full,
        reference and (reference.key, signed),
    )
    with _lock:
        estimator = _cache.get(key)
    if estimator is None:
        model = CovarianceModel(table, reference, signed) if reference else None
        estimator = _plan(terms, units, options, model)
        with _lock:
            _cache[key] = estimator
    return estimator


def _plan(
    terms: Compatibility, units: int, options: Options, model: CovarianceModel | None
) -> LinearEstimator:
    estimator = LinearEstimator.build(terms.table, _settings(terms, units, options, model))
    # Truncation drops the terms with too few hits for Theorem 1 to beat their bias.
    kept = estimator.hits >= alpha(1 - options.confidence) ** 2
    if options.truncate and kept.any() and not kept.all():
        estimator = LinearEstimator.build(
            terms.table, _settings(terms.select(kept), units, options, model)
        )
    return tune_shares(estimator, model) if model else estimator


def _settings(
    terms: Compatibility, units: int, options: Options, model: CovarianceModel | None
) -> dict[Setting, int]:
    if options.max_circuits is None:
        return shot_by_shot(terms, units, options, np.zeros(len(terms)))
    cap, needed = capped.circuit_cap(terms, options.max_circuits), len(smallest_cover(terms))
    if cap < needed and not options.truncate:
        bias = plan_estimator(
            terms.table, units * options.shot_unit, replace(options, truncate=True)
        ).bias
        raise ValueError(
            f"max_circuits={cap} cannot cover all {len(terms)} terms: {needed} circuits are "
            f"needed. Raise it, or pass truncate=True to accept a bias of at most {bias:.3g}."
        )
    if units < needed and units <= cap:
        return shot_by_shot(terms, units, options, np.zeros(len(terms)))
    if cap < needed:
        terms, families = _heaviest(terms, cap)
        selection = capped.select_more(terms, families, np.empty(0), units, cap)
    else:
        selection = capped.select(terms, options.weight, units, cap)
    families, shots = selection.families, selection.shots
    if model:
        if model.table is not terms.table:  # terms were dropped
            model = replace(model, table=terms.table)
        families, shots = tune_families(terms, model, families, shots, units, min(cap, units))
    return terms.settings(families, round_shots(shots, units) * options.shot_unit)


def shot_by_shot(
    terms: Compatibility, units: int, options: Options, hits: Array
) -> dict[Setting, int]:
    algorithm1.check_size(units, len(terms), options.shot_unit)
    families, steps = algorithm1.run(terms, options.weight, units, hits, options.shot_unit)
    return terms.settings(families, steps * options.shot_unit)


def _heaviest(terms: Compatibility, cap: int) -> tuple[Compatibility, list[Array]]:
    """Keep the terms of the `cap` families with the largest coefficients, and number them anew."""
    sizes = np.abs(terms.table.coeffs)
    families = sorted(cover_missing(terms, 0 * sizes), key=lambda f: -sizes[f].sum())[:cap]
    kept = np.sort(np.concatenate(families))
    return terms.select(kept), [np.searchsorted(kept, family) for family in families]


def warn_if_biased(estimator: LinearEstimator, options: Options, bias: float | None) -> None:
    """Say that terms are unmeasured. A `bias` of None is unknown, for coefficients may change."""
    missing = int((estimator.hits == 0).sum())
    if not missing:
        return
    terms, unit = Compatibility(estimator.table, options.full), options.shot_unit
    as_printed = options.max_circuits is None
    steps = algorithm1.steps_to_cover(terms, options.weight, unit) if as_printed else None
    condition = "With max_circuits='auto', " if as_printed and not steps else ""
    covering = f"{condition}{(steps or len(smallest_cover(terms))) * unit} shots cover them all"
    size = "the sum of their absolute coefficients" if bias is None else f"{bias:.3g}"
    warn(
        f"The plan's {estimator.shots.sum()} shots leave {missing} of {len(terms)} terms unmeasured, "
        f"which biases the energy by at most {size}. {covering}."
    )
