"""What the methods on the conic form share."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from ..._jax import _trees
from ..._problem._points import has_callable, interior_point
from ..._problem._problem import Point, Problem
from ..._problem._residual import Estimate
from .._link import AbstractWithTolerance

_AIM = 1e-3


class AbstractConicMethod(AbstractWithTolerance):
    """Its state has an `error`, in the units of the form."""

    aim: ClassVar[float | None] = _AIM

    def start(self, problem: Problem) -> Point:
        return interior_point(problem) if has_callable(problem) else problem.zeros()

    def is_warm(self, problem: Problem, point: Point) -> Array:
        """For a cold start the compiler knows this, and drops what a warm one would need."""
        return _trees.magnitude(_trees.subtract(point, self.start(problem))) > 0

    def estimate(self, problem: Problem, state: Any) -> Estimate:
        # The test is due as soon as it may pass, since rounding can keep a step from the aim.
        return Estimate(state.error, jnp.asarray(10 / _AIM, state.error.dtype))
