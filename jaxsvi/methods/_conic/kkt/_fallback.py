"""One solver, and a dense one for what the first declines."""

from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, DTypeLike, PyTree

from ...._jax import _trees
from ...._jax._loops import either
from .._form import Form
from ._kkt import AbstractKKT, Reduced


class Fallback(AbstractKKT):
    """The members of a batch change over together."""

    first: AbstractKKT
    second: AbstractKKT
    # Then `second` factorises for each solve, so that no step has to fill the room for its factors.
    rare: bool = eqx.field(default=False, static=True)

    def factors(self, system: Reduced, sure: Array) -> PyTree:
        declined = self.first.declines(system, sure)
        if self.rare:
            return declined, (self.first.factors(system, sure), None)
        # Under `jit`, the shapes and the branch share one trace.
        first, second = (jax.jit(kkt.factors) for kkt in (self.first, self.second))
        blank = _trees.zeros_like([part.eval_shape(system, sure) for part in (first, second)])
        return declined, either(
            declined,
            lambda: (blank[0], second(system, sure)),
            lambda: (first(system, sure), blank[1]),
        )

    def substitute(
        self, system: Reduced, factors: PyTree, x_rhs: Array, row_rhs: Array, transposed: bool
    ) -> tuple[Array, Array]:
        declined, (first, second) = factors

        def by_second() -> tuple[Array, Array]:
            dense = system.densified()
            own = self.second.factors(dense, declined) if self.rare else second
            return self.second.substitute(dense, own, x_rhs, row_rhs, transposed)

        return either(
            declined,
            by_second,
            lambda: self.first.substitute(system, first, x_rhs, row_rhs, transposed),
        )

    def singular_regularisation(self, dtype: DTypeLike) -> float:
        return self.first.singular_regularisation(dtype)

    def in_frames(self, form: Form, frames: PyTree) -> Any:
        return self.first.in_frames(form, frames)
