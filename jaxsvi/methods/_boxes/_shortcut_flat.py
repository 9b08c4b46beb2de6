"""A dense problem on boxes, with its points as flat vectors."""

import jax.numpy as jnp
from jaxtyping import Array

from ..._problem._problem import Problem
from .._general._jacobian import Space, operator_matrix
from ._form import bounds


class Flat:
    def __init__(self, problem: Problem) -> None:
        space = Space(problem)
        self.problem, self.pack, self.unpack = problem, space.pack, space.unpack
        self.lower, self.upper = map(space.pack, bounds(problem))

    def force(self, w: Array) -> Array:
        return self.pack(self.problem.operator(self.unpack(w)))

    def matrix(self, w: Array) -> Array:
        return operator_matrix(self.problem, self.unpack(w))

    def project(self, w: Array) -> Array:
        """A point of the box even if `w` is NaN, since an operator may be defined nowhere else."""
        return jnp.clip(jnp.where(jnp.isfinite(w), w, 0), self.lower, self.upper)

    def residual(self, w: Array, force: Array) -> Array:
        return jnp.clip(force, w - self.upper, w - self.lower)

    def holds(self, w: Array, force: Array) -> Array:
        """Where a bound takes up the force."""
        return ((w <= self.lower) & (force >= 0)) | ((w >= self.upper) & (force <= 0))
