"""Solvers for a `BoxForm`'s linear part plus a positive diagonal, the stiffness.

An infinite stiffness holds its entry still.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, ArrayLike, DTypeLike

from ..._jax import _trees
from ..._jax._loops import while_loop
from ..._linalg._lu import lu_solver
from ..._linalg._tiny import is_tiny, product
from ._form import BoxForm

Solver = Callable[[Array], Array]

_SPARE_ROWS = 64


class _Reduced(NamedTuple):
    """The system without `y`, which leaves each row a stiffness of its own."""

    form: BoxForm
    x_stiffness: Array
    y_compliance: Array
    row_stiffness: Array

    @classmethod
    def of(cls, form: BoxForm, stiffness: Array) -> "_Reduced":
        rigid = jnp.finfo(stiffness.dtype).eps ** -3
        x, y, lam = form.split(jnp.minimum(stiffness, rigid))
        y_compliance = 1 / (form.weights + y)
        return cls(form, x, y_compliance, 1 / (form.link**2 * y_compliance + lam))

    def solver(self, solve: Callable[[Array, Array], tuple[Array, Array]]) -> Solver:
        """A solver for the whole system, from one for `x` and `lam`."""

        def solve_whole(rhs: Array) -> Array:
            x_rhs, y_rhs, row_rhs = self.form.split(rhs)
            x, lam = solve(x_rhs, row_rhs - self.form.link * self.y_compliance * y_rhs)
            return jnp.concatenate([x, self.y_compliance * (y_rhs + self.form.link * lam), lam])

        return solve_whole


def condense(form: BoxForm, x_stiffness: Array, row_stiffness: Array) -> Array:
    """The matrix for `x`, with the rows eliminated into it."""
    rows = product(form.rows.T, row_stiffness[:, None] * form.rows)
    return form.matrix + jnp.diag(x_stiffness) + rows


def cholesky(symmetric: Array) -> Array:
    """The upper factor."""
    # Both transposes suit LAPACK's order, and save a copy each.
    return lax.linalg.cholesky(symmetric.T, symmetrize_input=False).T


def _factorise(matrix: Array, symmetric: bool) -> Solver:
    if not symmetric:
        return lu_solver(matrix)
    upper = cholesky(matrix)
    if not is_tiny(matrix):
        return functools.partial(cho_solve, (upper, False))
    # One call to LAPACK, rather than two for each solve.
    inverse = solve_triangular(upper, jnp.eye(len(upper), dtype=upper.dtype))
    return lambda rhs: inverse @ (rhs @ inverse)


def condensed(form: BoxForm, stiffness: Array) -> Solver:
    """Eliminate every row. That is quick, but the stiffer the rows, the more digits it loses."""
    reduced = _Reduced.of(form, stiffness)
    row_stiffness = reduced.row_stiffness
    solve_x = _factorise(condense(form, reduced.x_stiffness, row_stiffness), form.symmetric)

    def solve(x_rhs: Array, row_rhs: Array) -> tuple[Array, Array]:
        x = solve_x(x_rhs + (row_stiffness * row_rhs) @ form.rows)
        return x, row_stiffness * (row_rhs - form.rows @ x)

    return reduced.solver(solve)


def condensed_shift(dtype: DTypeLike) -> float:
    """The least stiffness with which `condensed` keeps about half the digits."""
    return 3 * float(jnp.finfo(dtype).eps) ** 0.5


def pivoted_shift(dtype: DTypeLike) -> float:
    """The least stiffness that rounding does not swallow in `pivoted`."""
    return 1e-13 if dtype == jnp.float64 else 5e-7


def pivoted(form: BoxForm, stiffness: Array, balance: ArrayLike = 1.0) -> Solver:
    """Keep the rows beside `x` in an LU factorisation, which is accurate however stiff they are.

    `balance` is the ratio of forces to lengths. Of very many rows, only the stiffest are kept.
    """
    reduced = _Reduced.of(form, stiffness)
    count, order = form.rows.shape
    if count > 2 * order + _SPARE_ROWS:
        kept = lax.top_k(reduced.row_stiffness, 2 * order + _SPARE_ROWS)[1]
        others = reduced.row_stiffness.at[kept].set(0)
        block = condense(form, reduced.x_stiffness, others)
    else:
        kept, others, block = slice(None), None, form.matrix + jnp.diag(reduced.x_stiffness)
    rows, compliance = form.rows[kept], jnp.diag(balance / reduced.row_stiffness[kept])
    solve_both = lu_solver(jnp.block([[block / balance, -rows.T], [rows, compliance]]))

    def solve(x_rhs: Array, row_rhs: Array) -> tuple[Array, Array]:
        if others is not None:
            x_rhs += (others * row_rhs) @ form.rows
        both = solve_both(jnp.concatenate([x_rhs / balance, row_rhs[kept]]))
        x, lam = both[:order], both[order:] * balance
        if others is not None:
            lam = (others * (row_rhs - form.rows @ x)).at[kept].set(lam)
        return x, lam

    return reduced.solver(solve)


def refine(
    solver: Solver,
    residual: Callable[[Array], Array],
    start: Array,
    pinned: Array,
    goal: ArrayLike,
    rounds: ArrayLike,
) -> tuple[Array, Array, Array]:
    """Bring an affine `residual` down to `goal` with an inexact solver, moving no pinned entry.

    Returns the point, its residual, and that residual's size away from the pinned entries.
    """

    def improve(carry: tuple) -> tuple:
        w, left, size, remaining = carry
        w = jnp.where(pinned, w, w - solver(jnp.where(pinned, 0, left)))
        left = residual(w)
        new_size = _trees.max_norm(jnp.where(pinned, 0, left))
        worthwhile = (new_size > goal) & (new_size < 0.8 * size)
        return w, left, new_size, jnp.where(worthwhile, remaining - 1, 0)

    first = start, residual(start), jnp.full((), jnp.inf, start.dtype), jnp.asarray(rounds)
    return while_loop(lambda carry: carry[3] > 0, improve, first)[:3]
