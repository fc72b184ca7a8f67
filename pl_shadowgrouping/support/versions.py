"""All that differs between the versions of PennyLane, and the JAX that none of them can use."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import Device
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from . import private
from .change_of_basis import OrderedChangeOpBasis

_FIRST_UNUSABLE_JAX = (0, 11)


def parameter_frequencies(operation: Operator) -> list[tuple[float, ...]]:
    """Return each parameter's frequencies. They are an attribute in 0.45, and then a function."""
    if hasattr(qml.gradients, "parameter_frequencies"):
        return qml.gradients.parameter_frequencies(operation)
    return operation.parameter_frequencies


def hyperparameters(operation: Operator) -> dict[str, Any]:
    """Return a gate's settings. After 0.45, some controlled gates leave their controls out."""
    settings = dict(operation.hyperparameters)
    if isinstance(operation, qml.ops.Controlled) and "control_values" not in settings:
        settings["control_wires"] = operation.control_wires
        settings["control_values"] = [bool(value) for value in operation.control_values]
        settings["work_wires"] = operation.work_wires
    return settings


def stored_form(item: Operator | MeasurementProcess) -> tuple[str, object]:
    """Return the class and the contents that 0.45 gives an item, by which checkpoints know it.

    A template that a later version holds otherwise keeps its new form, so its circuits run again.
    """
    name = item.name if isinstance(item, OrderedChangeOpBasis) else type(item).__qualname__
    if not hasattr(item, "dynamic_argnames"):
        return name, private.flattened(item)
    if name == "Adjoint2":
        return "AdjointOperation", ((item.base,), ())
    if name == "Pow2":
        return "PowOperation", ((item.base,), (item.z,))
    if name in ("ControlledOp2", "MultiControlledX"):
        rest = (tuple(map(bool, item.control_values)), item.work_wires, item.work_wire_type)
        if name == "MultiControlledX":
            return name, ((), (item.wires, *rest))
        return "ControlledOp", ((item.base,), (item.control_wires, *rest))
    if name == "BasisState":
        return name, ((np.asarray(item.data[0], int),), (item.wires,))
    if tuple(item.wire_argnames) != ("wires",) or item.hybrid_argnames:
        return name, private.flattened(item)
    settings = tuple(pair for pair in item.hyperparameters.items() if pair[0] != "unitary_check")
    if isinstance(item, qml.ops.Controlled) and not settings:
        return name, (item.data, (item.wires,))
    return name, (item.data, (item.wires, settings))


def tracked_specs(tape: QuantumScript) -> dict[str, object]:
    """Return what a simulator tells a tracker of a circuit. Only 0.45 has "errors"."""
    specs = tape.specs
    return {name: specs[name] for name in ("resources", "errors") if name in specs}


def gate_counts(resources: "qml.resource.SpecsResources") -> dict[str, int]:
    """Return how often each gate occurs, from the resources that `qml.specs` gives."""
    return resources.gate_types if hasattr(resources, "gate_types") else resources.counts


def check_on_qubits(thing: Operator | Device) -> None:
    """Refuse a device or an observable of qutrits, which PennyLane has up to 0.45."""
    if "qutrit" in f"{thing.name} {type(thing).__module__.partition('pennylane.')[2]}".lower():
        raise ValueError(
            f"{thing.name} works on qutrits, but ShadowGrouping measures Pauli words of qubits. "
            "Use qubits, as on default.qubit, or plain PennyLane."
        )


@contextmanager
def explaining_new_jax() -> Iterator[None]:
    """Name the cause when PennyLane, on meeting a JAX value, misses a function of JAX.

    PennyLane imports JAX wherever it is installed, so its version alone is no reason to refuse.
    """
    try:
        yield
    except (AttributeError, ImportError) as error:
        jax = sys.modules.get("jax")
        if jax is None or jax.__version_info__ < _FIRST_UNUSABLE_JAX or "'jax." not in str(error):
            raise
        raise ImportError(
            f"JAX {jax.__version__} is too new for PennyLane {qml.__version__}, which calls "
            "functions that JAX 0.11 removed. Run pip install 'jax<0.11', or use NumPy arrays "
            "and qml.grad."
        ) from None
