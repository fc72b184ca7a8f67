"""IonQ, whose service returns probabilities. The plugin samples them again, or rounds them.

Unless it is told otherwise, the service debiases each job of 500 shots or more. It then runs
variants of the circuit, perhaps on other qubits, and does not say which shots belong together. So
we turn that off where the user has not asked for it.
"""

import math
from collections.abc import Iterator, Sequence
from json import JSONDecodeError

import numpy as np
from pennylane.devices import ExecutionConfig
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from pennylane.typing import Result, ResultBatch
from pennylane_ionq.ops import GPI, GPI2, MS

from ...planning.limits import ShotRange
from ...readout.circuits import Circuit
from ...support.checks import warn
from ..jobs import Item, PreparedItem
from ..provider import Provider
from ..replies import MALFORMED, JobFailedError
from . import private
from .native_gates import NativeGateSet

_WHOLE = 0.02  # shots; the service sends few digits
_LEAST_DEBIASED_SHOTS = 500
_NO_ZZ = "the plugin cannot send ZZ, the native gate of Forte"
_FORTE_ON_BRAKET = "reach Forte through braket.aws.qubit with verbatim=True"


def _inverse(gate: Operator) -> Operator:
    if gate.name == "GPI":
        return gate
    return type(gate)(gate.data[0] + 0.5, *gate.data[1:], wires=gate.wires)


# The plugin's angles are in turns.
_NATIVE = NativeGateSet(
    frozenset({"GPI", "GPI2", "MS"}),
    {
        "gpi": lambda phi, wires: GPI(phi / math.tau, wires=wires),
        "gpi2": lambda phi, wires: GPI2(phi / math.tau, wires=wires),
        "xx": lambda wires: MS(0.0, 0.0, wires=wires),
    },
    _inverse,
    turn=1.0,
)


class IonQProvider(Provider):
    shares_jobs = True

    @property
    def name(self) -> str:
        return f"ionq ({', '.join(filter(None, [self.device.target, self.device.noise_model]))})"

    @property
    def _is_qpu(self) -> bool:
        return self.device.target != "simulator"

    @property
    def _is_ideal(self) -> bool:
        return not self._is_qpu and self.device.noise_model in (None, "ideal")

    @property
    def _mitigation(self) -> dict[str, object]:
        return dict(self.device.error_mitigation or {})

    @property
    def _debiases(self) -> bool:
        """Sharpening is a vote among the variants, so it asks for them too."""
        return bool(self._mitigation.get("debiasing", self._is_qpu and self.device.sharpen))

    @property
    def conditions(self) -> str:
        options = self._mitigation | {"debiasing": self._debiases, "sharpen": self.device.sharpen}
        return ", ".join(f"{name}={value}" for name, value in sorted(options.items()) if value)

    @property
    def released_conditions(self) -> str:
        options = {name: getattr(self.device, name) for name in ("error_mitigation", "sharpen")}
        return ", ".join(f"{name}={value}" for name, value in options.items() if value)

    @property
    def doubt_of_old_calibrations(self) -> str | None:
        if self._is_qpu and not self._debiases and "debiasing" not in self._mitigation:
            return "IonQ debiased its circuits by default, and does not debias those of this call"
        return None

    @property
    def shot_range(self) -> ShotRange:
        is_asked = self._mitigation.get("debiasing")
        return ShotRange(_LEAST_DEBIASED_SHOTS) if is_asked else ShotRange()

    @property
    def released_shot_range(self) -> ShotRange:
        return ShotRange()

    @property
    def _is_forte(self) -> bool:
        return "forte" in self.name

    def why_not_amplify(self) -> str | None:
        if self._is_ideal or (self.device.gateset == "native" and not self._is_forte):
            return None
        reason = "IonQ's compiler removes a gate that is followed by its inverse"
        if self._is_forte:
            return f"{reason}, and {_NO_ZZ}. Pass mitigation='twin', or {_FORTE_ON_BRAKET}."
        return f"{reason}. Give the device gateset='native', or pass mitigation='twin'."

    def prepare(
        self, items: Sequence[Item], config: ExecutionConfig, qubits: Sequence[int] | None
    ) -> list[PreparedItem]:
        if self.device.gateset != "native":
            return super().prepare(items, config, qubits)
        check = super().prepare
        prepared = _NATIVE.prepared(items, lambda tapes: check(tapes, config, qubits))
        gates = (gate for ready in prepared for tape in ready.tapes for gate in tape.operations)
        if self._is_forte and any(gate.name == "MS" for gate in gates):
            raise ValueError(
                f"{self.name} has no MS gate, and {_NO_ZZ}. Give the device gateset='qis', or "
                f"{_FORTE_ON_BRAKET}."
            )
        return prepared

    def submit(self, tapes: tuple[QuantumScript, ...], config: ExecutionConfig) -> ResultBatch:
        plugin = self.device.target_device
        seed = plugin.noise_seed and self.fresh_seed(plugin.noise_seed, tapes)
        with private.for_one_job(plugin, noise_seed=seed):
            try:
                return super().submit(tapes, config)
            except (*MALFORMED, StopIteration) as error:
                if not _follows_reply(plugin.histograms, error):
                    raise
                raise JobFailedError(
                    f"The reply of {self.name} is cut short or damaged ({error!r:.200}), and the "
                    "plugin keeps no id by which to fetch it again. Call again to submit its "
                    "circuits anew, which pays for them again."
                ) from error

    def execute(
        self, job: Sequence[PreparedItem], config: ExecutionConfig
    ) -> Iterator[tuple[int, Result]]:
        # The ideal simulator's probabilities are exact, so the plugin's samples are real shots.
        if self._is_ideal:
            yield from super().execute(job, config)
            return
        if self.device.sharpen:  # whose votes may well look like whole shots
            warn(
                "With sharpen=True, IonQ replaces shots by plurality votes. That biases the "
                "energy, and std_error and error_bound do not hold. Pass sharpen=False."
            )
        circuits = [ready.item for ready in job if isinstance(ready.item, Circuit)]
        if not circuits:
            yield from super().execute(job, config)
            return
        if self._debiases and not self.device.sharpen:
            warn(
                "With debiasing, IonQ runs variants of a circuit and does not say which shots "
                "share one, so std_error and error_bound do not hold. For errors that do, give "
                "the device error_mitigation={'debiasing': False}."
            )
        mitigation = self.device.error_mitigation
        if self._is_qpu and not self._debiases:
            mitigation = self._mitigation | {"debiasing": False}
        with private.for_one_job(self.device.target_device, error_mitigation=mitigation):
            list(super().execute(job, config))
        pairs = zip(circuits, self.device.histograms, strict=True)
        read = [self._counts(circuit, histogram) for circuit, histogram in pairs]
        yield from enumerate(counts for counts, _ in read)
        if not all(whole for _, whole in read) and not (self._debiases or self.device.sharpen):
            warn(
                "IonQ returned probabilities that are not plain counts of shots. They are rounded "
                "without bias, but std_error and error_bound assume real shots and do not hold."
            )

    def _counts(self, circuit: Circuit, histogram: dict[str, float]) -> tuple[dict[str, int], bool]:
        """Recover the shots behind a histogram, and tell whether it was made of whole ones."""
        shots = circuit.shots * np.divide(list(histogram.values()), sum(histogram.values()))
        whole = bool(np.abs(shots - shots.round()).max() <= _WHOLE)
        # From a random offset, a rare outcome gets a shot as often as it should.
        offset = 0.5 if whole else np.random.default_rng(self.fresh_seed(0, [histogram])).random()
        ends = np.minimum(
            np.floor(np.cumsum(shots.round() if whole else shots) + offset), circuit.shots
        )
        bits, counts = [self.device.wires.index(wire) for wire in circuit.wires], dict[str, int]()
        for state, count in zip(
            histogram, np.diff(ends, prepend=0).astype(int).tolist(), strict=True
        ):
            key = "".join(str(int(state) >> bit & 1) for bit in bits)
            counts[key] = counts.get(key, 0) + count
        return counts, whole


def _follows_reply(histograms: Sequence[object], error: Exception) -> bool:
    """Tell a failure to read the reply from one to build the job, which has no histogram yet."""
    return bool(histograms) or isinstance(error, AttributeError | StopIteration | JSONDecodeError)


PROVIDER = IonQProvider
