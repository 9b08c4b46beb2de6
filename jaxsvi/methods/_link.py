"""A method as the loop runs it: one link of a chain."""

from typing import Any, ClassVar, Self

import equinox as eqx
from jaxtyping import Array, ArrayLike

from .._problem._problem import Point, Problem
from .._problem._residual import Estimate
from .._problem._results import RESULTS
from .._problem._scaling import equilibrate
from .._problem._tolerance import Tolerance
from ._method import AbstractMethod


class AbstractLink(AbstractMethod):
    """What the default's methods tell the loop, beyond what any method does."""

    # For a method whose last digits come cheaply: the share of float64's tolerance to aim at.
    # With `None`, it stops at the tolerance of the data's own precision.
    aim: ClassVar[float | None] = None
    # Whether the test of a matrix's monotonicity, a factorisation, is cheap beside the method.
    factorises: ClassVar[bool] = True
    # Whether a cone program's own test may stand in where the natural residual stays large.
    passes_by_gap: ClassVar[bool] = False

    def links(self, problem: Problem) -> tuple["AbstractLink", ...]:
        """The plain methods that `solve` runs in turn."""
        return (self,)

    def lacks(self, problem: Problem) -> str | None:
        """What the method needs and the problem does not have; `None` if it fits."""
        return None

    def step_if(self, counts: ArrayLike, problem: Problem, state: Any) -> Any:
        """`step`. Under `vmap` it also runs for members that have stopped, where none `counts`."""
        return self.step(problem, state)

    def gives_up(self, problem: Problem, state: Any) -> ArrayLike:
        """Whether the next link should take over before the step limit."""
        return False

    def hand_over(self, problem: Problem, state: Any) -> Point:
        """Where the next link starts."""
        return state.point

    def matrix_bytes(self, problem: Problem) -> int:
        """The size of the matrices that the method makes, if a batch should be cut to suit it."""
        return 0

    def passing_level(self, tolerance: Tolerance) -> Array | float:
        """The excess that it must reach, or else leave the problem to the next link."""
        return 1.0 if self.aim is None else tolerance.working_share


class AbstractWithTolerance(AbstractLink):
    """A method that reads the solve's tolerance."""

    _tolerance: Tolerance | None = eqx.field(default=None, kw_only=True, repr=False)

    def with_tolerance(self, tolerance: Tolerance) -> Self:
        return eqx.tree_at(lambda own: own._tolerance, self, tolerance, is_leaf=lambda x: x is None)

    def tolerance_for(self, problem: Problem) -> Tolerance:
        return self._tolerance or Tolerance.of(equilibrate(problem))


class Plain(AbstractLink):
    """One of the papers' methods, or a user's."""

    method: AbstractMethod

    def init(self, problem: Problem, point: Point) -> Any:
        return self.method.init(problem, point)

    def step(self, problem: Problem, state: Any) -> Any:
        return self.method.step(problem, state)

    def start(self, problem: Problem) -> Point:
        return self.method.start(problem)

    def step_limit(self, problem: Problem) -> int:
        return self.method.step_limit(problem)

    def with_tolerance(self, tolerance: Tolerance) -> "Plain":
        return Plain(self.method.with_tolerance(tolerance))

    def estimate(self, problem: Problem, state: Any) -> Estimate | None:
        return self.method.estimate(problem, state)

    def accepts(self, problem: Problem, state: Any) -> ArrayLike:
        return self.method.accepts(problem, state)

    def diagnose(self, problem: Problem, state: Any) -> RESULTS:
        return self.method.diagnose(problem, state)


def as_link(method: AbstractMethod) -> AbstractLink:
    return method if isinstance(method, AbstractLink) else Plain(method)
