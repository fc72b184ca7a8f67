"""One call of an estimator or of `minimize`, which trace a QNode and then run its circuits."""

from copy import copy
from dataclasses import replace
from typing import NamedTuple

import pennylane as qml

from ..backends.backend import Backend
from ..estimation.rounds import MeasuringSetup
from ..support import private
from .qnode import for_call, real_device, sampling_config
from .request import Request

_OPEN_BUDGET = 10**9  # stands in for the shots of a QNode until the rounds choose them


class EagerCall(NamedTuple):
    """The QNode to trace, and where and how its energies are measured."""

    qnode: qml.QNode
    setup: MeasuringSetup
    separate: bool  # whether each gate is shifted alone


def set_up_call(qnode: qml.QNode, request: Request, open_budget: bool = False) -> EagerCall:
    """With an `open_budget`, the QNode's shots are ignored and the caller chooses its own."""
    node = copy(qnode)
    node.diff_method = "parameter-shift"  # the caller takes its own gradients
    node = for_call(node, replace(request, open_budget=open_budget))
    request = node.device.request  # with the device's limits
    unit = request.options.shot_unit * request.options.least_units
    node = node.update_shots(_OPEN_BUDGET // unit * unit if open_budget else qnode.shots)
    # One backend for all rounds, since a JAX key would repeat its shots in each.
    backend = Backend(real_device(qnode), sampling_config(node), request.execution)
    setup = MeasuringSetup(backend, request.method, request.options)
    return EagerCall(node, setup, request.separate)


def check_qnode(qnode: object) -> None:
    if not isinstance(qnode, qml.QNode):
        which = (
            "from below @qml.qjit"
            if private.is_compiled_program(qnode)
            else "that returns qml.expval"
        )
        raise TypeError(f"qnode={qnode!r:.60} is not a QNode. Pass one {which}.")


def check_returns_energies(qnode: qml.QNode) -> None:
    check_qnode(qnode)
    if qnode.compile_pipeline.has_final_transform:
        raise ValueError(
            f"qnode ends in {qnode.compile_pipeline[-1]}, so it returns no energy. Pass the "
            "QNode without it, to estimate, estimate_gradient or minimize."
        )
