"""Tests of the duality gap: that of a quadratic program, and the usual one of a cone program."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._jax import _trees
from .._jax._trees import Layout
from ..sets import AbstractSet
from ._allowance import Evaluation
from ._points import is_boxed, is_on_cones
from ._problem import Point, Problem, map_sets
from ._tolerance import Tolerance

# An objective of zero is judged as if it had this share of its natural size.
_LEAST_SHARE = 1e-3


class _Part(NamedTuple):
    """Each entry's excess, the bound that holds it, and its complementarity."""

    excess: Array
    bound: Array
    product: Array


def program_gap_excess(
    problem: Problem, point: Point, found: Evaluation, residual: Point, tolerance: Tolerance
) -> Array:
    """The gap is Q . w, less Q . bound wherever a bound holds an entry."""

    # The coupling's terms cancel in Q . w, and are left out so that they add no rounding error.
    def share_of_gap(w: Array, uncoupled: Array, value: Array, residual: Array) -> Array:
        return uncoupled * w - jnp.where(residual == value, 0, value * (w - residual))

    # With `rtol=0`, a gap that cannot be told from the objective's rounding never passes.
    share = jnp.where(tolerance.rtol > 0, tolerance.rtol, -tolerance.eps)

    # On curved cones a gap that is small beside its terms can still leave the objective far off.
    is_curved = is_cone_program(problem)

    def allowed(w: Array, term: Array, rounding: Array) -> Array:
        return jnp.abs(w) * (
            share * term * (not is_curved) + jnp.maximum(rounding, 0) / tolerance.working_share
        )

    if is_curved:
        # A cone's only bound is its apex, so its complementarity is part of the gap.
        residual = map_sets(
            lambda own, r, q: q if own._is_cone else r, problem, residual, found.value
        )
    join = Layout.of(point).join
    gaps = join(jax.tree.map(share_of_gap, point, found.uncoupled, found.value, residual))
    shares = jax.tree.map(allowed, join(point), found.terms, found.allowance.rounding)
    allowance = tolerance.atol
    if is_curved:
        sides = _trees.dot(found.uncoupled.x, point.x), _trees.dot(problem.b, point.lam)
        size = _trees.maximum(*sides)
        allowance = _absolute_gap(size, tolerance) + share * size
    allowance += _trees.total(shares)
    return jnp.where(allowance > 0, jnp.abs(_trees.total(gaps)) / allowance, jnp.inf)


def is_cone_program(problem: Problem) -> bool:
    """Whether the sets are boxes and cones, and some are curved."""
    return is_on_cones(problem) and not is_boxed(problem)


def cone_program_excess(
    problem: Problem, point: Point, found: Evaluation, tolerance: Tolerance
) -> Array:
    """The worst of: the point in its cones, Q in their duals, each equation, and the gap.

    On a curved cone the natural residual may be as large as the gap's square root.
    """
    layout, allowance = Layout.of(point), found.allowance
    for_value = _trees.add(allowance.value, allowance.rounding)
    for_x, for_value = layout.part(allowance.point), layout.part(for_value)

    def on_set(factor: AbstractSet, x: Array, value: Array, *allowed: Array) -> _Part:
        if factor._is_cone:
            inside, unresisted = jax.vmap(factor.project)(jnp.stack([x, -value]))
            sizes = [jnp.where(size > 0, factor._largest(size), 0) for size in allowed]
            excess = jnp.maximum(*map(_ratio, (x - inside, unresisted), sizes))
            return _Part(excess, jnp.zeros_like(x), x * value)
        lower, upper = factor._bounds(x.dtype)
        bound = jnp.where(value > 0, lower, upper)
        is_free = jnp.isinf(bound) | (jnp.abs(value) <= allowed[1])
        errors = x - factor.project(x), jnp.where(is_free, value, 0)
        bound, product = (jnp.where(is_free, 0, part) for part in (bound, (x - bound) * value))
        return _Part(jnp.maximum(*map(_ratio, errors, allowed)), bound, product)

    parts = map_sets(on_set, problem, point, found.value, for_x, for_value)[:2]
    excess, bounds, products = _trees.unzip(_Part, parts)
    rows = jax.tree.map(_ratio, found.value.lam, for_value.lam)
    primal = _trees.dot(found.uncoupled[:2], point[:2])
    dual = _trees.dot(problem.b, point.lam) + _trees.dot(found.value[:2], bounds)
    size = jnp.maximum(jnp.abs(primal), jnp.abs(dual))
    allowed = _absolute_gap(size, tolerance) + tolerance.rtol * size
    gap = jnp.maximum(jnp.abs(primal - dual), jnp.abs(_trees.total(products)))
    return _trees.max_norm((excess, rows, _ratio(gap, allowed)))


def _absolute_gap(objective: Array, tolerance: Tolerance) -> Array:
    """`atol`. The default shrinks with the objective, or small units would buy a pass."""
    least = jnp.minimum(objective + _LEAST_SHARE * tolerance.scaling.typical**2, 1)
    return tolerance.atol * (least if tolerance.atol_is_default else 1)


def _ratio(error: Array, allowed: Array) -> Array:
    return jnp.where(allowed > 0, jnp.abs(error) / allowed, jnp.inf)
