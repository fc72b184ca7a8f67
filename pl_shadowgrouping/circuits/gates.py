"""What a gate can do, whatever its angles: the one description that all analyses read.

What is trusted is what a device runs: the matrix of a gate without angles, of any class, and the
generator of PennyLane's own classes. Another class may claim a generator that it does not follow.
"""

import threading
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import wraps
from typing import TypeVar

import numpy as np
import pennylane as qml
from cachetools import LRUCache
from pennylane.operation import Operator
from pennylane.pauli import PauliSentence, PauliWord
from pennylane.typing import TensorLike

from ..paulis.operators import any_traced, is_traced, known_value, pauli_parts
from ..paulis.sums import tabulate
from ..paulis.table import PauliTable, Y, to_codes
from ..support import versions
from ..support.bits import Array
from ..support.change_of_basis import OrderedChangeOpBasis
from .rotations import PauliRotations, Word, all_commute

_Result = TypeVar("_Result")
Moves = tuple[tuple[int, ...], ...]  # each has +1, −1 or 0 for each of a gate's wires
Sides = tuple[tuple[int, ...], tuple[int, ...]]  # two sets of a gate's wires

IDLE = (qml.Identity, qml.GlobalPhase, qml.Barrier, qml.Snapshot, qml.WireCut)
PREPARING = (qml.BasisState, qml.StatePrep)
WRAPPERS = (qml.ops.Controlled, qml.ops.Adjoint, qml.ops.Pow, qml.ops.Conditional)
NEGLIGIBLE = 1e-13
MEASURING = (qml.ops.MidMeasure, qml.ops.PauliMeasure, qml.ops.Conditional, qml.Projector)
_DIAGONAL = (qml.DiagonalQubitUnitary, qml.PhaseDamping, qml.PhaseFlip)
_MAX_GENERATOR_WORDS = 256
_MAX_MATRIX_WIRES = 4
_MAX_GIVEN_MATRIX_WIRES = 6
_MAX_FLIPS = 12
# The generators of the fermionic excitations, on the ends of their strings of Z.
_SINGLE = {"YX": 1 / 4, "XY": -1 / 4}
_DOUBLE = dict.fromkeys(("XXYX", "YXYY", "XYYY", "XXXY"), 1 / 16)
_DOUBLE |= dict.fromkeys(("YXXX", "XYXX", "YYYX", "YYXY"), -1 / 16)


@dataclass(frozen=True, eq=False)
class GateFacts:
    """What holds for a gate at all angles. Wires are places in the gate's own; None is unknown."""

    generator: PauliTable | None = None  # G, if the gate is exp(iθG) for its one parameter θ
    matrix: Array | None = None  # of a small unitary gate without angles
    moves: Moves | None = None  # all that it can do to the bits, up to direction
    is_real: bool = False  # it keeps real amplitudes real, up to a global phase
    is_idle: bool = False
    is_local: bool = True  # or it can act on any wire, as a measurement does through `qml.cond`
    # For an excitation, with eigenvalues 0 and ±1/2: the wires between which it turns the ones.
    exchanged: Sides | None = None


def is_own(operation: Operator) -> bool:
    """Tell whether this class is PennyLane's or ours. A subclass may do anything."""
    kind = type(operation)
    return kind in (PauliRotations, OrderedChangeOpBasis) or kind.__module__.startswith(
        "pennylane."
    )


def takes_angles(operation: Operator) -> bool:
    """Tell whether all parameters are real numbers, or batches of them."""
    return all(
        isinstance(value, float)
        or (
            qml.math.ndim(value) <= (operation.batch_size is not None)
            and "complex" not in qml.math.get_dtype_name(value)
        )
        for value in operation.data
    )


def layers(operation: Operator) -> Iterator[Operator]:
    """Yield a gate and all that it wraps."""
    yield operation
    if isinstance(operation, WRAPPERS):
        yield from layers(operation.base)


def takes_root(operation: Operator) -> bool:
    """Tell whether a power may be fractional: its matrix can then differ from its pieces."""
    powers = (layer.z for layer in layers(operation) if isinstance(layer, qml.ops.Pow))
    return any(is_traced(power) or np.any(np.mod(power, 1)) for power in powers)


def _kind(operation: Operator) -> tuple[object, ...] | None:
    """Return a key that fixes all but the wires and the angles, if there is a simple one."""
    settings = []
    for name, value in versions.hyperparameters(operation).items():
        if name == "base":
            value = _kind(value)
            if value is None:
                return None
        elif name in ("control_wires", "work_wires", "wires1", "wires2"):
            value = len(value)
        elif name == "control_values" or type(operation) is PauliRotations:
            value = tuple(value)
        elif not isinstance(value, str | int | float | None):
            return None
        settings.append((name, value))
    composite = isinstance(operation, qml.ops.CompositeOp | qml.ops.ScalarSymbolicOp)
    if composite or not is_own(operation) or not takes_angles(operation):
        return None
    return type(operation), len(operation.wires), tuple(settings)


def by_kind(function: Callable[..., _Result]) -> Callable[..., _Result]:
    """Remember a function of a gate that depends on neither its wires nor its angles."""
    cache: LRUCache = LRUCache(maxsize=4096)
    lock = threading.Lock()

    @wraps(function)
    def remembering(operation: Operator, *rest: Hashable) -> _Result:
        key = (_kind(operation), *rest)
        with lock:
            if key in cache:
                return cache[key]
        with qml.QueuingManager.stop_recording():
            result = function(operation, *rest)
        if key[0] is not None:
            with lock:
                cache[key] = result
        return result

    return remembering


def describe(operation: Operator) -> GateFacts:
    """Describe one gate. Of a template nothing is known until `opening.opened` takes it apart."""
    if isinstance(operation, MEASURING) or "llocate" in operation.name:
        if type(operation) is qml.ops.Conditional:
            return GateFacts(moves=describe(operation.base).moves, is_local=False)
        reads = type(operation) is qml.ops.MidMeasure and not postselects([operation])
        return GateFacts(moves=() if reads and not operation.reset else None, is_local=False)
    return _describe(operation)


@by_kind
def _describe(operation: Operator) -> GateFacts:
    kind, width = type(operation), len(operation.wires)
    if isinstance(operation, IDLE):
        return GateFacts(moves=(), is_real=True, is_idle=True)
    if isinstance(operation, PREPARING):
        known = kind is qml.StatePrep and not any_traced(operation.data)
        real = known and not np.imag(known_value(operation.data[0])).any()
        return GateFacts(is_real=real or isinstance(operation, qml.BasisState))
    if (generator := _generator(operation)) is not None:
        moves = generated_moves(generator.codes, generator.coeffs)
        real = bool(((generator.codes == Y).sum(axis=1) % 2).all())
        return GateFacts(generator, None, moves, real, exchanged=_exchanged(generator, moves))
    if (matrix := _constant_matrix(operation)) is not None:
        return GateFacts(None, matrix, _matrix_moves(matrix), not matrix.imag.any())
    if isinstance(operation, WRAPPERS) and is_own(operation):
        inner = describe(operation.base)
        controls = (0,) * (width - len(operation.base.wires))
        moves = inner.moves and tuple(controls + move for move in inner.moves)
        return GateFacts(moves=moves, is_local=inner.is_local)
    if isinstance(operation, qml.ops.Exp) and is_own(operation):
        return GateFacts(moves=_exponent_moves(operation))
    if kind is qml.PSWAP:  # it has no generator, and its angle only sets phases
        return GateFacts(moves=_matrix_moves(operation.compute_matrix(0.0)))
    is_gate = isinstance(operation, qml.operation.Operation | qml.ops.Prod) and width > 0
    return GateFacts(moves=() if kind in _DIAGONAL else None, is_local=is_gate)


def _generator(operation: Operator) -> PauliTable | None:
    if len(operation.data) != 1 or not takes_angles(operation):
        return None
    try:
        terms, wires = generator_terms(operation), tuple(operation.wires)
        table = terms and tabulate([[terms]], wires).table(0)
    except (qml.exceptions.GeneratorUndefinedError, ValueError, KeyError):
        return None
    return replace(table, wires=tuple(range(len(wires)))) if table else None


def generator_terms(operation: Operator) -> PauliSentence | None:
    """Return the generator on the gate's own wires, if it is trusted, constant and short."""
    kind = type(operation)
    if not is_own(operation) or kind in (qml.ops.Conditional, qml.ops.Exp):
        return None
    if kind is qml.FermionicSingleExcitation:
        return _with_strings(_SINGLE, [operation.wires])
    if kind is qml.FermionicDoubleExcitation:
        return _with_strings(_DOUBLE, [operation.hyperparameters[f"wires{k}"] for k in (1, 2)])
    if not isinstance(operation, WRAPPERS):
        # An evolution will not name its generator while its time is being compiled.
        generator = -1 * operation.base if kind is qml.ops.Evolution else operation.generator()
        parts = pauli_parts(generator, _MAX_GENERATOR_WORDS)
        constant = all(factor is None for factor, _ in parts)
        return sum((terms for _, terms in parts), PauliSentence()) if constant else None
    terms = generator_terms(operation.base)
    if terms is None or isinstance(operation, qml.ops.Adjoint):
        return terms and -1 * terms
    if isinstance(operation, qml.ops.Pow):
        return None if takes_root(operation) else float(operation.z) * terms
    if len(terms) << len(operation.control_wires) > _MAX_GENERATOR_WORDS:
        return None
    for wire, value in zip(operation.control_wires, operation.control_values, strict=True):
        terms = PauliSentence({PauliWord({}): 0.5, PauliWord({wire: "Z"}): 0.5 - value}) @ terms
    return terms


def _with_strings(terms: dict[str, float], runs: list[Sequence[Hashable]]) -> PauliSentence:
    strings = {wire: "Z" for run in runs for wire in run}
    ends = [wire for run in runs for wire in (run[0], run[-1])]
    return PauliSentence(
        {PauliWord(strings | dict(zip(ends, word, strict=True))): c for word, c in terms.items()}
    )


def _exponent_moves(operation: qml.ops.Exp) -> Moves | None:
    """Return the moves of exp(cA), unless its words commute: then its pieces tell more."""
    try:
        parts, wires = pauli_parts(operation.base, _MAX_GENERATOR_WORDS), list(operation.wires)
    except ValueError:
        return None
    if all_commute([word for _, terms in parts for word in terms]):
        return None
    found = [
        generated_moves(codes_of(list(terms), wires), np.array(list(map(complex, terms.values()))))
        for _, terms in parts
        if terms
    ]
    return None if None in found else tuple(move for moves in found for move in moves or ())


def codes_of(words: Sequence[Word], wires: Sequence[Hashable]) -> Array:
    return to_codes(["".join(word.get(w, "I") for w in wires) for word in words], len(wires))


def _constant_matrix(operation: Operator) -> Array | None:
    """A matrix that is given is never shifted, so it counts as constant unless it is traced."""
    given = type(operation) is qml.QubitUnitary and not any_traced(operation.data)
    most = _MAX_GIVEN_MATRIX_WIRES if given else _MAX_MATRIX_WIRES
    if (operation.data and not given) or not 0 < len(operation.wires) <= most:
        return None
    if not operation.has_matrix or operation.batch_size or hides_trained(operation):
        return None
    matrix = known_value(operation.matrix())
    return matrix if np.allclose(matrix @ matrix.conj().T, np.eye(len(matrix))) else None


def hides_trained(
    operation: Operator, is_trained: Callable[[TensorLike], bool] = qml.math.requires_grad
) -> bool:
    """Tell whether a trained value is missing from the gate's data, where PennyLane looks."""
    hidden = [operation.z] if isinstance(operation, qml.ops.Pow) else []
    hidden += operation.base.data if isinstance(operation, qml.ops.Evolution) else []
    inner = [operation.base] if isinstance(operation, WRAPPERS) else []
    inner += operation.operands if isinstance(operation, qml.ops.CompositeOp) else []
    return any(map(is_trained, hidden)) or any(hides_trained(gate, is_trained) for gate in inner)


def bits_of(indices: Array, width: int) -> Array:
    return (indices[:, None] >> np.arange(width)[::-1]) & 1


def _matrix_moves(matrix: Array) -> Moves:
    rows, columns = np.nonzero(np.abs(matrix) > NEGLIGIBLE)
    width = len(matrix).bit_length() - 1
    changes = bits_of(rows, width) - bits_of(columns, width)
    return tuple(map(tuple, np.unique(changes[changes.any(axis=1)], axis=0).tolist()))


def generated_moves(codes: Array, coeffs: Array) -> Moves | None:
    """Return the moves of the matrix elements of Σ c P that do not cancel, for any row of c."""
    flips, coeffs, moves = (codes & 1).astype(bool), np.atleast_2d(coeffs), list[tuple[int, ...]]()
    # Words with other strings of Z cancel in some states at most.
    labels = np.unique(np.where(flips, 1, codes), axis=0, return_inverse=True)[1].ravel()
    for label in np.unique(labels[flips.any(axis=1)]):
        members = labels == label
        wires = np.flatnonzero(flips[members][0])
        if len(wires) > _MAX_FLIPS:
            return None
        ys = (codes[members][:, wires] >> 1).astype(int)
        every = bits_of(np.arange(2 ** len(wires)), len(wires))
        elements = (-1) ** (every @ ys.T) @ (coeffs[:, members] * 1j ** ys.sum(axis=1)).T
        present = every[(np.abs(elements) > NEGLIGIBLE * np.abs(coeffs).max()).any(axis=1)]
        changes = np.zeros((len(present), codes.shape[1]), int)
        changes[:, wires] = 1 - 2 * present
        moves += map(tuple, changes.tolist())
    return tuple(moves)


def _exchanged(generator: PauliTable, moves: Moves | None) -> Sides | None:
    if moves is None or len(moves) != 2 or (generator.x != generator.x[0]).any():
        return None
    low, high = (tuple(q for q, d in enumerate(moves[0]) if d == sign) for sign in (1, -1))
    # Words of one size and one parity of Y commute, and this many leave one pair of states.
    sizes, ys = np.abs(generator.coeffs), (generator.codes == Y).sum(axis=1) % 2
    plain = len(sizes) == 2 ** (2 * len(low) - 1) and np.ptp(ys) == 0
    scaled = np.abs(sizes * len(sizes) - 0.5).max() < 1e-12
    return (low, high) if len(low) == len(high) <= 2 and plain and scaled else None


def exchanged_wires(operation: Operator) -> tuple[tuple[Hashable, ...], ...] | None:
    """For an excitation, return the two sets of wires between which it turns the ones."""
    sides = describe(operation).exchanged
    return sides and tuple(tuple(operation.wires[q] for q in side) for side in sides)


def postselects(operations: Iterable[Operator]) -> bool:
    return any(
        isinstance(operation, qml.Projector) or getattr(operation, "postselect", None) is not None
        for operation in operations
    )
