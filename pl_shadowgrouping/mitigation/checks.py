"""What no method of mitigation can measure."""

from collections.abc import Sequence

from pennylane.operation import Channel

from ..circuits.energy import Energy
from ..gradients.experiments import Slot


def check_measurable(energy: Energy, slots: Sequence[Slot] | None) -> None:
    if not energy.planner.has_pauli_terms:
        raise ValueError("mitigation= takes sums of Pauli words. Use qml.pauli_decompose.")
    for gate, _ in slots or ():
        if isinstance(channel := energy.operations[gate], Channel):
            raise ValueError(
                f"mitigation= removes {channel.name} as noise, so it gives no derivative by its "
                "strength. Make that a constant, or pass mitigation=None."
            )
