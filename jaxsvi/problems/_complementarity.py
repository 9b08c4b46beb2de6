"""Monotone linear complementarity problems."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax.experimental import sparse
from jaxtyping import Array

from .._jax._meshes import sharded_by_compiler
from .._problem._problem import Point, Problem
from .._problem._solution import Solution
from .._solve._solve import as_settings, as_start, solve
from ..operators import Affine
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
    M, q = as_operator(M, q, "M")
    init = as_start(options.pop("init", None))
    return _solve_lcp(M, q, as_smoothing(smoothing), init, as_settings(**options))


@eqx.filter_jit
@sharded_by_compiler
def _solve_lcp(
    M: Array | sparse.BCOO,
    q: Array,
    smoothing: Array | None,
    init: Point | None,
    options: dict[str, Any],
) -> Solution:
    orthant = box(jnp.zeros_like(q), jnp.inf, smoothing)
    return solve(Problem(Affine(M, q), orthant), init=init, **options)
