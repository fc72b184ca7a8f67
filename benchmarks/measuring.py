"""States, QNodes and clocks that the benchmarks share."""

import itertools
import time
from datetime import UTC, datetime
from functools import reduce

import numpy as np
import pennylane as qml

import pl_shadowgrouping as sg
from pl_shadowgrouping.gradients import groups
from pl_shadowgrouping.paulis import sums
from pl_shadowgrouping.paulis.classes import merge_terms
from pl_shadowgrouping.planning import capped, cover, planner
from pl_shadowgrouping.planning.symmetric.search import class_cover


def state_qnode(operator, state, shots, seed=0, repeats=None):
    """Return a QNode that measures the operator in a given state on wires 0..n-1."""
    wires = range(len(state).bit_length() - 1)

    @qml.qnode(qml.device("default.qubit", wires=wires, seed=seed), shots=shots)
    def energy():
        qml.StatePrep(state, wires)
        if repeats:
            qml.RZ(np.zeros(repeats), 0)  # broadcasting gives independent runs
        return qml.expval(operator)

    return energy


def haar_state(qubits, seed=0):
    vector = np.random.default_rng(seed).normal(size=(2**qubits, 2)) @ [1, 1j]
    return vector / np.linalg.norm(vector)


def outcome_probabilities(plan, state, rates=None):
    """Each setting's distribution of bit strings, from PennyLane's matrices of its tapes."""
    density = np.outer(state, np.conj(state)) if np.ndim(state) == 1 else state
    distributions = []
    for tape in plan.tapes([qml.I(plan.wires)]):
        rotation = qml.matrix(tape, wire_order=plan.wires)
        distributions.append((rotation @ density @ rotation.conj().T).diagonal().real.clip(0))
    if rates is None:
        return distributions
    confusion = reduce(np.kron, [[[1 - up, down], [up, 1 - down]] for up, down in rates])
    return [confusion @ distribution for distribution in distributions]


def known_calibration(rates, trials, rng=None):
    """Return a calibration of wires 0..n-1 with these rates, or with ones drawn around them."""
    errors = np.round(rates * trials).astype(int) if rng is None else rng.binomial(trials, rates)
    wires, counts = tuple(range(len(rates))), tuple(map(tuple, errors.tolist()))
    return sg.Calibration(
        "none", datetime.now(UTC), wires, wires, counts, ((trials, trials),) * len(rates)
    )


def draw_counts(plan, distributions, rng):
    keys = ["".join(bits) for bits in itertools.product("01", repeat=len(plan.wires))]
    return [
        dict(zip(keys, rng.multinomial(shots, p / p.sum()).tolist(), strict=True))
        for shots, p in zip(plan.shots, distributions, strict=True)
    ]


def sampled_energies(problem, shots, runs, **options):
    """Measure the ground state again and again through a decorated QNode."""
    node = state_qnode(problem.operator(), problem.ground[1], shots, repeats=runs)
    return sg.shadow_grouping(node, **options)()


def forget_plans():
    """Empty the library's caches, so that the next plan is timed from scratch."""
    planner._cache.clear()
    groups._cache.clear()
    for cached in (
        sums._tabulate,
        cover.smallest_cover,
        capped._families,
        merge_terms,
        class_cover,
    ):
        cached.cache_clear()


def seconds(function, repeats=1):
    """Return the shortest time of some calls."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(list(values)))))
