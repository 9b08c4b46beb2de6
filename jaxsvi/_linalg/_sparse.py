"""Sparse matrices, and direct solves with them inside a JAX program. Factors live on the host."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._jax._host import on_host
from ._sparse_batches import solve_batch, verdicts


class SparseMatrix(eqx.Module):
    """A list of entries, in which repeated ones add up. Its indices may be traced."""

    rows: Array
    columns: Array
    values: Array
    shape: tuple[int, int] = eqx.field(static=True)

    @classmethod
    def padded(cls, indices: Array, values: Array, shape: Sequence[int]) -> "SparseMatrix":
        """From entries as `BCOO` holds them, with padding past the end."""
        rows, columns = indices.astype(jnp.int32).T
        inside = (rows < shape[0]) & (columns < shape[1])
        rows, columns, values = (jnp.where(inside, part, 0) for part in (rows, columns, values))
        return cls(rows, columns, values, (shape[0], shape[1]))

    @classmethod
    def diagonal(cls, values: Array) -> "SparseMatrix":
        index = jnp.arange(len(values), dtype=jnp.int32)
        return cls(index, index, values, (len(values), len(values)))

    @classmethod
    def of_blocks(
        cls, shape: tuple[int, int], *blocks: tuple[int, int, "SparseMatrix"]
    ) -> "SparseMatrix":
        """The sum of `blocks`, each with the row and the column where it starts."""
        parts = [(b.rows + row, b.columns + column, b.values) for row, column, b in blocks]
        rows, columns, values = map(jnp.concatenate, zip(*parts, strict=True))
        return cls(rows, columns, values, shape)

    @property
    def T(self) -> "SparseMatrix":
        return SparseMatrix(self.columns, self.rows, self.values, (self.shape[1], self.shape[0]))

    def __truediv__(self, divisor: ArrayLike) -> "SparseMatrix":
        return SparseMatrix(self.rows, self.columns, self.values / divisor, self.shape)

    def __matmul__(self, vector: Array) -> Array:
        terms = self.values * _take(vector, self.columns)
        return jax.ops.segment_sum(terms, self.rows, self.shape[0])

    def __rmatmul__(self, vector: Array) -> Array:
        return self.T @ vector

    def dense(self) -> Array:
        zeros = jnp.zeros(self.shape, self.values.dtype)
        return zeros.at[self.rows, self.columns].add(self.values) if zeros.size else zeros

    def between(self, start: int, stop: int) -> "SparseMatrix":
        """Those rows alone. The other entries stay, as zeros in the first."""
        inside = (self.rows >= start) & (self.rows < stop)
        rows, values = jnp.where(inside, self.rows - start, 0), jnp.where(inside, self.values, 0)
        return SparseMatrix(rows, self.columns, values, (stop - start, self.shape[1]))

    def scaled(self, left: Array, right: Array) -> "SparseMatrix":
        """With its rows multiplied by `left`, and its columns by `right`."""
        values = self.values * _take(left, self.rows) * _take(right, self.columns)
        return SparseMatrix(self.rows, self.columns, values, self.shape)

    def can_factorise(self, cheaply: bool) -> Array:
        """Whether the factor fits in memory; if `cheaply`, also whether its work is moderate."""
        options = self.shape[0], cheaply
        return on_host(verdicts, options, jnp.zeros((), jnp.float32), self._indices()) == 1

    def solve(
        self, rhs: Array, symmetric: bool = False, cheaply: bool = False, transposed: bool = False
    ) -> Array:
        """Solve with the matrix or its transpose; NaN unless it `can_factorise`.

        It must be equilibrated, and is best quasi-definite up to the signs of its rows, since
        pivots stay on the diagonal. Of a `symmetric` one, the upper triangle is read.
        """
        return on_host(
            solve_batch, (symmetric, cheaply, transposed), rhs, self._indices(), self.values
        )

    def _indices(self) -> Array:
        return jnp.stack([self.rows, self.columns], dtype=jnp.int32)


def _take(vector: Array, indices: Array) -> Array:
    return vector.at[indices].get(mode="clip") if indices.size else vector[:0]
