"""The one table from a problem's structure to its default method and its derivative's system."""

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Array

from .._jax import _trees
from .._problem._problem import Point, Problem
from ..penalties._penalty import has_penalty
from ._boxes._active_set import ActiveSet
from ._boxes._derivative import ActiveSetSystem
from ._boxes._form import BoxForm, is_boxed, is_symmetric
from ._boxes._interior_point import InteriorPoint
from ._boxes._projected import ProjectedSteps
from ._chain import Chain
from ._general._dense import DenseSystem
from ._general._matrix_free import MatrixFreeSystem
from ._general._proximal_newton import ProximalNewton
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


class Structure(NamedTuple):
    """How a kind of problem is solved by default, and how its solution is differentiated."""

    method: AbstractMethod
    system: Callable[[Problem, Point, Array], AbstractSystem]


def structure_of(problem: Problem) -> Structure:
    """The first row that fits. A subclass of `Problem` may bring its own, as traffic's does."""
    if own := getattr(problem, "_structure", None):
        return own
    dense, affine = DenseSystem.applies(problem), BoxForm.is_stored(problem)
    general = DenseSystem if dense else MatrixFreeSystem
    boxed = dense and is_boxed(problem)
    small = _trees.size(problem.zeros()) <= _LARGEST_FACTORISED_FIRST
    wide = boxed and not (small or _trees.size(problem.b) or is_symmetric(problem))
    thresholded = has_penalty(problem.X) and problem.X.separable and not _trees.size(problem.b)
    on_support = (
        MatrixFreeSystem if _trees.size(problem.zeros()) > _LARGEST_PENALISED_DENSE else general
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
