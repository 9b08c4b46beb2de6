"""What the iterates show about a problem that they do not solve."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..._jax import _trees
from ..._jax._loops import after
from ..._problem._problem import Point
from ..._problem._residual import Tolerance
from ..._problem._results import RESULTS
from ._metric import project
from ._subproblem import Pair, Step, Subproblem

# Newton's method solves many problems that are not monotone, so it gets this long to make progress.
_LONGEST_IDLE = 100
_LONGEST_NONFINITE = 30
# A bound this many times farther out than a runaway iterate counts as none.
_RAY = 1e12


class Evidence(NamedTuple):
    start: Point
    # The distance at which the first idle step would expect a solution.
    reach: Array
    # Steps since the last record, and steps in a row that met NaN or infinity and went nowhere.
    idle: Array
    blocked: Array
    not_monotone: Array
    result: RESULTS

    @classmethod
    def at_start(cls, point: Point, force: Point) -> "Evidence":
        result = RESULTS.where(_trees.all_finite(force), RESULTS.successful, RESULTS.nonfinite)
        reach = jnp.zeros_like(_trees.magnitude(point))
        return cls(point, reach, jnp.int32(0), jnp.int32(0), jnp.asarray(False), result)

    def updated(
        self,
        subproblem: Subproblem,
        before: Pair,
        step: Step,
        tolerance: Tolerance,
    ) -> "Evidence":
        """The evidence after one more step that set no record."""
        expected = _trees.multiply(subproblem.weights, step.previous_force)
        reach = jnp.where(self.reach > 0, self.reach, 1 + _trees.magnitude((before.w, expected)))
        idle = self.idle + 1
        blocked = jnp.where(step.met_nonfinite & (step.trial.length == 0), self.blocked + 1, 0)
        not_monotone = self.not_monotone | _bends_back(subproblem, before, step)
        runs_off = _runs_off(subproblem, before, step, self.start, reach, tolerance)
        pair = after(runs_off.astype(reach.dtype), step.trial.pair)
        infeasible = _is_infeasible(subproblem, before, pair, tolerance)
        result = self.result
        for shown, failure in (
            (blocked >= _LONGEST_NONFINITE, RESULTS.nonfinite),
            (runs_off, RESULTS.unbounded),
            (not_monotone & (runs_off | (idle >= _LONGEST_IDLE)), RESULTS.not_monotone),
            (infeasible, RESULTS.infeasible),
        ):
            result = RESULTS.where(shown, failure, result)
        return Evidence(self.start, reach, idle, blocked, not_monotone, result)


def _far(subproblem: Subproblem) -> float:
    """How many times its natural size a solution may be, before there counts as being none."""
    return float(jnp.finfo(subproblem.shift.dtype).eps) ** -0.55


def _bends_back(subproblem: Subproblem, before: Pair, step: Step) -> Array:
    """Whether (Q(w) - Q(w')) . (w - w') is negative beyond rounding."""
    pair = step.trial.pair
    old = _trees.subtract(step.previous_force, before.normal)
    new = _trees.subtract(step.trial.force, pair.normal)
    move, change = _trees.subtract(pair.w, before.w), _trees.subtract(new, old)
    forces = old, new, before.normal, pair.normal
    terms = sum(map(subproblem.strength, forces)) + subproblem.distance(pair.w)
    slack = jnp.finfo(terms.dtype).eps ** 0.5 * terms * subproblem.distance(move)
    return _trees.dot(change, move) < -slack


def _runs_off(
    subproblem: Subproblem,
    before: Pair,
    step: Step,
    start: Point,
    reach: Array,
    tolerance: Tolerance,
) -> Array:
    """Whether x and y are far out on a ray of the sets, along which the force does not let up."""
    unpack, eps = subproblem.space.unpack, jnp.finfo(reach.dtype).eps
    point, force = unpack(step.trial.pair.w), unpack(step.trial.force)
    travel, move = _trees.subtract(point, start), _trees.subtract(point, unpack(before.w))
    # By monotonicity, every solution lies beyond the hyperplane through w normal to the force.
    remoteness = -_trees.dot(force, travel) / (reach * _trees.norm(force))
    push, old_push = (-_trees.dot(v[:2], move[:2]) for v in (force, unpack(step.previous_force)))
    remote = (remoteness > _far(subproblem)) & (push > (1 - 100 * eps) * old_push)
    # A relative tolerance grows with the point. Less proof must do, before it excuses this force.
    growth = _trees.magnitude(_trees.subtract(step.trial.pair.normal, before.normal))
    urgent = 100 * tolerance.rtol * growth > _trees.magnitude(force)
    urgent &= _trees.norm(move) > 0.1 * _trees.norm(travel)
    remote |= urgent & (remoteness > 30) & (push > 0.99 * old_push)
    primal = push > jnp.maximum(-_trees.dot(force.lam, move.lam), 0)
    ray = _trees.add_scaled(point, _RAY, travel)
    cut = _trees.subtract(ray, subproblem.problem.project(ray))
    return remote & primal & (_trees.max_norm(cut) <= 1e-3 * _trees.magnitude(ray[:2]))


def _is_infeasible(subproblem: Subproblem, before: Pair, pair: Pair, tolerance: Tolerance) -> Array:
    """Whether the coupling is violated, and no move within the sets can make that any better.

    Move along (A.T u, B.T u), with u the multiplier's step, and project to p. If e is the share
    of that direction which the sets let through, a feasible w has e . (w - p) >= u . (b - A p).
    """
    problem, pack, unpack = subproblem.problem, subproblem.space.pack, subproblem.space.unpack
    point, weights, origin = unpack(pair.w), unpack(subproblem.weights), problem.zeros()
    if not _trees.size(point.lam):
        return jnp.asarray(False)
    u = _trees.subtract(point.lam, unpack(before.w).lam)
    size = subproblem.distance(pack(point._replace(lam=origin.lam)))
    size += subproblem.strength(pack(origin._replace(lam=problem.b)))
    length = size / subproblem.distance(pack(origin._replace(lam=u)))
    pull = Point(problem.A.transpose(u), problem.B.transpose(u), origin.lam)
    p = project(problem, _trees.add_scaled(point, length, _trees.multiply(weights, pull)), weights)
    let_through = subproblem.distance(pack(_trees.subtract(p, point))) / length
    terms = problem.A(p.x), problem.B(p.y), problem.b
    gap = _trees.dot(u, _trees.subtract(problem.b, _trees.add(*terms[:2])))
    allowance = tolerance.atol + tolerance.rtol * _trees.magnitude(terms)
    return (gap > allowance * _trees.norm(u)) & (gap > _far(subproblem) * size * let_through)
