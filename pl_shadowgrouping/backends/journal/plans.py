"""The plans of a batch, stored beside its circuits, so that no planner is needed to read those."""

import base64
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...circuits.energy import Experiment
from ...paulis.classes import merge_terms
from ...paulis.sector import Sector
from ...paulis.table import PauliTable
from ...planning.planner import Planner
from ...readout.incidence import Incidence
from ...readout.settings import Setting
from ...statistics.linear import LinearEstimator
from ...support.bits import Array
from ..fingerprints import fingerprint, state_fingerprints
from .entries import Content

_FLOAT = "<f8"


class BatchPlans:
    """Knows a batch by what it asks for, and not by the circuits that a planner chose for that."""

    def __init__(self, device: bytes, asked: Sequence[Experiment], label: str | None) -> None:
        """With a `label`, that stands for the batch's shots, which a stored plan then decides."""
        states = state_fingerprints(device, [experiment.operations for experiment in asked])
        self._keys = []
        for experiment, state in zip(asked, states, strict=True):
            own = experiment.estimator
            terms = question(experiment.energy.planner, own.table, own.sector)
            shots = label or int(own.shots.sum())
            self._keys.append(fingerprint(state, experiment.wires, terms, shots).hex())
        self.key = fingerprint("plans", " ".join(sorted(self._keys))).hex()

    def content(self, planned: Sequence[Experiment]) -> Content:
        """Shifted circuits often share a plan, which is then stored once."""
        estimators = dict.fromkeys(experiment.estimator for experiment in planned)
        places = {estimator: place for place, estimator in enumerate(estimators)}
        pairs = zip(self._keys, planned, strict=True)
        return {
            "plans": [_content(estimator) for estimator in estimators],
            "experiments": [[key, places[experiment.estimator]] for key, experiment in pairs],
        }

    def restored(self, planned: Sequence[Experiment], stored: Content) -> list[Experiment]:
        """Return the experiments with the stored plans in place of their own."""
        plans: dict[str, list[Content]] = {key: [] for key in self._keys}
        for key, place in stored["experiments"]:
            plans[key].append(stored["plans"][place])
        pairs = zip(self._keys, planned, strict=True)
        return [_with_plan(experiment, plans[key].pop(0)) for key, experiment in pairs]


def question(planner: Planner, table: PauliTable, sector: Sector | None) -> bytes:
    """Hash the terms, and the options that a plan for them has to respect."""
    options = planner.options
    weight = options.weight if isinstance(options.weight, str) else "function"
    chosen = (options.max_circuits, options.commutation, options.truncate, weight)
    limits = (options.shot_unit, *options.limits)
    conserved = []
    if sector:
        arrays = (sector.groups, sector.counts, sector.inverted, sector.parities, sector.signs)
        conserved = [array.tolist() for array in arrays]
    given = [setting.label for setting in planner.fixed.settings] if planner.fixed else []
    described = repr((chosen, limits, conserved, given))
    return fingerprint(table.x, table.z, table.coeffs, described)


def _circuits(estimator: LinearEstimator) -> Content:
    return {
        "labels": [setting.label for setting in estimator.settings],
        "gates": [list(map(list, setting.gates)) for setting in estimator.settings],
        "shots": estimator.shots.tolist(),
    }


def _content(estimator: LinearEstimator) -> Content:
    content = _circuits(estimator) | {"masked": estimator.incidence.windows is not None}
    if estimator.tuned_shares is not None:
        shares = estimator.tuned_shares[_stored_order(estimator.incidence)]
        content["shares"] = base64.b64encode(shares.astype(_FLOAT).tobytes()).decode()
    return content


def _stored_order(incidence: Incidence) -> Array:
    """Order the shares by setting, then by term, with a term's control after the term."""
    return np.lexsort((incidence.words != incidence.terms, incidence.terms, incidence.owners))


def _with_plan(experiment: Experiment, plan: Content) -> Experiment:
    own = experiment.estimator
    if all(plan[name] == value for name, value in _circuits(own).items()):
        return experiment
    shots = np.array(plan["shots"], np.int64)
    if not experiment.energy.planner.has_pauli_terms:  # it has one setting
        return replace(experiment, estimator=own.in_circuits(np.zeros(len(shots), int), shots))
    pairs = zip(plan["labels"], plan["gates"], strict=True)
    settings = tuple(Setting(label, tuple(map(tuple, gates))) for label, gates in pairs)
    if plan["masked"] and own.sector:
        incidence = Incidence.in_sector(settings, merge_terms(own.table, own.sector))
    else:
        incidence = Incidence.build(settings, own.table.x, own.table.z)
    shares = None
    if "shares" in plan:
        shares = np.empty(len(incidence.terms))
        shares[_stored_order(incidence)] = np.frombuffer(base64.b64decode(plan["shares"]), _FLOAT)
    estimator = LinearEstimator(own.table, settings, shots, incidence, shares, own.sector)
    if own.incidence.places is not None:  # until a circuit is routed, all are read alike
        places = np.tile(own.incidence.places[0], (len(shots), 1))
        estimator = estimator.corrected(own.incidence.calibration, places)
    return replace(experiment, estimator=estimator)
