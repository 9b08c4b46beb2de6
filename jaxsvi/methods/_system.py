"""The residual's linearisation J = (I - D) + D Q', with D the projection's derivative."""

import abc

import equinox as eqx
from jaxtyping import Array

from .._problem._problem import Point


class AbstractSystem(eqx.Module):
    """Solves with J and with its transpose. Built as `System(problem, point, rtol)`.

    Each solve returns its answer, and whether it converged.
    """

    @abc.abstractmethod
    def solve(self, rhs: Point) -> tuple[Point, Array]: ...

    @abc.abstractmethod
    def solve_transposed(self, rhs: Point) -> tuple[Point, Array]: ...
