"""The gradient transforms that PennyLane runs on a tape of deferred measurements."""

from collections.abc import Callable, Sequence
from functools import lru_cache, wraps

import numpy as np
import pennylane as qml
from pennylane.gradients.gradient_transform import assert_no_trainable_tape_batching
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from pennylane.transforms.core import Transform
from pennylane.typing import PostprocessingFn, Result, ResultBatch

from ..backends import checkpoint_v1
from ..circuits.gates import postselects
from ..circuits.rewriting import only_compiles
from ..gradients import rules
from ..gradients.cones import connected
from ..gradients.experiments import Slot
from ..support import private
from ..support.checks import warn
from .measurement import EnergyMP
from .results import first, mark_trained, pack_result, unpack_result

POSTSELECTION = (
    "The circuit postselects, so the parameter-shift rule is biased if the chance of passing "
    "depends on the parameters. Differentiate a decorated QNode with diff_method='finite-diff' or "
    "'spsa', and train it with one of PennyLane's optimizers."
)
_SHIFT_RULES = ("param_shift", "param_shift_hessian")
_STEPPING = ("finite_diff", "spsa_grad")
# With one of these, the user has chosen the rule.
_OWN_RULE = ("gradient_recipes", "fallback_fn")

Transformed = tuple[Sequence[QuantumScript], PostprocessingFn]


def decompose_trained(tape: QuantumScript, *args: object, **options: object) -> Transformed:
    """Decompose the trained gates until each has a shift rule."""
    return _decomposed(tape, rules.takes_shifts)


def _decompose_for_steps(tape: QuantumScript, *args: object, **options: object) -> Transformed:
    return _decomposed(tape, rules.takes_steps)


def _may_add_noise(tape: QuantumScript) -> bool:
    ours = (m for m in tape.measurements if isinstance(m, EnergyMP))
    return not all(only_compiles(m.planned.execution.transforms) for m in ours)


def _decomposed(tape: QuantumScript, is_ready: Callable[[Operator], bool]) -> Transformed:
    # Noise between an excitation's rotations would bring frequencies that its rule lacks.
    merge = not _may_add_noise(tape)
    gates = tape.operations
    ours = (m for m in tape.measurements if isinstance(m, EnergyMP))
    if any(m.planned.execution.version_1.plans for m in ours):
        gates, merge = checkpoint_v1.with_products_opened(gates), False
    operations = [p for gate in gates for p in rules.decomposed(gate, is_ready, merge)]
    if list(map(id, operations)) == list(map(id, tape.operations)):
        return [tape], first
    return [mark_trained(tape.copy(operations=operations))], first


def slots_of(tape: QuantumScript, parameters: Sequence[int]) -> list[Slot]:
    """Return the gate of each parameter and its place there. Those of measurements have none."""
    every = [
        (k, place) for k, gate in enumerate(tape.operations) for place in range(len(gate.data))
    ]
    return [every[index] for index in parameters if index < len(every)]


def _energy_gradient(tape: QuantumScript) -> Transformed:
    """Leave the energies' shifts to the device, and those of other measurements to PennyLane."""
    ours = [measurement for measurement in tape.measurements if isinstance(measurement, EnergyMP)]
    others = [m for m in tape.measurements if not isinstance(m, EnergyMP)]
    slots = tuple(slots_of(tape, tape.trainable_params))
    checked = guarded(qml.gradients.param_shift, _may_add_noise(tape))
    if not ours or not slots or len(slots) < len(tape.trainable_params):
        return checked.tape_transform(tape)
    assert_no_trainable_tape_batching(tape, "parameter-shift rule")
    if postselects(tape.operations):
        warn(POSTSELECTION)
    slopes = tape.copy(
        measurements=[m.for_gradient(m.planned, slots) for m in ours], trainable_params=[]
    )
    rest = tape.copy(measurements=others, trainable_params=tape.trainable_params)
    shifted, combine = checked.tape_transform(rest) if others else ([], None)

    def assemble(results: ResultBatch) -> Result:
        passed = unpack_result(rest, combine(results[1:])) if combine else None
        copies, slot_axis = [], 0 if tape.batch_size is None else 1
        for index, values in enumerate(unpack_result(slopes, results[0])):
            by_slot = (np.moveaxis(np.asarray(v), slot_axis, 0) for v in values)
            own = (
                tuple(map(np.asarray, v)) if len(slots) > 1 else np.asarray(v[0]) for v in by_slot
            )
            unchanged = iter(passed[index] if passed else ())
            copies.append(
                [next(own if isinstance(m, EnergyMP) else unchanged) for m in tape.measurements]
            )
        return pack_result(tape, copies)

    return [slopes, *shifted], assemble


energy_gradient = qml.transform(
    _energy_gradient, expand_transform=decompose_trained, final_transform=True
)


@lru_cache(maxsize=32)
def guarded(method: Transform, noisy: bool = False) -> Transform:
    """Return one of PennyLane's gradient transforms, made safe for shots, noise and symmetries."""
    name = getattr(method.tape_transform, "__name__", "")
    shifts, steps = name in _SHIFT_RULES, name in _STEPPING

    @wraps(method.tape_transform)
    def checked(tape: QuantumScript, *args: object, **options: object) -> Transformed:
        if shifts and postselects(tape.operations):
            warn(POSTSELECTION)
        slots = slots_of(tape, tape.trainable_params)
        start, for_shifts, measurements = min(slots, default=(len(tape.operations), 0))[0], {}, []
        for m in tape.measurements:
            if isinstance(m, EnergyMP) and m.planned not in for_shifts:
                for_shifts[m.planned] = m.planned.for_shifts(tape.operations, m.plan_wires, start)
            measurements.append(
                m.for_gradient(for_shifts[m.planned]) if isinstance(m, EnergyMP) else m
            )
        # PennyLane gives 0 for a gate with no path to a measurement, but noise may make one.
        joined = (shifts or steps) and (noisy or _may_add_noise(tape))
        with qml.QueuingManager.stop_recording():
            operations = [*tape.operations, qml.Barrier(tape.wires)] if joined else tape.operations
        marked = QuantumScript(operations, measurements, tape.shots, tape.trainable_params)
        if not args and (steps or shifts) and not any(map(options.get, _OWN_RULE)):
            _check_rules(marked, options.get("argnum"), shifts)
        tapes, finish = method.tape_transform(marked, *args, **options)
        if joined:
            tapes = [
                t.copy(operations=t.operations[:-1], trainable_params=t.trainable_params)
                for t in tapes
            ]
        return tapes, finish

    expand = _decompose_for_steps if steps else method.expand_transform
    return qml.transform(
        checked,
        expand_transform=decompose_trained if shifts else expand,
        classical_cotransform=method.classical_cotransform,
        is_informative=method.is_informative,
        final_transform=True,
        use_argnum_in_expand=private.expands_by_argnum(method),
    )


def _check_rules(tape: QuantumScript, argnum: object, shifts: bool) -> None:
    """PennyLane would fall back on a finite difference of 1e-7, which shots turn into garbage."""
    chosen = np.array(tape.trainable_params, int)
    if argnum is not None:
        mask = np.asarray(argnum)
        chosen = chosen[mask.any(axis=0) if mask.ndim == 2 else mask].ravel()
    wires = [wire for m in tape.measurements for wire in m.wires or tape.wires]
    live = connected(tape.operations, wires)
    for index, place in slots_of(tape, chosen.tolist()):
        gate = tape.operations[index]
        ready = rules.pennylane_rule(gate, place) is not None if shifts else rules.takes_steps(gate)
        if index in live and not ready:
            raise rules.no_rule(gate)
