"""Semismooth Newton steps on the normal map, and when the interior point method takes them.

S. M. Robinson, Math. Oper. Res. 17 (1992) 691. They end on the exact face of the solution, where
the barrier only approaches it, and their matrix is the derivative's.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..._jax import _trees
from ._form import Form
from .cones import Face

# The steps go on while each leaves at most this share of the error.
_RATE = 0.5
# After a failure, the next attempt waits for the error to fall by this factor; but not below eps
# to this power, where rounding may keep the barrier from going.
_WAIT, _LEAST_DUE_POWER = 1e-2, 0.75
# The regularisation is this share of the error, within bounds: a face may leave the point free.
_REGULARISATION, _BOUNDS = 1e-3, (1e-11, 1e-7)


class Polish(NamedTuple):
    """The point is the projection of `trial`, which lies `normal / balance` beyond it."""

    active: Array
    trial: Array
    faces: list[Face]
    last_error: Array
    spare_steps: Array
    # The error of the interior point at which the next attempt begins.
    due: Array

    @classmethod
    def at_start(cls, form: Form, trial: Array, active: Array, spare: int, due: float) -> "Polish":
        """`spare` steps may fail to converge, while they find the face."""
        one = jnp.ones((), trial.dtype)
        own = cls(active, trial, form.faces(trial), one, jnp.int32(spare), due * one)
        error = _trees.max_norm(own.rhs(form, form.operator(own.point(form)), one))
        return own._replace(last_error=jnp.where(active, error, one))

    def point(self, form: Form) -> Array:
        return form.with_members(form.clip(self.trial), [face.point for face in self.faces])

    def stiffness(self, form: Form, balance: Array) -> tuple[Array, list]:
        held = jnp.where(form.on_bound(self.trial), jnp.inf, jnp.zeros_like(self.trial))
        diagonal = form.with_members(held, [face.stiffness for face in self.faces])
        diagonal += jnp.clip(_REGULARISATION * self.last_error, *_BOUNDS)
        return diagonal * form.by_block(balance, 1 / balance), [face.frame for face in self.faces]

    def rhs(self, form: Form, value: Array, balance: Array) -> Array:
        return (self.point(form) - self.trial) * balance - value

    def on_faces(self, form: Form, value: Array) -> Array:
        """The part of `value` that the set may resist. The rest is rounding, at another's scale."""
        return form.with_members(
            jnp.where(form.on_bound(self.trial), value, 0), form.members(value)
        )

    def moved(self, form: Form, flag: Array, trial: Array) -> "Polish":
        """At `trial`, if `flag`."""
        faces = form.when(flag, lambda _: form.faces(trial), self.faces)
        return self._replace(trial=jnp.where(flag, trial, self.trial), faces=faces)

    def judged(self, form: Form, error: Array, trial: Array) -> "Polish":
        """After a step to this `error`. An attempt that is due begins at `trial`."""
        begins, converges = ~self.active & (error < self.due), error < _RATE * self.last_error
        goes_on = self.active & (converges | ((self.spare_steps > 0) & (error < jnp.inf)))
        due = jnp.maximum(_WAIT * error, float(jnp.finfo(error.dtype).eps) ** _LEAST_DUE_POWER)
        return self.moved(form, begins, trial)._replace(
            active=begins | goes_on,
            # On a curved cone, the natural residual may be the square root of the gap.
            last_error=jnp.where(begins, jnp.sqrt(error), jnp.fmin(error, self.last_error)),
            spare_steps=jnp.where(goes_on, self.spare_steps - ~converges, 0),
            due=jnp.where(begins, due, self.due),
        )
