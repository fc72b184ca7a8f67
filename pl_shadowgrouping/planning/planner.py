"""From a table, a budget and options to a linear estimator, through a cache keyed on content."""

import threading
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from cachetools import LRUCache, cached

from ..paulis.classes import merge_terms
from ..paulis.declarations import first_broken
from ..paulis.eigenbases import Eigenbasis
from ..paulis.sector import Sector
from ..paulis.table import PauliTable
from ..readout.rates import Calibration
from ..readout.settings import Setting
from ..readout.spectra import SpectralIncidence
from ..statistics.linear import LinearEstimator
from ..support.bits import Array, unpack
from ..support.checks import check_count, warn
from ..support.wires import ReadWires
from . import algorithm1, limits
from .cover import smallest_cover
from .families import TermsToGroup
from .options import Options
from .plain import plan_plainly, weighed_terms
from .reference.moments import Reference, parse_reference, scrambled_share, with_noise
from .symmetric.choice import default_reference, plan_in_sector, reference_in_sector
from .symmetric.search import class_cover

_CACHE_ENTRIES = 10**7  # pairs of a setting and a term, about 60 bytes each
_CACHE_PLANS = 4096


def _cache_size(estimator: LinearEstimator) -> int:
    return min(max(len(estimator.incidence.terms), _CACHE_ENTRIES // _CACHE_PLANS), _CACHE_ENTRIES)


_cache: LRUCache = LRUCache(_CACHE_ENTRIES, _cache_size)
_lock = threading.Lock()


def remembered(key: Hashable, make: Callable[[], LinearEstimator]) -> LinearEstimator:
    with _lock:
        estimator = _cache.get(key)
    if estimator is None:
        estimator = make()
        with _lock:
            _cache[key] = estimator
    return estimator


@dataclass(frozen=True, eq=False)
class WarningContext:
    """What warnings need to know of the call that a planner serves."""

    warned: set[Hashable] = field(default_factory=set)  # shared by all calls of a QNode
    trains_coeffs: bool = False
    plan_options: Options | None = None  # those that the user's plan was made with


@dataclass(frozen=True, eq=False)
class Planner:
    """The linear estimator of one table at any budget.

    Unless `signed`, the table's coefficients give only the importance of its terms.
    """

    table: PauliTable
    options: Options
    signed: bool = True
    fixed: LinearEstimator | None = None  # that of the user's plan
    caller: WarningContext = field(default_factory=WarningContext)
    read_wires: ReadWires | None = None  # if they are not the table's
    scrambled: float = 0.0  # see `allowing_for`
    _estimators: dict[int, LinearEstimator] = field(default_factory=dict, init=False)

    has_pauli_terms = True

    def with_options(self, **changes: Any) -> "Planner":
        return replace(self, options=replace(self.options, **changes))

    def allowing_for(self, leakage: float | None) -> "Planner":
        """Return the planner for the noise that an `Estimate.leakage` shows."""
        share = scrambled_share(leakage)
        return self if share == self.scrambled or self.fixed else replace(self, scrambled=share)

    @property
    def may_truncate(self) -> bool:
        """Tell whether the user accepts unmeasured terms. A trained coefficient could grow."""
        return self.options.truncate and not self.caller.trains_coeffs

    @cached_property
    def sector(self) -> Sector | None:
        return self.fixed.sector if self.fixed else self.options.sector_over(self.table.wires)

    @cached_property
    def reference(self) -> Reference | None:
        given, sector = self.options.reference, self.sector
        reference = None if given is None else parse_reference(given, self.table.wires)
        if reference is not None and sector:
            reference = reference_in_sector(reference, self.table, sector, given)
        if self.scrambled and (
            known := reference or (sector and default_reference(self.table, sector))
        ):
            return with_noise(known, self.scrambled)
        return reference

    @cached_property
    def likeliest_bits(self) -> Array:
        """(qubits,): those of the reference, or else of a low state of the sector."""
        return _likeliest_bits(self)

    @cached_property
    def key(self) -> Hashable:
        """Equal for planners that make equal plans, before any correction of the readout."""
        options, terms = self.options, TermsToGroup(self.table, self.options.full)
        return (
            self.table.key,
            options.max_circuits,
            algorithm1.weight_key(options.weight, terms),
            options.truncate and options.confidence,
            (options.shot_unit, options.least_units, options.full, options.noise),
            self.reference and self.reference.key,
            self.sector and (self.sector.key, self.sector.is_proved),
            self.signed or not (self.reference or self.sector),
        )

    @cached_property
    def fewest_circuits(self) -> int:
        """The circuits that a plan needs at least."""
        if self.fixed is not None:
            return len(self.fixed.shots)
        if not len(self.table):
            return 0
        plainly = len(smallest_cover(weighed_terms(self.table, self.options)))
        if not self.sector or self.options.max_circuits is None:
            return plainly
        return min(plainly, len(class_cover(merge_terms(self.table, self.sector))))

    def check_declared(self) -> None:
        """Warn of a declared symmetry that goes unused, or that the Hamiltonian lacks."""
        symmetry, warned = self.options.symmetry, self.caller.warned
        if not isinstance(symmetry, Sector) or not len(self.table):
            return
        if not self.sector:
            absent = [wire for wire in symmetry.wires if wire not in self.table.wires]
            warn(
                f"symmetry= goes unused, as it involves the wires {absent}, which are not "
                "measured. To measure them too, add 0 * qml.I(wires) to the observable."
            )
        elif "broken" not in warned and (name := first_broken(symmetry, self.table, self.signed)):
            warn(
                f"symmetry= declares {name}, which does not commute with the Hamiltonian. The "
                "energy is biased, beyond its bound, unless the state has that value all the same. "
                "Electrons are counted so only under Jordan-Wigner, and without tapering. Pass "
                "symmetry='auto' on a QNode, which uses only what the circuit proves."
            )
            warned.add("broken")

    def estimator(self, shots: int) -> LinearEstimator:
        """Return the estimator as a device is to run it."""
        if shots not in self._estimators:
            self._estimators[shots] = self.finished(self.unfitted(shots))
        return self._estimators[shots]

    def unfitted(self, shots: int) -> LinearEstimator:
        """Return the estimator before its circuits are split, lifted and corrected."""
        options, table = self.options, self.table
        if self.fixed is not None:
            planned = int(self.fixed.shots.sum())
            if shots != planned and len(table):
                raise ValueError(
                    f"plan has {planned} shots, but the circuit has {shots}. Use "
                    f"qml.set_shots({planned}), or make a plan for this budget."
                )
            return self.fixed
        options.units(check_count("shots", shots))
        if not len(table):
            return replace(LinearEstimator.build(table, {}), sector=self.sector)
        if options.limits != limits.ShotRange():
            circuits = 1 if options.truncate else self.fewest_circuits
            limits.check_budget(shots, circuits, options.limits, options.shot_unit)
        plan = plan_in_sector if self.sector else plan_plainly
        return remembered(
            (self.key, shots), lambda: plan(table, shots, options, self.reference, self.signed)
        )

    def fitted(self, estimator: LinearEstimator) -> LinearEstimator:
        """Return the estimator with each circuit's shots within the device's range."""
        shot_range, unit = self.options.limits, self.options.shot_unit
        if shot_range == limits.ShotRange():
            return estimator
        if self.fixed is None:
            fit = partial(limits.fit, estimator, shot_range, unit)
        else:
            fit = partial(limits.split, estimator, shot_range)
        return remembered((estimator, shot_range, unit), fit)

    def finished(self, estimator: LinearEstimator) -> LinearEstimator:
        wires = self.read_wires or self.table.wires
        return corrected(self.fitted(estimator), self.options.calibration, wires)


def corrected(
    estimator: LinearEstimator, calibration: Calibration | None, wires: ReadWires
) -> LinearEstimator:
    """Return the estimator that inverts the readout errors of these wires."""
    if calibration is None:
        return estimator.corrected(None)
    places, known = calibration._places(wires), estimator.incidence
    if known.calibration is calibration and np.all(known.places == places):
        return estimator
    rows = np.tile(places, (len(estimator.shots), 1))
    return remembered(
        (estimator, calibration, wires), lambda: estimator.corrected(calibration, rows)
    )


@cached(LRUCache(maxsize=16), key=lambda planner: planner.key, lock=threading.Lock())
def _likeliest_bits(planner: Planner) -> Array:
    table, sector = planner.table, planner.sector
    reference = planner.reference or (sector and default_reference(table, sector))
    if not reference:
        return np.zeros(table.qubits, int)
    strings, probabilities = reference.strings(table)
    return unpack(strings[np.argsort(-probabilities)[:1]], table.qubits).sum(axis=0, dtype=int)


@dataclass(frozen=True, eq=False, kw_only=True)
class EigenbasisPlanner(Planner):
    """Terms that are read off in their eigenbasis, which takes one circuit and no planning."""

    basis: Eigenbasis

    has_pauli_terms = False
    fewest_circuits = 1

    def unfitted(self, shots: int) -> LinearEstimator:
        limits.check_budget(shots, 1, self.options.limits, self.options.shot_unit)
        setting = Setting("Z" * self.table.qubits)
        return LinearEstimator(
            self.table, (setting,), np.array([shots]), SpectralIncidence.of(self.basis)
        )


def warn_if_biased(
    estimator: LinearEstimator, options: Options, bias: float | None, cause: str = ""
) -> None:
    """Say that terms are unmeasured. A `bias` of None is unknown, for coefficients may change."""
    missing = int(estimator.missing.sum())
    if not missing:
        return
    terms, unit = weighed_terms(estimator.table, options), options.shot_unit * options.least_units
    as_printed = options.max_circuits is None
    steps = algorithm1.steps_to_cover(terms, options.weight, unit) if as_printed else None
    condition = "With max_circuits='auto', " if as_printed and not steps else ""
    fewest = Planner(estimator.table, replace(options, max_circuits="auto")).fewest_circuits
    size = "the sum of their absolute coefficients" if bias is None else f"{bias:.3g}"
    warn(
        f"{cause}The plan's {estimator.shots.sum()} shots leave {missing} of {len(terms)} terms "
        f"unmeasured, which biases the energy by at most {size}. "
        f"{condition}{(steps or fewest) * unit} shots cover them all."
    )
