"""Rotations about commuting Pauli words, which together may do less than each does alone."""

from collections.abc import Hashable, Mapping, Sequence
from functools import lru_cache

import numpy as np
import pennylane as qml
from pennylane.operation import Operation, Operator
from pennylane.typing import TensorLike
from pennylane.wires import WiresLike

Word = Mapping[Hashable, str]  # the letter on each wire that has one

_MAX_INDEPENDENT_WORDS = 8


class PauliRotations(Operation):
    """exp(iθ Σ_k c_k P_k) for commuting words, as one gate with one angle."""

    num_params, ndim_params, grad_method = 1, (0,), "A"

    def __init__(
        self, angle: TensorLike, wires: WiresLike, words: tuple[str, ...], coeffs: tuple[float, ...]
    ) -> None:
        self.hyperparameters.update(words=words, coeffs=coeffs)
        super().__init__(angle, wires=wires)

    @staticmethod
    def compute_decomposition(
        angle: TensorLike, wires: WiresLike, words: tuple[str, ...], coeffs: tuple[float, ...]
    ) -> list[Operator]:
        pairs = zip(words, coeffs, strict=True)
        return [rotation(_spread(word, wires), -coeff * angle) for word, coeff in pairs]

    def generator(self) -> Operator:
        words = [_spread(word, self.wires).operation() for word in self.hyperparameters["words"]]
        return qml.Hamiltonian(self.hyperparameters["coeffs"], words)

    @property
    def parameter_frequencies(self) -> list[tuple[float, ...]]:
        return [_frequencies(**self.hyperparameters)]


def _spread(letters: str, wires: Sequence[Hashable]) -> qml.pauli.PauliWord:
    return qml.pauli.PauliWord(dict(zip(wires, letters, strict=True)))


def rotation(word: Word, time: TensorLike) -> Operator:
    """Return exp(−i · time · word)."""
    if not word:
        return qml.GlobalPhase(time)
    return qml.PauliRot(2 * time, "".join(word.values()), list(word))


def as_one_gate(terms: Sequence[tuple[Word, float]], time: TensorLike) -> PauliRotations:
    """Return exp(−i · time · Σ c P), scaled so that an excitation has its usual angle."""
    wires = list(dict.fromkeys(wire for word, _ in terms for wire in word))
    totals: dict[str, float] = {}
    words = tuple("".join(word.get(wire, "I") for wire in wires) for word, _ in terms)
    for word, (_, coeff) in zip(words, terms, strict=True):
        totals[word] = totals.get(word, 0.0) + coeff
    scale = 2 * sum(map(abs, totals.values())) or 1.0
    return PauliRotations(scale * time, wires, words, tuple(-c / scale for _, c in terms))


def commute(left: Word, right: Word) -> bool:
    return sum(right.get(wire, letter) != letter for wire, letter in left.items()) % 2 == 0


def all_commute(words: Sequence[Word]) -> bool:
    flipping = [word for word in words if set(word.values()) - {"Z"}]
    return all(commute(left, right) for left in flipping for right in words)


def blocks(words: Sequence[Word]) -> list[list[int]]:
    """Gather successive rotations into blocks whose words commute and differ only in X and Y.

    A rotation joins an earlier block only past words that it commutes with, so the blocks in their
    order have the same product. A word that flips fewer than two bits stays alone.
    """
    found: list[list[int]] = []
    latest: dict[Hashable, int] = {}
    for index, word in enumerate(words):
        shape = frozenset((wire, letter == "Z") for wire, letter in word.items())
        place = latest.get(shape) if sum(not is_z for _, is_z in shape) > 1 else None
        if place is None or not all(commute(word, words[k]) for b in found[place:] for k in b):
            place = latest[shape] = len(found)
            found.append([])
        found[place].append(index)
    return found


@lru_cache(maxsize=1024)
def _frequencies(words: tuple[str, ...], coeffs: tuple[float, ...]) -> tuple[float, ...]:
    """Return the gaps between eigenvalues. Independent words take their signs freely."""
    independent: list[tuple[qml.pauli.PauliWord, Hashable, str]] = []
    signs = 1 - 2 * (np.arange(2**_MAX_INDEPENDENT_WORDS) >> np.c_[:_MAX_INDEPENDENT_WORDS] & 1)
    levels = np.zeros(signs.shape[1])
    for letters, coeff in zip(words, coeffs, strict=True):
        word, value = _spread(letters, range(len(letters))), coeff
        # Gaussian elimination: each independent word has a pivot that no later one has.
        for sign, (known, wire, pivot) in zip(signs, independent, strict=False):
            if word[wire] in (pivot, "Y"):
                [(word, phase)] = (word @ known).items()
                value = value * sign * np.real(phase)
        if word:
            if len(independent) == len(signs):
                raise qml.exceptions.ParameterFrequenciesUndefinedError
            wire, letter = next(iter(word.items()))
            value = value * signs[len(independent)]
            independent.append((word, wire, "Z" if letter == "Z" else "X"))
        levels += value
    levels = np.unique(levels.round(12))
    gaps = np.unique((levels[:, None] - levels).round(10))
    return tuple(gaps[gaps > 0].tolist())
