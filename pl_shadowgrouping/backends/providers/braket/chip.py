"""What a Braket device publishes of itself: its qubits, its native gates and its debiasing."""

import math
from collections.abc import Callable, Mapping
from functools import partial

import pennylane as qml
from braket.aws import AwsDevice
from braket.pennylane_plugin import MS, GPi, GPi2, PRx
from braket.pennylane_plugin.translation import supported_operations
from pennylane.operation import Operator

from ..native_gates import NativeGateSet

_DEBIASING_SHOTS = 2500  # in each task, by Braket's developer guide, if the device does not say
_GATES: dict[str, tuple[str, Callable[..., Operator]]] = {
    "PRx": ("prx", PRx),
    "GPi": ("gpi", GPi),
    "GPi2": ("gpi2", GPi2),
    "RX": ("rx", qml.RX),
    "RZ": ("rz", qml.RZ),
    "CZ": ("cz", qml.CZ),
    "ISWAP": ("iswap", qml.ISWAP),
    "IsingZZ": ("zz", partial(qml.IsingZZ, math.pi / 2)),
    "IsingXX": ("xx", partial(qml.IsingXX, math.pi / 2)),
    "MS": ("xx", partial(MS, 0.0, 0.0)),
}


def native_gates(aws: AwsDevice) -> NativeGateSet:
    names = supported_operations(aws, verbatim=True)
    return NativeGateSet(names, dict(_GATES[name] for name in _GATES if name in names), _inverse)


def _inverse(gate: Operator) -> Operator:
    if isinstance(gate, PRx):  # the same pulse, about the opposite axis
        return PRx(gate.data[0], gate.data[1] + math.pi, gate.wires)
    return qml.adjoint(gate, lazy=False)


def connections(aws: AwsDevice) -> set[frozenset[int]]:
    """Return the pairs of qubits that share a gate. It is empty if all do."""
    connectivity = getattr(aws.properties.paradigm, "connectivity", None)
    graph = getattr(connectivity, "connectivityGraph", None)
    if not isinstance(graph, Mapping) or getattr(connectivity, "fullyConnected", False):
        return set()
    return {frozenset((int(a), int(b))) for a, others in graph.items() for b in others}


def first_qubit(aws: AwsDevice) -> int:
    """Return the number from which the chip counts its qubits. IQM's count from 1."""
    if "rigetti" in str(getattr(aws, "arn", "")):  # whose qubit 0 may be out of service
        return 0
    pairs = connections(aws)
    return 1 if pairs and not any(0 in pair for pair in pairs) else 0


def asks_for_debiasing(task_options: Mapping[str, object]) -> bool:
    """The SDK takes a dict or a schema, and turns the scheme in the dict into a list."""
    given = task_options.get("device_parameters")
    if isinstance(given, Mapping):
        return bool(given.get("errorMitigation"))
    return bool(getattr(given, "errorMitigation", None))


def least_debiased_shots(aws: AwsDevice) -> int:
    schemes = getattr(getattr(aws.properties, "provider", None), "errorMitigation", None) or {}
    return max((scheme.minimumShots for scheme in schemes.values()), default=_DEBIASING_SHOTS)


def price_of_a_shot(aws: AwsDevice) -> float | None:
    """In US dollars. A simulator is paid by the minute."""
    cost = getattr(aws.properties.service, "deviceCost", None)
    return cost.price if cost is not None and cost.unit == "shot" else None
