"""Shots that share a random variant, against the variance that follows from their model."""

import numpy as np
import pytest

import pl_shadowgrouping as sg
from pl_shadowgrouping.readout.outcomes import Outcomes, PackedCounts
from pl_shadowgrouping.statistics.empirical_bounds import fixed_bound
from pl_shadowgrouping.statistics.run import Run

from ..helpers import X, Z


@pytest.mark.parametrize(("shots", "size"), [(7, 2), (50, 20), (2000, 12)])
def test_the_variance_and_the_bound_count_variants(shots, size):
    """A variant's mean is ±tilt, and a last variant is smaller than the others."""
    tilt, rng = 0.6, np.random.default_rng(shots)
    estimator = sg.Plan.from_settings(Z(0) + 2 * X(0), ["Z", "X"], [shots, shots])._estimator
    owners = np.arange(shots) // size

    def run():
        means = rng.choice([-tilt, tilt], (2, owners[-1] + 1))[:, owners]
        samples = (rng.uniform(-1, 1, means.shape) > means).astype(np.uint8)[..., None]
        counts, tables = zip(*(PackedCounts.by_variant(s, 1, size) for s in samples), strict=True)
        outcomes = Outcomes.from_counts(counts, estimator.settings, 1)
        return Run(estimator, outcomes.with_variants(tables))

    runs, sizes = [run() for _ in range(150)], np.bincount(owners)
    exact = 5 * (shots + tilt**2 * sizes @ (sizes - 1)) / shots**2
    found = np.array([run.variance for run in runs])
    # With few shots, Bessel's correction and unequal variants cost up to a fifth.
    slack = 0.2 * exact if shots < 100 else 0
    assert abs(found.mean() - exact) < 4 * found.std() / np.sqrt(len(runs)) + slack
    assert np.mean([abs(r.value) > fixed_bound([(1.0, r)], 0.2) for r in runs[:40]]) <= 0.2
