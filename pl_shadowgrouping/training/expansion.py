"""The energy to second order around a basis state, from Pauli words alone, in polynomial time.

The state is Π exp(iθₖGₖ)|0⟩. With φ = H|0⟩ and vₖ = Gₖ|0⟩, the slopes are −2 Im⟨φ|vₖ⟩, and for
k ≥ l the second derivatives are 2 Re⟨vₖ|H|vₗ⟩ − 2 Re⟨φ|Gₖ|vₗ⟩. Each vector has few entries.
"""

from collections.abc import Sequence
from functools import reduce
from itertools import compress
from operator import or_
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..support.bits import Array
from .tableau import Words

_NEGLIGIBLE = 1e-9  # of the largest coefficient
_MIXING = 0.3
_ITERATIONS = 40


class Expansion(NamedTuple):
    """All by the parameters x, at x = 0."""

    gradient: Array
    hessian: Array
    own_curvatures: Array  # of each gate alone, summed: what shifted circuits show
    speeds: Array  # how fast each turns the state; 1 for an excitation, and 0 if it does not
    overlapping: Array  # whether two flip some qubit in common
    frozen: Array  # whether a symmetry holds its slope at 0, while all of these stay at 0

    def of(self, chosen: Array) -> "Expansion":
        return Expansion(*(field[np.ix_(*[chosen] * field.ndim)] for field in self))


def expand(
    hamiltonian: Words, generators: Sequence[Words], jacobian: Array, start: Array
) -> Expansion:
    """Expand for gates in this order, whose angles are ``jacobian @ x``."""
    image = _applied(hamiltonian, 0)
    turned = [_applied(generator, 0) for generator in generators]
    strings = {bits: k for k, bits in enumerate(dict.fromkeys(b for own in turned for b in own))}
    vectors = sparse.lil_array((len(strings), len(generators)), dtype=complex)
    for k, own in enumerate(turned):
        for bits, amplitude in own.items():
            vectors[strings[bits], k] = amplitude
    vectors = vectors.tocsr()
    between = np.array([[_element(hamiltonian, a, b) for b in strings] for a in strings], complex)
    onward = np.array([[_towards(image, g, bits) for bits in strings] for g in generators], complex)
    twice = (onward @ vectors).real
    twice = np.tril(twice) + np.tril(twice, -1).T
    between = between.reshape(len(strings), len(strings))
    hessian = 2 * (vectors.conj().T @ (between @ vectors)).real - 2 * twice
    slopes = -2 * np.array([_towards(image, generator, 0) for generator in generators]).imag
    moved = (vectors @ jacobian)[[bits != 0 for bits in strings]]
    flips = [{x for words in compress(generators, own) for x in words} for own in jacobian.T]
    qubits = [reduce(or_, own, 0) for own in flips]
    return Expansion(
        slopes @ jacobian,
        jacobian.T @ hessian @ jacobian,
        np.diag(hessian) @ jacobian**2,
        2 * np.linalg.norm(moved, axis=0),
        np.array([[bool(a & b) for a in qubits] for b in qubits]),
        _frozen(hamiltonian, flips, start, np.abs(jacobian).T @ np.abs(jacobian) > 0),
    )


def _element(words: Words, left: int, right: int) -> complex:
    return sum(-c if (z & right).bit_count() & 1 else c for z, c in words.get(left ^ right, ()))


def _applied(words: Words, bits: int) -> dict[int, complex]:
    amplitudes = {bits ^ x: _element(words, bits ^ x, bits) for x in words}
    return {string: amplitude for string, amplitude in amplitudes.items() if amplitude}


def _towards(image: dict[int, complex], words: Words, bits: int) -> complex:
    """Return ⟨image|words|bits⟩."""
    reached = (bits ^ x for x in words if bits ^ x in image)
    return sum(image[other].conjugate() * _element(words, other, bits) for other in reached)


def _frozen(hamiltonian: Words, flips: list[set[int]], start: Array, sharing: Array) -> Array:
    """Find the parameters at 0 whose words all break a Z word that H and the state conserve.

    Such a Z word exists for exactly those flips that are no sum of the flips of H and of the gates
    that turn. Conjugating by it negates that word's part of the slope, and changes nothing else.
    """
    basis: list[int] = []

    def reduced(mask: int) -> int:
        for known in basis:
            mask = min(mask, mask ^ known)
        return mask

    sizes = {x: max(abs(c) for _, c in own) for x, own in hamiltonian.items() if x}
    least = _NEGLIGIBLE * max(sizes.values(), default=0)
    frozen, pending = np.ones(len(flips), bool), [x for x, size in sizes.items() if size > least]
    while True:
        for mask in pending:
            if rest := reduced(mask):
                basis.append(rest)
        turning = ~frozen | (start != 0) | [not all(map(reduced, own)) for own in flips]
        thawed = frozen & (turning | sharing[turning].any(axis=0))
        if not thawed.any():
            return frozen
        frozen &= ~thawed
        pending = [mask for k in np.flatnonzero(thawed) for mask in flips[k]]


def free_step(expansion: Expansion) -> tuple[Array, Array]:
    """Predict the minimum, and the Hessian there.

    A plain Newton step overshoots where the curvature is small. As in the coupled electron pair
    approximation, each curvature rises by the energy that gates on the same qubits gain, which
    makes the step exact for one gate.
    """
    gradient, hessian, _, speeds, overlapping, _ = expansion
    speeds = np.where(speeds > 0, speeds, 1)
    size = max(np.abs(hessian).max(), np.abs(gradient).max()) or 1.0
    gained = overlapping @ np.abs(gradient / speeds)
    for _ in range(_ITERATIONS):
        raised = hessian + np.diag(gained * speeds**2 / 2)
        values, vectors = np.linalg.eigh(raised)
        step = -vectors @ (gradient @ vectors / np.maximum(np.abs(values), 1e-6 * size))
        wanted = overlapping @ np.abs(gradient * step / 2)
        gained += _MIXING * (np.minimum(wanted, 4 * gained) - gained)
    return 2 * np.arctan(step * speeds / 2) / speeds, raised
