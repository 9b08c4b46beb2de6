"""Convex quadratic programs."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import sparse
from jaxtyping import Array

from .._jax import _trees
from .._jax._arrays import as_float, common_dtype, fill
from .._jax._trees import Layout
from .._problem._problem import Point, Problem
from .._problem._solution import Outcome, Solution
from .._solve._formulation import AbstractFormulation
from .._solve._solve import solve_formulation
from ..operators._affine import Symmetric
from ..operators._maps import as_matrix
from ..sets import Box, Reals
from ._constraints import Constraints, as_rows
from ._smoothing import as_smoothing, box


class QPSolution(Outcome):
    """The answer of `solve_qp`.

    The duals satisfy `P x + q + G.T ineq_dual + A.T eq_dual + bound_dual = 0`.

    Attributes:
        x: the minimiser.
        objective: `x . P x / 2 + q . x`.
        ineq_dual: non-negative, with an entry for each row of `G`.
        eq_dual: an entry for each row of `A`.
        bound_dual: negative where `lb` binds, positive where `ub` does, and zero elsewhere.
        point: the solver's own variables, from which `init` starts.
        success, result, steps, residual: as in `Solution`.

    >>> answer = solve_qp([[2, 0], [0, 2]], [-2, -4], G=[1, 1], h=2)
    >>> round(float(answer.objective), 4), answer.ineq_dual.round(4).tolist()
    (-4.5, [1.0])
    """

    x: Array
    objective: Array
    ineq_dual: Array
    eq_dual: Array
    bound_dual: Array
    point: Point


def solve_qp(
    P: Any,
    q: Any,
    G: Any = None,
    h: Any = None,
    A: Any = None,
    b: Any = None,
    lb: Any = None,
    ub: Any = None,
    *,
    smoothing: Any = None,
    **options: Any,
) -> QPSolution:
    """Minimise `x . P x / 2 + q . x` subject to `G x <= h`, `A x = b` and `lb <= x <= ub`.

    The answer is differentiable in all eight arrays.

    Args:
        P: a semidefinite matrix, dense or sparse, or a scalar (that multiple of the identity; 0
            for a linear program). Only its symmetric part matters.
        q: a vector.
        G, A: dense or sparse matrices. A 1-D array is one row.
        h, b, lb, ub: vectors or scalars. Entries of `h`, `lb` and `ub` may be infinite.
        smoothing: if positive, differentiate as if each slack times its dual were this number
            rather than zero, which gives a linear program a useful gradient. The answer itself
            stays exact.
        options: the keywords of `solve`.

    B. Amos and J. Z. Kolter, OptNet: differentiable optimization as a layer in neural networks,
    ICML 2017.

    >>> answer = solve_qp([[2, 0], [0, 2]], [-2, -4], G=[1, 1], h=2)
    >>> answer.x.round(4).tolist(), answer.ineq_dual.round(4).tolist()
    ([0.5, 1.5], [1.0])
    """
    P, q = as_operator(P, q, "P")
    h, b, lb, ub = (
        None if value is None else as_float(value, name)
        for value, name in ((h, "h"), (b, "b"), (lb, "lb"), (ub, "ub"))
    )
    origin = np.zeros(q.shape, common_dtype((P, q, h, b, lb, ub)))
    G, A = as_rows(G, origin, "G"), as_rows(A, origin, "A")
    return solve_formulation(_Program(P, q, G, h, A, b, lb, ub, as_smoothing(smoothing)), **options)


def as_operator(matrix: Any, q: Any, name: str) -> tuple[Array | sparse.BCOO, Array]:
    """A square matrix and a vector of its order, from what the user gave."""
    matrix, q = as_matrix(matrix, name), as_float(q, "q")
    if q.ndim > 1 or not q.size:
        advice = " Use jax.vmap for a batch." if q.ndim > 1 else ""
        raise ValueError(f"q must be a vector with entries, but has shape {q.shape}.{advice}")
    if matrix.ndim and matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"{name} must be square, but has shape {matrix.shape}.")
    order = matrix.shape[0] if matrix.ndim else q.size
    q = fill(q, Layout.vector(order), "q", f"a row of {name}")
    if not matrix.ndim:
        diagonal = jnp.stack([jnp.arange(order)] * 2, axis=1)
        matrix = sparse.BCOO((jnp.broadcast_to(matrix, order), diagonal), shape=(order, order))
    return matrix, q


class _Program(AbstractFormulation[QPSolution]):
    P: Array | sparse.BCOO
    q: Array
    G: Any
    h: Array | None
    A: Any
    b: Array | None
    lb: Array | None
    ub: Array | None
    smoothing: Array | None

    def problem(self) -> Problem:
        f = Symmetric(_symmetric_part(self.P), self.q)  # pyright: ignore[reportArgumentType]
        return self._constraints().problem(f, self._domain(), self._box)

    def answer(self, problem: Problem, solution: Solution) -> QPSolution:
        objective, bound_dual = _objective_and_bound_dual(problem, self._domain(), solution)
        duals = *self._constraints().duals(solution.lam), bound_dual
        outcome = solution.result, solution.steps, solution.residual
        return QPSolution(*outcome, solution.x, objective, *duals, solution.point)

    def entry_name(self, block: str, index: tuple[int, ...]) -> str:
        if block == "x":
            return super().entry_name(block, index)
        return jax.eval_shape(self._constraints).row_name(index[0])

    def _box(self, lower: Array, upper: Array) -> Box:
        return box(lower, upper, self.smoothing)

    def _domain(self) -> Box | Reals:
        if self.lb is None and self.ub is None:
            return Reals(self.q.size)
        lower, upper = (
            fill(as_float(default if bound is None else bound, name), Layout.of(self.q), name, "q")
            for bound, default, name in ((self.lb, -jnp.inf, "lb"), (self.ub, jnp.inf, "ub"))
        )
        return self._box(lower, upper)

    def _constraints(self) -> Constraints:
        return Constraints(self._domain(), self.G, self.h, self.A, self.b, set_name="q")


def _symmetric_part(P: Array | sparse.BCOO) -> Array | sparse.BCOO:
    if not isinstance(P, sparse.BCOO):
        return (P + P.T) / 2
    indices = jnp.concatenate([P.indices, P.indices[:, ::-1]])
    return sparse.BCOO((jnp.tile(P.data / 2, 2), indices), shape=P.shape)


def _objective_and_bound_dual(
    problem: Problem, X: Box | Reals, solution: Solution
) -> tuple[Array, Array]:
    # A failed solve has derivative zero, and its NaN must not reach what it shares with a batch.
    floats, rest = eqx.partition((problem.f, problem.A), eqx.is_inexact_array)
    f, A = eqx.combine(_trees.frozen_unless(solution.success, floats), rest)
    x, (lower, upper) = solution.x, X.bounds(problem.dtype)
    gradient = f(x)
    value = gradient - A.transpose(solution.lam)
    held = ((value > 0) & (x - lower <= value)) | ((value < 0) & (x - upper >= value))
    return jnp.sum(x * (gradient + f.offset)) / 2, jnp.where(held, -value, 0)
