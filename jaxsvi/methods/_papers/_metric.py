"""The symmetric matrices H, R and S, and those that are built from them."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from ..._jax import _trees
from ..._jax._arrays import conform
from ..._jax._loops import fori_loop
from ..._jax._trees import Layout
from ..._linalg._noise import noise
from ...operators._maps import LinearMap, ScalarMap, ZeroMap
from ...sets import AbstractSet
from ...sets._product import map_factors

_POWER_STEPS = 100


@dataclasses.dataclass(frozen=True)
class Metric:
    """A positive semidefinite matrix as its product, and as its `weights` if it is diagonal."""

    apply: Callable[[PyTree], PyTree]
    weights: PyTree | None = None

    @classmethod
    def diagonal(cls, weights: PyTree) -> "Metric":
        return cls(lambda x: _trees.multiply(weights, x), weights)

    @classmethod
    def of(cls, value: PyTree, like: PyTree, name: str, owner: str) -> "Metric":
        """A user's scalar, diagonal or matrix, for points like `like`."""
        layout, shapes = Layout.of(like), Layout.of(value).shapes
        if is_matrix(value, like):
            return cls(lambda x: layout.unflatten(value @ _trees.flatten(x)))
        if shapes == ((len(layout.shapes),),) and len(layout.shapes) > 1:
            # A list with one number for each factor of a product has become one array.
            value = layout.structure.unflatten(list(value))
        return cls.diagonal(conform(value, layout, name, owner))

    def __call__(self, x: PyTree) -> PyTree:
        return self.apply(x)

    def __add__(self, other: "Metric") -> "Metric":
        if self.weights is None or other.weights is None:
            return Metric(lambda x: _trees.add(self(x), other(x)))
        return Metric.diagonal(_trees.add(self.weights, other.weights))

    def __mul__(self, factor: ArrayLike) -> "Metric":
        if self.weights is None:
            return Metric(lambda x: _trees.scale(factor, self(x)))
        return Metric.diagonal(_trees.scale(factor, self.weights))

    def through(self, A: LinearMap, like: PyTree) -> "Metric":
        """AᵀHA, where H is this metric and A acts on points like `like`."""
        if isinstance(A, ZeroMap):
            return Metric.diagonal(jax.tree.map(lambda leaf: jnp.zeros((), leaf.dtype), like))
        if isinstance(A, ScalarMap):
            return self * A.value**2
        return Metric(lambda x: A.transpose(self(A(x))))

    def square(self, x: PyTree) -> Array:
        """‖x‖² in this metric."""
        if self.weights is None:
            return _trees.dot(x, self(x))

        def part(weight: Array, leaf: Array) -> Array:
            # Outside the sum, a scalar lets metrics share their one pass over `leaf`.
            return jnp.sum(weight * leaf**2) if weight.ndim else weight * jnp.sum(leaf * leaf)

        return _trees.total(jax.tree.map(part, self.weights, x))

    def fits(self, domain: AbstractSet) -> bool:
        """Whether the projection onto `domain` in this metric is the Euclidean one."""

        def misfit(factor: AbstractSet, weights: PyTree) -> PyTree:
            return None if factor.separable or Layout.of(weights).shapes == ((),) else weights

        if self.weights is None:
            return False
        return not jax.tree.leaves(map_factors(misfit, domain, self.weights))

    def largest_eigenvalue(self, like: PyTree) -> Array:
        """Exact for a diagonal; otherwise from below, by power iteration."""
        if self.weights is not None:
            return _trees.magnitude(self.weights)

        def advance(_: Array, x: PyTree) -> PyTree:
            length = _trees.norm(x)
            return self(_trees.scale(1 / jnp.where(length > 0, length, 1), x))

        return _trees.norm(fori_loop(0, _POWER_STEPS, advance, noise(like, 0)))


def is_matrix(value: PyTree, like: PyTree) -> bool:
    """Whether a weight acts on points like `like` as a matrix, and not entry by entry."""
    layout, shapes = Layout.of(like), Layout.of(value).shapes
    return shapes == ((layout.size, layout.size),) and shapes != layout.shapes
