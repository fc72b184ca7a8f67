"""Checking that the user's `plan=` suits the options and the observables."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from scipy import sparse

from ..paulis.sums import PauliSums
from ..paulis.table import PauliTable
from ..plan import Plan
from ..planning.options import Options
from ..statistics.linear import LinearEstimator
from .observables import Observables

_SAME_COEFFICIENT = 1e-6  # of the largest; admits single precision


def check_limits(plan: Plan, options: Options, given: Mapping[str, object]) -> None:
    """Planning options do nothing beside a plan, but those that limit the circuits must hold."""
    broken = {
        "max_circuits": isinstance(options.max_circuits, int)
        and len(plan.shots) > options.max_circuits,
        "shot_unit": any(shots % options.shot_unit for shots in plan.shots),
        "commutation": not options.full and any(plan.two_qubit_gates),
        "symmetry": options.symmetry is not None and not _has_symmetry(plan, options),
    }
    for name in given:
        if broken.get(name):
            raise ValueError(f"plan={plan} breaks {name}={given[name]!r}. Pass that to make_plan.")


def _has_symmetry(plan: Plan, options: Options) -> bool:
    ours, theirs = options.sector_over(plan.wires), plan._estimator.sector
    return bool(theirs and (options.proves or (ours and ours.key == theirs.key)))


def adopt(
    observables: Observables, estimator: LinearEstimator
) -> tuple[Observables, LinearEstimator]:
    """Return the observables over the plan's terms, and the estimator to measure them with."""
    table = estimator.table
    observables = replace(observables, rows=_over_terms(observables.rows, table))
    if observables.is_signed:
        ours, theirs = (np.append(t.coeffs, t.offset) for t in (observables.rows.table(0), table))
        worst = int(np.argmax(np.abs(ours - theirs)))
        if abs(ours - theirs)[worst] <= _SAME_COEFFICIENT * np.abs(theirs).max():
            return observables, estimator
        if not _may_train(observables.operators[0]):
            word = [*table.words, "the identity"][worst]
            raise _mismatch(
                f"its coefficient of {word} is {theirs[worst]:.8g}, not {ours[worst]:.8g}"
            )
    # Shares tuned to other coefficients could multiply the variance many times.
    return observables, replace(estimator, tuned_shares=None)


def _over_terms(rows: PauliSums, table: PauliTable) -> PauliSums:
    if rows.wires != table.wires:
        raise _mismatch(f"it lacks the wires {[w for w in rows.wires if w not in table.wires]}")
    if np.array_equal(rows.x, table.x) and np.array_equal(rows.z, table.z):
        return rows
    place, words = {word: k for k, word in enumerate(table.words)}, rows.table(0).words
    for word in (word for word in words if word not in place):
        raise _mismatch(f"it lacks the term {word}")
    columns = np.array([place[word] for word in words], int)
    parts = (rows.coeffs.data, columns[rows.coeffs.indices], rows.coeffs.indptr)
    coeffs = sparse.csr_array(parts, shape=(len(rows.offsets), len(table)))
    return replace(rows, x=table.x, z=table.z, coeffs=coeffs)


def _mismatch(cause: str) -> ValueError:
    return ValueError(
        f"plan was made for another Hamiltonian: {cause}. Make a plan for this one with make_plan."
    )


def _may_train(operator: Operator) -> bool:
    """Tell whether coefficients are a framework's tensors, which change from step to step."""
    return any(
        qml.math.requires_grad(value) or qml.math.get_interface(value) in ("jax", "torch")
        for value in operator.data
    )
