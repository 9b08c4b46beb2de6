"""The cone of positive semidefinite matrices."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from .._jax._loops import when
from .._linalg._dense import cholesky, spectral
from ._cone import AbstractCone
from ._gram import gram
from ._rows import Kind, Rows
from ._set import Shape, as_members

# From this order on, reading a matrix by columns misses the cache.
_SMALLEST_STORED = 128
# An eigenvalue within this many roundings of the largest has no sign of its own.
_ROUNDINGS = 16


class PSDCone(AbstractCone):
    """The symmetric `n` by `n` matrices with no negative eigenvalue.

    A shape `(..., n, n)` in the place of `n` makes many cones.

    >>> PSDCone(2).project(jnp.array([[2.0, 0.0], [0.0, -1.0]])).round(6).tolist()
    [[2.0, 0.0], [0.0, 0.0]]
    """

    n: int = eqx.field(static=True)
    _members: tuple[int, ...] = eqx.field(static=True, default=(), repr=False)
    _kind: ClassVar[Kind] = "semidefinite"

    def __init__(self, n: Shape) -> None:
        shape = as_members(n, "n of PSDCone", axes=2)
        self.n, self._members = shape[-1], shape[:-2]

    @property
    def shape(self) -> tuple[int, ...]:  # pyright: ignore[reportIncompatibleVariableOverride]
        return *self._members, self.n, self.n

    def project(self, x: Array) -> Array:
        return each_matrix(lambda matrix: symmetrise(_split(matrix)[0]), x)

    @property
    def _factorises(self) -> bool:
        return True

    @property
    def _is_standard(self) -> bool:
        return False

    def _prox_in(self, v: Array, weights: Array, step: ArrayLike = 1.0) -> Array:
        scale = jnp.sqrt(weights / weights[..., :1, :1])
        return scale * self.project(v / scale)

    def _residual_in(self, x: Array, force: Array, weights: Array) -> Array:
        return x - self._prox_in(x - weights * force, weights)

    def _largest(self, sizes: Array) -> Array:
        return jnp.broadcast_to(jnp.max(sizes, axis=(-2, -1), keepdims=True), sizes.shape)

    def _admissible(self, metric: Array) -> Array:
        """A scale of rank one maps the cone onto itself."""
        return _from_diagonal(jnp.where(metric > 0, metric, self._largest(metric)))

    def _sizes(self, sizes: Array) -> Array:
        return jnp.maximum(sizes, _from_diagonal(sizes))

    def _centre(self, dtype: Any, upward: float) -> Array:
        return jnp.broadcast_to(jnp.eye(self.n, dtype=dtype), self.shape)

    def _rows(self, index: Array, unit: Array, value_unit: Array) -> tuple[Rows, ...]:
        def rows(kind: Kind, offset: int, signs: tuple[int, int]) -> Rows:
            i, j = np.triu_indices(self.n, offset)
            columns, values = (
                jnp.stack([part[..., i, j], part[..., j, i]], axis=-1)
                for part in (index, unit / _from_diagonal(unit))
            )
            shares = np.outer(np.where(i == j, 0.5, 0.5**0.5), signs).astype(unit.dtype)
            values *= jnp.broadcast_to(shares, values.shape)
            return Rows(kind, columns, values, jnp.zeros_like(values[..., 0]))

        return rows("zero", 1, (1, -1)), rows(self._kind, 0, (1, 1))


class TriangleCone(AbstractCone):
    """Semidefinite matrices as SCS writes them: see `to_triangle`."""

    shape: tuple[int, ...] = eqx.field(static=True)
    _kind: ClassVar[Kind] = "semidefinite"

    def project(self, x: Array) -> Array:
        return to_triangle(each_matrix(lambda matrix: _split(matrix)[0], from_triangle(x)))

    @property
    def _factorises(self) -> bool:
        return True

    def _centre(self, dtype: Any, upward: float) -> Array:
        identity = jnp.eye(triangle_order(self.shape[-1]), dtype=dtype)
        return jnp.broadcast_to(to_triangle(identity), self.shape)


def triangle_order(entries: int) -> int:
    return math.isqrt(2 * entries)


def to_triangle(matrices: Array) -> Array:
    """The upper triangles by rows, stretched off the diagonal so that lengths are kept."""
    i, j = np.triu_indices(matrices.shape[-1])
    entries = matrices.reshape(*matrices.shape[:-2], -1)[..., i * matrices.shape[-1] + j]
    return jnp.where(i == j, entries, 2**0.5 * entries)


def from_triangle(triangles: Array) -> Array:
    order = triangle_order(triangles.shape[-1])
    places = np.zeros((order, order), np.int32)
    places[np.triu_indices(order)] = np.arange(triangles.shape[-1])
    entries = triangles[..., np.maximum(places, places.T)]
    return jnp.where(jnp.eye(order, dtype=bool), entries, 0.5**0.5 * entries)


def each_matrix(function: Callable[..., Any], first: Array, *others: Array) -> Any:
    """`function` of matrices, for those along the last two axes."""
    for _ in first.shape[:-2]:
        function = jax.vmap(function)
    return function(first, *others)


def _from_diagonal(sizes: Array) -> Array:
    """For each entry, the geometric mean of its two diagonal ones."""
    root = jnp.sqrt(each_matrix(diagonal, sizes))
    return root[..., :, None] * root[..., None, :]


def symmetrise(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2


def diagonal(matrix: Array) -> Array:
    # A strided slice fuses with what reads it, where `jnp.diagonal` compiles a gather.
    return lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))


def decompose(symmetric: Array) -> tuple[Array, Array]:
    """Ascending eigenvalues, and the eigenvectors as rows, from the upper triangle."""
    # LAPACK stores by columns, so the two transposes each save a copy.
    values, basis = spectral(lambda a: jnp.linalg.eigh(a.T, symmetrize_input=False), symmetric)
    return values, basis.T


def positive_part(values: Array, vectors: Array) -> Array:
    # A Gram matrix is semidefinite up to rounding in each row's own scale.
    return gram((jnp.sqrt(jnp.maximum(values, 0))[:, None] * vectors).T)


def off_kink(values: Array) -> Array:
    """Ascending eigenvalues, with those that are only rounding made positive.

    Every decomposition of a matrix of low rank then gives the projection the same derivative.
    """
    least = _ROUNDINGS * jnp.finfo(values.dtype).eps * jnp.maximum(-values[0], values[-1])
    return jnp.where(jnp.abs(values) < least, least, values)


def is_positive_definite(symmetric: Array) -> Array:
    return jnp.isfinite(cholesky(symmetric)[-1, -1])


def solve_lyapunov(M: Array, rhs: Array) -> Array:
    """The U with M U + U M = `rhs`, for a semidefinite M that is diagonal but may not stay so."""
    sizes = lax.stop_gradient(jnp.diagonal(M))
    sums = sizes[:, None] + sizes[None, :]
    return lax.custom_linear_solve(
        lambda unknown: M @ unknown + unknown @ M,
        rhs,
        lambda _, rhs: rhs / jnp.where(sums > 0, sums, jnp.inf),
        symmetric=True,
    )


def _symmetric_part(matrix: Array) -> Array:
    if len(matrix) < _SMALLEST_STORED:
        return symmetrise(matrix)
    # A branch makes XLA store `matrix`. It would otherwise compute it again, column by column.
    return when(~jnp.isnan(matrix[0, 0]), symmetrise, matrix)


@jax.custom_jvp
def _split(matrix: Array) -> tuple[Array, Array, Array, Array]:
    """The projection, an eigenbasis, and the positive and negative parts in that basis."""
    values, vectors = decompose(_symmetric_part(matrix))
    positive, negative = (jnp.maximum(sign * off_kink(values), 0) for sign in (1, -1))
    return (
        positive_part(values, vectors),
        vectors.T,
        jnp.diag(positive),
        jnp.diag(negative),
    )


@_split.defjvp
def _split_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    """Solve |X| dP + dP |X| = P dX + dX P, whose solution is the divided differences.

    Eigenvectors have no derivative at repeated eigenvalues, so the basis stays fixed. As an
    equation in that basis, the rule can itself be differentiated, to any order.
    """
    split = _, basis, positive, negative = _split(*primals)
    move = basis.T @ symmetrise(tangents[0]) @ basis
    product = positive @ move
    positive_move = solve_lyapunov(positive + negative, product + product.T)
    projected_move = basis @ positive_move @ basis.T
    return split, (projected_move, jnp.zeros_like(basis), positive_move, positive_move - move)
