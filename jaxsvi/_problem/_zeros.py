"""Exact zeros, where a penalty's proximal map alone does not give them.

If the multiplier is not unique, the iterates may end with an entry's subgradient on its limit.
That entry then only tends to zero, as fast as the residual.
"""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from .._jax import _trees
from .._jax._trees import Layout
from ..penalties._penalty import AbstractPenalty
from ..sets import AbstractSet
from ._points import map_sets
from ._problem import Point, Problem
from ._stopping import judge
from ._tolerance import Tolerance


def with_exact_zeros(
    problem: Problem, point: Point, residual: Array, tolerance: Tolerance, level: ArrayLike
) -> tuple[Point, Array]:
    """`point` less what is zero to `level` tolerances, and its residual, if that still passes."""
    unit, size = tolerance.scaling
    least = Layout.of(point).part(_trees.scale(level * jnp.maximum(*tolerance) * size, unit))

    def trimmed(factor: AbstractSet, x: PyTree, least: PyTree) -> PyTree:
        return factor._trimmed(x, least) if isinstance(factor, AbstractPenalty) else x

    candidate = map_sets(trimmed, problem, point, least)
    judgement = judge(problem, candidate, tolerance)
    passes = judgement.excess <= level
    return _trees.where(passes, (candidate, judgement.residual), (point, residual))
