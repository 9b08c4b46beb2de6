"""What the dense and the matrix-free systems share: their scaling, and iterative refinement."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._jax import _trees
from ..._jax._loops import while_loop
from ..._problem._problem import Point, Problem
from .._system import AbstractSystem
from ._interior import retreat
from ._jacobian import Jacobian, Space, Vector
from ._metric import equilibrate

_MOST_REFINEMENTS = 30


class _Refinement(NamedTuple):
    solution: Vector
    residual: Vector
    error: Array
    improving: Array
    count: Array


class RefinedSystem(AbstractSystem):
    """Solves with J through the equilibrated K = Q'.T D + I - D.

    With S the scale and T = D S + (I - D) / S, it holds that T J S = K.T. Redundant constraints
    make K singular, so a subclass solves with a small shift, and refinement removes its effect.
    """

    jacobian: eqx.AbstractVar[Jacobian]
    rtol: eqx.AbstractVar[Array]

    @abc.abstractmethod
    def _product(self, vector: Vector, transposed: bool) -> Vector:
        """K `vector`, or K.T `vector`."""

    @abc.abstractmethod
    def _approximate(self, rhs: Vector, transposed: bool, target: Array) -> Vector:
        """Nearly the inverse of `_product`. A residual of norm `target` is enough."""

    def solve(self, rhs: Point) -> tuple[Point, Array]:
        space, scale = self.jacobian.space, self.jacobian.scale
        packed = space.pack(rhs)
        as_point = jax.tree.map(jnp.divide, packed, scale)
        normal = _trees.subtract(as_point, self.jacobian.tangent(as_point))
        tangent = self.jacobian.tangent(_trees.multiply(scale, packed))
        answer, converged = self._refine(_trees.add(tangent, normal), transposed=True)
        return space.unpack(_trees.multiply(scale, answer)), converged

    def solve_transposed(self, rhs: Point) -> tuple[Point, Array]:
        space, scale = self.jacobian.space, self.jacobian.scale
        answer, converged = self._refine(_trees.multiply(scale, space.pack(rhs)), transposed=False)
        tangent = self.jacobian.tangent(answer)
        normal = jax.tree.map(jnp.divide, _trees.subtract(answer, tangent), scale)
        return space.unpack(_trees.add(_trees.multiply(scale, tangent), normal)), converged

    def _refine(self, rhs: Vector, transposed: bool) -> tuple[Vector, Array]:
        peak = _trees.magnitude(rhs)
        # Squares of a tiny or a huge tangent must not leave the range of float32.
        rhs = _trees.scale(1 / jnp.where(peak > 0, peak, 1), rhs)
        size, eps = _trees.norm(rhs), jnp.finfo(peak.dtype).eps
        target = self.rtol * size / 10

        def unfinished(state: _Refinement) -> Array:
            return (state.error > target) & state.improving & (state.count < _MOST_REFINEMENTS)

        def refine(state: _Refinement) -> _Refinement:
            solution = _trees.add(
                state.solution, self._approximate(state.residual, transposed, target)
            )
            residual = _trees.subtract(rhs, self._product(solution, transposed))
            error = _trees.norm(residual)
            kept = _trees.where(error < 0.99 * state.error, (solution, residual, error), state[:3])
            return _Refinement(*kept, error < 0.8 * state.error, state.count + 1)

        start = _Refinement(_trees.zeros_like(rhs), rhs, size, jnp.asarray(True), jnp.int32(0))
        end = while_loop(unfinished, refine, start)
        # Rounding excuses only so much: the solution of an inconsistent system is huge too.
        rounding = jnp.minimum(100 * eps * _trees.norm(end.solution), eps ** (1 / 3) * size)
        converged = end.error <= 10 * self.rtol * size + rounding
        return _trees.scale(peak, end.solution), converged


def jacobian_at_solution(problem: Problem, point: Point) -> Jacobian:
    """The Jacobian whose D has the active set of the natural residual at `point`."""
    space, force = Space(problem), problem.operator(point)
    unprojected = _trees.subtract(point, force)
    nearest = problem.project(unprojected)
    # A fractional power has an infinite slope on the boundary, which D could not cancel.
    point = retreat(problem, point, jnp.finfo(problem.dtype).eps ** 2)
    weights = equilibrate(problem, point)
    z = _trees.add(nearest, _trees.multiply(weights, _trees.subtract(unprojected, nearest)))
    return Jacobian(problem, point, space.pack(z), space.pack(weights))
