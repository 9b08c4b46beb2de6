"""The stopping test. It judges each entry of the residual against that entry's own terms."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._jax import _trees
from .._jax._trees import Layout
from ..operators._affine import Affine, Diagonal, Symmetric
from ..operators._maps import ScalarMap
from ..sets import AbstractSet, PSDCone
from ..sets._semidefinite import diagonal
from ._points import map_sets
from ._problem import Operator, Point, Problem
from ._scaling import Linearised
from ._tolerance import Tolerance

# A variable that is zero is judged as if it had this share of its natural size.
_LEAST_SHARE = 1e-3
# Rounding excuses at most eps to this power of the data's size, or a diverging point would pass.
_ROUNDING_CAP_POWER = 0.4
# How many roundings of the data a constraint may be off by, so that redundant ones stay consistent.
_DATA_ROUNDINGS = 2
# A step this near to one is taken as one, so that the residual is reported exactly.
_NEARLY_UNIT_STEP = 10.0

# A point, as `Layout.join` gives it.
Joined = PyTree


class Judgement(NamedTuple):
    """The residual's max norm, and the largest ratio of an error to its allowance."""

    residual: Array
    excess: Array


class _Allowance(NamedTuple):
    """For each entry, the error allowed in the point, that allowed in Q, and Q's rounding error."""

    point: Joined
    value: Joined
    rounding: Joined


class _Error(NamedTuple):
    residual: Array
    excess: Array


# The links of a chain share one trace.
@eqx.filter_jit
def judge(problem: Problem, point: Point, tolerance: Tolerance) -> Judgement:
    """The point passes if its `excess` is at most one."""
    residual, excess, gap_excess = errors(problem, point, tolerance)
    residual, excess = map(_trees.max_norm, map(Layout.of(point).join, (residual, excess)))
    return Judgement(residual, jnp.maximum(excess, gap_excess))


def errors(problem: Problem, point: Point, tolerance: Tolerance) -> tuple[Point, Point, Array]:
    """Each entry of the residual, its excess, and that of a quadratic program's duality gap."""
    layout = Layout.of(point)
    f, g = Linearised.of(problem.f, point.x), Linearised.of(problem.g, point.y)
    duals = problem.A.transpose(point.lam), problem.B.transpose(point.lam)
    rows = problem.A(point.x), problem.B(point.y)
    violation = _trees.subtract(_trees.add(*rows), problem.b)
    value = Point(*_trees.subtract((f.value, g.value), duals), violation)
    terms = Point(
        _trees.maximum(duals[0], *_terms(problem.f, f.value)),
        _trees.maximum(duals[1], *_terms(problem.g, g.value)),
        _trees.maximum(*rows, problem.b),
    )
    terms = layout.join(_entry_sizes(problem, terms))
    allowance = _allowance(problem, point, tolerance, f, g, terms)

    parts = _Allowance._make(map(layout.part, allowance))
    found = map_sets(functools.partial(_error_on_set, tolerance), problem, point, value, *parts)
    found = found._replace(lam=jax.tree.map(_error, violation, parts.value.lam, parts.rounding.lam))
    residual, excess = (
        jax.tree.map(part, found, is_leaf=lambda node: isinstance(node, _Error))
        for part in (lambda error: error.residual, lambda error: error.excess)
    )
    if not isinstance(problem.f, Symmetric):
        return residual, excess, jnp.zeros((), problem.dtype)
    # The coupling's terms cancel in Q . w, and are left out so that they add no rounding error.
    uncoupled = Point(f.value, g.value, _trees.scale(-1, problem.b))
    gaps = layout.join(jax.tree.map(_share_of_gap, point, uncoupled, value, residual))
    gap_excess = _gap_excess(tolerance, gaps, layout.join(point), terms, allowance.rounding)
    return residual, excess, gap_excess


def differ_by_rounding(problem: Problem, point: Point, other: Point, tolerance: Tolerance) -> Array:
    """Whether two points are the same in the precision of the data."""
    moves = Layout.of(point).join(_trees.subtract(point, other))
    moves = _trees.divide(moves, _sizes(problem, point, tolerance))
    return _trees.max_norm(moves) <= _DATA_ROUNDINGS * tolerance.data_eps


def _sizes(problem: Problem, point: Point, tolerance: Tolerance) -> Joined:
    """How large each variable counts as. None counts as zero."""
    (unit, data_size), join = tolerance.scaling, Layout.of(point).join
    size = jnp.maximum(data_size, _trees.magnitude(_trees.divide(join(point), unit)))
    return _trees.add_scaled(join(_entry_sizes(problem, point)), _LEAST_SHARE * size, unit)


def _allowance(
    problem: Problem,
    point: Point,
    tolerance: Tolerance,
    f: Linearised,
    g: Linearised,
    terms: Joined,
) -> _Allowance:
    layout, sizes = Layout.of(point), _sizes(problem, point, tolerance)
    natural = jax.tree.map(lambda unit: tolerance.scaling.size / unit, tolerance.scaling.unit)

    # The summands inside the terms, which may cancel, and at whose size Q is rounded.
    x, y, lam = layout.part(jax.tree.map(jnp.square, sizes))
    A, B = problem.A.squared(), problem.B.squared()
    squares = Point(
        _trees.add(f.squared(x), A.transpose(lam)),
        _trees.add(g.squared(y), B.transpose(lam)),
        _trees.add(A(x), B(y)),
    )
    # A slope may be infinite on the boundary.
    summands = jax.tree.map(
        lambda square, term, usual: term + jnp.where(square < jnp.inf, jnp.sqrt(square), usual),
        *(layout.join(squares), terms, natural),
    )

    def allowed(term: Array, summand: Array) -> Array:
        atol = tolerance.atol * (jnp.minimum(summand, 1) if tolerance.atol_is_default else 1)
        return jnp.maximum(atol + tolerance.rtol * term, jnp.finfo(term.dtype).tiny)

    def rounded(summand: Array, usual: Array) -> Array:
        return jnp.minimum(summand, tolerance.eps**_ROUNDING_CAP_POWER * usual)

    x, y, rows = layout.part(summands)
    of_rows = jnp.minimum(tolerance.rtol, _DATA_ROUNDINGS * tolerance.data_eps)
    rows = _trees.scale(jnp.maximum(tolerance.rounding, of_rows), rows)
    rounding = layout.join(Point(*_trees.scale(tolerance.rounding, (x, y)), rows))
    return _Allowance(
        jax.tree.map(allowed, layout.join(_entry_sizes(problem, point)), sizes),
        jax.tree.map(allowed, terms, summands),
        jax.tree.map(rounded, rounding, natural),
    )


def _error_on_set(
    tolerance: Tolerance,
    domain: AbstractSet,
    x: PyTree,
    value: PyTree,
    for_x: PyTree,
    for_value: PyTree,
    rounding: PyTree,
) -> PyTree:
    """The residual with the step that turns the allowance of Q into that of x.

    With a step of one, a large Q would be cut off at the set's boundary, and a small one lost.
    """
    if domain.separable:
        scaled = domain._times(_trees.divide(for_x, for_value))

        def error_with(sign: int) -> PyTree:
            moved = _trees.divide(_trees.add_scaled(value, sign, rounding), for_value)
            return scaled.residual(x, _trees.multiply(moved, for_x))

        # The least error of any value of Q within its rounding.
        least = jax.tree.map(functools.partial(jnp.clip, 0), error_with(-1), error_with(1))
        excess = _trees.divide(least, for_x)
        return jax.tree.map(_Error, domain.residual(x, value), excess)

    if isinstance(domain, PSDCone):
        # A scale of rank one maps the cone onto itself, so each row can have its own step.
        root = _snapped(diagonal(for_x) / diagonal(for_value)) ** 0.25
        scale = root[:, None] * root[None, :]
        step, error = scale**2, scale * domain.residual(x / scale, scale * value)
        largest = scale * _trees.magnitude((x / scale, scale * value))
    else:
        step = _snapped(_trees.magnitude(for_x) / _trees.magnitude(for_value))
        move = _trees.scale(step, value)
        error, largest = domain._times(step).residual(x, move), _trees.magnitude((x, move))

    def judged(error: Array, allowed: Array, rounding: Array) -> _Error:
        # A curved set's projection rounds every entry at the size of the largest.
        rounding = step * rounding + tolerance.rounding * largest
        return _error(error, step * allowed, rounding)._replace(
            residual=error / jnp.minimum(step, 1)
        )

    return jax.tree.map(judged, error, for_value, rounding)


def _share_of_gap(w: Array, uncoupled: Array, value: Array, residual: Array) -> Array:
    """The duality gap is Q . w, less Q . bound wherever a bound holds an entry."""
    return uncoupled * w - jnp.where(residual == value, 0, value * (w - residual))


def _gap_excess(
    tolerance: Tolerance, gaps: Joined, w: Joined, terms: Joined, rounding: Joined
) -> Array:
    # With `rtol=0`, a gap that cannot be told from the objective's rounding never passes.
    share = jnp.where(tolerance.rtol > 0, tolerance.rtol, -tolerance.eps)
    shares = _trees.add_scaled(_trees.scale(share, terms), 1 / tolerance.working_share, rounding)
    allowance = tolerance.atol + _trees.dot(shares, _trees.maximum(w))
    return jnp.where(allowance > 0, jnp.abs(_trees.total(gaps)) / allowance, jnp.inf)


def _terms(operator: Operator, value: PyTree) -> tuple[PyTree, ...]:
    if isinstance(operator, Affine | Diagonal):
        return _trees.subtract(value, operator.offset), operator.offset
    return (value,)


def _error(error: Array, allowed: Array, rounding: Array) -> _Error:
    beyond = jnp.abs(error) - rounding
    return _Error(error, jnp.where(beyond <= 0, 0, beyond / allowed))


def _snapped(step: Array) -> Array:
    return jnp.where((step > 1 / _NEARLY_UNIT_STEP) & (step < _NEARLY_UNIT_STEP), 1, step)


def _entry_sizes(problem: Problem, point: Point) -> Point:
    """Absolute values; but an entry of a semidefinite matrix is as large as its diagonal allows."""
    sizes = _trees.maximum(point)
    scalar = isinstance(problem.A, ScalarMap) and isinstance(problem.B, ScalarMap)
    if scalar and any(isinstance(domain, PSDCone) for domain in (problem.X, problem.Y)):
        # The other block and the multiplier are copies of that matrix.
        return jax.tree.map(_at_least_diagonal, sizes)

    def on_set(domain: AbstractSet, sizes: PyTree) -> PyTree:
        return _at_least_diagonal(sizes) if isinstance(domain, PSDCone) else sizes

    return map_sets(on_set, problem, sizes)


def _at_least_diagonal(sizes: Array) -> Array:
    root = jnp.sqrt(diagonal(sizes))
    return jnp.maximum(sizes, root[:, None] * root[None, :])
