"""From a QNode and its arguments to a combination of energies, for its value or its gradient."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from pennylane.transforms.core import Transform
from pennylane.typing import Result, TensorLike
from scipy import sparse

from ..circuits.energy import Energy
from ..circuits.gates import postselects, takes_angles
from ..estimation.combination import Combination, Contribution
from ..estimation.linearised import LinearisedCost, LinearisedEnergy
from ..estimation.probing import sparse_weights
from ..gradients.experiments import Slot
from ..gradients.rules import no_rule
from ..paulis.operators import is_traced, known_value
from ..support import private
from ..support.bits import Array, run_starts
from ..support.checks import is_integer
from .differentiation import POSTSELECTION, decompose_trained, slots_of
from .hidden import explaining_boxed_operators, in_numpy
from .measurement import EnergyMP, shared_shots_in, shared_shots_of
from .results import pack_result

_LINEAR = 1e-4  # relative; admits single precision
_IMAGINARY = 1e-6  # of the largest derivative of a weight, below which a part is a rounding error
_FEW_ROWS = 16  # up to which it is quickest to probe each row by itself
DECOMPOSE = qml.transform(decompose_trained)

Arguments = Callable[[TensorLike], Sequence[object]]  # from a vector to the QNode's arguments
Nest = Callable[[TensorLike], Any]  # from a vector to the user's own structure
Argnums = int | Sequence[int] | None


class PipelinePass:
    """One pass through a QNode's pipeline: the tapes for the device, and the way back from them."""

    @explaining_boxed_operators()
    def __init__(
        self,
        qnode: qml.QNode,
        args: Sequence[object],
        kwargs: Mapping[str, object],
        *last: Transform,
    ) -> None:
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
        keys = [
            (index, key) for index, tape in enumerate(self.tapes) for key in shared_shots_in(tape)
        ]
        starts = run_starts(len(key.planned.offsets) for _, key in keys).tolist()
        self._spans = dict(zip(keys, map(slice, starts, starts[1:]), strict=True))
        self.offsets = np.concatenate([key.planned.offsets for _, key in keys])
        # For each tape and each entry of its shot vector, the row or rows of each measurement.
        self._places = [
            [
                [self._place(k, c, m) for m in tape.measurements]
                for c in range(tape.shots.num_copies)
            ]
            for k, tape in enumerate(self.tapes)
        ]

    def _place(self, index: int, copy: int, measurement: EnergyMP) -> int | slice:
        start, span = self._spans[index, shared_shots_of(copy, measurement)].start, measurement.span
        if measurement.shape():
            return slice(start + span.start, start + span.stop)
        return start + span.start

    def energies(self) -> list[tuple[int, slice, Energy]]:
        """Return each energy after the index of its tape and the place of its rows."""
        found = []
        for (index, (copy, planned, wires, _)), rows in self._spans.items():
            tape = self.tapes[index]
            energies = planned.energies(_plain_operations(tape), wires, list(tape.shots)[copy])
            found += [(index, rows, energy) for energy in energies]
        return found

    def output(self, rows: Array) -> Result:
        """Return what the QNode would, if the rows had these values."""
        results = tuple(
            pack_result(tape, [[rows[place] for place in copy] for copy in places])
            for tape, places in zip(self.tapes, self._places, strict=True)
        )
        return private.in_structure(self._finish(results)[0], *self._structure)

    def probe(self) -> TensorLike:
        """Return the flat outputs for rows of 0, and then what each row adds for a value of 1."""
        size = len(self.offsets)
        with _while_probing():
            zero, *units = map(self._flat_output, np.eye(size + 1, size, -1))
            probed = qml.math.stack([zero, *(unit - zero for unit in units)])
            known = require_known(probed)
            self._check_linear(known[0], known[1:].T)
        return probed

    def linear_map(self) -> tuple[Array, Array | sparse.csr_array]:
        """Return the same as plain numbers: the outputs for 0, and the (outputs, rows) weights."""
        size = len(self.offsets)
        with _while_probing():
            zero = _in_doubles(self._flat_output(np.zeros(size)))
        if size <= _FEW_ROWS or len(zero) == 1:
            return zero, _in_doubles(self.probe())[1:].T

        def change(rows: Array) -> Array:
            """Real and imaginary parts count as outputs of their own, which have fewer rows."""
            return (_in_doubles(self._flat_output(rows)) - zero).view(float)

        with _while_probing():
            if not np.isfinite(zero).all():
                raise ValueError(_NOT_LINEAR)
            weights = sparse_weights(change, size)
            if np.iscomplexobj(zero):
                weights = weights[::2] + 1j * weights[1::2]
            self._check_linear(zero, weights)
        return zero, weights

    def _flat_output(self, rows: Array) -> TensorLike:
        return _concatenated(qml.pytrees.flatten(self.output(rows))[0])

    def _check_linear(self, zero: Array, weights: Array | sparse.csr_array) -> None:
        trial = np.random.default_rng(0).uniform(1, 2, len(self.offsets))
        errors = np.abs(zero + weights @ trial - require_known(self._flat_output(trial)))
        if not (errors <= _LINEAR * (np.abs(zero) + abs(weights).sum(axis=1))).all():
            raise ValueError(_NOT_LINEAR)


_NOT_LINEAR = (
    "A transform on the QNode combines energies in a way that is not linear, so no bound follows. "
    "Use a linear one, such as Richardson extrapolation, or mitigation='auto'."
)


@contextmanager
def _while_probing() -> Iterator[None]:
    """A transform that is not linear may fail on made-up values."""
    try:
        with np.errstate(all="ignore"):
            yield
    except np.linalg.LinAlgError:
        raise ValueError(_NOT_LINEAR) from None


def _in_doubles(value: TensorLike) -> Array:
    known = require_known(value)
    return known.astype(complex if np.iscomplexobj(known) else float)


def value_of(
    qnode: qml.QNode, args: Sequence[object], kwargs: Mapping[str, object], separate: bool
) -> Combination:
    return value_of_pass(PipelinePass(qnode, args, kwargs), separate)


def value_of_pass(passed: PipelinePass, separate: bool) -> Combination:
    energies, (zero, weights) = passed.energies(), passed.linear_map()
    nest = flatten(passed.output(passed.offsets))[1]
    contributions = [Contribution(energy, weights[:, rows]) for _, rows, energy in energies]
    combination = Combination(contributions, zero + weights @ passed.offsets, nest, separate)
    if not np.iscomplexobj(zero):
        return combination
    # An array is complex as a whole, if any of its entries has an imaginary part.
    imaginary = np.abs(zero.imag) + abs(weights.imag).sum(axis=1)
    leaves = qml.pytrees.flatten(nest(imaginary))[0]
    is_complex = np.repeat([leaf.any() for leaf in leaves], [leaf.size for leaf in leaves])
    return combination.in_real_parts(is_complex)


def gradient_of(
    qnode: qml.QNode,
    args: Sequence[object],
    kwargs: Mapping[str, object],
    separate: bool,
    argnums: Argnums,
) -> Combination:
    point, nest, arguments = as_vector(args, argnums)
    combination = linearised(qnode, point, arguments, kwargs, separate).gradient(nest)
    if not np.iscomplexobj(combination.constants):
        return combination
    return combination.in_real_parts(np.ones(len(point), bool))


def linearised(
    qnode: qml.QNode,
    point: TensorLike,
    arguments: Arguments,
    kwargs: Mapping[str, object],
    separate: bool,
) -> LinearisedCost:
    def pass_at(vector: TensorLike) -> PipelinePass:
        return PipelinePass(qnode, arguments(vector), kwargs, DECOMPOSE)

    return linearised_pass(pass_at, point, separate)


class _SeenWhileTracing(NamedTuple):
    offsets: Array
    energies: list[tuple[int, slice, Energy]]
    weights: Array  # the constant, and then the weight of each row
    trained: list[tuple[int, Slot]]  # each with the index of its tape


def linearised_pass(
    pass_at: Callable[[TensorLike], PipelinePass],
    point: TensorLike,
    separate: bool,
) -> LinearisedCost:
    """Apply the chain rule to Σ_r weight_r(x) · row_r(gate parameters(x)).

    The weights are complex if the value or its derivative is.
    """
    seen: list[_SeenWhileTracing] = []

    def classical_part(vector: TensorLike) -> TensorLike:
        passed = pass_at(vector)
        probed, trained = _probed_energy(passed), _trained_angles(passed.tapes)
        weights = require_known(probed)[:, 0]
        if is_traced(vector):
            seen.append(_SeenWhileTracing(passed.offsets, passed.energies(), weights, [*trained]))
        if np.iscomplexobj(weights):  # frameworks differentiate real numbers
            probed = [qml.math.real(probed), qml.math.imag(probed)]
        # The last part ties the result to the vector even if nothing else depends on it.
        return flatten([probed, *trained.values(), vector[0]])[0]

    jacobian = require_known(qml.math.jacobian(classical_part)(point)).astype(float)
    offsets, energies, probed, trained = seen[-1]
    slopes, by_gate = np.split(jacobian[:-1], [len(jacobian) - 1 - len(trained)])
    if np.iscomplexobj(probed):
        real, imaginary = np.split(slopes, 2)
        if probed.imag.any() or np.abs(imaginary).max() > _IMAGINARY * np.abs(real).max():
            slopes = real + 1j * imaginary
        else:
            probed, slopes = probed.real, real
    weights, by_weight, found = probed[1:], slopes[1:], []
    for index, rows, energy in energies:
        own = [
            k
            for k, (tape, _) in enumerate(trained)
            if tape == index and by_gate[k].any() and weights[rows].any()
        ]
        if own and postselects(energy.operations):
            raise ValueError(f"The gradient has no bound to give. {POSTSELECTION}")
        slots = [trained[k][1] for k in own]
        found.append(LinearisedEnergy(energy, weights[rows], by_weight[rows], slots, by_gate[own]))
    constant = (probed[0] + weights @ offsets).item()
    return LinearisedCost(found, constant, slopes[0] + offsets @ by_weight, separate)


def _probed_energy(passed: PipelinePass) -> TensorLike:
    """Return the `probe` of a QNode with one value. Many values would take long to probe."""
    if len(passed.offsets) > _FEW_ROWS:
        _check_one_value(len(flatten(passed.output(passed.offsets))[0]))
    probed = passed.probe()
    _check_one_value(qml.math.shape(probed)[1])
    return probed


def _check_one_value(values: int) -> None:
    if values != 1:
        raise ValueError(
            f"The QNode returns {values} values, but one energy is needed. Use one qml.expval, "
            "without broadcasting or a shot vector."
        )


def _trained_angles(tapes: Sequence[QuantumScript]) -> dict[tuple[int, Slot], TensorLike]:
    trained = {
        (index, slots_of(tape, [place])[0]): value
        for index, tape in enumerate(tapes)
        for place, value in enumerate(tape.get_parameters(trainable_only=False))
        if is_traced(value)
    }
    for index, (gate, _) in trained:
        if not takes_angles(operation := tapes[index].operations[gate]):
            raise no_rule(operation)
    return trained


def as_vector(args: Sequence[object], argnums: Argnums) -> tuple[TensorLike, Nest, Arguments]:
    """Return the chosen arguments as one vector, and the ways from one to them and to all."""
    chosen = _choose(args, argnums)
    single = len(chosen) == 1 and not isinstance(argnums, Sequence)
    point, nest = flatten(args[chosen[0]] if single else tuple(args[k] for k in chosen))
    require_known(point)
    if qml.math.get_interface(point) in ("numpy", "autograd"):
        point = qml.numpy.array(point, dtype=float, requires_grad=True)

    def arguments(vector: TensorLike) -> list[object]:
        replaced = dict(zip(chosen, [nest(vector)] if single else nest(vector), strict=True))
        return [replaced.get(k, arg) for k, arg in enumerate(args)]

    return point, nest, arguments


def _choose(args: Sequence[object], argnums: Argnums) -> list[int]:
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


def _is_marked(leaf: object) -> bool:
    return bool(getattr(leaf, "requires_grad", False))


def require_known(value: TensorLike) -> Array:
    known = known_value(value)
    if known is None:
        raise ValueError(
            "The estimators, minimize and dry_run cannot run under jax.jit or jax.vmap. Call "
            "them outside, or compile a QNode under shadow_grouping."
        )
    return known


def _plain_operations(tape: QuantumScript) -> list[Operator]:
    """Return the tape's operations with NumPy parameters."""
    for operation in tape.operations:
        for value in filter(qml.math.is_abstract, operation.data):
            require_known(value)
    return list(map(in_numpy, tape.operations))


def flatten(tree: object) -> tuple[TensorLike, Nest]:
    """Return all numbers of nested arrays as one vector, and the function that nests one again."""
    leaves, structure = qml.pytrees.flatten(tree)
    shapes = [
        () if isinstance(leaf, np.generic) else tuple(qml.math.shape(leaf)) for leaf in leaves
    ]
    starts = run_starts(map(math.prod, shapes)).tolist()

    def nest(vector: TensorLike) -> object:
        parts = [
            qml.math.reshape(vector[start:end], shape) if shape else vector[start]
            for start, end, shape in zip(starts, starts[1:], shapes, strict=False)
        ]
        return qml.pytrees.unflatten(parts, structure)

    return _concatenated(leaves), nest


def _concatenated(leaves: Sequence[TensorLike]) -> TensorLike:
    if set(map(type, leaves)) <= {np.float64, np.complex128}:  # many times quicker
        return np.array(leaves)
    return qml.math.concatenate([qml.math.reshape(leaf, (-1,)) for leaf in leaves])
