"""The simplex."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._jax._arrays import as_float
from ._set import AbstractSet, as_dimension


class Simplex(AbstractSet):
    """The vectors of `n` non-negative entries that add up to `total`.

    >>> Simplex(3).project(jnp.array([1.0, 0.5, -1.0])).tolist()
    [0.75, 0.25, 0.0]
    """

    n: int = eqx.field(static=True)
    total: Array

    def __init__(self, n: int, total: Any = 1.0) -> None:
        self.n = as_dimension(n, "n of Simplex")
        self.total = as_float(total, "total")
        if self.total.ndim:
            raise ValueError(f"total must be a scalar, but has shape {self.total.shape}.")

    def zeros(self, dtype: Any) -> Array:
        return jnp.zeros(self.n, dtype)

    def is_empty(self) -> Array:
        return self.total < 0

    def project(self, x: Array) -> Array:
        # A common shift leaves the projection alone, and this one keeps the sums small.
        x = x - lax.stop_gradient(jnp.max(x))
        descending = -jnp.sort(-lax.stop_gradient(x))
        levels = (jnp.cumsum(descending) - self.total) / jnp.arange(1, self.n + 1, dtype=x.dtype)
        used = (x > jnp.max(levels)) | (x == 0)
        level = (jnp.sum(jnp.where(used, x, 0)) - self.total) / jnp.sum(used, dtype=x.dtype)
        return jnp.where(used & ~(x < level), x - level, level - level)
