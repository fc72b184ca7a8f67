"""Small ansätze, each with a quick exact model."""

from functools import cache

import pennylane as qml

from benchmarks import landscapes


@cache
def hydrogen_chain(atoms, distance):
    with qml.QueuingManager.stop_recording():
        return landscapes.molecule(["H"] * atoms, [[0, 0, distance * k] for k in range(atoms)])
