"""The decorator."""

from collections.abc import Callable, Sequence
from typing import Any

import pennylane as qml
from pennylane.tape import QuantumScript
from pennylane.transforms.core import BoundTransform

from .estimation.request import Request
from .support.versions import explaining_new_jax
from .workflow.bare import split_tape
from .workflow.pipeline import NamedTransform
from .workflow.qnode import merged_request, with_request


class _ShadowGrouping(NamedTransform):
    def __call__(self, *args: Any, **options: Any) -> Any:
        if not args:
            Request.parse(options)
            return BoundTransform(self, kwargs=options)
        target, *extra = args
        if extra:
            raise TypeError(
                f"shadow_grouping takes options by keyword only, but got {extra!r:.60}."
            )
        if isinstance(target, qml.QNode):
            return with_request(target, merged_request(target, options))
        is_batch = isinstance(target, Sequence) and all(
            isinstance(t, QuantumScript) for t in target
        )
        if not is_batch and not isinstance(target, QuantumScript | qml.CompilePipeline):
            hint = "Apply it below @qml.qjit. " * (type(target).__name__ == "QJIT")
            raise TypeError(
                f"shadow_grouping cannot transform {target!r:.60}. {hint}Pass a QNode, a tape, a "
                "batch of tapes or a CompilePipeline; as a decorator it goes above @qml.qnode."
            )
        Request.parse(options)
        return super().__call__(target, **options)


@_ShadowGrouping
@explaining_new_jax()
def shadow_grouping(
    tape: QuantumScript, **options: Any
) -> tuple[Sequence[QuantumScript], Callable[[Any], Any]]:
    """Measure a circuit's expectation values with few circuits that share one budget of shots.

    The circuit's shots are the whole budget of one energy, and a gradient takes at most that for
    each shift of each gate. Several expvals share one plan. Other measurements run unchanged, in
    one more circuit.

    Args:
        tape: A QNode, a tape, a batch of tapes or a CompilePipeline.

    Keyword Args:
        max_circuits: A cap on distinct circuits. The default, "auto", is about 1.45 times the
            fewest that cover all terms. None is the paper's Algorithm 1, shot by shot.
        weight: "bernstein", "derandomization", or a function (abs_coeffs, hits) -> weights.
        truncate: Whether to drop the terms with too few hits at `confidence`, accepting a bias.
        confidence: The probability with which bounds hold; 0.95 by default.
        shot_unit: Every circuit's shots are a multiple of this.
        commutation: "qubitwise", or "full" to allow entangling readout circuits.
        reference: What is known of the state: bits, a state vector or an earlier Estimate.
        symmetry: "auto" to prove conserved numbers from the circuit, or {operator: its value}.
        plan: A Plan to use, in place of the options above.
        shifts: "auto", or "separate" to shift each gate alone, with all terms and equal shots.
        shot_range: The least and the most shots of one circuit; "auto" asks the device.
        calibration: A Calibration, by which readout errors are corrected.
        mitigation: "auto" to correct the gates' noise by a twin of the circuit at angles of 0.
        checkpoint: A file in which finished circuits survive a failure or a kill.
        simulate: "auto", or False for one tape a setting even on a state-vector simulator.

    >>> @shadow_grouping
    ... @qml.set_shots(10_000)
    ... @qml.qnode(qml.device("default.qubit", seed=1))
    ... def energy(angle):
    ...     qml.RY(angle, 0)
    ...     return qml.expval(qml.X(0) + qml.Z(0))
    >>> print(f"{energy(0.8):.1f}")
    1.4
    """
    return split_tape(tape, Request.parse(options))
