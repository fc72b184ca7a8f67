"""From a QNode and its arguments to its gradient, by tracing all that precedes the circuits."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript
from pennylane.typing import TensorLike

from ..circuits.energy import Energy
from ..circuits.gates import postselects, takes_angles
from ..estimation.combination import Combination
from ..estimation.linearised import LinearisedCost, LinearisedEnergy
from ..gradients.experiments import Slot
from ..gradients.rules import no_rule
from ..paulis.operators import is_traced
from ..support.bits import Array
from .differentiation import POSTSELECTION, decompose_trained, slots_of
from .pipeline_pass import FEW_ROWS, PipelinePass
from .vectors import Argnums, Arguments, as_vector, flatten, require_known

_IMAGINARY = 1e-6  # of the largest derivative of a weight, below which a part is a rounding error
DECOMPOSE = qml.transform(decompose_trained)


def gradient_of(
    qnode: qml.QNode,
    args: Sequence[object],
    kwargs: Mapping[str, object],
    separate: bool,
    argnums: Argnums,
) -> Combination:
    point, nest, arguments = as_vector(args, argnums)
    combination = linearised(qnode, point, arguments, kwargs, separate).gradient(nest)
    if not np.iscomplexobj(combination.constants):
        return combination
    return combination.in_real_parts(np.ones(len(point), bool))


def linearised(
    qnode: qml.QNode,
    point: TensorLike,
    arguments: Arguments,
    kwargs: Mapping[str, object],
    separate: bool,
) -> LinearisedCost:
    def pass_at(vector: TensorLike) -> PipelinePass:
        return PipelinePass(qnode, arguments(vector), kwargs, DECOMPOSE)

    return linearised_pass(pass_at, point, separate)


class _SeenWhileTracing(NamedTuple):
    offsets: Array
    energies: list[tuple[int, slice, Energy]]
    weights: Array  # the constant, and then the weight of each row
    trained: list[tuple[int, Slot]]  # each with the index of its tape


def linearised_pass(
    pass_at: Callable[[TensorLike], PipelinePass],
    point: TensorLike,
    separate: bool,
) -> LinearisedCost:
    """Apply the chain rule to Σ_r weight_r(x) · row_r(gate parameters(x)).

    The weights are complex if the value or its derivative is.
    """
    seen: list[_SeenWhileTracing] = []

    def classical_part(vector: TensorLike) -> TensorLike:
        passed = pass_at(vector)
        probed, trained = _probed_energy(passed), _trained_angles(passed.tapes)
        weights = require_known(probed)[:, 0]
        if is_traced(vector):
            seen.append(_SeenWhileTracing(passed.offsets, passed.energies(), weights, [*trained]))
        if np.iscomplexobj(weights):  # frameworks differentiate real numbers
            probed = [qml.math.real(probed), qml.math.imag(probed)]
        # The last part ties the result to the vector even if nothing else depends on it.
        return flatten([probed, *trained.values(), vector[0]])[0]

    jacobian = require_known(qml.math.jacobian(classical_part)(point)).astype(float)
    offsets, energies, probed, trained = seen[-1]
    slopes, by_gate = np.split(jacobian[:-1], [len(jacobian) - 1 - len(trained)])
    if np.iscomplexobj(probed):
        real, imaginary = np.split(slopes, 2)
        if probed.imag.any() or np.abs(imaginary).max() > _IMAGINARY * np.abs(real).max():
            slopes = real + 1j * imaginary
        else:
            probed, slopes = probed.real, real
    weights, by_weight, found = probed[1:], slopes[1:], []
    for index, rows, energy in energies:
        own = [
            k
            for k, (tape, _) in enumerate(trained)
            if tape == index and by_gate[k].any() and weights[rows].any()
        ]
        if own and postselects(energy.operations):
            raise ValueError(f"The gradient has no bound to give. {POSTSELECTION}")
        slots = [trained[k][1] for k in own]
        found.append(LinearisedEnergy(energy, weights[rows], by_weight[rows], slots, by_gate[own]))
    constant = (probed[0] + weights @ offsets).item()
    return LinearisedCost(found, constant, slopes[0] + offsets @ by_weight, separate)


def _probed_energy(passed: PipelinePass) -> TensorLike:
    """Return the `probe` of a QNode with one value. Many values would take long to probe."""
    if len(passed.offsets) > FEW_ROWS:
        _check_one_value(len(flatten(passed.output(passed.offsets))[0]))
    probed = passed.probe()
    _check_one_value(qml.math.shape(probed)[1])
    return probed


def _check_one_value(values: int) -> None:
    if values != 1:
        raise ValueError(
            f"The QNode returns {values} values, but one energy is needed. Use one qml.expval, "
            "without broadcasting or a shot vector."
        )


def _trained_angles(tapes: Sequence[QuantumScript]) -> dict[tuple[int, Slot], TensorLike]:
    trained = {
        (index, slots_of(tape, [place])[0]): value
        for index, tape in enumerate(tapes)
        for place, value in enumerate(tape.get_parameters(trainable_only=False))
        if is_traced(value)
    }
    for index, (gate, _) in trained:
        if not takes_angles(operation := tapes[index].operations[gate]):
            raise no_rule(operation)
    return trained
