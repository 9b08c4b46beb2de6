"""A problem with affine operators on boxes, as dense arrays."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, ArrayLike, PyTree

from ..._jax import _trees
from ..._jax._trees import Layout
from ..._problem._problem import Point, Problem
from ...operators import Affine, Diagonal
from ...operators._maps import DenseMap, LinearMap, ScalarMap, SparseMap, ZeroMap
from ...sets._box import AbstractBox
from ...sets._product import all_factors, is_whole_space

# Sparse data is made dense up to this many entries, where a factorisation is still quick.
_LARGEST_DENSIFIED = 2_000_000
_MATRIX_MAPS = DenseMap, SparseMap, ScalarMap, ZeroMap


class Symmetric(Affine):
    """An affine operator whose matrix is known to be symmetric, so that Cholesky serves."""

    _symmetric: ClassVar[bool] = True


class BoxForm(eqx.Module):
    """Find `w = (x, y, lam)` in a box, where minus the force is normal to it. The force is

        (matrix @ x - lam @ rows,  weights * y - link * lam,  rows @ x + link * y) + offset,

    and `lam` has no bounds. Each entry of `y` belongs to one row, and costs nothing to eliminate.
    A second block of any other kind becomes a part of `x`, and `y` is then held at zero.
    """

    matrix: Array
    weights: Array
    rows: Array
    link: Array
    offset: Array
    lower: Array
    upper: Array
    symmetric: bool = eqx.field(static=True)
    # Whether `x` is known to have no bounds.
    free: bool = eqx.field(static=True)

    @staticmethod
    def bytes_for(problem: Problem) -> int:
        """The size of the problem's matrices in this form; zero if it does not fit."""
        return _entries(problem) * problem.dtype.itemsize if BoxForm.fits(problem) else 0

    @staticmethod
    def fits(problem: Problem) -> bool:
        """Whether the problem has this form, holds a matrix, and is not too large to densify."""
        operators = problem.f, problem.g
        if not all(isinstance(operator, Affine | Diagonal) for operator in operators):
            return False
        maps = [problem.A, problem.B, *(f.matrix for f in operators if isinstance(f, Affine))]
        if not is_boxed(problem) or not all(isinstance(part, _MATRIX_MAPS) for part in maps):
            return False
        given = sum(part.matrix.size for part in maps if isinstance(part, DenseMap))
        small = 0 < _entries(problem) <= max(2 * given, _LARGEST_DENSIFIED)
        return small and any(isinstance(part, DenseMap | SparseMap) for part in maps)

    @classmethod
    def of(cls, problem: Problem) -> "BoxForm":
        f, g, B = problem.f, problem.g, problem.B
        assert isinstance(f, Affine | Diagonal) and isinstance(g, Affine | Diagonal)
        x, y, nothing = map(_trees.flatten, problem.zeros())
        matrix, rows = _operator_matrix(f, x), _dense(problem.A, nothing, x)
        if _has_slacks(problem):
            assert isinstance(g, Diagonal) and isinstance(B, ScalarMap)
            weights, link, domains = _diagonal(g), nothing + B.value, [problem.X]
        else:
            matrix = block_diag(matrix, _operator_matrix(g, y))
            rows = jnp.concatenate([rows, _dense(B, nothing, y)], axis=1)
            weights, link, domains = nothing, nothing + 1, [problem.X, problem.Y]
        lower, upper = bounds(problem)
        return cls(
            matrix,
            weights,
            rows,
            link,
            offset=pack(problem, Point(f.offset, g.offset, _trees.scale(-1, problem.b))),
            lower=pack(problem, lower),
            upper=pack(problem, upper),
            symmetric=is_symmetric(problem),
            free=is_whole_space(*domains),
        )

    def split(self, w: Array) -> tuple[Array, Array, Array]:
        count, order = self.rows.shape
        return w[:order], w[order : order + count], w[order + count :]

    def transposed(self) -> "BoxForm":
        """The form whose linear part is the transpose of this one's, but for the sign of `lam`."""
        return self if self.symmetric else eqx.tree_at(lambda f: f.matrix, self, self.matrix.T)

    def by_block(self, primal: ArrayLike, dual: ArrayLike) -> Array:
        """A vector that holds `primal` for `x` and `y`, and `dual` for `lam`."""
        return jnp.where(np.arange(self.offset.size) < sum(self.rows.shape), primal, dual)

    def linear_part(self, w: Array) -> Array:
        x, y, lam = self.split(w)
        forces = self.matrix @ x - lam @ self.rows, self.weights * y - self.link * lam
        return jnp.concatenate([*forces, self.rows @ x + self.link * y])

    def force(self, w: Array) -> Array:
        return self.linear_part(w) + self.offset

    def project(self, w: Array) -> Array:
        return jnp.clip(w, self.lower, self.upper)

    def on_bound(self, w: Array) -> Array:
        """Which entries the projection puts on a bound."""
        return (w <= self.lower) | (w >= self.upper)

    def open_direction(self, w: Array) -> Array:
        """The direction nearest to `w` along which the box never ends."""
        return jnp.where(jnp.isfinite(jnp.where(w > 0, self.upper, self.lower)), 0, w)


def is_boxed(problem: Problem) -> bool:
    return all(isinstance(box, AbstractBox) for box in all_factors(problem.X, problem.Y))


def is_symmetric(problem: Problem) -> bool:
    """Whether the types show the problem to be a quadratic program."""
    return all(isinstance(operator, Symmetric | Diagonal) for operator in (problem.f, problem.g))


def bounds(problem: Problem) -> tuple[Point, Point]:
    """The lower and the upper bounds of a problem on boxes. Only their leaves match a point's."""
    boxes = [box.bounds(problem.dtype) for box in all_factors(problem.X, problem.Y)]
    lower, upper = zip(*boxes, strict=True)
    endless = _trees.flatten(problem.zeros().lam) + jnp.inf
    return Point(lower, None, -endless), Point(upper, None, endless)


def pack(problem: Problem, point: Point) -> Array:
    """A point of `problem` as one of its `BoxForm`."""
    held = None if _has_slacks(problem) else _trees.zeros_like(point.lam)
    return _trees.flatten((point.x, point.y, held, point.lam))


def unpack(problem: Problem, w: Array) -> Point:
    """The inverse of `pack`."""
    origin = problem.zeros()
    held = None if _has_slacks(problem) else origin.lam
    x, y, _, lam = Layout.of((origin.x, origin.y, held, origin.lam)).unflatten(w)
    return Point(x, y, lam)


def _entries(problem: Problem) -> int:
    x, y, lam = map(_trees.size, problem.zeros())
    order = x if _has_slacks(problem) else x + y
    return order * (order + lam)


def _has_slacks(problem: Problem) -> bool:
    return isinstance(problem.g, Diagonal) and isinstance(problem.B, ScalarMap)


def _diagonal(operator: Diagonal) -> Array:
    def spread(weights: Array, offset: Array) -> PyTree:
        return jnp.broadcast_to(weights, offset.shape)

    return _trees.flatten(jax.tree.map(spread, operator.weights, operator.offset))


def _operator_matrix(operator: Affine | Diagonal, x: Array) -> Array:
    if isinstance(operator, Diagonal):
        return jnp.diag(_diagonal(operator))
    return _dense(operator.matrix, x, x)


def _dense(linear_map: LinearMap, image: Array, x: Array) -> Array:
    """The matrix of a map from vectors like `x` to vectors like `image`."""
    if isinstance(linear_map, DenseMap):
        return linear_map.matrix
    if isinstance(linear_map, ScalarMap):
        return linear_map.value * jnp.eye(x.size, dtype=x.dtype)
    zeros = jnp.zeros((image.size, x.size), x.dtype)
    if isinstance(linear_map, ZeroMap):
        return zeros
    assert isinstance(linear_map, SparseMap)
    row, column = linear_map.matrix.indices.T
    return zeros.at[row, column].add(linear_map.matrix.data, mode="drop")
