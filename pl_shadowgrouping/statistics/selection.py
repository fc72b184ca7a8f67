"""A sum of some of an estimator's terms, as a smaller estimator.

It keeps every entry of those terms, so their shares stay as they are, and it drops the settings
that measure none of them. The errors of one output among many then cost only what it touches.
"""

from typing import NamedTuple

import numpy as np

from ..paulis.eigenbases import Eigenbasis, Eigenfactor
from ..paulis.table import PauliTable
from ..readout.incidence import Incidence
from ..readout.spectra import SpectralIncidence
from ..support.bits import Array, kernel
from .linear import LinearEstimator


class TermSelection(NamedTuple):
    """The smaller estimator, and where its terms, settings and words are in the whole one."""

    estimator: LinearEstimator
    terms: Array  # (its terms,)
    settings: Array  # (its settings,)
    words: Array  # (its entries,)

    @classmethod
    def of_all(cls, estimator: LinearEstimator) -> "TermSelection":
        terms, settings = np.arange(len(estimator.table)), np.arange(len(estimator.shots))
        return cls(estimator, terms, settings, estimator.incidence.words)

    @classmethod
    def of(cls, whole: LinearEstimator, terms: Array, coeffs: Array) -> "TermSelection":
        """The `terms` must be in ascending order."""
        entries = whole.entries_of(terms)
        starts, settings, owners = _runs(whole.incidence.owners[entries])
        incidence = _incidence_of(whole.incidence, terms, entries, starts, settings)
        estimator = LinearEstimator(
            PauliTable(whole.table.wires, whole.table.x[terms], whole.table.z[terms], coeffs),
            tuple(map(whole.settings.__getitem__, settings.tolist())),
            whole.shots[settings],
            incidence,
            None if whole.tuned_shares is None else whole.tuned_shares[entries],
            whole.sector,
        )
        # These cached properties are known already, and would be much of a small sum's cost.
        shot_weights = coeffs[incidence.terms] * whole.shares_per_shot[entries]
        vars(estimator).update(missing=whole.missing[terms], shot_weights=shot_weights)
        vars(incidence).update(owners=owners)
        return cls(estimator, terms, settings, whole.incidence.words[entries])


@kernel
def _runs(values: Array) -> tuple[Array, Array, Array]:
    """Return where each run of equal values starts, its value, and the run of each position."""
    starts = np.empty(len(values) + 1, np.int64)
    distinct, runs, used = np.empty(len(values), np.int64), np.empty(len(values), np.int64), 0
    for position in range(len(values)):
        if not used or values[position] != distinct[used - 1]:
            starts[used], distinct[used], used = position, values[position], used + 1
        runs[position] = used - 1
    starts[used] = len(values)
    return starts[: used + 1], distinct[:used], runs


def _incidence_of(
    whole: Incidence, terms: Array, entries: Array, starts: Array, settings: Array
) -> Incidence:
    old_terms = whole.terms[entries]
    new_terms, windows, labels = terms.searchsorted(old_terms), whole.windows, None
    if windows is not None:
        windows = windows._replace(kinds=windows.kinds[entries], turned=windows.turned[settings])
    if whole.labels is not None:  # a control keeps its label, which lies past all terms
        labels = np.where(whole.labels[entries] == old_terms, new_terms, whole.labels[entries])
    fields = (
        starts,
        new_terms,
        whole.masks[entries],
        whole.signs[entries],
        windows,
        None if whole.vanishing is None else whole.vanishing[terms],
        labels,
        whole.calibration,
        None if whole.places is None else whole.places[settings],
    )
    if isinstance(whole, SpectralIncidence):
        return SpectralIncidence(*fields, basis=_basis_of(whole.basis, terms))
    return Incidence(*fields)


def _basis_of(whole: Eigenbasis, terms: Array) -> Eigenbasis:
    """Factors of 1 keep the other wires, so that each bit of an outcome keeps its place."""
    first, *others = (whole.products[term] for term in terms.tolist())
    used = Eigenbasis([first, *others]).wires
    idle = [Eigenfactor((wire,), (), np.ones(2)) for wire in whole.wires if wire not in used]
    return Eigenbasis([[*first, *idle], *others])
