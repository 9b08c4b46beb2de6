"""Convex quadratic programs."""

from typing import Any, NamedTuple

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
from .._problem._results import RESULTS
from .._problem._solution import Outcome, Solution
from .._solve._formulation import AbstractFormulation
from .._solve._solve import solve_formulation
from ..operators._affine import Symmetric
from ..operators._maps import as_matrix
from ..sets import Box, Reals
from ._constraints import Constraints, as_rows
from ._mostly_zeros import sparse_if_cheaper
from ._smoothing import as_smoothing, box


class QPCertificate(NamedTuple):
    """The proof of a verdict. The parts that prove nothing are zero.

    Attributes:
        x: if `unbounded`, a ray that no constraint stops, with `P x = 0` and `q . x < 0`.
        ineq_dual, eq_dual, bound_dual: if `infeasible`, multipliers with the signs of the duals,
            for which the constraints' left sides add up to zero, and their right sides to less.
    """

    x: Array
    ineq_dual: Array
    eq_dual: Array
    bound_dual: Array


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
        certificate: the ray `x` that proves `unbounded`, or the duals that prove `infeasible`.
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
    certificate: QPCertificate | None = None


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
    P, G, A = sparse_if_cheaper(options, P, G, A)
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
    is_zero = isinstance(matrix, int | float) and not matrix
    matrix, q = as_matrix(matrix, name), as_float(q, "q")
    if q.ndim > 1 or not q.size:
        advice = " Use jax.vmap for a batch." if q.ndim > 1 else ""
        raise ValueError(f"q must be a vector with entries, but has shape {q.shape}.{advice}")
    if matrix.ndim and matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"{name} must be square, but has shape {matrix.shape}.")
    order = matrix.shape[0] if matrix.ndim else q.size
    q = fill(q, Layout.vector(order), "q", f"a row of {name}")
    if not matrix.ndim:
        places = np.c_[:order, :order][: order * (not is_zero)].astype(np.int32)
        entries = jnp.broadcast_to(matrix, len(places)), jnp.asarray(places)
        matrix = sparse.BCOO(entries, shape=(order, order))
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
        f = Symmetric(symmetric_part(self.P), self.q)  # pyright: ignore[reportArgumentType]
        return self._constraints().problem(f, self._domain(), self._box)

    def answer(self, problem: Problem, solution: Solution) -> QPSolution:
        x, lam, constraints = solution.x, solution.lam, self._constraints()
        lower, upper = self._domain().bounds(problem.dtype)
        objective, gradient = objective_and_value(problem.f, solution)
        value = gradient - _unless_failed(problem.A, solution).transpose(lam)
        held = ((value > 0) & (x - lower <= value)) | ((value < 0) & (x - upper >= value))
        duals = *constraints.duals(lam), jnp.where(held, -value, 0)

        ray, farkas = (
            proof(solution, RESULTS.unbounded, x - jnp.clip(0, lower, upper)),
            proof(solution, RESULTS.infeasible, lam),
        )
        pull = jax.lax.stop_gradient(problem.A).transpose(farkas)
        resisted = jnp.where(jnp.isfinite(jnp.where(pull > 0, upper, lower)), pull, 0)
        certificate = QPCertificate(ray, *constraints.duals(farkas), resisted)
        outcome = solution.result, solution.steps, solution.residual
        return QPSolution(*outcome, x, objective, *duals, solution.point, certificate)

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


def symmetric_part(P: Array | sparse.BCOO) -> Array | sparse.BCOO:
    if not isinstance(P, sparse.BCOO):
        return (P + P.T) / 2
    indices = jnp.concatenate([P.indices, P.indices[:, ::-1]])
    return sparse.BCOO((jnp.tile(P.data / 2, 2), indices), shape=P.shape)


def objective_and_value(f: Any, solution: Solution) -> tuple[Array, Array]:
    """The quadratic whose gradient is `f`, and that gradient, at the solution."""
    f = _unless_failed(f, solution)
    gradient = f(solution.x)
    return jnp.sum(solution.x * (gradient + f.offset)) / 2, gradient


def proof(solution: Solution, verdict: RESULTS, part: Array) -> Array:
    """The direction in which `part` of the point has run off, if the solve ended in `verdict`."""
    part = jax.lax.stop_gradient(part)
    size = _trees.magnitude(part)
    return jnp.where((solution.result == verdict) & (size > 0), part / size, 0)


def _unless_failed(part: Any, solution: Solution) -> Any:
    """A failed solve has derivative zero, and its NaN must not reach what a batch shares."""
    floats, rest = eqx.partition(part, eqx.is_inexact_array)
    return eqx.combine(_trees.frozen_unless(solution.success, floats), rest)
