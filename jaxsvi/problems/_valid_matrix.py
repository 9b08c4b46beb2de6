"""From a solution within the tolerance to a matrix that is valid up to rounding."""

import math

import jax.numpy as jnp
from jaxtyping import Array

from .._jax._loops import when
from .._problem._solution import Solution
from ..sets import Box, PSDCone
from ..sets._semidefinite import diagonal, is_positive_definite

_ROUNDINGS = 4


def make_valid(
    clipped: Array,
    solution: Solution,
    floor: Array,
    box: Box,
    unit_diagonal: bool,
    plain: bool,
    warm: bool,
) -> Array:
    """The first of these that is above the floor.

    1. `clipped`, the answer if there were no floor.
    2. The solution put into the `box`, whose bounds and fixed entries then hold exactly.
    3. `solution.x + floor * I`, with only its fixed diagonal entries made exact.
    """
    n, x = len(clipped), solution.x
    # What rounding can take off an eigenvalue, relative to the diagonal.
    rounding = _ROUNDINGS * math.sqrt(n) * jnp.finfo(x.dtype).eps

    def is_valid(matrix: Array) -> Array:
        slack = rounding * jnp.abs(diagonal(matrix)) + jnp.finfo(x.dtype).tiny
        level = jnp.where(floor > 0, jnp.maximum(floor - slack, slack), floor - slack)
        return is_positive_definite(jnp.where(solution.success, matrix - jnp.diag(level), 0))

    unchanged = is_valid(clipped)
    if warm:
        # Only a step puts x in the cone; a start that meets the tolerance can lie just outside.
        x = when(solution.success & (solution.steps == 0) & ~unchanged, PSDCone(n).project, x)
    sizes, target = diagonal(x), diagonal(box.lower)
    is_fixed = target == diagonal(box.upper)
    margin = 2 * rounding * jnp.where(is_fixed, target, sizes)
    lift = jnp.where(floor > 0, jnp.maximum(floor, margin), floor)
    # Scaling rows and columns alike keeps the matrix in the cone.
    ratio = jnp.where(sizes > 0, jnp.maximum(target - lift, 0) / sizes, 0)
    root = jnp.sqrt(jnp.where(is_fixed, ratio, 1))
    x *= root[:, None] * root[None, :]
    if unit_diagonal:
        x = jnp.clip(x, -jnp.abs(1 - floor), jnp.abs(1 - floor))
    x = jnp.where(jnp.eye(n, dtype=bool), jnp.where(is_fixed, target, sizes + lift)[None, :], x)
    if not plain:
        x = jnp.where(is_valid(box.project(x)), box.project(x), x)
    return jnp.where(unchanged, clipped, x)
