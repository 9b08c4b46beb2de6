"""Variational inequalities under linear constraints."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._problem._problem import Point, Problem
from .._problem._solution import Outcome, Solution
from .._solve._formulation import AbstractFormulation
from .._solve._solve import solve_formulation
from ..sets import AbstractSet
from ._constraints import Constraints


class Equilibrium(Outcome):
    """The answer of `solve_vi` and `nash`. It can serve as `init` for a similar problem.

    Attributes:
        x: the solution, or the last iterate of a failed solve.
        ineq_dual: the prices of `G x <= h`, none of them negative.
        eq_dual: the multipliers of `A x = b`.
        point: the solution of the `Problem` that was solved.
        success, result, steps, residual: as in `Solution`.
    """

    x: PyTree
    ineq_dual: PyTree
    eq_dual: PyTree
    point: Point


def solve_vi(
    F: Callable[[Any], Any],
    X: AbstractSet,
    G: Any = None,
    h: Any = None,
    A: Any = None,
    b: Any = None,
    **options: Any,
) -> Equilibrium:
    """Find `x` in C = {x in X: G x <= h, A x = b} with `(u - x) . F(x) >= 0` for all `u` in C.

    At the solution, `-(F(x) + G.T ineq_dual + A.T eq_dual)` is normal to `X`. All three are
    differentiable in the constraints, the set's parameters and whatever `F` closes over.

    Args:
        F: a monotone operator, symmetric or not: a JAX callable or one of `jaxsvi.operators`.
            It is only evaluated on `X`, and may be infinite on the boundary.
        X: a set from `jaxsvi.sets`.
        G, A: dense or sparse matrices, which act on `x` flattened, or linear callables.
        h, b: their right-hand sides.
        **options: the keywords of `solve`.

    >>> from jaxsvi import sets
    >>> F = lambda x: jnp.array([[1.0, 1.0], [-1.0, 1.0]]) @ x - jnp.array([3.0, 2.0])
    >>> found = solve_vi(F, sets.Orthant(2), G=[[1, 1]], h=[2])
    >>> found.x.round(3).tolist(), found.ineq_dual.round(3).tolist()
    ([0.5, 1.5], [1.0])

    Facchinei and Pang, "Finite-Dimensional Variational Inequalities and Complementarity
    Problems", Springer (2003).
    """
    if not callable(F):
        raise TypeError(
            f"F must be callable, but is a {type(F).__name__}. "
            "For a matrix, use operators.Affine(matrix, offset)."
        )
    if not isinstance(X, AbstractSet):
        raise TypeError(f"X must be a set from jaxsvi.sets, but is {X!r}.")
    return solve_constrained(F, X, Constraints(X, G, h, A, b), options)


def solve_constrained(
    F: Callable[[Any], Any], X: AbstractSet, constraints: Constraints, options: dict[str, Any]
) -> Equilibrium:
    return solve_formulation(_Constrained(constraints.problem(F, X), constraints), **options)


class _Constrained(AbstractFormulation[Equilibrium]):
    given: Problem
    constraints: Constraints

    def __init__(self, given: Problem, constraints: Constraints) -> None:
        # The problem holds the maps, and their callables are not pytrees.
        self.given, self.constraints = given, eqx.tree_at(lambda c: c.maps, constraints, [])

    @property
    def dtype(self) -> np.dtype:
        return self.given.dtype

    def problem(self) -> Problem:
        return self.given

    def answer(self, problem: Problem, solution: Solution) -> Equilibrium:
        prices, eq_dual = self.constraints.duals(solution.lam)
        # The price of a slack constraint is zero only to the tolerance, and of either sign.
        prices = jax.tree.map(lambda price: jnp.where(price <= 0, 0, price), prices)
        outcome = solution.result, solution.steps, solution.residual
        return Equilibrium(*outcome, solution.x, prices, eq_dual, solution.point)

    def entry_name(self, block: str, index: tuple[int, ...]) -> str:
        is_row = block in ("y", "lam")
        return self.constraints.row_name(index[0]) if is_row else super().entry_name(block, index)
