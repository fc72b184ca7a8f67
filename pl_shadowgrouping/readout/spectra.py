"""Outcomes of observables that are measured in their own eigenbasis."""

from dataclasses import dataclass

import numpy as np

from ..paulis.eigenbases import Eigenbasis
from ..support.bits import Array, unpack
from .incidence import Incidence
from .outcomes import Outcomes

_ENUMERATED_QUBITS = 14


@dataclass(frozen=True, eq=False, kw_only=True)
class SpectralIncidence(Incidence):
    """Every setting reads all wires in Z, and each term's value is looked up in its eigenvalues."""

    basis: Eigenbasis

    @classmethod
    def of(cls, basis: Eigenbasis) -> "SpectralIncidence":
        size = len(basis.products)
        ones = np.ones(size, np.int8)
        return cls(np.array([0, size]), np.arange(size), basis.table(ones).z, ones, basis=basis)

    @property
    def is_parity(self) -> bool:
        return False

    def ranges(self, weights: Array, shots: Array) -> tuple[Array, Array]:
        qubits, by_setting = len(self.basis.wires), weights.reshape(len(shots), -1)
        if qubits <= _ENUMERATED_QUBITS:
            every = unpack(np.arange(2**qubits, dtype=np.uint64)[:, None], qubits)
            values = by_setting @ self.basis.values(every).T
            return values.min(axis=1), values.max(axis=1)
        ends = by_setting[:, :, None] * self.basis.extremes
        return ends.min(axis=2).sum(axis=1), ends.max(axis=2).sum(axis=1)

    def _evaluate(
        self, outcomes: Outcomes, weights: Array, slopes: Array | None = None
    ) -> tuple[Array, Array]:
        values = self.basis.values(unpack(outcomes.bits, len(self.basis.wires)))
        by_setting = weights.reshape(-1, values.shape[1])
        sums = np.zeros_like(by_setting)
        np.add.at(sums, outcomes.settings, values * outcomes.counts[:, None])
        return sums.ravel(), (values * by_setting[outcomes.settings]).sum(axis=1)
