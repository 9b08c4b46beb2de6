"""The semidefinite projection and its derivative, from one eigendecomposition."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, ArrayLike

from ..._jax._loops import per_device
from ...sets._semidefinite import decompose, off_kink, positive_part, symmetrise


class Spectrum(NamedTuple):
    """Ascending eigenvalues, and the eigenvectors as rows."""

    values: Array
    vectors: Array

    @classmethod
    def of(cls, symmetric: Array) -> "Spectrum":
        return cls(*decompose(symmetric))

    @classmethod
    def blank(cls, matrix: Array) -> "Spectrum":
        """Zeros in the shape of the spectrum, for a state that has none yet."""
        return cls(jnp.zeros_like(matrix[0]), jnp.zeros_like(matrix))

    @property
    def radius(self) -> Array:
        """The largest eigenvalue in magnitude, at which the decomposition rounds."""
        return jnp.maximum(-self.values[0], self.values[-1])

    def projection(self) -> Array:
        return positive_part(self.values, self.vectors)

    def derivative(self) -> "ProjectionDerivative":
        n, values = len(self.values), off_kink(self.values)
        half = (n + 1) // 2
        mirrored = values[(n - 1) // 2] > 0
        values = jnp.where(mirrored, -values, values)
        own = jnp.where(mirrored, values[:half], values[n - half :])[:, None]
        sums = jnp.abs(own) + jnp.abs(values)[None, :]
        positive_sums = jnp.maximum(own, 0) + jnp.maximum(values, 0)[None, :]
        index = jnp.arange(n)
        counted_twice = jnp.where(mirrored, index < half, index >= n - half)[None, :]
        slopes = positive_sums / jnp.where(sums > 0, sums, 1)
        side = jnp.where(mirrored, self.vectors[:half], self.vectors[n - half :])
        weights = jnp.where(counted_twice, slopes, 2 * slopes)
        return ProjectionDerivative(self.vectors, side, weights, mirrored)


class ProjectionDerivative(NamedTuple):
    """D, which multiplies by divided differences of max(., 0) in the eigenbasis.

    These vanish between two negative eigenvalues, and those of I - D between two positive ones.
    So half of the eigenvectors, the `side`, is enough for D or, if `mirrored`, for I - D.
    """

    vectors: Array
    side: Array
    weights: Array
    mirrored: Array

    def __call__(self, move: Array) -> Array:
        product = self.side.T @ self._spread(self.side @ symmetrise(move))
        return symmetrise(jnp.where(self.mirrored, move - product, product))

    def on_diagonal(self, move: Array) -> Array:
        """diag(D diag(move)), at half the cost."""
        product = jnp.sum(self.side * self._spread(self.side * move[None, :]), axis=0)
        return jnp.where(self.mirrored, move - product, product)

    def solve_on_diagonal(
        self, rhs: Array, regularisation: ArrayLike, rtol: ArrayLike, max_steps: int
    ) -> Array:
        """Invert `on_diagonal` plus `regularisation`, by preconditioned conjugate gradients."""
        entries = jnp.sum(self.side**2 * (self.weights @ self.vectors**2), axis=0)
        entries = jnp.where(self.mirrored, 1 - entries, entries)
        jacobi = jnp.maximum(entries, jnp.finfo(rhs.dtype).eps) + regularisation
        # Inside `shard_map`, `cg` cannot mix constants with its data.
        regularisation, rtol, atol = per_device((regularisation, rtol, jnp.zeros((), rhs.dtype)))
        # `cg` spends a product on its start, so that had better not be zero.
        return cg(
            lambda move: self.on_diagonal(move) + regularisation * move,
            *per_device((rhs, rhs / jacobi)),
            tol=rtol,  # pyright: ignore[reportArgumentType]
            atol=atol,  # pyright: ignore[reportArgumentType]
            maxiter=max_steps,
            M=lambda residual: residual / jacobi,
        )[0]

    def _spread(self, rows: Array) -> Array:
        return (self.weights * (rows @ self.vectors.T)) @ self.vectors
