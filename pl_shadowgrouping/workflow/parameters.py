"""A user's nested parameters as one vector, and the way back."""

from itertools import pairwise

import numpy as np
import pennylane as qml
from pennylane.typing import TensorLike

from ..support.bits import Array, run_starts
from ..support.checks import warn
from .vectors import flatten, require_known

_REMEDY = (
    "Pass the first values of each trained argument, such as np.zeros(4), and any other "
    "arguments in args= or kwargs=."
)


class Parameters:
    """Where some arrays require a gradient, those that say they do not stay as they are."""

    def __init__(self, given: object) -> None:
        self._leaves, self._structure = qml.pytrees.flatten(given)
        marks = [getattr(leaf, "requires_grad", None) for leaf in self._leaves]
        self._places = [k for k, mark in enumerate(marks) if mark is not False or not any(marks)]
        if not any(marks) and None in marks and any(map(_is_marked_as_fixed, self._leaves)):
            warn(
                "An array among params has requires_grad=False, but it is trained, since no other "
                "has requires_grad=True. To keep it fixed, pass it in args= or kwargs=."
            )
        self._trained = [self._leaves[k] for k in self._places]
        self.start = _checked(given, self._trained)
        self._joined, self._nest = flatten(self._trained)
        self._starts = run_starts(map(qml.math.size, self._trained)).tolist()

    def like_given(self, point: Array) -> object:
        """Return a point as the user gave the start: nested alike, and of the same types."""
        parts = [point[start:end] for start, end in pairwise(self._starts)]
        return self._among_others(list(map(_like, parts, self._trained)))

    def traceable(self, point: Array) -> TensorLike:
        """Return a point as a vector by which the start's framework can differentiate."""
        if qml.math.get_interface(self._joined) in ("numpy", "autograd"):
            return qml.numpy.array(point)
        return _like(point, self._joined, trained=True)

    def nested(self, vector: TensorLike) -> object:
        return self._among_others(self._nest(vector))

    def _among_others(self, trained: list[TensorLike]) -> object:
        leaves = dict(enumerate(self._leaves)) | dict(zip(self._places, trained, strict=True))
        return qml.pytrees.unflatten(list(leaves.values()), self._structure)


def _is_marked_as_fixed(leaf: object) -> bool:
    """For Torch, requires_grad=False is only the default."""
    return isinstance(leaf, qml.numpy.tensor) and not leaf.requires_grad


def _checked(given: object, leaves: list[TensorLike]) -> Array:
    for leaf in leaves:
        if "bfloat16" in str(getattr(leaf, "dtype", "")):
            raise ValueError("params holds bfloat16, which is too coarse for angles. Pass float32.")
        known = require_known(leaf) if hasattr(leaf, "shape") else np.asarray(leaf)
        if known.dtype.kind not in "fiu" or not np.isfinite(known).all():
            raise ValueError(f"params={given!r:.60} are not all finite real numbers. {_REMEDY}")
    if not sum(map(qml.math.size, leaves)):
        raise ValueError(f"params={given!r:.60} holds no number. {_REMEDY}")
    return np.concatenate([require_known(leaf).ravel() for leaf in leaves]).astype(float)


def _like(values: Array, leaf: TensorLike, trained: bool = False) -> TensorLike:
    """Give numbers a leaf's shape, framework and precision. Whole numbers become floats."""
    if type(leaf) is np.ndarray and leaf.dtype == float:  # qml.math takes long to find that out
        return values.reshape(leaf.shape).copy()
    shaped, interface = values.reshape(qml.math.shape(leaf)).copy(), qml.math.get_interface(leaf)
    if "float" in (name := qml.math.get_dtype_name(leaf)):
        shaped = shaped.astype(name)
    if interface == "autograd":
        return qml.numpy.array(shaped, requires_grad=leaf.requires_grad)
    if interface == "numpy":
        return shaped if isinstance(leaf, np.ndarray) else float(shaped)
    converted = qml.math.convert_like(shaped, leaf)
    if interface == "torch":
        converted.requires_grad_(trained or leaf.requires_grad)
    return converted
