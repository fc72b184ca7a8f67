"""Phase errors, which do not show on the twin's basis state but may be read off the channels."""

import numpy as np
import pennylane as qml
from pennylane.operation import Channel

from ...backends.transformed import gates_on_device
from ...circuits.energy import Energy
from ...circuits.gates import NEGLIGIBLE
from ...paulis.operators import known_value


def is_mostly_dephased(energy: Energy) -> bool:
    """Tell whether the channels of the circuit and of a noise model flip more phases than bits.

    Depolarising noise flips at least twice as many bits, and damping flips next to no phases.
    """
    excess = 0.0
    for gate in gates_on_device(energy):
        if isinstance(gate, Channel) and not any(map(qml.math.is_abstract, gate.data)):
            phases, bits = _error_chances(gate)
            excess += phases - bits - NEGLIGIBLE
    return excess > 0


def _error_chances(channel: Channel) -> tuple[float, float]:
    """Return the chance of an error that only changes phases, and of one that flips a bit."""
    diagonals = np.array([np.diagonal(known_value(k)) for k in channel.kraus_matrices()])
    keeps_bits = np.sum(np.mean(np.abs(diagonals) ** 2, axis=1))
    keeps_all = np.sum(np.abs(np.mean(diagonals, axis=1)) ** 2)
    return float(keeps_bits - keeps_all), float(1 - keeps_bits)
