"""A provider whose compiler decides on which physical qubit each wire is read."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence

from pennylane.devices import ExecutionConfig

from ..readout.circuits import Circuit
from .provider import Provider


class RoutingProvider(Provider, ABC):
    """A circuit's result is its counts and the qubit behind each bit, if it has a calibration."""

    @property
    def routes(self) -> bool:
        return True

    @abstractmethod
    def spare_qubits(self, qubits: Sequence[int]) -> list[int]:
        """Return the other qubits that a circuit on these is likely to be read on."""

    @abstractmethod
    def reached(self, circuits: Sequence[Circuit], config: ExecutionConfig) -> list[int]:
        """Return qubits on which all can be read with no gate more, the first one's first."""

    @abstractmethod
    def pin(self, wires: Sequence[Hashable]) -> None:
        """Take these wires too, and read each circuit on exactly the qubits that `prepare` gets."""
