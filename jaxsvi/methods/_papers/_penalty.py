"""The self-adaptive penalty, which keeps the two halves of the residual in balance."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..._jax import _trees
from ..._problem._problem import Point, Problem

_IMBALANCE = 4
_WIDEST_FACTOR = 2.0**20
# Convergence is proven if the changes are summable, which a finite number of them is.
_MAX_CHANGES = 100


class Penalty(NamedTuple):
    """The `factor` that multiplies the user's H, and how often it has changed."""

    factor: Array
    changes: Array

    @classmethod
    def unchanged(cls, dtype: Any) -> "Penalty":
        return cls(jnp.ones((), dtype), jnp.int32(0))

    def balanced(self, problem: Problem, point: Point, normals: Point) -> "Penalty":
        """Doubled if the coupling lags behind the blocks' own conditions; halved if it leads."""
        value = problem.operator(point)
        primal = _trees.norm(value.lam)
        dual = _trees.norm(_trees.add(value[:2], normals[:2]))
        factor = jnp.select(
            [self.changes >= _MAX_CHANGES, primal > _IMBALANCE * dual, dual > _IMBALANCE * primal],
            [self.factor, self.factor * 2, self.factor / 2],
            self.factor,
        )
        factor = jnp.clip(factor, 1 / _WIDEST_FACTOR, _WIDEST_FACTOR)
        return Penalty(factor, self.changes + (factor != self.factor))
