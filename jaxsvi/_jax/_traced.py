"""A user's callable as a pytree whose leaves are the arrays that it holds or closes over."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from ._loops import per_device
from ._meshes import as_traced
from ._programs import Closure, Program, read
from ._replay import Precision, replay
from ._trees import Layout


@dataclasses.dataclass(frozen=True)
class _Function:
    """All of a traced function but its arrays. Equal ones share a compilation."""

    body: Program = dataclasses.field(repr=False)
    dtype: np.dtype
    closure: tuple[Any, ...] = dataclasses.field(repr=False)
    """The types of the arrays that the body lifted, and then of those that it takes first."""
    argument: Layout
    output: Layout


class Traced(eqx.Module):
    """`function`, traced for arguments like `example`. It computes in its argument's precision."""

    closure: list[Array]
    numbers: list[np.ndarray]
    """The plain floats in its code: leaves, so that a new value compiles nothing."""
    program: _Function = eqx.field(static=True)

    def __init__(self, function: Callable[[PyTree], PyTree], example: PyTree) -> None:
        if isinstance(function, Traced) and function.program.argument == Layout.of(example):
            self.closure, self.numbers = function.closure, function.numbers
            self.program = function.program
            return
        dtype = jnp.result_type(*jax.tree.leaves(example))
        if isinstance(function, eqx.Module):
            held, rest = eqx.partition(function, eqx.is_array)
        else:
            held, rest = None, None

        def call(held: PyTree, argument: PyTree) -> PyTree:
            whole: Any = function if rest is None else eqx.combine(held, rest)
            return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), whole(argument))

        # Accelerators would otherwise round float32 products far above the tolerance.
        with jax.default_matmul_precision("highest"):
            traced, output = jax.make_jaxpr(call, return_shape=True)(held, per_device(example))
        lifted = Closure(dtype)
        body = read(traced, lifted)
        self.closure = [*map(jnp.asarray, lifted.arrays), *jax.tree.leaves(held)]
        self.numbers = lifted.numbers
        types = (*lifted.types, *body.inputs[: len(jax.tree.leaves(held))])
        self.program = _Function(body, dtype, types, Layout.of(example), Layout.of(output))

    @property
    def widens(self) -> bool:
        """Whether a wider argument makes every step wider. A callback or a bit cast stays as is."""
        return self.program.body.widens

    def __call__(self, argument: PyTree) -> PyTree:
        program, leaves = self.program, jax.tree.leaves(per_device(argument))
        precision = Precision(program.dtype, _working_dtype(leaves, program.dtype))
        types = (*program.closure, *program.body.inputs[len(program.body.inputs) - len(leaves) :])
        count = len(types) - len(program.body.inputs)

        def evaluate(*arrays: Array) -> list[Array]:
            cast = [precision.cast(x, aval.dtype) for x, aval in zip(arrays, types, strict=True)]
            numbers = [precision.cast(x, program.dtype) for x in lax.stop_gradient(self.numbers)]
            lifted = {"arrays": cast[:count], "numbers": numbers}
            return replay(program.body, precision, lifted, *cast[count:])

        arrays = [*self.closure, *(jnp.asarray(leaf, precision.wanted) for leaf in leaves)]
        return program.output.structure.unflatten(as_traced(evaluate, types)(*arrays))


def _working_dtype(leaves: list[Array], traced: np.dtype) -> np.dtype:
    """Integers and Python floats leave the precision as it was traced."""
    floats = [x for x in leaves if eqx.is_inexact_array(x) and not jax.typeof(x).weak_type]
    return jnp.result_type(*floats) if floats else traced
