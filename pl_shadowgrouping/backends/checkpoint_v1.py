"""All that is needed to finish a call whose circuits a checkpoint of version 1 holds."""

from pathlib import Path

from ..circuits.energy import ExtraGates
from .checkpoint import Checkpoint


def extra_gates(path: Path | None, otherwise: ExtraGates) -> ExtraGates:
    """Version 1 took the two-term rule on every device, and those circuits are paid for."""
    if otherwise != "free" and path and Checkpoint(path).has_version_1:
        return "free"
    return otherwise
