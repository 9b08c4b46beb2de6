"""The derivative's linear solves: how they are scaled and refined, and when they are refused.

In equilibrated units the residual's Jacobian is J = I + D (Q' - I), with D the derivative of the
proximal map. Its inverse is I + K (I - Q'), with the sensitivity K that the plan's solver gives.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._jax import _trees
from .._jax._batches import in_chunks
from .._jax._loops import per_device, when, while_loop
from .._jax._trees import Layout
from .._linalg._noise import noise
from .._linalg._refinement import refine
from .._problem._points import has_callable, is_polyhedral
from .._problem._problem import Point, Problem, map_sets
from .._problem._scaling import equilibrate
from ..methods._general._interior import retreat
from ..methods._general._jacobian import Jacobian, Space, Vector
from ..methods._plan import plan_of
from ..methods._sensitivity import AbstractSensitivity, Solve
from ..sets import AbstractSet

_REFINEMENTS, _ATTEMPTS = 30, 11
# Refinement aims at the first multiple of the tolerance, and passes at the second.
_GOAL, _MARGIN = 0.3, 10
_ROUNDINGS = 30
# The steps shorten, by at most the second factor, until Q is at most the first times the point.
_LARGEST_PUSH, _MOST_SHORTENING = 1e4, 1e6
# The test of regularity runs if a solve amplifies the root of the solution's residual to this.
_SUSPICIOUS = 0.01
# It takes this much of a Newton step. At a singular solution, the answer changes by half that.
_NEWTON_FRACTION, _LARGEST_CHANGE = 0.25, 0.03
# A change of J whose effect is below this share of the right-hand side is harmless.
_NEGLIGIBLE = 1e-3


class Accuracy(NamedTuple):
    """The relative residual of the linear solves, and the rounding of the problem's data."""

    rtol: Array
    data_eps: Array


class LinearSystem(eqx.Module):
    """That of `natural_residual(problem, point, steps)`."""

    problem: Problem
    point: Point
    steps: Point
    # Ones on the entries whose derivative must be unique.
    wanted: Point
    accuracy: Accuracy
    sensitivity: AbstractSensitivity = eqx.field(static=True)

    @classmethod
    def at(
        cls, problem: Problem, point: Point, unit: PyTree, wanted: Point, accuracy: Accuracy
    ) -> "LinearSystem":
        """`unit` is the solve's scaling."""
        sensitivity, layout = plan_of(problem).sensitivity, Layout.of(point)
        # A fractional power has an infinite slope on the boundary, which D could not cancel.
        point = retreat(problem, point, jnp.finfo(problem.dtype).eps ** 2)
        steps = jax.tree.map(jnp.ones_like, point)
        if sensitivity.needs_scaling:
            # On CPUs a loop's collectives can deadlock with those of the residual beside it.
            if has_callable(problem) and not problem._linear_algebra.sharded:
                unit = equilibrate(problem, point).unit
            steps = _steps(problem, point, layout.part(unit))
        accuracy = accuracy._replace(rtol=jnp.maximum(accuracy.rtol, sensitivity.least_rtol))
        return cls(problem, point, steps, wanted, accuracy, sensitivity)

    def solve(self, rhs: Point) -> tuple[Point, Array]:
        """The solution, and whether it is one and is unique on the wanted entries."""
        return self._in_chunks(_solve, rhs)

    def solve_transposed(self, rhs: Point) -> tuple[Point, Array]:
        return self._in_chunks(_solve_transposed, rhs)

    def _in_chunks(self, solve: Callable, rhs: Point) -> tuple[Point, Array]:
        size = int(self.sensitivity.entries) * self.problem.dtype.itemsize
        return in_chunks(lambda system, rhs: solve(_Scaled(system), rhs), size, self, rhs)


def _steps(problem: Problem, point: Point, unit: Point) -> Point:
    """Too long a step would let the rounding error of Q carry the point across a bound."""
    scaled, pushes = _trees.divide(point, unit), _trees.multiply(problem.operator(point), unit)
    sides = scaled._replace(lam=_trees.zeros_like(scaled.lam)), pushes._replace(lam=scaled.lam)
    both = jax.tree.map(lambda *pair: jnp.stack(pair), *map(Layout.of(point).join, sides))
    primal, dual = jax.vmap(_trees.magnitude)(both)
    share = jnp.where(dual > 0, _LARGEST_PUSH * primal / dual, 1).clip(1 / _MOST_SHORTENING, 1)
    x, y, lam = jax.tree.map(jnp.square, unit)
    return Point(*_trees.scale(share, (x, y)), _trees.scale(1 / share, lam))


class _Attempt(NamedTuple):
    move: Vector
    # The right-hand side, less its conflicts; and the residual that is to be examined, if any.
    rhs: Vector
    residual: Vector
    converged: Array
    # Odd ones solve, and even ones examine. Zero once there is nothing more to try.
    number: Array


class _Scaled:
    def __init__(self, system: LinearSystem) -> None:
        problem, point, steps = system.problem, system.point, system.steps
        self.system, self.space = system, Space(problem)
        self.z = _trees.subtract(point, _trees.multiply(steps, problem.operator(point)))
        self.jacobian = Jacobian(problem, point, self.space.pack(self.z), self.space.pack(steps))
        self.wanted = self.space.pack(system.wanted)

    def solution(self, rhs: Vector, transposed: bool) -> tuple[Vector, Array]:
        """Solve with J, in which Q' may be `transposed`; and whether that is to be trusted.

        Redundant constraints that move apart conflict, and least squares forgives that. A solve for
        the residual amplifies the null vector behind it far above all else.
        """
        jacobian, (rtol, data_eps) = self.jacobian, self.system.accuracy
        peak = _trees.magnitude(rhs)
        # Squares must stay in range.
        rhs = _trees.scale(1 / jnp.where(peak > 0, peak, 1), rhs)
        size, eps = _trees.norm(rhs), jnp.finfo(rtol.dtype).eps
        goal = _GOAL * rtol * size

        def attempt(last: _Attempt) -> _Attempt:
            solve, examines = (
                self.system.sensitivity.solver(jacobian, last.number > 1),
                last.number % 2 == 0,
            )
            own = _trees.where(examines, last.residual, last.rhs)
            move, residual, error, _ = refine(
                lambda residual: self._inverse(solve, residual, transposed, goal),
                lambda move: _trees.subtract(jacobian.linearised(move, transposed), own),
                _trees.zeros_like(rhs),
                goal,
                jnp.where(last.number > 0, jnp.where(examines, 1, _REFINEMENTS), 0),
                _trees.norm,
                first=_trees.scale(-1, own),
            )
            strays = _trees.maximum(_trees.add(residual, own), _trees.multiply(self.wanted, move))
            square, stray, overlap = _trees.dots((move, move), (strays, strays), (move, own))
            # The allowance for rounding is capped: an inconsistent system's solution is huge too.
            rounding = jnp.minimum(_ROUNDINGS * eps * jnp.sqrt(square), eps ** (1 / 3) * size)
            converged = ~examines & (error <= _MARGIN * rtol * size + rounding)
            is_null = stray < jnp.maximum(_MARGIN * rtol, _ROUNDINGS * data_eps) ** 2 * square
            forgiven = _trees.where(
                examines & is_null, _trees.add_scaled(last.rhs, overlap / square, move), last.rhs
            )
            again = (
                ~converged & (~examines | is_null | (last.number == 2)) & (last.number < _ATTEMPTS)
            )
            if not self._is_piecewise_linear():
                converged &= self._is_regular(solve, move, own, transposed, converged)
            return _Attempt(
                move, forgiven, residual, converged, jnp.where(again, last.number + 1, 0)
            )

        start = _Attempt(rhs, rhs, rhs, jnp.asarray(False), jnp.int32(1))
        end = while_loop(lambda last: last.number > 0, attempt, start)
        return _trees.scale(peak, end.move), end.converged

    def _inverse(self, solve: Solve, residual: Vector, transposed: bool, target: Array) -> Vector:
        push = _trees.subtract(residual, self.jacobian.operator(residual, transposed))
        return _trees.add(residual, solve(push, transposed, target))

    def _on_wanted(self, vector: Vector) -> Array:
        return _trees.norm(_trees.multiply(self.wanted, vector))

    def _is_piecewise_linear(self) -> bool:
        problem = self.system.problem
        return not self.system.sensitivity.needs_scaling or (
            is_polyhedral(problem) and not has_callable(problem)
        )

    def _is_regular(
        self, solve: Solve, move: Vector, rhs: Vector, transposed: bool, converged: Array
    ) -> Array:
        """Whether `move` would still exist if the point were exactly a solution.

        If the solution is not isolated, J is singular there, but only nearly so at the point. As in
        Kantorovich's theorem, that shows in how much a Newton step changes the inverse of J. A J
        that is merely ill-conditioned does not change.
        """
        jacobian, (pack, unpack) = self.jacobian, (self.space.pack, self.space.unpack)
        problem, point, scale = jacobian.problem, pack(jacobian.point), jacobian.scale
        residual = _trees.divide(_trees.subtract(jacobian.nearest, point), scale)
        error, size = _trees.norm(residual), _trees.norm(rhs)
        relative = error / _trees.norm(_trees.divide(point, scale))
        suspicious = self._on_wanted(move) * jnp.sqrt(relative) > _SUSPICIOUS * size

        def moved(factor: AbstractSet, z: PyTree, move: PyTree) -> PyTree:
            # A polyhedron keeps its face, lest the step cross a kink.
            return z if factor._is_polyhedral else _trees.add(z, move)

        def test(_: Array) -> Array:
            step = _trees.scale(
                _NEWTON_FRACTION, self._inverse(solve, residual, False, error / 100)
            )
            z_step = _trees.multiply(scale, _trees.subtract(step, jacobian.operator(step)))
            z = pack(map_sets(moved, problem, self.z, unpack(z_step)))
            nearer = unpack(_trees.add(point, _trees.multiply(scale, step)))
            other = Jacobian(problem, nearer, z, pack(self.system.steps))
            drift = _trees.subtract(other.linearised(move, transposed), rhs)
            change = self._on_wanted(self._inverse(solve, drift, transposed, _NEGLIGIBLE * size))
            matters = _trees.norm(drift) > _NEGLIGIBLE * size
            return ~(matters & (change > _LARGEST_CHANGE * self._on_wanted(move)))

        return when(converged & suspicious, test, jnp.asarray(True))


def _solve(system: _Scaled, rhs: Point) -> tuple[Point, Array]:
    """A solve with a singular J can converge, to any of its solutions. One for a push with no
    pattern cannot, if a null vector moves the entries that it pushes."""
    space, jacobian = system.space, system.jacobian
    rhs = _trees.divide(space.pack(rhs), jacobian.scale)
    probe = jacobian.tangent(_trees.multiply(system.wanted, per_device(noise(rhs, 0))))
    both = jax.tree.map(lambda *sides: jnp.stack(sides), *per_device((rhs, probe)))
    moves, trusted = jax.lax.map(lambda side: system.solution(side, False), both)
    move = jax.tree.map(lambda both, scale: both[0] * scale, moves, jacobian.scale)
    return space.unpack(move), jnp.all(trusted)


def _solve_transposed(system: _Scaled, rhs: Point) -> tuple[Point, Array]:
    space, jacobian = system.space, system.jacobian
    push = _trees.multiply(space.pack(rhs), jacobian.scale)
    move, converged = system.solution(jacobian.tangent(push), True)
    adjoint = _trees.add(move, _trees.subtract(push, jacobian.operator(move, True)))
    return space.unpack(_trees.divide(adjoint, jacobian.scale)), converged
