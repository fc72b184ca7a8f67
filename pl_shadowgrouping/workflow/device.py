"""The second stage: a device that turns deferred measurements into experiments for the real one."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.concurrency.executors import ExecBackends, get_executor
from pennylane.devices import ExecutionConfig
from pennylane.math import Interface
from pennylane.measurements import MeasurementProcess
from pennylane.tape import QuantumScript
from pennylane.transforms.core import BoundTransform, Transform
from pennylane.typing import PostprocessingFn, Result, ResultBatch
from scipy import sparse

from ..backends.backend import Backend, keeps_circuits
from ..backends.journal import BatchOrigin
from ..estimation.combination import Combination, Contribution
from ..estimation.method import MeasuringMethod
from ..estimation.plain import PlainMethod
from ..support import private
from ..support.bits import Array
from . import inspection
from .differentiation import energy_gradient, guarded
from .measurement import EnergyMP, SharedShots, shared_shots_in, shared_shots_of
from .origins import origin_of
from .request import Request
from .results import first, pack_result, unpack_result
from .seeds import without_seeds

_OTHER_GRADIENT = (
    "mitigation= gives first derivatives only, by diff_method='parameter-shift' with no "
    "gradient_kwargs. Use that with qml.grad, JAX or Torch, or pass mitigation=None."
)


class GroupingDevice(qml.devices.Device):
    """Wraps a device, below the gradient boundary, where all parameters are plain NumPy.

    A QNode at rest holds one that is not `in_call`, and shows tools the device's preprocessing.
    """

    inner: qml.devices.Device
    request: Request
    in_call: bool

    def __init__(self, inner: qml.devices.Device, request: Request, in_call: bool = False) -> None:
        self.__dict__.update(inner=inner, request=request, in_call=in_call)

    name = property(lambda self: self.inner.name)
    wires = property(lambda self: self.inner.wires)
    shots = property(lambda self: self.inner.shots)
    tracker = property(lambda self: self.inner.tracker)

    def __getattr__(self, name: str) -> Any:
        if name == "inner" or name.startswith("__"):
            raise AttributeError(name)
        return getattr(self.inner, name)

    def __setattr__(self, name: str, value: object) -> None:
        # Trackers, debuggers and a provider's sessions attach themselves to `qnode.device`.
        setattr(self.inner, name, value)

    def __repr__(self) -> str:
        return f"shadow_grouping({self.inner!r})"

    def setup_execution_config(
        self, config: ExecutionConfig | None = None, circuit: QuantumScript | None = None
    ) -> ExecutionConfig:
        config = config or ExecutionConfig()
        # The real device only samples. It must not take the gradient over.
        sampling = replace(config, gradient_method=qml.gradients.param_shift)
        keyed = private.jax_key(self.inner) is not None
        device = private.with_stream(self.inner, 0) if keyed else self.inner
        if (
            not self.request.method.is_plain
            and self.in_call
            and circuit
            and circuit.trainable_params
        ):
            _check_gradient(self._gradient_method(config))
        resolved = device.setup_execution_config(sampling, circuit)
        changes = {"gradient_method": self._gradient_method(config), "convert_to_numpy": True}
        if isinstance(config.executor_backend, str | ExecBackends):  # PennyLane wants the class
            changes["executor_backend"] = get_executor(config.executor_backend)
        parameters = [] if circuit is None else circuit.get_parameters(trainable_only=False)
        if config.interface == Interface.JAX and any(map(qml.math.is_abstract, parameters)):
            # Under jax.vmap alone, PennyLane would not reach the device through a callback.
            changes["interface"] = Interface.JAX_JIT
        return replace(resolved, **changes)

    def _gradient_method(self, config: ExecutionConfig) -> Transform | str | None:
        method = config.gradient_method
        plain = config.derivative_order == 1 and not config.gradient_keyword_arguments
        if method is qml.gradients.param_shift and plain and self.in_call:
            return energy_gradient
        return guarded(method) if isinstance(method, Transform) else method

    def preprocess_transforms(
        self, execution_config: ExecutionConfig | None = None
    ) -> qml.CompilePipeline:
        if execution_config is None:  # PennyLane asks this, and then makes jax.vmap sequential
            return qml.CompilePipeline(qml.transforms.broadcast_expand)
        if self.in_call:
            # Each state of a batch has its own twin.
            expand = (
                _unbatch_one if self.request.method.is_plain else qml.transforms.broadcast_expand
            )
            return qml.CompilePipeline(expand)
        options = {"device": self.inner, "config": _sampling(execution_config)}
        return qml.CompilePipeline(BoundTransform(inspection.as_on_device, kwargs=options))

    def execute(
        self,
        circuits: QuantumScript | Sequence[QuantumScript],
        execution_config: ExecutionConfig | None = None,
    ) -> Result | ResultBatch:
        if isinstance(circuits, QuantumScript):
            return self.execute((circuits,), execution_config)[0]
        config = _sampling(execution_config or self.setup_execution_config(None, circuits[0]))
        tapes, key = without_seeds(circuits)
        backend = Backend(self.inner, config, self.request.execution, key)
        is_null = isinstance(self.inner, qml.devices.NullQubit)  # its results are zeros
        method = PlainMethod() if is_null else self.request.method
        origin = origin_of(circuits, keeps_circuits(self.inner, self.request.execution))
        # If planning a gradient fails, the energy's paid circuits are kept.
        with backend.serving(origin):
            tapes = [inspection.take_snapshots(t, backend.provider.device, config) for t in tapes]
            others = [[m for m in t.measurements if not isinstance(m, EnergyMP)] for t in tapes]
            plain = {k: tapes[k].copy(measurements=rest) for k, rest in enumerate(others) if rest}
            rows, results = _measure(method, backend, tapes, list(plain.values()), origin)
        if is_null:
            rows = [{key: np.zeros_like(values) for key, values in own.items()} for own in rows]
        passed = {k: unpack_result(plain[k], r) for k, r in zip(plain, results, strict=True)}
        return tuple(_assemble(tape, rows[k], passed.get(k)) for k, tape in enumerate(tapes))


@qml.transform
def _unbatch_one(tape: QuantumScript) -> tuple[Sequence[QuantumScript], PostprocessingFn]:
    """With shots, PennyLane drops the axis of a batch of one from other measurements."""
    return qml.transforms.broadcast_expand(tape) if tape.batch_size == 1 else ([tape], first)


def _sampling(config: ExecutionConfig) -> ExecutionConfig:
    return replace(config, gradient_method=qml.gradients.param_shift)


def _check_gradient(method: Transform | str | None) -> None:
    if isinstance(method, Transform) and method is not energy_gradient:
        raise ValueError(_OTHER_GRADIENT)


def _measure(
    method: MeasuringMethod,
    backend: Backend,
    tapes: Sequence[QuantumScript],
    plain: list[QuantumScript],
    origin: BatchOrigin,
) -> tuple[list[dict[SharedShots, Array]], list[Result]]:
    """Return each tape's (batch, slots, rows) values, and the results of the plain tapes."""
    is_dry, keep = backend.execution.bill is not None, not method.is_plain
    measurements, experiments = {}, []
    for index, tape in enumerate(tapes):
        if keep and any(map(_is_shifted_by_others, tape.measurements)):
            raise ValueError(_OTHER_GRADIENT)
        for key in shared_shots_in(tape):
            combination = _combination(tape, key)
            measurements[index, key] = measurement = method.start(backend, combination)
            experiments += measurement.plan(combination)
            if is_dry:
                experiments += measurement.foreseen()
    returned, results = backend.estimates(experiments, plain, origin, keep)
    # A dry run has no outcomes to record, only means of 0.
    waiting = [] if is_dry and keep else list(measurements.values())
    while waiting:
        ran = dict(zip(experiments, returned, strict=True))
        for measurement in waiting:
            if keep:
                measurement.record(ran)
            else:
                measurement.record_means(ran)
        follow_ups = {measurement: measurement.follow_up() for measurement in waiting}
        waiting = [measurement for measurement in waiting if follow_ups[measurement]]
        if experiments := [e for measurement in waiting for e in follow_ups[measurement]]:
            returned, _ = backend.estimates(experiments, [], origin, keep)
    rows: list[dict[SharedShots, Array]] = [{} for _ in tapes]
    for (index, key), measurement in measurements.items():
        slots = 1 if key.slots is None else len(key.slots)
        shape = (tapes[index].batch_size or 1, slots, len(key.planned.offsets))
        values = np.zeros((shape[0], shape[1] * shape[2]))
        if not (is_dry and keep):
            measurement.finish()
            values[:] = measurement.values
        rows[index][key] = values.reshape(shape)
    return rows, results


def _is_shifted_by_others(measurement: MeasurementProcess) -> bool:
    return isinstance(measurement, EnergyMP) and measurement.is_shifted and not measurement.slots


def _combination(tape: QuantumScript, key: SharedShots) -> Combination:
    """Return the combination whose outputs are the observables' rows, or their derivatives."""
    copy, planned, wires, slots = key
    energies = planned.energies(tape.operations, wires, list(tape.shots)[copy])
    constants = planned.offsets if slots is None else np.zeros(len(slots) * len(planned.offsets))
    contributions = [Contribution(energy, _identity(len(constants)), slots) for energy in energies]
    return Combination(contributions, constants, np.asarray, planned.separate)


@lru_cache(maxsize=16)  # a training run asks for the same at every step
def _identity(size: int) -> sparse.csr_array:
    return sparse.eye_array(size, format="csr")


def _assemble(
    tape: QuantumScript, rows: dict[SharedShots, Array], passed: Sequence[Sequence[Result]] | None
) -> Result:
    batch = () if tape.batch_size is None else (tape.batch_size,)

    def value(copy: int, measurement: EnergyMP) -> Array:
        own = rows[shared_shots_of(copy, measurement)][..., measurement.span]
        return own.reshape((*batch, *measurement.shape()))[()]

    copies = []
    for copy in range(max(1, tape.shots.num_copies)):
        others = iter(passed[copy] if passed else ())
        copies.append(
            [value(copy, m) if isinstance(m, EnergyMP) else next(others) for m in tape.measurements]
        )
    return pack_result(tape, copies)
