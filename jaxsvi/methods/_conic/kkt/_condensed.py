"""Eliminate every row. That is quick, but loses more digits the stiffer they are."""

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ...._linalg._dense import cholesky, cholesky_solver, diagonal_matrix
from ...._linalg._lu import LU
from ...._linalg._tiny import inverse_factor, is_tiny, outer_sum
from ._kkt import AbstractKKT, Reduced


class Condensed(AbstractKKT):
    def factors(self, system: Reduced, sure: Array) -> PyTree:
        matrix, rows = system.dense_matrix(), system.rows
        # The product of the regularisations of x and of the rows must be above the rounding.
        root = float(jnp.finfo(matrix.dtype).eps) ** 0.5
        least = root / 5 if len(rows) else 0
        weights = 1 / (system.compliance + 20 * root)
        matrix = condense(matrix, rows, system.x_diagonal + least, weights)
        if not system.form.symmetric:
            factor = LU.of(matrix)
        elif is_tiny(matrix):
            factor = inverse_factor(matrix)
        else:
            # Transposed, it is carried in LAPACK's own layout.
            factor = cholesky(matrix).T
        return factor, weights

    def substitute(
        self, system: Reduced, factors: PyTree, x_rhs: Array, row_rhs: Array, transposed: bool
    ) -> tuple[Array, Array]:
        (factor, weights), rows = factors, system.rows
        x_rhs += (weights * row_rhs) @ rows
        if isinstance(factor, LU):
            x = factor.solve_transposed(x_rhs) if transposed else factor.solve(x_rhs)
        else:
            x = (factor @ x_rhs) @ factor if is_tiny(factor) else cholesky_solver(factor.T)(x_rhs)
        return x, weights * (row_rhs - rows @ x)

    def declines(self, system: Reduced, sure: Array) -> Array:
        return sure


def condense(matrix: Array, rows: Array, x_diagonal: Array, weights: Array) -> Array:
    """The matrix for `x`, with the rows eliminated into it."""
    return matrix + diagonal_matrix(x_diagonal) + outer_sum(rows, weights[:, None] * rows)
