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
from pennylane.tape import QuantumScript
from pennylane.transforms.core import Transform
from pennylane.typing import TensorLike

from ..backends.backend import Backend
from ..circuits.energy import Energy
from ..estimation.observables import is_energy
from ..support.bits import Array, run_starts
from .call import EagerCall
from .cost import CostArguments, SetUp, TracedCost, name_of
from .cost_calls import refusing_calls
from .interception import Interceptor, intercepting
from .qnode import real_device
from .tracing import PipelinePass, flatten, require_known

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
        self._states = sum(tape.batch_size or 1 for tape in self.tapes(start))
        if self._first is None:
            raise TypeError(f"{self.name} calls no QNode. {_REMEDY}")
        self.call = self._first[1]
        self.check(start)

    @property
    def is_one_state(self) -> bool:
        return self._states == 1

    def trace(self, params: object, *last: Transform) -> PipelinePass:
        return CostPass(self, params, last)

    def tapes(self, params: object, energy: float = 1.0) -> list[QuantumScript]:
        """Each QNode returns about this `energy`."""
        tapes = []

        def record(
            qnode: qml.QNode, args: Sequence[object], kwargs: Mapping[str, object]
        ) -> object:
            node = self.prepared(qnode)
            tapes.append(tape := node.construct(args, kwargs))
            self._check_tape(qnode, tape, params)
            own = PipelinePass(node, args, kwargs)
            return in_framework(own.output(np.full(len(own.offsets), energy)), params)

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
        first = self.tapes(params)
        for size in _TRIAL_SIZES:
            # A function that fails for such energies is refused when its weights are probed.
            with contextlib.suppress(ArithmeticError, ValueError):
                other = self.tapes(params, -size)
                if len(first) != len(other) or not all(map(_are_equal, first, other)):
                    raise self.unsteady()

    def called(self, params: object, interceptor: Interceptor) -> object:
        with intercepting(interceptor), np.errstate(all="ignore"):
            return self._function(*self._arguments.positional(params), **self._arguments.kwargs)

    def unsteady(self) -> TypeError:
        return TypeError(
            f"{self.name} runs other circuits from one call to the next: they are drawn at "
            f"random, or depend on an energy. {_REMEDY}"
        )

    def prepared(self, qnode: qml.QNode) -> qml.QNode:
        """Return the QNode to trace in place of one that the function calls."""
        if id(qnode) not in self._calls:
            self._calls[id(qnode)] = entry = (qnode, self._set_up(qnode))
            self._first = self._first or entry
            self._check_alike(self._first, entry)
        return self._calls[id(qnode)][1].qnode

    def _check_alike(
        self, first: tuple[qml.QNode, EagerCall], other: tuple[qml.QNode, EagerCall]
    ) -> None:
        both = f"{self.name} calls {name_of(first[0])} and {name_of(other[0])}"
        if real_device(first[0]) is not real_device(other[0]):
            raise TypeError(f"{both} on two devices. Create one device, and give it to all QNodes.")
        left, right = (call.qnode.device.request.given for _, call in (first, other))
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
            self._passes.append(own := PipelinePass(cost.prepared(qnode), args, kwargs, *last))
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
        trials = [s * rng.uniform(0.5, 1, size) for s in _TRIAL_SIZES]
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
    """Compare the gates' names and all numbers. A mid-circuit measurement never equals another."""
    if [gate.name for gate in left.operations] != [gate.name for gate in right.operations]:
        return False
    one, other = (tape.get_parameters(trainable_only=False) for tape in (left, right))
    return len(one) == len(other) and all(
        a is b or np.array_equal(require_known(a), require_known(b), equal_nan=True)
        for a, b in zip(one, other, strict=True)
    )
