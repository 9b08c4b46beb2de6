"""`solve` and `trace`: their arguments, and the order of the compiled pieces."""

from typing import Any

import jax
import jax.core
import numpy as np
from jaxtyping import PyTree

from .._jax._arrays import as_float_tree
from .._jax._errors import raises_exceptions
from .._jax._loops import first_member, known_value
from .._jax._precision import has_float64, with_plain_error
from .._problem._problem import Point, Problem, traced_nodes
from .._problem._solution import History, Solution
from ..methods import AbstractMethod, Default
from ..methods._chain import takes_any_layout
from ..methods._link import as_link
from . import _stages
from ._faults import error_for
from ._formulation import AbstractFormulation, Answer, AsGiven
from ._implicit import UNSOLVED
from ._linear_algebra import configured
from ._loop import Progress
from ._stages import Settings

_MOST_TINY_ENTRIES = 1000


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
    use_float64: bool = True,
    linear_solver: str | None = None,
    sparsity: Any = None,
    preconditioner: Any = None,
) -> Solution:
    """Solve a structured variational inequality.

    The solution is differentiable, to any order, in every array that the problem holds or
    closes over.

    Args:
        problem: what to solve.
        method: one of `jaxsvi.methods`; the default needs no tuning.
        init: a `Point` or an earlier solution to start from.
        atol, rtol: each entry of the residual must be at most `atol + rtol * size`, with `size`
            that of the entry's own terms. Both default to 1e-9 in float64 and 1e-5 in float32,
            or to the other one if that is given and smaller. The default `atol` shrinks for an
            entry whose terms are below one.
        max_steps: when to give up. The default depends on the method.
        throw: whether a failure raises an error, which outside `jit` is a `SolveError`. If not,
            read `success` and `result`; a failed solve then has a derivative of zero.
        progress: called on the host after each step with the step count and the residual.
        use_float64: whether float32 data are solved and differentiated in float64. If not, a
            problem that float32 cannot resolve fails.
        linear_solver: "dense", "sparse" or "matrix_free", to overrule the choice by size.
        sparsity: a matrix, dense or sparse, with an entry wherever the Jacobian of a callable `f`
            can have one. By default that is read off the callable.
        preconditioner: a linear callable on points of `X`, near the inverse of the Jacobian of `f`,
            for the matrix-free solves.

    >>> import jax.numpy as jnp
    >>> from jaxsvi import sets
    >>> problem = Problem(f=lambda x: x - jnp.array([2.0, -1.0]), X=sets.Orthant(2))
    >>> solve(problem).x.round(4).tolist()
    [2.0, 0.0]
    """
    options = {"progress": progress, "use_float64": use_float64, "sparsity": sparsity}
    options |= {"linear_solver": linear_solver, "preconditioner": preconditioner}
    return solve_formulation(_given(problem), method, init, atol, rtol, max_steps, throw, **options)


def trace(
    problem: Problem,
    method: AbstractMethod | None = None,
    steps: int = 100,
    init: Any = None,
    *,
    use_float64: bool = True,
    **linear_algebra: Any,
) -> History:
    """Take exactly `steps` steps of `method` from `init`, and return them all.

    They are the steps that `solve` takes, and go on where it would stop. `linear_solver`,
    `sparsity` and `preconditioner` are as there.

    >>> from jaxsvi import sets
    >>> trace(Problem(f=lambda x: x - 1, X=sets.Orthant(2)), steps=3).point.x.shape
    (3, 2)
    """
    if not isinstance(steps, int | np.integer) or steps < 0:
        raise ValueError(f"steps must be a non-negative integer, but is {steps!r}.")
    formulation = _given(problem)
    settings = _settings(formulation, method, init, as_settings(), None, use_float64)
    # Rounded afterwards, the iterates of an LQP method would touch the boundary of their cones.
    if all(link.aim is None for link in as_link(settings.method).links(problem)):
        settings = settings._replace(widened=False)
    return _stages.take_steps(configured(formulation, **linear_algebra), settings, int(steps))


def solve_formulation(
    formulation: AbstractFormulation[Answer],
    method: AbstractMethod | None = None,
    init: Any = None,
    atol: Any = None,
    rtol: Any = None,
    max_steps: Any = None,
    throw: bool = True,
    *,
    progress: Progress | None = None,
    use_float64: bool = True,
    linear_solver: str | None = None,
    sparsity: Any = None,
    preconditioner: Any = None,
) -> Answer:
    """`solve`, for a front door. Outside `jit`, it calls no link after the problem is settled."""
    numbers = as_settings(atol=atol, rtol=rtol, max_steps=max_steps)
    settings = _frozen(_settings(formulation, method, init, numbers, progress, use_float64))
    formulation = configured(formulation, linear_solver, sparsity, preconditioner)
    frozen = _frozen(formulation)
    stage = _stages.advance(frozen, settings, None, 0)
    # Only the first link reads the start, and nothing after the links reads the method.
    settings = settings._replace(init=None)
    for index in range(1, stage.links):
        if known_value(stage.pending) is not False:
            stage = _stages.advance(frozen, settings, stage, index)
    settings = settings._replace(method=None, max_steps=None, progress=None)
    if settings.dtype != np.float64 and not settings.widened:
        stage = _stages.verify(frozen, settings, stage)

    failed = known_value(stage.failed) if throw else False
    if failed and raises_exceptions():
        _, report = first_member(stage.failed, _stages.examine(frozen, settings, stage))
        raise error_for(report, formulation)
    arguments = formulation, settings, stage, bool(throw), failed is not False
    is_transformed = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(formulation))
    if throw and failed is False and is_transformed:
        return with_plain_error(UNSOLVED, _stages.finish, *arguments)
    return _stages.finish(*arguments)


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


def _given(problem: Any) -> AsGiven:
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, but is a {type(problem).__name__}.")
    return AsGiven(problem)


def _settings(
    formulation: AbstractFormulation,
    method: Any,
    init: Any,
    numbers: dict[str, Any],
    progress: Progress | None,
    use_float64: bool,
) -> Settings:
    if method is not None and not isinstance(method, AbstractMethod):
        raise TypeError(f"method must be an instance from jaxsvi.methods, but is {method!r}.")
    dtype = formulation.dtype
    widened = bool(use_float64) and dtype != np.float64 and has_float64()
    callables = traced_nodes(formulation)
    widened &= all(node.widens for node in callables)
    entries = sum(getattr(leaf, "size", 0) for leaf in jax.tree.leaves(formulation))
    entries += sum(node.program.output.size**2 for node in callables)
    atol, rtol, max_steps = map(numbers.get, ("atol", "rtol", "max_steps"))
    method = method or Default()
    packs = takes_any_layout(method)
    flags = widened, packs, packs and entries <= _MOST_TINY_ENTRIES
    return Settings(method, as_start(init), atol, rtol, max_steps, progress, dtype, *flags)


def _frozen(tree: PyTree) -> PyTree:
    """`tree` with no derivative: the iteration is never differentiated."""
    return jax.tree.map(
        lambda leaf: jax.lax.stop_gradient(leaf) if isinstance(leaf, jax.core.Tracer) else leaf,
        tree,
    )
