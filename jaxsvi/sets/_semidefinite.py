"""The cone of positive semidefinite matrices."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._jax._loops import when
from .._linalg._dense import cholesky, spectral
from ._gram import gram
from ._set import AbstractSet, as_dimension

# From this order on, reading a matrix by columns misses the cache.
_SMALLEST_STORED = 128


class PSDCone(AbstractSet):
    """The symmetric `n` by `n` matrices with no negative eigenvalue.

    >>> PSDCone(2).project(jnp.array([[2.0, 0.0], [0.0, -1.0]])).round(6).tolist()
    [[2.0, 0.0], [0.0, 0.0]]
    """

    n: int = eqx.field(static=True)

    def __init__(self, n: int) -> None:
        self.n = as_dimension(n, "n of PSDCone")

    def zeros(self, dtype: Any) -> Array:
        return jnp.zeros((self.n, self.n), dtype)

    @property
    def _factorises(self) -> bool:
        return True

    def project(self, x: Array) -> Array:
        return symmetrise(_split(x)[0])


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
    positive, negative = jnp.maximum(values, 0), jnp.maximum(-values, 0)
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
