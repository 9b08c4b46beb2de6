"""The error that each entry of the residual may have.

It follows the entry's own terms, but only as far as the data account for them. So a point that
runs off gains nothing, and loses once rounding could hide an error of the data's size.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._jax import _trees
from .._jax._loops import per_device
from .._jax._trees import Layout
from ..operators._affine import Affine, Diagonal
from ..operators._maps import ScalarMap
from ..sets import AbstractSet
from ..sets._product import all_factors, map_factors
from ._points import by_block, has_callable
from ._problem import Operator, Point, Problem, map_sets
from ._scaling import Linearised, Scaling
from ._tolerance import Tolerance

# A term or a variable that is zero is judged as if it had this share of its natural size.
_LEAST_SHARE = 1e-3
# The data account for terms up to this many times their size.
_ACCOUNTED = 4.0
# A bounded set accounts for a point that is at most this many times smaller.
_NEAR_EXTENT = 1e3
# Curvature holds a large point in place if it is this many times its own rounding error.
_FIRM = 1e3
# Where none does, the operator's rounding is excused only up to this share of the usual limit.
_RAY_SHARE = 0.003
# How many roundings of the data a constraint may be off by, so that redundant ones stay consistent.
DATA_ROUNDINGS = 2
# Beyond this many times the data, an error that their precision would excuse may hide an asymptote.
FARTHEST = 1e4

# A point, as `Layout.join` gives it.
Joined = PyTree


class Allowance(NamedTuple):
    """For each entry, the error allowed in the point and in Q, and what rounding adds to that."""

    point: Joined
    value: Joined
    # Negative where rounding could hide an error, so that it counts against the point.
    rounding: Joined
    # The data that bound a curved set's own rounding, in the units of the point and of Q.
    point_data: Joined
    value_data: Joined


class Evaluation(NamedTuple):
    """Q at a point, the part of it that is not the coupling's, and the size of its terms."""

    value: Point
    uncoupled: Point
    terms: Joined
    allowance: Allowance


def evaluate(problem: Problem, point: Point, tolerance: Tolerance) -> Evaluation:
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
    scaling = tolerance.scaling
    unit, typical = scaling.unit, scaling.typical
    inverse = jax.tree.map(jnp.reciprocal, unit)
    own_terms, terms = layout.join(terms), layout.join(entry_sizes(problem, terms))
    sizes = layout.join(entry_sizes(problem, point))

    def summands_at(sizes: Joined) -> tuple[Joined, Joined]:
        """Those inside the operators' terms and the coupling's, which may cancel."""
        x, y, lam = layout.part(jax.tree.map(jnp.square, sizes))
        A, B = problem.A.squared(), problem.B.squared()
        own = Point(f.squared(x), g.squared(y), _trees.zeros_like(lam))
        coupled = Point(A.transpose(lam), B.transpose(lam), _trees.add(A(x), B(y)))
        # A slope may be infinite on the boundary.
        squares = jax.tree.map(lambda *parts: jnp.stack(parts), *map(layout.join, (own, coupled)))
        return _trees.unstack(
            jax.tree.map(lambda a: jnp.sqrt(jnp.where(a < jnp.inf, a, 0)), squares)
        )

    least, least_term = (_trees.scale(_LEAST_SHARE * typical, part) for part in (unit, inverse))
    if has_callable(problem):
        # The scaling knows a callable's slope only where it was taken.
        both = jax.vmap(summands_at)(jax.tree.map(lambda *pair: jnp.stack(pair), sizes, least))
        (curved, coupled), at_least = _trees.unstack(both)
        least_term = _trees.add(*at_least)
    else:
        curved, coupled = summands_at(sizes)
    summands = _trees.add(terms, _trees.add(curved, coupled))
    strict, lenient, firm = _data(problem, point, value, f, g, scaling, summands, tolerance)

    def for_value(
        own: Array, term: Array, summand: Array, data: Array, inverse: Array, least: Array
    ) -> Array:
        term = jnp.maximum(own, jnp.minimum(term, _ACCOUNTED * typical * inverse))
        term, summand = (jnp.minimum(part, _ACCOUNTED * data * inverse) for part in (term, summand))
        return tolerance.allowed(term, summand + least)

    def for_point(size: Array, bounded: Array, data: Array, unit: Array, least: Array) -> Array:
        size = jnp.where(bounded, size, jnp.minimum(size, _ACCOUNTED * data * unit))
        return tolerance.allowed(size, size + least)

    def rounding(is_row: Array, summand: Array, own: Array, data: Array, inverse: Array) -> Array:
        limit = jnp.where(firm & ~is_row, jnp.inf, data * inverse)
        # Along a ray the operator's own summands cancel, and nothing but their rounding grows.
        on_ray = excused(tolerance, own, jnp.where(is_row, 1, _RAY_SHARE) * limit)
        of_solve = excused(tolerance, summand - own, limit) + on_ray
        of_data = jnp.minimum(tolerance.rtol, DATA_ROUNDINGS * tolerance.data_eps)
        of_data *= jnp.minimum(summand, _ACCOUNTED * data * inverse)
        is_near = (of_solve >= 0) & (summand <= FARTHEST * data * inverse)
        return of_solve + jnp.where(is_row & is_near, of_data, 0)

    is_row, separable = by_block(point, False, True, True), _is_separable(problem, point)
    strict = jax.tree.map(lambda data: jnp.where(firm, jnp.inf, data), strict)
    allowance = Allowance(
        jax.tree.map(for_point, sizes, separable, strict, unit, least),
        jax.tree.map(for_value, own_terms, terms, summands, lenient, inverse, least_term),
        jax.tree.map(rounding, is_row, summands, curved, lenient, inverse),
        _trees.multiply(strict, unit),
        _trees.multiply(strict, inverse),
    )
    uncoupled = Point(f.value, g.value, _trees.scale(-1, problem.b))
    return Evaluation(value, uncoupled, terms, allowance)


def excused(tolerance: Tolerance, size: Array, data: Array) -> Array:
    """The rounding error allowed in numbers of this `size`. Far above `data`, it is negative."""
    room = tolerance.ceiling(data) - tolerance.eps / 4 * size
    return jnp.minimum(tolerance.rounding * size, room)


def least_sizes(problem: Problem, point: Point, scaling: Scaling) -> Joined:
    """How large each variable counts as. None counts as zero."""
    sizes = Layout.of(point).join(entry_sizes(problem, point))
    size = jnp.maximum(scaling.size, _trees.magnitude(_trees.divide(sizes, scaling.unit)))
    return _trees.add_scaled(sizes, _LEAST_SHARE * size, scaling.unit)


def entry_sizes(problem: Problem, point: Point) -> Point:
    """Absolute values; but an entry of a semidefinite matrix is as large as its diagonal allows."""
    sizes = _trees.maximum(point)
    if not (isinstance(problem.A, ScalarMap) and isinstance(problem.B, ScalarMap)):
        return map_sets(_sizes_on, problem, sizes)
    # The blocks and the multiplier are copies of each other.
    for domain in (problem.X, problem.Y):
        sizes = Point(*(map_factors(_sizes_on, domain, part) for part in sizes))
    return sizes


def _data(
    problem: Problem,
    point: Point,
    value: Point,
    f: Linearised,
    g: Linearised,
    scaling: Scaling,
    summands: Joined,
    tolerance: Tolerance,
) -> tuple[Joined, Joined, Array]:
    """The scaled data of each entry, without and with large costs; whether curvature holds w.

    A large entry of the data counts for the others only if it is what drives the point's large
    part. For a constraint only other constraints count: a cost does not change what is feasible.
    """
    layout, unit = Layout.of(point), scaling.unit
    w, is_row = layout.join(point), by_block(point, False, True, True)
    held = map_sets(_held, problem, point._replace(lam=_trees.zeros_like(point.lam)))
    held = _trees.multiply(layout.join(held), jax.tree.map(jnp.reciprocal, unit))
    own = jax.tree.map(lambda own: own.clip(scaling.typical), _trees.maximum(scaling.data, held))
    large = jax.tree.map(lambda w, a, u: jnp.where(abs(w) > _ACCOUNTED * a * u, w, 0), w, own, unit)

    x, y, lam = per_device(layout.part(large))
    slopes = f.jacobian(x), g.jacobian(y)
    duals, rows = (problem.A.transpose(lam), problem.B.transpose(lam)), (problem.A(x), problem.B(y))
    response = layout.join(Point(*_trees.subtract(slopes, duals), _trees.add(*rows)))

    def sources(
        row: Array, own: Array, value: Array, unit: Array, data: Array, held: Array
    ) -> Array:
        drive = jnp.nan_to_num(jnp.minimum(jnp.abs(own), jnp.abs(value - own)) * unit, posinf=0)
        return jnp.stack([drive, jnp.where(row, drive, 0), jnp.where(row, data, held)])

    parts = is_row, response, layout.join(value), unit, scaling.data, held
    driving, on_rows, limits = jax.vmap(_trees.magnitude)(jax.tree.map(sources, *parts))

    def firmness(large: Array, response: Array, summand: Array) -> Array:
        return large * response - _FIRM * tolerance.rounding * jnp.abs(large) * summand

    firm = _trees.total(jax.tree.map(firmness, large, response, summands)) > 0
    if isinstance(problem.B, ScalarMap):
        # A slack in a box takes up an error, or is on a bound, which is data.
        slack = map_factors(
            lambda own, y: _trees.scale(float(own.separable), y), problem.Y, point.y
        )
        slack = _trees.zeros_like(point)._replace(lam=problem.B(slack))
        own = _trees.maximum(own, _trees.multiply(layout.join(slack), unit))
    strict = jax.tree.map(lambda own: jnp.maximum(own, jnp.minimum(on_rows, limits)), own)
    lenient = jax.tree.map(
        lambda row, a: jnp.where(row, a, jnp.maximum(a, driving)), is_row, strict
    )
    return strict, lenient, firm


def _held(factor: AbstractSet, x: PyTree) -> PyTree:
    """The sizes of `x` that the set's own parameters account for."""
    dtype = jax.tree.leaves(x)[0].dtype
    if factor.separable:
        on_bound = jax.tree.map(
            lambda x, *ends: (x == ends[0]) | (x == ends[1]), x, *factor._bounds(dtype)
        )
        return jax.tree.map(lambda on, x: jnp.where(on, jnp.abs(x), 0), on_bound, x)
    sizes = factor._largest(_trees.maximum(x))
    return jax.tree.map(
        lambda a, end: jnp.where(end <= _NEAR_EXTENT * a, a, 0), sizes, factor._extent(dtype)
    )


def _is_separable(problem: Problem, point: Point) -> Joined:
    if all(factor.separable for factor in all_factors(problem.X, problem.Y)):
        return by_block(point, True, True)

    def flags(factor: AbstractSet, x: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: jnp.full_like(leaf, factor.separable), x)

    return jax.tree.map(
        lambda flag: flag != 0, Layout.of(point).join(map_sets(flags, problem, point))
    )


def _sizes_on(factor: AbstractSet, sizes: PyTree) -> PyTree:
    return factor._sizes(sizes)


def _terms(operator: Operator, value: PyTree) -> tuple[PyTree, ...]:
    if isinstance(operator, Affine | Diagonal):
        return _trees.subtract(value, operator.offset), operator.offset
    return (value,)
