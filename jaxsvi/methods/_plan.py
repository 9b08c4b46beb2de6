"""The one table from a problem's structure to its default chain and its derivative's solver."""

from typing import NamedTuple

import jax

from .._jax import _trees
from .._problem._linear_algebra import count_entries
from .._problem._points import has_callable, is_boxed
from .._problem._problem import Problem
from ..operators._affine import Symmetric
from ..penalties._penalty import has_penalty
from ..sets._product import all_factors
from ._conic._active_set import ActiveSet
from ._conic._choice import QUICK_DENSE_ENTRIES, Choice, Sizes, choose_kkt
from ._conic._interior_point import InteriorPoint, is_last_resort
from ._conic._lowering import is_symmetric
from ._conic._sensitivity import KKTSensitivity
from ._general._jacobian import Space
from ._general._projected import PreconditionedSteps, ProjectedSteps
from ._general._proximal_newton import ProximalNewton, QuickNewton
from ._link import AbstractLink, as_link
from ._method import AbstractMethod
from ._semidefinite._accelerated import AcceleratedSplitting
from ._semidefinite._dual_newton import DualNewton
from ._semidefinite._newton_finish import NewtonSplitting
from ._semidefinite._sensitivity import CorrelationSensitivity, SplittingSensitivity
from ._sensitivity import AbstractSensitivity, Dense, Escalation, Krylov

# Past this many unknowns, a hundred products cost less than a few factorisations.
_LARGEST_FACTORISED_FIRST = 256
# Off an L1 penalty's support the derivative's matrix is the identity, so products soon beat an LU.
_LARGEST_PENALISED_DENSE = 800
# A dense matrix of the first order takes a second to factorise, and one of the second takes 3 GB.
_LARGEST_QUICK_DENSE, _LARGEST_DENSE = 3000, 20_000


class Plan(NamedTuple):
    """How a problem is solved by default, and how its solution is differentiated."""

    links: tuple[AbstractLink, ...]
    sensitivity: AbstractSensitivity


def plan_of(problem: Problem) -> Plan:
    if problem._plan is not None:
        return problem._plan
    size, solver = _trees.size(problem.zeros()), problem._linear_algebra.solver
    if solver == "dense" and size > _LARGEST_DENSE:
        raise ValueError(
            f"linear_solver='dense' takes at most {_LARGEST_DENSE} variables and multipliers, but "
            f"the problem has {size}."
        )
    if solver == "sparse" and (lack := InteriorPoint().lacks(problem)):
        raise ValueError(f"linear_solver='sparse' needs {lack}.")
    if solver != "sparse":
        if DualNewton.applies(problem):
            return Plan((DualNewton(),), CorrelationSensitivity())
        if NewtonSplitting.applies(problem):
            return Plan((NewtonSplitting(),), SplittingSensitivity())
        if AcceleratedSplitting.applies(problem):
            return Plan((AcceleratedSplitting(),), _sensitivity(problem, size))
    return Plan(_links(problem, size), _sensitivity(problem, size))


def _links(problem: Problem, size: int) -> tuple[AbstractLink, ...]:
    """Something quick, if anything is; the interior point method; and what takes any problem."""
    boxed, affine = is_boxed(problem), not has_callable(problem)
    small, uncoupled = size <= _LARGEST_FACTORISED_FIRST, not _trees.size(problem.b)
    choice = choose_kkt(problem, cheaply=boxed or not affine)
    interior, newton = InteriorPoint(_kkt=choice), ProximalNewton()
    steps = ProjectedSteps(), PreconditionedSteps()
    if problem._linear_algebra.solver == "sparse":
        return (interior,)
    if uncoupled and has_penalty(problem.X) and problem.X.separable:
        quick = steps[:1]
    elif choice.kkt is None:
        quick = ()
    elif (
        boxed and (choice.is_dense or _is_quick_densely(problem)) and (affine or uncoupled or small)
    ):
        wide = uncoupled and not (small or is_symmetric(problem))
        quick = (*steps[: 2 * wide], ActiveSet())
    else:
        quick = () if small or _factorises_first(problem, choice) else (QuickNewton(),)
    if choice.kkt is None:
        return *quick, newton
    return *quick, interior, *[newton] * (not (is_last_resort(problem) and choice.always_fits))


def _factorises_first(problem: Problem, choice: Choice) -> bool:
    """Whether matrix-free steps would be wasted, as they are on few variables among many rows."""
    is_tall = choice.order <= _LARGEST_FACTORISED_FIRST and choice.entries >= 2 * choice.order**2
    is_affine_on_boxes = is_boxed(problem) and not has_callable(problem) and choice.always_fits
    return is_tall or is_affine_on_boxes or isinstance(problem.f, Symmetric)


def _is_quick_densely(problem: Problem) -> bool:
    """Whether a few dense steps beat many sparse ones. Without curvature they seldom succeed."""
    is_curved = count_entries(problem.f, None, jax.eval_shape(Problem.zeros, problem).x) > 0
    return is_curved and Sizes.of(problem).dense < QUICK_DENSE_ENTRIES


def _sensitivity(problem: Problem, size: int) -> AbstractSensitivity:
    choice, dense = (
        choose_kkt(problem, whole=False, cheaply=is_boxed(problem)),
        Space(problem).dense,
    )
    on_support = has_penalty(problem.X) and not _trees.size(problem.b)
    if choice.kkt is None or (on_support and size > _LARGEST_PENALISED_DENSE):
        if dense and not (on_support and problem.X.separable and size > _LARGEST_PENALISED_DENSE):
            return Dense()
        may_factorise = (
            problem._linear_algebra.solver is None and not problem._linear_algebra.sharded
        )
        return (
            Escalation(Dense(), True)
            if may_factorise and size <= _LARGEST_QUICK_DENSE and not on_support
            else Krylov()
        )
    direct = KKTSensitivity(choice.kkt, choice.storage, choice.entries)
    tries_krylov = not (
        dense or problem._linear_algebra.solver or _factorises_first(problem, choice)
    )
    return direct if choice.always_fits and not tries_krylov else Escalation(direct, tries_krylov)


def wants_patterns(problem: Problem) -> bool:
    """Whether it would help to know where the Jacobians of the problem's callables are sparse."""
    settings = problem._linear_algebra
    if settings.solver is not None:
        return settings.solver == "sparse"
    plain = all(f._is_box for f in all_factors(problem.X)) and all(
        f._is_standard for f in all_factors(problem.Y)
    )
    return plain and not (settings.sharded or Space(problem).dense)


def fitting_links(method: AbstractMethod, problem: Problem) -> tuple[AbstractLink, ...]:
    """The links of `method`, if all of them fit."""
    links = as_link(method).links(problem)
    for link in links:
        if lack := link.lacks(problem):
            fitting = [
                type(m).__name__ for m in (ActiveSet(), InteriorPoint()) if not m.lacks(problem)
            ]
            raise ValueError(
                f"{type(link).__name__} does not fit this problem: it needs {lack}. These do: "
                f"{', '.join(['Default', *fitting])}, ProximalNewton, and the papers' methods with "
                "a quadratic term, such as ADM and Descent."
            )
    return links
