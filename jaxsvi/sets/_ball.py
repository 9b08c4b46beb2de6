"""The Euclidean ball."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from .._jax._arrays import as_float
from ._set import AbstractSet


class Ball(AbstractSet):
    """The arrays within Euclidean distance `radius` of `center`.

    >>> Ball([0, 0], 2).project(jnp.array([0.0, 4.0])).tolist()
    [0.0, 2.0]
    """

    center: Array
    radius: Array

    def __init__(self, center: Any, radius: Any) -> None:
        self.center, self.radius = as_float(center, "center"), as_float(radius, "radius")
        if self.radius.ndim:
            raise ValueError(f"radius must be a scalar, but has shape {self.radius.shape}.")

    def zeros(self, dtype: Any) -> Array:
        return jnp.zeros(self.center.shape, dtype)

    def is_empty(self) -> Array:
        return self.radius < 0

    def project(self, x: Array) -> Array:
        offset = x - self.center
        square = jnp.sum(offset**2)
        inside = square <= self.radius**2
        # The branch not taken is differentiated too, and must stay finite.
        shrink = jnp.where(inside, 1, self.radius) / jnp.sqrt(jnp.where(inside, 1, square))
        return jnp.where(inside, x, self.center + shrink * offset)
