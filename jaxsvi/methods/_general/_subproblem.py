"""One damped Newton step on a proximal subproblem."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array

from ..._jax import _trees
from ..._jax._loops import when, while_loop
from ..._linalg._bicgstab import bicgstab
from ..._problem._problem import Point, Problem
from ._bending import bend, overshot_gaps
from ._interior import may_be_singular, retreat
from ._jacobian import Jacobian, Space, Vector
from ._metric import project

_BACKTRACKS = 6
# The shortest trial may raise the error this much: it crosses the kink that blocks descent.
_LARGEST_RISE = 20
# A step is at most this many times longer than the point and its residual.
_LARGEST_GROWTH = 10
# From this size on, a few dozen products are far cheaper than a factorisation.
_SMALLEST_ITERATIVE = 96
# A factorisation costs about one Krylov cycle for this many unknowns.
_UNKNOWNS_PER_CYCLE = 25
_MOST_CYCLES = 1000


class Pair(NamedTuple):
    """A point of the sets, and a vector normal to them there."""

    w: Vector
    normal: Vector


class Trial(NamedTuple):
    """Where a step of some `length` ends.

    `force` is Q(w) + normal, which is zero at a solution. `error` is the subproblem's residual.
    """

    pair: Pair
    force: Vector
    error: Array
    length: Array


class Step(NamedTuple):
    trial: Trial
    previous_force: Vector
    # Whether the linear system was solved, and whether that took a factorisation.
    accurate: Array
    factorised: Array
    met_nonfinite: Array


class _Search(NamedTuple):
    trial: Trial
    halvings: Array
    met_nonfinite: Array
    # `None` if the operators cannot be singular.
    gaps: Vector | None


class Subproblem:
    """Q(w) + normal + shift (w - centre) / weights = 0, with Q taken `margin` inside the sets.

    The unknown is z = w + weights normal / (1 + shift), of which w is the projection. So Q is never
    evaluated outside the sets, and for a large shift Newton's method converges from anywhere.
    """

    def __init__(
        self, problem: Problem, centre: Vector, weights: Vector, shift: Array, margin: Array
    ) -> None:
        self.problem, self.space = problem, Space(problem)
        self.centre, self.weights, self.shift, self.margin = centre, weights, shift, margin
        self.scale = jax.tree.map(jnp.sqrt, weights)

    def point(self, w: Vector) -> Point:
        return retreat(self.problem, self.space.unpack(w), self.margin)

    def distance(self, move: Vector) -> Array:
        return _trees.norm(jax.tree.map(jnp.divide, move, self.scale))

    def strength(self, force: Vector) -> Array:
        return _trees.norm(_trees.multiply(force, self.scale))

    def newton_step(self, pair: Pair, factorise: Array) -> Step:
        z = _trees.add_scaled(
            pair.w, 1 / (1 + self.shift), _trees.multiply(self.weights, pair.normal)
        )
        jacobian = Jacobian(self.problem, self.point(pair.w), z, self.weights)
        force = _trees.add(jacobian.force, pair.normal)
        residual = self._scaled_residual(pair.w, force)
        direction, accurate, factorised = self._solve(jacobian, residual, factorise)
        start = Trial(pair, force, _trees.norm(residual), jnp.ones_like(self.shift))
        room = _LARGEST_GROWTH * (self.distance(z) + start.error)
        longest = jnp.fmin(1, room / _trees.norm(direction))
        direction = _trees.multiply(self.scale, direction)

        def descends(trial: Trial) -> Array:
            return trial.error < (1 - 1e-4 * trial.length) * start.error

        def unfinished(search: _Search) -> Array:
            return ~descends(search.trial) & (search.halvings < _BACKTRACKS)

        def backtrack(search: _Search) -> _Search:
            length = longest * 0.5 ** search.halvings.astype(longest.dtype)
            trial = self._trial(bend(z, _trees.scale(-length, direction), search.gaps), length)
            met_nonfinite = search.met_nonfinite | ~jnp.isfinite(trial.error)
            if search.gaps is None:
                return _Search(trial, search.halvings + 1, met_nonfinite, None)
            gaps = overshot_gaps(self.problem, pair.w, *trial.pair, trial.force)
            bends = (search.halvings == 0) & (_trees.magnitude(search.gaps) == 0)
            bends &= (met_nonfinite | (self.margin > 0)) & (_trees.magnitude(gaps) > 0)
            # Take the same length again, even after a descent: the way back from a pole is long.
            trial = trial._replace(error=jnp.where(bends, jnp.inf, trial.error))
            gaps = _trees.where(bends, gaps, search.gaps)
            return _Search(trial, search.halvings + ~bends, met_nonfinite, gaps)

        no_gaps = _trees.zeros_like(z) if may_be_singular(self.problem) else None
        first = _Search(start, jnp.int32(0), jnp.asarray(False), no_gaps)
        trial, _, met_nonfinite, _ = while_loop(unfinished, backtrack, first)
        kept = _trees.where(
            trial.error < _LARGEST_RISE * start.error, trial, start._replace(length=0 * longest)
        )
        return Step(kept, force, accurate, factorised, met_nonfinite)

    def _scaled_residual(self, w: Vector, force: Vector) -> Vector:
        return jax.tree.map(
            lambda force, w, centre, scale: scale * force + self.shift * (w - centre) / scale,
            *(force, w, self.centre, self.scale),
        )

    def _trial(self, z: Vector, length: Array) -> Trial:
        pack, unpack = self.space.pack, self.space.unpack
        w = pack(project(self.problem, unpack(z), unpack(self.weights)))
        normal = jax.tree.map(
            lambda z, w, weight: (1 + self.shift) * (z - w) / weight, z, w, self.weights
        )
        force = _trees.add(pack(self.problem.operator(self.point(w))), normal)
        return Trial(Pair(w, normal), force, _trees.norm(self._scaled_residual(w, force)), length)

    def _solve(
        self, jacobian: Jacobian, rhs: Vector, factorise: Array
    ) -> tuple[Vector, Array, Array]:
        """Solve with K + shift. Once iterating has proved too slow, a dense K is factorised."""
        size = self.space.layout.size
        target = jnp.clip(jnp.sqrt(self.shift), 1e-3, 0.1) * _trees.norm(rhs)

        def shifted(vector: Vector) -> Vector:
            return _trees.add_scaled(jacobian.product(vector), self.shift, vector)

        def directly(_: Vector) -> Vector:
            # LAPACK reads columns first, so the transpose needs no copy.
            return lu_solve(lu_factor(jacobian.matrix(self.shift).T), rhs, trans=1)

        if not self.space.dense:
            direction, error = bicgstab(shifted, rhs, target, _MOST_CYCLES)
            return direction, error <= target, factorise
        if size < _SMALLEST_ITERATIVE:
            return directly(rhs), jnp.asarray(True), factorise
        cycles = jnp.where(factorise, 0, size // _UNKNOWNS_PER_CYCLE)
        direction, error = bicgstab(shifted, rhs, target, cycles)
        factorise |= ~(error <= target)
        return when(factorise, directly, direction), jnp.asarray(True), factorise
