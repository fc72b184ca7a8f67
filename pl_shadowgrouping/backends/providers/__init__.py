"""What each provider's plugin needs beyond the general path."""

import weakref
from importlib import import_module
from typing import Any

from pennylane.devices import Device

from ..provider import Provider
from ..transformed import untransformed

# The class of a device, or one of its bases, and the file that serves it.
_FILES = {
    "pennylane_qiskit.qiskit_device.QiskitDevice": "ibm.remote",
    "pennylane_qiskit.qiskit_device_legacy.QiskitDeviceLegacy": "ibm.aer",
    "braket.pennylane_plugin.braket_device.BraketAwsQubitDevice": "braket.aws",
    "braket.pennylane_plugin.braket_device.BraketLocalQubitDevice": "braket.local",
    "pennylane_ionq.device.IonQDevice": "ionq",
}
_memories: weakref.WeakKeyDictionary[Device, dict[str, Any]] = weakref.WeakKeyDictionary()


def provider_of(device: Device) -> Provider:
    bare = untransformed(device)
    memory = _memories.setdefault(device, {})
    for kind in type(getattr(bare, "target_device", bare)).__mro__:
        if name := _FILES.get(f"{kind.__module__}.{kind.__name__}"):
            return import_module(f".{name}", __name__).PROVIDER(bare, memory)
    return Provider(bare, memory)
