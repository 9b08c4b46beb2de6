"""Keep the rows beside `x` in an LU factorisation, which is accurate however stiff they are."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, DTypeLike, PyTree

from ...._linalg._dense import diagonal_matrix
from ...._linalg._lu import LU
from ._condensed import condense
from ._kkt import AbstractKKT, Reduced

# Of very many rows, it keeps twice as many as there are variables, and these.
_SPARE_ROWS = 64


class Pivoted(AbstractKKT):
    def factors(self, system: Reduced, sure: Array) -> PyTree:
        matrix, rows = system.dense_matrix(), system.rows
        most = 2 * len(matrix) + _SPARE_ROWS
        x_diagonal, compliance, others = system.x_diagonal, system.compliance, None
        if len(rows) > most:
            kept = lax.top_k(-compliance, most)[1]
            others = kept, (1 / compliance).at[kept].set(0)
            block = condense(matrix, rows, x_diagonal, others[1])
            rows, compliance = rows[kept], compliance[kept]
        else:
            block = matrix + diagonal_matrix(x_diagonal)
        # By columns, as LAPACK wants it.
        block = block if system.form.symmetric else block.T
        return LU.of(jnp.block([[block, rows.T], [rows, -diagonal_matrix(compliance)]]).T), others

    def row_regularisation(self, dtype: DTypeLike) -> float:
        return float(jnp.finfo(dtype).eps) ** 0.5

    def substitute(
        self, system: Reduced, factors: PyTree, x_rhs: Array, row_rhs: Array, transposed: bool
    ) -> tuple[Array, Array]:
        factor, others = factors
        solve = (
            factor.solve_transposed if transposed and not system.form.symmetric else factor.solve
        )
        if others is None:
            both = solve(jnp.concatenate([x_rhs, row_rhs]))
            return both[: len(x_rhs)], -both[len(x_rhs) :]
        (kept, weights), rows = others, system.rows
        both = solve(jnp.concatenate([x_rhs + (weights * row_rhs) @ rows, row_rhs[kept]]))
        x = both[: len(x_rhs)]
        return x, (weights * (row_rhs - rows @ x)).at[kept].set(-both[len(x_rhs) :])
