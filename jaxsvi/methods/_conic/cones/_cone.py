"""What the interior point method, the polish and the derivative ask of a cone.

The barrier's scaling and the projection's Jacobian are both diagonal in an orthogonal *frame*. In
that frame, a cone is to a KKT solver what a box is.
"""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
from jaxtyping import Array, Float, PyTree

from ...._linalg._sparse import SparseMatrix
from ....sets import AbstractSet

Members = Float[Array, "count width"]


class Scaling(NamedTuple):
    """Complementarity, linearised as `dz + S ds = -force`. In its `frame`, S is `stiffness`."""

    frame: PyTree
    stiffness: Members
    # Whatever else the corrector and the step to the boundary need.
    factors: PyTree = None


class Face(NamedTuple):
    """A projection. Its Jacobian is `1 / (1 + stiffness)` in the `frame`."""

    point: Array
    frame: PyTree
    stiffness: Array


class AbstractBarrier(eqx.Module):
    """A slack `s` lies inside the cone, and its dual `z` inside the dual cone."""

    @property
    @abc.abstractmethod
    def degree(self) -> Array | int:
        """`s . z` on the central path, in units of mu."""

    @abc.abstractmethod
    def scaling(self, s: Members, z: Members) -> Scaling:
        """One that maps `s` to `z`."""

    @abc.abstractmethod
    def corrector(
        self, scaling: Scaling, s: Members, z: Members, ds: Members, dz: Members, mu: Array
    ) -> Members:
        """The force that aims at `mu`, given the predictor `ds, dz`, whose own force is `z`."""

    @abc.abstractmethod
    def decay(self, scaling: Scaling, s: Members, z: Members, ds: Members, dz: Members) -> Array:
        """Numbers whose largest is one over the step to the boundary."""


class AbstractCone(AbstractBarrier):
    """A curved cone for each of `shape[0]` members, in the form's rows from `start` on."""

    start: int = eqx.field(static=True)
    shape: tuple[int, int] = eqx.field(static=True)
    alpha: Float[Array, " count"] | None
    # Whether its arithmetic factorises or iterates.
    is_dear: ClassVar[bool] = True

    @property
    def stop(self) -> int:
        return self.start + self.shape[0] * self.shape[1]

    @property
    def distinct(self) -> int:
        """How many of a frame's first directions have a stiffness of their own."""
        return self.shape[1]

    @abc.abstractmethod
    def as_set(self) -> AbstractSet: ...

    def unit(self, dtype: Any) -> Members:
        """The point that is its own dual on the central path."""
        return self.as_set()._centre(dtype, 0)

    @abc.abstractmethod
    def face(self, v: Members) -> Face: ...

    @abc.abstractmethod
    def into(self, frame: PyTree, v: Members) -> Members:
        """The coordinates of `v` in the frame."""

    @property
    def few_entries(self) -> int:
        """With fewer in each column, `columns_into` is quicker than `into` on dense columns."""
        return 0

    def columns_into(self, frame: PyTree, rows: SparseMatrix) -> Float[Array, "rows columns"]:
        """The cone's own rows, with each column in the frame."""
        columns = rows.dense().reshape(*self.shape, rows.shape[1])
        return jax.vmap(self.into, (None, 2), 2)(frame, columns).reshape(rows.shape)

    @abc.abstractmethod
    def out_of(self, frame: PyTree, coordinates: Members) -> Members: ...
