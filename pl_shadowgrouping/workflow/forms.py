"""A QNode's outputs as weighted sums of independent energy estimations."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript
from pennylane.workflow.qnode import _to_qfunc_output_type
from scipy import sparse

from ..readout.settings import run_starts
from ..statistics.linear import LinearEstimator
from ..support.bits import Array
from .device import task_key
from .measurement import EnergyMP
from .observables import known_value
from .request import Planner
from .results import pack_result

_LINEAR = 1e-4  # relative; admits single precision


@dataclass(frozen=True, eq=False)
class Source:
    """A state and a budget, whose shots give the rows ``offsets + coeffs @ terms``."""

    operations: Sequence[Any]
    wires: tuple[Any, ...]
    planner: Planner
    shots: int
    coeffs: sparse.csr_array
    offsets: Array


@dataclass(frozen=True, eq=False)
class Form:
    """Output c is ``constants[c] + weights[c] @ rows``, for the rows of all sources in turn."""

    sources: Sequence[Source]
    weights: Array
    constants: Array
    arrange: Callable[[Array], Any]  # puts one number for each output into the user's structure

    @cached_property
    def offsets(self) -> Array:
        """The part of each output that takes no shots."""
        rows = np.concatenate([np.empty(0), *(source.offsets for source in self.sources)])
        return self.constants + self.weights @ rows

    def split(
        self, estimators: Sequence[LinearEstimator]
    ) -> list[list[tuple[float, int, LinearEstimator]]]:
        """Write each output as a sum of a weight times the Hamiltonian of a source's estimator."""
        outputs: list[list[tuple[float, int, LinearEstimator]]] = [[] for _ in self.constants]
        starts = run_starts(len(source.offsets) for source in self.sources)
        # A estimator serves its own coefficients, with the ranges that it has already worked out.
        known = {
            (estimator, estimator.table.coeffs.tobytes()): estimator for estimator in estimators
        }
        for index, (source, estimator) in enumerate(zip(self.sources, estimators, strict=True)):
            weights = self.weights[:, starts[index] : starts[index + 1]]
            for output in np.flatnonzero(weights.any(axis=1)):
                # Rows that share shots are not independent, so they merge into one Hamiltonian.
                scale = weights[output, np.argmax(np.abs(weights[output]))]
                coeffs = weights[output] / scale @ source.coeffs
                key = (estimator, coeffs.tobytes())
                if key not in known:
                    known[key] = replace(estimator, table=replace(estimator.table, coeffs=coeffs))
                outputs[output].append((float(scale), index, known[key]))
        return outputs


class Trace:
    """One pass through a QNode's pipeline: the tapes for the device, and the way back from them."""

    def __init__(self, qnode: qml.QNode, args: Any, kwargs: Any, *last: Any) -> None:
        tape = qnode.construct(args, kwargs)
        if not tape.shots:
            raise ValueError(
                "The QNode has no shots to estimate from. Give it a budget with qml.set_shots, or "
                "pass precision=."
            )
        pipeline = qnode.compile_pipeline + qml.CompilePipeline(
            *last, qml.transforms.broadcast_expand
        )
        self.tapes, self._finish = pipeline([tape])
        self._structure = (qnode._qfunc_output, tape.shots.has_partitioned_shots)
        self._groups: dict[tuple[Any, ...], list[tuple[int, EnergyMP]]] = {}
        for index, tape in enumerate(self.tapes):
            for place, measurement in enumerate(tape.measurements):
                if not isinstance(measurement, EnergyMP):
                    raise ValueError(
                        f"The QNode returns {measurement}, which has no error bound here. Return "
                        "qml.expval of operators only."
                    )
                for copy in range(tape.shots.num_copies):
                    key = (index, *task_key(copy, measurement))
                    self._groups.setdefault(key, []).append((place, measurement))
        self.rows = sum(len(m.offsets) for group in self._groups.values() for _, m in group)

    def sources(self) -> list[tuple[int, Source]]:
        """Return each source after the index of its tape."""
        sources = []
        for (index, copy, planner, wires), group in self._groups.items():
            tape = self.tapes[index]
            coeffs = sparse.vstack([m.coeffs for _, m in group], "csr")
            offsets = np.concatenate([m.offsets for _, m in group])
            shots = list(tape.shots)[copy]
            sources.append(
                (index, Source(plain_operations(tape), wires, planner, shots, coeffs, offsets))
            )
        return sources

    def output(self, rows: Array) -> Any:
        """Return what the QNode would, if the rows had these values."""
        values: list[Any] = [
            [[None] * len(tape.measurements) for _ in tape.shots] for tape in self.tapes
        ]
        start = 0
        for (index, copy, *_), group in self._groups.items():
            for place, measurement in group:
                end = start + len(measurement.offsets)
                values[index][copy][place] = rows[start:end].reshape(measurement.shape())
                start = end
        results = tuple(map(pack_result, self.tapes, values))
        return _to_qfunc_output_type(self._finish(results)[0], *self._structure)

    def probe(self) -> Any:
        """Return the flat outputs for rows of 0, and then what each row adds for a value of 1."""
        trial = np.random.default_rng(0).uniform(1, 2, self.rows)
        try:
            with np.errstate(all="ignore"):
                points = (trial, np.zeros(self.rows), *np.eye(self.rows))
                check, zero, *units = (flatten(self.output(point))[0] for point in points)
            probed = qml.math.stack([zero, *(unit - zero for unit in units)])
            known = require_known(probed)
            errors = np.abs(np.append(1, trial) @ known - require_known(check))
            linear = (errors <= _LINEAR * np.abs(known).sum(axis=0)).all()
        except np.linalg.LinAlgError:
            linear = False
        if not linear:
            raise ValueError(
                "A transform on the QNode combines energies in a way that is not linear, so no "
                "bound follows. Use a linear one, such as qml.noise.richardson_extrapolate."
            )
        return probed


def value_form(qnode: qml.QNode, args: Any, kwargs: Any) -> Form:
    trace = Trace(qnode, args, kwargs)
    sources = [source for _, source in trace.sources()]
    probed = require_known(trace.probe()).astype(float)
    return Form(sources, probed[1:].T, probed[0], flatten(trace.output(np.zeros(trace.rows)))[1])


def require_known(value: Any) -> Array:
    known = known_value(value)
    if known is None:
        raise ValueError(
            "estimate and estimate_gradient cannot run under jax.jit or jax.vmap. Call them "
            "outside, or compile a QNode under shadow_grouping."
        )
    return known


def plain_operations(tape: QuantumScript) -> list[Any]:
    """Return the tape's operations with NumPy parameters."""
    operations = QuantumScript(tape.operations)
    values = [
        value if qml.math.get_interface(value) in ("numpy", "scipy") else require_known(value)
        for value in operations.get_parameters(trainable_only=False)
    ]
    with qml.QueuingManager.stop_recording():
        return operations.bind_new_parameters(values, range(len(values))).operations


def flatten(tree: Any) -> tuple[Any, Callable[[Any], Any]]:
    """Return all numbers of nested arrays as one vector, and the function that nests one again."""
    leaves, structure = qml.pytrees.flatten(tree)
    shapes = [tuple(qml.math.shape(leaf)) for leaf in leaves]
    starts = run_starts(int(np.prod(shape)) for shape in shapes).tolist()

    def nest(vector: Any) -> Any:
        parts = [
            qml.math.reshape(vector[start:end], shape) if shape else vector[start]
            for start, end, shape in zip(starts, starts[1:], shapes, strict=False)
        ]
        return qml.pytrees.unflatten(parts, structure)

    return qml.math.concatenate([qml.math.reshape(leaf, (-1,)) for leaf in leaves]), nest
