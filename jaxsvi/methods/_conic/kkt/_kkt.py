"""What a KKT solver provides, and the elimination of `y` that all share."""

import abc
import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, DTypeLike, PyTree

from ...._linalg._dense import identity
from ...._linalg._sparse import SparseMatrix
from ...._problem._problem import Point, Problem
from ....operators._affine import jacobian_matrix
from .._form import Form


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
        form = self.form
        form = dataclasses.replace(form, matrix=form.matrix.dense(), rows=form.rows.dense())
        return self._replace(form=form, rows=_in_frames(form, self.frames))


class AbstractKKT(eqx.Module):
    """Unless a subclass says otherwise, it has the form stored densely."""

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
    ) -> "Solver":
        """An infinite entry of the diagonal holds its variable still.

        `balance` is the size of the duals over that of the variables.
        """
        x, y, lam = form.split(jnp.minimum(diagonal, jnp.finfo(diagonal.dtype).eps ** -3))
        y_inverse = 1 / (form.weights + y + regularisation(diagonal.dtype) * balance)
        compliance = (form.slack * y_inverse * form.slack + lam) * balance
        compliance += regularisation(lam.dtype) ** 1.5
        if form.cones and form.whole is not None:
            frames = jax.vmap(form.into, (None, 0), 1)(frames, identity(len(y), y.dtype))
        system = Reduced(
            form, frames, x / balance, compliance, balance, self.in_frames(form, frames)
        )
        return Solver(self, system, y_inverse, self.factors(system, jnp.asarray(sure)))

    def in_frames(self, form: Form, frames: PyTree) -> Any:
        return _in_frames(form, frames)

    def jacobian(self, problem: Problem, part: int, at: Point) -> Any:
        """That of f, g, A or B."""
        return jacobian_matrix(problem._parts[part], at[part % 2])

    def stored(self, matrix: SparseMatrix) -> Any:
        return matrix.dense()

    def scaled(self, matrix: Any, left: Array, right: Array) -> Any:
        return matrix * left[:, None] * right[None, :]

    def joined(self, shape: tuple[int, int], *blocks: tuple[int, int, Any]) -> Any:
        """The sum of `blocks`, each with the row and the column where it starts."""
        parts = [
            jnp.pad(a, ((i, shape[0] - i - a.shape[0]), (j, shape[1] - j - a.shape[1])))
            for place, (i, j, a) in enumerate(blocks)
            if a.size or not place
        ]
        return sum(parts[1:], parts[0])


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
    return jax.vmap(form.into, (None, 1), 1)(frames, form.rows) if form.cones else form.rows


def regularisation(dtype: DTypeLike) -> float:
    """The least diagonal that rounding does not swallow beside entries of size one."""
    return 1e-13 if dtype == jnp.float64 else 5e-7
