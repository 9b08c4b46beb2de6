"""The default method: the path that suits the problem's types."""

from typing import Any

from jaxtyping import Array, ArrayLike

from .._problem._problem import Point, Problem
from .._problem._residual import Residual, Tolerance
from .._problem._results import RESULTS
from ._boxes._path import AffineOnBoxes
from ._boxes._shortcut_choice import shortcut
from ._general._proximal_newton import ProximalNewton
from ._method import AbstractMethod, Shortcut
from ._structures import structure_of


class Default(AbstractMethod):
    """What `solve` runs when it is given no method. It has nothing to tune.

    The types of the operators, the sets and the coupling choose its path at trace time.
    """

    _tolerance: Tolerance | None

    def __init__(self, _tolerance: Tolerance | None = None) -> None:
        self._tolerance = _tolerance

    def with_tolerance(self, tolerance: Tolerance) -> "Default":
        return Default(tolerance)

    def init(self, problem: Problem, point: Point) -> Any:
        return self._path(problem).init(problem, point)

    def step(self, problem: Problem, state: Any) -> Any:
        return self._path(problem).step(problem, state)

    def start(self, problem: Problem) -> Point:
        return self._path(problem).start(problem)

    def step_limit(self, problem: Problem) -> int:
        return self._path(problem).step_limit(problem)

    def estimate(self, problem: Problem, state: Any) -> Residual | None:
        return self._path(problem).estimate(problem, state)

    def accepts(self, problem: Problem, state: Any) -> ArrayLike:
        return self._path(problem).accepts(problem, state)

    def diagnose(self, problem: Problem, state: Any) -> RESULTS:
        return self._path(problem).diagnose(problem, state)

    def _shortcut(
        self, problem: Problem, point: Point, warm: bool, limit: Array
    ) -> Shortcut | None:
        if not isinstance(self._path(problem), AffineOnBoxes | ProximalNewton):
            return None
        return shortcut(problem, point, warm, self._tolerance or Tolerance.of(problem.dtype), limit)

    def _path(self, problem: Problem) -> AbstractMethod:
        path = structure_of(problem).method
        return path.with_tolerance(self._tolerance or Tolerance.of(problem.dtype))
