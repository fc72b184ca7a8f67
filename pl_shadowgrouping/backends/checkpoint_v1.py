"""All that is needed to finish a call whose circuits a checkpoint of version 1 holds.

That format knows a circuit by its hash alone. So while a file has such lines, every call on it
chooses its circuits as release 1.1.0 did. Those choices are sound, but some cost more shots.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple
from weakref import WeakSet

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from ..circuits import gates
from ..circuits.energy import Experiment, ExtraGates
from ..planning import limits
from ..planning.allocation import round_shots
from ..planning.cover import smallest_cover
from ..planning.plain import plan_plainly, weighed_terms
from ..planning.planner import Planner, remembered
from ..planning.reference.least_squares import reach_for
from ..planning.reference.moments import Reference, parse_reference
from ..planning.symmetric.choice import reference_in_sector, sector_model
from ..planning.symmetric.design import MaskedDesign, best_design
from ..planning.symmetric.model import SectorModel
from ..planning.symmetric.prediction import predicted_variances, readout_variance
from ..planning.symmetric.search import class_cover
from ..readout.settings import packed_bases
from ..statistics.linear import LinearEstimator
from ..support.bits import Array
from ..support.checks import check_count, warn
from .journal import Checkpoint, Journal, JournalEntry, keys
from .provider import Provider

# That release's tuning of the plan in a sector. planning/symmetric/choice.py explains it.
_AUTO_RATIO, _LEAST_RATIO = 0.45, 1.3
_CLEAR_GAIN, _CLEAR_GAIN_OVER_FULL, _SURE_GAIN, _OVERWHELMING_GAIN = 2.0, 2.5, 1.15, 3.5
_LARGE = 8000
_DRAWS, _DRAWS_IF_LARGE = 64, 16
# What its cones saw into: the templates of these modules, and constant gates up to this width.
_OPENED = ("templates.embeddings", "templates.layers", "time_evolution")
_MOST_MATRIX_WIRES = 3

_told: WeakSet[Journal] = WeakSet()


class RulesV1(NamedTuple):
    """Which of that release's rules a checkpoint calls for."""

    two_terms: bool = False  # the two-term shift rule, on every device
    plans: bool = False  # its planner, its cones and its decomposition of evolutions

    @classmethod
    def of(cls, path: Path | None) -> "RulesV1":
        """Release 1.2.0 kept only the shift rule, so its own lines in the file need its plans."""
        versions = Checkpoint(path).earlier_versions() if path else set()
        return cls(1 in versions, 1 in versions and 2 not in versions)

    def extra_gates(self, otherwise: ExtraGates) -> ExtraGates:
        return "free" if self.two_terms else otherwise

    @property
    def planner(self) -> type[Planner]:
        return PlannerV1 if self.plans else Planner


def device_key(provider: Provider, qubits: Sequence[int] | None) -> bytes:
    """Version 1 knew nothing of a device's noise model or twirling."""
    return keys.device_key(provider, qubits, conditions="")


def kept_one_by_one(journal: Journal, find_circuits: Callable[[], Collection[int]]) -> bool:
    """Tell whether a simulator must do without its short cut, as it did under version 1."""
    return 1 in journal.versions and bool(find_circuits())


def may_differ(journal: Journal, experiments: Sequence[Experiment]) -> bool:
    """Tell whether these may have had other plans: its proofs of a sector saw fewer gates."""
    return 1 in journal.versions and any(e.estimator.sector for e in experiments)


def mention_unused(journal: Journal, found: Collection[JournalEntry]) -> None:
    """Say once, before paying for a batch, that it has no use for circuits of version 1."""
    if not journal.checkpoint or 1 not in journal.versions or journal in _told:
        return
    used = set(found)
    if unused := sum(entry.version == 1 and entry not in used for entry in journal.spare):
        _told.add(journal)
        warn(
            f"{journal.checkpoint.path} holds {unused} circuits of an earlier release that this "
            "call does not use. They stay in the file. Make their own call again to finish it. If "
            "this is that call, interrupt it, and finish it with pl_shadowgrouping 1.1.0."
        )


@dataclass(frozen=True, eq=False)
class PlannerV1(Planner):
    """It allowed for no noise, bet on no starting bits, and chose masks less often."""

    def with_options(self, **changes: object) -> Planner:
        if "symmetry" in changes:  # a proof brought no reference along
            changes.pop("reference", None)
        return super().with_options(**changes)

    def allowing_for(self, leakage: float | None) -> Planner:
        return self

    @cached_property
    def reference(self) -> Reference | None:
        given = self.options.reference
        reference = None if given is None else parse_reference(given, self.table.wires)
        if reference is not None and self.sector:
            reference_in_sector(reference, self.table, self.sector, given)  # may refuse it
        return reference

    def unfitted(self, shots: int) -> LinearEstimator:
        options = self.options
        if self.fixed is not None or not self.sector or not len(self.table):
            return super().unfitted(shots)
        options.units(check_count("shots", shots))
        if options.limits != limits.ShotRange():
            circuits = 1 if options.truncate else self.fewest_circuits
            limits.check_budget(shots, circuits, options.limits, options.shot_unit)
        key = (PlannerV1, self.key, shots)
        return remembered(key, lambda: self._in_sector(shots) or Planner.unfitted(self, shots))

    def _in_sector(self, shots: int) -> LinearEstimator | None:
        """Return the masked plan or its rival, or None where there never was a choice."""
        table, options, sector, reference = self.table, self.options, self.sector, self.reference
        assert sector is not None
        model = sector_model(table, sector, options, reference, self.signed)
        if not len(model.classes.table):
            return None
        units, needed = options.units(shots), len(class_cover(model.classes))
        plainly = len(smallest_cover(weighed_terms(table, options)))
        cap = max(int(_AUTO_RATIO * plainly), round(_LEAST_RATIO * needed), needed + 1)
        limit = plainly
        if isinstance(options.max_circuits, int):
            cap = limit = options.max_circuits
        cap = min(options.affordable(cap, needed, units), units)

        def plain(known: Reference | None) -> LinearEstimator:
            return replace(plan_plainly(table, shots, options, known, self.signed), sector=sector)

        if options.max_circuits is None:
            rival = plain(reference)
            if any(setting.gates for setting in rival.settings):
                return None
            design = MaskedDesign(model, table, packed_bases(rival.settings), reach_for(shots))
            masked = design.estimator(rival.shots)
        elif cap < needed:
            return None
        else:
            design, fractions = best_design(model, table, units, cap, reach_for(shots))
            masked = design.estimator(round_shots(fractions, units) * options.shot_unit)
        if min(limit, units // options.least_units) < plainly:
            return masked
        clear = _CLEAR_GAIN_OVER_FULL if options.full else _CLEAR_GAIN
        enough = clear if len(table) > _LARGE else _OVERWHELMING_GAIN
        if reference is not None and not options.full and _wins(masked, plain(None), model, enough):
            return masked
        rival = plain(reference)
        return masked if _wins(masked, rival, model, clear) else rival


def _wins(
    masked: LinearEstimator, rival: LinearEstimator, model: SectorModel, clear: float
) -> bool:
    if rival.bias:
        return True
    gains = _variances(rival, model) / np.maximum(_variances(masked, model), 1e-300)
    return bool(gains[0] > clear or (clear == _CLEAR_GAIN and gains.min() > _SURE_GAIN))


def _variances(estimator: LinearEstimator, model: SectorModel) -> Array:
    """Predict the variance in the model; if only its masks fail; and in a random state."""
    draws = _DRAWS_IF_LARGE if len(estimator.table) > _LARGE else _DRAWS
    drawn = model.classes.sector.draw(draws, np.random.default_rng(0))
    likely = predicted_variances(estimator, model.strings, model.probabilities, model.correlated)
    random = predicted_variances(estimator, drawn, np.full(draws, 1 / draws), model.correlated)
    expected = (1 - model.hedge) * likely.sum() + model.hedge * random.sum()
    variances = np.array([expected, likely[0] + random[1], random.sum()])
    return variances + readout_variance(estimator, model.noise)


class _UnknownGate(qml.operation.Operation):
    """May do anything on its own wires."""


@qml.QueuingManager.stop_recording()
def seen_by_cones(planner: Planner, operations: Sequence[Operator]) -> Sequence[Operator]:
    """Hide the gates that its cones could not see into, such as UCCSD's. That only widens them."""
    if not isinstance(planner, PlannerV1):
        return operations
    return [_UnknownGate(wires=g.wires) if _was_unknown(g) else g for g in operations]


def _was_unknown(gate: Operator) -> bool:
    facts = gates.describe(gate)
    if facts.is_idle or not facts.is_local or not len(gate.wires):
        return False
    if not gates.is_own(gate):
        return bool(gate.data)
    if any(name in type(gate).__module__ for name in _OPENED):
        return False
    if gate.data:
        return gate.num_params != 1 or not gate.has_generator
    return len(gate.wires) > _MOST_MATRIX_WIRES or not gate.has_matrix


@qml.QueuingManager.stop_recording()
def with_products_opened(operations: Sequence[Operator]) -> list[Operator]:
    """It let PennyLane take a Trotter product apart, if the time alone was trained."""
    return [piece for gate in operations for piece in _opened(gate)]


def _opened(gate: Operator) -> Iterator[Operator]:
    is_product = type(gate) is qml.TrotterProduct
    trained = [qml.math.requires_grad(value) for value in gate.data]
    if is_product and trained[-1] and not any(trained[:-1]):
        yield from gate.decomposition()
    else:
        yield gate
