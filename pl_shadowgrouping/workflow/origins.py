"""Which of the user's calls a batch belongs to, so that its circuits are kept until that ends."""

from collections.abc import Sequence

import numpy as np
from pennylane.tape import QuantumScript

from ..backends.journal import BatchOrigin
from ..support.stack import driver_token
from .measurement import EnergyMP
from .seeds import RunMark


def origin_of(tapes: Sequence[QuantumScript], is_kept: bool) -> BatchOrigin:
    """Unless the batch's circuits are kept in a journal, nothing needs to know."""
    if not is_kept:
        return BatchOrigin()
    ours = [(tape, m) for tape in tapes for m in tape.measurements if isinstance(m, EnergyMP)]
    gradients = {m.planned.tag for _, m in ours if m.is_shifted}
    forward = [m.planned for tape, m in ours if not m.is_shifted and tape.trainable_params]
    energies = {planned.tag for planned in forward}
    marks = [o for tape in tapes for o in tape.operations[-2:] if isinstance(o, RunMark)]
    call = np.asarray(marks[0].data[0]).tobytes() if marks else driver_token()
    if energies & gradients:  # JAX sends both in one batch
        return BatchOrigin(call=call)
    is_sure = any(planned.awaits_gradient for planned in forward)
    return BatchOrigin(tuple(energies), tuple(gradients), is_sure, call)
