"""The transform for tapes that will meet an unknown device: one differentiable tape a setting."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from ..readout.circuits import readout_gates
from ..statistics.linear import LinearEstimator
from ..support.bits import Array, unpack
from .observables import Observables, is_energy
from .request import Request
from .results import as_type_of, dot, first, pack_result, unpack_result, with_measurements


def split_tape(
    tape: QuantumScript, request: Request
) -> tuple[list[QuantumScript], Callable[[Any], Any]]:
    planned = request.read(tape)
    if planned is None:
        return [tape], first
    observables, planner = planned
    estimators = [planner.estimator(shots) for shots in tape.shots]
    with qml.QueuingManager.stop_recording():
        batches = [_setting_tapes(tape, estimator) for estimator in estimators]
    others = [measurement for measurement in tape.measurements if not is_energy(measurement)]
    rest = [with_measurements(tape, others)] if others else []
    coefficients = _coefficients(observables)

    def combine(results: Sequence[Any]) -> Any:
        passed = unpack_result(rest[0], results[-1]) if rest else [[]] * len(estimators)
        pending, copies = iter(results), []
        for estimator, batch, other_values in zip(estimators, batches, passed, strict=True):
            means = [mean for part in batch for mean in unpack_result(part, next(pending))[0]]
            energies = (_weighted_sum(means, _weights(estimator, row)) for row in coefficients)
            unchanged = iter(other_values)
            copies.append(
                [next(energies if is_energy(m) else unchanged) for m in tape.measurements]
            )
        return pack_result(tape, copies)

    return [part for batch in batches for part in batch] + rest, combine


def _setting_tapes(tape: QuantumScript, estimator: LinearEstimator) -> list[QuantumScript]:
    """Measure each entry's Z word, and before them all the identity.

    The identity carries the offset, so that it vanishes if a gradient transform follows.
    """
    wires, incidence = estimator.table.wires, estimator.incidence
    pending = [qml.expval(qml.Identity(wires=list(wires[:1] or tape.wires[:1])))]
    if not estimator.settings:
        return [with_measurements(tape, pending, shots=1)]
    supports, tapes = unpack(incidence.masks, len(wires)), []
    for index, setting in enumerate(estimator.settings):
        for support in supports[incidence.entries(index)]:
            word = qml.pauli.PauliWord({wires[q]: "Z" for q in np.flatnonzero(support)})
            pending.append(qml.expval(word.operation()))
        if pending:
            operations = tape.operations + readout_gates(setting, wires)
            shots = int(estimator.shots[index])
            tapes.append(with_measurements(tape, pending, operations=operations, shots=shots))
        pending = []
    return tapes


def _coefficients(observables: Observables) -> list[Any]:
    """Return each observable's offset, followed by its coefficient of each term."""
    rows, vectors = observables.rows, []
    for span, factors in zip(observables.spans, observables.factors, strict=True):
        matrix = np.column_stack([rows.offsets[span], rows.coeffs[span].toarray()])
        vectors.append(matrix[0] if factors is None else dot(matrix, factors, axis=0))
    return vectors


def _weights(estimator: LinearEstimator, coefficients: Any) -> Any:
    incidence = estimator.incidence
    shares: Array = np.append(1, estimator.shares * incidence.signs)
    return coefficients[np.append(0, incidence.terms + 1)] * as_type_of(shares, coefficients)


def _weighted_sum(values: Sequence[Any], weights: Any) -> Any:
    if isinstance(values[0], tuple):  # the derivatives by several parameters
        return tuple(_weighted_sum(column, weights) for column in zip(*values, strict=True))
    # Some devices return the identity's value without the batch axis.
    shape = max(map(qml.math.shape, values), key=len)
    full = [v if qml.math.shape(v) == shape else v + 0 * values[-1] for v in values]
    return dot(qml.math.stack(full), weights, axis=0)
