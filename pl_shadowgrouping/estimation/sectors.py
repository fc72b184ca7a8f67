"""What a circuit proves: the sector of ``symmetry="auto"``, and a check on one that is claimed."""

from collections.abc import Sequence
from dataclasses import replace

from pennylane.operation import Operator

from ..circuits.conservation import prove
from ..paulis.declarations import advice, are_disjoint
from ..paulis.sector import Sector
from ..planning.options import UnaskedAuto
from ..planning.planner import Planner
from ..planning.reference.basis_states import stands_out
from ..planning.symmetric.choice import default_reference
from ..support.checks import warn
from ..support.wires import CircuitWires


def with_proof(planner: Planner, operations: Sequence[Operator], wires: CircuitWires) -> Planner:
    """Return the planner for this circuit; raise `TracedStartError` if it is too early to tell."""
    if not planner.has_pauli_terms or not (planner.sector or planner.options.proves):
        return planner
    if not len(planner.table):  # all is constant, or read in an eigenbasis
        return planner.with_options(symmetry=None) if planner.options.proves else planner
    sector, culprit = prove(operations, wires)
    proved = replace(sector, wires=planner.table.wires) if sector else None
    if planner.sector:
        if proved and are_disjoint(proved, planner.sector):
            _object(planner, proved)
        return planner
    asked, warned = not isinstance(planner.options.symmetry, UnaskedAuto), planner.caller.warned
    if sector is None and asked and "unproved" not in warned:
        warn(
            f"symmetry='auto' found no conserved number, since {culprit.name} on wires "
            f"{list(culprit.wires)} may change it. The plan uses no symmetry. "
            + advice(planner.table if planner.signed else None)
        )
        warned.add("unproved")
    if proved is None:
        return planner.with_options(symmetry=None)
    return planner.with_options(symmetry=proved, reference=_reference(planner, proved))


def _reference(planner: Planner, proved: Sector) -> object:
    """Return the same whether the user names the starting bits or not.

    The masks are always planned for them. A plan without masks bets on them only where the low
    states lie near them: elsewhere that can double its variance.
    """
    start = default_reference(planner.table, proved)
    if planner.reference and planner.reference.key != start.key:
        return planner.options.reference
    return start if planner.signed and stands_out(planner.table, proved) else None


def _object(planner: Planner, proved: Sector) -> None:
    """Say that the circuit never enters the sector which the user's plan or declaration claims."""
    cause = (
        f"the circuit starts from the bits {''.join(map(str, proved.member))} and conserves other "
        "numbers"
    )
    if planner.fixed and planner.fixed.incidence.windows is not None:
        raise ValueError(
            f"plan was made for another sector: {cause}, so the energy would be biased. Pass the "
            "circuit's values to make_plan, or symmetry='auto' in place of plan=."
        )
    if "outside" not in planner.caller.warned:
        warn(
            f"The leakage out of the sector of {'plan' if planner.fixed else 'symmetry'}= will be "
            f"total: {cause}. The energy may be biased, and its bound does not hold. Correct the "
            "values, or pass symmetry='auto' alone."
        )
        planner.caller.warned.add("outside")
