"""Singular values of many matrices with three rows, without a call to LAPACK for each.

One-sided Jacobi rotations keep small values accurate (Demmel and Veselić, SIAM J. Matrix Anal.
Appl. 13 (1992) 1204).
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._jax._loops import fori_loop

_SWEEPS = 5


def left_singular(matrices: Float[Array, "count 3 k"]) -> tuple[Array, Array]:
    """The left singular vectors, in columns, and the singular values, in no order."""
    count, _, width = matrices.shape

    def tangent_for(rows: Array) -> Array:
        left, right = rows[:2, :width]
        overlap, half = sum(left * right), sum(right**2 - left**2) / 2
        tangent = jnp.where(half < 0, -overlap, overlap) / (abs(half) + jnp.hypot(half, overlap))
        return jnp.where(jnp.isnan(tangent), 0, tangent)[None]

    # Carried round the loop, an angle is not computed again for each use, with other roundings.
    def rotate(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (first, second, third), tangent = carry
        cosine = lax.rsqrt(1 + tangent**2)
        # The rows move up, so that three rotations meet every pair.
        turned = cosine * (first - tangent * second), cosine * (second + tangent * first)
        rows = jnp.stack([turned[1], third, turned[0]])
        return rows, tangent_for(rows)

    # The members come last, where the CPU can vectorise. The identity records the rotations.
    identity = jnp.broadcast_to(jnp.eye(3, dtype=matrices.dtype)[..., None], (3, 3, count))
    start = jnp.concatenate([jnp.moveaxis(matrices, 0, 2), identity], axis=1)
    rows = fori_loop(0, 3 * _SWEEPS + 1, rotate, (start, jnp.zeros_like(start[0, :1])))[0]
    return rows[:, width:].T, jnp.sqrt(jnp.sum(rows[:, :width] ** 2, axis=1)).T
