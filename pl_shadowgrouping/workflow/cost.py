"""What `minimize` lowers: one QNode, or a function that adds up the energies of several."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import pennylane as qml
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from pennylane.transforms.core import Transform

from ..support import private
from ..support.checks import warn
from .call import EagerCall
from .pipeline import is_ours
from .pipeline_pass import PipelinePass
from .qnode import real_device

# Prepares a QNode for a call of `minimize`, with that call's options.
SetUp = Callable[[qml.QNode], EagerCall]


@dataclass(frozen=True)
class CostArguments:
    """How the trained parameters and the fixed arguments make a call."""

    is_unpacked: bool  # whether the parameters are several positional arguments
    args: Sequence[object]
    kwargs: Mapping[str, object]

    @classmethod
    def checked(
        cls,
        function: Callable[..., object],
        trained: Sequence[object],
        args: object,
        kwargs: object,
    ) -> tuple["CostArguments", object]:
        """Return them, and the parameters as one value: a tuple, if there are several."""
        if not isinstance(args, tuple | list):
            raise TypeError(
                f"args={args!r:.60} is not a tuple. For one argument, pass args=(value,)."
            )
        if not isinstance(kwargs, Mapping | None):
            raise TypeError(
                f"kwargs={kwargs!r:.60} is not a mapping. Pass a dict of names and values."
            )
        keywords = dict(kwargs or {})
        _warn_if_trainable({f"args[{k}]": value for k, value in enumerate(args)})
        _warn_if_trainable({f"kwargs[{name!r}]": value for name, value in keywords.items()})
        fault = _binding_fault(function, (*trained, *args), keywords)
        if fault is None:
            is_unpacked = len(trained) > 1
            return cls(is_unpacked, args, keywords), tuple(trained) if is_unpacked else trained[0]
        # The tuple of an earlier result serves as a start just as it is.
        if (
            len(trained) == 1
            and isinstance(trained[0], tuple | list)
            and _binding_fault(function, (*trained[0], *args), keywords) is None
        ):
            return cls(True, args, keywords), tuple(trained[0])
        raise TypeError(
            f"{name_of(function)} cannot take {len(trained)} trained arguments and {len(args)} "
            f"from args=: {fault}. Pass each trained argument by position, and the others in "
            "args= or kwargs=."
        )

    def positional(self, params: object) -> list[object]:
        if self.is_unpacked and isinstance(params, tuple):
            return [*params, *self.args]
        return [params, *self.args]


def name_of(function: object) -> str:
    return getattr(function, "__name__", type(function).__name__)


def _binding_fault(
    function: Callable[..., object], args: Sequence[object], kwargs: Mapping[str, object]
) -> str | None:
    if isinstance(function, qml.QNode):
        function = function.func
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except ValueError:  # a compiled function need not have one
        return None
    try:
        signature.bind(*args, **kwargs)
    except TypeError as error:
        return str(error)
    return None


def _warn_if_trainable(fixed: Mapping[str, object]) -> None:
    for name, value in fixed.items():
        # A Hamiltonian's coefficients may ask for a gradient without the user's knowing.
        leaves, _ = qml.pytrees.flatten(value, is_leaf=lambda part: isinstance(part, Operator))
        if any(getattr(leaf, "requires_grad", False) is True for leaf in leaves):
            warn(
                f"{name} has requires_grad=True, but minimize keeps args= and kwargs= fixed. To "
                "train it, pass it by position, as in minimize(circuit, gammas, betas). To keep "
                "it fixed in silence, set requires_grad=False."
            )


class TracedCost(ABC):
    """A cost that can be called without running a circuit."""

    call: EagerCall  # where and how its energies are measured

    @abstractmethod
    def trace(self, params: object, *last: Transform) -> PipelinePass:
        """Return the circuits and the way from their energies to the cost. `last` act on each."""

    @abstractmethod
    def tapes(self, params: object) -> list[QuantumScript]:
        """Return the circuits as the user wrote them."""

    @property
    def is_one_state(self) -> bool:
        return True

    @property
    def is_as_written(self) -> bool:
        """Tell whether the cost is one tape's energy, which no transform of the user's changes."""
        return False

    def check(self, params: object) -> None:  # noqa: B027 (the tracing checks a QNode)
        """Refuse what the tracing would not notice."""


class QNodeCost(TracedCost):
    def __init__(self, qnode: qml.QNode, arguments: CostArguments, set_up: SetUp) -> None:
        self.call, self._arguments, self._given = set_up(qnode), arguments, qnode

    def trace(self, params: object, *last: Transform) -> PipelinePass:
        arguments = self._arguments
        return PipelinePass(self.call.qnode, arguments.positional(params), arguments.kwargs, *last)

    def tapes(self, params: object) -> list[QuantumScript]:
        qnode, kwargs = self.call.qnode, self._arguments.kwargs
        args = self._arguments.positional(params)
        # `construct` searches every term of H for trainable numbers, so it gets only odd cases.
        if "shots" not in kwargs:
            with qml.queuing.AnnotatedQueue() as queue:
                returned = qnode.func(*args, **kwargs)
            tape = QuantumScript.from_queue(queue, qnode.shots)
            leaves, _ = qml.pytrees.flatten(returned, lambda v: isinstance(v, MeasurementProcess))
            if len(leaves) == len(tape.measurements) == 1 and leaves[0] is tape.measurements[0]:
                return [tape]
        return [qnode.construct(args, kwargs)]

    @property
    def is_as_written(self) -> bool:
        device = real_device(self._given)
        is_bare = private.original_device(device) is device
        return is_bare and all(map(is_ours, self._given.compile_pipeline))
