"""Monotone linear complementarity problems."""

from typing import Any

import jax.numpy as jnp
from jax.experimental import sparse
from jaxtyping import Array

from .._problem._problem import Problem
from .._problem._results import RESULTS, name_of
from .._problem._solution import Solution
from .._solve._formulation import AbstractFormulation
from .._solve._solve import solve_formulation
from ..operators import Affine
from ._mostly_zeros import sparse_if_cheaper
from ._quadratic import as_operator
from ._smoothing import as_smoothing, box


def solve_lcp(M: Any, q: Any, *, smoothing: Any = None, **options: Any) -> Solution:
    """Find `x >= 0` with `M x + q >= 0` and `x . (M x + q) = 0`.

    The answer is differentiable in `M` and `q`. A problem with no solution ends as `unbounded`.

    Args:
        M: a dense or sparse matrix with `M + M.T` semidefinite. It need not be symmetric.
        q: a vector.
        smoothing: as in `solve_qp`.
        options: the keywords of `solve`.

    R. W. Cottle, J.-S. Pang and R. E. Stone, The Linear Complementarity Problem, 1992.

    >>> solve_lcp([[1, 2], [-2, 1]], [-1, 3]).x.round(4).tolist()
    [1.0, 0.0]
    """
    M, q = as_operator(sparse_if_cheaper(options, M)[0], q, "M")
    return solve_formulation(_Complementarity(M, q, as_smoothing(smoothing)), **options)


class _Complementarity(AbstractFormulation[Solution]):
    M: Array | sparse.BCOO
    q: Array
    smoothing: Array | None

    def problem(self) -> Problem:
        return Problem(Affine(self.M, self.q), box(jnp.zeros_like(self.q), jnp.inf, self.smoothing))

    def answer(self, problem: Problem, solution: Solution) -> Solution:
        return solution

    def message(self, result: RESULTS) -> str:
        if name_of(result) != "not_monotone":
            return RESULTS[result]
        return (
            f"{RESULTS[result]} Or try solve_vi(lambda x: M @ x + q, sets.Orthant(len(q))), which "
            "solves many problems that are not monotone."
        )
