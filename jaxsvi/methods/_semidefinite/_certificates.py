"""Proofs that the semidefinite cone against a box has no solution."""

import jax.numpy as jnp
from jaxtyping import Array

from ..._jax import _trees
from ..._problem._problem import Point
from ..._problem._results import RESULTS
from ...sets._semidefinite import diagonal
from ._splitting import Splitting


def certify(splitting: Splitting, point: Point, rounded_at: Array) -> RESULTS:
    """The failure that `point` proves, if nothing past a distant horizon counts as a solution.

    `rounded_at` is the size at which the projection rounded each row of the normal.
    """
    x, eps = point.x, jnp.finfo(point.x.dtype).eps
    ends = [splitting.as_x(bound) for bound in splitting.bounds()]
    lower, upper = jnp.minimum(*ends), jnp.maximum(*ends)
    size = _trees.magnitude(splitting.relaxed())
    horizon = eps**-0.5 * jnp.where(size > 0, size, 1)

    # In a semidefinite matrix, the diagonal bounds every entry.
    ceiling = diagonal(upper)
    root = jnp.sqrt(jnp.where(ceiling < jnp.inf, jnp.maximum(ceiling, 0), horizon))
    reach = root[:, None] * root[None, :]
    rounding = 10 * eps * (rounded_at + _trees.norm(splitting.f(x)))
    # This is not negative on the cone, so it must not be negative all over the box.
    plane = jnp.diag(rounding) - splitting.normal(point)
    corner = jnp.where(plane > 0, jnp.minimum(upper, reach), jnp.maximum(lower, -reach))
    infeasible = _trees.dot(plane, corner) < 0

    escaped = (_trees.magnitude(x) > horizon) & jnp.isinf(jnp.max(ceiling))
    unbounded = escaped & (_trees.dot(splitting.weights * x + splitting.offset / 2, x) < 0)
    result = RESULTS.where(unbounded, RESULTS.unbounded, RESULTS.successful)
    return RESULTS.where(infeasible, RESULTS.infeasible, result)
