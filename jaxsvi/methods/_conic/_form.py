"""A problem, or its linearisation, as flat arrays in equilibrated units."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from ..._jax import _trees
from ..._jax._loops import Carry, when
from ..._linalg._dense import diagonal_matrix
from ..._linalg._tiny import LARGEST_ASSEMBLED
from .cones import AbstractCone, Face


class Form(eqx.Module):
    """Find `w = (x, y, lam)` in a set, where minus the operator's value is normal to it. That is

        (matrix @ x - lam @ rows,  weights * y - slack * lam,  rows @ x + slack * y) + offset.

    The set is a box that leaves `lam` free, with some of `y` in curved cones. Each entry of `y`
    belongs to one row, and costs nothing to eliminate. The matrices are dense or sparse.
    """

    matrix: Any
    weights: Array
    rows: Any
    slack: Array
    offset: Array
    lower: Array
    upper: Array
    cones: tuple[AbstractCone, ...]
    symmetric: bool = eqx.field(static=True)
    # Whether `x` is known to have no bounds.
    free: bool = eqx.field(static=True)
    # The linear part as one matrix, if that is so small that three products would cost more.
    whole: Array | None = None

    def assembled(self) -> "Form":
        """The form with its `whole`, if it should have one."""
        if self.offset.size > LARGEST_ASSEMBLED or not eqx.is_array(self.rows):
            return self
        count, order = self.rows.shape
        rows = jnp.pad(self.rows, ((order + count, 0), (0, 2 * count)))
        weights, slack = (jnp.pad(v, (order, count)) for v in (self.weights, self.slack))
        below = np.eye(len(rows), k=-count, dtype=bool)
        whole = jnp.pad(self.matrix, (0, 2 * count)) + rows - rows.T
        whole += diagonal_matrix(weights) + below * slack[None] - below.T * slack[:, None]
        return dataclasses.replace(self, whole=whole)

    def split(self, w: Array) -> tuple[Array, Array, Array]:
        count, order = self.rows.shape
        return w[:order], w[order : order + count], w[order + count :]

    @property
    def bounded(self) -> slice:
        """The entries that may have bounds. A barrier need not visit the others."""
        stop, order = self.rows.shape
        for cone in reversed(self.cones):
            stop = cone.start if cone.stop == stop else stop
        return slice(order * self.free, order + stop)

    def unsliced(self, part: Array) -> Array:
        """`part` on the `bounded` entries, and zero on the others."""
        return jnp.pad(part, (self.bounded.start, self.offset.size - self.bounded.stop))

    def transposed_part(self, w: Array) -> Array:
        """The product with the transpose of the linear part."""
        if self.whole is not None:
            return w @ self.whole
        sign = self.by_block(1, -1)
        other = self if self.symmetric else dataclasses.replace(self, matrix=self.matrix.T)
        return sign * other.linear_part(sign * w)

    def by_block(self, primal: ArrayLike, dual: ArrayLike) -> Array:
        """A vector that holds `primal` for `x` and `y`, and `dual` for `lam`."""
        return jnp.where(np.arange(self.offset.size) < sum(self.rows.shape), primal, dual)

    def linear_part(self, w: Array) -> Array:
        if self.whole is not None:
            return self.whole @ w
        x, y, lam = self.split(w)
        x_part = self.matrix @ x - lam @ self.rows
        y_part = self.weights * y - self.slack * lam
        return jnp.concatenate([x_part, y_part, self.rows @ x + self.slack * y])

    def operator(self, w: Array) -> Array:
        return self.linear_part(w) + self.offset

    def clip(self, w: Array) -> Array:
        return jnp.clip(w, self.lower, self.upper)

    def residual(self, w: Array, value: Array) -> Array:
        """The natural residual on the box."""
        return jnp.clip(value, w - self.upper, w - self.lower)

    def on_bound(self, w: Array) -> Array:
        """Which entries the projection puts on a bound."""
        return (w <= self.lower) | (w >= self.upper)

    def members(self, w: Array) -> list[Array]:
        """The part of `y` in each cone."""
        return members(self.cones, self.split(w)[1])

    def with_members(self, w: Array, parts: Sequence[Array]) -> Array:
        return with_members(self.cones, w, parts, self.rows.shape[1])

    def on_cones(self, w: Array) -> Array:
        """`w`, with its part in the curved cones projected."""
        parts = zip(self.cones, self.members(w), strict=True)
        return self.with_members(w, [cone.as_set().project(v) for cone, v in parts])

    def when(self, flag: Array, update: Callable[[Carry], Carry], value: Carry) -> Carry:
        """A branch, if the cones' arithmetic is worth the kernels that it costs."""
        if any(cone.is_dear for cone in self.cones):
            return when(flag, update, value)
        return _trees.where(flag, update(value), value)

    def faces(self, w: Array) -> list[Face]:
        return [cone.face(v) for cone, v in zip(self.cones, self.members(w), strict=True)]

    def into(self, frames: PyTree, v: Array) -> Array:
        """A vector with an entry for each row, in the cones' frames or by their one matrix."""
        if eqx.is_array(frames):
            return frames @ v
        parts = zip(self.cones, frames, members(self.cones, v), strict=True)
        return with_members(self.cones, v, [cone.into(*rest) for cone, *rest in parts])

    def out_of(self, frames: PyTree, v: Array) -> Array:
        if eqx.is_array(frames):
            return v @ frames
        parts = zip(self.cones, frames, members(self.cones, v), strict=True)
        return with_members(self.cones, v, [cone.out_of(*rest) for cone, *rest in parts])

    def complementary(self, trial: Array) -> Array:
        """`trial` in the box, with the multiplier that balances each `y` that no bound holds."""
        x, y, lam = self.split(self.clip(trial))
        lower, upper, offset = (self.split(v)[1] for v in (self.lower, self.upper, self.offset))
        own = self.weights * y + offset
        value = own - self.slack * lam
        held = ((y == lower) & (value > 0)) | ((y == upper) & (value < 0)) | (self.slack == 0)
        return jnp.concatenate([x, y, jnp.where(held, lam, own / self.slack)])


def members(cones: Sequence[AbstractCone], rows: Array) -> list[Array]:
    return [rows[cone.start : cone.stop].reshape(cone.shape) for cone in cones]


def with_members(
    cones: Sequence[AbstractCone], vector: Array, parts: Sequence[Array], first_row: int = 0
) -> Array:
    """`vector`, with `parts` in the place of the cones' rows."""
    pieces, end = [], 0
    for cone, part in zip(cones, parts, strict=True):
        pieces += [vector[end : first_row + cone.start], part]
        end = first_row + cone.stop
    return _trees.flatten([*pieces, vector[end:]])
