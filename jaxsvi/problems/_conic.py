"""Cone programs, in the form that SCS and CVXPY use."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.experimental import sparse
from jaxtyping import Array, Float

from .._jax._arrays import as_float
from .._jax._traced import Traced
from .._problem._problem import Point, Problem
from .._problem._results import RESULTS
from .._problem._solution import Outcome, Solution
from .._solve._formulation import AbstractFormulation
from .._solve._solve import solve_formulation
from ..methods._conic._choice import MOST_DENSE_ENTRIES
from ..operators import Diagonal
from ..operators._affine import Symmetric
from ..operators._maps import as_matrix
from ..sets import Reals
from ._cone_rows import Cones, triangle_size
from ._mostly_zeros import sparse_if_cheaper
from ._quadratic import as_operator, objective_and_value, proof, symmetric_part


class ConicCertificate(NamedTuple):
    """The proof of a verdict. A part that proves nothing is zero; the other's largest entry is one.

    Attributes:
        x: if `unbounded`, a ray with `P x = 0`, `-A x` in the cones and `q . x < 0`.
        dual: if `infeasible`, a point of the dual cones with `A.T dual = 0` and `b . dual < 0`.
    """

    x: Float[Array, " n"]
    dual: Float[Array, " m"]


class ConicSolution(Outcome):
    """The answer of `solve_conic`.

    Attributes:
        x: the minimiser.
        objective: `x . P x / 2 + q . x`.
        slack: `b - A x`, in the cones.
        dual: in the dual cones, with `P x + q + A.T dual = 0` and `slack . dual = 0`.
        certificate: the ray `x` that proves `unbounded`, or the `dual` that proves `infeasible`.
        point: the solver's own variables, from which `init` starts.
        success, result, steps, residual: as in `Solution`.

    >>> answer = solve_conic(None, [1.0], [[-1.0]], [-2.0], {"l": 1})
    >>> round(float(answer.objective), 4), answer.dual.round(4).tolist()
    (2.0, [1.0])
    """

    x: Float[Array, " n"]
    objective: Float[Array, ""]
    slack: Float[Array, " m"]
    dual: Float[Array, " m"]
    certificate: ConicCertificate
    point: Point


def solve_conic(P: Any, q: Any, A: Any, b: Any, cones: Any, **options: Any) -> ConicSolution:
    """Minimise `x . P x / 2 + q . x` subject to `A x + s = b`, with `s` in the cones.

    The answer is differentiable in `P`, `q`, `A` and `b`.

    Args:
        P: a semidefinite matrix, dense or sparse; a scalar; or `None`. Only its symmetric part
            matters, so give both triangles.
        q, b: vectors. An entry of `b` in a nonnegative cone may be infinite.
        A: a dense or sparse matrix.
        cones: SCS's dict, whose keys take up the rows in this order. `z` and `l` count the zero
            and the nonnegative rows. `q` and `s` list the sizes of second-order cones and the
            orders of semidefinite ones, which are lower triangles by columns, times the root of
            two off the diagonal. `ep` and `ed` count exponential cones and their duals. `p` lists
            the exponents of power cones, negative for their duals.
        options: the keywords of `solve`.

    B. O'Donoghue, Operator splitting for a homogeneous embedding of the linear complementarity
    problem, SIAM J. Optim. 31 (2021) 1999.

    >>> A, b = [[0, 0], [-1, 0], [0, -1]], [5, 0, 0]
    >>> solve_conic(None, [3, 4], A, b, {"q": [3]}).x.round(4).tolist()
    [-3.0, -4.0]
    """
    P, A = sparse_if_cheaper(options, P, A)
    return solve_formulation(ConeProgram.of(P, q, A, b, Cones.of(cones)), **options)


class ConeProgram(AbstractFormulation[ConicSolution]):
    P: Array | sparse.BCOO
    q: Array
    A: Array | sparse.BCOO
    b: Array
    cones: Cones = eqx.field(static=True)
    # Added to the objective's gradient.
    operator: Traced | None = None

    @classmethod
    def of(
        cls, P: Any, q: Any, A: Any, b: Any, cones: Cones, operator: Traced | None = None
    ) -> "ConeProgram":
        P, q = as_operator(0.0 if P is None else P, q, "P")
        A = as_matrix(np.zeros((0, q.size), bool) if A is None else A, "A")
        b = as_float(np.zeros(0, bool) if b is None else b, "b")
        if A.ndim != 2 or A.shape[1] != q.size:
            raise ValueError(f"A has shape {A.shape}, but q has {q.size} entries.")
        if b.shape != A.shape[:1]:
            raise ValueError(f"b has shape {b.shape}, but A has {A.shape[0]} rows.")
        if cones.rows != b.size:
            raise ValueError(f"cones take up {cones.rows} rows, but A has {b.size}.")
        order = max(cones.s, default=0)
        if (size := triangle_size(order)) * min(size, max(q.size, 20)) > MOST_DENSE_ENTRIES:
            raise ValueError(
                f"cones['s'] has a block of order {order}, which with {q.size} variables is too "
                f"large for memory: its rows times the variables may be {MOST_DENSE_ENTRIES:.0e}."
            )
        return cls(P, q, A, b, cones, operator)

    def problem(self) -> Problem:
        unbounded = self._is_unbounded()
        A, b = map(self.cones.standard, (self.A, jnp.where(unbounded, 0, self.b)))
        f = self._gradient() if self.operator is None else _Sum(self._gradient(), self.operator)
        return Problem(f, Reals(self.q.size), Diagonal(0.0), self.cones.domain(unbounded), A, 1, b)

    def answer(self, problem: Problem, solution: Solution) -> ConicSolution:
        x, y, lam = solution.point
        objective = objective_and_value(self._gradient(), solution)[0]
        slack = jnp.where(self._is_unbounded(), jnp.inf, self.cones.slack(y))
        # Unlike negation, this gives no negative zeros.
        dual = self.cones.dual(0 - lam)
        certificate = ConicCertificate(
            proof(solution, RESULTS.unbounded, x), proof(solution, RESULTS.infeasible, dual)
        )
        outcome = solution.result, solution.steps, solution.residual
        return ConicSolution(*outcome, x, objective, slack, dual, certificate, solution.point)

    def entry_name(self, block: str, index: tuple[int, ...]) -> str:
        if block == "x":
            return super().entry_name(block, index)
        return f"row {self.cones.source(index[0])} of A"

    def _gradient(self) -> Symmetric:
        return Symmetric(symmetric_part(self.P), self.q)  # pyright: ignore[reportArgumentType]

    def _is_unbounded(self) -> Array:
        row = np.arange(self.b.size) - self.cones.z
        return (self.b == jnp.inf) & (row >= 0) & (row < self.cones.l)


class _Sum(eqx.Module):
    gradient: Symmetric
    operator: Traced

    def __call__(self, x: Array) -> Array:
        return self.gradient(x) + self.operator(x)
