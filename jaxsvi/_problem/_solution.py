"""What `solve` and `trace` return."""

import equinox as eqx
from jaxtyping import Array, PyTree

from ._problem import Point
from ._results import RESULTS


class Outcome(eqx.Module):
    """How a solve went: what every front door's answer has in common."""

    result: RESULTS
    steps: Array
    residual: Array

    @property
    def success(self) -> Array:
        return self.result == RESULTS.successful  # pyright: ignore[reportReturnType]


class Solution(Outcome):
    """The answer of `solve`.

    Attributes:
        x, y, lam: the solution, or the last iterate of a failed solve.
        success: whether the residual meets the tolerance.
        result: one of `RESULTS`.
        steps: the number of steps taken.
        residual: the max norm of the natural residual, on the unscaled problem.
    """

    x: PyTree
    y: PyTree
    lam: PyTree

    @property
    def point(self) -> Point:
        """`x`, `y` and `lam` together."""
        return Point(self.x, self.y, self.lam)


class History(eqx.Module):
    """The answer of `trace`. Every array has a leading axis with one entry for each step.

    Attributes:
        point: the iterate after each step.
        predictor: the predictor of each step, for the papers' methods; otherwise `None`.
        residual: the max norm of the natural residual after each step.
    """

    point: Point
    predictor: Point | None
    residual: Array
