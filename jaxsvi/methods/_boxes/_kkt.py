"""Solvers for a `BoxForm`'s linear part plus a positive diagonal.

An infinite entry of the diagonal holds its variable still.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, DTypeLike

from ..._linalg._dense import cholesky, cholesky_solver, solve_triangular
from ..._linalg._lu import LU
from ..._linalg._tiny import is_tiny, product
from ._form import BoxForm
from ._sparse_form import SparseBoxForm

Solver = Callable[[Array], Array]

# Of very many rows, `pivoted` keeps twice as many as there are variables, and these.
_SPARE_ROWS = 64


class _Reduced(NamedTuple):
    """The system without `y`, which leaves each row a weight of its own."""

    form: BoxForm
    x_diagonal: Array
    y_inverse: Array
    row_weights: Array

    @classmethod
    def of(cls, form: BoxForm, diagonal: Array) -> "_Reduced":
        x, y, lam = form.split(jnp.minimum(diagonal, jnp.finfo(diagonal.dtype).eps ** -3))
        y_inverse = 1 / (form.weights + y)
        return cls(form, x, y_inverse, 1 / (form.slack**2 * y_inverse + lam))

    def solver(self, solve: Callable[[Array, Array], tuple[Array, Array]]) -> Solver:
        """A solver for the whole system, from one for `x` and `lam`."""

        def solve_whole(rhs: Array) -> Array:
            x_rhs, y_rhs, row_rhs = self.form.split(rhs)
            x, lam = solve(x_rhs, row_rhs - self.form.slack * self.y_inverse * y_rhs)
            return jnp.concatenate([x, self.y_inverse * (y_rhs + self.form.slack * lam), lam])

        return solve_whole


def condense(form: BoxForm, x_diagonal: Array, row_weights: Array) -> Array:
    """The matrix for `x`, with the rows eliminated into it."""
    rows = product(form.rows.T, row_weights[:, None] * form.rows)
    return form.matrix + jnp.diag(x_diagonal) + rows


def _factorise(matrix: Array, symmetric: bool) -> Solver:
    if not symmetric:
        return LU.of(matrix).solve
    lower = cholesky(matrix)
    if is_tiny(matrix):
        # One call to LAPACK, rather than two for each solve.
        inverse = solve_triangular(lower, jnp.eye(len(lower), dtype=lower.dtype), lower=True)
        return lambda rhs: (inverse @ rhs) @ inverse
    return cholesky_solver(lower)


def condensed(form: BoxForm, diagonal: Array) -> Solver:
    """Eliminate every row. That is quick, but loses more digits the larger their weights."""
    reduced = _Reduced.of(form, diagonal)
    row_weights = reduced.row_weights
    solve_x = _factorise(condense(form, reduced.x_diagonal, row_weights), form.symmetric)

    def solve(x_rhs: Array, row_rhs: Array) -> tuple[Array, Array]:
        x = solve_x(x_rhs + (row_weights * row_rhs) @ form.rows)
        return x, row_weights * (row_rhs - form.rows @ x)

    return reduced.solver(solve)


def condensed_regularisation(form: BoxForm) -> Array:
    """The least diagonal that rounding does not swallow in `condensed`.

    The product of its entries for `x` and for `lam` must be above the machine epsilon.
    """
    dtype = form.offset.dtype
    if not len(form.rows):
        return jnp.full_like(form.offset, pivoted_regularisation(dtype))
    root = float(jnp.finfo(dtype).eps) ** 0.5
    return form.by_block(root / 5, 20 * root).astype(dtype)


def pivoted_regularisation(dtype: DTypeLike) -> float:
    """The same for `pivoted`."""
    return 1e-13 if dtype == jnp.float64 else 5e-7


def pivoted(form: BoxForm, diagonal: Array, balance: ArrayLike = 1.0) -> Solver:
    """Keep the rows beside `x` in an LU factorisation, which is accurate whatever their weights.

    `balance` is the ratio of the dual variables' size to the primal ones'.
    """
    reduced = _Reduced.of(form, diagonal)
    count, order = form.rows.shape
    if count > 2 * order + _SPARE_ROWS:
        kept = lax.top_k(reduced.row_weights, 2 * order + _SPARE_ROWS)[1]
        others = reduced.row_weights.at[kept].set(0)
        block = condense(form, reduced.x_diagonal, others)
    else:
        kept, others, block = slice(None), None, form.matrix + jnp.diag(reduced.x_diagonal)
    rows, corner = form.rows[kept], jnp.diag(balance / reduced.row_weights[kept])
    factors = LU.of(jnp.block([[block / balance, -rows.T], [rows, corner]]))

    def solve(x_rhs: Array, row_rhs: Array) -> tuple[Array, Array]:
        if others is not None:
            x_rhs += (others * row_rhs) @ form.rows
        both = factors.solve(jnp.concatenate([x_rhs / balance, row_rhs[kept]]))
        x, lam = both[:order], both[order:] * balance
        if others is not None:
            lam = (others * (row_rhs - form.rows @ x)).at[kept].set(lam)
        return x, lam

    return reduced.solver(solve)


def sparse_regularisation(dtype: DTypeLike) -> float:
    """The same for `sparse`, which works in float64 and adds more where a pivot needs it."""
    return 1e-18 if dtype == jnp.float64 else pivoted_regularisation(dtype)


def sparse(form: SparseBoxForm, diagonal: Array, cheaply: bool) -> Solver:
    """Keep the rows beside `x` in a sparse factorisation. It gives NaN unless `can_factorise`."""
    reduced = _Reduced.of(form, diagonal)
    matrix = form.kkt(reduced.x_diagonal, 1 / reduced.row_weights)

    def solve(x_rhs: Array, row_rhs: Array) -> tuple[Array, Array]:
        both = matrix.solve(jnp.concatenate([x_rhs, row_rhs]), form.symmetric, cheaply)
        return both[: len(x_rhs)], -both[len(x_rhs) :]

    return reduced.solver(solve)
