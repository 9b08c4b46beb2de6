"""Units in which a problem is well scaled, whichever units it was written in.

They come from a few passes of the Sinkhorn-Knopp iteration in the 2-norm (Knight, Ruiz and Uçar,
SIAM J. Matrix Anal. Appl. 35 (2014) 931), started from the Jacobian's diagonal.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._jax import _trees
from .._jax._loops import per_device, while_loop
from .._jax._trees import Layout
from .._linalg._noise import squared_rows
from ..operators import Affine, Diagonal
from ..operators._maps import ScalarMap
from ..sets import AbstractSet
from ..sets._product import map_factors
from ._points import by_block, has_callable, interior_point, nearest_to_origin
from ._problem import Operator, Point, Problem, map_sets

_MOST_PASSES = 6
# The passes end once the squared norms of all columns are within this factor of one.
_IMBALANCE = 16.0
# Off the origin, where logarithms and fractional powers fail.
_REFERENCE_HEIGHT = 0.75
# Up to this many entries, this far above all others, say nothing about the size of the data.
_MOST_OUTLIERS, _OUTLYING = 2, 1e3
# An entry is a rounding error if it is below the first number, and below that share of the largest.
_NOISE, _NOISE_SHARE = 1e-11, 1e-13
# A bound beyond this stands for infinity.
_ENDLESS = 1e15


class Scaling(NamedTuple):
    """Divide a point by `unit` and multiply Q by it: Q's Jacobian then has rows of length near one.

    The data are the offsets, the right-hand sides and the bounds, in those units.
    """

    # A point, as `Layout.join` gives it.
    unit: PyTree
    # The largest of the data, and the largest but for outliers.
    size: Array
    typical: Array
    # Each entry's own, like `unit`.
    data: PyTree
    # It scales the matrices as `unit` does, and depends on nothing else: a batch can share it.
    matrix_unit: PyTree

    @property
    def typical_share(self) -> Array:
        return self.typical / self.size


class Linearised(NamedTuple):
    """An operator's value at a point, its Jacobian there, and that Jacobian's squared entries."""

    value: PyTree
    jacobian: Callable[[PyTree], PyTree]
    squared: Callable[[PyTree], PyTree]

    @classmethod
    def of(cls, operator: Operator, x: PyTree) -> "Linearised":
        if isinstance(operator, Diagonal):
            linear = functools.partial(_trees.multiply, operator.weights)
            return cls(operator(x), linear, lambda move: linear(linear(move)))
        if isinstance(operator, Affine):
            maps = operator.matrix, operator.matrix.squared()
            return cls(operator(x), *(_on_points(matrix, Layout.of(x)) for matrix in maps))
        value, linear = jax.linearize(operator, per_device(x))
        return cls(value, linear, functools.partial(squared_rows, linear))


# Every link and the derivative ask for it, and then share one trace.
@eqx.filter_jit
def equilibrate(problem: Problem, point: Point | None = None) -> Scaling:
    """The scaling with each callable linearised at `point`, or else at one inside the sets."""
    at = nearest = nearest_to_origin(problem)
    if has_callable(problem):
        at = interior_point(problem, _REFERENCE_HEIGHT) if point is None else point
    f, g = Linearised.of(problem.f, at.x), Linearised.of(problem.g, at.y)
    weights, layout = _balanced_weights(problem, f, g), Layout.of(nearest)
    unit = jax.tree.map(jnp.sqrt, layout.join(weights))

    rows = _trees.subtract(_trees.add(problem.A(nearest.x), problem.B(nearest.y)), problem.b)
    offsets = Point(
        _offset(problem.f, f, at.x, nearest.x), _offset(problem.g, g, at.y, nearest.y), rows
    )
    strengths = map_sets(lambda factor, _: factor._strength(problem.dtype), problem, offsets)
    offsets = jax.tree.map(_finite, layout.join(_trees.maximum(offsets, strengths)))
    bounds, is_row = _trees.maximum(layout.join(nearest)), by_block(nearest, False, True)

    # One factor is still free, that between x and lam. The curvature sets it, or else the data. It
    # leaves apart a variable that is in no row, if that has curvature to give it a unit.
    bends = _trees.multiply(weights[:2], (f.squared(weights.x), g.squared(weights.y)))
    pulls = problem.A.squared().transpose(weights.lam)
    # The entries of a curved set must keep their ratios.
    shared = (map_factors(lambda own, v: own._largest(v), problem.X, v) for v in (bends[0], pulls))
    apart = jax.tree.map(lambda bend, pull: (bend > 0) & (pull == 0), *shared)
    curvature = _trees.magnitude(jax.tree.map(_finite, (_unless(apart, bends[0]), bends[1])))
    apart = layout.join(jax.tree.map(lambda a: jnp.zeros_like(a, bool), at)._replace(x=apart))

    def sides(row: Array, is_apart: Array, offset: Array, bound: Array) -> Array:
        dual, primal = jnp.where(row, 0, offset), jnp.where(row, offset, bound)
        kinds = jnp.stack([dual, primal, jnp.maximum(dual, primal)])
        return jnp.where(
            is_apart[None] == np.reshape([False, False, True], (3, *[1] * dual.ndim)), kinds, 0
        )

    scaled = _trees.multiply(offsets, unit), _trees.divide(bounds, unit)
    data, given = (
        jax.tree.map(sides, is_row, apart, *pair) for pair in (scaled, (offsets, bounds))
    )
    largest, rest, are_few = jax.vmap(_outliers)(data, given)
    dual, primal, own = jnp.where(are_few & (rest > 0), rest, largest)
    extent = jnp.where(primal > 0, primal, _mean_extent(problem, unit))
    by_curvature = jnp.sqrt(curvature**-0.5)
    is_flat = by_curvature == jnp.inf
    factor = jnp.where(is_flat, power_of_two(jnp.sqrt(extent / _or_one(dual))), by_curvature)
    inverse, by_curvature = 1 / factor, jnp.where(is_flat, 1, by_curvature)

    def overall(dual: Array, primal: Array, own: Array) -> Array:
        return _trees.maximum(dual * factor, primal * inverse, own)

    def rescaled(factor: Array) -> PyTree:
        def own(unit: Array, row: Array, is_apart: Array) -> Array:
            return unit * jnp.where(is_apart, 1, jnp.where(row, 1 / factor, factor))

        return jax.tree.map(own, unit, is_row, apart)

    own = jnp.where(are_few[2] & (dual + primal > 0), rest[2], own)
    size, typical = overall(*largest), overall(dual, primal, own)
    size, typical = (jnp.where(part > 0, part, extent * inverse) for part in (size, typical))
    data = jax.tree.map(lambda kinds: overall(*kinds), data)
    return Scaling(rescaled(factor), size, typical, data, rescaled(by_curvature))


def power_of_two(value: Array) -> Array:
    """The nearest one, a product with which is not rounded."""
    return jax.lax.reduce_precision(value, jnp.finfo(value.dtype).nexp, mantissa_bits=0)


def _unless(flags: PyTree, tree: PyTree) -> PyTree:
    return jax.tree.map(lambda flag, leaf: jnp.where(flag, 0, leaf), flags, tree)


def _offset(operator: Operator, linearised: Linearised, at: PyTree, nearest: PyTree) -> PyTree:
    """The operator at the `nearest` point to the origin; or its linearisation, near a pole."""
    if isinstance(operator, Affine | Diagonal):
        return operator(nearest)
    way = per_device(_trees.subtract(nearest, at))
    values = operator(nearest), _trees.add(linearised.value, linearised.jacobian(way))
    return jax.tree.map(lambda one, other: jnp.fmin(jnp.abs(one), jnp.abs(other)), *values)


def _outliers(data: PyTree, given: PyTree) -> tuple[Array, Array, Array]:
    """The largest entry, the largest that is far below it, and whether few are not."""
    largest = _trees.magnitude(data)

    def below(size: Array, given: Array) -> Array:
        is_noise = (given < _NOISE) & (size < _NOISE_SHARE * largest)
        return jnp.where((size * _OUTLYING < largest) & ~is_noise, size, 0)

    rest = _trees.magnitude(jax.tree.map(below, data, given))
    count = _trees.total(jax.tree.map(lambda a: jnp.where(a * _OUTLYING < largest, 0.0, 1), data))
    return largest, rest, count <= _MOST_OUTLIERS


def _mean_extent(problem: Problem, unit: PyTree) -> Array:
    """The geometric mean of how far the sets reach, where they end; one if none does."""
    origin = problem.zeros()
    extents = map_sets(lambda factor, _: factor._extent(problem.dtype), problem, origin)
    extents = Layout.of(origin).join(extents)
    counted = jax.tree.map(lambda size: (size > 0) & (size < _ENDLESS), extents)

    def terms(counts: Array, extent: Array, unit: Array) -> Array:
        return jnp.where(counts, jnp.stack([jnp.log(extent / unit), jnp.ones_like(unit)]), 0)

    total, count = jax.vmap(_trees.total)(jax.tree.map(terms, counted, extents, unit))
    return jnp.exp(total / jnp.maximum(count, 1))


def _balanced_weights(problem: Problem, f: Linearised, g: Linearised) -> Point:
    """The squares of the units. Until a weight is known, it is zero."""
    A, B, origin = problem.A.squared(), problem.B.squared(), problem.zeros()
    y_curvature = _diagonal(problem.g, origin.y)
    if not isinstance(problem.g, Affine | Diagonal):
        y_curvature = jax.tree.map(jnp.sqrt, g.squared(jax.tree.map(jnp.ones_like, origin.y)))
    # A slack has no curvature, and takes the unit of its row without changing it.
    y_share = B(_reciprocal(y_curvature))

    # Rows of unit length cannot give columns of unit length if they outnumber them.
    share = min(1, _trees.size(origin.x) / max(_trees.size(origin.lam), 1))

    def row_weights(x_weights: PyTree) -> PyTree:
        rows = _trees.add(A(x_weights), y_share)
        return _reciprocal(_admissible(problem.Y, rows) if isinstance(B, ScalarMap) else rows)

    def rebalance(carry: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
        weights, passes_left = carry
        bends = f.squared(weights)
        columns = _trees.add_scaled(bends, share, A.transpose(row_weights(weights)))
        # A callable has no known diagonal, so a first pass takes the lengths of its rows.
        is_first = passes_left > _MOST_PASSES
        columns = _admissible(problem.X, _trees.where(is_first, bends, columns))
        squares = _trees.multiply(weights, columns)
        unknown = jax.tree.map(lambda weight: jnp.where(weight > 0, 0, jnp.inf), weights)
        imbalance = _trees.magnitude((squares, _reciprocal(squares), unknown))
        ideal = _reciprocal(columns)
        weights = _trees.where(
            is_first, jax.tree.map(jnp.sqrt, ideal), jax.tree.map(_halfway, weights, ideal)
        )
        return weights, jnp.where((imbalance <= _IMBALANCE) & ~is_first, 0, passes_left - 1)

    start = jax.tree.map(jnp.ones_like, origin.x), jnp.int32(_MOST_PASSES + 1)
    if isinstance(problem.f, Affine | Diagonal):
        start = _reciprocal(_admissible(problem.X, problem.f._diagonal())), jnp.int32(_MOST_PASSES)
    x_weights = while_loop(lambda carry: carry[1] > 0, rebalance, start)[0]
    lam_weights = jax.tree.map(_or_one, row_weights(x_weights))
    y_weights = _reciprocal(
        _admissible(problem.Y, _trees.add(y_curvature, B.transpose(lam_weights)))
    )
    return Point(x_weights, jax.tree.map(_or_one, y_weights), lam_weights)


def _admissible(domain: AbstractSet, metric: PyTree) -> PyTree:
    return map_factors(lambda factor, part: factor._admissible(part), domain, metric)


def _halfway(weight: Array, ideal: Array) -> Array:
    """The geometric mean; or whichever of the two is known; or one."""
    both = jnp.sqrt(weight) * jnp.sqrt(ideal)
    return jnp.where(both > 0, both, _or_one(weight + ideal))


def _diagonal(operator: Operator, origin: PyTree) -> PyTree:
    return operator._diagonal() if isinstance(operator, Affine | Diagonal) else origin


def _on_points(matrix: Callable[[Array], Array], layout: Layout) -> Callable[[PyTree], PyTree]:
    return lambda x: layout.unflatten(matrix(_trees.flatten(x)))


def _reciprocal(tree: PyTree) -> PyTree:
    """Zero for an entry that is not positive, or whose reciprocal is not finite."""
    return jax.tree.map(lambda a: jnp.where((a > 0) & (1 / a < jnp.inf), 1 / a, 0), tree)


def _finite(sizes: Array) -> Array:
    return jnp.where(jnp.isfinite(sizes), sizes, 0)


def _or_one(size: Array) -> Array:
    return jnp.where(size > 0, size, 1)
