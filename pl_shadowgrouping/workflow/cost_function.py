"""A function that adds up the energies of decorated QNodes, and classical terms.

It is called with chosen numbers in place of the energies. Zeros give the classical part, each unit
vector gives an energy's weight, and further trials show whether those are the whole function.
"""

import contextlib
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pennylane as qml
from autograd.tracer import isbox
from cachetools import LRUCache
from pennylane.allocation import DynamicWire
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from pennylane.transforms.core import Transform
from pennylane.typing import PostprocessingFn, TensorLike

from ..backends.backend import Backend
from ..circuits.energy import Energy
from ..estimation.observables import is_energy
from ..support.bits import Array, run_starts
from .call import EagerCall
from .cost import CostArguments, SetUp, TracedCost, name_of
from .cost_calls import refusing_calls
from .hidden import with_values
from .interception import Interceptor, intercepting
from .pipeline_pass import PipelinePass
from .qnode import real_device
from .results import first
from .vectors import flatten, require_known

# Trials have both signs at each size, so that abs, max and a hinge at any energy show.
_TRIAL_SIZES = (0.1, 3.0, 1e4)
_LINEAR = 1e-5  # relative; admits single precision
_ROUNDINGS = 16  # that a sum may accumulate
_KEPT_QNODES = 256
_OWN_OPTIONS = ("reference", "symmetry")  # describe a state, so each QNode may have its own
_REMEDY = (
    "minimize takes a sum of decorated QNodes' energies, with weights and further terms that may "
    "depend on the parameters. For any other cost, use one of PennyLane's optimizers."
)


class FunctionCost(TracedCost):
    def __init__(
        self,
        function: Callable[..., object],
        arguments: CostArguments,
        set_up: SetUp,
        start: object,
    ) -> None:
        self._function, self._arguments, self._set_up = function, arguments, set_up
        self.name = f"The cost function {name_of(function)}"
        # By `id`, which stays valid since the QNode is held too.
        self._calls: LRUCache[int, tuple[qml.QNode, EagerCall]] = LRUCache(_KEPT_QNODES)
        self._first: tuple[qml.QNode, EagerCall] | None = None
        tapes = self.tapes(start)
        self._states = sum(tape.batch_size or 1 for tape in tapes)
        if self._first is None:
            raise TypeError(f"{self.name} calls no QNode. {_REMEDY}")
        self.call = self._first[1]
        self._check_steady(start, tapes)  # a cache would hide a circuit from every later call

    @property
    def is_one_state(self) -> bool:
        return self._states == 1

    def trace(self, params: object, *last: Transform) -> PipelinePass:
        return CostPass(self, params, last)

    def tapes(self, params: object, energy: float = 1.0) -> list[QuantumScript]:
        """The QNodes return numbers that all differ, between this `energy` and half of it."""
        tapes, rng = [], np.random.default_rng(0)

        def record(
            qnode: qml.QNode, args: Sequence[object], kwargs: Mapping[str, object]
        ) -> object:
            node = self.prepared(qnode)
            tapes.append(tape := node.construct(args, kwargs))
            self._check_tape(qnode, tape, params)
            own = PipelinePass(node, args, kwargs)
            return in_framework(own.output(energy * _spread(rng, len(own.offsets))), params)

        refused = {
            qml.QNode.__call__: f"{self.name} calls a plain QNode. Decorate that with "
            "@sg.shadow_grouping, or pass it to minimize itself, followed by all of the arguments "
            "to train.",
            Backend.serving: f"{self.name} takes shots of its own, through an estimator or a "
            "compiled QNode. Call the decorated QNode directly, and minimize chooses its shots.",
        }
        with refusing_calls(refused):
            self.called(params, record)
        return tapes

    def check(self, params: object) -> None:
        self._check_steady(params, self.tapes(params))

    def _check_steady(self, params: object, tapes: Sequence[QuantumScript]) -> None:
        for energy in (sign * size for size in _TRIAL_SIZES for sign in (-1, 1)):
            # A function that fails for such energies is refused when its weights are probed.
            with contextlib.suppress(ArithmeticError, ValueError):
                other = self.tapes(params, energy)
                if len(tapes) != len(other) or not all(map(_are_equal, tapes, other)):
                    raise self.unsteady()

    def called(self, params: object, interceptor: Interceptor) -> object:
        with intercepting(interceptor), np.errstate(all="ignore"):
            return self._function(*self._arguments.positional(params), **self._arguments.kwargs)

    def unsteady(self) -> TypeError:
        return TypeError(
            f"{self.name} runs other circuits from one call to the next: they are drawn at "
            "random, depend on an energy, or are cached. Measure a constant energy before the call "
            f"of minimize, and clear any cache, which now holds a made-up number. {_REMEDY}"
        )

    def prepared(self, qnode: qml.QNode) -> qml.QNode:
        """Return the QNode to trace in place of one that the function calls."""
        if id(qnode) not in self._calls:
            self._calls[id(qnode)] = entry = (qnode, self._set_up(qnode))
            self._first = self._first or entry
            self._check_alike(self._first, entry)
        return self._calls[id(qnode)][1].qnode

    def _check_alike(
        self, one: tuple[qml.QNode, EagerCall], other: tuple[qml.QNode, EagerCall]
    ) -> None:
        both = f"{self.name} calls {name_of(one[0])} and {name_of(other[0])}"
        if real_device(one[0]) is not real_device(other[0]):
            raise TypeError(f"{both} on two devices. Create one device, and give it to all QNodes.")
        left, right = (call.qnode.device.request.given for _, call in (one, other))
        for name in sorted((left.keys() | right.keys()).difference(_OWN_OPTIONS)):
            if left.get(name) is not right.get(name) and left.get(name) != right.get(name):
                raise TypeError(
                    f"{both}, which differ in {name}=. They share their rounds, so pass one value "
                    "of it to minimize."
                )

    def _check_tape(self, qnode: qml.QNode, tape: QuantumScript, params: object) -> None:
        for measurement in tape.measurements:
            if not is_energy(measurement):
                raise TypeError(
                    f"{self.name} calls {name_of(qnode)}, which returns {measurement}. Return "
                    "qml.expval instead; for a probability, that of a qml.Projector."
                )
        is_differentiated = any(map(_is_tracer, qml.pytrees.flatten(params)[0]))
        if not is_differentiated and any(map(_is_tracer, tape.get_parameters(False))):
            raise TypeError(
                f"{self.name} differentiates, compiles or maps {name_of(qnode)}, as qml.grad, "
                f"jax.jit and jax.vmap do. Call it directly. {_REMEDY}"
            )


class CostPass(PipelinePass):
    """The passes of all QNodes that one call of a cost function makes, as one."""

    def __init__(self, cost: FunctionCost, params: object, last: Sequence[Transform]) -> None:
        self._cost, self._params = cost, params
        self._passes: list[PipelinePass] = []

        def record(
            qnode: qml.QNode, args: Sequence[object], kwargs: Mapping[str, object]
        ) -> object:
            own = PipelinePass(cost.prepared(qnode), args, kwargs, *last, _copying_arrays)
            self._passes.append(own)
            return in_framework(own.output(np.ones(len(own.offsets))), params)

        result = cost.called(params, record)
        if not self._passes:
            raise cost.unsteady()
        if not _is_real_number(result):
            raise TypeError(
                f"{cost.name} returns {result!r:.60} where all energies are 1, which is not one "
                f"real number. {_REMEDY}"
            )
        self.tapes = [tape for own in self._passes for tape in own.tapes]
        self.offsets = np.concatenate([own.offsets for own in self._passes])
        self._rows = run_starts(len(own.offsets) for own in self._passes).tolist()

    def energies(self) -> list[tuple[int, slice, Energy]]:
        tapes = run_starts(len(own.tapes) for own in self._passes).tolist()
        return [
            (tape + index, slice(row + rows.start, row + rows.stop), energy)
            for own, tape, row in zip(self._passes, tapes, self._rows, strict=False)
            for index, rows, energy in own.energies()
        ]

    def output(self, rows: Array) -> TensorLike:
        waiting = list(zip(self._passes, np.split(rows, self._rows[1:-1]), strict=True))

        def answer(*_: object) -> object:
            if not waiting:
                raise self._cost.unsteady()
            own, values = waiting.pop(0)
            return in_framework(own.output(values), self._params)

        result = self._cost.called(self._params, answer)
        if waiting:
            raise self._cost.unsteady()
        return result

    def probe(self) -> TensorLike:
        size, rng = len(self.offsets), np.random.default_rng(0)
        trials = [s * _spread(rng, size) for s in _TRIAL_SIZES]
        trials += [-trial for trial in trials]
        trials += [trial * rng.choice([-1, 1], size) for trial in trials]
        trials.append(self.offsets)  # which the true energies lie around
        nonlinear = TypeError(
            f"{self._cost.name} is not linear in the energies, or differs from one call to the "
            f"next, so its estimate would be biased. {_REMEDY}"
        )
        try:
            zero, *units = (self._flat(rows) for rows in (np.zeros(size), *np.eye(size)))
            found = np.array([require_known(self._flat(trial))[0] for trial in trials])
        except (ArithmeticError, ValueError) as error:
            raise nonlinear from error
        with np.errstate(all="ignore"):
            probed = qml.math.stack([zero, *(unit - zero for unit in units)])
            known, points = (
                require_known(probed)[:, 0],
                np.column_stack([np.ones(len(trials)), trials]),
            )
            # A weight is a difference from the classical part, and inherits its rounding.
            rounding = np.finfo(np.result_type(known, np.float32)).eps * abs(known[0])
            allowed = np.abs(points) @ (_LINEAR * np.abs(known) + _ROUNDINGS * rounding)
            is_linear = (np.abs(points @ known - found) <= allowed).all()
        # A classical part that is no number is the caller's to explain.
        if not is_linear and (np.isfinite(found).any() or np.isfinite(known).any()):
            raise nonlinear
        return probed

    def _flat(self, rows: Array) -> TensorLike:
        return flatten(self.output(rows))[0]


def _spread(rng: np.random.Generator, size: int) -> Array:
    return rng.uniform(0.5, 1, size)


@qml.transform
def _copying_arrays(tape: QuantumScript) -> tuple[list[QuantumScript], PostprocessingFn]:
    """A circuit runs after the function has returned, which may by then have changed an array."""

    def copied(value: TensorLike) -> TensorLike:
        if isinstance(value, np.ndarray):
            return value.copy()
        return value.clone() if qml.math.get_interface(value) == "torch" else value

    return [tape.copy(operations=[with_values(gate, copied) for gate in tape.operations])], first


def in_framework(result: object, params: object) -> object:
    """Give a QNode's values the framework of the parameters, as a real call would."""
    framework = qml.math.get_interface(*qml.pytrees.flatten(params)[0])

    def converted(value: TensorLike) -> TensorLike:
        if qml.math.get_interface(value) != "numpy":
            return value
        own = np.array(value)  # a copy, which the function may add to in place
        if framework == "jax":  # in the precision that it is set to
            return qml.math.array(own.tolist(), like="jax")
        return qml.math.asarray(own, like="torch") if framework == "torch" else own[()]

    leaves, structure = qml.pytrees.flatten(result)
    return qml.pytrees.unflatten(list(map(converted, leaves)), structure)


def _is_tracer(value: object) -> bool:
    return bool(isbox(value) or "Tracer" in type(value).__name__)


def _is_real_number(result: object) -> bool:
    if not isinstance(result, int | float) and not hasattr(result, "shape"):
        return False
    return qml.math.size(result) == 1 and require_known(result).dtype.kind in "fiu"


def _are_equal(left: QuantumScript, right: QuantumScript) -> bool:
    """With `qml.equal`, a mid-circuit measurement or an allocated wire never equals another."""
    if _layout(left) != _layout(right):
        return False
    one, other = (tape.get_parameters(trainable_only=False) for tape in (left, right))
    return len(one) == len(other) and all(
        a is b or np.array_equal(require_known(a), require_known(b), equal_nan=True)
        for a, b in zip(one, other, strict=True)
    )


def _layout(tape: QuantumScript) -> list[object]:
    """Return what tells circuits apart, other than their numbers."""
    observables = [measurement.obs for measurement in tape.measurements]
    return list(map(_outline, [*tape.operations, *observables]))


def _outline(operator: Operator) -> tuple[object, ...]:
    wires = [wire for wire in operator.wires if not isinstance(wire, DynamicWire)]
    parts = [operator.base] if isinstance(operator, qml.ops.SymbolicOp) else []
    parts += operator.operands if isinstance(operator, qml.ops.CompositeOp) else []
    settings = [getattr(operator, "control_values", ()), operator.hyperparameters.get("pauli_word")]
    return operator.name, wires, repr(settings), list(map(_outline, parts))
