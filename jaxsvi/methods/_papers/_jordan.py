"""The root of the LQP equation on each symmetric cone.

Every function here finds the x inside a cone with x - v = z and x∘v = anchor², where ∘ is the
cone's Jordan product. With the modulus s = √(z² + 4 anchor²) that is x = (z + s) / 2, a smoothed
projection of z, and its derivative is the dx with s∘dx = x∘dz.
"""

import abc
import math
from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jaxtyping import Array

from ..._jax._loops import when
from ..._linalg._dense import spectral
from ...sets._gram import gram
from ...sets._semidefinite import decompose, diagonal, positive_part, symmetrise

Slope = Callable[[Array], Array]


class AbstractAlgebra(abc.ABC):
    @abc.abstractmethod
    def identity(self, like: Array) -> Array:
        """The unit of the product, which is the centre of the cone."""

    @abc.abstractmethod
    def nudge_inside(self, x: Array) -> Array:
        """Undo the rounding or underflow that put a point of the cone on or past its boundary."""

    @abc.abstractmethod
    def root_and_slope(self, z: Array, anchor: Array) -> tuple[Array, Slope]:
        """The root, and its derivative in z."""

    def root(self, z: Array, anchor: Array, previous: Array) -> Array:
        """The root alone, with an error far below its distance from `previous`."""
        return self.root_and_slope(z, anchor)[0]


class OrthantAlgebra(AbstractAlgebra):
    """Arrays under the elementwise product."""

    def identity(self, like: Array) -> Array:
        return jnp.ones_like(like)

    def nudge_inside(self, x: Array) -> Array:
        return jnp.maximum(x, jnp.finfo(x.dtype).tiny)

    def root_and_slope(self, z: Array, anchor: Array) -> tuple[Array, Slope]:
        modulus = self.nudge_inside(jnp.hypot(z, 2 * anchor))
        larger = self.nudge_inside((jnp.abs(z) + modulus) / 2)
        # The textbook root cancels when z < 0, and anchor² underflows long before anchor does.
        x = self.nudge_inside(jnp.where(z < 0, anchor * (anchor / larger), larger))
        return x, lambda dz: x / modulus * dz


class SecondOrderAlgebra(AbstractAlgebra):
    """Vectors (head, tail) under u∘v = (u·v, u₀ v̄ + v₀ ū)."""

    def identity(self, like: Array) -> Array:
        return jnp.zeros_like(like).at[0].set(1)

    def nudge_inside(self, x: Array) -> Array:
        return x.at[0].max(jnp.linalg.norm(x[1:]) + _margin(x))

    def root_and_slope(self, z: Array, anchor: Array) -> tuple[Array, Slope]:
        pair = jnp.stack([z, 2 * anchor])
        scale = jnp.maximum(jnp.max(jnp.abs(pair)), jnp.finfo(z.dtype).tiny)
        pair = pair / scale
        modulus, determinant = self._modulus(pair)
        textbook, v = (modulus + pair[0]) / 2, (modulus - pair[0]) / 2
        # A v deep inside the cone means a small x, which the textbook root loses to cancellation.
        deep = 2 * jnp.linalg.norm(v[1:]) < v[0]
        v = jnp.where(deep, v, self.identity(v))
        quotient = self._divide(self._multiply(pair[1], pair[1]) / 4, v, v[0] ** 2 - v[1:] @ v[1:])
        x = jnp.where(deep, quotient, textbook)
        return self.nudge_inside(scale * x), lambda dz: self._divide(
            self._multiply(x, dz), modulus, determinant
        )

    def _modulus(self, pair: Array) -> tuple[Array, Array]:
        """The square root of the sum of the rows' squares, and the product of its eigenvalues."""
        heads, tails = pair[:, 0], pair[:, 1:]
        axis = heads @ tails
        length = jnp.linalg.norm(axis)
        direction = axis / jnp.where(length > 0, length, 1)
        along = tails @ direction
        across = jnp.sum((tails - jnp.outer(along, direction)) ** 2)
        # Sums of squares, because head - ‖tail‖ would lose half the digits of the small eigenvalue.
        eps = jnp.finfo(pair.dtype).eps
        large = jnp.maximum(jnp.sqrt(jnp.sum((heads + along) ** 2) + across), eps)
        small = jnp.maximum(jnp.sqrt(jnp.sum((heads - along) ** 2) + across), eps)
        head = (large + small) / 2
        return jnp.append(head, axis / head), large * small

    def _multiply(self, u: Array, v: Array) -> Array:
        return jnp.append(u @ v, u[0] * v[1:] + v[0] * u[1:])

    def _divide(self, u: Array, v: Array, determinant: Array) -> Array:
        """The x with v∘x = u."""
        head = (v[0] * u[0] - v[1:] @ u[1:]) / determinant
        return jnp.append(head, (u[1:] - head * v[1:]) / v[0])


class SemidefiniteAlgebra(AbstractAlgebra):
    """Symmetric matrices under U∘V = (UV + VU) / 2."""

    def identity(self, like: Array) -> Array:
        return jnp.eye(len(like), dtype=like.dtype)

    def nudge_inside(self, x: Array) -> Array:
        return x + _margin(diagonal(x)) * self.identity(x)

    def root_and_slope(self, z: Array, anchor: Array) -> tuple[Array, Slope]:
        z = symmetrise(z)
        # Singular values give the modulus without squaring, so its small eigenvalues survive.
        _, moduli, basis = spectral(_thin_svd, jnp.vstack([z, 2 * anchor]))
        moduli = jnp.maximum(moduli, _margin(moduli))
        means = (moduli[:, None] + moduli[None, :]) / 2
        textbook = (basis @ z @ basis.T + jnp.diag(moduli)) / 2
        # s∘x = x² + anchor² has no differences: solving it squares the error of cancellation.
        factor = jnp.vstack([textbook, anchor @ basis.T])
        x = factor.T @ factor / means

        def slope(dz: Array) -> Array:
            product = symmetrise(x @ basis @ symmetrise(dz) @ basis.T)
            return basis.T @ (product / means) @ basis

        return self.nudge_inside(symmetrise(basis.T @ x @ basis)), slope

    def root(self, z: Array, anchor: Array, previous: Array) -> Array:
        """One eigendecomposition, unless squaring costs digits that this step needs."""
        z, info = symmetrise(z), jnp.finfo(z.dtype)
        squares, vectors = decompose(gram(z, 2 * anchor, upper_only=True))
        # The square root is operator monotone, so rounding the squares up keeps x in the cone.
        slack = 8 * info.eps * squares[-1] + info.tiny
        moduli = jnp.sqrt(jnp.maximum(squares, 0) + slack)
        x = (z + positive_part(moduli, vectors)) / 2
        error = slack / (4 * moduli[0])
        allowed = jnp.minimum(jnp.linalg.norm(x - previous) / 20, math.sqrt(info.eps) * moduli[-1])
        return when(~(error <= allowed), lambda _: self.root_and_slope(z, anchor)[0], x)


def _thin_svd(matrix: Array) -> Sequence[Array]:
    return tuple(jnp.linalg.svd(matrix, full_matrices=False))


def _margin(sizes: Array) -> Array:
    """The rounding error in eigenvalues of these sizes, or a floor whose square is not zero."""
    info = jnp.finfo(sizes.dtype)
    return 4 * info.eps * jnp.linalg.norm(sizes) + 2 * math.sqrt(info.tiny)
