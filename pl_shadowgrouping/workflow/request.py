"""What the user asked for, and the planning that it implies for one tape."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import pennylane as qml

from ..paulis.table import PauliTable
from ..plan import Plan
from ..planning.options import Options
from ..planning.planner import plan_estimator, warn_if_biased
from ..statistics.linear import LinearEstimator
from ..support.checks import check_count, warn
from .given_plan import adopt, check_limits
from .observables import Observables, is_energy


@dataclass(eq=False)
class Planner:
    """The estimator of one tape's observables at any budget."""

    table: PauliTable
    options: Options
    signed: bool
    fixed: LinearEstimator | None = None  # that of the user's plan
    _estimators: dict[int, LinearEstimator] = field(default_factory=dict, init=False)

    def estimator(self, shots: int) -> LinearEstimator:
        if self.fixed is None:
            if shots not in self._estimators:
                budget = check_count("shots", shots)
                self._estimators[shots] = plan_estimator(
                    self.table, budget, self.options, self.signed
                )
            return self._estimators[shots]
        planned = int(self.fixed.shots.sum())
        if shots != planned and len(self.table):
            raise ValueError(
                f"plan has {planned} shots, but the circuit has {shots}. Use "
                f"qml.set_shots({planned}), or make a plan for this budget."
            )
        return self.fixed


@dataclass(frozen=True, eq=False, repr=False)
class Request:
    """The checked keyword arguments of a transform or an estimator."""

    given: Mapping[str, Any]
    options: Options
    plan: Plan | None
    simulate: bool
    # The name of a gradient transform that follows, and sees the parameters of gates only.
    followed_by: str | None = None
    # The caller chooses the budgets later, so the tape's shots mean nothing yet.
    open_budget: bool = False
    _warned: set[tuple[int, int]] = field(default_factory=set)

    @classmethod
    def parse(cls, given: Mapping[str, Any], others: Collection[str] = ()) -> "Request":
        planning = dict(given)
        plan, simulate = planning.pop("plan", None), planning.pop("simulate", "auto")
        if plan is not None and not isinstance(plan, Plan):
            raise TypeError(
                f"plan={plan!r:.60} is not a Plan. Pass one from make_plan or Plan.load."
            )
        if simulate is not False and not (isinstance(simulate, str) and simulate == "auto"):
            raise ValueError(f"simulate={simulate!r} is unknown. Pass 'auto' or False.")
        options = Options.parse(planning, ("plan", "simulate", *others))
        if plan is not None:
            check_limits(plan, options, given)
            inherited = {name: getattr(plan._options, name) for name in ("truncate", "confidence")}
            options = Options(**inherited | planning)
        return cls(dict(given), options, plan, bool(simulate))

    def __repr__(self) -> str:
        return "{" + ", ".join(f"{name}: {value!r:.60}" for name, value in self.given.items()) + "}"

    def read(self, tape: qml.tape.QuantumScript) -> tuple[Observables, Planner] | None:
        """Plan for the tape's expectation values; return None if it is to run as it is."""
        operators = [measurement.obs for measurement in tape.measurements if is_energy(measurement)]
        if not operators:
            return None
        if not tape.shots:
            warn(
                "The circuit has no shots, so its expectation values are exact and shadow_grouping "
                "does nothing. Give it a budget with qml.set_shots."
            )
            return None
        observables = Observables.read(operators, self.plan.wires if self.plan else ())
        if self.plan is None:
            planner = Planner(observables.planning_table(), self.options, observables.is_signed)
        else:
            observables, estimator = adopt(observables, self.plan._estimator)
            planner = Planner(estimator.table, self.options, False, estimator)
        for shots in () if self.open_budget else set(tape.shots):
            self._warn_once(planner.estimator(shots), observables)
        return observables, planner

    def _warn_once(self, estimator: LinearEstimator, observables: Observables) -> None:
        missing = estimator.hits == 0
        accepted = self.options.truncate and not observables.is_traced
        case = (len(missing), int(estimator.shots.sum()))
        if accepted or not missing.any() or case in self._warned:
            return
        biases = abs(observables.rows.coeffs) @ missing
        options = self.plan._options if self.plan else self.options
        warn_if_biased(estimator, options, None if observables.is_traced else biases.max())
        self._warned.add(case)
