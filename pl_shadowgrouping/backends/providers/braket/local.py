"""braket.local.qubit, and the noise that either of Braket's devices may be given."""

from pennylane.devices import Device

from ...fingerprints import fingerprint
from ...provider import Provider
from . import private


def noise_of(device: Device) -> str:
    """Name the plugin's noise model, and that of the SDK's device within it."""
    noises = [
        (type(i.noise).__name__, i.noise.to_matrix(), type(i.criteria).__name__, vars(i.criteria))
        for model in private.noise_models(device)
        for i in model.instructions
    ]
    return f"noise {fingerprint(noises).hex()[:8]}" if noises else ""


class BraketLocalProvider(Provider):
    def why_not_amplify(self) -> str | None:
        return None

    @property
    def conditions(self) -> str:
        return noise_of(self.device)


PROVIDER = BraketLocalProvider
