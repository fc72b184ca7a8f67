"""Telling a device transform that only rewrites gates from one that changes what they do."""

from collections.abc import Sequence

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from pennylane.transforms.core import BoundTransform

_MAX_WIRES = 6
_COMPILING = (
    "pennylane.transforms.optimization",
    "pennylane.transforms.compile",
    "pennylane.transforms.decompos",
    "pennylane.devices.",
)


def only_compiles(transforms: Sequence[BoundTransform]) -> bool:
    """Tell whether all are PennyLane's own ways to write the same gates."""
    return all(t.tape_transform.__module__.startswith(_COMPILING) for t in transforms)


@qml.QueuingManager.stop_recording()
def only_rewrites(
    transforms: Sequence[BoundTransform], circuit: QuantumScript, variants: Sequence[Operator]
) -> bool:
    """Tell whether each gate of the circuit, and each shifted variant, keeps its matrix."""
    if only_compiles(transforms):
        return True
    pipeline = qml.CompilePipeline(list(transforms))

    def rewritten(operations: Sequence[Operator]) -> list[Operator]:
        return pipeline([circuit.copy(operations=list(operations))])[0][0].operations

    each = []
    for gate in [*circuit.operations, *variants]:
        each.append(rewritten([gate]))
        if not _are_equal(each[-1], gate):
            return False
    in_turn = [piece for pieces in each[: len(circuit.operations)] for piece in pieces]
    whole = rewritten(circuit.operations)
    return len(whole) == len(in_turn) and all(map(qml.equal, whole, in_turn))


def _are_equal(pieces: list[Operator], gate: Operator) -> bool:
    if len(pieces) == 1 and (pieces[0] is gate or qml.equal(pieces[0], gate, rtol=0, atol=0)):
        return True
    wires = gate.wires
    if len(wires) > _MAX_WIRES or not all(
        g.has_matrix and wires.contains_wires(g.wires) and not g.batch_size for g in [gate, *pieces]
    ):
        return False
    product = qml.matrix(QuantumScript([qml.Identity(wires), *pieces]), wire_order=wires)
    return bool(abs(np.vdot(product, gate.matrix())) > 2 ** len(wires) * (1 - 1e-14))
