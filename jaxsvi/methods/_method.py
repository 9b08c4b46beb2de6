"""What `solve` asks of a method."""

import abc
from typing import Any, ClassVar, Self

import equinox as eqx
from jaxtyping import Array, ArrayLike

from .._problem._problem import Point, Problem
from .._problem._residual import Estimate
from .._problem._results import RESULTS
from .._problem._scaling import equilibrate
from .._problem._tolerance import Tolerance


class AbstractMethod(eqx.Module):
    """An iteration. A subclass defines `init` and `step`, whose state has a `.point`.

    `solve` owns the loop, the stopping test and the derivative.

    >>> import collections, jax
    >>> import jaxsvi as svi
    >>> State = collections.namedtuple("State", "point")
    >>> class ProjectedGradient(AbstractMethod):
    ...     def init(self, problem, point):
    ...         return State(point)
    ...     def step(self, problem, state):
    ...         value = problem.operator(state.point)
    ...         moved = jax.tree.map(lambda w, q: w - q / 2, state.point, value)
    ...         return State(problem.project(moved))
    >>> problem = svi.Problem(svi.operators.Diagonal(1, [-2, 1]), svi.sets.Orthant(2))
    >>> svi.solve(problem, ProjectedGradient()).x.round(3).tolist()
    [2.0, 0.0]
    """

    # For a method whose last digits come cheaply: the share of float64's tolerance to aim at.
    # With `None`, it stops at the tolerance of the data's own precision.
    _aim: ClassVar[float | None] = None
    # Whether the test of a matrix's monotonicity, a factorisation, is cheap beside the method.
    _factorises: ClassVar[bool] = True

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

    def estimate(self, problem: Problem, state: Any) -> Estimate | None:
        """A cheap stand-in for the residual, if there is one. `solve` checks it before it stops."""
        return None

    def accepts(self, problem: Problem, state: Any) -> ArrayLike:
        """A further condition of success, for a method that can judge more than the residual."""
        return True

    def diagnose(self, problem: Problem, state: Any) -> RESULTS:
        """The failure that the state proves, or `RESULTS.successful` to go on."""
        return RESULTS.successful

    def _lacks(self, problem: Problem) -> str | None:
        """What the method needs and the problem does not have; `None` if it fits."""
        return None

    def _links(self, problem: Problem) -> tuple["AbstractMethod", ...]:
        """The plain methods that `solve` runs in turn."""
        return (self,)

    def _gives_up(self, problem: Problem, state: Any) -> ArrayLike:
        """Whether the next link of a chain should take over before the step limit."""
        return False

    def _hand_over(self, problem: Problem, state: Any) -> Point:
        """Where the next link of a chain starts."""
        return state.point

    def _matrix_bytes(self, problem: Problem) -> int:
        """The size of the matrices that the method makes, if a batch should be cut to suit it."""
        return 0


class AbstractWithTolerance(AbstractMethod):
    """A method that reads the solve's tolerance."""

    _tolerance: Tolerance | None = eqx.field(default=None, kw_only=True, repr=False)

    def with_tolerance(self, tolerance: Tolerance) -> Self:
        return eqx.tree_at(lambda own: own._tolerance, self, tolerance, is_leaf=lambda x: x is None)

    def _tolerance_for(self, problem: Problem) -> Tolerance:
        return self._tolerance or Tolerance.of(equilibrate(problem))


def passing_level(method: AbstractMethod, tolerance: Tolerance) -> Array | float:
    """The excess that `method` must reach, or else leave the problem to the next link."""
    return 1.0 if method._aim is None else tolerance.working_share
