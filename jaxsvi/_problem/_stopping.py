"""The stopping test. It judges each entry of the residual against that entry's allowance."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._jax import _trees
from .._jax._loops import when
from .._jax._trees import Layout
from ..operators._affine import Symmetric
from ..sets import AbstractSet
from ._allowance import (
    DATA_ROUNDINGS,
    FARTHEST,
    Allowance,
    Evaluation,
    evaluate,
    excused,
    least_sizes,
)
from ._gap import cone_program_excess, is_cone_program, program_gap_excess
from ._points import is_polyhedral
from ._problem import Point, Problem, map_sets
from ._tolerance import Tolerance

# A step this near to one is taken as one, so that the residual is reported exactly.
_NEARLY_UNIT_STEP = 10.0


class Judgement(NamedTuple):
    """The residual's max norm, and the largest ratio of an error to its allowance."""

    residual: Array
    excess: Array


class _Error(NamedTuple):
    residual: Array
    excess: Array


# The links of a chain share one trace.
@eqx.filter_jit
def judge(problem: Problem, point: Point, tolerance: Tolerance, by_gap: bool = False) -> Judgement:
    """The point passes if its `excess` is at most one. `by_gap` admits a cone program's test."""
    found = evaluate(problem, point, tolerance)
    residual, excess, gap_excess = _errors(problem, point, found, tolerance)
    residual, excess = map(_trees.max_norm, map(Layout.of(point).join, (residual, excess)))
    excess = jnp.maximum(excess, gap_excess)
    if by_gap and is_cone_program(problem):
        # It never looks better than barely enough, so that a method still tries to polish.
        def lowered(excess: Array) -> Array:
            other = cone_program_excess(problem, point, found, tolerance)
            return jnp.minimum(excess, jnp.maximum(other, tolerance.working_share))

        excess = when(excess > tolerance.working_share, lowered, excess)
    if tolerance.is_widened and not is_polyhedral(problem):
        # Along an asymptote the error falls as the point grows, and would meet float32's tolerance.
        variables = Layout.of(point).join(point._replace(lam=_trees.zeros_like(point.lam)))
        reach = _trees.magnitude(_trees.divide(variables, found.allowance.point_data)) / FARTHEST
        excess = jnp.where((excess > tolerance.working_share) & (reach > 1), excess + reach, excess)
    return Judgement(residual, excess)


def errors(problem: Problem, point: Point, tolerance: Tolerance) -> tuple[Point, Point, Array]:
    """Each entry of the residual, its excess, and that of a quadratic program's duality gap."""
    return _errors(problem, point, evaluate(problem, point, tolerance), tolerance)


def differ_by_rounding(problem: Problem, point: Point, other: Point, tolerance: Tolerance) -> Array:
    """Whether two points are the same in the precision of the data."""
    moves = Layout.of(point).join(_trees.subtract(point, other))
    moves = _trees.divide(moves, least_sizes(problem, point, tolerance.scaling))
    return _trees.max_norm(moves) <= DATA_ROUNDINGS * tolerance.data_eps


def _errors(
    problem: Problem, point: Point, found: Evaluation, tolerance: Tolerance
) -> tuple[Point, Point, Array]:
    parts = Allowance._make(map(Layout.of(point).part, found.allowance))
    each = map_sets(
        functools.partial(_error_on_set, tolerance), problem, point, found.value, *parts
    )
    rows = jax.tree.map(_error, found.value.lam, parts.value.lam, parts.rounding.lam)
    residual, excess = _trees.unzip(_Error, each._replace(lam=rows))
    if not isinstance(problem.f, Symmetric):
        return residual, excess, jnp.zeros((), problem.dtype)
    return residual, excess, program_gap_excess(problem, point, found, residual, tolerance)


def _error_on_set(
    tolerance: Tolerance, domain: AbstractSet, x: PyTree, value: PyTree, *parts: PyTree
) -> PyTree:
    """The residual with the step that turns the allowance of Q into that of x.

    With a step of one, a large Q would be cut off at the set's boundary, and a small one lost.
    """
    allowance = Allowance(*parts)
    if domain.separable:
        scaled = domain._times(_trees.divide(allowance.point, allowance.value))

        def error_with(sign: int) -> PyTree:
            moved = _trees.add_scaled(value, sign, allowance.rounding)
            moved = _trees.divide(moved, allowance.value)
            return scaled.residual(x, _trees.multiply(moved, allowance.point))

        # The least error of any value of Q within its rounding; the most if that is negative.
        errors = error_with(-1), error_with(1)
        least = jax.tree.map(lambda low, high: jnp.maximum(low, -high).clip(0), *errors)
        excess = _trees.divide(least, allowance.point)
        return jax.tree.map(_Error, domain.residual(x, value), excess)

    shared = domain._largest if domain._is_polyhedral else domain._admissible
    steps = _trees.divide(shared(allowance.point), shared(allowance.value))
    steps = shared(jax.tree.map(_snapped, steps))
    roots = jax.tree.map(jnp.sqrt, steps)
    # A curved set's projection rounds every entry at the size of the largest.
    sizes = _trees.maximum(_trees.divide(x, roots), _trees.multiply(value, roots))
    sizes = _trees.multiply(roots, domain._largest(sizes))
    data = shared(allowance.point_data), _trees.multiply(steps, shared(allowance.value_data))

    def judged(
        error: Array, step: Array, size: Array, allowed: Array, rounding: Array, *data: Array
    ) -> _Error:
        own = excused(tolerance, size, jnp.minimum(*data))
        rounding = jnp.where(own < 0, own, step * rounding + own)
        excess = _error(error, step * allowed, rounding).excess
        return _Error(error / jnp.minimum(step, 1), excess)

    errors = domain._residual_in(x, value, steps)
    return jax.tree.map(judged, errors, steps, sizes, allowance.value, allowance.rounding, *data)


def _error(error: Array, allowed: Array, rounding: Array) -> _Error:
    beyond = jnp.abs(error) - rounding
    return _Error(error, jnp.where(beyond <= 0, 0, beyond / allowed))


def _snapped(step: Array) -> Array:
    return jnp.where((step > 1 / _NEARLY_UNIT_STEP) & (step < _NEARLY_UNIT_STEP), 1, step)
