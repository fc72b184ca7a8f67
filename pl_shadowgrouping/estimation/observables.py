"""A tape's expectation values as constant Pauli sums, and the traced factors that scale them."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.pauli import PauliSentence
from scipy import sparse

from ..paulis.operators import Part, known_value, sorted_wires
from ..paulis.sums import IMAGINARY_TOLERANCE, PauliSums, tabulate
from ..paulis.table import PauliTable
from ..support.bits import Array
from .summands import Product, shared_circuits, sort_summands

# A traced factor counts as at least this fraction of the largest: its derivative needs its terms.
_LEAST_IMPORTANCE = 2.0**-6


def is_energy(measurement: Any) -> bool:
    """Tell whether the transform takes this measurement over."""
    if type(measurement) is not qml.measurements.ExpectationMP:
        return False
    if measurement.obs is None and not measurement.wires:
        raise ValueError(
            "qml.expval has no operator. ShotAdaptiveOptimizer's term sampling causes this: it "
            "gives out shots itself, so use it without shadow_grouping."
        )
    return measurement.obs is not None


@dataclass(frozen=True, eq=False)
class Observables:
    """Observable k is the row ``spans[k].start`` plus the next rows times ``factors[k]``."""

    operators: Sequence[Any]
    rows: PauliSums
    # For each circuit that reads eigenvalues: its products, and their (rows, products) weights.
    direct: list[tuple[list[Product], sparse.csr_array]]
    spans: list[slice]
    factors: list[Any]  # a vector that starts with 1, or None for a constant observable

    @classmethod
    def read(
        cls, operators: Sequence[Any], wires: Sequence[Hashable], may_be_direct: bool
    ) -> "Observables":
        """Tabulate the operators over their own wires and any others given."""
        rows: list[list[Any]] = []
        spans, factors = [], []
        with qml.QueuingManager.stop_recording():
            sorted_parts = sort_summands(operators, may_be_direct)
        for parts in sorted_parts:
            traced = _real_parts([part for part in parts if part[0] is not None])
            spans.append(slice(len(rows), len(rows) + 1 + len(traced)))
            rows += [[terms for factor, terms in parts if factor is None]]
            rows += [[terms] for _, terms in traced]
            factors.append(_stack([factor for factor, _ in traced]) if traced else None)
        used = sorted_wires([*wires, *(wire for operator in operators for wire in operator.wires)])
        sums = tabulate([[s for s in row if not isinstance(s, Product)] for row in rows], used)
        return cls(operators, sums, _direct(rows), spans, factors)

    @property
    def is_traced(self) -> bool:
        return any(factors is not None for factors in self.factors)

    @property
    def is_signed(self) -> bool:
        """Tell whether there is one Hamiltonian, with known coefficients."""
        return len(self.rows.offsets) == 1

    def importance(self, coeffs: sparse.csr_array) -> Array:
        """Return what each term matters to all observables, given its (rows, terms) weights."""
        scales = np.concatenate([_importance(factors) for factors in self.factors])
        return np.sqrt(scales**2 @ coeffs**2)

    def planning_table(self) -> PauliTable:
        """Return the Hamiltonian itself, or else each term's importance."""
        rows = self.rows
        if self.is_signed:
            return rows.table(0)
        return PauliTable(rows.wires, rows.x, rows.z, self.importance(rows.coeffs))


def _direct(rows: list[list[Any]]) -> list[tuple[list[Product], sparse.csr_array]]:
    found = [
        (k, s) for k, row in enumerate(rows) for s in row if isinstance(s, Product) and s.coeff
    ]
    for _, product in found:
        if not np.isfinite(product.coeff):
            raise ValueError(f"A coefficient is {product.coeff}. Make it a finite number.")
    circuits = []
    for group in shared_circuits([product for _, product in found]):
        owners, products = zip(*(found[index] for index in group), strict=True)
        entries = ([product.coeff.real for product in products], (owners, range(len(group))))
        circuits.append((list(products), sparse.csr_array(entries, shape=(len(rows), len(group)))))
    return circuits


def _importance(factors: Any) -> Array:
    if factors is None:
        return np.ones(1)
    values = known_value(factors)
    if values is None or not values[1:].any():
        return np.ones(len(factors))
    sizes = np.abs(values[1:].astype(float))
    # Rounding to powers of two lets a training run reuse its plan.
    rounded = np.exp2(np.round(np.log2(np.maximum(sizes, _LEAST_IMPORTANCE * sizes.max()))))
    return np.append(1, rounded)


def _real_parts(parts: list[Part]) -> list[Part]:
    """Move complex constants into the factors, word by word, where they may cancel."""
    real, by_word = [], defaultdict(list)
    for factor, terms in parts:
        if isinstance(terms, Product) or not (
            _is_complex(factor) or any(complex(value).imag for value in terms.values())
        ):
            real.append((factor, terms))
            continue
        for word, value in terms.items():
            by_word[word].append(factor * complex(value))
    return real + [(sum(values), PauliSentence({word: 1.0})) for word, values in by_word.items()]


def _is_complex(value: Any) -> bool:
    return "complex" in qml.math.get_dtype_name(value)


def _stack(factors: list[Any]) -> Any:
    stacked = qml.math.stack([qml.math.ones_like(qml.math.detach(factors[0])), *factors])
    values = known_value(stacked)
    if values is not None and not np.isfinite(values).all():
        raise ValueError(f"A coefficient is {values[~np.isfinite(values)][0]}. Make it finite.")
    if not _is_complex(stacked):
        return stacked
    sizes = qml.math.abs(qml.math.detach(stacked))
    imaginary = qml.math.abs(qml.math.imag(qml.math.detach(stacked)))
    wrong = imaginary > 10 * IMAGINARY_TOLERANCE * qml.math.max(sizes[1:])
    if values is not None and qml.math.any(wrong):
        raise ValueError(
            f"The operator is not Hermitian: a coefficient is {values[np.asarray(wrong)][0]}. "
            "Measure its Hermitian part, (H + qml.adjoint(H)) / 2."
        )
    # Compiled code cannot raise, and NaN is better than a wrong energy.
    return qml.math.real(stacked) * qml.math.where(wrong, np.nan, 1.0)
