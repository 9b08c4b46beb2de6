"""What the iterates show about a problem that they do not solve."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..._jax import _trees
from ..._jax._loops import after
from ..._problem._problem import Augmented, Point
from ..._problem._results import RESULTS
from ..._problem._tolerance import Tolerance
from ._subproblem import Pair, Step, Subproblem

# Newton's method solves many problems that are not monotone, so it gets this long to make progress.
_LONGEST_IDLE = 100
_LONGEST_NONFINITE = 30
# A bound this many times farther out than a runaway iterate counts as none.
_RAY = 1e12
# The share of such a ray that the sets may cut off.
_RAY_CUT = 1e-3
# A solution that would be the machine epsilon to this power times its natural size counts as none.
_FAR_EXPONENT = -0.55
_ROUNDINGS = 100


class Evidence(NamedTuple):
    start: Point
    # The distance at which the first idle step would expect a solution.
    expected_distance: Array
    # Steps since the residual last improved, and steps in a row that NaN or infinity blocked.
    idle: Array
    blocked: Array
    not_monotone: Array
    result: RESULTS

    @classmethod
    def at_start(cls, point: Point, value: Point) -> "Evidence":
        result = RESULTS.where(_trees.all_finite(value), RESULTS.successful, RESULTS.nonfinite)
        expected_distance = jnp.zeros_like(_trees.magnitude(point))
        return cls(point, expected_distance, jnp.int32(0), jnp.int32(0), jnp.asarray(False), result)

    def restarted(self, point: Point) -> "Evidence":
        """All that a new attempt inherits is that the problem is not monotone."""
        return Evidence.at_start(point, point)._replace(not_monotone=self.not_monotone)

    def updated(
        self,
        subproblem: Subproblem,
        before: Pair,
        step: Step,
        tolerance: Tolerance,
    ) -> "Evidence":
        """The evidence after one more step that did not improve the residual."""
        move = _trees.multiply(subproblem.weights, step.previous_residual)
        expected_distance = jnp.where(
            self.expected_distance > 0,
            self.expected_distance,
            1 + _trees.magnitude((before.w, move)),
        )
        idle = self.idle + 1
        blocked = jnp.where(step.met_nonfinite & (step.trial.length == 0), self.blocked + 1, 0)
        not_monotone = self.not_monotone | _breaks_monotonicity(subproblem, before, step)
        runs_off = _runs_off(subproblem, before, step, self.start, expected_distance)
        pair = after(runs_off.astype(expected_distance.dtype), step.trial.pair)
        infeasible = _is_infeasible(subproblem, before, pair, tolerance)
        result = self.result
        for shown, failure in (
            (blocked >= _LONGEST_NONFINITE, RESULTS.nonfinite),
            (runs_off, RESULTS.unbounded),
            (not_monotone & (runs_off | (idle >= _LONGEST_IDLE)), RESULTS.not_monotone),
            (
                infeasible | (runs_off & ~not_monotone & _prices_run_off(subproblem, step)),
                RESULTS.infeasible,
            ),
        ):
            result = RESULTS.where(shown, failure, result)
        return Evidence(self.start, expected_distance, idle, blocked, not_monotone, result)


def _far(subproblem: Subproblem) -> float:
    """How many times its natural size a solution may be, before there counts as being none."""
    return float(jnp.finfo(subproblem.shift.dtype).eps) ** _FAR_EXPONENT


def _breaks_monotonicity(subproblem: Subproblem, before: Pair, step: Step) -> Array:
    """Whether (Q(w) - Q(w')) . (w - w') is negative beyond rounding."""
    pair = step.trial.pair
    old = _trees.subtract(step.previous_residual, before.normal)
    new = _trees.subtract(step.trial.residual, pair.normal)
    move, change = _trees.subtract(pair.w, before.w), _trees.subtract(new, old)
    parts = old, new, before.normal, pair.normal
    terms = sum(map(subproblem.dual_norm, parts)) + subproblem.norm(pair.w)
    slack = jnp.finfo(terms.dtype).eps ** 0.5 * terms * subproblem.norm(move)
    return _trees.dot(change, move) < -slack


def _runs_off(
    subproblem: Subproblem,
    before: Pair,
    step: Step,
    start: Point,
    expected_distance: Array,
) -> Array:
    """Whether x and y are far out on a ray of the sets, along which the residual does not decay."""
    unpack, eps = subproblem.space.unpack, jnp.finfo(expected_distance.dtype).eps
    point, residual = unpack(step.trial.pair.w), unpack(step.trial.residual)
    travel, move = _trees.subtract(point, start), _trees.subtract(point, unpack(before.w))
    # By monotonicity, every solution lies beyond the hyperplane through w normal to the residual.
    remoteness = -_trees.dot(residual, travel) / (expected_distance * _trees.norm(residual))
    descent, old_descent = (
        -_trees.dot(v[:2], move[:2]) for v in (residual, unpack(step.previous_residual))
    )
    remote = (remoteness > _far(subproblem)) & (descent > (1 - _ROUNDINGS * eps) * old_descent)
    primal = descent > jnp.maximum(-_trees.dot(residual.lam, move.lam), 0)
    ray = _trees.add_scaled(point, _RAY, travel)
    cut = _trees.subtract(ray, subproblem.problem.project(ray))
    return remote & primal & (_trees.max_norm(cut) <= _RAY_CUT * _trees.magnitude(ray[:2]))


def _prices_run_off(subproblem: Subproblem, step: Step) -> Array:
    """Whether it is the multipliers of nonlinear constraints that the residual drives."""
    work = subproblem.space.unpack(_trees.multiply(step.trial.residual, step.trial.pair.w)).x
    if not isinstance(work, Augmented):
        return jnp.asarray(False)
    return _trees.total(work.dual) < _trees.total(work.x)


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
    size = subproblem.norm(pack(point._replace(lam=origin.lam)))
    size += subproblem.dual_norm(pack(origin._replace(lam=problem.b)))
    length = size / subproblem.norm(pack(origin._replace(lam=u)))
    direction = Point(problem.A.transpose(u), problem.B.transpose(u), origin.lam)
    moved = _trees.add_scaled(point, length, _trees.multiply(weights, direction))
    p = problem._prox_in(moved, weights, step=0.0)
    unblocked = subproblem.norm(pack(_trees.subtract(p, point))) / length
    terms = problem.A(p.x), problem.B(p.y), problem.b
    gap = _trees.dot(u, _trees.subtract(problem.b, _trees.add(*terms[:2])))
    largest_term = _trees.magnitude(terms)
    allowance = tolerance.allowed(largest_term, largest_term)
    return (gap > allowance * _trees.norm(u)) & (gap > _far(subproblem) * size * unblocked)
