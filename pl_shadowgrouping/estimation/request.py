"""What the user asked for, and the planning that it implies for one tape."""

import os
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pennylane as qml

from ..backends.backend import Route
from ..backends.providers import provider_of
from ..paulis.eigenbases import Eigenbasis
from ..plan import Plan
from ..planning.limits import ShotRange
from ..planning.options import Options, UnaskedAuto
from ..planning.planner import EigenbasisPlanner, Planner, warn_if_biased
from ..statistics.linear import LinearEstimator
from ..support.checks import check_choice, warn
from .budget import Budget, Part, with_proof
from .given_plan import adopt, check_limits
from .observables import Observables, is_energy
from .summands import pauli_deviation

_OWN_OPTIONS = ("plan", "simulate", "shifts", "checkpoint")


@dataclass(frozen=True, eq=False, repr=False)
class Request:
    """The checked keyword arguments of a transform or an estimator."""

    given: Mapping[str, Any]
    options: Options
    plan: Plan | None
    route: Route
    separate: bool  # whether each gate is shifted alone
    # The name of a gradient transform that follows, and sees the parameters of gates only.
    followed_by: str | None = None
    # The caller chooses the budgets later, so the tape's shots mean nothing yet.
    open_budget: bool = False
    _warned: set[Hashable] = field(default_factory=set)

    @classmethod
    def parse(cls, given: Mapping[str, Any], others: Collection[str] = ()) -> "Request":
        if given.get("plan") is not None and isinstance(given.get("symmetry"), UnaskedAuto):
            given = {name: value for name, value in given.items() if name != "symmetry"}
        planning = {name: value for name, value in given.items() if name not in _OWN_OPTIONS}
        plan, simulate = given.get("plan"), given.get("simulate", "auto")
        shifts, checkpoint = given.get("shifts", "auto"), given.get("checkpoint")
        if plan is not None and not isinstance(plan, Plan):
            raise TypeError(
                f"plan={plan!r:.60} is not a Plan. Pass one from make_plan or Plan.load."
            )
        if simulate is not False and not (isinstance(simulate, str) and simulate == "auto"):
            raise ValueError(f"simulate={simulate!r} is unknown. Pass 'auto' or False.")
        check_choice("shifts", shifts, ("auto", "separate"))
        if not isinstance(checkpoint, str | os.PathLike | None):
            raise TypeError(
                f"checkpoint={checkpoint!r:.60} is not a path. Pass one, as 'run.ckpt'."
            )
        options = Options.parse(planning, (*_OWN_OPTIONS, *others))
        if plan is not None:
            check_limits(plan, options, given)
            names = ("truncate", "confidence", "calibration")
            options = Options(**{name: getattr(plan._options, name) for name in names} | planning)
        if checkpoint is not None:  # options that are merged in later must not move it
            checkpoint = Path(checkpoint).resolve()
            given = {**given, "checkpoint": checkpoint}
        route = Route(bool(simulate), checkpoint)
        return cls(dict(given), options, plan, route, shifts == "separate")

    def with_default_symmetry(self) -> "Request":
        """Use what the circuit proves, in silence, unless `symmetry` or `plan` was passed."""
        if "symmetry" in self.given or self.plan is not None:
            return self
        unasked = UnaskedAuto("auto")
        options = replace(self.options, symmetry=unasked)
        return replace(self, given={**self.given, "symmetry": unasked}, options=options)

    def __repr__(self) -> str:
        return "{" + ", ".join(f"{name}: {value!r:.60}" for name, value in self.given.items()) + "}"

    def on(self, device: Any) -> "Request":
        """Return the request with this device's limits, once its calibration is known to fit."""
        provider, options = provider_of(device), self.options
        if not isinstance(options.shot_range, ShotRange) and provider.shot_range != ShotRange():
            options = replace(options, shot_range=provider.shot_range)
        if options.calibration is not None:
            provider.check(options.calibration)
        qubits = options.calibration.qubits if options.calibration else None
        route = replace(
            self.route, limits=options.limits, qubits=qubits, extra_gates=provider.extra_gates
        )
        return replace(self, options=options, route=route)

    def read(self, tape: qml.tape.QuantumScript) -> tuple[Observables, Budget] | None:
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
        may_be_direct = self.plan is None and self.options.calibration is None
        observables = Observables.read(
            operators, self.plan.wires if self.plan else (), may_be_direct
        )
        if self.plan is None:
            planner = Planner(observables.planning_table(), self.options, observables.is_signed)
            planner.warn_if_symmetry_unused()
            planner = with_proof(planner, tape.operations, planner.table.wires, self._warned)
        else:
            observables, estimator = adopt(observables, self.plan._estimator)
            planner = Planner(estimator.table, self.options, False, estimator)
        rows, parts = observables.rows, _parts(observables, planner)
        sure = any(map(_awaits_gradient, tape.get_parameters()))
        sources = list(filter(is_energy, tape.measurements)) if self.route.transforms else []
        budget = Budget(
            rows.wires,
            parts,
            rows.offsets,
            self.separate,
            sure,
            self._warned,
            self.route,
            sources,
        )
        # What is yet to be proved is planned when the circuit runs.
        if not self.open_budget and (planner.fixed or not planner.options.proves):
            for shots in set(tape.shots):
                for part, share in zip(parts, budget.shares(shots), strict=True):
                    self._check_cover(part.planner.estimator(share), observables, tape.shots)
        return observables, budget

    def _check_cover(
        self, estimator: LinearEstimator, observables: Observables, shots: Any
    ) -> None:
        missing = estimator.missing
        accepted = self.options.truncate and not observables.is_traced
        case = (len(missing), int(estimator.shots.sum()))
        if accepted or not missing.any():
            return
        if case[1] == 1 and list(shots).count(1) > 1:
            raise ValueError(
                "Each one-shot entry of this shot vector would measure the same terms, and leave "
                f"{missing.sum()} of {len(missing)} unmeasured. ShotAdaptiveOptimizer asks for "
                "such vectors: it gives out shots itself, so use it without shadow_grouping."
            )
        if case not in self._warned:
            biases = abs(observables.rows.coeffs) @ missing
            options = self.plan._options if self.plan else self.options
            warn_if_biased(estimator, options, None if observables.is_traced else biases.max())
            self._warned.add(case)


def _parts(observables: Observables, planner: Planner) -> list[Part]:
    if not observables.direct:
        return [Part(planner, observables.rows.coeffs)]
    parts = []
    if len(planner.table):
        parts.append(Part(planner, observables.rows.coeffs, (), pauli_deviation(planner.table)))
    options = replace(planner.options, symmetry=None, reference=None)
    for products, coeffs in observables.direct:
        basis, sizes = Eigenbasis([p.factors for p in products]), observables.importance(coeffs)
        direct = EigenbasisPlanner(basis.table(sizes), options, basis=basis)
        parts.append(
            Part(direct, coeffs, basis.gates, float(np.linalg.norm(sizes * basis.spreads)))
        )
    return parts


def _awaits_gradient(value: Any) -> bool:
    """Tell whether autograd or JAX is differentiating. With Torch, that may never follow."""
    return type(value).__name__ in ("ArrayBox", "JVPTracer", "LinearizeTracer")
