"""Real shots of many settings, drawn from one state vector.

The qubits are measured one after another, which halves the vector each time. Shots that agree on
the bases and the outcomes so far share that work, whichever setting they belong to, and a binomial
draw splits them at each qubit. One shot thus costs a collapse, and many shots cost one rotation of
the vector and a multinomial.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np

from ..paulis.table import X, Z, to_codes
from ..readout.distributions import apply_gates
from ..readout.outcomes import Outcomes
from ..readout.settings import Setting
from ..support.bits import Array, helper, inlined, kernel
from ..support.runtime import progress_bar, threaded_map

_Result = TypeVar("_Result")

_WORK_PER_CHUNK = 2**22  # in amplitudes visited
_WORK_PER_OUTCOME = 200
_FEW_SHOTS = 12  # for which single draws are quicker than a binomial


def sample(
    states: Array,
    settings: Sequence[Setting],
    shots: Array,
    seed: np.random.SeedSequence,
    reduce: Callable[[Outcomes], _Result],
) -> Iterator[_Result]:
    """Yield the reduced outcomes of chunks of settings. Qubit q is bit q of a state's index.

    In (batch, amplitudes) `states`, the settings of state b count from b · len(settings).
    Qubits past those of the settings are traced out. Each chunk has its own random stream, and
    the chunks do not depend on the number of threads.
    """
    states = np.atleast_2d(states)
    qubits, measured = states.shape[1].bit_length() - 1, settings[0].qubits
    parts = np.empty((len(states), 2, states.shape[1]))
    parts[:, 0], parts[:, 1] = states.real, states.imag
    words = to_codes(["Z" * measured if s.gates else s.label for s in settings], measured)
    bases = np.full((len(settings), qubits), Z, np.uint8)
    bases[:, qubits - measured :] = words[:, ::-1]
    chunks = _chunks(bases, np.array([bool(s.gates) for s in settings]), shots)

    def draw(job: tuple[Array, np.random.SeedSequence]) -> _Result:
        chunk, stream = job
        gates, rng = settings[chunk[0]].gate_array, np.random.default_rng(stream)
        rotated = np.array([apply_gates(part, gates) for part in parts]) if len(gates) else parts
        rows = np.empty((3, len(parts) * np.minimum(shots[chunk], 2**qubits).sum()), np.int64)
        used = _descend_each(rotated, bases[chunk], shots[chunk], rng, rows)
        owners, bits, counts = rows[:, np.argsort(rows[0, :used], kind="stable")]
        bits = (bits & (2**measured - 1)).astype(np.uint64)
        numbers = np.add.outer(np.arange(len(parts)) * len(settings), chunk).ravel()
        return reduce(Outcomes(numbers[owners], bits[:, None], np.ascontiguousarray(counts)))

    jobs = list(zip(chunks, seed.spawn(len(chunks)), strict=True))
    if len(jobs) == 1:  # a bar takes longer to make than a small state to sample
        yield draw(jobs[0])
    else:
        yield from progress_bar("Sampling", threaded_map(draw, jobs), total=len(jobs))


def _chunks(bases: Array, entangling: Array, shots: Array) -> list[Array]:
    """Sort the settings so that neighbours share prefixes, and cut them into equal work."""
    order = np.lexsort(bases.T[::-1])
    order = order[~entangling[order]]
    size = 2 ** bases.shape[1]
    most_work = len(shots) * size * (1 + _WORK_PER_OUTCOME)
    if len(order) == len(shots) and most_work < _WORK_PER_CHUNK:
        return [order]
    work = np.cumsum(size + _WORK_PER_OUTCOME * np.minimum(shots[order], size))
    cuts = np.flatnonzero(np.diff(work // max(_WORK_PER_CHUNK, 16 * size))) + 1
    return [*(np.split(order, cuts) if len(order) else []), *np.argwhere(entangling)]


@partial(helper, fastmath=True)
def _rotate(work: Array, source: int, target: int, half: int, basis: int) -> float:
    """Write the vector with its top qubit in the basis, and return the probability of a 1."""
    zero, one = 0.0, 0.0
    start, end, step = np.uint64(source), np.uint64(target), np.uint64(half)
    if basis == Z:
        for k in range(step):
            zero += work[0, start + k] ** 2 + work[1, start + k] ** 2
            one += work[0, start + step + k] ** 2 + work[1, start + step + k] ** 2
        return one / (zero + one)
    # For Y, the upper half is first multiplied by −i.
    real_row, imag_row, sign = (0, 1, 1.0) if basis == X else (1, 0, -1.0)
    for k in range(step):
        a, b = work[0, start + k], work[1, start + k]
        c, d = work[real_row, start + step + k], sign * work[imag_row, start + step + k]
        work[0, end + k], work[1, end + k] = a + c, b + d
        work[0, end + step + k], work[1, end + step + k] = a - c, b - d
        zero += (a + c) ** 2 + (b + d) ** 2
        one += (a - c) ** 2 + (b - d) ** 2
    return one / (zero + one)


@inlined
def _binomial(rng: np.random.Generator, shots: int, probability: float) -> int:
    if probability <= 0 or probability >= 1:
        return shots if probability >= 1 else 0
    if shots > _FEW_SHOTS:
        return rng.binomial(shots, probability)
    ones = 0
    for _ in range(shots):
        ones += rng.random() < probability  # a branch here would be mispredicted
    return ones


@kernel
def _descend_each(
    states: Array, bases: Array, shots: Array, rng: np.random.Generator, rows: Array
) -> int:
    used: Any = np.int64(0)  # a literal would have `_descend` compiled twice
    for index in range(len(states)):
        first, used = used, _descend(states[index], bases, shots, rng, rows, used)
        for row in range(first, used):
            rows[0, row] += index * len(shots)
    return used


@helper
def _descend(
    state: Array, bases: Array, shots: Array, rng: np.random.Generator, rows: Array, used: int
) -> int:
    """Walk the tree of bases and outcomes depth first, and add rows of setting, bits and count."""
    size, depths = state.shape[1], bases.shape[1] + 1
    work = np.empty((2, 3 * size))
    for k in range(size):
        work[0, k], work[1, k] = state[0, k], state[1, k]
    # For each depth: the settings and shots that got there, and how many of those next gave a 1.
    owners = np.empty((depths, len(shots)), np.int64)
    counts, ones = np.empty_like(owners), np.empty_like(owners)
    lengths, firsts, lasts, sources, halves, paths, outcomes = np.zeros((7, depths), np.int64)
    lengths[0] = len(shots)
    for k in range(len(shots)):
        owners[0, k], counts[0, k] = k, shots[k]
    depth = 0
    while depth >= 0:
        half, outcome = size >> (depth + 1), outcomes[depth]
        if half == 0:
            for k in range(lengths[depth]):
                rows[0, used], rows[1, used] = owners[depth, k], paths[depth]
                rows[2, used], used = counts[depth, k], used + 1
        if half == 0 or (outcome == 0 and lasts[depth] == lengths[depth]):
            depth -= 1
            continue
        if outcome == 0:  # turn to the next basis
            first = last = lasts[depth]
            basis = bases[owners[depth, first], depth]
            halves[depth] = sources[depth] if basis == Z else 3 * size - 4 * half
            probability = _rotate(work, sources[depth], halves[depth], half, basis)
            while last < lengths[depth] and bases[owners[depth, last], depth] == basis:
                ones[depth, last] = _binomial(rng, counts[depth, last], probability)
                last += 1
            firsts[depth], lasts[depth] = first, last
        outcomes[depth], length = 1 - outcome, 0
        for k in range(firsts[depth], lasts[depth]):
            count = ones[depth, k] if outcome else counts[depth, k] - ones[depth, k]
            owners[depth + 1, length], counts[depth + 1, length] = owners[depth, k], count
            length += count > 0  # a branch here would be mispredicted
        if length:
            depth += 1
            lengths[depth], lasts[depth] = length, 0
            sources[depth] = halves[depth - 1] + outcome * half
            paths[depth] = 2 * paths[depth - 1] + outcome
    return used
