"""Settings that measure many classes where they are masked.

A setting is a (2, words) array of its packed x and z bits. The search lowers Σ stake / information,
where a class gains the information shots / variance from each setting that measures it.
"""

import threading
from typing import NamedTuple

import numpy as np
from cachetools import LRUCache, cached

from ...paulis.classes import Classes, Variants, read_classes
from ...support.bits import Array, count_ones, inlined, kernel, overlap, pack, popcount
from ...support.runtime import progress_bar
from .model import Odds, fill_rooms, fill_variances

_COVER_WORK = 10**8  # tests of one class against one setting
_MAX_COVERS = 24
_LEAST = 1e-9  # information, in place of 0
_NOISE = 0.8  # of the logarithm of a gain, when a setting is grown


class Needs(NamedTuple):
    """What each class would gain from a setting."""

    stakes: Array  # (classes,)
    information: Array  # (classes,)
    coverage: Array  # (classes,): the settings that measure each


class Effort(NamedTuple):
    tries: int  # settings grown anew, beside the one at hand
    sweeps: int  # over all changes of one letter


@inlined
def _grow(variants: Variants, order: Array, limits: tuple[Array, Array], basis: Array) -> Array:
    """Admit each class in turn by its variant with the fewest new letters; return those admitted.

    The setting may turn at most ``limits[1][k]`` of the wires ``limits[0][k]`` away from Z.
    """
    (sides, most), admitted = limits, np.zeros(len(order), np.bool_)
    words = basis.shape[1]
    for position in range(len(order)):
        label, clashes = order[position], np.uint64(0)
        for w in range(words):
            clashes |= variants.x[label, w] & basis[1, w] & ~basis[0, w]
        for k in range(0 if clashes else len(most)):
            turned = 0
            for w in range(words):
                turned += popcount((basis[0, w] | variants.x[label, w]) & sides[k, w])
            clashes |= np.uint64(turned > most[k])
        if clashes:
            continue
        best, fewest = -1, 64 * words + 1
        for variant in range(variants.starts[label], variants.starts[label + 1]):
            clashes, added = np.uint64(0), 0
            for w in range(words):
                x, z = variants.x[label, w], variants.z[variant, w]
                clashes |= (x & basis[1, w]) ^ (z & basis[0, w])
                added += popcount((x | z) & ~(basis[0, w] | basis[1, w]))
            if not clashes and added < fewest:
                best, fewest = variant, added
        if best >= 0:
            admitted[position] = True
            for w in range(words):
                basis[0, w] |= variants.x[label, w]
                basis[1, w] |= variants.z[best, w]
    return admitted


@kernel
def _grow_freely(variants: Variants, order: Array, basis: Array) -> Array:
    return _grow(variants, order, (basis[:0], order[:0]), basis)


@cached(LRUCache(maxsize=8), key=lambda c: (c.table.key, c.sector.key), lock=threading.Lock())
def class_cover(classes: Classes) -> Array:
    """Return few settings that measure every class. The first reads all wires in Z."""
    table, rng = classes.table, np.random.default_rng(0)
    every = pack(np.ones((1, table.qubits), np.uint8))[0]
    letters = count_ones(table.x | table.z)
    order = np.lexsort((-np.abs(table.coeffs), -letters, -count_ones(table.x)))
    order, best = order[(table.x.any(axis=1) & ~classes.is_control)[order]], None
    for step in range(_MAX_COVERS):
        bases, families, size = [np.array([0 * every, every])], [], len(order)
        with progress_bar("Covering classes", total=size, unit="class") as bar:
            while len(order):
                bases.append(np.zeros_like(bases[0]))
                admitted = _grow_freely(classes.variants, order, bases[-1])
                bases[-1][1] |= every & ~bases[-1][0]
                families.append(order[admitted])
                order = order[~admitted]
                bar.update(len(families[-1]))
        best = bases if best is None else min(best, bases, key=len)
        if not families or (step + 1) * size * len(bases) > _COVER_WORK:
            break
        # Placing the last families first tends to need fewer.
        turn = rng.permutation(len(families)) if step % 3 == 2 else range(len(families))[::-1]
        order = np.concatenate([families[k] for k in turn])
    return np.array(best)


@kernel
def _survey(variants: Variants, odds: Odds, basis: Array, scratch: tuple) -> int:
    """Write the classes that a setting measures and their variances; return how many."""
    rooms, known, weights, found, variances, turned = scratch
    moved = False
    for w in range(len(turned)):
        moved |= turned[w] != basis[0, w]
        turned[w] = basis[0, w]
    if moved:  # a change between X and Y leaves the masks as they are
        fill_rooms(odds, turned, rooms)
        known[:] = -1
    used = read_classes(variants, basis, found)
    fill_variances(odds, found[0, :used], rooms, (known, weights), variances)
    return used


@kernel
def _gain(
    variants: Variants, odds: Odds, needs: Needs, basis: Array, shots: float, scratch: tuple
) -> tuple[int, float]:
    """Return the classes that only this setting would measure, and the fall in the cost."""
    (stakes, information, coverage), found, variances = needs, scratch[3], scratch[4]
    alone, total = 0, 0.0
    for entry in range(_survey(variants, odds, basis, scratch)):
        label, added = found[0, entry], shots / variances[entry]
        if coverage[label]:
            total += stakes[label] * added / (information[label] * (information[label] + added))
        else:
            alone, total = alone + 1, total - stakes[label] / added
    return alone, total


@kernel
def _count(
    variants: Variants, odds: Odds, needs: Needs, basis: Array, shots: float, scratch: tuple
) -> None:
    """Add a setting's information to the needs, or for negative shots take it away."""
    found, variances = scratch[3], scratch[4]
    for entry in range(_survey(variants, odds, basis, scratch)):
        label = found[0, entry]
        needs.information[label] = max(needs.information[label] + shots / variances[entry], _LEAST)
        needs.coverage[label] += 1 if shots > 0 else -1


@kernel
def _climb(
    variants: Variants,
    odds: Odds,
    needs: Needs,
    basis: Array,
    job: tuple[float, int, int],
    scratch: tuple,
) -> tuple[int, float]:
    """Change one letter at a time for as long as that gains."""
    shots, qubits, sweeps = job
    best, unchanged = _gain(variants, odds, needs, basis, shots, scratch), 0
    for step in range(sweeps * qubits):
        w, bit = (step % qubits) >> 6, np.uint64(1) << np.uint64(step % qubits & 63)
        kept = start = (basis[0, w], basis[1, w])
        for letter in range(1, 4):
            x = start[0] | bit if letter & 1 else start[0] & ~bit
            z = start[1] | bit if letter & 2 else start[1] & ~bit
            if (x, z) != start:
                basis[0, w], basis[1, w] = x, z
                gain = _gain(variants, odds, needs, basis, shots, scratch)
                if gain > best:
                    best, kept = gain, (x, z)
        basis[0, w], basis[1, w] = kept
        unchanged = unchanged + 1 if kept == start else 0
        if unchanged == qubits:
            break
    return best


@kernel
def _grow_masked(
    variants: Variants, odds: Odds, order: Array, every: Array, rng: np.random.Generator
) -> Array:
    """Grow a setting under a random limit on the full or the empty wires of each group."""
    sides, most = np.empty_like(odds.groups), np.empty(len(odds.groups), np.int64)
    for g in range(len(most)):
        full = rng.random() < 0.5
        for w in range(len(every)):
            sides[g, w] = odds.groups[g, w] & (odds.strings[0, w] if full else ~odds.strings[0, w])
        most[g] = (0, 1, 64 * len(every))[int(3 * rng.random())]
        most[g] = max(most[g], overlap(sides[g], variants.x[order[0]]))
    basis = np.zeros((2, len(every)), np.uint64)
    _grow(variants, order, (sides, most), basis)
    for w in range(len(every)):
        basis[1, w] |= every[w] & ~basis[0, w]
    return basis


@kernel
def refit(
    variants: Variants,
    odds: Odds,
    needs: Needs,
    settings: tuple[Array, Array, Array],
    effort: Effort,
    rng: np.random.Generator,
) -> None:
    """Replace each of the chosen settings by a better one. An all-zero basis is a new setting."""
    bases, shots, chosen = settings
    every, qubits = bases[0, 1], overlap(bases[0, 1], bases[0, 1])
    rooms = np.empty((len(odds.groups), len(odds.strings) + 1), np.int64)
    size = len(needs.stakes)
    scratch = (
        rooms,
        np.empty(len(odds.pairs)),
        np.empty(len(odds.strings)),
        np.empty((2, size), np.int64),
        np.empty(size),
        ~bases[0, 0],
    )
    _survey(variants, odds, bases[0], scratch)
    keys, noise = np.empty(size), np.exp(_NOISE * rng.standard_normal(2 * size))
    for index in chosen:
        basis, n = bases[index], shots[index]
        job, best = (n, qubits, effort.sweeps), (-1, 0.0)
        if overlap(basis[0] | basis[1], every):
            _count(variants, odds, needs, basis, -n, scratch)
            best = _climb(variants, odds, needs, basis, job, scratch)
        for _ in range(effort.tries):
            start = int(rng.random() * size)
            for label in range(size):
                held = needs.information[label]
                gain = needs.stakes[label] / (held * (held + n)) if needs.coverage[label] else 1e200
                keys[label] = gain * noise[start + label]
            grown = _grow_masked(variants, odds, _largest_first(keys), every, rng)
            if best[0] > 0 and _gain(variants, odds, needs, grown, n, scratch)[0] < best[0]:
                continue
            found = _climb(variants, odds, needs, grown, job, scratch)
            if found > best:
                best = found
                basis[:] = grown
        _count(variants, odds, needs, basis, n, scratch)


@kernel
def _largest_first(keys: Array) -> Array:
    """Sort positive numbers roughly, by their exponents, which takes linear time."""
    exponents = 4095 - (keys.view(np.int64) >> 51)
    starts, order = np.zeros(4097, np.int64), np.empty(len(keys), np.int64)
    for exponent in exponents:
        starts[exponent + 1] += 1
    for k in range(4096):
        starts[k + 1] += starts[k]
    for label in range(len(keys)):
        order[starts[exponents[label]]] = label
        starts[exponents[label]] += 1
    return order
