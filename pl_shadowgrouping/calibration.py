"""`calibrate`."""

import itertools
from collections.abc import Hashable, Iterable
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

import numpy as np
import pennylane as qml

from .backends.backend import Backend
from .backends.providers import provider_of
from .estimation.request import Request
from .paulis.operators import sorted_wires
from .readout.rates import LEAST_CONTRAST, Calibration
from .support.bits import unpack
from .support.checks import check_count
from .workflow.qnode import for_call, real_device, sampling_config
from .workflow.tracing import value_of


def calibrate(
    device: Any,
    shots: int = 100_000,
    wires: Iterable[Hashable] | None = None,
    *,
    shot_range: Any = "auto",
    checkpoint: Any = None,
) -> Calibration:
    """Measure how often each qubit reads 1 for 0, and 0 for 1, in two circuits.

    Args:
        device: The device, or a decorated QNode's ``.device``.
        shots: The budget of both circuits together.
        wires: The wires to calibrate; by default all of the device's.
        shot_range: As for `shadow_grouping`.
        checkpoint: As for `shadow_grouping`.

    >>> perfect = qml.device("default.qubit", wires=2)
    >>> calibrate(perfect, shots=1000).rates.tolist()
    [[0.0, 0.0], [0.0, 0.0]]
    """
    if not isinstance(device, qml.devices.Device | qml.devices.LegacyDevice):
        raise TypeError(f"device={device!r:.60} is not a device. Pass one from qml.device.")
    if (shots := check_count("shots", shots)) < 2:
        raise ValueError("shots=1 cannot prepare both a 0 and a 1. Pass many more, as 100_000.")
    chosen = sorted_wires(qml.wires.Wires(device.wires or () if wires is None else wires))
    unknown = [wire for wire in chosen if device.wires and wire not in device.wires]
    if not chosen or unknown:
        raise ValueError(f"wires={wires!r:.60} are not wires of the device. Pass those to measure.")
    # Neighbours hold opposite bits, and neither circuit is empty.
    patterns = (np.arange(len(chosen)) + np.arange(2)[:, None]) % 2

    def circuit(bits: Any) -> Any:
        for wire in itertools.compress(chosen, bits):
            qml.X([wire])
        return qml.expval(qml.sum(*(qml.Z([wire]) for wire in chosen)))

    plain = qml.QNode(circuit, device)
    device = real_device(plain)
    request = Request.parse({"shot_range": shot_range, "checkpoint": checkpoint}).on(device)
    _check_halves(shots, request)
    nodes = [for_call(plain.update_shots((shots + k) // 2), request) for k in range(2)]
    experiments = [
        e
        for node, bits in zip(nodes, patterns, strict=True)
        for e in value_of(node, (bits,), {}, False).plan()[0]
    ]
    provider = provider_of(device)
    qubits = provider.qubits(chosen)
    backend = Backend(
        device, sampling_config(nodes[0]), replace(nodes[0].device.route, qubits=qubits)
    )
    errors, trials = np.zeros((2, len(chosen), 2), int)
    for bits, run in zip(patterns, backend.runs(experiments), strict=True):
        places, outcomes = (np.arange(len(chosen)), bits), run.outcomes
        errors[places] = outcomes.counts @ (unpack(outcomes.bits, len(chosen)) != bits)
        trials[places] = outcomes.counts.sum()
    now = datetime.now(UTC).replace(microsecond=0)

    def of(kept: Any) -> Calibration:
        columns: Any = (chosen, qubits, map(tuple, errors.tolist()), map(tuple, trials.tolist()))
        return Calibration(
            provider.name, now, *(tuple(itertools.compress(c, kept)) for c in columns)
        )

    rates = errors / np.maximum(trials, 1)
    usable = (1 - rates.sum(axis=1) >= LEAST_CONTRAST) & trials.all(axis=1)
    if not usable.all():
        worst = int(np.argmin(usable))
        error = ValueError(
            f"Wire {chosen[worst]!r} is too noisy to invert: it misreads {rates[worst, 0]:.0%} of "
            f"zeros and {rates[worst, 1]:.0%} of ones. Use other qubits. The attribute calibration "
            "of this exception holds the wires that can be corrected."
        )
        vars(error)["calibration"] = of(usable) if usable.any() else None
        raise error
    return of(usable)


def _check_halves(shots: int, request: Request) -> None:
    limits = request.options.limits
    halves = [(shots + k) // 2 for k in range(2)]
    if any(limits.least_budget(half, 1) != half for half in halves):
        raise ValueError(
            f"shots={shots} cannot be shared by two circuits within shot_range={limits}. The least "
            f"budget that can is {2 * limits.least_budget(halves[1], 1)}."
        )
