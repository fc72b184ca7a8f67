"""Which call of a QNode a batch belongs to, so that its circuits are kept until that call ends."""

from collections.abc import Sequence

from pennylane.tape import QuantumScript

from ..backends.journal import Role
from .measurement import EnergyMP


def role_of(tapes: Sequence[QuantumScript]) -> Role:
    ours = [(tape, m) for tape in tapes for m in tape.measurements if isinstance(m, EnergyMP)]
    gradients = {m.budget.tag for _, m in ours if m.is_shifted}
    forward = [m.budget for tape, m in ours if not m.is_shifted and tape.trainable_params]
    energies = {budget.tag for budget in forward}
    if energies & gradients:  # JAX sends both in one batch
        return Role()
    return Role(tuple(energies), tuple(gradients), any(b.awaits_gradient for b in forward))
