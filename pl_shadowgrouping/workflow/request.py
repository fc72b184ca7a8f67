"""What the user asked for, and the planning that it implies for one tape."""

import os
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pennylane as qml

from ..backends.backend import ExecutionOptions
from ..backends.checkpoint_v1 import RulesV1
from ..backends.providers import provider_of
from ..backends.validity import check_calibration, shot_range_of
from ..circuits.conservation import TracedStartError
from ..estimation.given_plan import adopt, check_limits
from ..estimation.method import MeasuringMethod
from ..estimation.observables import Observables, is_energy
from ..estimation.planned import ObservablePart, PlannedObservables
from ..estimation.sectors import with_proof
from ..estimation.summands import pauli_deviation
from ..mitigation import method_named
from ..paulis.eigenbases import Eigenbasis
from ..plan import Plan
from ..planning.limits import ShotRange
from ..planning.options import Options, UnaskedAuto
from ..planning.planner import EigenbasisPlanner, Planner, WarningContext
from ..support import private
from ..support.checks import check_choice, warn

_OWN_OPTIONS = ("plan", "simulate", "shifts", "checkpoint", "mitigation")


@dataclass(frozen=True, eq=False, repr=False)
class Request:
    """The checked keyword arguments of a transform or an estimator."""

    given: Mapping[str, Any]
    options: Options
    plan: Plan | None
    execution: ExecutionOptions
    method: MeasuringMethod
    separate: bool  # whether each gate is shifted alone
    # The name of a gradient transform that follows, and sees the parameters of gates only.
    followed_by: str | None = None
    # The caller chooses the budgets later, so the tape's shots mean nothing yet.
    open_budget: bool = False
    # The caller takes operators that are not Hermitian, and returns complex values.
    may_be_complex: bool = False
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
        method = method_named(given.get("mitigation"))
        if not isinstance(checkpoint, str | os.PathLike | None):
            raise TypeError(
                f"checkpoint={checkpoint!r:.60} is not a path. Pass one, as 'run.ckpt'."
            )
        options = Options.parse(planning, (*_OWN_OPTIONS, *others))
        if plan is not None:
            check_limits(plan, options, given)
            kept = {name: getattr(plan._options, name) for name in ("truncate", "confidence")}
            calibration = options.calibration or plan._options.calibration
            options = replace(Options(**kept | planning), calibration=calibration)
        if checkpoint is not None:  # options that are merged in later must not move it
            checkpoint = Path(checkpoint).resolve()
            given = {**given, "checkpoint": checkpoint}
        execution = ExecutionOptions(bool(simulate), checkpoint)
        return cls(dict(given), options, plan, execution, method, shifts == "separate")

    def with_default_symmetry(self) -> "Request":
        """Use what the circuit proves, in silence, unless `symmetry` or `plan` was passed."""
        if "symmetry" in self.given or self.plan is not None:
            return self
        unasked = UnaskedAuto("auto")
        options = replace(self.options, symmetry=unasked)
        return replace(self, given={**self.given, "symmetry": unasked}, options=options)

    def executed_with(self, **changes: Any) -> "Request":
        """Return the request with other values for some fields of its `execution`."""
        return replace(self, execution=replace(self.execution, **changes))

    def __repr__(self) -> str:
        return "{" + ", ".join(f"{name}: {value!r:.60}" for name, value in self.given.items()) + "}"

    def on(self, device: qml.devices.Device) -> "Request":
        """Return the request with this device's limits, once its calibration is known to fit."""
        provider, options = provider_of(device), self.options
        if not isinstance(options.shot_range, ShotRange):
            limits = shot_range_of(provider, self.execution.checkpoint)
            if limits != ShotRange():
                options = replace(options, shot_range=limits)
        if options.calibration is not None:
            check_calibration(options.calibration, device)
        qubits = options.calibration.qubits if options.calibration else None
        extra_gates = self.method.extra_gates(provider.extra_gates)
        version_1 = RulesV1.of(self.execution.checkpoint) if self.method.is_plain else RulesV1()
        execution = replace(
            self.execution,
            limits=options.limits,
            qubits=qubits,
            extra_gates=version_1.extra_gates(extra_gates),
            version_1=version_1,
        )
        return replace(self, options=options, execution=execution)

    def read(self, tape: qml.tape.QuantumScript) -> tuple[Observables, PlannedObservables] | None:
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
        may_be_direct = self.method.is_plain and not (self.plan or self.options.calibration)
        observables = Observables.read(
            operators, self.plan.wires if self.plan else (), may_be_direct, self.may_be_complex
        )
        caller = WarningContext(
            self._warned, observables.is_traced, self.plan._options if self.plan else None
        )
        if self.plan is None:
            table, signed = observables.planning_table(), observables.is_signed
            planner = self.execution.version_1.planner(table, self.options, signed, caller=caller)
            planner.check_declared()
        else:
            observables, estimator = adopt(observables, self.plan._estimator)
            planner = self.execution.version_1.planner(
                estimator.table, self.options, False, estimator, caller
            )
        try:
            planner, awaits_proof = with_proof(planner, tape.operations, planner.table.wires), False
        except TracedStartError:
            awaits_proof = True
        planned = PlannedObservables(
            observables.rows.wires,
            _parts(observables, planner),
            observables.rows.offsets,
            self.separate,
            any(map(private.is_differentiated, tape.get_parameters())),
            awaits_proof,
            self.execution,
            list(filter(is_energy, tape.measurements)) if self.execution.transforms else [],
        )
        # What is yet to be proved is planned when the circuit runs.
        if not self.open_budget and (planner.fixed or not planner.options.proves):
            _check_shots(planned, list(tape.shots))
        return observables, planned


def _check_shots(planned: PlannedObservables, vector: list[int]) -> None:
    """Plan now, so that a budget is refused while tracing, and not from within compiled code."""
    for shots in set(vector):
        for part, share in zip(planned.parts, planned.shares(shots), strict=True):
            planner = part.planner
            missing = planner.fitted(planner.unfitted(share)).missing
            if share == 1 and vector.count(1) > 1 and missing.any() and not planner.may_truncate:
                raise ValueError(
                    "Each one-shot entry of this shot vector would measure the same terms, and "
                    f"leave {missing.sum()} of {len(missing)} unmeasured. ShotAdaptiveOptimizer "
                    "asks for such vectors: it gives out shots itself, so use it without "
                    "shadow_grouping."
                )


def _parts(observables: Observables, planner: Planner) -> list[ObservablePart]:
    if not observables.direct:
        return [ObservablePart(planner, observables.rows.coeffs)]
    parts = []
    if len(planner.table):
        parts.append(
            ObservablePart(planner, observables.rows.coeffs, (), pauli_deviation(planner.table))
        )
    options = replace(planner.options, symmetry=None, reference=None)
    for products, coeffs in observables.direct:
        basis, sizes = Eigenbasis([p.factors for p in products]), observables.importance(coeffs)
        direct = EigenbasisPlanner(basis.table(sizes), options, caller=planner.caller, basis=basis)
        parts.append(
            ObservablePart(
                direct, coeffs, basis.gates, float(np.linalg.norm(sizes * basis.spreads))
            )
        )
    return parts
