"""The covariance of outputs that share shots, or a calibration.

Each output varies as a weighted sum of independent runs. Within a run, the covariance of two
outputs is Σ (Y − Ŷ)(Y′ − Ŷ′) over the shots, centred as the variance is. A calibration's rates are
common to all runs, and add the products of the outputs' slopes by them.
"""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np
from scipy import sparse

from ..readout.outcomes import Outcomes
from ..support.bits import Array, kernel
from ..support.runtime import progress_bar
from .calibration_error import calibration_of, rate_variances
from .run import WeightedSums
from .shots import ShotTables
from .variants import Variants

MAX_SIZE = 8192  # rows of the matrix, which then takes 512 MiB
_CELLS = 2**19  # pairs of an outcome and an entry or output that are evaluated at once


def calibration_deviations(runs: WeightedSums) -> Array:
    """Return how far one standard error of each calibrated rate moves the sum."""
    calibration = calibration_of([(w, run.estimator) for w, run in runs])
    if calibration is None:
        return np.empty(0)
    slopes = sum(w * run.rate_slopes for w, run in runs)
    return np.ravel(slopes * np.sqrt(rate_variances(calibration)))


class CovarianceSource:
    """What the matrix takes, gathered output by output. Nothing is computed until it is read."""

    def __init__(self, size: int, outputs: Iterable[WeightedSums] = ()) -> None:
        self._size = size
        self.shot_variances: list[float] = []  # without a calibration's part
        self._calibration: dict[int, Array] = {}
        # For each run: an output, its terms, their coefficients, and a factor on those.
        self._sums: dict[ShotTables, list[tuple[int, Array, Array, float]]] = defaultdict(list)
        for output in outputs:
            self.add(output)

    def add(self, runs: WeightedSums) -> None:
        """Take the next output."""
        output = len(self.shot_variances)
        self.shot_variances.append(sum(w**2 * run.variance for w, run in runs))
        if self._size > MAX_SIZE:
            return
        if len(deviations := calibration_deviations(runs)):
            self._calibration[output] = deviations
        for w, run in runs if self._size > 1 else ():
            own = (output, run.selection.terms, run.estimator.table.coeffs, w)
            self._sums[run.tables].append(own)

    def matrix(self) -> Array:
        if self._size > MAX_SIZE:
            raise ValueError(
                f"The covariance of {self._size:,} real numbers would take "
                f"{8 * self._size**2 / 1e9:.2g} GB, and at most {MAX_SIZE:,} are allowed. For the "
                "error of a weighted sum, return that sum of operators as one more qml.expval."
            )
        matrix = np.zeros((self._size, self._size))
        for tables, sums in progress_bar("Covariance", self._sums.items()):
            outputs, terms, coeffs, factors = zip(*sums, strict=True)
            if len(set(outputs)) > 1:
                sizes = list(map(len, terms))
                data = np.concatenate(coeffs) * np.repeat(factors, sizes)
                places = (np.concatenate(terms), np.repeat(outputs, sizes))
                shape = (len(tables.estimator.table), self._size)
                _add_run(matrix, tables, sparse.csr_array((data, places), shape=shape))
        np.fill_diagonal(matrix, self.shot_variances)
        if self._calibration:
            deviations = np.array(list(self._calibration.values()))
            _add_block(matrix, np.array(list(self._calibration)), deviations @ deviations.T)
        return matrix


def _add_run(matrix: Array, tables: ShotTables, weights: sparse.csr_array) -> None:
    """Add what the shots of one run give, for its (terms, outputs) weights."""
    estimator, (means, corrections) = tables.estimator, tables.centring
    incidence = estimator.incidence
    scales = estimator.shares_per_shot * corrections[incidence.words]
    for setting in progress_bar("Covariance", range(len(estimator.shots))):
        entries = incidence.entries(setting)
        own = weights[incidence.terms[entries]]
        outputs, columns = np.unique(own.indices, return_inverse=True)
        if len(outputs) < 2:
            continue
        by_output = sparse.csc_array((own.data, columns, own.indptr), (len(outputs), own.shape[0]))
        first, last = tables.row_starts[setting : setting + 2]
        step = max(1, _CELLS // max(by_output.shape))
        twirled = []
        for start in range(first, last, step):
            rows = tables.outcomes.select(slice(start, min(start + step, last)))
            # Each row stands as a setting of its own, so that the sums are its entries' values.
            alone = Outcomes(np.arange(len(rows.counts)), rows.bits, np.ones_like(rows.counts))
            values = incidence.take(rows.settings).sums(alone).reshape(len(rows.counts), -1)
            centred = (values - means[incidence.words[entries]]) * scales[entries]
            if rows.variants is not None:
                twirled.append(by_output @ centred.T)
                continue
            deviations = (by_output @ centred.T) * np.sqrt(rows.counts)
            _add_block(matrix, outputs.astype(np.int64), deviations @ deviations.T)
        if twirled:
            variants = Variants(tables.rows_of(np.array([setting])))
            deviations = variants.independent(np.hstack(twirled).T)
            _add_block(matrix, outputs.astype(np.int64), deviations.T @ deviations)


@kernel
def _add_block(matrix: Array, places: Array, block: Array) -> None:
    for row in range(len(places)):
        for column in range(len(places)):
            matrix[places[row], places[column]] += block[row, column]
