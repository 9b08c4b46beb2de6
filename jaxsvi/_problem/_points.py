"""Points that the sets alone determine."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .._jax import _trees
from .._jax._traced import Traced
from ..sets import AbstractSet, Product, PSDCone, SecondOrderCone, Simplex
from ..sets._product import map_factors
from ._problem import Point, Problem


def map_sets(function: Callable[..., PyTree], problem: Problem, *points: Point) -> Point:
    """`function(factor, *parts)` for each set that X and Y are products of; the first `lam`."""
    x, y = map_factors(function, Product((problem.X, problem.Y)), *(point[:2] for point in points))
    return Point(x, y, points[0].lam)


def has_callable(problem: Problem) -> bool:
    """Whether an operator is a callable, which need not be finite or smooth on the boundary."""
    return isinstance(problem.f, Traced) or isinstance(problem.g, Traced)


def nearest_to_origin(problem: Problem) -> Point:
    def nearest(factor: AbstractSet, origin: PyTree) -> PyTree:
        return origin if isinstance(factor, PSDCone) else factor.project(origin)

    return map_sets(nearest, problem, problem.zeros())


def interior_point(problem: Problem, upward: float = 0.5) -> Point:
    """A point near the origin, and inside the sets. With `upward` above a half it is positive."""

    def inside(factor: AbstractSet, origin: PyTree) -> PyTree:
        if isinstance(factor, PSDCone):
            return jnp.eye(factor.n, dtype=origin.dtype)
        if isinstance(factor, SecondOrderCone):
            return origin.at[0].set(1)
        if isinstance(factor, Simplex):
            return origin + factor.total / factor.n
        nearest = factor.project(origin)
        above = factor.project(jax.tree.map(lambda leaf: leaf + 1, nearest))
        below = factor.project(jax.tree.map(lambda leaf: leaf - 1, nearest))
        return _trees.add_scaled(below, upward, _trees.subtract(above, below))

    return map_sets(inside, problem, problem.zeros())
