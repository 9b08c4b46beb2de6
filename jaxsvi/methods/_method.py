"""What `solve` asks of a method."""

import abc
from typing import Any, NamedTuple, Self

import equinox as eqx
from jaxtyping import Array, ArrayLike

from .._problem._problem import Point, Problem
from .._problem._residual import Residual, Tolerance
from .._problem._results import RESULTS


class Shortcut(NamedTuple):
    """Where a quick try ended. If it `converged`, `solve` still checks the residual."""

    point: Point
    steps: Array
    converged: Array


class AbstractMethod(eqx.Module):
    """An iteration. A subclass defines `init` and `step`, whose state has a `.point`.

    `solve` owns the loop, the stopping test and the derivative.
    """

    @abc.abstractmethod
    def init(self, problem: Problem, point: Point) -> Any:
        """The state from which the first step is taken."""

    @abc.abstractmethod
    def step(self, problem: Problem, state: Any) -> Any:
        """The state one step later."""

    def start(self, problem: Problem) -> Point:
        """Where to begin when the user gives no `init`."""
        return problem.zeros()

    def step_limit(self, problem: Problem) -> int:
        """The default of `max_steps`."""
        return 10_000

    def with_tolerance(self, tolerance: Tolerance) -> Self:
        """The method as it runs towards `tolerance`, for one whose inner solves depend on it."""
        return self

    def estimate(self, problem: Problem, state: Any) -> Residual | None:
        """A cheap stand-in for the residual, if there is one. `solve` checks it before it stops."""
        return None

    def accepts(self, problem: Problem, state: Any) -> ArrayLike:
        """A further condition of success, for a method that can judge more than the residual."""
        return True

    def diagnose(self, problem: Problem, state: Any) -> RESULTS:
        """The failure that the state proves, or `RESULTS.successful` to go on."""
        return RESULTS.successful

    def _shortcut(
        self, problem: Problem, point: Point, warm: bool, limit: Array
    ) -> Shortcut | None:
        """A quick try of at most `limit` steps, which `solve` forgets unless it succeeds."""
        return None
