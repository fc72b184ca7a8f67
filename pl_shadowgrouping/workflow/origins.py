"""Which of the user's calls a batch belongs to, so that its circuits are kept until that ends."""

import inspect
from collections.abc import Hashable, Sequence

import numpy as np
from pennylane.tape import QuantumScript

from ..backends.journal import BatchOrigin
from .measurement import EnergyMP
from .seeds import RunMark

# Their functions run many batches for one result, such as a Hessian or an optimizer's step.
_DRIVERS = (
    "pennylane._grad",
    "pennylane.optimize",
    "pennylane.math.grad",
    "autograd.",
    "jax._src.api",
    "torch.autograd.functional",
)


def origin_of(tapes: Sequence[QuantumScript]) -> BatchOrigin:
    ours = [(tape, m) for tape in tapes for m in tape.measurements if isinstance(m, EnergyMP)]
    gradients = {m.budget.tag for _, m in ours if m.is_shifted}
    forward = [m.budget for tape, m in ours if not m.is_shifted and tape.trainable_params]
    energies = {budget.tag for budget in forward}
    marks = [o for tape in tapes for o in tape.operations[-2:] if isinstance(o, RunMark)]
    call = np.asarray(marks[0].data[0]).tobytes() if marks else _outermost_driver()
    if energies & gradients:  # JAX sends both in one batch
        return BatchOrigin(call=call)
    return BatchOrigin(
        tuple(energies), tuple(gradients), any(b.awaits_gradient for b in forward), call
    )


def _outermost_driver() -> Hashable:
    """Return a token for the call of an optimizer or of autodiff within which we are, if any.

    PennyLane tells a device nothing of it. The token lives among that call's local variables, so
    it ends with the call and keeps nothing alive.
    """
    frame, driver = inspect.currentframe(), None
    while frame := frame and frame.f_back:
        is_function = frame.f_code.co_flags & inspect.CO_NEWLOCALS
        if is_function and str(frame.f_globals.get("__name__")).startswith(_DRIVERS):
            driver = frame
    return driver and driver.f_locals.setdefault("_shadow_grouping_call", object())
