"""AEQuO (Shlosberg, Jena, Mukhopadhyay, Haase, Leditzky and Dellantonio), by bucket filling.

Each shot goes to the clique that most lowers the estimated variance of the grouped mean. The shots
come in three rounds, each four times the last, and between rounds the outcomes update Bayesian
estimates of the terms' covariances. For speed, a clique's gain follows the variances shot by shot,
and takes in the covariances 20 times a round.
"""

import numpy as np
from numba import njit
from scipy import sparse

from pl_shadowgrouping.backends.sampler import sample
from pl_shadowgrouping.paulis.table import to_words
from pl_shadowgrouping.readout.outcomes import Outcomes
from pl_shadowgrouping.readout.settings import Setting

from ..words import arrays, count_words, grow, membership

ROUNDS, GROWTH = 3, 4
_REFRESHES = 20


def settings(problem, shots, rng, state):
    codes, coeffs = arrays(problem)
    order, size = problem.table.largest_first, len(coeffs)
    grown = (np.unique(grow(problem, np.append(term, order))) for term in order)
    cliques = list({clique.tobytes(): clique for clique in grown}.values())
    bases = np.array([codes[clique].max(axis=0) for clique in cliques])
    keys = [np.add.outer(clique * size, clique).ravel() for clique in cliques]
    pairs, columns = np.unique(np.concatenate(keys), return_inverse=True)
    places = np.split(columns, np.cumsum([len(key) for key in keys])[:-1])
    by_term, by_pair = membership(cliques, size), membership(places, len(pairs))
    left, right = np.divmod(pairs, size)
    # For each pair: Σ xy and Σ x over the shots that measured both.
    products, sums, counts = np.zeros(len(pairs)), np.zeros(len(pairs)), np.zeros(len(cliques))
    mirrored = np.searchsorted(pairs, right * size + left)
    ends = np.cumsum(float(GROWTH) ** np.arange(ROUNDS))
    for end in np.round(shots * ends / ends[-1]):
        seen = counts @ by_pair + np.where(left == right, 2, 4)  # with a uniform prior
        moments = np.where(left == right, 1, products / seen) - sums * sums[mirrored] / seen**2
        stakes = coeffs[left] * coeffs[right] * moments * seen / (seen + 1)
        before = counts.copy()
        for goal in np.linspace(counts.sum(), end, _REFRESHES + 1)[1:].round():
            _fill(by_term, by_pair, left, right, stakes, counts, int(goal - counts.sum()))
        if end < shots:
            for index, values, weights in _measure(
                codes, cliques, bases, counts - before, state, rng
            ):
                products[places[index]] += (values.T * weights @ values).ravel()
                sums[places[index]] += np.repeat(weights @ values, values.shape[1])
    return count_words(bases, counts)


def _fill(by_term, by_pair, left, right, stakes, counts, shots):
    # A term without shots counts as having a fraction of one, which puts it first.
    hits, variances = np.maximum(counts @ by_term, 0.2), stakes[left == right]
    scaled = stakes / (hits[left] * hits[right])
    shared = np.where(left == right, hits[left], counts @ by_pair)
    marginals = by_term @ (2 * np.bincount(left, scaled * shared) / hits) - by_pair @ scaled
    factors = np.clip(marginals / (by_term @ (variances / hits**2)), 0.02, None)
    by_clique = sparse.csc_array(by_term)
    structure = (by_term.indptr, by_term.indices, by_clique.indptr, by_clique.indices)
    gains = by_term @ (variances / (hits * (hits + 1)))
    _fill_buckets(*structure, variances, hits, gains, factors, counts, shots)


@njit(cache=True)
def _fill_buckets(
    starts, terms, term_starts, cliques, variances, hits, gains, factors, counts, shots
):
    for _ in range(shots):
        best = np.argmax(gains * factors)
        counts[best] += 1
        for term in terms[starts[best] : starts[best + 1]]:
            old, new = hits[term], np.floor(hits[term]) + 1
            change = variances[term] * (1 / (new * (new + 1)) - 1 / (old * (old + 1)))
            hits[term] = new
            for clique in cliques[term_starts[term] : term_starts[term + 1]]:
                gains[clique] += change


def _measure(codes, cliques, bases, counts, state, rng):
    """Yield each clique with shots, its terms' values in each outcome, and their counts."""
    used, qubits = np.flatnonzero(counts), codes.shape[1]
    if np.ndim(state) == 2:  # purify it with more qubits, which are not measured
        weights, vectors = np.linalg.eigh(state)
        state = (vectors * np.sqrt(weights.clip(0))).ravel()
    reordered = state.reshape((2,) * (len(state).bit_length() - 1)).transpose().ravel()
    words = [Setting(word.replace("I", "Z")) for word in to_words(bases[used])]
    seed = np.random.SeedSequence(int(rng.integers(2**63)))
    outcomes = Outcomes.join(
        sample(reordered, words, counts[used].astype(int), seed, lambda o: o)
    ).sorted()
    masks = ((codes != 0) @ 2 ** np.arange(qubits)).astype(np.uint64)
    starts = np.searchsorted(outcomes.settings, range(len(used) + 1))
    for index, start, end in zip(used, starts, starts[1:], strict=False):
        parities = np.bitwise_count(outcomes.bits[start:end] & masks[cliques[index]]) & 1
        yield index, 1.0 - 2 * parities, outcomes.counts[start:end]
