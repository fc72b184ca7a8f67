"""What is known of the state, as a model of the terms' means and covariances."""

from abc import ABC, abstractmethod
from collections.abc import Hashable

import numpy as np
import pennylane as qml

from ...paulis.states import CheckedState
from ...paulis.table import PauliTable, digest
from ...statistics.estimate import Estimate
from ...statistics.run import Run
from ...support.bits import Array, count_ones, pack
from .basis_states import likely_flips, odd_sums, signs

_FLIP_PROBABILITY = 0.001  # of each single bit
_SIGNIFICANCE = 3  # standard errors, below which a measured figure counts as 0
_DENSE_WORK = 10**8  # amplitudes × terms
_DENSE_HITS = 1000  # of every term; see `EstimateReference.is_dense`
_SCRAMBLED = (0.02, 0.05, 0.12, 0.3, 0.6)  # the shares of noise that plans are made for
_LEAST_DECAY = 1e-3  # of a mean under one pattern of flips, so that it has a logarithm
_NO_HITS = 1e-3  # in place of 0, which gives a word that was not measured a vast variance


class Reference(ABC):
    key: bytes  # equal for references of equal content
    ridge = 0.01  # added to each variance, since the reference is not the state itself
    effort = 1  # on the least squares, which a small ridge makes harder to solve
    shows_noise = False  # whether its figures are those of the noisy state
    scrambled = 0.0  # the share of the state that noise has made random

    @abstractmethod
    def moments(self, table: PauliTable, x: Array, z: Array) -> tuple[Array, Array]:
        """Return the mean of each Pauli word, and the variance of that figure."""

    @abstractmethod
    def strings(self, table: PauliTable) -> tuple[Array, Array]:
        """Return packed basis states and their probabilities. What these lack of 1 is unknown."""

    def is_dense(self, table: PauliTable) -> bool:
        """Tell whether to correlate terms that flip different qubits, too."""
        return False

    def covariances(self, table: PauliTable, left: Array, right: Array) -> Array:
        """Return the covariances of pairs of commuting terms."""
        means, errors = self.moments(table, table.x, table.z)
        means = _significant(means, errors)
        x, z, product_signs = table.products(left, right)
        products, noise = self.moments(table, x, z)
        raw = product_signs * products - means[left] * means[right]
        noise += errors[left] * means[right] ** 2 + errors[right] * means[left] ** 2
        apart = np.where(x.any(axis=1), _significant(raw, noise), raw)
        return np.where(left == right, 1 - means[left] ** 2, apart)


def _significant(values: Array, variances: Array) -> Array:
    return np.where(values**2 > _SIGNIFICANCE**2 * variances, values, 0)


class BitsReference(Reference):
    """A packed basis state, in which single bits and the Hamiltonian's patterns flip at random."""

    def __init__(self, ones: Array) -> None:
        self.ones = ones
        self.key = digest("bits", ones)

    def moments(self, table: PauliTable, x: Array, z: Array) -> tuple[Array, Array]:
        diagonal, means = ~x.any(axis=1), np.zeros(len(x))
        z = z[diagonal]
        patterns, probabilities = likely_flips(table, self.ones)
        decay = np.exp(
            odd_sums(z, patterns, np.log(np.maximum(1 - 2 * probabilities, _LEAST_DECAY)))
        )
        decay *= (1 - 2 * _FLIP_PROBABILITY) ** count_ones(z)
        means[diagonal] = signs(z, self.ones) * decay
        return means, np.zeros(len(x))

    def strings(self, table: PauliTable) -> tuple[Array, Array]:
        patterns, chances = likely_flips(table, self.ones)
        chances = np.minimum(chances, 0.5)
        odds = np.append(1, chances / (1 - chances))
        return np.vstack([self.ones, self.ones ^ patterns]), odds * np.prod(1 - chances)


class StateReference(Reference):
    """A state vector or a density matrix."""

    def __init__(self, array: Array, qubits: int) -> None:
        self._state = CheckedState(array, qubits, "reference")
        self.key, self.shows_noise = digest("state", array), array.ndim == 2
        if len(self._state.support) > 1:  # a single basis state is a guess, as bits are
            self.ridge, self.effort = 0.001, 4

    def moments(self, table: PauliTable, x: Array, z: Array) -> tuple[Array, Array]:
        return self._state.expectations(x, z), np.zeros(len(x))

    def strings(self, table: PauliTable) -> tuple[Array, Array]:
        return self._state.support.astype(np.uint64)[:, None], self._state.probabilities

    def is_dense(self, table: PauliTable) -> bool:
        return len(self._state.support) * len(table) <= _DENSE_WORK


class EstimateReference(Reference):
    """The outcomes of an earlier run."""

    ridge, shows_noise = 0.002, True

    def __init__(self, run: Run) -> None:
        self._run = run
        outcomes = run.outcomes
        self.key = digest(run.estimator.settings, outcomes.settings, outcomes.bits, outcomes.counts)

    def moments(self, table: PauliTable, x: Array, z: Array) -> tuple[Array, Array]:
        sums, hits = self._run.tally(x, z)
        # Laplace's rule: a word that always gave +1 may yet give −1.
        means = sums / (hits + 2)
        return means, (1 - means**2) / (hits + _NO_HITS)

    def strings(self, table: PauliTable) -> tuple[Array, Array]:
        in_z = np.array([set(s.label) == {"Z"} for s in self._run.estimator.settings], bool)
        seen = self._run.outcomes.select(in_z[self._run.outcomes.settings])
        # Good and Turing: as much is unseen as was seen once.
        unseen = np.sum(seen.counts == 1) + 1
        return seen.bits, seen.counts / (seen.counts.sum() + unseen)

    def is_dense(self, table: PauliTable) -> bool:
        # With fewer hits, the noise in these many small covariances costs more than they gain.
        return bool((self._run.estimator.hits >= _DENSE_HITS).all())


class ShiftedReference(Reference):
    """An even mixture of a reference and the same with some bits flipped."""

    def __init__(self, base: Reference, flips: Array) -> None:
        self._base, self._flips = base, flips
        self.key, self.ridge = digest(base.key, flips), max(base.ridge, Reference.ridge)
        self.scrambled = base.scrambled

    def moments(self, table: PauliTable, x: Array, z: Array) -> tuple[Array, Array]:
        means, errors = self._base.moments(table, x, z)
        return np.where(signs(z, self._flips) > 0, means, 0), errors

    def strings(self, table: PauliTable) -> tuple[Array, Array]:
        strings, probabilities = self._base.strings(table)
        return np.vstack([strings, strings ^ self._flips]), np.tile(probabilities, 2) / 2


class _NoisyReference(Reference):
    """A reference of which a known share is scrambled. Its `strings` are those of the rest."""

    def __init__(self, base: Reference, scrambled: float) -> None:
        self._base, self.scrambled, self.key = base, scrambled, digest(base.key, scrambled)
        self.ridge, self.effort = base.ridge, base.effort

    def moments(self, table: PauliTable, x: Array, z: Array) -> tuple[Array, Array]:
        means, errors = self._base.moments(table, x, z)
        return means * (1 if self._base.shows_noise else 1 - self.scrambled), errors

    def strings(self, table: PauliTable) -> tuple[Array, Array]:
        return self._base.strings(table)

    def is_dense(self, table: PauliTable) -> bool:
        return self._base.is_dense(table)


def scrambled_share(leakage: float | None) -> float:
    """Return the nearest of a few shares, so that plans are reused. The optimum is flat."""
    if leakage is None or not leakage > _SCRAMBLED[0] / 2:  # NaN if no circuit showed it
        return 0.0
    return min(_SCRAMBLED, key=lambda share: abs(np.log(share / leakage)))


def with_noise(reference: Reference, leakage: float) -> Reference:
    """Allow for the noise that makes this share of shots leave a sector."""
    share = scrambled_share(leakage)
    return _NoisyReference(reference, share) if share and not reference.scrambled else reference


def parse_reference(reference: object, wires: tuple[Hashable, ...]) -> Reference:
    """Read the `reference` option for a Hamiltonian on these wires."""
    if isinstance(reference, Reference):
        return reference
    if isinstance(reference, Estimate):
        return EstimateReference(_run_of(reference, wires))
    qubits = len(wires)
    remedy = (
        f"Pass {qubits} bits, one for each of the Hamiltonian's sorted wires, a state vector of "
        f"2**{qubits} amplitudes, or an earlier Estimate."
    )
    try:
        plain = list(map(int, reference)) if isinstance(reference, str) else reference
        array = np.asarray(qml.math.unwrap([plain])[0], complex)
    except (TypeError, ValueError):
        raise TypeError(
            f"reference={reference!r:.60} is not an array of numbers. {remedy}"
        ) from None
    if array.shape == (qubits,):
        if not np.isin(array, (0, 1)).all():
            raise ValueError(f"reference={reference!r:.60} is not all zeros and ones. {remedy}")
        return BitsReference(pack(array.real[None])[0])
    if array.shape in ((2**qubits,), (2**qubits, 2**qubits)):
        return StateReference(array, qubits)
    raise ValueError(f"reference={reference!r:.60} has shape {array.shape}. {remedy}")


def _run_of(estimate: Estimate, wires: tuple[Hashable, ...]) -> Run:
    if estimate._run is None:
        raise ValueError(
            f"reference={estimate!r:.60} does not hold the outcomes of one state. Pass the "
            "Estimate of a single energy, not of a gradient, a batch or a mitigated value."
        )
    if estimate._run.estimator.table.wires != wires:
        raise ValueError(
            f"reference was measured on wires {list(estimate._run.estimator.table.wires)}, but the "
            f"Hamiltonian has wires {list(wires)}. Pass an Estimate on the same wires."
        )
    return estimate._run
