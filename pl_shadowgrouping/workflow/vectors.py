"""Nested arguments and results as flat vectors, and the way back."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.typing import TensorLike

from ..paulis.operators import known_value
from ..support.bits import Array, run_starts
from ..support.checks import is_integer

Arguments = Callable[[TensorLike], Sequence[object]]  # from a vector to the QNode's arguments
Nest = Callable[[TensorLike], Any]  # from a vector to the user's own structure
Argnums = int | Sequence[int] | None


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

    return concatenated(leaves), nest


def concatenated(leaves: Sequence[TensorLike]) -> TensorLike:
    if set(map(type, leaves)) <= {np.float64, np.complex128}:  # many times quicker
        return np.array(leaves)
    return qml.math.concatenate([qml.math.reshape(leaf, (-1,)) for leaf in leaves])
