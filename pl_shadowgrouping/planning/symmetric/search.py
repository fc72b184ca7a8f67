"""Settings that measure many classes where they are masked.

A setting is a (2, words) array of its packed x and z bits. The search lowers Σ stake / information,
where a class gains the information shots / variance from each setting that measures it.
"""

import threading
from typing import NamedTuple

import numpy as np
from cachetools import LRUCache, cached

from ...paulis.classes import EquivalentWords, TermClasses, read_classes
from ...support.bits import TINY, Array, count_ones, helper, kernel, pack, popcount
from ...support.runtime import progress_bar
from ..cover import next_order
from ..selection import key_mask
from .model import ActingChances, SectorModel, fill_rooms, fill_variances

_COVER_WORK = 10**8  # tests of one class against one setting
_MAX_COVERS = 24  # tries, of which the later ones rarely save a setting
LEAST_INFORMATION = 1e-9  # in place of 0
_UNCOVERED_GAIN = 1e200  # above any other
_NOISE = 0.8  # of the logarithm of a gain, when a setting is grown
_SAMPLED_KEYS = 512  # the best of every so many classes has about so many ahead of it


class ClassGains(NamedTuple):
    """What each class would gain from a setting."""

    stakes: Array  # (classes,)
    information: Array  # (classes,)
    coverage: Array  # (classes,): the settings that measure each


class SearchBuffers(NamedTuple):
    rooms: Array  # (groups, strings + 1)
    known: Array  # (kinds,)
    weights: Array  # (strings,)
    found: Array  # (2, classes)
    variances: Array  # (classes,)
    turned: Array  # (words + 1,): the T of `rooms`, and a 1 until there is one


class SearchEffort(NamedTuple):
    tries: int  # settings grown anew, beside the one at hand
    sweeps: int  # over all changes of one letter


@kernel
def _grow(
    variants: EquivalentWords, order: Array, limits: tuple[Array, Array], basis: Array
) -> Array:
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


@cached(LRUCache(maxsize=8), key=lambda c: (c.table.key, c.sector.key), lock=threading.Lock())
def class_cover(classes: TermClasses) -> Array:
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
                admitted = _grow(classes.variants, order, (bases[0][:0], order[:0]), bases[-1])
                bases[-1][1] |= every & ~bases[-1][0]
                families.append(order[admitted])
                order = order[~admitted]
                bar.update(len(families[-1]))
        best = bases if best is None else min(best, bases, key=len)
        if not families or (step + 1) * size * len(bases) > _COVER_WORK:
            break
        order = next_order(families, step, rng)
    return np.array(best)


@helper
def _survey(
    variants: EquivalentWords, odds: ActingChances, basis: Array, scratch: SearchBuffers
) -> int:
    """Write the classes that a setting measures and their variances; return how many."""
    rooms, known, weights, found, variances, turned = scratch
    moved, turned[-1] = turned[-1] > 0, 0
    for w in range(len(turned) - 1):
        moved |= turned[w] != basis[0, w]
        turned[w] = basis[0, w]
    if moved:  # a change between X and Y leaves the masks as they are
        fill_rooms(odds, basis[0], rooms, known)
    used = read_classes(variants, basis, found)
    fill_variances(odds, found[0, :used], rooms, (known, weights), variances)
    return used


@helper
def _gain(
    variants: EquivalentWords,
    odds: ActingChances,
    needs: ClassGains,
    basis: Array,
    shots: float,
    scratch: SearchBuffers,
) -> tuple[int, float]:
    """Return the classes that only this setting would measure, and the fall in the cost."""
    (stakes, information, coverage), found, variances = needs, scratch.found, scratch.variances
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
    variants: EquivalentWords,
    odds: ActingChances,
    needs: ClassGains,
    basis: Array,
    shots: float,
    scratch: SearchBuffers,
) -> None:
    """Add a setting's information to the needs, or for negative shots take it away."""
    found, variances = scratch.found, scratch.variances
    for entry in range(_survey(variants, odds, basis, scratch)):
        label = found[0, entry]
        information = needs.information[label] + shots / variances[entry]
        needs.information[label] = max(information, LEAST_INFORMATION)
        needs.coverage[label] += 1 if shots > 0 else -1


@helper
def _climb(
    variants: EquivalentWords,
    odds: ActingChances,
    needs: ClassGains,
    basis: Array,
    job: tuple[float, int, int],
    scratch: SearchBuffers,
) -> tuple[int, float]:
    """Change one letter at a time for as long as that gains."""
    shots, qubits, sweeps = job
    (alone, best), unchanged = _gain(variants, odds, needs, basis, shots, scratch), 0
    for step in range(sweeps * qubits):
        w, bit = (step % qubits) >> 6, np.uint64(1) << np.uint64(step % qubits & 63)
        old_x = kept_x = basis[0, w]
        old_z = kept_z = basis[1, w]
        unchanged += 1
        for letter in range(1, 4):
            basis[0, w] = old_x | bit if letter & 1 else old_x & ~bit
            basis[1, w] = old_z | bit if letter & 2 else old_z & ~bit
            if basis[0, w] != old_x or basis[1, w] != old_z:
                count, gain = _gain(variants, odds, needs, basis, shots, scratch)
                if count > alone or (count == alone and gain > best):
                    alone, best, unchanged = count, gain, 0
                    kept_x, kept_z = basis[0, w], basis[1, w]
        basis[0, w], basis[1, w] = kept_x, kept_z
        if unchanged == qubits:
            break
    return alone, best


@kernel
def _improve(
    variants: EquivalentWords,
    odds: ActingChances,
    needs: ClassGains,
    bases: Array,
    job: tuple[float, int, int],
    scratch: SearchBuffers,
) -> int:
    """Climb from each of the settings that measure all that the first must; return the best."""
    winner, alone, best = 0, -1, 0.0
    for index in range(len(bases)):
        if alone <= 0 or _gain(variants, odds, needs, bases[index], job[0], scratch)[0] >= alone:
            count, gain = _climb(variants, odds, needs, bases[index], job, scratch)
            if count > alone or (count == alone and gain > best):
                winner, alone, best = index, count, gain
    return winner


class SettingSearch:
    """Replaces one setting after another by a better one, and keeps the needs up to date."""

    def __init__(
        self, model: SectorModel, needs: ClassGains, effort: SearchEffort, rng: np.random.Generator
    ) -> None:
        self._model, self._needs, self._effort, self._rng = model, needs, effort, rng
        odds, size = model.odds, len(needs.stakes)
        self._context = (model.classes.variants, odds, needs)
        self._every = pack(np.ones((1, model.classes.table.qubits), np.uint8))[0]
        self._keys = np.empty(size, np.int64)
        self._noise = rng.lognormal(0, _NOISE, 2 * size)
        self._scratch = SearchBuffers(
            np.empty((len(odds.groups), len(odds.strings) + 1), np.int64),
            np.empty(len(odds.pairs)),
            np.empty(len(odds.strings)),
            np.empty((2, size), np.int64),
            np.empty(size),
            np.ones(len(self._every) + 1, np.uint64),
        )

    def better(self, basis: Array | None, shots: float) -> Array:
        """Return the setting for these shots, in place of `basis` if there is one."""
        context = self._context
        if basis is not None:
            _count(*context, basis, -shots, self._scratch)
        grown = [self._grown(shots) for _ in range(self._effort.tries)]
        bases = np.array(grown if basis is None else [basis, *grown])
        job = (shots, self._model.classes.table.qubits, self._effort.sweeps)
        best = bases[_improve(*context, bases, job, self._scratch)]
        _count(*context, best, shots, self._scratch)
        return best

    def _grown(self, shots: float) -> Array:
        """Grow a setting under a random limit on the full or the empty wires of each group."""
        (variants, odds, needs), keys, found = self._context, self._keys, self._scratch.found
        start, low = self._rng.integers(len(keys)), key_mask(len(keys) - 1)
        side, limit = self._rng.random((2, len(odds.groups)))
        _fill_keys(needs, shots, self._noise[start:], low, keys)
        best = np.sort(keys[keys <= keys[::_SAMPLED_KEYS].min()]) & low
        is_full = side[:, None] < 1 / 2
        sides = odds.groups & np.where(is_full, odds.strings[0], ~odds.strings[0])
        choices = np.array([0, 1, 64 * len(self._every)])  # none of them, one, or any
        most = choices[(len(choices) * limit).astype(int)]
        most = np.maximum(most, count_ones(sides & variants.x[best[0]]))
        basis = np.zeros((2, len(self._every)), np.uint64)
        # The best few classes fix most letters, and only those that fit them need to be sorted.
        _grow(variants, best, (sides, most), basis)
        fitting = found[0, : read_classes(variants, basis, found)]
        _grow(variants, np.sort(keys[fitting]) & low, (sides, most), basis)
        basis[1] |= self._every & ~basis[0]
        return basis


@kernel
def _fill_keys(needs: ClassGains, shots: float, noise: Array, low: int, keys: Array) -> None:
    """Write each class's gain times its noise, as a key that sorts as those of `descending` do."""
    (stakes, information, coverage), gains = needs, keys.view(np.float64)
    for label in range(len(keys)):
        gain = stakes[label] / (information[label] * (information[label] + shots))
        gains[label] = ((gain if coverage[label] > 0 else _UNCOVERED_GAIN) + TINY) * noise[label]
    for label in range(len(keys)):
        keys[label] = (~keys[label] & ~low) | label
