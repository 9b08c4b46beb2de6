"""The compiled pieces of a solve: one for each link of the chain, and one for the answer."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._jax import _trees
from .._jax._arrays import cast, fill
from .._jax._batches import in_chunks, where_needed
from .._jax._compiling import quickly_compiled
from .._jax._loops import per_device, scan
from .._jax._meshes import sharded_by_compiler
from .._jax._precision import from_words, in_float64, to_words
from .._jax._trees import Layout
from .._problem._packing import as_point_of, packed
from .._problem._points import flags
from .._problem._problem import Point, Problem
from .._problem._residual import natural_residual, residual_norm
from .._problem._results import RESULTS
from .._problem._scaling import Scaling, equilibrate
from .._problem._solution import History, Solution
from .._problem._stopping import errors
from .._problem._tolerance import Tolerance
from ..methods import AbstractMethod
from ..methods._link import as_link
from ..methods._plan import fitting_links
from . import _faults
from ._formulation import AbstractFormulation, Answer
from ._implicit import differentiable
from ._linear_algebra import hidden_if_sparse
from ._linear_system import Accuracy, LinearSystem
from ._loop import Link, Progress, is_pending, run_link

Result = TypeVar("Result")

# In float32 alone, a success has an error of at most this many tolerances, relative to its size.
_LARGEST_AMPLIFICATION = 100
# The bounds of the relative tolerance of the derivative's linear solves: in roundings, and as is.
_LINEAR_ROUNDINGS = 50
_LOOSEST_LINEAR_RTOL = 1e-4


class Settings(NamedTuple):
    """`solve`'s arguments, checked."""

    method: AbstractMethod
    init: Point | None
    atol: Any
    rtol: Any
    max_steps: Any
    progress: Progress | None
    # The data's dtype, and whether the solve runs in float64 although that is float32.
    dtype: np.dtype
    widened: bool
    # Whether the method is indifferent to the structure of a point.
    packs: bool
    # Whether a few steps on a few numbers are all that there is to run.
    is_tiny: bool

    def working(self, problem: Problem) -> Problem:
        """The problem as the loop and the derivative see it."""
        return packed(problem) if self.packs else problem

    def tolerance(self, scaling: Scaling) -> Tolerance:
        return Tolerance.of(scaling, self.atol, self.rtol, self.dtype)


class Stage(eqx.Module):
    """Where a solve stands between two compiled pieces."""

    # A `Solution` and a `Scaling`; or their words, which a program without float64 does not round.
    found: Any
    scaling: Any
    pending: Array
    failed: Array
    links: int = eqx.field(static=True)


def _compiled(function: Callable[..., Result]) -> Callable[..., Result]:
    """`function(formulation, settings, ...)` under `jit`, and in the precision of the solve."""

    @functools.wraps(function)
    def run(formulation: AbstractFormulation, settings: Settings, *others: Any) -> Result:
        formulation, settings = hidden_if_sparse((formulation, settings))
        if settings.widened:
            return in_float64(function, formulation, settings, *others)
        # Accelerators would otherwise round float32 products far above the tolerance.
        with jax.default_matmul_precision("highest"):
            return function(formulation, settings, *others)

    return quickly_compiled(
        eqx.filter_jit(sharded_by_compiler(run)), lambda *given: given[1].is_tiny
    )


@_compiled
def advance(
    formulation: AbstractFormulation, settings: Settings, stage: Stage | None, index: int
) -> Stage:
    """Give link `index` its turn."""
    problem = settings.working(given := formulation.problem())
    links = fitting_links(settings.method, problem)
    method, is_last = links[index], index + 1 == len(links)
    # The test of monotonicity waits for the first link that is no cheaper than it.
    costly = (link.factorises or link is links[-1] for link in links)
    tests_monotonicity = index == next(place for place, flag in enumerate(costly) if flag)

    def run(data: tuple[Problem, Settings, Scaling], found: Solution) -> Solution:
        problem, settings, scaling = data
        if index == 0 or tests_monotonicity:
            found = _faults.with_faults(found, problem, tests_monotonicity)
        if (max_steps := settings.max_steps) is None:
            max_steps = found.steps + settings.method.step_limit(problem) + (not is_last)
        link = Link(as_link(settings.method), is_last, max_steps, settings.progress)
        return run_link(problem, link, settings.tolerance(scaling), found, warm)

    def scale_and_run(data: tuple[Problem, Settings, Solution], _: None) -> tuple:
        problem, settings, start = data
        # Within a chunk of a batch, the matrices are still in the cache when the link needs them.
        scaling = equilibrate(problem)
        return run((problem, settings, scaling), start), scaling

    init = formulation.start() if settings.init is None else settings.init
    warm, settings = stage is None and init is not None, settings._replace(method=method, init=None)
    if stage is None:
        point = per_device(_starting_point(given, problem, method, init))
        unknown = jnp.full((), jnp.inf, problem.dtype)
        start = Solution(RESULTS.max_steps_reached, jnp.int32(0), unknown, *point)
        data = problem, settings, start
        found, scaling = in_chunks(scale_and_run, method.matrix_bytes(problem), data)
    else:
        found, scaling = map(from_words, (stage.found, stage.scaling))
        found = where_needed(stage.pending, run, (problem, settings, scaling), found)
    limit = np.iinfo(np.int32).max if settings.max_steps is None else settings.max_steps
    carried, scaling = map(to_words, (found, scaling)) if settings.widened else (found, scaling)
    return Stage(carried, scaling, is_pending(found, limit), ~found.success, len(links))


@_compiled
def verify(formulation: AbstractFormulation, settings: Settings, stage: Stage) -> Stage:
    """In float32 alone, a small residual proves little. A Newton step estimates the error in x."""
    problem, found = settings.working(formulation.problem()), stage.found
    tolerance, point = settings.tolerance(stage.scaling), found.point
    # Where the solution is not unique, the nearest one will do.
    system = LinearSystem.at(
        problem, point, stage.scaling.unit, problem.zeros(), _accuracy(tolerance)
    )
    error = system.solve(per_device(natural_residual(problem, point, system.steps)))[0]
    allowed = jnp.maximum(*tolerance) * _trees.magnitude(point[:2]) + tolerance.atol * tolerance.eps
    doubtful = found.success & ~(_trees.max_norm(error[:2]) <= _LARGEST_AMPLIFICATION * allowed)
    result = RESULTS.where(doubtful, RESULTS.ill_conditioned, found.result)
    found = Solution(result, found.steps, found.residual, *point)
    return Stage(found, stage.scaling, stage.pending, ~found.success, stage.links)


@_compiled
def finish(
    formulation: AbstractFormulation[Answer],
    settings: Settings,
    stage: Stage,
    throw: bool,
    raises: bool,
) -> Answer:
    """The answer, with its derivative. If `raises`, a failure is an error when it is used."""
    problem, found = settings.working(given := formulation.problem()), from_words(stage.found)
    if raises:
        found = _faults.raise_when_used(found, formulation, jax.lax.stop_gradient(problem))
    elif throw:
        # A failure has been raised already, so nothing that tells of one need be compiled.
        found = Solution(RESULTS.successful, found.steps, found.residual, *found.point)
    tolerance = settings.tolerance(from_words(stage.scaling))
    terms = (
        tolerance.scaling.unit,
        as_point_of(problem, formulation.wanted(given)),
        _accuracy(tolerance),
    )
    point = differentiable(throw, problem, per_device(found.point), found.success, terms)
    solution = Solution(found.result, found.steps, found.residual, *as_point_of(given, point))
    return formulation.answer(given, solution)


@_compiled
def examine(formulation: AbstractFormulation, settings: Settings, stage: Stage) -> _faults.Report:
    """What an error says about a failed solve."""
    problem, found = settings.working(given := formulation.problem()), from_words(stage.found)
    tolerance = settings.tolerance(from_words(stage.scaling))
    residual, excess, gap_excess = errors(problem, found.point, tolerance)
    empty = _faults.has_empty_set(problem)
    norm, unit = _trees.max_norm(residual), Layout.of(found.point).part(tolerance.scaling.unit)
    prices = _trees.multiply(
        _trees.divide(found.point, unit), as_point_of(problem, flags(given, 0.0, 1.0))
    )
    return _faults.Report(
        found.result,
        found.steps,
        norm,
        as_point_of(given, excess),
        gap_excess,
        empty,
        as_point_of(given, prices),
    )


@_compiled
def take_steps(formulation: AbstractFormulation, settings: Settings, steps: int) -> History:
    problem = settings.working(given := formulation.problem())
    fitting_links(settings.method, problem)
    method = settings.method.with_tolerance(settings.tolerance(equilibrate(problem)))

    def step(state: Any) -> tuple[Any, History]:
        state = cast(method.step(problem, state), problem.dtype)
        residual = residual_norm(problem, state.point)
        return state, History(
            as_point_of(given, state.point), getattr(state, "predictor", None), residual
        )

    start = method.init(problem, _starting_point(given, problem, method, settings.init))
    return scan(step, cast(start, problem.dtype), steps)[1]


def _starting_point(
    given: Problem, problem: Problem, method: AbstractMethod, init: Point | None
) -> Point:
    cold = method.start(problem)
    if init is None:
        return cast(cold, problem.dtype)
    parts = [
        default if own is None else fill(own, Layout.of(default), f"init.{name}", owner)
        for own, default, name, owner in zip(
            init, as_point_of(given, cold), Point._fields, "XYb", strict=True
        )
    ]
    return as_point_of(problem, cast(Point(*parts), problem.dtype))


def _accuracy(tolerance: Tolerance) -> Accuracy:
    level = jnp.maximum(*tolerance) * tolerance.working_share
    rtol = jnp.clip(level, _LINEAR_ROUNDINGS * tolerance.eps, _LOOSEST_LINEAR_RTOL)
    return Accuracy(rtol, jnp.full_like(rtol, tolerance.data_eps))
