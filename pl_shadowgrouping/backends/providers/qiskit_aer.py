"""qiskit.aer and its like, where a fixed ``seed_simulator`` would restart at every job."""

from collections.abc import Sequence
from typing import Any

from ..fingerprints import fingerprint
from ..general import Provider


def backend_name(backend: Any) -> str:
    """Name a Qiskit backend, and the noise that a simulator was given."""
    model = getattr(backend.options, "noise_model", None)
    if model is None or model.is_ideal():
        return str(backend.name)
    fields = ("operations", "gate_qubits", "probabilities")
    errors = sorted(repr([error.get(f) for f in fields]) for error in model.to_dict()["errors"])
    return f"{backend.name} with noise {fingerprint(errors).hex()[:8]}"


class Aer(Provider):
    @property
    def name(self) -> str:
        return f"{self.device.short_name} ({backend_name(self.device.backend)})"

    def submit(self, tapes: tuple[Any, ...], config: Any) -> Sequence[Any]:
        plugin = self.device.target_device
        given = plugin.run_args
        seed = given.get("seed_simulator", getattr(plugin.backend.options, "seed_simulator", None))
        try:
            if seed is not None:
                plugin.run_args = given | {"seed_simulator": self.fresh_seed(seed, tapes)}
            return super().submit(tapes, config)
        finally:
            plugin.run_args = given


PROVIDER = Aer
