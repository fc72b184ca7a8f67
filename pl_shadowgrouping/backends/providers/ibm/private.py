"""Every private name of pennylane-qiskit that we use, and why. A test says which has moved."""

from collections.abc import Callable, Mapping

from pennylane.devices import Device
from qiskit import QuantumCircuit

NAMES = {"qiskit.remote": ("_kwargs", "_transpile_args", "compile_circuits")}


def primitive_options(device: Device) -> dict[str, object]:
    """Return the user's options for the Sampler and the Estimator, which no property gives."""
    return device._kwargs


def set_primitive_options(device: Device, options: Mapping[str, object]) -> None:
    """The plugin hands all options to either primitive, and the Sampler refuses the Estimator's."""
    device._kwargs = options


def transpiler_options(device: Device) -> dict[str, object]:
    """Return the user's options for the transpiler. The plugin compiles only finished circuits."""
    return device._transpile_args


def mend_compiled(device: Device, mend: Callable[[QuantumCircuit], QuantumCircuit]) -> None:
    """Patch our copy of the device, which sends the user's other circuits as it compiles them."""
    compile_circuits = device.compile_circuits
    device.compile_circuits = lambda circuits: list(map(mend, compile_circuits(circuits)))
