"""Solves by pivoted LU. On CPU, JAX's own spend longer on the pivots than on a small matrix."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ._dense import identity, lu, solve_triangular


def solve_once(columns: Array, sides: Array) -> Array:
    """Solve with the matrix whose columns are the rows of `columns`, for each row of `sides`.

    Factorised along with the matrix, the sides need no permutation and no forward substitution.
    """
    order = len(columns)
    factors = lu(jnp.concatenate([columns, sides]).T)[0]
    return solve_triangular(factors[:, :order], factors[:, order:]).T


class LU(NamedTuple):
    """The factors of a matrix whose rows are taken in the order `permutation`."""

    # Transposed, as LAPACK leaves them, so that nothing is copied.
    columns: Array
    permutation: Array

    @classmethod
    def of(cls, matrix: Array) -> "LU":
        """The rows' numbers are eliminated along with them, and L brings them back, permuted.

        Each has two digits, which are small enough to survive the rounding of float32.
        """
        order = len(matrix)
        base = math.isqrt(order) + 1
        digits = np.array(np.divmod(np.arange(order), base), matrix.dtype)
        columns, digits = jnp.split(lu(jnp.concatenate([matrix.T, digits]).T)[0].T, [order])
        digits += digits @ jnp.where(identity(order, bool, lower=True).T, columns, 0)
        high, low = jnp.round(digits).astype(jnp.int32)
        # Dependent rows can cancel a pivot exactly.
        cancelled = identity(order, bool) & (columns == 0)
        return cls(jnp.where(cancelled, jnp.finfo(matrix.dtype).eps, columns), base * high + low)

    def solve(self, rhs: Array) -> Array:
        factors = self.columns.T
        half = solve_triangular(factors, rhs[self.permutation], lower=True, unit_diagonal=True)
        return solve_triangular(factors, half)

    def solve_transposed(self, rhs: Array) -> Array:
        factors = self.columns.T
        half = solve_triangular(factors, rhs, transpose_a=True)
        answer = solve_triangular(factors, half, lower=True, unit_diagonal=True, transpose_a=True)
        return jnp.zeros_like(answer).at[self.permutation].set(answer)
