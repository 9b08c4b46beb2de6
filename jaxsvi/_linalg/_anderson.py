"""Type-II Anderson acceleration (Walker and Ni, SIAM J. Numer. Anal. 49 (2011) 1715)."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ._dense import cholesky, cholesky_solver


class Anderson(NamedTuple):
    """The last few plain steps: where each led and how it moved, flattened, in a ring."""

    images: Array
    moves: Array
    products: Array
    filled: Array

    @classmethod
    def empty(cls, memory: int, like: Array) -> "Anderson":
        ring = jnp.zeros((memory, like.size), like.dtype)
        return cls(ring, ring, jnp.zeros((memory, memory), like.dtype), jnp.int32(0))

    def extrapolate(self, z: Array, move: Array) -> tuple[Array, "Anderson"]:
        """Remember the step `z + move`, and mix the steps so that their moves cancel best."""
        memory, dtype = len(self.moves), z.dtype
        slot = self.filled % memory
        images = self.images.at[slot].set((z + move).ravel())
        moves = self.moves.at[slot].set(move.ravel())
        row = moves @ move.ravel()
        newest, known = jnp.arange(memory) == slot, jnp.arange(memory) <= self.filled
        products = jnp.where(newest[:, None], row[None, :], self.products)
        products = jnp.where(newest[None, :], row[:, None], products)
        # The ridge bounds the weights where the moves are nearly parallel.
        ridge = jnp.finfo(dtype).eps ** 0.6 * jnp.diagonal(products)
        gram = jnp.where(known[:, None] & known[None, :], products, 0)
        gram += jnp.diag(jnp.where(known, ridge, 1))
        weights = cholesky_solver(cholesky(gram))(known.astype(dtype))
        weights /= jnp.sum(weights)
        weights = jnp.where(jnp.all(jnp.isfinite(weights)), weights, newest)
        mixed = (weights @ images).reshape(z.shape)
        return mixed, Anderson(images, moves, products, self.filled + 1)
