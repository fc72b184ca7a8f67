"""Transforms that are attached to a device, such as a noise model.

They must see the circuit and its `expval` as they would without us, and not our readout gates. So
they are applied to each state before its settings, and the circuits run on the device without them.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

import pennylane as qml
from pennylane.devices import Device, ExecutionConfig
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from pennylane.transforms.core import BoundTransform

from ..circuits.amplification import split_scale, with_scale
from ..circuits.energy import Energy, Experiment
from ..planning.planner import corrected
from ..support import private
from ..support.wires import ReadWires, Renaming

DECOMPOSING = ("defer_measurements", "decompose", "legacy_device_expand_fn")
_NOISY = ("add_noise", "insert")


class DeviceTransforms(NamedTuple):
    """A device's transforms, each list after the decomposition that the device does first."""

    ahead: tuple[BoundTransform, ...] = ()  # change the measurements, so they precede the planning
    below: tuple[BoundTransform, ...] = ()  # change gates only, and run below the gradient


def name_of(transform: BoundTransform) -> str:
    return getattr(transform.tape_transform, "__name__", "")


def models_noise(transform: BoundTransform) -> bool:
    return name_of(transform) in _NOISY


def untransformed(device: Device) -> Device:
    """Return a view of the device without its transforms, with the same tracker and stream."""
    original = private.original_device(device)
    if original is device:
        return device
    view = object.__new__(type(original))
    view.__dict__ = vars(device)
    return view


def own_pipeline(device: Device, config: ExecutionConfig) -> qml.CompilePipeline:
    """Return the preprocessing of an untransformed device, less what counts as attached."""
    pipeline = device.preprocess_transforms(config)
    return qml.CompilePipeline(
        [transform for transform in pipeline if not _needs_expval(transform)]
    )


def attached_to(device: Device, config: Callable[[], ExecutionConfig]) -> DeviceTransforms:
    original = private.original_device(device)
    if original is device and type(device).__module__.startswith(("pennylane.", "pennylane_")):
        return DeviceTransforms()
    transforms, own = (
        list(device.preprocess_transforms(config())),
        list(original.preprocess_transforms(config())),
    )
    extra = [*filter(_needs_expval, own), *transforms[len(own) :]]
    decomposing = [transform for transform in own if name_of(transform) in DECOMPOSING]
    wire = device.wires[0] if device.wires else 0
    last = max((k + 1 for k, t in enumerate(extra) if _changes_measurements(t, wire)), default=0)
    if last:
        return DeviceTransforms((*decomposing, *extra[:last]), tuple(extra[last:]))
    return DeviceTransforms((), (*decomposing, *extra) if extra else ())


def ahead_on(device: Device) -> tuple[BoundTransform, ...]:
    """Return the device's transforms that are done before the planning, on the QNode's behalf."""
    return () if untransformed(device) is device else attached_to(device, ExecutionConfig).ahead


@qml.QueuingManager.stop_recording()
def add_readout_noise(transforms: Sequence[BoundTransform], wires: Sequence[Hashable]) -> bool:
    """Tell whether these models put noise into a circuit without gates, as a calibration sees."""
    word = qml.prod(*(qml.Z([wire]) for wire in wires))
    empty = QuantumScript([], [qml.expval(word)], shots=1)
    tapes, _ = qml.CompilePipeline(list(filter(models_noise, transforms)))([empty])
    return any(tape.operations for tape in tapes)


def _needs_expval(transform: BoundTransform) -> bool:
    """Tell whether this adds readout noise that counts would escape."""
    if name_of(transform) != "add_noise":
        return False
    model = transform.args[0] if transform.args else transform.kwargs["noise_model"]
    with qml.QueuingManager.stop_recording():
        expval, counts = qml.expval(qml.Z(0)), qml.counts(wires=0)
        return any(condition(expval) and not condition(counts) for condition in model.meas_map)


@qml.QueuingManager.stop_recording()
def _changes_measurements(transform: BoundTransform, wire: Hashable) -> bool:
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


def _renaming(before: QuantumScript, after: QuantumScript) -> Renaming | None:
    """Return the map of wires, if nothing else has happened to the measurements."""
    if len(before.measurements) != len(after.measurements) or before.shots != after.shots:
        return None
    pairs = list(zip(before.measurements, after.measurements, strict=True))
    renaming = Renaming(pair for a, b in pairs for pair in zip(a.wires, b.wires, strict=False))
    for old, new in pairs:
        if old is not new and not any(map(qml.math.is_abstract, old.obs.data)):
            [expected] = renaming.each([old])
            if not qml.equal(expected, new, check_interface=False, check_trainability=False):
                return None
    return renaming


class _TransformedCircuit(NamedTuple):
    """A circuit after the device's transforms."""

    operations: list[Operator]
    wires: tuple[Hashable, ...]
    read_wires: ReadWires


def _on_device(operations: Sequence[Operator], energy: Energy) -> _TransformedCircuit:
    """Apply the transforms. Where they model the noise, errors follow the names that it sees."""
    names, size = list(map(name_of, energy.transforms)), len(operations) - energy.rotations
    noisy = [k for k, name in enumerate(names) if name in _NOISY]
    cut = noisy[-1] + 1 if noisy else len(names)
    start = tape = QuantumScript(operations[:size], energy.sources, energy.shots)
    renamings: list[Renaming] = []
    for transforms in (energy.transforms[:cut], energy.transforms[cut:]):
        tapes, _ = qml.CompilePipeline(list(transforms))([tape])
        if len(tapes) != 1 or (renaming := _renaming(start, tapes[0])) is None:
            raise qml.exceptions.TransformError(
                f"Of the device's transforms {names}, one changes the measurements of this "
                "circuit, which are planned by then. Apply it to the QNode."
            )
        [tape] = tapes
        renamings.append(renaming)
    at_noise, at_end = renamings
    if energy.planner.options.calibration and at_end and noisy and "transpile" in names[noisy[0] :]:
        raise ValueError(
            "calibration= cannot tell which wires misread, since the device's transpile moves "
            f"them after its {names[noisy[0]]}. Apply transpile first, or to the QNode."
        )
    moved = [*tape.operations, *at_end.each(operations[size:])]
    return _TransformedCircuit(moved, at_end.wires(energy.wires), at_noise.wires(energy.wires))


def read_wires(energy: Energy) -> ReadWires:
    """Return the wire on which each of the table's is read."""
    return _on_device(energy.operations, energy).read_wires if energy.transforms else energy.wires


def gates_on_device(energy: Energy) -> Sequence[Operator]:
    """Return the energy's gates with the noise that the device's transforms add."""
    if not energy.transforms:
        return energy.operations
    return _on_device(energy.operations, energy).operations


def with_read_wires(energy: Energy) -> Energy:
    """Let a calibration correct the wires that are read, whatever the Hamiltonian calls them."""
    planner = energy.planner
    if not planner.options.calibration or (wires := read_wires(energy)) == planner.table.wires:
        return energy
    return replace(energy, planner=replace(planner, read_wires=wires))


def applied(experiment: Experiment) -> Experiment:
    """Return the experiment with the state that the device would prepare for its `expval`."""
    gates, scale = split_scale(experiment.operations)
    operations, wires, read = _on_device(gates, experiment.energy)
    if scale is not None:
        operations = with_scale(operations, scale)
    # A shifted circuit need not be routed as its energy is.
    estimator = corrected(experiment.estimator, experiment.estimator.incidence.calibration, read)
    return replace(experiment, operations=operations, wires=wires, estimator=estimator)
