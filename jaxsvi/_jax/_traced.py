"""A user's callable as a pytree whose leaves are the arrays that it holds or closes over."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from jaxtyping import Array, PyTree

from ._loops import per_device
from ._meshes import evaluate_as_traced
from ._trees import Layout


class _Program:
    """A traced function. Equal programs share a compilation, whatever arrays they are given."""

    def __init__(self, jaxpr: Any, output: Layout, origin: Any) -> None:
        self.jaxpr = jaxpr
        self.output = output
        # The text leaves out the digits of literals and what nested rules and callbacks do.
        operands = [*(atom for eqn in jaxpr.eqns for atom in eqn.invars), *jaxpr.outvars]
        literals = [
            np.asarray(atom.val).tobytes() for atom in operands if isinstance(atom, Literal)
        ]
        self._outline = (str(jaxpr), tuple(literals), output)
        self._parameters = [eqn.params for eqn in jaxpr.eqns]
        self._origin = origin

    def __hash__(self) -> int:
        return hash(self._outline)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, _Program)
            and self._outline == other._outline
            and (self._origin == other._origin or self._parameters == other._parameters)
        )

    def __repr__(self) -> str:
        return f"<function returning {self.output}>"


class Traced(eqx.Module):
    """`function`, traced for arguments like `example`, and returning that dtype."""

    closure: list[Array]
    program: _Program = eqx.field(static=True)

    def __init__(self, function: Callable[[PyTree], PyTree], example: PyTree) -> None:
        dtype = jnp.result_type(*jax.tree.leaves(example))
        if isinstance(function, eqx.Module):
            held, rest = eqx.partition(function, eqx.is_array)
        else:
            held, rest = None, None

        def call(held: PyTree, argument: PyTree) -> PyTree:
            whole: Any = function if rest is None else eqx.combine(held, rest)
            return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), whole(argument))

        traced, output = jax.make_jaxpr(call, return_shape=True)(held, per_device(example))
        # A compilation cache outlives a trace, so it must not hold a function that holds tracers.
        if any(isinstance(value, jax.core.Tracer) for value in traced.consts):
            origin = object()
        else:
            origin = function if rest is None else jax.tree.flatten(rest)
        self.closure = [*map(jnp.asarray, traced.consts), *jax.tree.leaves(held)]
        self.program = _Program(_without_values(traced), Layout.of(output), origin)

    def __call__(self, argument: PyTree) -> PyTree:
        leaves = jax.tree.leaves(per_device(argument))
        outputs = evaluate_as_traced(self.program.jaxpr, [*self.closure, *leaves])
        return self.program.output.structure.unflatten(outputs)


def _without_values(traced: Any) -> Any:
    """The same program with its constants as leading arguments."""

    def run(constants: list[Array], *arguments: Array) -> list[Array]:
        return jax.core.eval_jaxpr(traced.jaxpr, constants, *arguments)

    constants = [jax.typeof(value) for value in traced.consts]
    return jax.make_jaxpr(run)(constants, *traced.in_avals).jaxpr
