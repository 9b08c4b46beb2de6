"""The derivative's linear solves for nearest-matrix problems."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._jax import _trees
from ..._linalg._conjugate_gradient import conjugate_gradient
from ..._problem._problem import Point, Problem
from ...operators._maps import DiagonalMap
from ...sets._semidefinite import diagonal, symmetrise
from .._system import AbstractSystem
from ._spectrum import ProjectionDerivative, Spectrum
from ._splitting import IMBALANCE_WORTH_KEEPING, Splitting, as_scale, imbalance, solve_linearised

_MAX_STEPS = 5000


class _AbstractResponseSystem(AbstractSystem):
    """J^-1 = I + K (I - Q'), where K p is how the solution moves when p is taken off Q.

    Unlike J, K is the same in every metric, so it can be found in a well-scaled one. With
    symmetric operators, transposing Q' or K only changes the sign of the multiplier.
    """

    problem: eqx.AbstractVar[Problem]

    @abc.abstractmethod
    def respond(self, push: Point) -> tuple[Point, Array]:
        """K push, and whether that converged."""

    def solve(self, rhs: Point) -> tuple[Point, Array]:
        response, converged = self.respond(self._relax(rhs))
        return _trees.add(rhs, response), converged

    def solve_transposed(self, rhs: Point) -> tuple[Point, Array]:
        response, converged = self.respond(_mirror(rhs))
        return _trees.add(rhs, _mirror(self._relax(response))), converged

    def _relax(self, move: Point) -> Point:
        return _trees.subtract(move, jax.jvp(self.problem.operator, (move,), (move,))[1])


def _mirror(point: Point) -> Point:
    return point._replace(lam=-point.lam)


class CorrelationSystem(_AbstractResponseSystem):
    """For the nearest matrix with a given diagonal: a system the size of that diagonal."""

    problem: Problem
    derivative: ProjectionDerivative
    rtol: Array

    def __init__(self, problem: Problem, point: Point, rtol: Array) -> None:
        self.problem, self.rtol = problem, rtol
        # Written as in the residual, so that the compiler shares the eigendecomposition.
        self.derivative = Spectrum.of(symmetrise(point.x - problem.operator(point).x)).derivative()

    @staticmethod
    def applies(problem: Problem) -> bool:
        return isinstance(problem.A, DiagonalMap)

    def respond(self, push: Point) -> tuple[Point, Array]:
        gains = self.derivative.diagonal_gains()
        lam, converged = conjugate_gradient(
            self.derivative.on_diagonal,
            push.lam - diagonal(self.derivative(push.x)),
            self.rtol,
            _MAX_STEPS,
            lambda residual: residual / gains,
        )
        return Point(self.derivative(push.x + jnp.diag(lam)), push.y, lam), converged


class SplittingSystem(_AbstractResponseSystem):
    """For the semidefinite cone against a box: the linearised fixed point of the splitting."""

    problem: Problem
    derivative: ProjectionDerivative
    scale: Array
    slopes: Array
    rtol: Array

    def __init__(self, problem: Problem, point: Point, rtol: Array) -> None:
        self.problem, self.rtol = problem, rtol
        splitting = Splitting(problem)
        point = splitting.ordered(point)
        typical, least = splitting.typical_weights()
        balanced = splitting.balanced_penalty(point, least)
        keep = imbalance(typical, balanced) <= IMBALANCE_WORTH_KEEPING
        self.scale = as_scale(jnp.where(keep, typical, balanced))
        self.derivative = Spectrum.of(
            symmetrise(splitting.variable(point, self.scale))
        ).derivative()
        force = splitting.g(point.y) - splitting.B * point.lam
        self.slopes = splitting.slopes(splitting.Y.project(point.y - force), self.scale)

    @staticmethod
    def applies(problem: Problem) -> bool:
        return Splitting.applies(problem) and Splitting(problem).has_box

    def respond(self, push: Point) -> tuple[Point, Array]:
        splitting, scale, slopes = Splitting(self.problem), self.scale, self.slopes
        push = splitting.ordered(push)
        shift = push.lam / splitting.B
        pull = push.x + splitting.k * (push.y - splitting.g.weights * shift)
        rhs = jnp.where(slopes > 0, slopes * pull / scale, -scale * shift / splitting.k)
        # An entry and its mirror image, both held, are one constraint: split the kink evenly.
        rhs = jnp.where(slopes + slopes.T > 0, rhs, symmetrise(rhs))
        z = solve_linearised(self.derivative, slopes, rhs, 0.0, self.rtol, _MAX_STEPS)
        projection = self.derivative(z)
        copy = rhs + slopes * (2 * projection - z)
        x = projection / scale
        y = jnp.where(slopes > 0, shift + splitting.k * copy / scale, 0)
        lam = (splitting.f.weights * x - push.x + scale * (z - projection)) / splitting.A
        # On a system with no solution, the recurrence's own residual drifts off the true one.
        allowance = jnp.maximum(10 * self.rtol, jnp.sqrt(jnp.finfo(z.dtype).eps))
        converged = _trees.norm(projection - copy) <= allowance * _trees.norm(rhs)
        return splitting.ordered(Point(x, y, lam)), converged
