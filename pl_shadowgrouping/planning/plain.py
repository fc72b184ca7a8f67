"""Plans that assume no symmetry."""

from dataclasses import replace

import numpy as np

from ..paulis.table import PauliTable
from ..readout.settings import Setting
from ..statistics.linear import LinearEstimator
from ..statistics.prior_bounds import alpha
from ..support.bits import Array
from . import algorithm1, capped
from .allocation import round_shots
from .cover import cover_missing, smallest_cover
from .families import TermsToGroup
from .options import Options
from .reference.covariance import CovarianceModel, added_variance
from .reference.least_squares import reach_for
from .reference.moments import Reference
from .reference.tuning import tune_families, tune_shares


def plan_plainly(
    table: PauliTable, shots: int, options: Options, reference: Reference | None, signed: bool
) -> LinearEstimator:
    units, terms = options.units(shots), weighed_terms(table, options)
    model = None
    if reference is not None:
        model = CovarianceModel(table, reference, signed, reach_for(shots), options.noise)
    estimator = LinearEstimator.build(table, _settings(terms, units, options, model))
    # Truncation drops the terms with too few hits for Theorem 1 to beat their bias.
    kept = estimator.hits >= alpha(1 - options.confidence) ** 2
    if options.truncate and kept.any() and not kept.all():
        narrowed = model and replace(model, table=table.select(kept))
        settings = _settings(terms.select(kept), units, options, narrowed)
        estimator = LinearEstimator.build(table, settings)
    return tune_shares(estimator, model) if model else estimator


def weighed_terms(table: PauliTable, options: Options) -> TermsToGroup:
    """Return the terms, with long words made heavier where their readout is corrected."""
    if options.noise > 1:
        table = replace(
            table, coeffs=table.coeffs * np.sqrt(1 + added_variance(table, options.noise))
        )
    return TermsToGroup(table, options.full)


def _settings(
    terms: TermsToGroup, units: int, options: Options, model: CovarianceModel | None
) -> dict[Setting, int]:
    if options.max_circuits is None:
        return shot_by_shot(terms, units, options, np.zeros(len(terms)))
    cap, needed = capped.circuit_cap(terms, options.max_circuits), len(smallest_cover(terms))
    cap = options.affordable(cap, needed, units)
    if cap < needed and not options.truncate:
        shots, truncated = units * options.shot_unit, replace(options, truncate=True)
        bias = plan_plainly(terms.table, shots, truncated, None, True).bias
        raise ValueError(
            f"max_circuits={cap} cannot cover all {len(terms)} terms: {needed} circuits are "
            f"needed. Raise it, or pass truncate=True to accept a bias of at most {bias:.3g}."
        )
    if units < needed and units <= cap:
        if units <= algorithm1.max_steps(len(terms)):
            return shot_by_shot(terms, units, options, np.zeros(len(terms)))
        cap = units  # too many steps for Algorithm 1, so the heaviest families get a shot each
    if cap < needed:
        kept, families = _heaviest(terms, cap)
        terms, model = terms.select(kept), model and replace(model, table=model.table.select(kept))
        search = capped.select_more(terms, families, np.empty(0), units, cap)
    else:
        search = capped.select(terms, options.weight, units, cap)
    families, counts = search.families, search.shots
    if model:
        families, counts = tune_families(terms, model, search, min(cap, units))
    return terms.settings(families, round_shots(counts, units) * options.shot_unit)


def shot_by_shot(
    terms: TermsToGroup, units: int, options: Options, hits: Array
) -> dict[Setting, int]:
    """Run Algorithm 1, in steps of the least shots that a circuit may have."""
    unit = options.shot_unit * options.least_units
    count = units // options.least_units
    algorithm1.check_size(count, len(terms), unit)
    families, steps = algorithm1.run(terms, options.weight, count, hits, unit)
    steps *= unit
    steps[np.argmax(steps)] += units * options.shot_unit - count * unit
    return terms.settings(families, steps)


def _heaviest(terms: TermsToGroup, cap: int) -> tuple[Array, list[Array]]:
    """Keep the terms of the `cap` families with the largest coefficients, and number them anew."""
    sizes = np.abs(terms.table.coeffs)
    families = sorted(cover_missing(terms, np.zeros(len(terms))), key=lambda f: -sizes[f].sum())[
        :cap
    ]
    kept = np.sort(np.concatenate(families))
    return kept, [np.searchsorted(kept, family) for family in families]
