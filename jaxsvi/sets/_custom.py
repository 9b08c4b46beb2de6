"""A set given by its projection."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._jax._traced import Traced
from .._jax._trees import Layout
from ._set import AbstractSet, Shape, as_shape


class Custom(AbstractSet):
    """The closed convex set onto which `project` is the Euclidean projection.

    `project` is any differentiable JAX function of an array of `shape`. It may close over
    parameters, and solutions are differentiable in them.

    >>> Custom(lambda x: x - x.mean(), 2).project(jnp.array([1.0, 3.0])).tolist()
    [-1.0, 1.0]
    """

    projection: Callable[[Array], Array]
    shape: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, project: Callable[[Array], Array], shape: Shape) -> None:
        if not callable(project):
            raise TypeError(f"project must be callable, but is a {type(project).__name__}.")
        self.projection = project
        self.shape = as_shape(shape, "The shape of Custom")

    def zeros(self, dtype: Any) -> Array:
        return jnp.zeros(self.shape, dtype)

    def project(self, x: Array) -> Array:
        return self.projection(x)

    @property
    def _factorises(self) -> bool:
        return True

    def _bind(self, dtype: Any) -> "Custom":
        origin = self.zeros(dtype)
        traced = Traced(self.projection, origin)
        if traced.program.output != Layout.of(origin):
            raise ValueError(
                f"project returns {traced.program.output}, but the set has shape {self.shape}."
            )
        return Custom(traced, self.shape)
