"""`solve` and `trace`: their arguments, and the derivative and errors around the iteration."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._jax._arrays import as_float_tree
from .._jax._batches import in_chunks
from .._jax._loops import per_device, scan
from .._jax._meshes import sharded_by_compiler
from .._problem._problem import Point, Problem
from .._problem._residual import Tolerance, measure
from .._problem._solution import History, Solution
from ..methods import AbstractMethod, Default
from ..methods._boxes._form import BoxForm
from . import _faults
from ._implicit import differentiable
from ._loop import Progress, iterate, starting_point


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
            lambda arguments, _: iterate(*arguments),
            BoxForm.bytes_for(problem),
            (frozen, method, init, tolerance, max_steps, progress),
        )
    if throw:
        found = _faults.raise_on_failure(found, frozen, found.result)
    floor = 50 * jnp.finfo(problem.dtype).eps
    linear_rtol = jnp.clip(jnp.maximum(*tolerance), floor, 1e-4)
    point = differentiable(throw, problem, per_device(found.point), found.success, linear_rtol)
    return Solution(found.result, found.steps, found.residual, *point)


@eqx.filter_jit
@sharded_by_compiler
def _trace(problem: Problem, method: AbstractMethod, init: Point | None, steps: int) -> History:
    def advance(state: Any) -> tuple[Any, History]:
        state = method.step(problem, state)
        residual = measure(problem, state.point).value
        return state, History(state.point, getattr(state, "predictor", None), residual)

    with jax.default_matmul_precision("highest"):
        start = method.init(problem, starting_point(problem, method, init))
        return scan(advance, start, steps)[1]
