"""What the dense and the matrix-free systems share: scaling, refinement, a test of regularity."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..._jax import _trees
from ..._linalg._refinement import refine
from ..._problem._points import map_sets
from ..._problem._problem import Point, Problem
from ..._problem._residual import value_at_solution
from ...sets import AbstractSet, Simplex
from ...sets._product import all_factors
from .._system import AbstractSystem
from .._uniqueness import is_unique
from ._interior import retreat
from ._jacobian import Jacobian, Space, Vector
from ._metric import equilibrate

# The least regularisation of K is the machine epsilon to this power.
_REGULARISATION_EXPONENT = 0.8
_MOST_REGULARISATION = 1e-6
_MOST_REFINEMENTS = 30
# Refinement aims this far below the tolerance, and passes this far above it.
_TOLERANCE_MARGIN = 10
_ROUNDINGS = 100

# The test of regularity takes this much of a Newton step: all of it could cross a kink.
_NEWTON_FRACTION = 0.25
_NEWTON_RTOL = 0.01
# A change of K whose effect is below this fraction of the right-hand side is harmless.
_NEGLIGIBLE_DRIFT = 1e-3
# At a singular solution, the adjoint changes by about half of `_NEWTON_FRACTION` or more.
_LARGEST_CHANGE = 0.03


class Linearisation(NamedTuple):
    """The Jacobian whose D has the active set of the natural residual at a solution."""

    jacobian: Jacobian
    residual: Point
    z: Point
    weights: Point

    @classmethod
    def at(cls, problem: Problem, point: Point) -> "Linearisation":
        unprojected = _trees.subtract(point, value_at_solution(problem, point))
        nearest = problem._prox(unprojected)
        # A fractional power has an infinite slope on the boundary, which D could not cancel.
        inside = retreat(problem, point, jnp.finfo(problem.dtype).eps ** 2)
        weights = equilibrate(problem, inside)
        z = _trees.add(nearest, _trees.multiply(weights, _trees.subtract(unprojected, nearest)))
        pack = Space(problem).pack
        jacobian = Jacobian(problem, inside, pack(z), pack(weights))
        return cls(jacobian, _trees.subtract(point, nearest), z, weights)

    def along(self, step: Vector) -> Jacobian:
        """The Jacobian a fraction of the way along a scaled step. Polyhedra keep their face."""
        jacobian, space = self.jacobian, self.jacobian.space
        move = space.unpack(_trees.multiply(jacobian.scale, step))
        z_move = _trees.multiply(jacobian.scale, _trees.subtract(step, jacobian.operator(step)))
        values = _trees.multiply(self.weights, space.unpack(jacobian.value))
        z_end = _trees.add(_trees.subtract(jacobian.point, values), space.unpack(z_move))

        def moved(factor: AbstractSet, z: PyTree, end: PyTree) -> PyTree:
            if _is_polyhedral(factor):
                return z
            return _trees.add_scaled(z, _NEWTON_FRACTION, _trees.subtract(end, z))

        z = map_sets(moved, jacobian.problem, self.z, z_end)
        point = _trees.add_scaled(jacobian.point, _NEWTON_FRACTION, move)
        return Jacobian(jacobian.problem, point, space.pack(z), space.pack(self.weights))


class RefinedSystem(AbstractSystem):
    """Solves with J through the equilibrated K = Q'.T D + I - D.

    With S the scale and T = D S + (I - D) / S, it holds that T J S = K.T. Redundant constraints
    make K singular, so a subclass regularises it, and iterative refinement removes the effect.
    """

    linearisation: eqx.AbstractVar[Linearisation]
    rtol: eqx.AbstractVar[Array]

    @property
    def jacobian(self) -> Jacobian:
        return self.linearisation.jacobian

    @abc.abstractmethod
    def _product(self, vector: Vector, transposed: bool) -> Vector:
        """K `vector`, or K.T `vector`."""

    @abc.abstractmethod
    def _approximate(self, rhs: Vector, transposed: bool, target: Array) -> Vector:
        """Nearly the inverse of `_product`. A residual of norm `target` is enough."""

    def solve(self, rhs: Point) -> tuple[Point, Array]:
        space, scale = self.jacobian.space, self.jacobian.scale
        scaled, peak = _normalised(self._scale_residual(rhs))
        answer, converged = self._refine(scaled, transposed=True)
        unique = is_unique(self, rhs, space.unpack(scale))
        return space.unpack(_trees.scale(peak, _trees.multiply(scale, answer))), converged & unique

    def solve_transposed(self, rhs: Point) -> tuple[Point, Array]:
        space, scale = self.jacobian.space, self.jacobian.scale
        scaled, peak = _normalised(_trees.multiply(scale, space.pack(rhs)))
        adjoint, converged = self._refine(scaled, transposed=False)
        tangent = self.jacobian.tangent(adjoint)
        normal = jax.tree.map(jnp.divide, _trees.subtract(adjoint, tangent), scale)
        answer = _trees.scale(peak, _trees.add(_trees.multiply(scale, tangent), normal))
        return space.unpack(answer), converged & ~self._is_singular_for(scaled, adjoint)

    def _regularisation(self) -> Array:
        """On a curved set, D is known only to the relative residual: smaller pivots are noise."""
        problem, least = self.jacobian.problem, jnp.finfo(self.rtol.dtype).eps
        least **= _REGULARISATION_EXPONENT
        if all(map(_is_polyhedral, all_factors(problem.X, problem.Y))):
            return jnp.asarray(least)
        residual, size = self._scaled_residual_and_size()
        noise = jnp.fmin(_trees.norm(residual) / size, self.rtol)
        return least + jnp.minimum(noise, _MOST_REGULARISATION)

    def _scaled_residual_and_size(self) -> tuple[Vector, Array]:
        """The natural residual, and the norm of the point, in the units of K."""
        jacobian = self.jacobian
        point = jax.tree.map(jnp.divide, jacobian.space.pack(jacobian.point), jacobian.scale)
        return self._scale_residual(self.linearisation.residual), _trees.norm(point)

    def _scale_residual(self, residual: Point) -> Vector:
        """T `residual`."""
        packed, scale = self.jacobian.space.pack(residual), self.jacobian.scale
        divided = jax.tree.map(jnp.divide, packed, scale)
        difference = _trees.subtract(_trees.multiply(scale, packed), divided)
        return _trees.add(divided, self.jacobian.tangent(difference))

    def _refine(self, rhs: Vector, transposed: bool) -> tuple[Vector, Array]:
        size = _trees.norm(rhs)
        eps, target = jnp.finfo(size.dtype).eps, self.rtol * size / _TOLERANCE_MARGIN

        end = refine(
            lambda residual: self._approximate(residual, transposed, target),
            lambda solution: _trees.subtract(self._product(solution, transposed), rhs),
            _trees.zeros_like(rhs),
            target,
            _MOST_REFINEMENTS,
            _trees.norm,
        )
        # The allowance for rounding is capped: the solution of an inconsistent system is huge too.
        rounding = jnp.minimum(_ROUNDINGS * eps * _trees.norm(end.solution), eps ** (1 / 3) * size)
        return end.solution, end.error <= _TOLERANCE_MARGIN * self.rtol * size + rounding

    def _is_singular_for(self, rhs: Vector, adjoint: Vector) -> Array:
        """Whether `adjoint` exists only because the point is not exactly a solution.

        If the solution is not isolated, K is singular there, but only nearly so at the point. As
        in Kantorovich's theorem, that shows in how much a Newton step changes the inverse of K.
        A K that is merely ill-conditioned does not change.
        """
        jacobian, (residual, size) = self.jacobian, self._scaled_residual_and_size()
        rounding = _ROUNDINGS * jnp.finfo(self.rtol.dtype).eps * size
        target = _NEWTON_RTOL * _trees.norm(residual) + rounding
        nearer = self.linearisation.along(
            self._approximate(_trees.scale(-1, residual), True, target)
        )

        drift = jacobian.tangent(_trees.subtract(nearer.product(adjoint, adjoint=True), rhs))
        negligible = _NEGLIGIBLE_DRIFT * _trees.norm(rhs)
        change = jacobian.tangent(self._approximate(drift, False, negligible))
        largest = _LARGEST_CHANGE * _trees.norm(jacobian.tangent(adjoint))
        return (_trees.norm(drift) > negligible) & (_trees.norm(change) > largest)


def _is_polyhedral(factor: AbstractSet) -> bool:
    return factor.separable or isinstance(factor, Simplex)


def _normalised(vector: Vector) -> tuple[Vector, Array]:
    """`vector` over its max norm, so that its squares stay in range, and that norm."""
    peak = _trees.magnitude(vector)
    return _trees.scale(1 / jnp.where(peak > 0, peak, 1), vector), peak
