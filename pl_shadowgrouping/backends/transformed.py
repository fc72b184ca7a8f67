"""Transforms that are attached to a device, such as a noise model.

They must see the circuit and its `expval` as they would without us, and not our readout gates. So
they are applied to each state before its settings, and the circuits run on the device without them.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import pennylane as qml
from pennylane.tape import QuantumScript

from ..circuits.energy import Experiment
from ..support import private

DECOMPOSING = ("defer_measurements", "decompose", "legacy_device_expand_fn")


class Attached(NamedTuple):
    """A device's transforms, each list after the decomposition that the device does first."""

    ahead: tuple[Any, ...] = ()  # change the measurements, so they must come before the planning
    below: tuple[
        Any, ...
    ] = ()  # change gates only, and run below the gradient as they do without us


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


def own_pipeline(device: Any, config: Any) -> Any:
    """Return the preprocessing of an untransformed device, less what counts as attached."""
    pipeline = device.preprocess_transforms(config)
    return qml.CompilePipeline(
        [transform for transform in pipeline if not _needs_expval(transform)]
    )


def attached_to(device: Any, config: Callable[[], Any]) -> Attached:
    original = private.original_device(device)
    if original is device and type(device).__module__.startswith(("pennylane.", "pennylane_")):
        return Attached()
    transforms, own = (
        list(device.preprocess_transforms(config())),
        list(original.preprocess_transforms(config())),
    )
    extra = [*filter(_needs_expval, own), *transforms[len(own) :]]
    decomposing = [transform for transform in own if name_of(transform) in DECOMPOSING]
    wire = device.wires[0] if device.wires else 0
    last = max((k + 1 for k, t in enumerate(extra) if _changes_measurements(t, wire)), default=0)
    if last:
        return Attached((*decomposing, *extra[:last]), tuple(extra[last:]))
    return Attached((), (*decomposing, *extra) if extra else ())


def _needs_expval(transform: Any) -> bool:
    """Tell whether this adds readout noise that counts would escape."""
    if name_of(transform) != "add_noise":
        return False
    model = transform.args[0] if transform.args else transform.kwargs["noise_model"]
    with qml.QueuingManager.stop_recording():
        expval, counts = qml.expval(qml.Z(0)), qml.counts(wires=0)
        return any(condition(expval) and not condition(counts) for condition in model.meas_map)


@qml.QueuingManager.stop_recording()
def _changes_measurements(transform: Any, wire: Any) -> bool:
    if name_of(transform) == "add_noise":
        return False
    measurements = [qml.expval(qml.X([wire]) + 2 * qml.Z([wire])), qml.expval(qml.Y([wire]))]
    probe = QuantumScript([qml.Hadamard([wire])], measurements, shots=1000)
    try:
        tapes, finish = qml.CompilePipeline([transform])([probe])
        values = finish(((1.0, 2.0),) * len(tapes))[0]
    except Exception:  # then the real circuit is the one to judge it by
        return name_of(transform) in (
            "diagonalize_measurements",
            "split_non_commuting",
            "split_to_single_terms",
        )
    return len(tapes) > 1 or _renaming(probe, tapes[0]) is None or tuple(values) != (1, 2)


def _renaming(before: QuantumScript, after: QuantumScript) -> dict[Any, Any] | None:
    """Return the map of wires, if nothing else has happened to the measurements."""
    names: dict[Any, Any] = {}
    if len(before.measurements) != len(after.measurements) or before.shots != after.shots:
        return None
    for old, new in zip(before.measurements, after.measurements, strict=True):
        names |= dict(zip(old.wires, new.wires, strict=False))
        known = not any(map(qml.math.is_abstract, old.obs.data))
        if (
            old is not new
            and known
            and not qml.equal(
                old.map_wires(names), new, check_interface=False, check_trainability=False
            )
        ):
            return None
    return names


def applied(experiment: Experiment) -> Experiment:
    """Return the experiment with the state that the device would prepare for its `expval`."""
    energy, size = experiment.energy, len(experiment.operations) - experiment.energy.rotations
    tape = QuantumScript(experiment.operations[:size], energy.sources, energy.shots)
    transforms = energy.transforms
    tapes, _ = qml.CompilePipeline(list(transforms))([tape])
    names = _renaming(tape, tapes[0]) if len(tapes) == 1 else None
    if names is None:
        raise qml.exceptions.TransformError(
            f"Of the device's transforms {[name_of(t) for t in transforms]}, one changes the "
            "measurements of this circuit, which are planned by then. Apply it to the QNode."
        )
    rotations = [gate.map_wires(names) for gate in experiment.operations[size:]]
    wires = tuple(names.get(wire, wire) for wire in experiment.wires)
    return replace(experiment, operations=[*tapes[0].operations, *rotations], wires=wires)
