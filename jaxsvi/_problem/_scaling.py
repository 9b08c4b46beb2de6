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
from jaxtyping import Array, PyTree

from .._jax import _trees
from .._jax._loops import per_device, while_loop
from .._jax._trees import Layout
from .._linalg._noise import squared_rows
from ..operators import Affine, Diagonal
from ._points import has_callable, interior_point, nearest_to_origin
from ._problem import Operator, Point, Problem

_MOST_PASSES = 6
# The passes end once the squared norms of all columns are within this factor of one.
_IMBALANCE = 16.0
# Off the origin, where logarithms and fractional powers fail.
_REFERENCE_HEIGHT = 0.75


class Scaling(NamedTuple):
    """Divide a point by `unit` and multiply Q by it: Q's Jacobian then has rows of length near one.

    In those units, `size` is that of the data: the offsets, the right-hand sides and the bounds.
    """

    # A point, as `Layout.join` gives it.
    unit: PyTree
    size: Array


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
def equilibrate(problem: Problem) -> Scaling:
    """The scaling at a point that depends on the sets alone, so that no iterate can distort it."""
    nearest = nearest_to_origin(problem)
    at = interior_point(problem, _REFERENCE_HEIGHT) if has_callable(problem) else nearest
    f, g = Linearised.of(problem.f, at.x), Linearised.of(problem.g, at.y)
    weights, layout = _balanced_weights(problem, f, g), Layout.of(nearest)
    unit = jax.tree.map(jnp.sqrt, layout.join(weights))

    # Q's linearisation, at the point of the sets that is nearest to the origin.
    way = per_device(_trees.subtract(nearest, at))
    offsets = [
        operator.value if at is nearest else _trees.add(operator.value, operator.jacobian(move))
        for operator, move in ((f, way.x), (g, way.y))
    ]
    rows = _trees.subtract(_trees.add(problem.A(nearest.x), problem.B(nearest.y)), problem.b)
    data = layout.part(_trees.multiply(layout.join(Point(offsets[0], offsets[1], rows)), unit))
    bounds = _trees.divide(layout.join(nearest), unit)
    dual, primal = _finite_size(data[:2]), _finite_size((bounds, data.lam))

    # One factor is still free, that between x and lam. The curvature sets it, or else the data.
    curvature = _finite_size(
        [_trees.multiply(w, part.squared(w)) for w, part in ((weights.x, f), (weights.y, g))]
    )
    factor = jnp.sqrt(jnp.where(curvature > 0, curvature**-0.5, _or_one(primal) / _or_one(dual)))
    x, y, lam = layout.part(unit)
    unit = layout.join(Point(*_trees.scale(factor, (x, y)), _trees.scale(1 / factor, lam)))
    return Scaling(unit, _or_one(jnp.maximum(dual * factor, primal / factor)))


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
        return _reciprocal(_trees.add(A(x_weights), y_share))

    def rebalance(carry: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
        weights, passes_left = carry
        columns = _trees.add_scaled(f.squared(weights), share, A.transpose(row_weights(weights)))
        squares = _trees.multiply(weights, columns)
        unknown = jax.tree.map(lambda weight: jnp.where(weight > 0, 0, jnp.inf), weights)
        imbalance = _trees.magnitude((squares, _reciprocal(squares), unknown))
        weights = jax.tree.map(_halfway, weights, _reciprocal(columns))
        return weights, jnp.where(imbalance <= _IMBALANCE, 0, passes_left - 1)

    start = _reciprocal(_diagonal(problem.f, origin.x)), jnp.int32(_MOST_PASSES)
    x_weights = while_loop(lambda carry: carry[1] > 0, rebalance, start)[0]
    lam_weights = jax.tree.map(_or_one, row_weights(x_weights))
    y_weights = _reciprocal(_trees.add(y_curvature, B.transpose(lam_weights)))
    return Point(x_weights, jax.tree.map(_or_one, y_weights), lam_weights)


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


def _finite_size(tree: PyTree) -> Array:
    return _trees.magnitude(jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, 0), tree))


def _or_one(size: Array) -> Array:
    return jnp.where(size > 0, size, 1)
