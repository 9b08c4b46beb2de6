"""Points off the boundary of the sets, where logarithms and fractional powers are smooth."""

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, PyTree

from ..._jax import _trees
from ..._jax._traced import Traced
from ..._problem._problem import Point, Problem
from ...sets import AbstractSet, PSDCone, SecondOrderCone, Simplex
from ._metric import map_sets


def may_be_singular(problem: Problem) -> bool:
    """Whether an operator is a callable, which need not be finite or smooth on the boundary."""
    return isinstance(problem.f, Traced) or isinstance(problem.g, Traced)


def interior_point(problem: Problem) -> Point:
    """A point near the origin, and inside the sets."""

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
        return _trees.scale(0.5, _trees.add(above, below))

    return map_sets(inside, problem, problem.zeros())


def retreat(problem: Problem, point: Point, margin: ArrayLike) -> Point:
    """`point`, moved towards the interior point by at most `margin` in each entry."""
    if not may_be_singular(problem):
        return point

    def moved(factor: AbstractSet, x: PyTree, inside: PyTree) -> PyTree:
        way = _trees.subtract(inside, x)
        if factor.separable:
            return _trees.add_scaled(x, margin, jax.tree.map(lambda leaf: leaf.clip(-1, 1), way))
        return _trees.add_scaled(x, margin / jnp.maximum(_trees.magnitude(way), 1), way)

    return map_sets(moved, problem, point, interior_point(problem))
