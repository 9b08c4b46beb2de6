"""The semidefinite cone, with the scaling of Nesterov and Todd (Math. Oper. Res. 22, 1997).

Members are triangles. A frame is an eigenbasis, in rows, and acts by congruence.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...._linalg._dense import cholesky, spectral
from ....sets._semidefinite import (
    TriangleCone,
    decompose,
    from_triangle,
    off_kink,
    positive_part,
    to_triangle,
    triangle_order,
)
from ._cone import AbstractCone, Face, Members, Scaling


class Semidefinite(AbstractCone):
    @property
    def degree(self) -> int:
        return self.shape[0] * triangle_order(self.shape[1])

    def as_set(self) -> TriangleCone:
        return TriangleCone(self.shape)

    def scaling(self, s: Members, z: Members) -> Scaling:
        def of_member(S: Array, Z: Array) -> tuple[Array, Array, tuple[Array, ...]]:
            # R.T Z R and its inverse's congruence of S are both the diagonal `centre`.
            lower = cholesky(S)
            squares, vectors = decompose(lower.T @ Z @ lower)
            centre = jnp.sqrt(squares)
            R = lower @ vectors.T / jnp.sqrt(centre)[None, :]
            # R R.T would lose its small eigenvalues.
            basis, values, right = spectral(lambda R: tuple(jnp.linalg.svd(R)), R)
            inverse = (right.T / values[None, :]) @ basis.T
            return basis.T, values**-2, (jnp.stack([inverse, R.T]), centre)

        frame, weights, factors = jax.vmap(of_member)(from_triangle(s), from_triangle(z))
        return Scaling(frame, jnp.multiply(*_pairs(weights)), factors)

    def corrector(
        self, scaling: Scaling, s: Members, z: Members, ds: Members, dz: Members, mu: Array
    ) -> Members:
        (maps, centre), moves = scaling.factors, _scaled(scaling, ds, dz)
        product = moves[:, 0] @ moves[:, 1]
        target = to_triangle(product + product.mT) - 2 * mu * self.unit(s.dtype)
        return z + self.out_of(maps[:, 0], target / jnp.add(*_pairs(centre)))

    def decay(self, scaling: Scaling, s: Members, z: Members, ds: Members, dz: Members) -> Array:
        root = scaling.factors[1][:, None] ** -0.5
        moves = _scaled(scaling, ds, dz) * root[..., None] * root[..., None, :]
        least = jax.vmap(jax.vmap(lambda move: spectral(lambda a: jnp.linalg.eigvalsh(a), move)[0]))
        return -least(moves)

    def face(self, v: Members) -> Face:
        values, vectors = jax.vmap(decompose)(from_triangle(v))
        signed = jax.vmap(off_kink)(values)
        above, below = (jnp.add(*_pairs(jnp.maximum(part, 0))) for part in (signed, -signed))
        point = to_triangle(jax.vmap(positive_part)(values, vectors))
        return Face(point, vectors, jnp.where(above > 0, below / above, jnp.inf))

    def into(self, frame: Array, v: Members) -> Members:
        return to_triangle(frame @ from_triangle(v) @ frame.mT)

    def out_of(self, frame: Array, coordinates: Members) -> Members:
        return self.into(frame.mT, coordinates)


def _pairs(values: Array) -> tuple[Array, Array]:
    """For each entry of a triangle, the value of its row and that of its column."""
    rows, columns = np.triu_indices(values.shape[1])
    return values[:, rows], values[:, columns]


def _scaled(scaling: Scaling, ds: Members, dz: Members) -> Array:
    maps = scaling.factors[0]
    return maps @ from_triangle(jnp.stack([ds, dz], axis=1)) @ maps.mT
