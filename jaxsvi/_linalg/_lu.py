"""Solves by pivoted LU. On CPU, JAX's own spend longer on the pivots than on a small matrix."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._jax._loops import fori_loop

# Up to this order, XLA compiles JAX's loop over the pivots into one kernel.
_LARGEST_LOOPED = 24


def solve_once(columns: Array, sides: Array) -> Array:
    """Solve with the matrix whose columns are the rows of `columns`, for each row of `sides`.

    Factorised along with the matrix, the sides need no permutation and no forward substitution.
    """
    order = len(columns)
    factors = lax.linalg.lu(jnp.concatenate([columns, sides]).T)[0]
    return lax.linalg.triangular_solve(factors[:, :order], factors[:, order:], left_side=True).T


def solve_if_regular(columns: Array, side: Array, sizes: Array) -> Array:
    """`solve_once` for one side, but NaN if a pivot is negligible for its column's size."""
    order = len(columns)
    factors = lax.linalg.lu(jnp.concatenate([columns, side[None]]).T)[0]
    upper = factors[:, :order]
    regular = jnp.abs(jnp.diagonal(upper)) > jnp.finfo(side.dtype).eps ** 0.7 * sizes
    side = jnp.where(regular, factors[:, order], jnp.nan)
    return lax.linalg.triangular_solve(upper, side[:, None], left_side=True)[:, 0]


def lu_solver(matrix: Array) -> Callable[[Array], Array]:
    """The function that solves with `matrix` for one vector."""
    factors, pivots, permutation = lax.linalg.lu(matrix)
    factors = _without_zero_pivots(factors)
    if len(matrix) > _LARGEST_LOOPED:
        permutation = _permutation(pivots)

    def solve(rhs: Array) -> Array:
        half = lax.linalg.triangular_solve(
            factors, rhs[permutation][:, None], left_side=True, lower=True, unit_diagonal=True
        )
        return lax.linalg.triangular_solve(factors, half, left_side=True)[:, 0]

    return solve


def _without_zero_pivots(factors: Array) -> Array:
    """Dependent rows can cancel a pivot exactly."""
    cancelled = jnp.eye(len(factors), dtype=bool) & (factors == 0)
    return jnp.where(cancelled, jnp.finfo(factors.dtype).eps, factors)


def _permutation(pivots: Array) -> Array:
    """The order of the rows after swapping each row `i`, in turn, with row `pivots[i] >= i`."""
    index = jnp.arange(len(pivots), dtype=pivots.dtype)
    # For row i and for row pivots[i], the last swap before the i-th that put something there.
    hits = (jnp.stack([index, pivots])[:, :, None] == pivots[None, None, :]) & (
        index[None, None, :] < index[None, :, None]
    )
    swaps = jnp.where(hits, index[None, None, :].astype(jnp.float32), -1)
    into_own, into_pivot = jnp.max(swaps, axis=2).astype(pivots.dtype)
    # What row i holds before its own swap: follow those swaps back, doubling the stride.
    held = jnp.where(into_own < 0, index, into_own)
    held = fori_loop(0, len(pivots).bit_length(), lambda _, held: held[held], held)
    return jnp.where(into_pivot < 0, pivots, held[into_pivot])
