"""From a QNode and its arguments to its values, as a linear combination of energies."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from pennylane.transforms.core import Transform
from pennylane.typing import Result, TensorLike
from scipy import sparse

from ..circuits.energy import Energy
from ..estimation.combination import Combination, Contribution
from ..estimation.probing import sparse_weights
from ..support import private
from ..support.bits import Array, run_starts
from .hidden import explaining_boxed_operators, in_numpy
from .measurement import EnergyMP, shared_shots_in, shared_shots_of
from .results import pack_result
from .vectors import concatenated, flatten, require_known

_LINEAR = 1e-4  # relative; admits single precision
FEW_ROWS = 16  # up to which it is quickest to probe each row by itself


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
        if size <= FEW_ROWS or len(zero) == 1:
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
        return concatenated(qml.pytrees.flatten(self.output(rows))[0])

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
    passed = PipelinePass(qnode, args, kwargs)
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


def _plain_operations(tape: QuantumScript) -> list[Operator]:
    """Return the tape's operations with NumPy parameters."""
    for operation in tape.operations:
        for value in filter(qml.math.is_abstract, operation.data):
            require_known(value)
    return list(map(in_numpy, tape.operations))
