"""Transforms that are attached to a device, such as a noise model.

They must see the circuit and its `expval` as they would without us, and not our readout gates. So
they move up, ahead of the planning, and the circuits run on the device without them.
"""

from collections.abc import Callable
from typing import Any

import pennylane as qml

from ..support import private


def name_of(transform: Any) -> str:
    return getattr(transform.tape_transform, "__name__", "")


def untransformed(device: Any) -> Any:
    """Return a view of the device without its transforms, with the same tracker and stream."""
    original = private.original_device(device)
    if original is device:
        return device
    view = object.__new__(type(original))
    view.__dict__ = vars(device)
    return view


def _needs_expval(transform: Any) -> bool:
    """Tell whether this adds readout noise that counts would escape."""
    if name_of(transform) != "add_noise":
        return False
    model = transform.args[0] if transform.args else transform.kwargs["noise_model"]
    with qml.QueuingManager.stop_recording():
        expval, counts = qml.expval(qml.Z(0)), qml.counts(wires=0)
        return any(condition(expval) and not condition(counts) for condition in model.meas_map)


def own_pipeline(device: Any, config: Any) -> Any:
    """Return the preprocessing of an untransformed device, less what has moved up."""
    pipeline = device.preprocess_transforms(config)
    return qml.CompilePipeline(
        [transform for transform in pipeline if not _needs_expval(transform)]
    )


def preprocessing(device: Any, config: Any) -> list[Any]:
    """Return the device's transforms, but for that which makes each shot a circuit of its own."""
    return [t for t in device.preprocess_transforms(config) if name_of(t) != "dynamic_one_shot"]


def moved_up(device: Any, config: Callable[[], Any]) -> list[Any]:
    """Return the attached transforms, after the preprocessing that comes before them."""
    attached = private.original_device(device) is not device
    if not attached and type(device).__module__.startswith(("pennylane.", "pennylane_")):
        return []
    transforms = preprocessing(device, config())
    last = max(
        (k + 1 for k, transform in enumerate(transforms) if _needs_expval(transform)), default=0
    )
    return transforms if attached else transforms[:last]
