"""A proximal method of multipliers, whose inner step is semismooth Newton.

The centre moves as in Solodov and Svaiter, "A hybrid projection-proximal point algorithm",
J. Convex Anal. 6 (1999), which converges on any monotone problem that has a solution.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._jax import _trees
from ..._jax._loops import after, when
from ..._problem._problem import Point, Problem
from ..._problem._residual import Tolerance
from ..._problem._results import RESULTS
from .._method import AbstractMethod
from ._diagnosis import Evidence
from ._interior import interior_point
from ._jacobian import Space, Vector
from ._metric import equilibrate
from ._start import finite_start, opposing_normal
from ._subproblem import Pair, Step, Subproblem

_FIRST_SHIFT = 0.1
_LARGEST_SHIFT = 1e10
# A record is a force below this share of the last record.
_RECORD = 0.7
# Newton steps on one subproblem before it is made easier.
_PATIENCE = 5
# The error that a subproblem may keep, relative to its terms.
_RELATIVE_ERROR = 0.9
# The metric follows a singular operator only this long, since convergence needs it to settle.
_ADAPTIVE_STEPS = 200


class State(NamedTuple):
    point: Point
    pair: Pair
    centre: Vector
    weights: Vector
    shift: Array
    # How far inside the sets Q is taken: zero, until it has proved singular on their boundary.
    margin: Array
    record: Vector
    steps: Array
    # Newton steps since the subproblem last changed.
    attempts: Array
    rescale: Array
    factorise: Array
    evidence: Evidence


class ProximalNewton(AbstractMethod):
    """Each step is one Newton step, after which the centre and the shift may change."""

    tolerance: Tolerance | None = None

    @staticmethod
    def applies(problem: Problem) -> bool:
        return True

    def with_tolerance(self, tolerance: Tolerance) -> "ProximalNewton":
        return ProximalNewton(tolerance)

    def start(self, problem: Problem) -> Point:
        return interior_point(problem)

    def step_limit(self, problem: Problem) -> int:
        return 1000

    def diagnose(self, problem: Problem, state: State) -> RESULTS:
        return state.evidence.result

    def init(self, problem: Problem, point: Point) -> State:
        pack = Space(problem).pack
        point, force = finite_start(problem, point)
        normal = opposing_normal(problem, point, force)
        w, zero = pack(point), jnp.zeros((), problem.dtype)
        return State(
            point=point,
            pair=Pair(w, pack(normal)),
            centre=w,
            weights=jax.tree.map(jnp.ones_like, w),
            shift=zero + _FIRST_SHIFT,
            margin=zero,
            record=pack(_trees.add(force, normal)),
            steps=jnp.int32(0),
            attempts=jnp.int32(0),
            rescale=jnp.asarray(True),
            factorise=jnp.asarray(False),
            evidence=Evidence.at_start(point, force),
        )

    def step(self, problem: Problem, state: State) -> State:
        tolerance = self.tolerance or Tolerance.of(problem.dtype)
        proximal_term = state.centre, state.weights, state.shift
        centre, weights, shift = when(
            state.rescale, lambda _: _rescaled(problem, state), proximal_term
        )
        subproblem = Subproblem(problem, centre, weights, shift, state.margin)
        step = subproblem.newton_step(state.pair, state.factorise)
        gain = subproblem.strength(step.trial.force) / subproblem.strength(state.record)
        is_record = gain < _RECORD
        centre, next_shift, attempts = _next_subproblem(subproblem, step, gain, state.attempts)
        evidence = when(
            ~is_record,
            lambda evidence: evidence.updated(subproblem, state.pair, step, tolerance),
            state.evidence._replace(idle=jnp.where(is_record, 0, state.evidence.idle)),
        )
        unnoticed = jnp.maximum(tolerance.atol / 10, jnp.finfo(problem.dtype).eps ** 2)
        margin = jnp.where(step.met_nonfinite, unnoticed, state.margin)
        steps = state.steps + 1
        return State(
            point=after(evidence.reach, subproblem.point(step.trial.pair.w)),
            pair=step.trial.pair,
            centre=centre,
            weights=weights,
            shift=next_shift,
            margin=margin,
            record=_trees.where(is_record, step.trial.force, state.record),
            steps=steps,
            attempts=attempts,
            rescale=_is_rescaling_due(steps, troubled=(margin > 0) | (next_shift > shift)),
            factorise=step.factorised,
            evidence=evidence,
        )


def _rescaled(problem: Problem, state: State) -> tuple[Vector, Vector, Array]:
    """New weights, with their centre and shift. A start near a solution needs little shift."""
    weights = Space(problem).pack(equilibrate(problem, state.point))
    subproblem = Subproblem(problem, state.centre, weights, state.shift, state.margin)
    nearness = subproblem.strength(state.record) / subproblem.distance(state.pair.w)
    first_shift = _bounded(jnp.fmin(nearness, _FIRST_SHIFT))

    def recentred(centre: Array, w: Array, old: Array, new: Array) -> Array:
        # Near a pole the weight collapses, and a distant centre would pull the entry back out.
        return jnp.where((state.margin > 0) & (new < old), w + (centre - w) * new / old, centre)

    centre = jax.tree.map(recentred, state.centre, state.pair.w, state.weights, weights)
    return centre, weights, jnp.where(state.steps == 0, first_shift, state.shift)


def _is_rescaling_due(steps: Array, troubled: Array) -> Array:
    is_power_of_two = steps & (steps - 1) == 0
    return (is_power_of_two & (steps >= 8)) | (troubled & (steps < _ADAPTIVE_STEPS))


def _next_subproblem(
    subproblem: Subproblem, step: Step, gain: Array, attempts: Array
) -> tuple[Vector, Array, Array]:
    """The next centre, shift and attempts, after a step to `gain` times the record's force."""
    (w, normal), force, error, length = step.trial
    strength, offset = subproblem.strength(force), _trees.subtract(subproblem.centre, w)
    size = subproblem.distance(w) + subproblem.strength(normal)
    rounding = 4 * jnp.finfo(error.dtype).eps * size
    # Records need no other safeguard: if they never end, the force falls to zero.
    trusted = (gain < _RECORD) | (error <= rounding)
    # Otherwise the centre moves onto the hyperplane through w that parts it from every solution.
    terms = jnp.maximum(strength, subproblem.shift * subproblem.distance(offset))
    separates = error < _RELATIVE_ERROR * terms
    depth = jnp.where(separates, _trees.dot(force, offset) / strength**2, 0)
    moved = _trees.add_scaled(subproblem.centre, -depth, _trees.multiply(subproblem.weights, force))

    solved = trusted | separates
    stuck = ~solved & ((attempts + 1 >= _PATIENCE) | (length == 0) | ~step.accurate)
    bolder = solved & (length == 1) & step.accurate & (strength > 2 * rounding)
    cut = jnp.where(attempts <= 1, jnp.clip(gain, 0.01, 0.2), 0.5)
    shift = subproblem.shift * jnp.where(bolder, cut, jnp.where(stuck, 5, 1))
    attempts = jnp.where(solved | stuck, 0, attempts + 1)
    return _trees.where(trusted, w, moved), _bounded(shift), attempts


def _bounded(shift: Array) -> Array:
    return jnp.clip(shift, 10 * jnp.finfo(shift.dtype).eps, _LARGEST_SHIFT)
