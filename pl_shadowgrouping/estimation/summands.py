"""Sorting an observable's summands into Pauli words, and those measured in their eigenbasis."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.pauli import PauliSentence
from pennylane.typing import TensorLike

from ..paulis.eigenbases import Eigenfactor, NoEigenbasisError, eigenfactors
from ..paulis.operators import (
    ScaledSum,
    TooManyWordsError,
    any_traced,
    pauli_parts,
    scaled,
    sorted_wires,
    times,
)
from ..paulis.sums import IMAGINARY_TOLERANCE, tabulate
from ..paulis.table import PauliTable
from ..planning.cover import cover_missing
from ..planning.families import TermsToGroup
from ..support.versions import check_on_qubits

_SHORT = 256  # words, up to which the Pauli form of a summand is considered
_DIRECT_GAIN = 0.9  # in the predicted error, below which the short ones are measured directly
_SMALL_SUM = 4  # wires, up to which a sum within a product is diagonalised whole
_MAX_PRODUCTS = 4096  # that one product is multiplied out to, since each is diagonalised alone


@dataclass(frozen=True)
class Product:
    """A constant times operators, not all of which are Pauli words."""

    coeff: complex
    operands: Sequence[Operator]
    factors: Sequence[
        Eigenfactor
    ] = ()  # once it is diagonalised; `coeff` then includes their `scale`
    scale: float = 1.0

    def __mul__(self, scalar: complex) -> "Product":
        return replace(self, coeff=self.coeff * scalar)

    @property
    def operator(self) -> Operator:
        return qml.prod(*self.operands) if len(self.operands) > 1 else self.operands[0]


# A traced factor, or None for 1, times a constant operator.
ScaledProduct = tuple[TensorLike | None, Product]
ScaledSummand = tuple[TensorLike | None, PauliSentence | Product]
BothForms = tuple[list[ScaledSum], list[ScaledProduct]]


def sort_summands(operators: Sequence[Operator], may_be_direct: bool) -> list[list[ScaledSummand]]:
    """Return each operator as traced factors, or None, times Pauli sums or `Product`s."""
    if not may_be_direct or all(_is_pauli(operator) for operator in operators):
        return [pauli_parts(operator) for operator in operators]
    forms = [[_both_forms(*pair) for pair in _summands(operator)] for operator in operators]
    flat = [pair for own in forms for pair in own]
    if any(words and direct for words, direct in flat):
        errors = [_predicted_error(_chosen(flat, direct)) for direct in (False, True)]
        prefers_direct = errors[1] < _DIRECT_GAIN * errors[0]
    else:
        prefers_direct = True
    return [_chosen(own, prefers_direct) for own in forms]


def _is_pauli(operator: Operator) -> bool:
    return operator.pauli_rep is not None


def _summands(operator: Operator) -> list[ScaledSummand]:
    if _is_pauli(operator):
        return list(pauli_parts(operator))
    if isinstance(operator, qml.ops.LinearCombination):
        pairs = zip(*operator.terms(), strict=True)
        return [part for scalar, base in pairs for part in scaled(scalar, _summands(base))]
    if isinstance(operator, qml.ops.Sum):
        return [part for operand in operator.operands for part in _summands(operand)]
    if isinstance(operator, qml.ops.SProd):
        return scaled(operator.scalar, _summands(operator.base))
    return _products(operator)


def _products(operator: Operator) -> list[ScaledProduct]:
    """Take scalars out of a product, and multiply out the sums that are large or traced."""
    if isinstance(operator, qml.ops.SProd):
        return scaled(operator.scalar, _products(operator.base))
    if isinstance(operator, qml.ops.Prod):
        products: list[ScaledProduct] = [(None, Product(1, ()))]
        for operand in map(_products, operator.operands):
            if len(products) * len(operand) > _MAX_PRODUCTS:
                raise ValueError(
                    f"A product on {len(operator.wires)} wires multiplies out to more than "
                    f"{_MAX_PRODUCTS:,} summands. Write it with fewer, or with smaller sums."
                )
            products = [
                (times(f, g), Product(a.coeff * b.coeff, (*a.operands, *b.operands)))
                for f, a in products
                for g, b in operand
            ]
        return products
    if isinstance(operator, qml.ops.Sum) and (
        len(operator.wires) > _SMALL_SUM or any_traced(operator.data)
    ):
        if isinstance(operator, qml.ops.LinearCombination):
            pairs = zip(*operator.terms(), strict=True)
            return [part for scalar, base in pairs for part in scaled(scalar, _products(base))]
        return [part for operand in operator.operands for part in _products(operand)]
    check_on_qubits(operator)
    return [(None, Product(1, (operator,)))]


def _both_forms(factor: TensorLike | None, summand: PauliSentence | Product) -> BothForms:
    """Return a summand as Pauli sums and as a diagonalised product; at least one is there."""
    if isinstance(summand, PauliSentence):
        return [(factor, summand)], []
    operator, direct, problem = summand.operator, [], None
    is_real = abs(summand.coeff.imag) <= IMAGINARY_TOLERANCE * abs(summand.coeff)
    if is_real and not _is_pauli(operator) and not any_traced(operator.data):
        try:
            scale, factors = eigenfactors(summand.operands)
            direct = [
                (factor, Product(summand.coeff.real * scale, summand.operands, factors, scale))
            ]
        except NoEigenbasisError as error:
            problem = error
    try:
        parts = pauli_parts(operator, _SHORT) if direct else pauli_parts(operator)
    except TooManyWordsError as error:
        if problem:
            raise ValueError(f"{error} This one has no eigenbasis to use: {problem}.") from None
        if not direct:
            raise
        parts = []
    return [(times(factor, own), terms * summand.coeff) for own, terms in parts], direct


def _chosen(forms: Sequence[BothForms], prefers_direct: bool) -> list[ScaledSummand]:
    if prefers_direct:
        return [part for words, direct in forms for part in direct or words]
    return [part for words, direct in forms for part in words or direct]


def shared_circuits(products: Sequence[Product]) -> list[list[int]]:
    """Group the products that one circuit can read."""
    groups: list[list[int]] = []
    for index, product in enumerate(products):
        for group in groups:
            others = [factor for member in group for factor in products[member].factors]
            if all(own.agrees_with(other) for own in product.factors for other in others):
                group.append(index)
                break
        else:
            groups.append([index])
    return groups


def pauli_deviation(table: PauliTable) -> float:
    """Guess the error of one shot, from a quick cover whose families share the shots."""
    terms = TermsToGroup(table, full=False)
    families = cover_missing(terms, np.zeros(len(table)))
    return sum(float(np.linalg.norm(table.coeffs[family])) for family in families)


def _predicted_error(parts: list[ScaledSummand]) -> float:
    """Return the error of one shot in a random state, with traced factors counted as 1."""
    products = [summand for _, summand in parts if isinstance(summand, Product)]
    sizes = PauliSentence()
    for _, summand in parts:
        for word, value in summand.items() if isinstance(summand, PauliSentence) else ():
            sizes[word] += abs(complex(qml.math.toarray(value)))

    def variance(product: Product) -> float:
        square, mean = (
            np.prod([np.mean(f.eigenvalues**k) for f in product.factors]) for k in (2, 1)
        )
        return abs(product.coeff) ** 2 * max(square - mean**2, 0)

    direct = sum(np.sqrt(sum(variance(products[k]) for k in g)) for g in shared_circuits(products))
    return direct + pauli_deviation(tabulate([[sizes]], sorted_wires(sizes.wires)).table(0))
