"""From a QNode and its arguments to a combination of energies, for its value or its gradient."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from ..circuits.energy import Energy
from ..circuits.gates import postselects, takes_angles
from ..estimation.combination import Combination, Contribution
from ..estimation.linearised import LinearisedCost, LinearisedEnergy
from ..gradients.rules import no_rule
from ..paulis.operators import is_traced, known_value
from ..support import private
from ..support.bits import Array, run_starts
from ..support.checks import is_integer
from .differentiation import POSTSELECTION, decompose_trained, slots_of
from .hidden import explaining_boxed_operators, in_numpy
from .measurement import EnergyMP, budget_key, budget_keys
from .results import pack_result

_LINEAR = 1e-4  # relative; admits single precision
_DECOMPOSE = qml.transform(decompose_trained)


class PipelinePass:
    """One pass through a QNode's pipeline: the tapes for the device, and the way back from them."""

    @explaining_boxed_operators()
    def __init__(self, qnode: qml.QNode, args: Any, kwargs: Any, *last: Any) -> None:
        tape = qnode.construct(args, kwargs)
        if not tape.shots:
            raise ValueError(
                "The QNode has no shots to estimate from. Give it a budget with qml.set_shots, or "
                "pass precision=."
            )
        ending = qml.CompilePipeline(*last, qml.transforms.broadcast_expand)
        self.tapes, self._finish = (qnode.compile_pipeline + ending)([tape])
        self._structure = (private.output_structure(qnode), tape.shots.has_partitioned_shots)
        for measurement in (m for tape in self.tapes for m in tape.measurements):
            if not isinstance(measurement, EnergyMP):
                raise ValueError(
                    f"The QNode returns {measurement}, which has no error bound here. Return "
                    "qml.expval of operators only."
                )
        keys = [(index, key) for index, tape in enumerate(self.tapes) for key in budget_keys(tape)]
        starts = run_starts(len(key[1].offsets) for _, key in keys)
        self._spans = dict(zip(keys, map(slice, starts, starts[1:]), strict=True))
        self.offsets = np.concatenate([key[1].offsets for _, key in keys])

    def energies(self) -> list[tuple[int, slice, Energy]]:
        """Return each energy after the index of its tape and the place of its rows."""
        found = []
        for (index, (copy, budget, wires, _)), rows in self._spans.items():
            tape = self.tapes[index]
            energies = budget.energies(_plain_operations(tape), wires, list(tape.shots)[copy])
            found += [(index, rows, energy) for energy in energies]
        return found

    def output(self, rows: Array) -> Any:
        """Return what the QNode would, if the rows had these values."""

        def value(index: int, copy: int, measurement: EnergyMP) -> Array:
            own = rows[self._spans[index, budget_key(copy, measurement)]]
            return own[measurement.span].reshape(measurement.shape())

        results = tuple(
            pack_result(
                tape,
                [[value(k, c, m) for m in tape.measurements] for c in range(tape.shots.num_copies)],
            )
            for k, tape in enumerate(self.tapes)
        )
        return private.in_structure(self._finish(results)[0], *self._structure)

    def probe(self) -> Any:
        """Return the flat outputs for rows of 0, and then what each row adds for a value of 1."""
        size = len(self.offsets)
        trial = np.random.default_rng(0).uniform(1, 2, size)
        try:
            with np.errstate(all="ignore"):
                points = (trial, np.zeros(size), *np.eye(size))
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
                "bound follows. Use a linear one, such as Richardson extrapolation, or "
                "mitigation='auto'."
            )
        return probed


def value_of(qnode: qml.QNode, args: Any, kwargs: Any, separate: bool) -> Combination:
    trace = PipelinePass(qnode, args, kwargs)
    energies, probed = trace.energies(), require_known(trace.probe()).astype(float)
    weights, arrange = probed[1:].T, flatten(trace.output(trace.offsets))[1]
    contributions = [Contribution(energy, weights[:, rows]) for _, rows, energy in energies]
    return Combination(contributions, probed[0] + weights @ trace.offsets, arrange, separate)


def gradient_of(
    qnode: qml.QNode, args: Any, kwargs: Any, separate: bool, argnums: Any
) -> Combination:
    point, nest, arguments = as_vector(args, argnums)
    return linearised(qnode, point, arguments, kwargs, separate).gradient(nest)


def linearised(
    qnode: qml.QNode, point: Any, arguments: Callable[[Any], Any], kwargs: Any, separate: bool
) -> LinearisedCost:
    """Apply the chain rule to Σ_r weight_r(x) · row_r(gate parameters(x))."""
    seen: dict[str, Any] = {}

    def classical_part(vector: Any) -> Any:
        trace = PipelinePass(qnode, arguments(vector), kwargs, _DECOMPOSE)
        probed = trace.probe()
        if qml.math.shape(probed)[1] != 1:
            raise ValueError(
                f"The QNode returns {qml.math.shape(probed)[1]} values, but one energy is "
                "needed. Use one qml.expval, without broadcasting or a shot vector."
            )
        trained = {
            (index, slots_of(tape, [place])[0]): value
            for index, tape in enumerate(trace.tapes)
            for place, value in enumerate(tape.get_parameters(trainable_only=False))
            if is_traced(value)
        }
        for index, (gate, _) in trained:
            if not takes_angles(operation := trace.tapes[index].operations[gate]):
                raise no_rule(operation)
        if is_traced(vector):
            seen.update(
                trace=trace,
                energies=trace.energies(),
                weights=require_known(probed),
                trained=list(trained),
            )
        # The last part ties the result to the vector even if nothing else depends on it.
        return flatten([probed, *trained.values(), vector[0]])[0]

    jacobian = require_known(qml.math.jacobian(classical_part)(point)).astype(float)
    weights = seen["weights"][1:, 0]
    by_weight, by_gate = jacobian[1 : 1 + len(weights)], jacobian[1 + len(weights) : -1]
    summands, offsets = [], seen["trace"].offsets
    for index, rows, energy in seen["energies"]:
        own = [
            k
            for k, (tape, _) in enumerate(seen["trained"])
            if tape == index and by_gate[k].any() and weights[rows].any()
        ]
        if own and postselects(energy.operations):
            raise ValueError(f"The gradient has no bound to give. {POSTSELECTION}")
        slots = [seen["trained"][k][1] for k in own]
        summands.append(
            LinearisedEnergy(energy, weights[rows], by_weight[rows], slots, by_gate[own])
        )
    constant = float(seen["weights"][0, 0] + weights @ offsets)
    return LinearisedCost(summands, constant, jacobian[0] + offsets @ by_weight, separate)


def as_vector(
    args: Sequence[Any], argnums: Any
) -> tuple[Any, Callable[[Any], Any], Callable[[Any], list[Any]]]:
    """Return the chosen arguments as one vector, and the ways from one to them and to all."""
    chosen = _choose(args, argnums)
    single = len(chosen) == 1 and not isinstance(argnums, Sequence)
    point, nest = flatten(args[chosen[0]] if single else tuple(args[k] for k in chosen))
    require_known(point)
    if qml.math.get_interface(point) in ("numpy", "autograd"):
        point = qml.numpy.array(point, dtype=float, requires_grad=True)

    def arguments(vector: Any) -> list[Any]:
        replaced = dict(zip(chosen, [nest(vector)] if single else nest(vector), strict=True))
        return [replaced.get(k, arg) for k, arg in enumerate(args)]

    return point, nest, arguments


def _choose(args: Sequence[Any], argnums: Any) -> list[int]:
    if argnums is None:
        leaves = [qml.pytrees.flatten(arg)[0] for arg in args]
        argnums = [k for k, parts in enumerate(leaves) if any(map(_is_marked, parts))] or 0
    chosen = list(argnums) if isinstance(argnums, Sequence) else [argnums]
    valid = all(is_integer(k) and 0 <= k < len(args) for k in chosen)
    if not chosen or not valid or len(set(chosen)) < len(chosen):
        raise ValueError(
            f"argnums={argnums!r} does not pick from the {len(args)} positional arguments. Pass "
            "the parameters by position, and the index of each to differentiate."
        )
    return chosen


def _is_marked(leaf: Any) -> bool:
    return bool(getattr(leaf, "requires_grad", False))


def require_known(value: Any) -> Array:
    known = known_value(value)
    if known is None:
        raise ValueError(
            "The estimators, minimize and dry_run cannot run under jax.jit or jax.vmap. Call "
            "them outside, or compile a QNode under shadow_grouping."
        )
    return known


def _plain_operations(tape: QuantumScript) -> list[Any]:
    """Return the tape's operations with NumPy parameters."""
    for operation in tape.operations:
        for value in filter(qml.math.is_abstract, operation.data):
            require_known(value)
    return list(map(in_numpy, tape.operations))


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
