"""The plan: which circuits measure a Hamiltonian, and with how many shots."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from enum import Enum
from functools import cached_property
from typing import TYPE_CHECKING, Literal

import pennylane as qml
from numpy.typing import ArrayLike
from pennylane.operation import Operator

from .drawing import draw_settings
from .paulis.operators import PauliOperator
from .paulis.states import CheckedState
from .paulis.sums import hamiltonian_table
from .paulis.table import digest
from .planning import storage
from .planning.extension import extend_estimator
from .planning.options import Options
from .planning.planner import warn_if_biased
from .readout.circuits import counts_tapes
from .readout.outcomes import Outcomes
from .readout.rates import Calibration
from .readout.settings import Setting
from .statistics import exact
from .statistics.estimate import Estimate, summarise
from .statistics.leakage import warn_if_leaking
from .statistics.linear import LinearEstimator
from .statistics.prior_bounds import best_bound, paper_bound
from .statistics.run import Run, warn_if_lost
from .support.bits import Array
from .support.checks import check_choice, check_confidence, check_count
from .support.files import FilePath

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class _Kept(Enum):
    """The default of an option that stays as the plan has it. None has a meaning of its own."""

    OPTION = "the plan's"

    def __repr__(self) -> str:
        return f"<{self.value}>"


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """Measurement settings with their shots. Get one from `make_plan`, `from_settings` or `load`.

    Plans are immutable, hashable and deterministic. Two are equal if they measure the same
    Hamiltonian in the same way.

    >>> import pl_shadowgrouping as sg
    >>> plan = sg.make_plan(qml.X(0) @ qml.X(1) + qml.Z(0) @ qml.Z(1), shots=1000)
    >>> sorted(plan.settings), plan.shots
    (['XX', 'ZZ'], (500, 500))
    """

    _estimator: LinearEstimator
    _options: Options

    @property
    def wires(self) -> tuple[Hashable, ...]:
        """The Hamiltonian's wires, sorted with numbers first, then strings, then others.

        Letters and bits come in this order.
        """
        return self._estimator.table.wires

    @cached_property
    def settings(self) -> tuple[str, ...]:
        """Each circuit's bases, such as "XZZY".

        An entangling circuit is named by commuting words that generate all it measures: "XX,ZZ".
        The settings are distinct unless `shot_range` splits one.
        """
        return tuple(setting.label for setting in self._estimator.settings)

    @cached_property
    def shots(self) -> tuple[int, ...]:
        """The shots of each setting."""
        return tuple(self._estimator.shots.tolist())

    @property
    def total_shots(self) -> int:
        """The sum of the settings' shots. An identity alone takes none."""
        return sum(self.shots)

    @property
    def two_qubit_gates(self) -> tuple[int, ...]:
        """The number of CNOTs in each setting's readout, for all-to-all connectivity."""
        return tuple(setting.two_qubit_gates for setting in self._estimator.settings)

    @property
    def max_bias(self) -> float:
        """``Σ |h_i|`` over the terms that no setting measures. Every bound includes it."""
        return self._estimator.bias

    def error_bound(self, confidence: float | None = None, method: str = "best") -> float:
        """Bound ``|Ê − E|`` for every state, before any shot.

        Args:
            confidence: The probability with which the bound holds; by default the plan's.
            method: "best" is Hoeffding's inequality on each shot's range, "paper" is Theorem 1.

        >>> plan = Plan.from_settings(qml.Z(0), ["Z"], 10_000)
        >>> round(plan.error_bound(0.95), 3)
        0.027
        """
        check_choice("method", method, ("best", "paper"))
        bound = best_bound if method == "best" else paper_bound
        return bound(self._estimator, 1 - self._confidence(confidence))

    def rmse(self, state: ArrayLike) -> float:
        """Return the exact √(variance + bias²), for a vector or density matrix over `wires`.

        It includes the bias outside a sector, and takes a calibration's rates to be the device's.

        >>> plan = Plan.from_settings(qml.X(0), ["X"], 100)
        >>> round(plan.rmse([1, 0]), 6)
        0.1
        """
        return exact.rmse(self._estimator, CheckedState(state, len(self.wires)))

    def tapes(self, operations: Iterable[Operator]) -> list[qml.tape.QuantumScript]:
        """Return one plain tape for each setting: the operations, the readout and `qml.counts`.

        >>> plan = Plan.from_settings(qml.X(0), ["X"], 100)
        >>> counts = qml.execute(plan.tapes([qml.H(0)]), qml.device("default.qubit"))
        >>> plan.estimate(counts).value
        1.0
        """
        prepare = list(getattr(operations, "operations", operations))
        for operation in prepare:
            if not isinstance(operation, Operator):
                raise TypeError(
                    f"operations holds {operation!r:.60}. Pass the gates that prepare the state, "
                    "as a list or a tape."
                )
        return counts_tapes(prepare, self._estimator.settings, self.shots, self.wires)

    def estimate(
        self,
        counts: Iterable[Mapping[str, int]],
        confidence: float | None = None,
        *,
        calibration: Calibration | None = None,
    ) -> Estimate:
        """Turn one counts dict for each setting into an estimate, from the shots that came back.

        A key's first bit belongs to ``wires[0]``, as in ``qml.counts(wires=plan.wires)``, and 0
        stands for the eigenvalue +1. Pass ``{}`` for a circuit that did not run. A `calibration`,
        by default the plan's, corrects each wire by the rates that it holds for that wire.

        >>> plan = Plan.from_settings(qml.Z(0) + 2 * qml.X(1), ["ZX"], [4])
        >>> plan.estimate([{"00": 3, "10": 1}]).value
        2.5
        """
        level, estimator = self._confidence(confidence), self._estimator
        if calibration is not None:
            estimator = estimator.corrected(Options(calibration=calibration).calibration)
        run = Run(estimator, Outcomes.from_counts(counts, estimator.settings, len(self.wires)))
        warn_if_lost(estimator, run.estimator)
        warn_if_leaking(estimator, run.leaks)
        return summarise(run, level)

    def draw(self) -> tuple["Figure", "Axes"]:
        """Draw the settings against the wires, with their shots; return the figure and its axes.

        It needs matplotlib.
        """
        return draw_settings(self._estimator.settings, self._estimator.shots, self.wires)

    def extend(
        self,
        shots: int,
        *,
        max_circuits: int | Literal["auto"] | _Kept | None = _Kept.OPTION,
        weight: Literal["bernstein", "derandomization"]
        | Callable[[Array, Array], Array]
        | _Kept = _Kept.OPTION,
    ) -> "Plan":
        """Return a plan with this many more shots. Every setting keeps its place and its shots.

        It goes on under this plan's options. For Algorithm 1 the result equals the plan made at
        once. A plan with a reference or a symmetry keeps its proportions.

        Args:
            shots: The shots to add.
            max_circuits: A new cap on the circuits, as in `make_plan`; by default the plan's.
            weight: A new weight, as in `make_plan`; by default the plan's.

        >>> import pl_shadowgrouping as sg
        >>> sg.make_plan(qml.X(0) + qml.Z(0), shots=100).extend(50).shots
        (75, 75)
        """
        changed = self._options
        if max_circuits is not _Kept.OPTION:
            changed = replace(changed, max_circuits=max_circuits)
        if weight is not _Kept.OPTION:
            changed = replace(changed, weight=weight)
        check_count("shots", self.total_shots + check_count("shots", shots))
        return checked_plan(extend_estimator(self._estimator, int(shots), changed), changed)

    def save(self, path: FilePath) -> None:
        """Write versioned JSON. The file is replaced whole or not at all.

        >>> import pathlib, tempfile
        >>> plan = Plan.from_settings(qml.X(0), ["X"], 100)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     plan.save(pathlib.Path(folder, "plan.json"))
        ...     Plan.load(pathlib.Path(folder, "plan.json")) == plan
        True
        """
        storage.save(self._estimator, self._options, path)

    @classmethod
    def load(cls, path: FilePath) -> "Plan":
        """Read a plan that `save` wrote, in this release or an earlier one."""
        return cls(*storage.load(path))

    @classmethod
    def from_settings(
        cls, hamiltonian: PauliOperator, settings: Iterable[str], shots: int | Iterable[int] = 1
    ) -> "Plan":
        """Give any estimator's settings the grouped mean estimator and all the bounds.

        Args:
            hamiltonian: A PennyLane operator.
            settings: Words over its sorted wires. An I is measured in Z, and repeats are merged.
            shots: The shots of each setting, or one number for every setting. 0 leaves it out.

        >>> Plan.from_settings(qml.X(0) @ qml.X(1) + qml.Z(0), ["XX", "ZI", "XX"], [3, 2, 1]).shots
        (4, 2)
        """
        table = hamiltonian_table(hamiltonian)
        if isinstance(settings, str) or not isinstance(settings, Iterable):
            raise TypeError(f"settings={settings!r} is not a list. Pass one such as ['XZ', 'ZZ'].")
        labels = list(settings)
        counts = list(shots) if isinstance(shots, Iterable) else [shots] * len(labels)
        if len(counts) != len(labels):
            raise ValueError(
                f"shots has {len(counts)} entries, but settings has {len(labels)}. "
                "Pass one number for each setting."
            )
        merged: Counter[Setting] = Counter()
        for index, (label, count) in enumerate(zip(labels, counts, strict=True)):
            setting = Setting.parse(label, table.qubits, f"settings[{index}]")
            if count != 0:
                merged[setting] += check_count(f"shots[{index}]", count)
        if len(table) and not merged:
            raise ValueError(f"settings={labels!r:.60} have no shots. Give at least one a shot.")
        commutation = "full" if any(setting.gates for setting in merged) else "qubitwise"
        return cls(
            LinearEstimator.build(table, merged),
            Options(max_circuits=None, commutation=commutation),
        )

    def _confidence(self, confidence: float | None) -> float:
        return self._options.confidence if confidence is None else check_confidence(confidence)

    @cached_property
    def _key(self) -> bytes:
        estimator = self._estimator
        gates = [setting.gates for setting in estimator.settings]
        calibration = self._options.calibration
        reading = (
            estimator.sector and estimator.sector.key,
            estimator.incidence.windows is None,
            calibration and (calibration.wires, calibration.errors, calibration.trials),
        )
        shares = estimator.tuned_shares
        return digest(estimator.table.key, self.settings, gates, self.shots, shares, reading)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Plan) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        fields = [
            f"wires={len(self.wires)}",
            f"terms={len(self._estimator.table)}",
            f"circuits={len(self.shots)}",
            f"total_shots={self.total_shots:_}",
        ]
        if any(self.two_qubit_gates):
            fields.append(f"two_qubit_gates<={max(self.two_qubit_gates)}")
        if self.max_bias:
            fields.append(f"max_bias={self.max_bias:.3g}")
        return f"Plan({', '.join(fields)})"


def checked_plan(estimator: LinearEstimator, options: Options) -> Plan:
    if not options.truncate:
        warn_if_biased(estimator, options, estimator.bias)
    # The shares hold all that the plan needs of a reference, which may be large.
    return Plan(estimator, replace(options, reference=None, symmetry=estimator.sector))
