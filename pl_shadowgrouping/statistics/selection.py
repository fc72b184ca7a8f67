"""A sum of some of an estimator's terms, as a smaller estimator.

It keeps every entry of those terms, so their shares stay as they are, and it drops the settings
that measure none of them. The errors of one output among many then cost only what it touches.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..paulis.eigenbases import Eigenbasis, Eigenfactor
from ..paulis.table import PauliTable
from ..readout.incidence import Incidence
from ..readout.spectra import SpectralIncidence
from ..support.bits import Array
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
        owners = whole.incidence.owners[entries]
        is_start = np.ones(len(entries) + 1, bool)
        is_start[1:-1] = owners[1:] != owners[:-1]
        starts = is_start.nonzero()[0]
        settings = owners[starts[:-1]]
        estimator = LinearEstimator(
            PauliTable(whole.table.wires, whole.table.x[terms], whole.table.z[terms], coeffs),
            tuple(map(whole.settings.__getitem__, settings.tolist())),
            whole.shots[settings],
            _incidence_of(whole.incidence, terms, entries, starts, settings),
            None if whole.tuned_shares is None else whole.tuned_shares[entries],
            whole.sector,
        )
        # These cached properties are known already, and would be much of a small sum's cost.
        shot_weights = coeffs[estimator.incidence.terms] * whole.shares_per_shot[entries]
        vars(estimator).update(missing=whole.missing[terms], shot_weights=shot_weights)
        return cls(estimator, terms, settings, whole.incidence.words[entries])


def _incidence_of(
    whole: Incidence, terms: Array, entries: Array, starts: Array, settings: Array
) -> Incidence:
    old_terms = whole.terms[entries]
    new_terms, windows, labels = terms.searchsorted(old_terms), whole.windows, None
    if windows is not None:
        windows = windows._replace(kinds=windows.kinds[entries], turned=windows.turned[settings])
    if whole.labels is not None:  # a control keeps its label, which lies past all terms
        labels = np.where(whole.labels[entries] == old_terms, new_terms, whole.labels[entries])
    incidence = replace(
        whole,
        starts=starts,
        terms=new_terms,
        masks=whole.masks[entries],
        signs=whole.signs[entries],
        windows=windows,
        vanishing=None if whole.vanishing is None else whole.vanishing[terms],
        labels=labels,
        places=None if whole.places is None else whole.places[settings],
    )
    if isinstance(incidence, SpectralIncidence):
        return replace(incidence, basis=_basis_of(incidence.basis, terms))
    return incidence


def _basis_of(whole: Eigenbasis, terms: Array) -> Eigenbasis:
    """Factors of 1 keep the other wires, so that each bit of an outcome keeps its place."""
    first, *others = (whole.products[term] for term in terms.tolist())
    used = Eigenbasis([first, *others]).wires
    idle = [Eigenfactor((wire,), (), np.ones(2)) for wire in whole.wires if wire not in used]
    return Eigenbasis([[*first, *idle], *others])
