"""A QNode with both stages in place, which keeps them through copies and updates."""

import copy
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import pennylane as qml
from pennylane.transforms.core import BoundTransform

from . import measurement
from .device import GroupingDevice
from .request import Request

_FIRST_STAGE = qml.transform(measurement.shadow_grouping)
# These discard the measurements, so there is no energy to plan for.
_WITHOUT_ENERGY = ("metric_tensor", "adjoint_metric_tensor", "quantum_fisher")


class GroupedQNode(qml.QNode):
    device: Any

    def __copy__(self) -> "GroupedQNode":
        copied = super().__copy__()
        copied.__class__ = GroupedQNode
        return copied

    def update(self, **kwargs: Any) -> "GroupedQNode":
        # PennyLane rebuilds the QNode from its first arguments, which hold the real device.
        return _wrap(super().update(**kwargs), self.device.simulate)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        measurement.check_eager()
        final = next((_name(t) for t in self.compile_pipeline if t.is_final_transform), None)
        request = None if final in _WITHOUT_ENERGY else request_of(self)
        node = with_request(self, request and replace(request, followed_by=final))
        if not self.shots and "shots" not in kwargs:
            node.device = self.device.inner
        elif request:
            _check_differentiation(self.diff_method, final)
        if self.interface == "auto" and any(map(qml.math.is_abstract, args)):
            # With only coefficients traced, the shots would else be compiled in as constants.
            node.interface = "jax"
        return qml.QNode.__call__(node, *args, **kwargs)


def _check_differentiation(method: Any, final: str | None) -> None:
    if method in ("backprop", "adjoint", "device") or "hadamard" in f"{method} {final}":
        culprit = final if "hadamard" in str(final) else f"diff_method={method!r}"
        raise qml.exceptions.QuantumFunctionError(
            f"{culprit} cannot differentiate the shots that shadow_grouping takes. Pass "
            "diff_method='parameter-shift', 'spsa' or 'finite-diff'."
        )


def _name(transform: BoundTransform) -> str:
    return getattr(transform.tape_transform, "__name__", "")


def _is_ours(transform: BoundTransform) -> bool:
    return transform.tape_transform is _FIRST_STAGE.tape_transform


def request_of(qnode: qml.QNode) -> Request | None:
    return next((t.kwargs["request"] for t in qnode.compile_pipeline if _is_ours(t)), None)


def merged_request(
    qnode: qml.QNode, given: Mapping[str, Any], others: Collection[str] = ()
) -> Request:
    """Return the options of an earlier `shadow_grouping`, if any, overridden by those given."""
    earlier = request_of(qnode)
    return Request.parse({**(earlier.given if earlier else {}), **given}, others)


def with_request(qnode: qml.QNode, request: Request | None) -> GroupedQNode:
    """Return a copy whose first stage is this request's, in place of any earlier one."""
    node = copy.copy(qnode)
    pipeline = node.compile_pipeline
    place = next((k for k, transform in enumerate(pipeline) if _is_ours(transform)), None)
    if place is not None:
        pipeline.pop(place)
    elif request and pipeline.has_final_transform:
        raise qml.exceptions.TransformError(
            f"shadow_grouping cannot follow {_name(pipeline[-1])}. Apply it first."
        )
    if request:
        # A noise model has to see the real measurements, or it leaves out their readout errors.
        noisy = [k + 1 for k, transform in enumerate(pipeline) if _name(transform) == "add_noise"]
        place = max([len(pipeline) if place is None else place, *noisy])
        pipeline.insert(place, BoundTransform(_FIRST_STAGE, kwargs={"request": request}))
    return _wrap(node, request is not None and request.simulate)


def _wrap(qnode: qml.QNode, simulate: bool) -> GroupedQNode:
    device = qnode.device
    qnode.device = GroupingDevice(
        device.inner if isinstance(device, GroupingDevice) else device, simulate
    )
    qnode.__class__ = GroupedQNode
    return qnode
