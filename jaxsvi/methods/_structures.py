"""The one table from a problem's structure to its default method and its derivative's system."""

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Array

from .._problem._problem import Point, Problem
from ._boxes._derivative import ActiveSetSystem
from ._boxes._path import AffineOnBoxes
from ._general._dense import DenseSystem
from ._general._matrix_free import MatrixFreeSystem
from ._general._proximal_newton import ProximalNewton
from ._method import AbstractMethod
from ._semidefinite._accelerated import AcceleratedSplitting
from ._semidefinite._derivative import CorrelationSystem, SplittingSystem
from ._semidefinite._dual_newton import DualNewton
from ._semidefinite._newton_finish import NewtonSplitting
from ._system import AbstractSystem


class Structure(NamedTuple):
    """How a kind of problem is solved by default, and how its solution is differentiated."""

    method: AbstractMethod
    system: Callable[[Problem, Point, Array], AbstractSystem]


def structure_of(problem: Problem) -> Structure:
    """The first row that fits. A subclass of `Problem` may bring its own, as traffic's does."""
    if own := getattr(problem, "_structure", None):
        return own
    general = DenseSystem if DenseSystem.applies(problem) else MatrixFreeSystem
    table = (
        (DualNewton(), CorrelationSystem),
        (NewtonSplitting(), SplittingSystem),
        (AcceleratedSplitting(), general),
        (AffineOnBoxes(), ActiveSetSystem),
        (ProximalNewton(), general),
    )
    return next(Structure(*row) for row in table if row[0].applies(problem))
