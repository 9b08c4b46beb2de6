"""How small a residual must be."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ._scaling import Scaling

_DEFAULT_FLOAT64 = 1e-9
_DEFAULT_FLOAT32 = 1e-5
# How many roundings a term may suffer on its way into the residual.
_ROUNDINGS = 32
# How many tolerances of the data's size rounding may excuse.
_MOST_EXCUSED = 20


class Tolerance(eqx.Module):
    """`atol` and `rtol`, in the precision in which the solve runs. It unpacks as those two."""

    atol: Array
    rtol: Array
    # What an entry is measured against if its own terms vanish.
    scaling: Scaling
    # The default `atol` shrinks for an entry whose terms are small. A user's is taken at its word.
    atol_is_default: bool = eqx.field(static=True)
    # The machine epsilon of the data, which may be coarser than that of the solve.
    data_eps: float = eqx.field(static=True)

    @classmethod
    def of(
        cls, scaling: Scaling, atol: Any = None, rtol: Any = None, data_dtype: Any = None
    ) -> "Tolerance":
        dtype = scaling.size.dtype
        data_dtype = dtype if data_dtype is None else data_dtype
        default = _DEFAULT_FLOAT64 if data_dtype == jnp.float64 else _DEFAULT_FLOAT32

        def settle(given: Any, other: Any) -> Array:
            """A default never undoes a tighter value given for the other one."""
            if given is None and other is not None:
                given = jnp.where((other > 0) & (other < default), other, default)
            return jnp.asarray(default if given is None else given, dtype)

        eps = float(jnp.finfo(data_dtype).eps)
        return cls(settle(atol, rtol), settle(rtol, atol), scaling, atol is None, eps)

    def __iter__(self) -> Iterator[Array]:
        return iter((self.atol, self.rtol))

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.rtol.dtype).eps)

    @property
    def is_widened(self) -> bool:
        """Whether the solve runs in float64 on data in float32."""
        return self.eps < self.data_eps

    @property
    def rounding(self) -> Array:
        """The relative error allowed in numbers that cancel."""
        return jnp.minimum(self.rtol, _ROUNDINGS * self.eps)

    def allowed(self, term: Array, summand: Array) -> Array:
        """The error allowed in a `term` of this size, whose parts are the size of `summand`."""
        atol = self.atol * (jnp.minimum(summand, 1) if self.atol_is_default else 1)
        return jnp.maximum(atol + self.rtol * term, jnp.finfo(term.dtype).tiny)

    def ceiling(self, data: Array) -> Array:
        """The largest rounding error that leaves a residual telling, beside data of this size."""
        least = _DEFAULT_FLOAT64 if self.rtol.dtype == jnp.float64 else _DEFAULT_FLOAT32
        absolute = 0 if self.atol_is_default else self.atol * self.working_share
        return _MOST_EXCUSED * (
            absolute + jnp.maximum(self.rtol * self.working_share, least) * data
        )

    @property
    def working_share(self) -> Array:
        """The share of this tolerance that float64's would be, if the solve is widened; else one.

        The error in x is the residual times the condition number, so float32's would not do.
        """
        if not self.is_widened:
            return jnp.ones_like(self.rtol)
        share = _DEFAULT_FLOAT64 / jnp.maximum(self.atol, self.rtol)
        return jnp.clip(share, _DEFAULT_FLOAT64 / _DEFAULT_FLOAT32, 1)
