"""The first point and its normal."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._jax import _trees
from ..._jax._loops import while_loop
from ..._problem._points import has_callable, interior_point
from ..._problem._problem import Point, Problem


def finite_start(problem: Problem, point: Point) -> tuple[Point, Point]:
    """The nearest point of the sets and Q there; or another point, if Q is not finite there."""
    if not has_callable(problem):
        point = problem.project(point)
        return point, problem.operator(point)
    inside = interior_point(problem)
    # On the whole space the interior point is the origin, where logarithms fail too.
    positive = jax.tree.map(lambda leaf: leaf + 1, inside)._replace(lam=inside.lam)

    def unfinished(search: tuple[Array, Point, Point]) -> Array:
        return (search[0] == 0) | ((search[0] < 3) & ~_trees.all_finite(search[2]))

    def attempt(search: tuple[Array, Point, Point]) -> tuple[Array, Point, Point]:
        count = search[0]
        candidate = _trees.where(count == 0, point, _trees.where(count == 1, inside, positive))
        candidate = problem.project(candidate)
        return count + 1, candidate, problem.operator(candidate)

    return while_loop(unfinished, attempt, (jnp.int32(0), point, point))[1:]


def opposing_normal(problem: Problem, point: Point, value: Point) -> Point:
    """The part of `-value` that the sets resist at `point`, from a very short projected step."""
    ratio = jnp.maximum(_trees.magnitude(point[:2]), 1) / _trees.magnitude(value[:2])
    length = jnp.finfo(problem.dtype).eps ** 0.5 * jnp.where(jnp.isfinite(ratio), ratio, 1)
    pushed = _trees.add_scaled(point, -length, value)
    return _trees.scale(1 / length, _trees.subtract(pushed, problem._prox(pushed, length)))
