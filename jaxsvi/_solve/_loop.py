"""The one loop, and the shortcut before it. Only these decide success."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._jax import _trees
from .._jax._arrays import cast, fill
from .._jax._loops import per_device, when, while_loop
from .._jax._trees import Layout
from .._problem._problem import Point, Problem
from .._problem._residual import Residual, Tolerance, measure
from .._problem._results import RESULTS
from .._problem._solution import Solution
from ..methods import AbstractMethod
from . import _faults

Progress = Callable[[int, float], None]

# Past this many unknowns, the test of a matrix's monotonicity can take longer than the shortcut.
# It then waits for the shortcut to fail: a point that passes the residual test is a solution.
_LARGEST_TESTED_FIRST = 256


def starting_point(problem: Problem, method: AbstractMethod, init: Point | None) -> Point:
    cold = method.start(problem)
    if init is None:
        return cold
    parts = [
        default if given is None else fill(given, Layout.of(default), f"init.{name}", owner)
        for given, default, name, owner in zip(init, cold, Point._fields, "XYb", strict=True)
    ]
    return cast(Point(*parts), problem.dtype)


def iterate(
    problem: Problem,
    method: AbstractMethod,
    init: Point | None,
    tolerance: Tolerance,
    max_steps: Array,
    progress: Progress | None,
) -> Solution:
    method = method.with_tolerance(tolerance)
    point = per_device(starting_point(problem, method, init))
    at_start = None if init is None else measure(problem, point, tolerance=tolerance)
    limit = max_steps if at_start is None else jnp.where(at_start.meets(tolerance), 0, max_steps)
    tested = _trees.size(point) <= _LARGEST_TESTED_FIRST
    fault = _faults.inspect(problem, monotonicity=tested)

    def take_steps(idle: Array | bool) -> Solution:
        known = fault if tested else _faults.inspect(problem)
        settings = tolerance, max_steps, progress
        return _take_steps(problem, method, point, at_start, *settings, known, idle)

    limit = jnp.where(fault == RESULTS.successful, limit, 0)
    quick = None if progress else method._shortcut(problem, point, init is not None, limit)
    if quick is None:
        return take_steps(False)
    residual = measure(problem, quick.point, tolerance=tolerance)
    solved = quick.converged & residual.meets(tolerance)
    found = Solution(RESULTS.successful, quick.steps, residual.value, *quick.point)
    return when(~solved, lambda _: take_steps(solved), found)


class _Loop(NamedTuple):
    state: Any
    steps: Array
    residual: Array
    # `max_steps_reached` while nothing else is known.
    result: RESULTS


def _take_steps(
    problem: Problem,
    method: AbstractMethod,
    point: Point,
    at_start: Residual | None,
    tolerance: Tolerance,
    max_steps: Array,
    progress: Progress | None,
    fault: RESULTS,
    idle: Array | bool,
) -> Solution:
    """Step until the end is known. Under vmap, an `idle` member must not prolong the loop."""

    def exact(point: Point) -> Residual:
        return measure(problem, point, tolerance=tolerance)

    def unfinished(loop: _Loop) -> Array:
        return (loop.result == RESULTS.max_steps_reached) & (loop.steps < max_steps)

    def verdict(residual: Residual, state: Any, failure: RESULTS) -> RESULTS:
        result = RESULTS.where(failure == RESULTS.successful, RESULTS.max_steps_reached, failure)
        solved = residual.meets(tolerance) & method.accepts(problem, state)
        return RESULTS.where(solved, RESULTS.successful, result)

    def advance(loop: _Loop) -> _Loop:
        state, steps = method.step(problem, loop.state), loop.steps + 1
        failure = method.diagnose(problem, state)
        residual = method.estimate(problem, state)
        if residual is None:
            residual = exact(state.point)
        else:
            ending = residual.meets(tolerance) | (steps >= max_steps)
            ending |= failure != RESULTS.successful
            # Under vmap the body also runs for members that have finished.
            ending &= unfinished(loop)
            residual = when(ending, lambda _: exact(state.point), residual)
        lost = jnp.isnan(residual.value) & (failure == RESULTS.successful)
        if progress is not None:
            jax.debug.callback(functools.partial(_report, progress), steps, residual.value)
        result = verdict(residual, state, RESULTS.where(lost, RESULTS.nonfinite, failure))
        return _Loop(state, steps, residual.value, result)

    state = method.init(problem, point)
    if at_start is None:
        residual, result = jnp.full((), jnp.inf, problem.dtype), RESULTS.max_steps_reached
    else:
        residual, result = at_start.value, verdict(at_start, state, RESULTS.successful)
    result = RESULTS.where((fault == RESULTS.successful) & ~jnp.asarray(idle), result, fault)
    end = while_loop(unfinished, advance, _Loop(state, jnp.int32(0), residual, result))
    point = _trees.where(end.steps > 0, end.state.point, point)
    return Solution(end.result, end.steps, end.residual, *point)


def _report(progress: Progress, steps: Array, residual: Array) -> None:
    progress(int(steps), float(residual))
