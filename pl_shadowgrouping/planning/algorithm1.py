"""Algorithm 1 of the paper: each shot's setting is grown from the terms in order of weight."""

from collections.abc import Callable, Hashable, Iterator

import numpy as np

from ..paulis.table import digest
from ..support.bits import Array, inlined, kernel
from ..support.runtime import progress_bar
from .families import TermsToGroup, scan

Weight = str | Callable[[Array, Array], Array]

MAX_STEPS = 10**7
MAX_WORK = 10**11  # steps × terms
# ε² in units of the largest coefficient squared, after the 0.9 that the paper uses for
# Derandomization. The unit makes the settings independent of the scale of the Hamiltonian.
DERANDOMIZATION_EPSILON_SQUARED = 0.9
_WORK_PER_CALL = 4 * 10**6  # between two looks at the progress bar and at Ctrl-C
_LEAST_SQUARE = 1e-200  # of a coefficient, so that dividing by it stays finite


def max_steps(terms: int) -> int:
    return min(MAX_STEPS, MAX_WORK // terms)


def weight_key(weight: Weight, terms: TermsToGroup) -> Hashable:
    """Identify a weight for a cache. A function may close over something that has since changed."""
    if not callable(weight):
        return weight
    sizes = np.abs(terms.table.coeffs)
    probes = [_user_weights(weight, sizes, np.full(len(sizes), hits)) for hits in (0, 1, 7, 1000)]
    return weight if isinstance(weight, Hashable) else id(weight), digest(*probes)


def check_size(steps: int, terms: int, unit: int) -> None:
    limit = max_steps(terms)
    if steps > limit:
        raise ValueError(
            f"max_circuits=None plans shot by shot, at most {limit * unit:,} shots for {terms} "
            f"terms, but shots={steps * unit:,}. Pass max_circuits='auto', which takes any budget."
        )


def run(
    terms: TermsToGroup, weight: Weight, steps: int, hits: Array, unit: int = 1
) -> tuple[list[Array], Array]:
    """Continue from `hits` for some steps of `unit` shots; return distinct families and steps."""
    families: list[Array] = []
    counts: dict[int, int] = {}
    with progress_bar("ShadowGrouping", total=steps, unit="setting") as bar:
        for labels, starts, members in _chunks(terms, weight, steps, hits, unit):
            for step, label in enumerate(labels.tolist()):
                if label not in counts:
                    counts[label] = 0
                    families.append(members[starts[step] : starts[step + 1]].copy())
                counts[label] += 1
            bar.update(len(labels))
    return families, np.array(list(counts.values()), np.int64)


def steps_to_cover(terms: TermsToGroup, weight: Weight, unit: int) -> int | None:
    """Return the step at which every term has been hit, if that comes within twice the terms."""
    missing, done = np.ones(len(terms), bool), 0
    for _, starts, members in _chunks(terms, weight, 2 * len(terms), np.zeros(len(terms)), unit):
        for family in np.split(members, starts[1:-1]):
            missing[family], done = False, done + 1
            if not missing.any():
                return done
    return None


def _chunks(
    terms: TermsToGroup, weight: Weight, steps: int, hits: Array, unit: int
) -> Iterator[tuple[Array, Array, Array]]:
    """Yield consecutive steps as a label for each family, its start and its members."""
    # Ties between weights go to the larger coefficient, then to the earlier word.
    rank = terms.table.largest_first
    table = terms.table.select(rank)
    sizes, hits = np.abs(table.coeffs), hits[rank].astype(np.int64)
    # A family's label is the sum of its members' random tags.
    tags = np.random.default_rng(0).integers(2**64, size=len(terms), dtype=np.uint64)
    if callable(weight):
        for _ in range(steps):
            order = np.argsort(-_user_weights(weight, sizes, hits), kind="stable")
            family = TermsToGroup(table, terms.full).grow(order)
            hits[family] += unit
            yield tags[family].sum(keepdims=True), np.array([0, len(family)]), rank[family]
        return
    bernstein = weight == "bernstein"
    weights = _weights(sizes / sizes[0], hits, bernstein)
    order = np.argsort(-weights, kind="stable")
    per_call = max(1, _WORK_PER_CALL // len(terms))
    for done in range(0, steps, per_call):
        labels, starts, members = _advance(
            table.x,
            table.z,
            terms.full,
            sizes / sizes[0],
            bernstein,
            tags,
            unit,
            min(per_call, steps - done),
            hits,
            weights,
            order,
        )
        yield labels, starts, rank[members]


def _user_weights(weight: Callable[[Array, Array], Array], sizes: Array, hits: Array) -> Array:
    with np.errstate(divide="ignore", invalid="ignore"):
        weights = np.asarray(weight(sizes.copy(), hits.copy()), float)
    name = getattr(weight, "__name__", repr(weight))
    if weights.shape != sizes.shape:
        raise ValueError(
            f"weight={name} returned shape {weights.shape}. Return one weight for each of the "
            f"{len(sizes)} terms."
        )
    for term in np.flatnonzero(~(weights >= 0))[:1]:
        raise ValueError(
            f"weight={name} returned {weights[term]} for abs_coeffs={sizes[term]:g} and "
            f"hits={hits[term]}. Return a weight of 0 or more; inf puts a term first."
        )
    return weights


@inlined
def _weight(size: float, hits: int, bernstein: bool) -> float:
    """Return a number that ranks like the weight, for a coefficient in units of the largest."""
    if not bernstein:
        # ln(c^N − c^(N+1)) with c = exp(−ε²/2h²), since the weight itself underflows.
        decay = DERANDOMIZATION_EPSILON_SQUARED / (2 * max(size * size, _LEAST_SQUARE))
        # Without hits it is 1 − c: above all others, and rounded to 1 for small terms.
        return np.log(-np.expm1(-decay)) - hits * decay if hits else decay
    if hits == 0:
        return np.inf  # the paper's α|h| ranks the same way: first, and by |h|
    low, high = np.sqrt(hits), np.sqrt(hits + 1)
    return size / (low * high * (low + high))


@kernel
def _weights(sizes: Array, hits: Array, bernstein: bool) -> Array:
    weights = np.empty(len(sizes))
    for term in range(len(sizes)):
        weights[term] = _weight(sizes[term], hits[term], bernstein)
    return weights


@inlined
def _precedes(weights: Array, left: int, right: int) -> bool:
    return weights[left] > weights[right] or (weights[left] == weights[right] and left < right)


@kernel
def _advance(
    x: Array,
    z: Array,
    full: bool,
    sizes: Array,
    bernstein: bool,
    tags: Array,
    unit: int,
    steps: int,
    hits: Array,
    weights: Array,
    order: Array,
) -> tuple[Array, Array, Array]:
    """Take steps, updating `hits`, `weights` and `order`."""
    labels, starts = np.zeros(steps, np.uint64), np.zeros(steps + 1, np.int64)
    members = np.empty(steps * len(order), np.int32)
    for step in range(steps):
        positions = scan(x, z, order, len(order), full)
        starts[step + 1] = starts[step] + len(positions)
        # Weights only fall, and only those of members, so each member sinks to its new place.
        for k in range(len(positions) - 1, -1, -1):
            position = positions[k]
            term = order[position]
            members[starts[step] + k] = term
            labels[step] += tags[term]
            hits[term] += unit
            weights[term] = _weight(sizes[term], hits[term], bernstein)
            while position + 1 < len(order) and _precedes(weights, order[position + 1], term):
                order[position] = order[position + 1]
                position += 1
            order[position] = term
    return labels, starts, members[: starts[steps]]
