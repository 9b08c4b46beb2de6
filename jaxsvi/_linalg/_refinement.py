"""Iterative refinement: an exact solution of a linear system, from an inexact solver."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from .._jax import _trees
from .._jax._loops import while_loop

# A round that leaves more than this share of the error is the last.
_SLOWEST_RATE = 0.8


class Refined(NamedTuple):
    solution: Any
    residual: Any
    error: Array
    rounds_left: Array


def refine(
    solve: Callable[[PyTree], PyTree],
    residual: Callable[[PyTree], PyTree],
    start: PyTree,
    goal: ArrayLike,
    rounds: ArrayLike,
    norm: Callable[[PyTree], Array] = _trees.max_norm,
    first: PyTree = None,
    suffices: Callable[[PyTree, PyTree, Array], ArrayLike] = lambda *_: False,
) -> Refined:
    """Bring `residual(u) = K u - rhs` down to a `norm` of `goal`, with `solve` nearly K's inverse.

    The first round is always kept, and a later one only if it lowers the error. `first` is the
    residual at the `start`, if that is known. It stops early at a solution, residual and error
    of which `suffices` holds.
    """

    def improve(last: Refined) -> Refined:
        solution = _trees.subtract(last.solution, solve(last.residual))
        left = residual(solution)
        error = norm(left)
        worthwhile = (error > goal) & (error < _SLOWEST_RATE * last.error)
        worthwhile &= jnp.logical_not(suffices(solution, left, error))
        kept = _trees.where(error > last.error, last[:3], (solution, left, error))
        return Refined(*kept, jnp.where(worthwhile, last.rounds_left - 1, 0))

    first = residual(start) if first is None else first
    unknown = jnp.full((), jnp.inf, jnp.result_type(goal))
    return while_loop(
        lambda last: last.rounds_left > 0,
        improve,
        Refined(start, first, unknown, jnp.asarray(rounds, jnp.int32)),
    )
