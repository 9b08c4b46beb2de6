"""The derivative's linear solves for nearest-matrix problems."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._jax import _trees
from ..._jax._loops import when
from ..._problem._problem import Point, Problem
from ...sets._semidefinite import diagonal, symmetrise
from .._system import AbstractSystem
from .._uniqueness import is_unique
from ._spectrum import ProjectionDerivative, Spectrum
from ._splitting import IMBALANCE_WORTH_KEEPING, Splitting, as_scale, imbalance, solve_linearised

_MAX_STEPS = 5000
# The true residual of a Krylov method may exceed its tolerance by this factor.
_TOLERANCE_MARGIN = 10
# A solve may amplify the solution's relative residual to this, before it counts as singular.
_LARGEST_AMPLIFIED_RESIDUAL = 1e-2


class _AbstractSensitivitySystem(AbstractSystem):
    """J^-1 = I + K (I - Q'), with the sensitivity K: Q - p has the solution w + K p.

    Unlike J, K is the same in every metric, so it can be found in a well-scaled one. With
    symmetric operators, transposing Q' or K only changes the sign of the multiplier.
    """

    problem: eqx.AbstractVar[Problem]

    @abc.abstractmethod
    def sensitivity(self, perturbation: Point) -> tuple[Point, Array]:
        """K perturbation, and whether that converged."""

    def solve(self, rhs: Point) -> tuple[Point, Array]:
        move, converged = self.sensitivity(self._complement(rhs))
        return _trees.add(rhs, move), converged

    def solve_transposed(self, rhs: Point) -> tuple[Point, Array]:
        move, converged = self.sensitivity(_negate_dual(rhs))
        return _trees.add(rhs, _negate_dual(self._complement(move))), converged

    def _complement(self, move: Point) -> Point:
        """(I - Q') `move`."""
        return _trees.subtract(move, jax.jvp(self.problem.operator, (move,), (move,))[1])


def _negate_dual(point: Point) -> Point:
    return point._replace(lam=-point.lam)


def _is_small(residual: Array, size: Array, rtol: Array) -> Array:
    """On a system with no solution, a recurrence's own residual drifts off this true one."""
    allowed = jnp.maximum(_TOLERANCE_MARGIN * rtol, jnp.sqrt(jnp.finfo(residual.dtype).eps))
    return _trees.norm(residual) <= allowed * size


class CorrelationSystem(_AbstractSensitivitySystem):
    """For the nearest matrix with a given diagonal: a system the size of that diagonal."""

    problem: Problem
    derivative: ProjectionDerivative
    rtol: Array

    def __init__(self, problem: Problem, point: Point, rtol: Array) -> None:
        self.problem, self.rtol = problem, rtol
        # Written as in the residual, so that the compiler shares the eigendecomposition.
        self.derivative = Spectrum.of(symmetrise(point.x - problem.operator(point).x)).derivative()

    def sensitivity(self, perturbation: Point) -> tuple[Point, Array]:
        rhs = perturbation.lam - diagonal(self.derivative(perturbation.x))
        lam = self.derivative.solve_on_diagonal(rhs, 0.0, self.rtol, _MAX_STEPS)
        x = self.derivative(perturbation.x + jnp.diag(lam))
        size = _trees.norm((perturbation.x, rhs))
        converged = _is_small(diagonal(x) - perturbation.lam, size, self.rtol)
        return Point(x, perturbation.y, lam), converged


class SplittingSystem(_AbstractSensitivitySystem):
    """For the semidefinite cone against a box: the linearised fixed point of the splitting."""

    problem: Problem
    derivative: ProjectionDerivative
    scale: Array
    slopes: Array
    # Whether the weights make the solution unique.
    strongly_monotone: Array
    relative_residual: Array
    rtol: Array

    def __init__(self, problem: Problem, point: Point, rtol: Array) -> None:
        self.problem, self.rtol = problem, rtol
        splitting = Splitting(problem)
        point = splitting.ordered(point)
        typical, least = splitting.typical_weights()
        balanced = splitting.balanced_penalty(point, least)
        keep = imbalance(typical, balanced) <= IMBALANCE_WORTH_KEEPING
        self.scale = as_scale(jnp.where(keep, typical, balanced))
        z = splitting.variable(point, self.scale)
        spectrum = Spectrum.of(symmetrise(z))
        self.derivative = spectrum.derivative()
        self.relative_residual = _trees.norm(splitting.gap(point, self.scale)) / _trees.norm(z)
        movable = jnp.less(*splitting.bounds())
        self.strongly_monotone = ~jnp.any(
            movable & movable.T & (splitting.weights + splitting.weights.T == 0)
        )
        operator_value = splitting.g(point.y) - splitting.B * point.lam
        self.slopes = splitting.slopes(splitting.Y.project(point.y - operator_value), self.scale)

    def solve(self, rhs: Point) -> tuple[Point, Array]:
        answer, converged = super().solve(rhs)
        return answer, when(
            ~self.strongly_monotone, lambda ok: ok & is_unique(self, rhs), converged
        )

    def sensitivity(self, perturbation: Point) -> tuple[Point, Array]:
        splitting, scale, slopes = Splitting(self.problem), self.scale, self.slopes
        perturbation = splitting.ordered(perturbation)
        shift = perturbation.lam / splitting.B
        reduced = perturbation.x + splitting.k * (perturbation.y - splitting.g.weights * shift)
        rhs = jnp.where(slopes > 0, slopes * reduced / scale, -scale * shift / splitting.k)
        # An entry and its mirror image, both held, are one constraint: split the kink evenly.
        rhs = jnp.where(slopes + slopes.T > 0, rhs, symmetrise(rhs))
        z = solve_linearised(self.derivative, slopes, rhs, 0.0, self.rtol, _MAX_STEPS)
        projection = self.derivative(z)
        copy = rhs + slopes * (2 * projection - z)
        x = projection / scale
        y = jnp.where(slopes > 0, shift + splitting.k * copy / scale, 0)
        lam = (splitting.f.weights * x - perturbation.x + scale * (z - projection)) / splitting.A
        size = _trees.norm(rhs)
        # Next to a solution that is not unique, the system is singular but for the residual.
        singular = _trees.norm(z) * self.relative_residual > _LARGEST_AMPLIFIED_RESIDUAL * size
        converged = _is_small(projection - copy, size, self.rtol)
        converged &= self.strongly_monotone | ~singular
        return splitting.ordered(Point(x, y, lam)), converged
