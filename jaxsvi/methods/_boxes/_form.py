"""A problem on boxes, or its linearisation, as dense arrays in equilibrated units."""

import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, ArrayLike, PyTree

from ..._jax import _trees
from ..._jax._trees import Layout
from ..._problem._linear_algebra import is_callable
from ..._problem._points import has_callable
from ..._problem._problem import Operator, Point, Problem
from ..._problem._scaling import Scaling
from ...operators._affine import Affine, Diagonal, Symmetric, jacobian_matrix
from ...operators._maps import DenseMap, ScalarMap, SparseMap, ZeroMap
from ...sets._box import AbstractBox
from ...sets._product import all_factors, is_whole_space

# Sparse data is made dense up to this many entries, where a factorisation is still quick.
_LARGEST_DENSIFIED = 2_000_000
# Beyond that, the dense matrices may be only this many times larger than the problem's own data.
_LARGEST_FILL = 16


class Units(NamedTuple):
    """What one unit of each entry of a `BoxForm`'s point and value is worth to the user."""

    point: Array
    value: Array

    @classmethod
    def of(cls, problem: Problem, scaling: Scaling) -> "Units":
        """Powers of two, so that scaling rounds nothing."""
        return cls.unrounded(problem, jax.tree.map(_power_of_two, scaling))

    @classmethod
    def unrounded(cls, problem: Problem, scaling: Scaling) -> "Units":
        """For a method whose rate depends on the condition number, which rounding would raise."""
        unit = pack(problem, Layout.of(problem.zeros()).part(scaling.unit))
        unit = jnp.where(unit > 0, unit, 1)
        return cls(scaling.size * unit, scaling.size / unit)


class BoxForm(eqx.Module):
    """Find `w = (x, y, lam)` in a box, where minus the operator's value is normal to it. That is

        (matrix @ x - lam @ rows,  weights * y - slack * lam,  rows @ x + slack * y) + offset,

    and `lam` has no bounds. Each entry of `y` belongs to one row, and costs nothing to eliminate.
    A second block of any other kind becomes a part of `x`, and `y` is then held at zero.
    """

    matrix: Array
    weights: Array
    rows: Array
    slack: Array
    offset: Array
    lower: Array
    upper: Array
    symmetric: bool = eqx.field(static=True)
    # Whether `x` is known to have no bounds.
    free: bool = eqx.field(static=True)
    is_sparse: ClassVar[bool] = False

    @staticmethod
    def lacks(problem: Problem) -> str | None:
        """What keeps the problem from taking this form."""
        if not is_boxed(problem):
            return "sets that are boxes"
        given = sum(leaf.size for leaf in jax.tree.leaves(problem) if eqx.is_inexact_array(leaf))
        if not fits_densely(problem, dense_entries(problem), _LARGEST_FILL * given):
            return "a problem that is small enough for dense matrices"
        return None if dense_entries(problem) else "a problem with variables"

    @staticmethod
    def is_stored(problem: Problem) -> bool:
        """Whether the problem is given by matrices that are not too large to make dense."""
        if has_callable(problem) or not is_boxed(problem):
            return False
        operators = problem.f, problem.g
        maps = [problem.A, problem.B, *(f.matrix for f in operators if isinstance(f, Affine))]
        matrices = [part for part in maps if not isinstance(part, ScalarMap | ZeroMap)]
        if not matrices or not all(isinstance(part, DenseMap | SparseMap) for part in matrices):
            return False
        given = sum(part.matrix.size for part in maps if isinstance(part, DenseMap))
        entries = dense_entries(problem)
        return entries > 0 and fits_densely(problem, entries, 2 * given)

    @staticmethod
    def bytes_for(problem: Problem) -> int:
        return dense_entries(problem) * problem.dtype.itemsize

    @classmethod
    def of(cls, problem: Problem, units: Units, at: Point | None = None) -> Self:
        """The problem in `units`, with any callable replaced by its linearisation `at` a point."""
        origin = problem.zeros()
        at, nothing = origin if at is None else at, _trees.flatten(origin.lam)
        matrix, rows = cls._jacobians(problem, at)
        if has_slacks(problem):
            assert isinstance(problem.g, Diagonal) and isinstance(problem.B, ScalarMap)
            weights, slack = _trees.flatten(problem.g._diagonal()), nothing + problem.B.value
            domains = [problem.X]
        else:
            weights, slack, domains = nothing, nothing + 1, [problem.X, problem.Y]
        x_value, y_value = map(_value_or_offset, (problem.f, problem.g), at[:2])
        offset = pack(problem, Point(x_value, y_value, _trees.scale(-1, problem.b)))
        if has_callable(problem):
            parts = zip((problem.f, problem.g), at[:2], origin[:2], strict=True)
            centre = _trees.flatten([x if is_callable(f) else zero for f, x, zero in parts])
            linear = matrix @ centre[: matrix.shape[0]]
            offset -= jnp.pad(linear, (0, offset.size - linear.size))
        lower, upper = bounds(problem)
        flags = is_symmetric(problem), is_whole_space(*domains)
        return cls(matrix, weights, rows, slack, offset, lower, upper, *flags)._in(units)

    def split(self, w: Array) -> tuple[Array, Array, Array]:
        count, order = self.rows.shape
        return w[:order], w[order : order + count], w[order + count :]

    def transposed(self) -> Self:
        """The form whose linear part is the transpose of this one's, but for the sign of `lam`."""
        return self if self.symmetric else eqx.tree_at(lambda f: f.matrix, self, self.matrix.T)

    def by_block(self, primal: ArrayLike, dual: ArrayLike) -> Array:
        """A vector that holds `primal` for `x` and `y`, and `dual` for `lam`."""
        return jnp.where(np.arange(self.offset.size) < sum(self.rows.shape), primal, dual)

    def linear_part(self, w: Array) -> Array:
        x, y, lam = self.split(w)
        x_part = self.matrix @ x - lam @ self.rows
        y_part = self.weights * y - self.slack * lam
        return jnp.concatenate([x_part, y_part, self.rows @ x + self.slack * y])

    def operator(self, w: Array) -> Array:
        return self.linear_part(w) + self.offset

    def project(self, w: Array) -> Array:
        return jnp.clip(w, self.lower, self.upper)

    def residual_norm(self, w: Array, value: Array) -> Array:
        return _trees.max_norm(jnp.clip(value, w - self.upper, w - self.lower))

    def on_bound(self, w: Array) -> Array:
        """Which entries the projection puts on a bound."""
        return (w <= self.lower) | (w >= self.upper)

    def open_direction(self, w: Array) -> Array:
        """The direction nearest to `w` along which the box never ends."""
        return jnp.where(jnp.isfinite(jnp.where(w > 0, self.upper, self.lower)), 0, w)

    def complementary(self, trial: Array) -> Array:
        """`trial` in the box, with the multiplier that balances each `y` that no bound holds."""
        x, y, lam = self.split(self.project(trial))
        lower, upper, offset = (self.split(v)[1] for v in (self.lower, self.upper, self.offset))
        own = self.weights * y + offset
        value = own - self.slack * lam
        held = ((y == lower) & (value > 0)) | ((y == upper) & (value < 0)) | (self.slack == 0)
        return jnp.concatenate([x, y, jnp.where(held, lam, own / self.slack)])

    @staticmethod
    def _jacobians(problem: Problem, at: Point) -> tuple[Any, Any]:
        """`matrix` and `rows`, in the user's units."""
        matrix, rows = jacobian_matrix(problem.f, at.x), jacobian_matrix(problem.A, at.x)
        if has_slacks(problem):
            return matrix, rows
        g, B = jacobian_matrix(problem.g, at.y), jacobian_matrix(problem.B, at.y)
        return block_diag(matrix, g), jnp.concatenate([rows, B], axis=1)

    @staticmethod
    def _scaled(matrix: Any, left: Array, right: Array) -> Any:
        return matrix * left[:, None] * right[None, :]

    def _in(self, units: Units) -> Self:
        x, y, _ = self.split(units.point)
        x_value, y_value, row_value = self.split(1 / units.value)
        return dataclasses.replace(
            self,
            matrix=self._scaled(self.matrix, x_value, x),
            weights=self.weights * y_value * y,
            rows=self._scaled(self.rows, row_value, x),
            slack=self.slack * row_value * y,
            offset=self.offset / units.value,
            lower=self.lower / units.point,
            upper=self.upper / units.point,
        )


def fits_densely(problem: Problem, entries: int, allowed: int) -> bool:
    solver = problem._linear_algebra.solver
    return entries <= max(allowed, _LARGEST_DENSIFIED) if solver is None else solver == "dense"


def is_boxed(problem: Problem) -> bool:
    return all(isinstance(box, AbstractBox) for box in all_factors(problem.X, problem.Y))


def is_symmetric(problem: Problem) -> bool:
    """Whether the types show the problem to be a quadratic program."""
    return all(isinstance(operator, Symmetric | Diagonal) for operator in (problem.f, problem.g))


def bounds(problem: Problem) -> tuple[Array, Array]:
    """The lower and the upper bounds of a problem on boxes, packed."""
    boxes = [box.bounds(problem.dtype) for box in all_factors(problem.X, problem.Y)]
    lower, upper = zip(*boxes, strict=True)
    endless = _trees.flatten(problem.zeros().lam) + jnp.inf
    return pack(problem, Point(lower, None, -endless)), pack(problem, Point(upper, None, endless))


def pack(problem: Problem, point: Point) -> Array:
    """A point of `problem` as one of its `BoxForm`, still in the user's units."""
    held = None if has_slacks(problem) else _trees.zeros_like(point.lam)
    return _trees.flatten((point.x, point.y, held, point.lam))


def unpack(problem: Problem, w: Array) -> Point:
    """The inverse of `pack`."""
    origin = problem.zeros()
    held = None if has_slacks(problem) else origin.lam
    x, y, _, lam = Layout.of((origin.x, origin.y, held, origin.lam)).unflatten(w)
    return Point(x, y, lam)


def dense_entries(problem: Problem) -> int:
    x, y, lam = map(_trees.size, problem.zeros())
    order = x if has_slacks(problem) else x + y
    return order * (order + lam)


def has_slacks(problem: Problem) -> bool:
    return isinstance(problem.g, Diagonal) and isinstance(problem.B, ScalarMap)


def _value_or_offset(operator: Operator, x: PyTree) -> PyTree:
    return operator.offset if isinstance(operator, Affine | Diagonal) else operator(x)


def _power_of_two(value: Array) -> Array:
    return lax.reduce_precision(value, jnp.finfo(value.dtype).nexp, mantissa_bits=0)
