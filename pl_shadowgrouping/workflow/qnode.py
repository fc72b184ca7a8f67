"""A QNode with both stages in place, which keeps them through copies and updates."""

import copy
from collections.abc import Collection, Mapping
from dataclasses import replace

import pennylane as qml
from pennylane.devices import Device, ExecutionConfig
from pennylane.transforms.core import BoundTransform, Transform
from pennylane.typing import Result

from ..backends import transformed
from ..backends.backend import jax_key_data, keeps_circuits
from ..backends.transformed import name_of
from ..support import private
from ..support.versions import check_on_qubits, explaining_new_jax
from . import pipeline
from .device import GroupingDevice
from .hidden import explaining_boxed_operators
from .interception import current_interceptor
from .measurement import check_eager
from .qjit.callback import compiled_call
from .request import Request
from .seeds import add_seed, mark_run

_ADD_SEED, _MARK_RUN = qml.transform(add_seed), qml.transform(mark_run)


class GroupedQNode(qml.QNode):
    device: GroupingDevice

    def __copy__(self) -> "GroupedQNode":
        copied = super().__copy__()
        copied.__class__ = GroupedQNode
        return copied

    def update(self, **kwargs: object) -> "GroupedQNode":
        # PennyLane rebuilds the QNode from its first arguments, which hold the real device.
        return _wrap(super().update(**kwargs), self.device.request)

    @explaining_new_jax()
    @explaining_boxed_operators()
    def __call__(self, *args: object, **kwargs: object) -> Result:
        if interceptor := current_interceptor():
            return interceptor(self, args, kwargs)
        if qml.compiler.active() and not qml.capture.enabled():
            return self._compiled(args, kwargs)
        node = for_call(self, request_of(self), has_shots=bool(self.shots) or "shots" in kwargs)
        traced = (*args, private.jax_key(real_device(self)))
        if self.interface == "auto" and any(map(qml.math.is_abstract, traced)):
            # With only coefficients traced, the shots would else be compiled in as constants.
            node.interface = "jax"
        return node(*args, **kwargs)

    def _compiled(self, args: tuple[object, ...], kwargs: dict[str, object]) -> Result:
        final = pipeline.final_of(self.compile_pipeline)[1]
        if final is None:
            return compiled_call(self, args, kwargs)
        if name_of(final) in pipeline.WITHOUT_ENERGY:
            return _without_us(self)(*args, **kwargs)
        raise NotImplementedError(
            f"Inside qml.qjit, {name_of(final)} cannot follow shadow_grouping. For a gradient, "
            "use qml.grad or catalyst.grad, and choose the rule by diff_method."
        )


def _without_us(qnode: qml.QNode) -> qml.QNode:
    node = qml.QNode.__copy__(qnode)
    private.set_pipeline(node, [t for t in qnode.compile_pipeline if not pipeline.is_ours(t)])
    node.device = real_device(qnode)
    return node


def for_call(qnode: qml.QNode, request: Request | None, has_shots: bool = True) -> qml.QNode:
    """Return the plain QNode that carries out one call."""
    check_eager()
    node, device = qml.QNode.__copy__(qnode), real_device(qnode)
    final = pipeline.final_of(qnode.compile_pipeline)[1]
    follower = final and name_of(final)
    if request is None or follower in pipeline.WITHOUT_ENERGY:
        node = _without_us(qnode)
        if follower == "metric_tensor" and request and has_shots:
            _keep_plain_tapes(node, request)
        return node
    if not has_shots:  # the first stage only warns
        node.device = device
        return node
    check_on_qubits(device)
    _check_differentiation(qnode.diff_method, follower)
    request = replace(request.on(device), followed_by=follower)
    node.device = GroupingDevice(device, request)
    attached = transformed.attached_to(device, lambda: sampling_config(node))
    request = request.executed_with(transforms=attached.below)
    node.device = GroupingDevice(device, request, in_call=True)
    stage, key = [_first_stage(request)], jax_key_data(device)
    if not follower and keeps_circuits(device, request.execution):
        stage.append(BoundTransform(_MARK_RUN))
    if qml.math.is_abstract(key):
        stage.append(BoundTransform(_ADD_SEED, (key,)))
    private.set_pipeline(node, pipeline.arranged(qnode.compile_pipeline, attached, stage))
    return node


def _keep_plain_tapes(node: qml.QNode, request: Request) -> None:
    """Run them through the backend where they are paid for, so that a failure loses none."""
    if keeps_circuits(device := node.device, request.execution):
        node.device = GroupingDevice(device, request)
        attached = transformed.attached_to(device, lambda: sampling_config(node))
        request = request.executed_with(transforms=(*attached.ahead, *attached.below))
        node.device = GroupingDevice(device, request, in_call=True)


def sampling_config(node: qml.QNode) -> ExecutionConfig:
    """Return the configuration under which a QNode's device takes shots."""
    given = node.execute_kwargs
    config = qml.devices.ExecutionConfig(
        mcm_config=qml.devices.MCMConfig(given["mcm_method"], given["postselect_mode"]),
        executor_backend=given["executor_backend"],
    )
    config = node.device.setup_execution_config(config, qml.tape.QuantumScript(shots=1))
    return replace(config, gradient_method=qml.gradients.param_shift)


def _check_differentiation(method: str | Transform | None, final: str | None) -> None:
    if method in ("backprop", "adjoint", "device") or "hadamard" in f"{method} {final}":
        culprit = final if "hadamard" in str(final) else f"diff_method={method!r}"
        raise qml.exceptions.QuantumFunctionError(
            f"{culprit} cannot differentiate the shots that shadow_grouping takes. Pass "
            "diff_method='parameter-shift', 'spsa' or 'finite-diff'."
        )


def _first_stage(request: Request) -> BoundTransform:
    return BoundTransform(pipeline.shadow_grouping, kwargs={"request": request})


def real_device(qnode: qml.QNode) -> Device:
    return qnode.device.inner if isinstance(qnode.device, GroupingDevice) else qnode.device


def request_of(qnode: qml.QNode) -> Request | None:
    return next((t.kwargs["request"] for t in qnode.compile_pipeline if pipeline.is_ours(t)), None)


def merged_request(
    qnode: qml.QNode, given: Mapping[str, object], others: Collection[str] = ()
) -> Request:
    """Return the options of an earlier `shadow_grouping`, if any, overridden by those given."""
    earlier = request_of(qnode)
    if earlier and not given:
        return earlier
    return Request.parse({**(earlier.given if earlier else {}), **given}, others)


def with_request(qnode: qml.QNode, request: Request) -> GroupedQNode:
    """Return a copy whose first stage is this request's, in place of any earlier one."""
    node = copy.copy(qnode)
    transforms = node.compile_pipeline
    place = next((k for k, t in enumerate(transforms) if pipeline.is_ours(t)), None)
    if place is not None:
        transforms.pop(place)
    elif transforms.has_final_transform:
        raise qml.exceptions.TransformError(
            f"shadow_grouping cannot follow {name_of(transforms[-1])}. Apply it first."
        )
    transforms.insert(len(transforms) if place is None else place, _first_stage(request))
    return _wrap(node, request)


def _wrap(qnode: qml.QNode, request: Request) -> GroupedQNode:
    qnode.device = GroupingDevice(real_device(qnode), request)
    qnode.__class__ = GroupedQNode
    return qnode
