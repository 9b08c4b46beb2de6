"""The one loop."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from . import _faults, _trees
from ._arrays import as_float_tree, cast, fill
from ._batches import in_chunks
from ._implicit import differentiable
from ._linear._box_form import BoxForm
from ._loops import per_device, scan, when, while_loop
from ._meshes import sharded_by_compiler
from ._problem import Point, Problem
from ._residual import Residual, Tolerance, measure
from ._results import RESULTS
from ._solution import History, Solution
from ._trees import Layout
from .methods import AbstractMethod, Default

Progress = Callable[[int, float], None]


def solve(
    problem: Problem,
    method: AbstractMethod | None = None,
    init: Any = None,
    atol: Any = None,
    rtol: Any = None,
    max_steps: Any = None,
    throw: bool = True,
    *,
    progress: Progress | None = None,
) -> Solution:
    """Solve a structured variational inequality.

    The solution is differentiable, to any order, in every array that the problem holds or
    closes over.

    Args:
        problem: what to solve.
        method: one of `jaxsvi.methods`; the default needs no tuning.
        init: a `Point` or an earlier solution to start from.
        atol, rtol: each block of the residual must be at most `atol + rtol * size`, with `size`
            the max norm of that block's terms. Both default to 1e-9 in float64 and 1e-5 in
            float32, or to the other one if that is given and smaller.
        max_steps: when to give up. The default depends on the method.
        throw: whether a failure raises an error. If not, read `success` and `result`; a failed
            solve then has a derivative of zero.
        progress: called on the host after each step with the step count and the residual.

    >>> from jaxsvi import sets
    >>> problem = Problem(f=lambda x: x - jnp.array([2.0, -1.0]), X=sets.Orthant(2))
    >>> solve(problem).x.round(4).tolist()
    [2.0, 0.0]
    """
    method = _checked_method(problem, method)
    limit = method.step_limit(problem) if max_steps is None else max_steps
    settings = as_settings(atol=atol, rtol=rtol, max_steps=limit)
    return _solve(problem, method, as_start(init), bool(throw), progress, **settings)


def trace(
    problem: Problem, method: AbstractMethod | None = None, steps: int = 100, init: Any = None
) -> History:
    """Take exactly `steps` steps of `method` from `init`, and return them all.

    >>> from jaxsvi import sets
    >>> trace(Problem(f=lambda x: x - 1, X=sets.Orthant(2)), steps=3).point.x.shape
    (3, 2)
    """
    if not isinstance(steps, int | np.integer) or steps < 0:
        raise ValueError(f"steps must be a non-negative integer, but is {steps!r}.")
    return _trace(problem, _checked_method(problem, method), as_start(init), int(steps))


def as_settings(**options: Any) -> dict[str, Any]:
    """`solve`'s keywords, checked, with numbers as arrays so that new values compile nothing."""
    settings = dict(options)
    for name in ("atol", "rtol", "max_steps"):
        value = options.get(name)
        if value is None or isinstance(value, jax.Array):
            continue
        number = np.asarray(value)
        if number.shape or number.dtype.kind not in "iuf" or not number >= 0:
            raise ValueError(f"{name} must be a non-negative number, but is {value!r}.")
        if name == "max_steps":
            settings[name] = np.asarray(min(float(number), np.iinfo(np.int32).max), np.int32)
        else:
            settings[name] = number.astype(float)
    return settings


def as_start(init: Any) -> Point | None:
    """`init`, which is a `Point` or a solution, as a `Point` of arrays."""
    if init is None:
        return None
    point = getattr(init, "point", init)
    if not isinstance(point, Point):
        raise TypeError(
            f"init must be a Point or an earlier solution, but is a {type(init).__name__}."
        )
    return Point(*(as_float_tree(part, "init") for part in point))


def _checked_method(problem: Any, method: Any) -> AbstractMethod:
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, but is a {type(problem).__name__}.")
    if method is not None and not isinstance(method, AbstractMethod):
        raise TypeError(f"method must be an instance from jaxsvi.methods, but is {method!r}.")
    return Default() if method is None else method


def _starting_point(problem: Problem, method: AbstractMethod, init: Point | None) -> Point:
    cold = method.start(problem)
    if init is None:
        return cold
    parts = [
        default if given is None else fill(given, Layout.of(default), f"init.{name}", owner)
        for given, default, name, owner in zip(init, cold, Point._fields, "XYb", strict=True)
    ]
    return cast(Point(*parts), problem.dtype)


@eqx.filter_jit
@sharded_by_compiler
def _solve(
    problem: Problem,
    method: AbstractMethod,
    init: Point | None,
    throw: bool,
    progress: Progress | None,
    atol: Any,
    rtol: Any,
    max_steps: Any,
) -> Solution:
    tolerance = Tolerance.of(problem.dtype, atol, rtol)
    arrays, rest = eqx.partition((problem, method, init, tolerance), eqx.is_array)
    frozen, method, init, tolerance = eqx.combine(lax.stop_gradient(arrays), rest)
    # Accelerators would otherwise round float32 products far above the tolerance.
    with jax.default_matmul_precision("highest"):
        found = in_chunks(
            lambda arguments, _: _iterate(*arguments),
            BoxForm.bytes_for(problem),
            (frozen, method, init, tolerance, max_steps, progress),
        )
    if throw:
        found = _faults.raise_on_failure(found, frozen, found.result)
    floor = 50 * jnp.finfo(problem.dtype).eps
    linear_rtol = jnp.clip(jnp.maximum(*tolerance), floor, 1e-4)
    point = differentiable(throw, problem, per_device(found.point), found.success, linear_rtol)
    return Solution(found.result, found.steps, found.residual, *point)


def _report(progress: Progress, steps: Array, residual: Array) -> None:
    progress(int(steps), float(residual))


class _Loop(NamedTuple):
    state: Any
    steps: Array
    residual: Array
    # `max_steps_reached` while nothing else is known.
    result: RESULTS


def _iterate(
    problem: Problem,
    method: AbstractMethod,
    init: Point | None,
    tolerance: Tolerance,
    max_steps: Array,
    progress: Progress | None,
) -> Solution:
    method = method.with_tolerance(tolerance)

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

    point = per_device(_starting_point(problem, method, init))
    state, fault = method.init(problem, point), _faults.inspect(problem)
    if init is None:
        residual, result = jnp.full((), jnp.inf, problem.dtype), RESULTS.max_steps_reached
    else:
        at_start = exact(point)
        residual, result = at_start.value, verdict(at_start, state, RESULTS.successful)
    result = RESULTS.where(fault == RESULTS.successful, result, fault)
    start = _Loop(state, jnp.int32(0), residual, result)
    end = while_loop(unfinished, advance, start)
    point = _trees.where(end.steps > 0, end.state.point, point)
    return Solution(end.result, end.steps, end.residual, *point)


@eqx.filter_jit
@sharded_by_compiler
def _trace(problem: Problem, method: AbstractMethod, init: Point | None, steps: int) -> History:
    def advance(state: Any) -> tuple[Any, History]:
        state = method.step(problem, state)
        residual = measure(problem, state.point).value
        return state, History(state.point, getattr(state, "predictor", None), residual)

    with jax.default_matmul_precision("highest"):
        start = method.init(problem, _starting_point(problem, method, init))
        return scan(advance, start, steps)[1]
