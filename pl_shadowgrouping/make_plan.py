"""`make_plan`."""

from typing import Unpack

from pennylane.operation import Operator
from pennylane.pauli import PauliSentence, PauliWord

from .options import PlanOptions, with_options
from .paulis.declarations import advice
from .paulis.sums import hamiltonian_table
from .plan import Plan, checked_plan
from .planning.options import Options
from .planning.planner import Planner
from .planning.precision import estimator_for_precision
from .support.checks import check_count, check_precision


@with_options(PlanOptions)
def make_plan(
    hamiltonian: Operator | PauliSentence | PauliWord,
    shots: int | None = None,
    *,
    precision: float | None = None,
    **options: Unpack[PlanOptions],
) -> Plan:
    """Choose the settings and their shots for a budget, or the least budget for a precision.

    Args:
        hamiltonian: A PennyLane operator.
        shots: The whole budget.
        precision: In place of `shots`, the value that ``error_bound()`` must not exceed. The
            budget is then within about 2% of the least that guarantees it.

    >>> import pennylane as qml
    >>> plan = make_plan(qml.X(0) @ qml.X(1) + qml.Z(0) @ qml.Z(1) + 0.5 * qml.Z(0), shots=1000)
    >>> plan
    Plan(wires=2, terms=3, circuits=2, total_shots=1_000)
    >>> sorted(plan.settings)
    ['XX', 'ZZ']
    """
    parsed = Options.parse(options, ("shots", "precision"))
    if (shots is None) == (precision is None):
        raise ValueError(f"shots={shots!r} and precision={precision!r}: pass exactly one of them.")
    planner = Planner(hamiltonian_table(hamiltonian), parsed)
    if parsed.proves:
        raise ValueError(
            "symmetry='auto' needs a circuit, which make_plan does not see. "
            + advice(planner.table)
        )
    planner.check_declared()
    if shots is None:
        return checked_plan(estimator_for_precision(planner, check_precision(precision)), parsed)
    return checked_plan(planner.estimator(check_count("shots", shots)), parsed)
