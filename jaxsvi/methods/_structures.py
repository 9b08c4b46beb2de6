"""The one table from a problem's structure to its default method and its derivative's system."""

import functools
from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Array

from .._jax import _trees
from .._problem._linear_algebra import is_callable
from .._problem._problem import Point, Problem
from ..operators._affine import Symmetric
from ..penalties._penalty import has_penalty
from ._boxes._active_set import ActiveSet
from ._boxes._derivative import ActiveSetSystem, SparseActiveSetSystem
from ._boxes._form import BoxForm, is_boxed, is_symmetric
from ._boxes._interior_point import DenseInteriorPoint, InteriorPoint, ThriftyInteriorPoint
from ._boxes._projected import ProjectedSteps
from ._boxes._sparse_form import SparseBoxForm
from ._chain import Chain
from ._general._dense import DenseSystem
from ._general._matrix_free import MatrixFreeSystem
from ._general._proximal_newton import ProximalNewton, QuickNewton
from ._general._sparse import SparseSystem
from ._method import AbstractMethod
from ._semidefinite._accelerated import AcceleratedSplitting
from ._semidefinite._derivative import CorrelationSystem, SplittingSystem
from ._semidefinite._dual_newton import DualNewton
from ._semidefinite._newton_finish import NewtonSplitting
from ._system import AbstractSystem

# Past this many unknowns, a hundred products cost less than a few factorisations.
_LARGEST_FACTORISED_FIRST = 256
# Off an L1 penalty's support the derivative's matrix is the identity, so products soon beat an LU.
_LARGEST_PENALISED_DENSE = 800
# A dense matrix of this order takes 3 GB.
_LARGEST_DENSE = 20_000


class Structure(NamedTuple):
    """How a kind of problem is solved by default, and how its solution is differentiated."""

    method: AbstractMethod
    system: Callable[[Problem, Point, Array], AbstractSystem]


def structure_of(problem: Problem) -> Structure:
    """The first row that fits. A subclass of `Problem` may bring its own, as traffic's does."""
    if own := getattr(problem, "_structure", None):
        return own
    if SparseBoxForm.suits(problem) and (row := _sparse_structure(problem)):
        return row
    dense, affine = DenseSystem.applies(problem), BoxForm.is_stored(problem)
    general = DenseSystem if dense else MatrixFreeSystem
    boxed = dense and is_boxed(problem)
    small = _trees.size(problem.zeros()) <= _LARGEST_FACTORISED_FIRST
    wide = boxed and not (small or _trees.size(problem.b) or is_symmetric(problem))
    thresholded = has_penalty(problem.X) and problem.X.separable and not _trees.size(problem.b)
    on_support = (
        MatrixFreeSystem if _trees.size(problem.zeros()) > _LARGEST_PENALISED_DENSE else general
    )
    size = _trees.size(problem.zeros())
    if problem._linear_algebra.solver == "dense" and size > _LARGEST_DENSE:
        raise ValueError(
            f"linear_solver='dense' takes at most {_LARGEST_DENSE} variables and multipliers, but "
            f"the problem has {size}."
        )
    table = (
        (DualNewton.applies(problem), DualNewton(), CorrelationSystem),
        (NewtonSplitting.applies(problem), NewtonSplitting(), SplittingSystem),
        (AcceleratedSplitting.applies(problem), AcceleratedSplitting(), general),
        (affine and wide, Chain(ProjectedSteps(), ActiveSet(), InteriorPoint()), ActiveSetSystem),
        (affine, Chain(ActiveSet(), InteriorPoint()), ActiveSetSystem),
        (wide, Chain(ProjectedSteps(), ActiveSet(), ProximalNewton()), general),
        (boxed and small, Chain(ActiveSet(), ProximalNewton()), general),
        (thresholded, Chain(ProjectedSteps(), ProximalNewton()), on_support),
        (True, ProximalNewton(), general),
    )
    return next(Structure(method, system) for fits, method, system in table if fits)


def _sparse_structure(problem: Problem) -> Structure | None:
    """The rows for sparse problems. Only at run time is it known whether the factor fits."""
    asked, stored = problem._linear_algebra.solver, not any(map(is_callable, problem._parts))

    def or_else(otherwise: Callable[..., AbstractSystem] | None) -> Callable[..., AbstractSystem]:
        return functools.partial(SparseActiveSetSystem, otherwise=otherwise)

    if lack := SparseBoxForm.lacks(problem):
        raise ValueError(f"linear_solver='sparse' needs {lack}.")
    first = ThriftyInteriorPoint()
    table = (
        (asked, InteriorPoint(), or_else(None) if stored else SparseSystem),
        (BoxForm.is_stored(problem), Chain(first, DenseInteriorPoint()), or_else(ActiveSetSystem)),
        (DenseSystem.applies(problem), None, None),
        (
            isinstance(problem.f, Symmetric),
            Chain(first, ProximalNewton()),
            or_else(MatrixFreeSystem),
        ),
        (True, Chain(QuickNewton(), first, ProximalNewton()), SparseSystem),
    )
    method, system = next(row[1:] for row in table if row[0])
    return None if method is None or system is None else Structure(method, system)


def wants_patterns(problem: Problem) -> bool:
    """Whether it would help to know where the Jacobians of the problem's callables are sparse."""
    solver = problem._linear_algebra.solver
    return is_boxed(problem) and solver != "matrix_free" and not DenseSystem.applies(problem)
