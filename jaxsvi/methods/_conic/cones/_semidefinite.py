"""The semidefinite cone, with the scaling of Nesterov and Todd (Math. Oper. Res. 22, 1997).

Members are triangles. A frame is an eigenbasis, in rows, and acts by congruence.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...._jax._loops import any_member, while_loop
from ...._linalg._dense import cholesky, spectral
from ...._linalg._sparse import SparseMatrix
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

# Below this order, a dense congruence costs no more than a turn of a loop.
_SMALLEST_SPARSE = 48
# How many entries of a column one product may take.
_RUN_LENGTHS = 4, 32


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

    @property
    def few_entries(self) -> int:
        order = triangle_order(self.shape[1])
        return self.shape[0] * order // 2 if order >= _SMALLEST_SPARSE else 0

    def columns_into(self, frame: Array, rows: SparseMatrix) -> Array:
        """A matrix of few entries turns into a sum of as many outer products.

        K. Fujisawa, M. Kojima and K. Nakata, Math. Program. 79 (1997) 235.
        """
        (count, width), columns = self.shape, rows.shape[1]
        if rows.values.size >= self.few_entries * columns:
            return super().columns_into(frame, rows)
        length = int(np.clip(2 * rows.values.size // columns, *_RUN_LENGTHS))
        i, j = jnp.asarray(np.triu_indices(frame.shape[1]))[:, rows.rows % width]
        values, end = rows.values * jnp.where(i == j, 0.5, 0.5**0.5), columns * count
        # Sorted by the matrix that they belong to, with the zeros last.
        owners = jnp.where(values == 0, end, rows.columns * count + rows.rows // width)
        owners = jnp.append(owners, jnp.full(length, end, owners.dtype))
        places, vectors = jnp.argsort(owners), frame.mT

        def add_run(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            start, turned = carry
            run = jax.lax.dynamic_slice_in_dim(places, start, length)
            owner = owners[run[0]]
            is_own = (owners[run] == owner) & (owner < end)
            left, right = (vectors[owner % count, index[run]] for index in (i, j))
            half = (jnp.where(is_own, values[run], 0)[:, None] * left).T @ right
            turned = turned.at[owner].add(to_triangle(half + half.T), mode="drop")
            return start + jnp.sum(is_own, dtype=start.dtype), turned

        start = jnp.int32(0), jnp.zeros((end, width), values.dtype)
        turned = while_loop(lambda at: any_member(owners[places[at[0]]] < end), add_run, start)[1]
        return turned.reshape(columns, -1).T

    def out_of(self, frame: Array, coordinates: Members) -> Members:
        return self.into(frame.mT, coordinates)


def _pairs(values: Array) -> tuple[Array, Array]:
    """For each entry of a triangle, the value of its row and that of its column."""
    rows, columns = np.triu_indices(values.shape[1])
    return values[:, rows], values[:, columns]


def _scaled(scaling: Scaling, ds: Members, dz: Members) -> Array:
    maps = scaling.factors[0]
    return maps @ from_triangle(jnp.stack([ds, dz], axis=1)) @ maps.mT
