"""Observables that are measured in their own eigenbasis, as products of tables of eigenvalues."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from ..support.bits import Array, pack
from .operators import sorted_wires
from .table import PauliTable

MAX_DIAGONALIZED_WIRES = 12  # unless the user gave the matrix itself
_TOLERANCE = 1e-7  # of the largest entry


class NoEigenbasisError(ValueError):
    """The operator cannot be diagonalised as it is."""


@dataclass(frozen=True, eq=False)
class Eigenfactor:
    """After the gates, the bits of the wires, first wire first, index the eigenvalues."""

    wires: tuple[Hashable, ...]
    gates: tuple[Operator, ...]
    eigenvalues: Array  # (2**wires,)

    def agrees_with(self, other: "Eigenfactor") -> bool:
        """Tell whether one circuit can read both."""
        if set(self.wires).isdisjoint(other.wires):
            return True
        return len(self.gates) == len(other.gates) and all(map(qml.equal, self.gates, other.gates))


@dataclass(frozen=True, eq=False)
class Eigenbasis:
    """Products of factors that one circuit reads. Each product is a term with values in [−1, 1]."""

    products: Sequence[Sequence[Eigenfactor]]

    @cached_property
    def wires(self) -> tuple[Hashable, ...]:
        return sorted_wires(wire for product in self.products for f in product for wire in f.wires)

    @cached_property
    def gates(self) -> list[Operator]:
        by_wires = {frozenset(f.wires): f.gates for p in self.products for f in p if f.gates}
        return [gate for gates in by_wires.values() for gate in gates]

    def table(self, coeffs: Array) -> PauliTable:
        """Stand in for each product by Z on its wires."""
        used = [{wire for factor in product for wire in factor.wires} for product in self.products]
        z = pack(np.array([[wire in own for wire in self.wires] for own in used]))
        return PauliTable(self.wires, 0 * z, z, coeffs)

    def values(self, bits: Array) -> Array:
        """Return the (rows, terms) values for (rows, wires) zeros and ones."""
        values = np.ones((len(bits), len(self.products)))
        for term, product in enumerate(self.products):
            for factor in product:
                columns = [self.wires.index(wire) for wire in reversed(factor.wires)]
                values[:, term] *= factor.eigenvalues[
                    bits[:, columns] @ 2 ** np.arange(len(columns))
                ]
        return values

    @cached_property
    def extremes(self) -> Array:
        """(terms, 2): limits below and above on each term."""

        def times(ends: Array, factor: Eigenfactor) -> Array:
            corners = np.outer(ends, factor.eigenvalues)
            return np.array([corners.min(), corners.max()])

        return np.array([reduce(times, product, np.ones(2)) for product in self.products])

    @cached_property
    def spreads(self) -> Array:
        """(terms,): a guess at the deviation of each term in one shot, for sharing a budget.

        A projector is rarely 1 in a random state, but users measure it where it is.
        """
        return np.diff(self.extremes, axis=1)[:, 0] / 4 + np.array(
            [np.prod([np.sqrt(np.mean(f.eigenvalues**2)) for f in p]) / 4 for p in self.products]
        )


def eigenfactors(operands: Sequence[Operator]) -> tuple[float, list[Eigenfactor]]:
    """Write a product of constant operators as a scale times factors of size at most 1."""
    factors = []
    for cluster in _clusters(operands):
        separate = [_factors(op) for op in cluster if len(cluster) == 1 or _is_projector(op)]
        if len(separate) < len(cluster):
            separate = [_factors(qml.prod(*cluster))]
        factors += [factor for part in separate for factor in part]
    sizes = [float(np.abs(factor.eigenvalues).max()) or 1.0 for factor in factors]
    pairs = zip(factors, sizes, strict=True)
    return float(np.prod(sizes)), [
        Eigenfactor(f.wires, f.gates, f.eigenvalues / s) for f, s in pairs
    ]


def _clusters(operands: Sequence[Operator]) -> list[list[Operator]]:
    """Group the operands that share wires, keeping their order."""
    labels = list(range(len(operands)))
    for later, right in enumerate(operands):
        for earlier, left in enumerate(operands[:later]):
            if not set(left.wires).isdisjoint(right.wires):
                old, new = labels[later], labels[earlier]
                labels = [new if label == old else label for label in labels]
    return [
        [op for op, own in zip(operands, labels, strict=True) if own == label]
        for label in dict.fromkeys(labels)
    ]


def _is_projector(operator: Operator) -> bool:
    return isinstance(operator, qml.ops.qubit.BasisStateProjector)


def _factors(operator: Operator) -> list[Eigenfactor]:
    wires = tuple(operator.wires)
    if _is_projector(operator):
        bits = np.asarray(operator.data[0], int)
        return [Eigenfactor((w,), (), np.eye(2)[bit]) for w, bit in zip(wires, bits, strict=True)]
    if isinstance(operator, qml.Identity):
        return []
    is_pauli = isinstance(operator, qml.X | qml.Y | qml.Z)
    has_matrix = operator.has_matrix or operator.has_sparse_matrix
    if is_pauli or isinstance(operator, qml.Projector) or not has_matrix:
        if not operator.has_diagonalizing_gates:
            raise NoEigenbasisError(f"{operator.name} has no matrix and no diagonalizing gates")
        gates = tuple(operator.diagonalizing_gates())
        eigenvalues = np.asarray(qml.math.toarray(operator.eigvals()))
        if not np.abs(eigenvalues.imag).max() <= _TOLERANCE * np.abs(eigenvalues).max():
            raise NoEigenbasisError(f"{operator.name} is not Hermitian, or not finite")
        return [Eigenfactor(wires, gates, eigenvalues.real)]
    if len(wires) > MAX_DIAGONALIZED_WIRES and not isinstance(operator, qml.Hermitian):
        raise NoEigenbasisError(f"at most {MAX_DIAGONALIZED_WIRES} wires are diagonalised together")
    matrix = operator.matrix() if operator.has_matrix else operator.sparse_matrix().toarray()
    matrix = np.asarray(qml.math.unwrap([matrix])[0])
    if not np.abs(matrix - matrix.conj().T).max() <= _TOLERANCE * np.abs(matrix).max():
        raise NoEigenbasisError(f"{operator.name} is not Hermitian, or not finite")
    if np.count_nonzero(matrix) == np.count_nonzero(matrix.diagonal()):
        return [Eigenfactor(wires, (), matrix.diagonal().real)]
    # Hermitian remembers its decompositions.
    hermitian = qml.Hermitian((matrix + matrix.conj().T) / 2, list(wires))
    return [
        Eigenfactor(wires, tuple(hermitian.diagonalizing_gates()), np.asarray(hermitian.eigvals()))
    ]
