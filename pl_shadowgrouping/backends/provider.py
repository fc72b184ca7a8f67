"""How any PennyLane device is driven. The classes in providers/ override what they must."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import Device, ExecutionConfig
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from pennylane.typing import Result, ResultBatch

from ..circuits import gates
from ..circuits.amplification import folded, split_scale
from ..circuits.energy import ExtraGates
from ..planning.limits import ShotRange
from ..readout.circuits import Circuit
from ..readout.rates import Calibration
from ..support import private
from . import folding, transformed
from .fingerprints import fingerprint
from .jobs import Accepted, Item, PreparedItem, Receipt, in_batches, with_equal_shots
from .replies import JobFailedError
from .simulator import SIMULATORS, class_name

# Nothing is paid on these, and their samples are far quicker to count than their strings of bits.
_FREE = SIMULATORS | {
    "pennylane.devices.default_mixed.DefaultMixed",
    "pennylane.devices.default_clifford.DefaultClifford",
    "pennylane.devices.reference_qubit.ReferenceQubit",
    "pennylane.devices.null_qubit.NullQubit",
}
_SAMPLES_AT_ONCE = 2 * 10**7  # bits
_USUAL_WIDTH = 16  # wires, of a device that does not say


class Provider:
    """How one device is driven. This class serves any device, through `device.execute`.

    A new provider subclasses it, and is listed in providers/__init__.py. Nothing is abstract. It
    overrides only what its service does otherwise:

    - **Which device is it?** `name`, and `conditions` for the options that change its errors.
    - **What may a job hold?** `shot_range`, `shares_jobs` and `jobs`. `prepare` refuses all that
      the service would, since `dry_run` stops there.
    - **How does a job run?** `start` and `collect` if the service gives it an id, so that it
      survives an interruption. Otherwise `submit`, or `execute` to read the replies too.
    - **Which qubits are read?** `qubits`. If a compiler moves them, subclass `RoutingProvider`.
    - **Do folded gates survive?** `why_not_amplify`, and `prepare` to fold after compiling.
    - **What does it cost?** `seconds` and `shots_per_job`.

    A backend calls `prepare` and `jobs` on a whole batch, and then `send` on each job, followed by
    `collect`, or by `execute` if `send` declines. A circuit's result is its counts, its array of
    samples, or a tuple of its counts, the qubit behind each bit and, under twirling, its variants.
    """

    # Whether circuits of equal shots share a job, which makes few distinct values worth having.
    shares_jobs = False
    # Whether a circuit may be repeated in a job at next to no cost.
    repeats_freely = False
    # How often one call submits a failed job again. Only the user may ask for that.
    retries = 0

    def __init__(self, device: Device, memory: dict[str, Any]) -> None:
        self.device = device
        self.memory = memory  # lasts as long as the user's device
        self.is_free = class_name(device) in _FREE
        self._legacy = isinstance(device, qml.devices.LegacyDeviceFacade)

    @property
    def name(self) -> str:
        """What a calibration and a checkpoint are tied to."""
        inner = self.device.target_device if self._legacy else self.device
        flips = getattr(inner, "readout_err", None)
        return f"{self.device.name} ({type(inner).__name__}{f', {flips}' if flips else ''})"

    @property
    def conditions(self) -> str:
        """What else decides the errors, such as a noise model or twirling; empty if nothing."""
        return ""

    @property
    def released_conditions(self) -> str:
        """The `conditions` as checkpoints and calibrations of version 2 hold them."""
        return self.conditions

    @property
    def doubt_of_old_calibrations(self) -> str | None:
        """Say what a calibration of version 1 or 2 lacks on this device, if anything."""
        return None

    @property
    def extra_gates(self) -> ExtraGates:
        return "free" if self.is_free else "costly"

    @property
    def shot_range(self) -> ShotRange:
        return ShotRange()

    @property
    def released_shot_range(self) -> ShotRange:
        """The range under which the calls in checkpoints of versions 1 and 2 were planned."""
        return self.shot_range

    @property
    def most_in_flight(self) -> float:
        """How many receipts may be open at a time."""
        return float("inf")

    @property
    def shots_per_job(self) -> float | None:
        """How many shots cost as much as one more job does, if the provider tells enough."""
        return None

    def why_not_amplify(self) -> str | None:
        """Give the reason and the remedy, if a compiler may take the folded gates out again."""
        if not folding.may_have_compiler(self.device):
            return None
        return (
            f"{self.device.name} may have a compiler that removes a gate followed by its inverse. "
            "If you know that it has none, set device.runs_gates_as_given = True. Otherwise, pass "
            "mitigation='twin'."
        )

    @property
    def twirls(self) -> bool:
        """Whether the service runs a circuit as random variants, whose shots share a draw."""
        return False

    @property
    def twirls_measurements(self) -> bool:
        """Whether that makes both of a qubit's readout errors alike."""
        return False

    def begin_calibration(self) -> None:
        """Run the coming circuits with no twirling of measurements, so that no shots share it."""

    def qubits(self, wires: Sequence[Hashable]) -> tuple[int, ...]:
        """Return the physical qubits on which to calibrate these wires."""
        own = self.device.wires
        return tuple(own.index(wire) if own and wire in own else -1 for wire in wires)

    def check(self, calibration: Calibration) -> None:
        if calibration.device != self.name:
            raise ValueError(
                f"calibration was measured on {calibration.device}, but the device is {self.name}. "
                "Run sg.calibrate on this one."
            )
        self._check_qubits(calibration)

    def _check_qubits(self, calibration: Calibration) -> None:
        pairs = zip(calibration.qubits, self.qubits(calibration.wires), strict=True)
        if any(then != now and now >= 0 for then, now in pairs):
            raise ValueError(
                f"calibration has its wires {list(calibration.wires)} on other qubits than this "
                f"device, whose wires are {list(self.device.wires)}. Run sg.calibrate on this one."
            )

    def jobs(self, prepared: Sequence[PreparedItem], apart: bool = False) -> list[list[int]]:
        """Group items of one kind into submissions. A failure loses at most one of those.

        An unknown device may well run a batch one circuit after another, so it gets them `apart`.
        """
        if self.is_free and not apart:
            width = len(self.device.wires or ()) or _USUAL_WIDTH
            return in_batches(range(len(prepared)), prepared, _SAMPLES_AT_ONCE // width)
        batching = self._legacy and type(self.device.target_device).batch_execute not in (
            qml.devices.LegacyDevice.batch_execute,
            qml.devices.QubitDevice.batch_execute,
        )
        return with_equal_shots(prepared) if batching else [[k] for k in range(len(prepared))]

    def seconds(self, job: Sequence[PreparedItem]) -> float | None:
        """Predict a job's time on the QPU, if the provider tells enough."""
        return None

    def prepare(
        self, items: Sequence[Item], config: ExecutionConfig, qubits: Sequence[int] | None
    ) -> list[PreparedItem]:
        """Check and decompose everything, before anything runs. `qubits` are a calibration's."""
        ours, theirs = (
            transformed.own_pipeline(self.device, c) for c in (counting(config), config)
        )
        prepared, states = [], dict[int, Sequence[Operator]]()
        amplified = dict[int, Circuit]()  # shifted circuits have the same kinds of gates
        for item in items:
            if isinstance(item, QuantumScript):
                prepared.append(PreparedItem(item, *theirs([item])))
            elif item.is_native:
                prepared.append(PreparedItem(item, [item.tape(qml.sample)], tuple))
            else:
                state, scale = split_scale(item.operations)
                if id(item.operations) not in states:
                    states[id(item.operations)] = folded(state, scale) if scale else state
                    if scale and scale > 1:
                        amplified.setdefault(len(state), item)
                measures = any(isinstance(gate, gates.MEASURING) for gate in item.operations)
                measurement = qml.sample if self.is_free and not measures else qml.counts
                tape = folding.with_readout(states[id(item.operations)], item, measurement)
                prepared.append(PreparedItem(item, *ours([tape])))
        for circuit in amplified.values():
            folding.check_preprocessing(self.device, circuit, ours)
        return prepared

    def start(self, job: Sequence[PreparedItem], config: ExecutionConfig) -> Receipt | None:
        """Submit a job without waiting for it, or return None to have `execute` run it."""
        return None

    def send(
        self, job: Sequence[PreparedItem], config: ExecutionConfig, accepted: Accepted
    ) -> bool:
        """Start a job, and tell whether that was possible. A provider may have many receipts."""
        if receipt := self.start(job, config):
            accepted(receipt, range(len(job)))
        return receipt is not None

    def collect(
        self, receipt: Receipt, wanted: Mapping[int, PreparedItem]
    ) -> Iterator[tuple[int, Result]]:
        """Wait for a job, and yield the results at the `wanted` places of what `start` was given.

        The receipt may be another process's, in which case `wanted` was prepared anew. Any error
        but `JobFailedError`, which may also be one item's result, leaves the job to the next call.
        """
        raise JobFailedError(f"{self.name} cannot fetch the job {receipt.id}.")

    def execute(
        self, job: Sequence[PreparedItem], config: ExecutionConfig
    ) -> Iterator[tuple[int, Result]]:
        """Run one job, and yield each result with its place as soon as it is known."""
        tapes = tuple(tape for ready in job for tape in ready.tapes)
        is_ours = isinstance(job[0].item, Circuit)
        reply = self.submit(tapes, counting(config) if is_ours else config)
        whole = sum(result is not None for result in reply or ())
        if whole != len(tapes):
            raise JobFailedError(
                f"The reply of {self.name} is cut short or damaged: it has {whole} results for "
                f"{len(tapes)} circuits. Call again to submit them anew."
            )
        results = iter(reply)
        for place, ready in enumerate(job):
            yield place, ready.finish([next(results) for _ in ready.tapes])[0]

    def submit(self, tapes: tuple[QuantumScript, ...], config: ExecutionConfig) -> ResultBatch:
        return self.device.execute(tapes, config)

    def fresh_seed(self, seed: int, job: Sequence[object]) -> int:
        """Derive a job's own seed from a fixed one, at which every job would else start again.

        The circuits count too, so that a resumed run does not repeat the streams of the first.
        """
        self.memory["jobs"] = number = self.memory.get("jobs", 0) + 1
        replayed = self.memory.get("replayed", ())
        return 1 + int.from_bytes(fingerprint(seed, number, job, *replayed)) % (2**31 - 1)

    def leave_streams(self, replayed: Sequence[str]) -> None:
        """Move a seeded device off the random numbers that gave the circuits with these keys.

        In a new process it starts from its seed again, and would give them to other circuits.
        """
        self.memory["replayed"] = (mark := fingerprint(self.memory.get("replayed"), replayed),)
        with suppress(AttributeError):  # null.qubit has no stream
            if self.is_free and isinstance(rng := private.stream(self.device), np.random.Generator):
                bits = rng.bit_generator
                bits.state = type(bits)([int(bits.random_raw()), *mark]).state


def counting(config: ExecutionConfig) -> ExecutionConfig:
    """Counts are reduced in NumPy, so they need none of the fixed shapes that JAX asks for."""
    mcm_config = config.mcm_config
    if mcm_config.postselect_mode == "pad-invalid-samples":
        mcm_config = replace(mcm_config, postselect_mode="hw-like")
    return replace(config, interface=qml.math.Interface.NUMPY, mcm_config=mcm_config)
