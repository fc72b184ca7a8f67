"""A postselected energy is a ratio of expectation values, for which no shift rule is exact."""

from collections.abc import Iterable
from typing import Any

import pennylane as qml

from ..support.checks import warn

PROBLEM = (
    "The circuit postselects, so the parameter-shift rule is biased if the chance of passing "
    "depends on the parameters. Use diff_method='finite-diff' or 'spsa'."
)


def postselects(operations: Iterable[Any]) -> bool:
    return any(
        isinstance(operation, qml.Projector) or getattr(operation, "postselect", None) is not None
        for operation in operations
    )


def _param_shift(tape: qml.tape.QuantumScript, **options: Any) -> Any:
    warn(PROBLEM)
    return qml.gradients.param_shift.tape_transform(tape, **options)


# It warns only once a gradient is really taken.
warning_param_shift = qml.transform(
    _param_shift, expand_transform=qml.gradients.param_shift.expand_transform, final_transform=True
)
