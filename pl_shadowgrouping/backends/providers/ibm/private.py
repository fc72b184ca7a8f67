"""Every private name of pennylane-qiskit that we use, and why. A test says which has moved."""

from collections.abc import Mapping

from pennylane.devices import Device

NAMES = {"qiskit.remote": ("_kwargs", "_transpile_args")}


def primitive_options(device: Device) -> dict[str, object]:
    """Return the user's options for the Sampler and the Estimator, which no property gives."""
    return device._kwargs


def set_primitive_options(device: Device, options: Mapping[str, object]) -> None:
    """The plugin hands all options to either primitive, and the Sampler refuses the Estimator's."""
    device._kwargs = options


def transpiler_options(device: Device) -> dict[str, object]:
    """Return the user's options for the transpiler. The plugin compiles only finished circuits."""
    return device._transpile_args
