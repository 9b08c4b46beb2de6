"""The sum of singular values."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._linalg._dense import spectral
from ..sets._semidefinite import solve_lyapunov
from ..sets._set import Shape, as_shape
from ._penalty import AbstractPenalty, as_weight


class Nuclear(AbstractPenalty):
    """`weight` times the sum of a matrix's singular values. It lowers the rank.

    >>> Nuclear(1.0, (2, 2)).prox(jnp.array([[3.0, 0.0], [0.0, 0.5]])).round(5).tolist()
    [[2.0, 0.0], [0.0, 0.0]]

    Cai, Candès and Shen, "A singular value thresholding algorithm for matrix completion",
    SIAM J. Optim. 20 (2010).
    """

    weight: Array
    shape: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, weight: Any, shape: Shape) -> None:
        self.shape = as_shape(shape, "The shape of Nuclear")
        if len(self.shape) != 2 or 0 in self.shape:
            raise ValueError(f"The shape of Nuclear must be that of a matrix, but is {self.shape}.")
        self.weight = as_weight(weight, (), "matrix")

    @property
    def _factorises(self) -> bool:
        return True

    def prox(self, v: Array, step: ArrayLike = 1.0) -> Array:
        threshold = jnp.asarray(step * self.weight, v.dtype)
        if v.shape[0] < v.shape[1]:
            return _shrink(v.T, threshold).matrix.T
        return _shrink(v, threshold).matrix

    def _trimmed(self, x: Array, least: Array) -> Array:
        left, values, right = _decompose(x)
        return (left * jnp.where(values < jnp.max(least), 0, values)[None, :]) @ right

    def _value(self, x: Array) -> Array:
        return self.weight * jnp.sum(_decompose(x)[1])


class _Shrunk(NamedTuple):
    """X - t X M⁻¹ with M = max(√(XᵀX), t), and its parts in a basis of right singular vectors."""

    matrix: Array
    basis: Array
    positive: Array  # The positive and the negative part of XᵀX - t².
    negative: Array
    M: Array
    inverse: Array


@jax.custom_jvp
def _shrink(X: Array, t: Array) -> _Shrunk:
    left, values, right = _decompose(X)
    excess = (values - t) * (values + t)
    # With t = 0, M may be singular. Its inverse then only needs to be finite.
    floor = jnp.finfo(X.dtype).tiny ** 0.25
    clipped = jnp.maximum(values, jnp.where(t > 0, t, floor))
    parts = jnp.maximum(excess, 0), jnp.maximum(-excess, 0), clipped, 1 / clipped
    matrix = (left * jnp.maximum(values - t, 0)[None, :]) @ right
    return _Shrunk(matrix, right.T, *map(jnp.diag, parts))


@_shrink.defjvp
def _shrink_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> Any:
    """Singular vectors have no derivative at repeated or zero values, so the basis stays fixed.

    As equations in that basis, the rule can itself be differentiated, to any order.
    """
    (X, t), (dX, dt) = primals, tangents
    shrunk = _, basis, positive, negative, M, inverse = _shrink(X, t)
    X, dX = X @ basis, dX @ basis
    d_square = 2 * t * dt * jnp.eye(len(M), dtype=M.dtype)
    d_excess = _plus_transpose(X.T @ dX) - d_square
    d_positive = solve_lyapunov(positive + negative, _plus_transpose(positive @ d_excess))
    dM = solve_lyapunov(M, d_positive + d_square)
    d_inverse = -inverse @ dM @ inverse
    d_matrix = (dX - t * dX @ inverse - X @ (dt * inverse + t * d_inverse)) @ basis.T
    still = jnp.zeros_like(basis)
    return shrunk, _Shrunk(d_matrix, still, d_positive, d_positive - d_excess, dM, d_inverse)


def _decompose(X: Array) -> Any:
    return spectral(lambda X: jnp.linalg.svd(X, full_matrices=False), X)


def _plus_transpose(matrix: Array) -> Array:
    return matrix + matrix.T
