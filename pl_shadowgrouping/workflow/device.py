"""The second stage: a device that turns deferred measurements into experiments for the real one."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.concurrency.executors import ExecBackends, get_executor
from pennylane.devices import ExecutionConfig
from pennylane.math import Interface
from pennylane.tape import QuantumScript
from pennylane.transforms.core import BoundTransform, Transform

from ..backends.backend import Backend
from ..backends.journal import BatchOrigin
from ..circuits.energy import Experiment
from ..estimation.combination import Combination, Contribution
from ..estimation.method import MeasuringMethod
from ..gradients.experiments import gradient_experiments
from ..support import private
from ..support.bits import Array
from . import inspection
from .differentiation import energy_gradient, guarded
from .measurement import EnergyMP, Key, budget_key, budget_keys
from .origins import origin_of
from .request import Request
from .results import first, pack_result, unpack_result
from .seeds import without_seeds

_OTHER_GRADIENT = (
    "mitigation='auto' gives first derivatives only, by diff_method='parameter-shift' with no "
    "gradient_kwargs. Use that with qml.grad, JAX or Torch, or pass mitigation=None."
)


class GroupingDevice(qml.devices.Device):
    """Wraps a device, below the gradient boundary, where all parameters are plain NumPy.

    A QNode at rest holds one that is not `in_call`, and shows tools the device's preprocessing.
    """

    inner: Any
    request: Request
    in_call: bool

    def __init__(self, inner: Any, request: Request, in_call: bool = False) -> None:
        self.__dict__.update(inner=inner, request=request, in_call=in_call)

    name = property(lambda self: self.inner.name)
    wires = property(lambda self: self.inner.wires)
    shots = property(lambda self: self.inner.shots)
    tracker = property(lambda self: self.inner.tracker)

    def __getattr__(self, name: str) -> Any:
        if name == "inner" or name.startswith("__"):
            raise AttributeError(name)
        return getattr(self.inner, name)

    def __setattr__(self, name: str, value: Any) -> None:
        # Trackers, debuggers and a provider's sessions attach themselves to `qnode.device`.
        setattr(self.inner, name, value)

    def __repr__(self) -> str:
        return f"shadow_grouping({self.inner!r})"

    def setup_execution_config(self, config: Any = None, circuit: Any = None) -> Any:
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

    def _gradient_method(self, config: Any) -> Any:
        method = config.gradient_method
        plain = config.derivative_order == 1 and not config.gradient_keyword_arguments
        if method is qml.gradients.param_shift and plain and self.in_call:
            return energy_gradient
        return guarded(method) if isinstance(method, Transform) else method

    def preprocess_transforms(self, execution_config: Any = None) -> Any:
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

    def execute(self, circuits: Any, execution_config: Any = None) -> Any:
        if isinstance(circuits, QuantumScript):
            return self.execute((circuits,), execution_config)[0]
        config = _sampling(execution_config or self.setup_execution_config(None, circuits[0]))
        tapes, key = without_seeds(circuits)
        backend = Backend(self.inner, config, self.request.execution, key)
        is_null = isinstance(self.inner, qml.devices.NullQubit)  # its results are zeros
        method = self.request.method
        measure = _unmitigated if method.is_plain or is_null else partial(_mitigated, method)
        # If planning a gradient fails, the energy's paid circuits are kept.
        with backend.serving(origin := origin_of(circuits)):
            tapes = [inspection.take_snapshots(t, backend.provider.device, config) for t in tapes]
            others = [[m for m in t.measurements if not isinstance(m, EnergyMP)] for t in tapes]
            plain = {k: tapes[k].copy(measurements=rest) for k, rest in enumerate(others) if rest}
            rows, results = measure(backend, tapes, list(plain.values()), origin)
        passed = {k: unpack_result(plain[k], r) for k, r in zip(plain, results, strict=True)}
        return tuple(
            _assemble(
                tape, {key: (not is_null) * own for key, own in rows[k].items()}, passed.get(k)
            )
            for k, tape in enumerate(tapes)
        )


@qml.transform
def _unbatch_one(tape: QuantumScript) -> Any:
    """With shots, PennyLane drops the axis of a batch of one from other measurements."""
    return qml.transforms.broadcast_expand(tape) if tape.batch_size == 1 else ([tape], first)


def _sampling(config: Any) -> Any:
    return replace(config, gradient_method=qml.gradients.param_shift)


def _check_gradient(method: Any) -> None:
    if isinstance(method, Transform) and method is not energy_gradient:
        raise ValueError(_OTHER_GRADIENT)


_Measured = tuple[list[dict[Key, Array]], list[Any]]  # each tape's rows, and the plain results


def _unmitigated(
    backend: Backend,
    tapes: Sequence[QuantumScript],
    plain: list[QuantumScript],
    origin: BatchOrigin,
) -> _Measured:
    asked = [{key: _experiments(tape, key) for key in budget_keys(tape)} for tape in tapes]
    flat = [experiment for by_key in asked for found in by_key.values() for experiment in found]
    estimates, results = backend.estimates(flat, plain, origin)
    measured = dict(zip(flat, estimates, strict=True))
    return [
        {key: _rows(tape, key, found, measured) for key, found in by_key.items()}
        for tape, by_key in zip(tapes, asked, strict=True)
    ], results


def _mitigated(
    method: MeasuringMethod,
    backend: Backend,
    tapes: Sequence[QuantumScript],
    plain: list[QuantumScript],
    origin: BatchOrigin,
) -> _Measured:
    asked, flat = {}, []
    for index, tape in enumerate(tapes):
        if any(isinstance(m, EnergyMP) and m.is_shifted and not m.slots for m in tape.measurements):
            raise ValueError(_OTHER_GRADIENT)
        for key in budget_keys(tape):
            combination = _combination(tape, key)
            asked[index, key] = method.start(backend, combination)
            flat += asked[index, key].plan(combination)
    runs, results = backend.estimates(flat, plain, origin, keep=True)
    ran, rows = dict(zip(flat, runs, strict=True)), [dict[Key, Array]() for _ in tapes]
    for (index, key), mitigated in asked.items():
        if backend.execution.bill is None:
            mitigated.record(ran)
            mitigated.finish()
        rows[index][key] = mitigated.values.reshape(1, -1, len(key[1].offsets))
    return rows, results


def _combination(tape: QuantumScript, key: Key) -> Combination:
    """Return the combination whose outputs are a budget's rows, or their derivatives."""
    copy, budget, wires, slots = key
    energies = budget.energies(tape.operations, wires, list(tape.shots)[copy])
    constants = budget.offsets if slots is None else np.zeros(len(slots) * len(budget.offsets))
    contributions = [Contribution(energy, np.eye(len(constants)), slots) for energy in energies]
    return Combination(contributions, constants, np.asarray, budget.separate)


def _experiments(tape: QuantumScript, key: Key) -> list[Experiment]:
    copy, budget, wires, slots = key
    energies = budget.energies(tape.operations, wires, list(tape.shots)[copy])
    if slots is None:
        return [experiment for energy in energies for experiment in energy.experiments()]
    return [e for energy in energies for e in gradient_experiments(energy, slots, budget.separate)]


def _rows(
    tape: QuantumScript, key: Key, experiments: list[Experiment], measured: dict[Experiment, Array]
) -> Array:
    """Return the (batch, slots, rows) values of a budget; an energy has one slot."""
    _, budget, _, slots = key
    shape = (tape.batch_size or 1, 1 if slots is None else len(slots), len(budget.offsets))
    values = np.zeros((shape[0], shape[1] * shape[2]))
    for experiment in experiments:
        sums = experiment.weights @ measured[experiment].T
        values[:, experiment.outputs] += experiment.scale * sums.T
    return values.reshape(shape) + (budget.offsets if slots is None else 0)


def _assemble(tape: QuantumScript, rows: dict[Key, Array], passed: Sequence[Any] | None) -> Any:
    batch = () if tape.batch_size is None else (tape.batch_size,)

    def value(copy: int, measurement: EnergyMP) -> Any:
        own = rows[budget_key(copy, measurement)][..., measurement.span]
        return own.reshape((*batch, *measurement.shape()))[()]

    copies = []
    for copy in range(max(1, tape.shots.num_copies)):
        others = iter(passed[copy] if passed else ())
        copies.append(
            [value(copy, m) if isinstance(m, EnergyMP) else next(others) for m in tape.measurements]
        )
    return pack_result(tape, copies)
