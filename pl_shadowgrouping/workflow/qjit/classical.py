"""The arithmetic from a program's arrays to a circuit's parameters, which JAX runs in the callback.

Left in the program, it would be Catalyst's to differentiate, which fails on complex numbers and
crashes on gathering some dozens of scalars.
"""

import math
import sys
from collections.abc import Callable, Sequence

import numpy as np
from pennylane.typing import TensorLike

from ...support.bits import Array, run_starts
from .scope import flagged_outputs


class RealPacking:
    """Arrays of any types as one real vector, with a complex array's real parts first."""

    def __init__(self, arrays: Sequence[TensorLike]) -> None:
        self.types = [(array.shape, array.dtype) for array in arrays]
        sizes = (math.prod(shape) * (2 if kind.kind == "c" else 1) for shape, kind in self.types)
        starts = run_starts(sizes).tolist()
        self.spans, self.size = list(map(slice, starts, starts[1:])), starts[-1]

    @staticmethod
    def reals(array: TensorLike) -> TensorLike:
        if array.dtype.kind == "c":
            array = sys.modules["jax"].numpy.stack([array.real, array.imag])
        return array.astype(float).reshape(-1)

    def array(self, vector: TensorLike, place: int) -> TensorLike:
        """Return one of the arrays from a vector of NumPy, autograd or JAX."""
        part, (shape, kind) = vector[self.spans[place]], self.types[place]
        if kind.kind == "c":
            part = part[: len(part) // 2] + 1j * part[len(part) // 2 :]
        elif kind.kind != "f":
            part = part.astype(kind)
        return part.reshape(shape) if shape else part[0]


class ClassicalPart:
    """Traces a function of no arguments that returns the circuit's traced parameters.

    Attributes:
        inputs: The program's tracers that it uses, whether from arguments or closures.
        given, parameters: How the inputs and the parameters are packed.
    """

    def __init__(self, function: Callable[[], list[TensorLike]]) -> None:
        jax = self._jax = sys.modules["jax"]
        traced = jax.make_jaxpr(function)()
        self._jaxpr = jaxpr = traced.jaxpr
        self._is_input = is_input = [isinstance(c, jax.core.Tracer) for c in traced.consts]
        self.inputs = [c for c, own in zip(traced.consts, is_input, strict=True) if own]
        constants = [None if own else c for c, own in zip(traced.consts, is_input, strict=True)]
        self.given, self.parameters = RealPacking(self.inputs), RealPacking(traced.out_avals)

        def packed(vector: TensorLike) -> TensorLike:
            arrays = (
                self.given.array(vector, k).astype(kind)
                for k, (_, kind) in enumerate(self.given.types)
            )
            values = jax.core.eval_jaxpr(
                jaxpr, [next(arrays) if c is None else c for c in constants]
            )
            return jax.numpy.concatenate([np.zeros(0), *map(RealPacking.reals, values)])

        self._packed = jax.jit(packed)
        self._pulled = jax.jit(lambda vector, rows: jax.vmap(jax.vjp(packed, vector)[1])(rows)[0])

    def __call__(self, vector: Array) -> Array:
        return np.array(self._packed(vector))

    def chain(self, vector: Array, by_parameters: Array) -> Array:
        """Turn a Jacobian by the parameters into one by the inputs."""
        return np.array(self._pulled(vector, by_parameters))

    def trained(self, inputs: Sequence[bool] | None) -> list[int]:
        """Return the parameters that depend on the flagged inputs, or on any for None."""
        flags = iter(inputs or [kind.kind in "fc" for _, kind in self.given.types])
        depends = flagged_outputs(self._jaxpr, [own and next(flags) for own in self._is_input])
        return np.flatnonzero(depends).tolist()
