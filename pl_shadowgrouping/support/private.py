"""Every private name of PennyLane that the package uses. A test says which one has moved."""

import copy
from typing import Any

import numpy as np
import pennylane as qml

# For each kind of object, the attributes that the functions below rely on.
NAMES = {
    "workflow.qnode": ("_to_qfunc_output_type",),
    "a QNode that was called": ("_qfunc_output", "_compile_pipeline"),
    "default.qubit": ("_rng", "_prng_seed", "_prng_key", "_debugger", "_wires"),
    "default.mixed": ("_rng", "_prng_key"),
    "lightning.qubit": ("_rng",),
    "a transformed device": ("_original_device",),
    "an operator": ("_flatten",),
    "a measurement": ("_flatten", "_unflatten", "_shortname"),
    "a transform": ("_use_argnum_in_expand",),
    "a bound transform": ("_transform",),
}


def output_structure(qnode: qml.QNode) -> Any:
    """Return what the QNode's function returned when its last tape was built."""
    return qnode._qfunc_output


def in_structure(result: Any, structure: Any, partitioned: bool) -> Any:
    from pennylane.workflow.qnode import _to_qfunc_output_type

    return _to_qfunc_output_type(result, structure, partitioned)


def set_pipeline(qnode: qml.QNode, transforms: list[Any]) -> None:
    qnode._compile_pipeline = qml.CompilePipeline(transforms)


def unbound(transform: Any) -> Any:
    return transform._transform


def expands_by_argnum(transform: Any) -> bool:
    return transform._use_argnum_in_expand


def stream(device: Any) -> np.random.Generator:
    return device._rng


def jax_key(device: Any) -> Any:
    """Return the JAX key that seeds a device, if one does."""
    return vars(device).get("_prng_seed", vars(device).get("_prng_key"))


def with_stream(device: Any, seed: Any) -> Any:
    """Return a twin that draws from a NumPy stream in place of its JAX key."""
    twin = copy.copy(device)
    twin._prng_seed = twin._prng_key = None
    twin._rng = np.random.default_rng(seed)
    return twin


def with_wires(device: Any, wires: Any) -> Any:
    twin = copy.copy(device)
    twin._wires = qml.wires.Wires(wires)
    return twin


def takes_snapshots(device: Any) -> bool:
    return bool(getattr(getattr(device, "_debugger", None), "active", False))


def original_device(device: Any) -> Any:
    """Return the device to which transforms were applied, or else this one."""
    while "_original_device" in vars(device):
        device = device._original_device
    return device


def flattened(operator: Any) -> Any:
    """Return all that is needed to build an operator or a measurement again."""
    return operator._flatten()


class OpaqueExpectation(qml.measurements.ExpectationMP):
    """An expectation value with no operator, which pytrees carry along whole."""

    _shortname = "expval"

    def _flatten(self) -> tuple[tuple[()], "OpaqueExpectation"]:
        return (), self

    @classmethod
    def _unflatten(cls, data: Any, metadata: "OpaqueExpectation") -> "OpaqueExpectation":
        return metadata
