"""What holds for a device here and now: a calibration, and the limits on its shots."""

from datetime import UTC, datetime, timedelta
from pathlib import Path

import pennylane as qml
from pennylane.devices import Device
from pennylane.tape import QuantumScript

from ..planning.limits import ShotRange
from ..readout.rates import VERSION, Calibration
from ..support.checks import warn
from . import transformed
from .fingerprints import fingerprint
from .journal import Checkpoint
from .provider import Provider
from .providers import provider_of

_FRESH = timedelta(days=1)  # providers calibrate about daily


def conditions_of(device: Device, version: int = VERSION) -> str:
    """Describe what decides a device's readout errors, besides its name, as a format does."""
    provider = provider_of(device)
    if "attached noise" not in provider.memory:
        provider.memory["attached noise"] = _attached_noise(device)
    own = provider.conditions if version == VERSION else provider.released_conditions
    return ", ".join(filter(None, [own, provider.memory["attached noise"]]))


@qml.QueuingManager.stop_recording()
def _attached_noise(device: Device) -> str:
    """Name what the device's transforms do to a circuit without gates: their readout noise."""
    if transformed.untransformed(device) is device:
        return ""
    noisy = [
        t for t in device.preprocess_transforms() if transformed.name_of(t) in transformed._NOISY
    ]
    word = qml.prod(*(qml.Z([wire]) for wire in device.wires or range(4)))
    tapes, _ = qml.CompilePipeline(noisy)([QuantumScript([], [qml.expval(word)], shots=1)])
    channels = sorted(fingerprint(channel) for tape in tapes for channel in tape.operations)
    return f"attached noise {fingerprint(channels).hex()[:8]}" if channels else ""


def shot_range_of(provider: Provider, checkpoint: Path | None) -> ShotRange:
    """A call that an earlier release began needs that release's limits to find its circuits."""
    now, then = provider.shot_range, provider.released_shot_range
    is_resumed = now != then and checkpoint and Checkpoint(checkpoint).earlier_versions()
    return then if is_resumed else now


def check_calibration(calibration: Calibration, device: Device) -> None:
    provider = provider_of(device)
    provider.check(calibration)
    now = conditions_of(device, calibration._version)
    if calibration.conditions is not None and calibration.conditions != now:
        nothing = "no added noise, twirling or debiasing"
        raise ValueError(
            f"calibration was measured with {calibration.conditions or nothing}, but this device "
            f"has {now or nothing}, so its readout errors differ. Run sg.calibrate on this one."
        )
    age, told = datetime.now(UTC) - calibration.date.astimezone(UTC), provider.memory
    doubt = provider.doubt_of_old_calibrations if calibration._version < VERSION else None
    if doubt and told.get("doubted calibration") != calibration.date:
        told["doubted calibration"] = calibration.date
        warn(
            f"calibration was saved in an earlier format, and {doubt}. It is used, but std_error "
            "and error_bound may be too small. Run sg.calibrate again."
        )
    if age > _FRESH and told.get("old calibration") != (calibration.date, age.days):
        told["old calibration"] = calibration.date, age.days
        warn(
            f"calibration is {age / _FRESH:.1f} days old. Readout errors drift, and no error bar "
            "covers that. Run sg.calibrate again."
        )
