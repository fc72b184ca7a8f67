"""`calibrate`."""

import itertools
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from typing import Literal

import numpy as np
import pennylane as qml
from pennylane.devices import Device

from .backends import transformed
from .backends.backend import Backend
from .backends.providers import provider_of
from .backends.routing_provider import RoutingProvider
from .backends.validity import conditions_of
from .circuits.energy import Experiment
from .paulis.operators import sorted_wires
from .readout.circuits import Circuit
from .readout.rates import LEAST_CONTRAST, Calibration
from .support.bits import Array, unpack
from .support.checks import check_count, warn
from .support.files import FilePath
from .support.versions import check_on_qubits
from .workflow.pipeline_pass import value_of
from .workflow.qnode import for_call, merged_request, real_device, sampling_config
from .workflow.request import Request

_VERSIONS_THAT_TWIRLED = (1, 2)  # of checkpoints, whose calibration circuits shared their draws


def calibrate(
    device: Device | qml.devices.LegacyDevice | qml.QNode,
    shots: int = 100_000,
    wires: Iterable[Hashable] | None = None,
    *,
    args: Sequence[object] = (),
    kwargs: Mapping[str, object] | None = None,
    shot_range: Literal["auto"] | tuple[int | None, int | None] = "auto",
    checkpoint: FilePath | None = None,
) -> Calibration:
    """Measure how often each qubit reads 1 for 0, and 0 for 1, in two circuits.

    Args:
        device: The device, or a QNode. A QNode is compiled but not run, and the qubits on which it
            is read are calibrated, so that using the calibration adds no gate to it.
        shots: The budget of both circuits together.
        wires: The wires to calibrate; by default all of the device's. Those that a QNode measures
            are always included.
        args: All positional arguments of the QNode, its parameters among them.
        kwargs: Its keyword arguments.
        shot_range: As for `shadow_grouping`.
        checkpoint: As for `shadow_grouping`.

    >>> perfect = qml.device("default.qubit", wires=2)
    >>> calibrate(perfect, shots=1000).rates.tolist()
    [[0.0, 0.0], [0.0, 0.0]]
    """
    qnode = device if isinstance(device, qml.QNode) else None
    if qnode is None and not isinstance(device, Device | qml.devices.LegacyDevice):
        raise TypeError(f"device={device!r:.60} is not a device. Pass one, or a QNode.")
    if qnode is None and (kwargs or not isinstance(args, Sequence) or len(args)):
        raise ValueError("args= and kwargs= go to a QNode. Pass one in place of the device.")
    if not isinstance(args, tuple | list):
        raise TypeError(f"args={args!r:.60} is not a tuple. Pass args=(params,).")
    if (shots := check_count("shots", shots)) < 2:
        raise ValueError("shots=1 cannot prepare both a 0 and a 1. Pass many more, as 100_000.")
    device = real_device(qnode or qml.QNode(lambda: None, device))
    check_on_qubits(device)
    given = (device.wires or ()) if wires is None and qnode is None else wires
    chosen = sorted_wires(qml.wires.Wires(() if given is None else given))
    request = Request.parse({"shot_range": shot_range, "checkpoint": checkpoint}).on(device)
    _check_halves(shots, request)
    places = _read_by(qnode, args, kwargs or {}, shots) if qnode else {}
    unknown = [wire for wire in chosen if device.wires and wire not in device.wires]
    if not (chosen or places) or unknown:
        raise ValueError(f"wires={wires!r:.60} are not wires of the device. Pass those to measure.")
    provider = provider_of(device)
    if routes := isinstance(provider, RoutingProvider) and provider.routes:
        places = _placed(provider, chosen, places)
    chosen = sorted_wires([*chosen, *places])
    # Neighbours hold opposite bits, and neither circuit is empty.
    patterns = (np.arange(len(chosen)) + np.arange(2)[:, None]) % 2
    node, experiments = _experiments(device, chosen, patterns, shots, request)
    if len(experiments) != len(patterns):
        raise ValueError(
            f"device={device!r:.60} has a transform that gives each wire a circuit of its own, but "
            "a calibration reads all wires together. Apply qml.add_noise to the device first, and "
            "split_non_commuting after it."
        )
    read = transformed.read_wires(experiments[0].energy)
    qubits = tuple(places[wire] for wire in chosen) if routes else provider.qubits(read)
    backend = Backend(
        device, sampling_config(node), replace(node.device.request.execution, qubits=qubits)
    )
    if routes and isinstance(backend.provider, RoutingProvider):
        backend.provider.pin(chosen)
    backend.provider.begin_calibration()
    is_begun_earlier = any(map(backend.holds_version, _VERSIONS_THAT_TWIRLED))
    errors, trials = np.zeros((2, len(chosen), 2), int)
    for bits, run in zip(patterns, backend.runs(experiments), strict=True):
        cells, outcomes = (np.arange(len(chosen)), bits), run.outcomes
        errors[cells] = outcomes.counts @ (unpack(outcomes.bits, len(chosen)) != bits)
        trials[cells] = outcomes.counts.sum()
    if backend.provider.twirls_measurements:
        errors = _twirled(errors, trials)
        if is_begun_earlier:
            warn(
                "The checkpoint holds circuits of an earlier release, which twirled those of a "
                "calibration. Their shots shared a few draws, so std_error and error_bound may be "
                "too small with this calibration. Run sg.calibrate again, with another checkpoint."
            )
    return _usable(device, read, qubits, errors, trials)


def _twirled(errors: Array, trials: Array) -> Array:
    """Return the errors of twirled measurements, from shots that were not twirled.

    A twirled measurement flips its qubit half of the time, so it errs at the mean of the two rates.
    Dealing half of the shots of either bit to the other does the same, and keeps them independent.
    """
    rng = np.random.default_rng(errors.ravel().tolist())
    dealt = rng.hypergeometric(errors, trials - errors, trials.min(axis=1, keepdims=True) // 2)
    return errors - dealt + dealt[:, ::-1]


def _read_by(
    qnode: qml.QNode, args: Sequence[object], kwargs: Mapping[str, object], shots: int
) -> dict[Hashable, int]:
    """Return the wires that a QNode measures, each with its qubit, or -1 if nothing is routed."""
    plain = qnode.update_shots(qnode.shots or shots)
    plain.diff_method = "parameter-shift"
    node = for_call(plain, merged_request(qnode, {"calibration": None}))
    experiments = value_of(node, tuple(args), dict(kwargs), False).output_weights().experiments
    experiments = [e for e in experiments if e.estimator.settings]
    wires = list(dict.fromkeys(wire for e in experiments for wire in e.wires))
    provider = provider_of(real_device(node))
    if not isinstance(provider, RoutingProvider) or not provider.routes:
        return dict.fromkeys(wires, -1)
    circuits = [
        Circuit(state.operations, e.wires, setting, 1)
        for e in (transformed.applied(e) if e.energy.transforms else e for e in experiments)
        for state in qml.transforms.broadcast_expand(qml.tape.QuantumScript(e.operations))[0][:1]
        for setting in e.estimator.settings
    ]
    qubits = provider.reached(circuits, sampling_config(node))
    wires += [_spare(qubit) for qubit in qubits[len(wires) :]]
    return dict(itertools.zip_longest(wires, qubits, fillvalue=-1))


def _placed(
    provider: RoutingProvider, wires: Sequence[Hashable], known: Mapping[Hashable, int]
) -> dict[Hashable, int]:
    """Give every wire a qubit. Where no circuit is known, add those that routing may reach."""
    if not known:
        qubits = provider.qubits(wires)
        spare = {_spare(qubit): qubit for qubit in provider.spare_qubits(qubits)}
        return dict(zip(wires, qubits, strict=True)) | spare
    places = {wire: qubit for wire, qubit in known.items() if qubit >= 0}
    if others := [wire for wire in (*known, *wires) if wire not in places]:
        free = [q for q in provider.qubits(provider.device.wires) if q not in places.values()]
        unused = (q for q in itertools.count() if q not in free and q not in places.values())
        places |= dict(zip(dict.fromkeys(others), itertools.chain(free, unused), strict=False))
    return places


def _spare(qubit: int) -> str:
    return f"qubit {qubit}"


def _experiments(
    device: Device, wires: Sequence[Hashable], patterns: Array, shots: int, request: Request
) -> tuple[qml.QNode, list[Experiment]]:
    def circuit(bits: Array) -> qml.measurements.ExpectationMP:
        for wire in itertools.compress(wires, bits):
            qml.X([wire])
        return qml.expval(qml.sum(*(qml.Z([wire]) for wire in wires)))

    plain = qml.QNode(circuit, device)
    nodes = [for_call(plain.update_shots((shots + k) // 2), request) for k in range(2)]
    return nodes[0], [
        e
        for node, bits in zip(nodes, patterns, strict=True)
        for e in value_of(node, (bits,), {}, False).output_weights().experiments
    ]


def _usable(
    device: Device, wires: Sequence[Hashable], qubits: Sequence[int], errors: Array, trials: Array
) -> Calibration:
    """Return the qubits that can be corrected, and raise if a wire's cannot."""
    rates = errors / np.maximum(trials, 1)
    usable = (1 - rates.sum(axis=1) >= LEAST_CONTRAST) & trials.all(axis=1)
    calibration = Calibration(
        provider_of(device).name,
        datetime.now(UTC).replace(microsecond=0),
        tuple(itertools.compress(wires, usable)),
        tuple(itertools.compress(qubits, usable)),
        tuple(map(tuple, errors[usable].tolist())),
        tuple(map(tuple, trials[usable].tolist())),
        conditions_of(device),
    )
    for wire, qubit, is_usable, rate in zip(wires, qubits, usable, rates, strict=True):
        if not is_usable and wire != _spare(qubit):
            error = ValueError(
                f"Wire {wire!r} is too noisy to invert: it misreads {rate[0]:.0%} of zeros and "
                f"{rate[1]:.0%} of ones. Use other qubits. The attribute calibration of this "
                "exception holds the wires that can be corrected."
            )
            vars(error)["calibration"] = calibration if usable.any() else None
            raise error
    return calibration


def _check_halves(shots: int, request: Request) -> None:
    limits = request.options.limits
    halves = [(shots + k) // 2 for k in range(2)]
    if any(limits.least_budget(half, 1) != half for half in halves):
        raise ValueError(
            f"shots={shots} cannot be shared by two circuits within shot_range={limits}. The least "
            f"budget that can is {2 * limits.least_budget(halves[1], 1)}."
        )
