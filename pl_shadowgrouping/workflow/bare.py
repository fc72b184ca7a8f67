"""The transform for tapes that will meet an unknown device: one differentiable tape a setting."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript
from pennylane.typing import PostprocessingFn, Result, ResultBatch, TensorLike
from scipy import sparse

from ..backends.reading import read_run
from ..backends.unmeasured import warn_if_unmeasured
from ..circuits.energy import Energy
from ..estimation.observables import Observables, is_energy
from ..estimation.summands import Product
from ..paulis.operators import any_traced
from ..readout.circuits import counts_tapes, readout_gates
from ..support.bits import Array, unpack
from .request import Request
from .results import dot, first, pack_result, unpack_result, with_measurements

WeightedValues = tuple[list[Result], sparse.sparray]  # values, and their (rows, values) weights
WeightedTapes = tuple[list[QuantumScript], sparse.sparray]  # the same for their measurements
Reading = tuple[list[QuantumScript], Callable[[ResultBatch], WeightedValues]]


def split_tape(
    tape: QuantumScript, request: Request
) -> tuple[list[QuantumScript], PostprocessingFn]:
    if request.execution.checkpoint:
        raise ValueError(
            "checkpoint= needs the circuits to run through shadow_grouping. Apply it to a QNode, "
            "not to a tape or a pipeline."
        )
    if not request.method.is_plain:
        raise ValueError(
            "mitigation= needs the device, which a bare tape does not name. Apply "
            "shadow_grouping to a QNode."
        )
    found = request.read(tape)
    if found is None:
        return [tape], first
    observables, planned = found
    with qml.QueuingManager.stop_recording():
        energies = [planned.energies(tape.operations, planned.wires, shots) for shots in tape.shots]
        warn_if_unmeasured(e for own in energies for energy in own for e in energy.experiments())
        readings = [_readings(tape, own, observables) for own in energies]
    others = [measurement for measurement in tape.measurements if not is_energy(measurement)]
    rest = [with_measurements(tape, others)] if others else []

    def combine(results: ResultBatch) -> Result:
        passed = unpack_result(rest[0], results[-1]) if rest else [[]] * len(readings)
        pending, copies = iter(results), []
        for own, other_values in zip(readings, passed, strict=True):
            parts = [read([next(pending) for _ in tapes]) for tapes, read in own]
            values = [value for part, _ in parts for value in part]
            weights = sparse.hstack([weights for _, weights in parts], "csr")
            energies = (
                _weighted_sum(values, _contracted(weights[span].toarray(), factors))
                for span, factors in zip(observables.spans, observables.factors, strict=True)
            )
            unchanged = iter(other_values)
            copies.append(
                [next(energies if is_energy(m) else unchanged) for m in tape.measurements]
            )
        return pack_result(tape, copies)

    return [part for own in readings for tapes, _ in own for part in tapes] + rest, combine


def _readings(
    tape: QuantumScript, energies: list[Energy], observables: Observables
) -> list[Reading]:
    """Measure each part. The first tape measures the identity too, which carries the offsets.

    That way they vanish if a gradient transform follows.
    """
    offsets = sparse.csr_array(observables.rows.offsets[:, None])
    direct = iter(observables.direct)
    readings: list[Reading] = []
    for energy in energies:
        if not energy.planner.has_pauli_terms:
            found = _in_eigenbasis(tape, energy, next(direct)[0])
        elif energy.planner.estimator(energy.shots).incidence.is_parity:
            found = _as_parities(tape, energy)
        else:
            readings.append(_from_counts(tape, energy, offsets if not readings else 0 * offsets))
            continue
        tapes, weights = found
        if not readings:
            identity = qml.expval(qml.Identity(wires=list(energy.wires[:1] or tape.wires[:1])))
            leader = tapes[0] if tapes else with_measurements(tape, [], shots=1)
            tapes[:1] = [with_measurements(leader, [identity, *leader.measurements])]
            weights = sparse.hstack([offsets, weights])
        readings.append((tapes, partial(_means, tapes, weights)))
    return readings


def _means(
    tapes: list[QuantumScript], weights: sparse.sparray, results: ResultBatch
) -> WeightedValues:
    pairs = zip(tapes, results, strict=True)
    return [mean for tape, result in pairs for mean in unpack_result(tape, result)[0]], weights


def _as_parities(tape: QuantumScript, energy: Energy) -> WeightedTapes:
    estimator, wires = energy.planner.estimator(energy.shots), energy.wires
    incidence, tapes = estimator.incidence, []
    supports = unpack(incidence.masks, len(wires))
    for index, (setting, shots) in enumerate(
        zip(estimator.settings, estimator.shots.tolist(), strict=True)
    ):
        words = [
            qml.pauli.PauliWord({wires[q]: "Z" for q in np.flatnonzero(support)}).operation()
            for support in supports[incidence.entries(index)]
        ]
        operations = tape.operations + readout_gates(setting, wires)
        if words:
            tapes.append(
                with_measurements(
                    tape, list(map(qml.expval, words)), operations=operations, shots=shots
                )
            )
    return tapes, energy.coeffs[:, incidence.terms] * (estimator.shares * incidence.signs)


def _in_eigenbasis(tape: QuantumScript, energy: Energy, products: list[Product]) -> WeightedTapes:
    """Measure each product as diagonal factors, which commute on every device."""
    estimator = energy.planner.estimator(energy.shots)
    diagonals = [
        qml.prod(*(qml.Hermitian(np.diag(f.eigenvalues), list(f.wires)) for f in p.factors))
        for p in products
    ]
    if len(products) > 1:
        # A device may give each its own circuit, so they share the shots.
        counts = estimator.shots[:, None] + np.arange(len(products))
        if (counts // len(products)).min() < 1:
            raise ValueError(
                f"shots={energy.shots} cannot be shared by {len(products)} summands. Raise it."
            )
    else:
        counts = estimator.shots[:, None]
    counts = counts // len(products)
    tapes = [
        with_measurements(tape, [qml.expval(diagonal)], operations=energy.operations, shots=shots)
        for row in counts.tolist()
        for diagonal, shots in zip(diagonals, row, strict=True)
    ]
    shares = (counts / counts.sum(axis=0)).ravel()
    return tapes, energy.coeffs[:, estimator.incidence.terms] * shares


def _from_counts(tape: QuantumScript, energy: Energy, offsets: sparse.sparray) -> Reading:
    """Masked and corrected values are not eigenvalues of a Z word, so they take whole outcomes."""
    if any_traced(tape.get_parameters(trainable_only=False)) or tape.batch_size:
        raise ValueError(
            "With symmetry= or calibration=, a bare tape is measured by qml.counts, which cannot "
            "be differentiated, compiled or broadcast. Apply shadow_grouping to a QNode."
        )
    [experiment] = energy.experiments()
    estimator = experiment.estimator
    tapes = counts_tapes(tape.operations, estimator.settings, estimator.shots, energy.wires)

    def read(results: ResultBatch) -> WeightedValues:
        means = read_run(experiment, list(results)).term_estimates
        return [1.0, *means], sparse.hstack([offsets, energy.coeffs])

    return tapes, read


def _contracted(weights: Array, factors: TensorLike | None) -> TensorLike:
    return weights[0] if factors is None else dot(weights, factors, axis=0)


def _weighted_sum(values: Sequence[Result], weights: TensorLike) -> Result:
    if isinstance(values[0], tuple):  # the derivatives by several parameters
        return tuple(_weighted_sum(column, weights) for column in zip(*values, strict=True))
    # Some devices return the identity's value without the batch axis.
    shape = max(map(qml.math.shape, values), key=len)
    full = [v if qml.math.shape(v) == shape else v + 0 * values[-1] for v in values]
    return dot(qml.math.stack(full), weights, axis=0)
