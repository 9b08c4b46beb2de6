"""Keep the rows beside `x` in a sparse factorisation, which lives on the host.

A frame mixes the rows of a member. A wide cone with few distinct directions keeps its rows as they
are instead: each such direction gets a variable that frees it there, and a row of its own.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, DTypeLike, PyTree

from ...._jax._loops import when
from ...._linalg._sparse import SparseMatrix
from .._form import Form, members, with_members
from ..cones import AbstractCone
from ._kkt import AbstractKKT, Reduced, regularisation

_WIDEST_MIXED = 8
# Without pivoting, a smaller regularisation is lost where constraints are redundant.
_SINGULAR_REGULARISATION = 1e-9
# The diagonal of a variable that frees a direction, as a share of its rows' stiffness.
_LEAK = 1e-10


class Sparse(AbstractKKT):
    """It gives NaN if the factor would not fit; if `cheaply`, also if it would be slow."""

    cheaply: bool = eqx.field(static=True)

    def factors(self, system: Reduced, sure: Array) -> SparseMatrix:
        form, _, x_diagonal, compliance, _, rows = system
        if (wide := _Wide.of(form)).slots.size:
            x_diagonal = jnp.append(x_diagonal, _LEAK / compliance[wide.shared[wide.slots]])
            compliance = jnp.append(compliance[wide.shared], compliance[wide.slots])
        count, order = rows.shape
        diagonal = SparseMatrix.diagonal(jnp.concatenate([x_diagonal, -compliance]))
        blocks = [
            (0, 0, form.matrix / system.balance),
            (0, 0, diagonal),
            (0, order, rows.T),
            (order, 0, rows),
        ]
        shape = order + count, order + count
        return SparseMatrix.of_blocks(shape, *blocks[: 3 if form.symmetric else 4])

    def substitute(
        self, system: Reduced, factors: PyTree, x_rhs: Array, row_rhs: Array, transposed: bool
    ) -> tuple[Array, Array]:
        form, slots = system.form, _Wide.of(system.form).slots

        def turned(direction: str, v: Array) -> Array:
            parts = zip(form.cones, system.frames, members(form.cones, v), strict=True)
            parts = [getattr(c, direction)(f, v) if _is_wide(c) else v for c, f, v in parts]
            return with_members(form.cones, v, parts)

        sides = [x_rhs, row_rhs]
        if slots.size:
            own = row_rhs[slots]
            sides = [x_rhs, 0 * own, turned("out_of", row_rhs.at[slots].set(0)), own]
        both = factors.solve(jnp.concatenate(sides), form.symmetric, self.cheaply, transposed)
        lam, own = jnp.split(-both[x_rhs.size + slots.size :], [row_rhs.size])
        return both[: x_rhs.size], turned("into", lam).at[slots].set(own) if slots.size else lam

    def declines(self, system: Reduced, sure: Array) -> Array:
        return ~self.factors(system, sure).can_factorise(self.cheaply)

    def is_too_large(self, system: Reduced, failed: Array) -> Array:
        return when(failed, lambda _: self.declines(system, failed), failed)

    def singular_regularisation(self, dtype: DTypeLike) -> float:
        return max(_SINGULAR_REGULARISATION, regularisation(dtype))

    def in_frames(self, form: Form, frames: PyTree) -> SparseMatrix:
        return _in_frames(form, frames) if form.cones else form.rows


class _Wide(NamedTuple):
    """The rows that stand for distinct directions; for each row, one with its shared stiffness."""

    slots: np.ndarray
    shared: np.ndarray

    @classmethod
    def of(cls, form: Form) -> "_Wide":
        slots, shared = [np.zeros(0, np.int32)], np.arange(form.rows.shape[0], dtype=np.int32)
        for cone in filter(_is_wide, form.cones):
            rows = shared[cone.start : cone.stop].reshape(cone.shape)
            slots.append(rows[:, : cone.distinct].flatten())
            rows[:] = rows[:, -1:]
        return cls(np.concatenate(slots), shared)


def mixed_width(cone: AbstractCone) -> int:
    """How many rows each entry of this cone's comes to stand in."""
    return cone.distinct + 1 if _is_wide(cone) else cone.shape[1]


def _is_wide(cone: AbstractCone) -> bool:
    return cone.shape[1] > max(_WIDEST_MIXED, cone.distinct)


def _in_frames(form: Form, frames: Any) -> SparseMatrix:
    """The rows, each entry of which adds its `shares` to the rows `targets`."""
    (count, order), rows, copies = form.rows.shape, form.rows, max(map(mixed_width, form.cones))
    dtype, added, freeing = rows.values.dtype, 0, []
    targets = np.tile(np.arange(count, dtype=np.int32), (copies, 1))
    parts = []
    for cone, frame in zip(form.cones, frames, strict=True):
        (size, width), own = cone.shape, targets[:, cone.start : cone.stop]
        directions = cone.distinct if _is_wide(cone) else width
        units = jnp.broadcast_to(
            jnp.eye(directions, width, dtype=dtype)[:, None], (directions, size, width)
        )
        basis = jax.vmap(cone.out_of, (None, 0))(frame, units).reshape(directions, -1)
        places = np.arange(directions)[:, None] + directions * np.arange(size).repeat(width)[None]
        if _is_wide(cone):
            own[1 : 1 + directions] = count + added + places
            entries = jnp.asarray(np.broadcast_to(own[0], places.shape).ravel())
            columns = jnp.asarray(places.ravel(), jnp.int32)
            freeing.append(
                (0, order + added, SparseMatrix(entries, columns, basis.ravel(), (0, 0)))
            )
            basis, added = (
                jnp.concatenate([jnp.ones_like(basis[:1]), basis]),
                added + size * directions,
            )
        else:
            own[:directions] = cone.start + places
        parts.append(jnp.pad(basis, ((0, copies - len(basis)), (0, 0))))
    linear = jnp.broadcast_to(jnp.eye(copies, 1, dtype=dtype), (copies, count))
    shares = jax.vmap(lambda *arguments: with_members(form.cones, *arguments))(linear, parts)
    mixed = SparseMatrix(
        jnp.asarray(targets)[:, rows.rows].ravel(),
        jnp.tile(rows.columns, copies),
        (shares[:, rows.rows] * rows.values[None]).ravel(),
        rows.shape,
    )
    return SparseMatrix.of_blocks((count + added, order + added), (0, 0, mixed), *freeing)
