"""braket.local.qubit, and the noise that either of Braket's devices may be given."""

from typing import Any

from ...fingerprints import fingerprint
from ...general import Provider


def noise_of(device: Any) -> str:
    """Name the plugin's noise model, and that of the SDK's device within it."""
    models = (device._noise_model, getattr(device._device, "_noise_model", None))
    noises = [
        (type(i.noise).__name__, i.noise.to_matrix(), type(i.criteria).__name__, vars(i.criteria))
        for model in filter(None, models)
        for i in model.instructions
    ]
    return f"noise {fingerprint(noises).hex()[:8]}" if noises else ""


class BraketLocalProvider(Provider):
    @property
    def conditions(self) -> str:
        return noise_of(self.device)


PROVIDER = BraketLocalProvider
