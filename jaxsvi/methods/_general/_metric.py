"""A diagonal metric in which the operator's Jacobian has rows of about unit length.

Its `weights` are the inverse of its diagonal: `weights * force` is in the units of the point.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from ..._jax import _trees
from ..._jax._loops import fori_loop
from ..._linalg._noise import noise
from ..._problem._problem import Operator, Point, Problem
from ...operators import Diagonal
from ...sets import AbstractSet, Product, Simplex
from ...sets._product import map_factors

_SWEEPS = 4
_PROBES = 8
# Past this size the probes take turns, to save memory.
_LARGEST_BATCHED = 20_000


def equilibrate(problem: Problem, point: Point) -> Point:
    """The weights that suit `problem` near `point`, from products with its Jacobian alone."""
    x, y, lam = point
    x_weights = _inverse(_curvature(problem.f, x, problem.A.transpose(lam)))
    lam_weights = _inverse(_squared_rows(problem.A, x_weights))
    # As in alternating directions, so that a slack takes the units of its row.
    y_metric = _trees.add(
        _curvature(problem.g, y, _trees.zeros_like(y)),
        _squared_rows(problem.B.transpose, lam_weights),
    )
    return map_sets(_shared, problem, Point(x_weights, _inverse(y_metric), lam_weights))


def project(problem: Problem, point: Point, weights: Point) -> Point:
    """The nearest point with `x` in `X` and `y` in `Y`, in the metric of `weights`."""

    def nearest(factor: AbstractSet, x: Array, weights: Array) -> Array:
        if isinstance(factor, Simplex):
            return _project_on_simplex(x, weights, factor.total)
        return factor.project(x)

    return map_sets(nearest, problem, point, weights)


def map_sets(function: Callable[..., PyTree], problem: Problem, *points: Point) -> Point:
    """`function(factor, *parts)` for each set that X and Y are products of; the first `lam`."""
    x, y = map_factors(function, Product((problem.X, problem.Y)), *(point[:2] for point in points))
    return Point(x, y, points[0].lam)


def _project_on_simplex(x: Array, weights: Array, total: Array) -> Array:
    """With small weights, tiny entries keep their relative accuracy, which logarithms need."""
    ratios = lax.stop_gradient(x / weights)
    _, values, widths = lax.sort((-ratios, lax.stop_gradient(x), weights), num_keys=1)
    levels = (jnp.cumsum(values) - total) / jnp.cumsum(widths)
    used = (ratios > jnp.max(levels)) | (ratios == jnp.max(ratios))
    level = (jnp.sum(jnp.where(used, x, 0)) - total) / jnp.sum(jnp.where(used, weights, 0))
    moved = x - level * weights
    return jnp.where(used & ~(moved < 0), moved, 0)


def _shared(factor: AbstractSet, weights: PyTree) -> PyTree:
    """One weight for a whole set, if it can only be projected on in the Euclidean metric."""
    if factor.separable or isinstance(factor, Simplex):
        return weights
    return jax.tree.map(lambda leaf: jnp.full_like(leaf, _typical(weights)), weights)


def _curvature(operator: Operator, x: PyTree, pull: PyTree) -> PyTree:
    """How fast each entry of `operator` changes, by Ruiz's iteration on its Jacobian."""
    if not _trees.size(x):
        return x
    value, jacobian = jax.linearize(operator, x)
    # Where the operator is all but flat, its force should still move x by no more than its size.
    reach = jnp.maximum(_trees.magnitude(x), 1)
    floor = jax.tree.map(lambda own, other: (jnp.abs(own) + jnp.abs(other)) / reach, value, pull)

    def sweep(_: Array, carry: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        weights = _inverse(carry[0])
        rows = _squared_rows(jacobian, weights)
        found = jax.tree.map(lambda row, weight: jnp.sqrt(row) / jnp.sqrt(weight), rows, weights)
        return jax.tree.map(jnp.maximum, found, floor), found

    ones = jax.tree.map(jnp.ones_like, x)
    if isinstance(operator, Diagonal):
        found = jacobian(ones)
    else:
        _, found = fori_loop(0, _SWEEPS, sweep, (ones, ones))
    flat = jnp.maximum(_trees.magnitude(floor), _typical(found))
    return jax.tree.map(
        lambda own, low: jnp.where(own > 0, jnp.maximum(own, low), flat), found, floor
    )


def _squared_rows(linear: Callable[[PyTree], PyTree], weights: PyTree) -> PyTree:
    """For each row of a linear map, an estimate of `sum(weights * row**2)`."""
    scale = jax.tree.map(jnp.sqrt, weights)

    def squared_image(seed: Array) -> PyTree:
        return jax.tree.map(jnp.square, linear(_trees.multiply(scale, noise(scale, seed))))

    def add_probe(seed: Array, total: PyTree) -> PyTree:
        return _trees.add(total, squared_image(seed))

    if _trees.size(weights) <= _LARGEST_BATCHED:
        squares = jax.vmap(squared_image)(jnp.arange(_PROBES, dtype=jnp.uint32))
        return jax.tree.map(lambda leaf: jnp.mean(leaf, axis=0), squares)
    nothing = _trees.zeros_like(jax.eval_shape(squared_image, jnp.uint32(0)))
    total = fori_loop(jnp.uint32(0), jnp.uint32(_PROBES), add_probe, nothing)
    return _trees.scale(1 / _PROBES, total)


def _usable(metric: Array) -> Array:
    bound = float(jnp.finfo(metric.dtype).max) ** 0.5
    return (metric > 1 / bound) & (metric < jnp.inf)


def _typical(metric: PyTree) -> Array:
    """The geometric mean of the usable entries; zero if there are none."""
    usable = jax.tree.map(_usable, metric)
    logarithms = jax.tree.map(lambda leaf, use: jnp.log(jnp.where(use, leaf, 1)), metric, usable)
    counted = jax.tree.map(lambda leaf, use: use.astype(leaf.dtype), metric, usable)
    count = _trees.dot(counted, counted)
    return jnp.where(count > 0, jnp.exp(_trees.dot(counted, logarithms) / count), 0)


def _inverse(metric: PyTree) -> PyTree:
    """The weights of `metric`, with a typical one wherever it is zero or not finite."""
    typical = _typical(metric)
    fallback = jnp.where(typical > 0, typical, 1)
    return jax.tree.map(lambda leaf: 1 / jnp.where(_usable(leaf), leaf, fallback), metric)
