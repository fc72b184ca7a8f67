"""A plan for a sector, where that is clearly better than the plan without it."""

from dataclasses import replace

import numpy as np

from ...paulis.classes import merge_terms
from ...paulis.sector import Sector
from ...paulis.table import PauliTable
from ...readout.settings import Setting, packed_bases
from ...statistics.linear import LinearEstimator
from ...support.bits import TINY, Array, pack
from ..allocation import round_shots
from ..cover import smallest_cover
from ..options import Options
from ..plain import plan_plainly, weighed_terms
from ..reference.basis_states import low_state
from ..reference.least_squares import reach_for
from ..reference.moments import BitsReference, Reference, with_noise
from .design import MaskedDesign, best_design
from .model import SectorModel
from .prediction import predicted_variances, readout_variance
from .search import class_cover

_AUTO_RATIO = 0.45  # circuits, in units of the smallest cover without the symmetry
_LEAST_RATIO = 1.3  # and at least, in units of the classes' cover
_DRAWS, _DRAWS_IF_LARGE = 64, 16  # random states of the sector; many terms average by themselves
_STRINGS = 128  # likely basis states, each of which every prediction must visit
_CONTRADICTING = 0.5  # of a reference outside the sector, past which it is a mistake
_LEAST_INSIDE = 1e-12  # of a reference, in place of 0
_HEDGE = 0.005  # the least weight of the whole sector in the model
_BLIND_HEDGE = 0.05  # the same, if the state is only guessed
# Gains in predicted variance that decide. On 40 lattices and molecules, smaller ones misled.
_CLEAR_GAIN, _CLEAR_GAIN_OVER_FULL = 2.0, 2.5
_LARGE = 8000  # terms, past which the plan without a reference is rival enough
_SURE_GAIN = 1.15  # which holds in the states that are feared, too
_OVERWHELMING_GAIN = 3.5  # over the plan without a reference, which no reference makes up
# Half the circuits decide a tie, but only where one basis state has this weight: the model of a
# state that is spread out can be off by a factor of 2.
_TRUSTED = 0.8
_EVEN, _EVEN_IF_WRONG = 0.97, 0.9  # the gain, and that times the loss in the states that are feared


def plan_in_sector(
    table: PauliTable, shots: int, options: Options, reference: Reference | None, signed: bool
) -> LinearEstimator:
    sector, units = options.sector_over(table.wires), options.units(shots)
    assert sector is not None
    model = sector_model(table, sector, options, reference, signed)
    if not len(model.classes.table):  # every term has mean 0, and the shots only check the sector
        only_z = {Setting("Z" * table.qubits): shots}
        built = LinearEstimator.in_sector(table, only_z, model.classes)
        return replace(built, tuned_shares=np.empty(0))
    needed, plainly = (
        len(class_cover(model.classes)),
        len(smallest_cover(weighed_terms(table, options))),
    )
    cap = max(int(_AUTO_RATIO * plainly), round(_LEAST_RATIO * needed), needed + 1)
    cap = options.max_circuits if isinstance(options.max_circuits, int) else cap
    cap = min(options.affordable(cap, needed, units), units)

    def plain(known: Reference | None) -> LinearEstimator:
        return replace(plan_plainly(table, shots, options, known, signed), sector=sector)

    if options.max_circuits is None:  # Algorithm 1 chooses the settings and their shots
        rival = plain(reference)
        if any(setting.gates for setting in rival.settings):
            return rival
        design = MaskedDesign(model, table, packed_bases(rival.settings), reach_for(shots))
        counts = rival.shots
    elif cap < needed:
        if isinstance(options.max_circuits, int) and not options.truncate and needed < plainly:
            _check_cap(options.max_circuits, needed)
        return plain(reference)
    else:
        design, fractions = best_design(model, table, units, cap, reach_for(shots))
        counts = round_shots(fractions, units) * options.shot_unit
    masked = design.estimator(counts)
    del design  # a large one takes as much memory as the rival will
    limit = options.max_circuits if isinstance(options.max_circuits, int) else plainly
    if min(limit, units // options.least_units) < plainly:
        return masked  # nothing else covers the terms
    ours = np.maximum(_variances(masked, model), TINY)
    clear = _CLEAR_GAIN_OVER_FULL if options.full else _CLEAR_GAIN
    # Tuning the rival to the reference takes long, and is skipped where it could not win.
    if reference is not None and not options.full:
        untuned = plain(None)
        expected, *feared = _variances(untuned, model) / ours
        if len(table) > _LARGE and (expected > clear or min(expected, *feared) > _SURE_GAIN):
            return masked
        if untuned.bias or expected > _OVERWHELMING_GAIN:
            return masked
    rival = plain(reference)
    expected, *feared = _variances(rival, model) / ours
    if rival.bias or expected > clear:
        return masked
    if options.full:  # the model sees only part of the cancellations that this brings
        return rival
    noiseless = 1 - (reference.scrambled if reference else 0)
    is_trusted = model.probabilities.max() * (1 - model.hedge) > _TRUSTED * noiseless
    halves = is_trusted and 2 * len(masked.shots) <= len(rival.shots)
    no_worse = expected > _EVEN and expected * min(1, *feared) > _EVEN_IF_WRONG
    return masked if min(expected, *feared) > _SURE_GAIN or (halves and no_worse) else rival


def _check_cap(cap: int, needed: int) -> None:
    if cap < needed:
        raise ValueError(
            f"max_circuits={cap} cannot cover all terms: with the symmetry, {needed} circuits are "
            "needed. Raise it, or pass truncate=True to accept a bias."
        )


def _variances(estimator: LinearEstimator, model: SectorModel) -> Array:
    """Predict the variance in the model, and then in the states that are feared.

    In those, only the masks fail; the state is random; or its two likeliest strings interfere.
    """
    draws = _DRAWS_IF_LARGE if len(estimator.table) > _LARGE else _DRAWS
    drawn = model.classes.sector.draw(draws, np.random.default_rng(0))
    likely = predicted_variances(estimator, model.strings, model.probabilities, model.correlated)
    random = predicted_variances(estimator, drawn, np.full(draws, 1 / draws), model.correlated)
    expected = (1 - model.hedge) * likely.sum() + model.hedge * random.sum()
    # A flip between strings of weights p and q can have a squared mean of 4pq.
    p, q = np.append(model.probabilities, 0)[:2] * (1 - model.hedge)
    feared = [
        likely[0] + random[1],
        random.sum(),
        expected - 4 * p * q * (1 - model.hedge) * likely[1],
    ]
    return np.array([expected, *feared]) + readout_variance(estimator, model.noise)


def sector_model(
    table: PauliTable, sector: Sector, options: Options, reference: Reference | None, signed: bool
) -> SectorModel:
    classes, hedge = merge_terms(table, sector), _HEDGE
    strings, probabilities = (np.empty((0, table.x.shape[1]), np.uint64), np.empty(0))
    if reference is not None:
        strings, probabilities = _inside(reference, table, sector)
    if not len(strings):
        hedge = _HEDGE if sector.is_proved else _BLIND_HEDGE
        strings, probabilities = _inside(default_reference(table, sector), table, sector)
    known = probabilities.sum()
    trusted = known * (1 - (hedge if signed else _BLIND_HEDGE))
    # A random state of the sector stands in for noise as well as one of all basis states does.
    hedge = 1 - trusted * (1 - (reference.scrambled if reference else 0))
    return SectorModel(classes, strings, probabilities / known, hedge, signed, options.noise)


def default_reference(table: PauliTable, sector: Sector) -> Reference:
    """Return the circuit's starting bits if they are known, and else a low state of the sector."""
    return BitsReference(
        pack(sector.member[None])[0] if sector.is_proved else low_state(table, sector)
    )


def _inside(reference: Reference, table: PauliTable, sector: Sector) -> tuple[Array, Array]:
    """Return the reference's likeliest strings in the sector, the likeliest first."""
    strings, probabilities = reference.strings(table)
    inside = sector.holds(strings) & (probabilities > 0)
    # Given that the state is in the sector, the strings outside it leave their weight to these.
    scale = 1 / max(1 - probabilities[~inside].sum(), _LEAST_INSIDE)
    kept = np.flatnonzero(inside)[np.argsort(-probabilities[inside], kind="stable")[:_STRINGS]]
    return strings[kept], probabilities[kept] * min(scale, 1 / (probabilities[kept].sum() or 1))


def reference_in_sector(
    reference: Reference, table: PauliTable, sector: Sector, given: object
) -> Reference:
    """Refuse a reference that lies outside a declared sector, and take note of one that leaks."""
    if isinstance(reference, BitsReference):
        strings, probabilities = reference.ones[None], np.ones(1)
    else:
        strings, probabilities = reference.strings(table)
    outside = ~sector.holds(strings)
    leakage = probabilities @ outside
    is_noise = reference.shows_noise and len(strings) and not outside[np.argmax(probabilities)]
    if not sector.is_proved and leakage > _CONTRADICTING and not is_noise:
        raise ValueError(
            f"reference={given!r:.60} contradicts symmetry=: it does not have the declared values. "
            "Correct one of them; the bits follow the Hamiltonian's sorted wires."
        )
    return with_noise(reference, leakage / probabilities.sum()) if is_noise else reference
