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
from ._boxes._projected import PreconditionedSteps, ProjectedSteps
from ._boxes._sparse_form import SparseBoxForm
from ._chain import Chain
from ._general._dense import DenseSystem
from ._general._jacobian import Space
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
    size, solver = _trees.size(problem.zeros()), problem._linear_algebra.solver
    sparse, dense = SparseBoxForm.suits(problem), Space(problem).dense
    if sparse and (lack := SparseBoxForm.lacks(problem)):
        raise ValueError(f"linear_solver='sparse' needs {lack}.")
    if solver == "dense" and size > _LARGEST_DENSE:
        raise ValueError(
            f"linear_solver='dense' takes at most {_LARGEST_DENSE} variables and multipliers, but "
            f"the problem has {size}."
        )

    affine, boxed = BoxForm.is_stored(problem), dense and is_boxed(problem)
    small, uncoupled = size <= _LARGEST_FACTORISED_FIRST, not _trees.size(problem.b)
    wide = boxed and uncoupled and not (small or is_symmetric(problem))
    thresholded = uncoupled and has_penalty(problem.X) and problem.X.separable
    large, program = sparse and not dense, isinstance(problem.f, Symmetric)
    general = DenseSystem if dense else MatrixFreeSystem
    on_support = MatrixFreeSystem if size > _LARGEST_PENALISED_DENSE else general
    on_request = SparseSystem if any(map(is_callable, problem._parts)) else _sparse_or(None)

    # Only at run time is it known whether a sparse factor fits. If not, `thrifty` hands over.
    interior, thrifty, newton = InteriorPoint(), ThriftyInteriorPoint(), ProximalNewton()
    steps = ProjectedSteps(), PreconditionedSteps()
    table = (
        (solver == "sparse", interior, on_request),
        (sparse and affine, Chain(thrifty, DenseInteriorPoint()), _sparse_or(ActiveSetSystem)),
        (large and program, Chain(thrifty, newton), _sparse_or(MatrixFreeSystem)),
        (large, Chain(QuickNewton(), thrifty, newton), SparseSystem),
        (DualNewton.applies(problem), DualNewton(), CorrelationSystem),
        (NewtonSplitting.applies(problem), NewtonSplitting(), SplittingSystem),
        (AcceleratedSplitting.applies(problem), AcceleratedSplitting(), general),
        (affine and wide, Chain(*steps, ActiveSet(), interior), ActiveSetSystem),
        (affine, Chain(ActiveSet(), interior), ActiveSetSystem),
        (wide, Chain(*steps, ActiveSet(), newton), general),
        (boxed and small, Chain(ActiveSet(), newton), general),
        (thresholded, Chain(ProjectedSteps(), newton), on_support),
        (True, newton, general),
    )
    return next(Structure(method, system) for fits, method, system in table if fits)


def _sparse_or(otherwise: Callable[..., AbstractSystem] | None) -> Callable[..., AbstractSystem]:
    return functools.partial(SparseActiveSetSystem, otherwise=otherwise)


def wants_patterns(problem: Problem) -> bool:
    """Whether it would help to know where the Jacobians of the problem's callables are sparse."""
    settings = problem._linear_algebra
    ruled_out = settings.solver == "matrix_free" or settings.sharded
    return is_boxed(problem) and not (ruled_out or Space(problem).dense)
