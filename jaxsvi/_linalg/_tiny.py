"""Arithmetic on matrices so small that, in a batch, the call for each costs more than its work."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._jax._loops import fori_loop

_LARGEST = 10
# Up to this many terms, a product is written out, and so is vectorised across a batch.
LONGEST_UNROLLED = 24
# Up to this order, one product with an operator's whole matrix costs less than one for each block.
LARGEST_ASSEMBLED = 36


def is_tiny(matrix: Array) -> bool:
    return 0 < len(matrix) <= _LARGEST


def outer_sum(left: Array, right: Array) -> Array:
    """`left.T @ right`. Written out, a small one is one loop over a whole batch."""
    if not 0 < len(left) <= LONGEST_UNROLLED or left.shape[1] > LONGEST_UNROLLED + 1:
        return left.T @ right
    return functools.reduce(jnp.add, map(jnp.outer, left, right))


def batch_last(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """`function`, which must allow trailing axes. `vmap` adds one, which the CPU can vectorise.

    It takes all that it needs as one table, since each array that is moved costs two kernels.
    """
    call = jax.custom_batching.custom_vmap(function)
    call.def_vmap(
        lambda _, __, table: (jnp.moveaxis(call(jnp.moveaxis(table, 0, -1)), -1, 0), True)
    )
    return call


@batch_last
def inverse_factor(matrix: Array) -> Array:
    """The inverse of the lower Cholesky factor; NaN unless the matrix is positive definite."""
    order, batch = len(matrix), (1,) * (matrix.ndim - 2)
    row, column = (index.reshape(*index.shape, *batch) for index in np.indices((order, order)))

    # Gauss's elimination, with the inverse taking the place of the columns that it has cleared.
    def eliminate(k: Array, table: Array) -> Array:
        own = jnp.where(column == k, 1, table[k][None]) * jax.lax.rsqrt(table[k, k])[None, None]
        share = table[:, k][:, None] * jax.lax.rsqrt(table[k, k])[None, None]
        below = jnp.where(column == k, 0, table) - share * own
        return jnp.where(row > k, below, jnp.where(row == k, jnp.where(column > k, 0, own), table))

    return fori_loop(0, order, eliminate, matrix)
