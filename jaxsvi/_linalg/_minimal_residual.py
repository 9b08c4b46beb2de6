"""MINRES, of Paige and Saunders (1975). Neither JAX nor Lineax has it."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._jax import _trees
from .._jax._loops import while_loop


class _Column(NamedTuple):
    """What one Lanczos step leaves for the next two."""

    vector: Array
    direction: Array
    cosine: Array
    sine: Array


class _State(NamedTuple):
    solution: Array
    older: _Column
    newer: _Column
    coupling: Array
    residual: Array
    steps: Array


def minimal_residual(
    apply: Callable[[Array], Array], rhs: Array, atol: ArrayLike, max_steps: ArrayLike
) -> Array:
    """Solve `apply(u) = rhs` for a symmetric `apply`, which may be indefinite or singular."""

    def unfinished(state: _State) -> Array:
        return (jnp.abs(state.residual) > atol) & (state.steps < max_steps)

    def advance(state: _State) -> _State:
        solution, older, newer, above, residual, steps = state
        image = apply(newer.vector) - above * older.vector
        middle = _trees.dot(image, newer.vector)
        image -= middle * newer.vector
        below = _trees.norm(image)
        # The last two rotations turn the new column of the tridiagonal matrix.
        far = older.sine * above
        near = newer.cosine * older.cosine * above + newer.sine * middle
        pivot = newer.cosine * middle - newer.sine * older.cosine * above
        length = jnp.sqrt(pivot**2 + below**2)
        inverse = _reciprocal(length)
        direction = (newer.vector - near * newer.direction - far * older.direction) * inverse
        column = _Column(image * _reciprocal(below), direction, pivot * inverse, below * inverse)
        solution += column.cosine * residual * direction
        return _State(solution, newer, column, below, -column.sine * residual, steps + 1)

    size, origin = _trees.norm(rhs), jnp.zeros_like(rhs)
    zero = jnp.zeros_like(size)
    before = _Column(origin, origin, zero + 1, zero)
    first = before._replace(vector=rhs * _reciprocal(size))
    start = _State(origin, before, first, zero, size, jnp.int32(0))
    return while_loop(unfinished, advance, start).solution


def _reciprocal(size: Array) -> Array:
    return jnp.where(size > 0, 1 / size, 0)
