"""The one loop, which runs one link of a chain. Only this decides success."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._jax import _trees
from .._jax._arrays import cast
from .._jax._loops import any_member, when, while_loop
from .._problem._problem import Point, Problem
from .._problem._residual import residual_norm
from .._problem._results import RESULTS
from .._problem._solution import Solution
from .._problem._stopping import Judgement, differ_by_rounding, judge
from .._problem._tolerance import Tolerance
from .._problem._zeros import with_exact_zeros
from ..methods._chain import Turn
from ..methods._link import AbstractLink
from ..penalties._penalty import has_penalty

Progress = Callable[[int, float], None]

# A method that has passed the test goes on towards its aim until this many steps gain nothing.
_PATIENCE = 2
# The same, when it has met the tolerance of float32 data but not yet that of float64.
_PATIENCE_WHEN_WIDENED = 50
# With a penalty a slow method goes on too, which leaves room to make its zeros exact.
_PENALISED_AIM, _PENALISED_PATIENCE = 1e-2, 300
# An estimate can be held up by rounding that the test allows, so the test also runs this often.
_TEST_PERIOD = 64


class Link(NamedTuple):
    """A method, and its place in the chain."""

    method: AbstractLink
    is_last: bool
    # The steps that all links together may take.
    max_steps: Array
    progress: Progress | None


class _Steps(NamedTuple):
    state: Any
    steps: Array
    failure: RESULTS
    # Whether the method can go no further, and whether its point is to be tested.
    ending: Array
    due: Array


class _Loop(NamedTuple):
    # Here `due` stays set once the link has ended.
    run: _Steps
    # That of the latest point that was tested.
    judgement: Judgement
    # How many points in a row have passed the test without halving the excess.
    stalled: Array


def is_pending(found: Solution, max_steps: ArrayLike) -> Array:
    """Whether a next link would have a turn."""
    return (found.result == RESULTS.max_steps_reached) & (found.steps < max_steps)


def run_link(
    problem: Problem, link: Link, tolerance: Tolerance, found: Solution, warm: bool = False
) -> Solution:
    """Step from `found.point` if `found` is pending. A `warm` start may need no step at all."""
    method = link.method.with_tolerance(tolerance)
    level = method.passing_level(tolerance)
    share, patience = method.aim or 1, (_PATIENCE, _PATIENCE_WHEN_WIDENED)
    if (penalised := has_penalty(problem.X, problem.Y)) and method.aim is None:
        share, patience = _PENALISED_AIM, (_PENALISED_PATIENCE,) * 2
    # A purely absolute tolerance is taken at its word.
    aim = level * jnp.where(tolerance.rtol > 0, share, 1)

    def test(state: Any, point: Point) -> Judgement:
        residual, excess = judge(problem, point, tolerance, method.passes_by_gap)
        return Judgement(residual, jnp.where(method.accepts(problem, state), excess, jnp.inf))

    def step(last: _Steps, has_passed: Array) -> _Steps:
        state = cast(method.step_if(~last.due, problem, last.state), problem.dtype)
        steps, failure = last.steps + 1, method.diagnose(problem, state)
        due = ending = (steps >= link.max_steps) | (failure != RESULTS.successful)
        if not link.is_last:
            due = ending = ending | Turn(method, problem, state, steps - found.steps).is_over()
        if (estimate := method.estimate(problem, state)) is None:
            due = jnp.ones_like(due)
        else:
            due |= estimate.meets(tolerance, aim) | ~(jnp.max(estimate.error) < jnp.inf)
            due |= has_passed | (steps % _TEST_PERIOD == 0)
        if link.progress is not None:
            _report(link.progress, steps, residual_norm(problem, state.point))
        return _Steps(state, steps, failure, ending, due)

    def advance(last: _Loop) -> _Loop:
        # The members of a batch wait for each other, and so share one test.
        ended, has_passed = last.run.due, last.judgement.excess <= 1
        run = while_loop(lambda run: ~run.due, lambda run: step(run, has_passed), last.run)
        residual, excess = _trees.where(ended, last.judgement, test(run.state, run.state.point))
        lost = ~ended & (residual == jnp.inf) & (run.failure == RESULTS.successful)
        stalled = jnp.where(excess < last.judgement.excess / 2, 0, last.stalled + (excess <= 1))
        ending = ended | run.ending | lost | (excess <= aim)
        ending |= (excess <= level) & (stalled >= patience[0])
        ending |= link.is_last & (excess <= 1) & (stalled >= patience[1])
        run = run._replace(failure=RESULTS.where(lost, RESULTS.nonfinite, run.failure), due=ending)
        return _Loop(run, Judgement(residual, excess), stalled)

    state, sound = method.init(problem, found.point), found.result == RESULTS.max_steps_reached
    state, unknown = cast(state, problem.dtype), jnp.full((), jnp.inf, problem.dtype)
    first = test(state, found.point) if warm else Judgement(found.residual, unknown)
    moves = is_pending(found, link.max_steps) & ~(first.excess <= level)
    start = _Loop(
        _Steps(state, found.steps, RESULTS.successful, jnp.asarray(False), ~moves),
        first,
        jnp.int32(0),
    )
    end, judgement, *_ = while_loop(lambda loop: any_member(~loop.run.due), advance, start)

    point, steps = _trees.where(moves, end.state.point, found.point), end.steps
    result = RESULTS.where(end.failure == RESULTS.successful, found.result, end.failure)
    if not link.is_last:
        turn = Turn(method, problem, end.state, steps - found.steps)
        passes_on = moves & (steps < link.max_steps)
        passes_on &= turn.passes_on(tolerance, judgement.excess, end.failure)
        point = _trees.where(passes_on, turn.next_start(found.point), point)
        result, sound = RESULTS.where(passes_on, found.result, result), sound & ~passes_on
    solved = sound & (judgement.excess <= 1)
    if warm and tolerance.is_widened:
        # The answer to float32 data is rounded, so a start at it has to be confirmed in float64.
        unmoved = differ_by_rounding(problem, point, found.point, tolerance)
        steps = jnp.where(solved & unmoved, 0, steps)
    ended = point, judgement.residual
    if penalised:
        ended = when(solved, lambda at: with_exact_zeros(problem, *at, tolerance, level), ended)
    point, residual = ended
    return Solution(RESULTS.where(solved, RESULTS.successful, result), steps, residual, *point)


def _report(progress: Progress, steps: Array, residual: Array) -> None:
    dtype = residual.dtype

    def tell(steps: Array, words: Array) -> None:
        progress(int(steps), np.asarray(words).reshape(-1).view(dtype).item())

    # A callback runs outside a region of float64, where a float would be rounded.
    jax.debug.callback(tell, steps, jax.lax.bitcast_convert_type(residual, jnp.uint32))
