"""What a KKT solver provides, and the elimination of `y` that all share."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, DTypeLike, PyTree

from ...._linalg._dense import identity
from ...._linalg._sparse import SparseMatrix
from .._form import Form
from .._storage import dense


class Reduced(NamedTuple):
    """`[[matrix / balance + x_diagonal, -rows.T], [rows, compliance]]`, in the `frames`."""

    form: Form
    frames: PyTree
    x_diagonal: Array
    compliance: Array
    balance: ArrayLike
    # Those of the form, in the frames.
    rows: Any

    def densified(self) -> "Reduced":
        if not isinstance(self.rows, SparseMatrix):
            return self
        return self._replace(rows=_in_frames(self.form, self.frames))

    def dense_matrix(self) -> Array:
        return dense(self.form.matrix) * (1 / self.balance)


class AbstractKKT(eqx.Module):
    """Unless a subclass says otherwise, it makes dense matrices of the form's."""

    @abc.abstractmethod
    def factors(self, system: Reduced, sure: Array) -> PyTree:
        """If `sure`, accuracy matters more than speed."""

    @abc.abstractmethod
    def substitute(
        self, system: Reduced, factors: PyTree, x_rhs: Array, row_rhs: Array, transposed: bool
    ) -> tuple[Array, Array]:
        """Solve for `x` and `lam`; if `transposed`, with the form's matrix so."""

    def declines(self, system: Reduced, sure: Array) -> Array:
        """Whether it cannot do what is asked."""
        return jnp.asarray(False)

    def is_too_large(self, system: Reduced, failed: Array) -> Array:
        """Whether that is why a solve has `failed`."""
        return jnp.asarray(False)

    def singular_regularisation(self, dtype: DTypeLike) -> float:
        """What a singular system needs on its diagonal."""
        return regularisation(dtype)

    def row_regularisation(self, dtype: DTypeLike) -> float:
        """What the rows need on their diagonal, for repeated ones to share a multiplier evenly."""
        return 0.0

    def factorise(
        self,
        form: Form,
        diagonal: Array,
        frames: PyTree = (),
        sure: ArrayLike = False,
        balance: ArrayLike = 1.0,
        like_rows: ArrayLike = False,
    ) -> "Solver":
        """An infinite entry of the diagonal holds its variable still.

        `balance` is the size of the duals over that of the variables. Entries of `x` that are
        `like_rows` get only the rows' regularisation: more would keep them from running off.
        """
        x, y, lam = form.split(jnp.minimum(diagonal, jnp.finfo(diagonal.dtype).eps ** -3))
        least = regularisation(diagonal.dtype)
        y_inverse = 1 / (form.weights + y + least * balance)
        compliance = (form.slack * y_inverse * form.slack + lam) * balance + least**1.5
        x = x / balance + jnp.where(like_rows, least**1.5, least)
        if form.cones and form.whole is not None:
            frames = jax.vmap(form.into, (None, 0), 1)(frames, identity(len(y), y.dtype))
        system = Reduced(form, frames, x, compliance, balance, self.in_frames(form, frames))
        return Solver(self, system, y_inverse, self.factors(system, jnp.asarray(sure)))

    def in_frames(self, form: Form, frames: PyTree) -> Any:
        return _in_frames(form, frames)


class Solver(NamedTuple):
    kkt: AbstractKKT
    system: Reduced
    y_inverse: Array
    factors: PyTree

    def __call__(self, rhs: Array, transposed: bool = False) -> Array:
        form, frames, _, _, balance, _ = self.system
        x_rhs, y_rhs, row_rhs = form.split(rhs)
        if form.cones:
            y_rhs, row_rhs = jax.vmap(form.into, (None, 0))(frames, jnp.stack([y_rhs, row_rhs]))
        row_rhs -= form.slack * self.y_inverse * y_rhs
        x, lam = self.kkt.substitute(
            self.system, self.factors, x_rhs / balance, row_rhs, transposed
        )
        lam *= balance
        y = self.y_inverse * (y_rhs + form.slack * lam)
        if form.cones:
            y, lam = jax.vmap(form.out_of, (None, 0))(frames, jnp.stack([y, lam]))
        return jnp.concatenate([x, y, lam])


def _in_frames(form: Form, frames: PyTree) -> Array:
    if not form.cones:
        return dense(form.rows)
    if eqx.is_array(form.rows):
        return jax.vmap(form.into, (None, 1), 1)(frames, form.rows)
    blocks, end = [], 0
    for cone, frame in zip(form.cones, frames, strict=True):
        own = cone.columns_into(frame, form.rows.between(cone.start, cone.stop))
        blocks += [form.rows.between(end, cone.start).dense(), own]
        end = cone.stop
    return jnp.concatenate([*blocks, form.rows.between(end, form.rows.shape[0]).dense()])


def regularisation(dtype: DTypeLike) -> float:
    """The least diagonal that rounding does not swallow beside entries of size one."""
    return 1e-13 if dtype == jnp.float64 else 5e-7
