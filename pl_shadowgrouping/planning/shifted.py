"""Plans for shifted circuits, with fewer terms, other shots and a moved reference.

They are derived from the energy's plan, so they are quick to make and never have more circuits.
"""

from dataclasses import replace

import numpy as np

from ..paulis.table import PauliTable, digest
from ..readout.incidence import Incidence
from ..readout.settings import packed_bases
from ..statistics.linear import LinearEstimator
from ..support.bits import Array
from . import capped
from .allocation import round_shots
from .plain import weighed_terms
from .planner import Planner, remembered
from .reference.covariance import CovarianceModel
from .reference.least_squares import reach_for
from .reference.moments import Reference, ShiftedReference
from .reference.tuning import least_squares, tune_shares
from .symmetric.choice import default_reference, sector_model
from .symmetric.design import MaskedDesign

_SEARCHED = 10**6  # terms × circuits, up to which better settings are sought
_ITERATIONS = 40  # for the masked shares, whose duals the allocation has nearly found by then


def can_derive(planner: Planner, base: LinearEstimator) -> bool:
    """Tell whether shifted circuits may have other plans than `base`, which the user chose."""
    options = planner.options
    chosen = planner.fixed or options.max_circuits is None or options.weight != "bernstein"
    return planner.has_pauli_terms and not chosen and not base.missing.any()


def derive(
    planner: Planner, base: LinearEstimator, terms: Array, shots: int, flips: Array | None
) -> LinearEstimator:
    """Return the estimator of some of the terms, for a state in which `flips` may have happened.

    `terms` is one row of booleans for each derivative that the circuit serves.
    """
    kept: Array = np.logical_or.reduce(terms)
    # Shares that are tuned to a sum would not suit its parts.
    signed = planner.signed and len(terms) == 1
    if kept.all() and shots == base.shots.sum() and flips is None and signed == planner.signed:
        return base

    def make() -> LinearEstimator:
        table, reference = planner.table.select(kept), planner.reference
        if base.incidence.windows is not None and base.sector:
            return _masked(planner, base, table, shots, flips, signed)
        if reference is not None and flips is not None:
            reference = ShiftedReference(reference, flips)
        return replace(_plain(planner, base, table, shots, reference, signed), sector=base.sector)

    return remembered((planner.key, base, digest(kept, flips), shots, signed), make)


def _plain(
    planner: Planner,
    base: LinearEstimator,
    table: PauliTable,
    shots: int,
    reference: Reference | None,
    signed: bool,
) -> LinearEstimator:
    options = planner.options
    terms, units = weighed_terms(table, options), options.units(shots)
    measured = Incidence.build(base.settings, table.x, table.z).families()
    used = [k for k, family in enumerate(measured) if len(family)]
    families = [measured[k] for k in used]
    if reference is not None:
        model = CovarianceModel(table, reference, signed, reach_for(shots), options.noise)
        squares = least_squares(model, families)
        counts = squares.allocate(squares.allocate(base.shots[used], units), units)
        chosen = [base.settings[k] for k in used]
        rounded = (round_shots(counts, units) * options.shot_unit).tolist()
        return tune_shares(
            LinearEstimator.build(table, dict(zip(chosen, rounded, strict=True))), model
        )
    search = capped.start_search(terms, families, units)
    if len(table) < len(planner.table):
        search.prune(len(used))
        if len(table) * len(used) <= _SEARCHED:
            search = capped.select_more(terms, search.families, np.empty(0), units, len(used))
    counts = round_shots(search.shots, units) * options.shot_unit
    return LinearEstimator.build(table, terms.settings(search.families, counts))


def _masked(
    planner: Planner,
    base: LinearEstimator,
    table: PauliTable,
    shots: int,
    flips: Array | None,
    signed: bool,
) -> LinearEstimator:
    options, sector = planner.options, base.sector
    assert sector is not None
    reference = planner.reference or default_reference(planner.table, sector)
    if flips is not None:
        reference = ShiftedReference(reference, flips)
    # Where the shift's effect on the reference is unknown, much more is left to the hedge.
    model = sector_model(planner.table, sector, options, reference, signed).of(table, flips is None)
    design = MaskedDesign(model, table, packed_bases(base.settings), reach_for(shots))
    units = options.units(shots)
    counts = design.thin_out(base.shots.astype(float), units)
    return design.estimator(round_shots(counts, units) * options.shot_unit, _ITERATIONS)
