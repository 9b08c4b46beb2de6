"""From a solution within the tolerance to a matrix that is valid up to rounding."""

import math

import jax.numpy as jnp
from jaxtyping import Array

from .._jax._loops import when
from .._problem._solution import Solution
from ..sets import PSDCone
from ..sets._semidefinite import diagonal, is_positive_definite


def make_valid(
    candidate: Array, solution: Solution, floor: Array, unit_diagonal: bool, warm: bool
) -> Array:
    """`candidate`, the answer if there were no floor, if it is above the floor.

    Otherwise `solution.x + floor * I`, which is above the floor, with its diagonal made exact.
    """
    n, limits = len(candidate), jnp.finfo(candidate.dtype)
    # What rounding can take off an eigenvalue, relative to the diagonal.
    rounding = 4 * math.sqrt(n) * limits.eps
    slack = rounding * jnp.abs(diagonal(candidate)) + limits.tiny
    level = jnp.where(floor > 0, jnp.maximum(floor - slack, slack), floor - slack)
    shifted = jnp.where(solution.success, candidate - jnp.diag(level), 0)
    usable = is_positive_definite(shifted)

    x = solution.x
    if warm:
        # Only a step puts x in the cone; a start that meets the tolerance can lie just outside.
        x = when(solution.success & (solution.steps == 0) & ~usable, PSDCone(n).project, x)
    sizes = diagonal(x)
    margin = 2 * rounding * (1 if unit_diagonal else sizes)
    lift = jnp.broadcast_to(jnp.where(floor > 0, jnp.maximum(floor, margin), floor), n)
    if unit_diagonal:
        # Scaling rows and columns alike keeps the matrix in the cone.
        root = jnp.sqrt(jnp.where(sizes > 0, jnp.maximum(1 - lift, 0) / sizes, 0))
        bound = jnp.abs(1 - floor)
        scaled = jnp.clip(x * (root[:, None] * root[None, :]), -bound, bound)
        repaired = jnp.where(jnp.eye(n, dtype=bool), 1, scaled)
    else:
        repaired = x + jnp.diag(lift)
    return jnp.where(usable, candidate, repaired)
