"""Every private name of PennyLane that the package uses, and why. A test says which has moved.

Catalyst's and JAX's stand in workflow/qjit/private.py, and a plugin's beside its provider.
"""

import copy
import sys
from collections.abc import Hashable, Iterable, Sequence

import numpy as np
import pennylane as qml
from autograd.tracer import isbox
from pennylane.devices import Device
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Operator
from pennylane.transforms.core import BoundTransform, Transform
from pennylane.typing import Result, TensorLike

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
# JAX's classes for a value under forward and reverse differentiation, which it does not export.
DIFFERENTIATING_TRACERS = ("JVPTracer", "LinearizeTracer")
# A pipeline shows `qml.map_wires` under this name alone.
MAP_WIRES = "_map_wires_transform"


def output_structure(qnode: qml.QNode) -> object:
    """Return what the QNode's function returned when its last tape was built."""
    return qnode._qfunc_output


def in_structure(result: Result, structure: object, partitioned: bool) -> Result:
    """Nest results as a QNode does, which it offers only together with running them."""
    from pennylane.workflow.qnode import _to_qfunc_output_type

    return _to_qfunc_output_type(result, structure, partitioned)


def set_pipeline(qnode: qml.QNode, transforms: list[BoundTransform]) -> None:
    """Replace a QNode's transforms. Its public pipeline has no setter."""
    qnode._compile_pipeline = qml.CompilePipeline(transforms)


def unbound(transform: BoundTransform) -> Transform:
    """Return the transform without its arguments, which nothing public does."""
    return transform._transform


def expands_by_argnum(transform: Transform) -> bool:
    """Return the one argument of a transform that has no public attribute."""
    return transform._use_argnum_in_expand


def stream(device: Device) -> np.random.Generator:
    """Return a simulator's random numbers, so that its `seed` also decides the shots we draw."""
    return device._rng


def jax_key(device: Device) -> TensorLike | None:
    """Return the JAX key that seeds a device, if one does. `seed` cannot be read back."""
    return vars(device).get("_prng_seed", vars(device).get("_prng_key"))


def with_stream(device: Device, seed: TensorLike) -> Device:
    """Return a copy that draws from a NumPy stream. A device cannot be seeded anew."""
    copied = copy.copy(device)
    copied._prng_seed = copied._prng_key = None
    copied._rng = np.random.default_rng(seed)
    return copied


def with_wires(device: Device, wires: Iterable[Hashable]) -> Device:
    """Return a copy with these wires, which can else be given only to the constructor."""
    copied = copy.copy(device)
    copied._wires = qml.wires.Wires(wires)
    return copied


def takes_snapshots(device: Device) -> bool:
    """Tell whether `qml.snapshots` is listening, which it shows on the device alone."""
    return bool(getattr(getattr(device, "_debugger", None), "active", False))


def original_device(device: Device) -> Device:
    """Return the device to which transforms were applied. Their wrapper has no public way to it."""
    while "_original_device" in vars(device):
        device = device._original_device
    return device


def flattened(item: Operator | MeasurementProcess) -> tuple[Sequence[object], Hashable]:
    """Return one level of an item's contents. `qml.pytrees.flatten` would go through all."""
    return item._flatten()


def is_differentiated(value: object) -> bool:
    """Tell whether autograd or JAX is differentiating this value now. Torch may never do so.

    `qml.math.requires_grad` is also true of values that are only marked, or only compiled.
    """
    return bool(isbox(value)) or type(value).__name__ in DIFFERENTIATING_TRACERS


def is_compiled_program(value: object) -> bool:
    """Tell whether this is the result of `qml.qjit`, without importing Catalyst."""
    catalyst = sys.modules.get("catalyst")
    return catalyst is not None and isinstance(value, catalyst.QJIT)


class OpaqueExpectation(qml.measurements.ExpectationMP):
    """An expectation value with no operator, which pytrees carry along whole."""

    _shortname = "expval"

    def _flatten(self) -> tuple[tuple[()], "OpaqueExpectation"]:
        return (), self

    @classmethod
    def _unflatten(cls, data: tuple[()], metadata: "OpaqueExpectation") -> "OpaqueExpectation":
        return metadata
