"""Proofs that the semidefinite cone against a box has no solution."""

import jax.numpy as jnp
from jaxtyping import Array

from ..._jax import _trees
from ..._problem._problem import Point
from ..._problem._results import RESULTS
from ...sets._semidefinite import diagonal
from ._splitting import Splitting

_ROUNDINGS = 10


def certify(splitting: Splitting, point: Point, rounded_at: Array) -> RESULTS:
    """The failure that `point` proves, if solutions must lie within a very large radius.

    `rounded_at` is the size at which the projection rounded each row of the normal.
    """
    x, eps = point.x, jnp.finfo(point.x.dtype).eps
    ends = [splitting.as_x(bound) for bound in splitting.bounds()]
    lower, upper = jnp.minimum(*ends), jnp.maximum(*ends)
    size = _trees.magnitude(splitting.relaxed())
    radius = eps**-0.5 * jnp.where(size > 0, size, 1)

    # In a semidefinite matrix, the diagonal bounds every entry.
    diagonal_bound = diagonal(upper)
    root = jnp.sqrt(jnp.where(diagonal_bound < jnp.inf, jnp.maximum(diagonal_bound, 0), radius))
    entry_bound = root[:, None] * root[None, :]
    rounding = _ROUNDINGS * eps * (rounded_at + _trees.norm(splitting.f(x)))
    # A separating hyperplane: it is not negative on the cone, and may be so all over the box.
    plane = jnp.diag(rounding) - splitting.normal(point)
    corner = jnp.where(plane > 0, jnp.minimum(upper, entry_bound), jnp.maximum(lower, -entry_bound))
    infeasible = _trees.dot(plane, corner) < 0

    diverged = (_trees.magnitude(x) > radius) & jnp.isinf(jnp.max(diagonal_bound))
    unbounded = diverged & (_trees.dot(splitting.weights * x + splitting.offset / 2, x) < 0)
    result = RESULTS.where(unbounded, RESULTS.unbounded, RESULTS.successful)
    return RESULTS.where(infeasible, RESULTS.infeasible, result)
