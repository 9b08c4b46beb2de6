"""Points that the sets alone determine."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .._jax._traced import Traced
from .._jax._trees import Layout
from ..sets._product import all_factors
from ._problem import Augmented, Point, Problem, map_sets


def has_callable(problem: Problem) -> bool:
    """Whether an operator is a callable, which need not be finite or smooth on the boundary."""
    return isinstance(problem.f, Traced) or isinstance(problem.g, Traced)


def is_boxed(problem: Problem) -> bool:
    return all(factor._is_box for factor in all_factors(problem.X, problem.Y))


def is_polyhedral(problem: Problem) -> bool:
    return all(factor._is_polyhedral for factor in all_factors(problem.X, problem.Y))


def is_on_cones(problem: Problem) -> bool:
    """Whether each set is a box or a curved cone."""
    return all(factor._is_box or factor._is_cone for factor in all_factors(problem.X, problem.Y))


def nearest_to_origin(problem: Problem) -> Point:
    return map_sets(lambda own, _: own._nearest_to_origin(problem.dtype), problem, problem.zeros())


def interior_point(problem: Problem, upward: float = 0.5) -> Point:
    """A point near the origin, and inside the sets. With `upward` above a half it is positive."""
    return map_sets(lambda own, _: own._centre(problem.dtype, upward), problem, problem.zeros())


def by_block(like: Point, variables: Any, lam: Any, multipliers: Any = None) -> PyTree:
    """A constant for each entry, as `Layout.join` gives them.

    The `multipliers` of nonlinear constraints count as variables unless they are given.
    """
    marks = Point(
        *(_all(part, mark) for part, mark in zip(like, (variables,) * 2 + (lam,), strict=True))
    )
    if isinstance(marks.x, Augmented) and multipliers is not None:
        marks = marks._replace(x=marks.x._replace(dual=_all(marks.x.dual, multipliers)))
    return Layout.of(like).spread(*jax.tree.leaves(marks))


def flags(problem: Problem, variables: float, multipliers: float) -> Point:
    """A point with one value for the variables, and another for multipliers of either kind."""
    origin = problem.zeros()
    marks = Layout.of(origin).part(by_block(origin, variables, multipliers, multipliers))
    return jax.tree.map(lambda zero, mark: zero + jnp.asarray(mark, zero.dtype), origin, marks)


def _all(tree: PyTree, mark: Any) -> PyTree:
    return jax.tree.map(lambda _: mark, tree)
