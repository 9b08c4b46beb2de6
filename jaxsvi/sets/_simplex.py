"""The simplex."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._jax._arrays import as_float
from .._jax._loops import while_loop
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
        _, level = simplex_face(*lax.stop_gradient((x, self.total)), jnp.sum)
        used = (x > level) | (x == 0)
        level = (jnp.sum(jnp.where(used, x, 0)) - self.total) / jnp.sum(used, dtype=x.dtype)
        return jnp.where(used & ~(x < level), x - level, level - level)


def simplex_face(x: Array, total: Array, sums: Callable[[Array], Array]) -> tuple[Array, Array]:
    """The entries that a projection keeps, and the level that it subtracts from them.

    This is Michelot's method (1986): drop the entries below the level until there are none. The
    largest entry of each simplex must be zero, and `sums` adds up the entries of each.
    """

    def drop(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        face = carry[0]
        level = (sums(jnp.where(face, x, 0)) - total) / jnp.maximum(sums(face.astype(x.dtype)), 1)
        kept = face & (x >= level)
        return kept, level, jnp.any(kept != face)

    start = x >= -total, jnp.zeros_like(total, jnp.result_type(x, total)), jnp.asarray(True)
    face, level, _ = while_loop(lambda carry: carry[2], drop, start)
    return face, level
