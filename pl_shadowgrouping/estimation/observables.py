"""A tape's expectation values as constant Pauli sums, and the traced factors that scale them."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pennylane as qml
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Operator
from pennylane.pauli import PauliSentence
from pennylane.typing import TensorLike
from scipy import sparse

from ..paulis.operators import ScaledSum, known_value, sorted_wires, times
from ..paulis.sums import IMAGINARY_TOLERANCE, PauliSums, tabulate
from ..paulis.table import PauliTable
from ..support.bits import Array
from .summands import Product, shared_circuits, sort_summands

# A traced factor counts as at least this fraction of the largest: its derivative needs its terms.
_LEAST_IMPORTANCE = 2.0**-6
_TRACED_TOLERANCE = 10 * IMAGINARY_TOLERANCE  # traced coefficients are often in single precision
# Of the largest coefficient of any operator: all that is left of one whose terms have cancelled.
_ROUNDING = 1e-14


def is_energy(measurement: MeasurementProcess) -> bool:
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
    """Observable k is the row ``spans[k].start`` plus the next rows times ``factors[k]``.

    If it `has_imaginary_row`, the last row of its span counts times i, and has no factor.
    """

    operators: Sequence[Operator]
    rows: PauliSums
    # For each circuit that reads eigenvalues: its products, and their (rows, products) weights.
    direct: list[tuple[list[Product], sparse.csr_array]]
    spans: list[slice]
    factors: list[TensorLike | None]  # a vector that starts with 1, or None if all is constant
    has_imaginary_row: list[bool]

    @classmethod
    def read(
        cls,
        operators: Sequence[Operator],
        wires: Sequence[Hashable],
        may_be_direct: bool,
        may_be_complex: bool = False,
    ) -> "Observables":
        """Tabulate the operators over their own wires and any others given."""
        rows: list[list[PauliSentence | Product]] = []
        spans, factors = [], []
        with qml.QueuingManager.stop_recording():
            sorted_parts = sort_summands(operators, may_be_direct)
        constants = [[terms for factor, terms in own if factor is None] for own in sorted_parts]
        imaginary = _are_complex(constants) if may_be_complex else [False] * len(operators)
        for parts, constant, is_complex in zip(sorted_parts, constants, imaginary, strict=True):
            traced, start = _real_parts([part for part in parts if part[0] is not None]), len(rows)
            rows.append(_real_summands(constant) if is_complex else constant)
            rows += [[terms] for _, terms in traced]
            if is_complex:
                rows.append(_imaginary_summands(constant))
            spans.append(slice(start, len(rows)))
            factors.append(_stack([f for f, _ in traced], may_be_complex) if traced else None)
        used = sorted_wires([*wires, *(wire for operator in operators for wire in operator.wires)])
        sums = tabulate([[s for s in row if not isinstance(s, Product)] for row in rows], used)
        return cls(operators, sums, _direct(rows), spans, factors, imaginary)

    @property
    def is_traced(self) -> bool:
        return any(factors is not None for factors in self.factors)

    @property
    def is_signed(self) -> bool:
        """Tell whether there is one Hamiltonian, with known coefficients."""
        return len(self.rows.offsets) == 1

    def importance(self, coeffs: sparse.csr_array) -> Array:
        """Return what each term matters to all observables, given its (rows, terms) weights."""
        scales = np.ones(len(self.rows.offsets))
        for span, factors in zip(self.spans, self.factors, strict=True):
            if factors is not None:
                scales[span.start : span.start + len(factors)] = _importance(factors)
        return np.sqrt(scales**2 @ coeffs**2)

    def planning_table(self) -> PauliTable:
        """Return the Hamiltonian itself, or else each term's importance."""
        rows = self.rows
        if self.is_signed:
            return rows.table(0)
        return PauliTable(rows.wires, rows.x, rows.z, self.importance(rows.coeffs))


def _are_complex(operators: list[list[PauliSentence | Product]]) -> list[bool]:
    """Tell which operators have an imaginary part that is more than a rounding error."""
    each = [[s for s in summands if isinstance(s, PauliSentence)] for summands in operators]
    if not _coefficients(*(sentence for sentences in each for sentence in sentences)).imag.any():
        return [False] * len(operators)
    sizes = np.zeros((len(operators), 2))  # the largest coefficient, and imaginary part
    for own, sentences in zip(sizes, each, strict=True):
        coeffs = [_coefficients(sentence) for sentence in sentences]
        own[0] = max((np.abs(part).max(initial=0) for part in coeffs), default=0)
        if any(part.imag.any() for part in coeffs):  # which may yet cancel between the sentences
            own[1] = np.abs(_coefficients(_added(sentences)).imag).max()
    largest, imaginary = sizes.T
    tolerances = np.maximum(IMAGINARY_TOLERANCE * largest, _ROUNDING * largest.max())
    return (imaginary > tolerances).tolist()  # NaN counts as real, for the later check to name


def _coefficients(*sentences: PauliSentence) -> Array:
    values = (value for sentence in sentences for value in sentence.values())
    numbers = [v if isinstance(v, int | float | complex) else known_value(v) for v in values]
    return np.array(numbers, complex)


def _added(sentences: list[PauliSentence]) -> PauliSentence:
    if len(sentences) == 1:
        return sentences[0]
    total = PauliSentence()
    for sentence in sentences:
        for word, coeff in zip(sentence, _coefficients(sentence).tolist(), strict=True):
            total[word] += coeff
    return total


def _real_summands(summands: list[PauliSentence | Product]) -> list[PauliSentence | Product]:
    """A `Product` is always Hermitian, with a real coefficient."""
    return [
        summand if isinstance(summand, Product) else _with(summand, _coefficients(summand).real)
        for summand in summands
    ]


def _imaginary_summands(summands: list[PauliSentence | Product]) -> list[PauliSentence | Product]:
    return [_with(s, _coefficients(s).imag) for s in summands if isinstance(s, PauliSentence)]


def _with(sentence: PauliSentence, coeffs: Array) -> PauliSentence:
    """Return the words with other coefficients, but for those that are rounding errors."""
    is_noise = np.abs(coeffs) <= _ROUNDING * np.abs(_coefficients(sentence))
    triples = zip(sentence, coeffs.tolist(), is_noise.tolist(), strict=True)
    return PauliSentence({word: coeff for word, coeff, noise in triples if not noise})


def _direct(
    rows: list[list[PauliSentence | Product]],
) -> list[tuple[list[Product], sparse.csr_array]]:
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


def _importance(factors: TensorLike) -> Array:
    values = known_value(factors)
    if values is None or not values[1:].any():
        return np.ones(len(factors))
    sizes = np.abs(values[1:]).astype(float)
    # Rounding to powers of two lets a training run reuse its plan.
    rounded = np.exp2(np.round(np.log2(np.maximum(sizes, _LEAST_IMPORTANCE * sizes.max()))))
    return np.append(1, rounded)


def _real_parts(parts: list[ScaledSum]) -> list[ScaledSum]:
    """Move complex constants into the factors, word by word, where they may cancel."""
    real, by_word = [], defaultdict(list)
    for factor, terms in parts:
        if isinstance(terms, Product) or not (
            _is_complex(factor) or any(complex(value).imag for value in terms.values())
        ):
            real.append((factor, terms))
            continue
        for word, value in terms.items():
            by_word[word].append(times(factor, complex(value)))
    return real + [(sum(values), PauliSentence({word: 1.0})) for word, values in by_word.items()]


def _is_complex(value: TensorLike) -> bool:
    return "complex" in qml.math.get_dtype_name(value)


def _stack(factors: list[TensorLike], may_be_complex: bool) -> TensorLike:
    stacked = qml.math.stack([qml.math.ones_like(qml.math.detach(factors[0])), *factors])
    values = known_value(stacked)
    if values is not None and not np.isfinite(values).all():
        raise ValueError(f"A coefficient is {values[~np.isfinite(values)][0]}. Make it finite.")
    if not _is_complex(stacked):
        return stacked
    sizes = qml.math.abs(qml.math.detach(stacked))
    imaginary = qml.math.abs(qml.math.imag(qml.math.detach(stacked)))
    wrong = imaginary > _TRACED_TOLERANCE * qml.math.max(sizes[1:])
    if may_be_complex and values is not None:
        if qml.math.any(wrong):
            return stacked
        # The imaginary part is 0 here, but its derivative need not be.
        return stacked - 1j * qml.math.imag(qml.math.detach(stacked))
    if values is not None and qml.math.any(wrong):
        raise ValueError(
            f"The operator is not Hermitian: a coefficient is {values[np.asarray(wrong)][0]}. "
            "Measure its Hermitian part, (H + qml.adjoint(H)) / 2, or get its complex value from "
            "sg.estimate(qnode), which dry_run takes too."
        )
    # Compiled code cannot raise, and NaN is better than a wrong energy.
    return qml.math.real(stacked) * qml.math.where(wrong, np.nan, 1.0)
