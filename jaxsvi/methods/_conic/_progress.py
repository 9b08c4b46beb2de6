"""How far the interior point method has come, and whether it still gains."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..._jax import _trees
from ._embedding import Iterate, residuals, slacks
from ._form import Form

# Below this, the regularisation would be lost beside the curvature.
_LEAST_BALANCE = 1e-3
# A step of the first length still closes the gap, and is not idle. If one of the second gains
# nothing it counts thrice, since rounding is the likely cause.
_FAIR_STEP, _LONG_STEP = 0.3, 0.9
# The KKT solver must be sure after these idle steps: below the first error, and above it. Below the
# second error it must be so at once.
_HASTY_STEPS, _NEAR_ERROR, FINE_ERROR = (3, 9), 1e-3, 1e-9
# Exact steps lower the error with kappa, and so halve it before kappa falls by this factor.
_LAG = 3.0
# The iterates count as running off once kappa has grown this much.
_KAPPA_GROWTH = 10.0


class Progress(NamedTuple):
    """The iterates' least error, their range of kappa, and the steps since either has moved."""

    least_error: Array
    least_kappa: Array
    most_kappa: Array
    idle: Array

    @classmethod
    def at(cls, iterate: Iterate) -> "Progress":
        return cls(
            jnp.full_like(iterate.kappa, jnp.inf), iterate.kappa, iterate.kappa, jnp.int32(0)
        )

    def after(self, error: Array, kappa: Array, length: Array) -> "Progress":
        closer, farther = error < self.least_error / 2, kappa > 2 * self.most_kappa
        idle = self.idle + jnp.where(length < _LONG_STEP, length < _FAIR_STEP, jnp.int32(3))
        return Progress(
            jnp.where(closer, error, self.least_error),
            jnp.fmin(kappa, self.least_kappa),
            jnp.where(closer | farther, kappa, self.most_kappa),
            jnp.where(closer | farther, 0, idle),
        )

    def runs_off(self, kappa: Array) -> Array:
        return kappa > _KAPPA_GROWTH * self.least_kappa

    def needs_accuracy(self, kappa: Array) -> Array:
        is_near = self.least_error < _NEAR_ERROR
        lags = is_near & (_LAG * kappa < self.most_kappa)
        is_idle = self.idle >= jnp.where(is_near, *_HASTY_STEPS)
        return lags | is_idle | (self.least_error < FINE_ERROR)


def balance_of(form: Form, iterate: Iterate, size: Array) -> Array:
    """Dependent equations let their multipliers drift, so only the cones' duals count."""
    primal, dual = _trees.magnitude(form.by_block(iterate.w, 0)), _trees.magnitude(iterate.duals)
    return jnp.maximum(jnp.maximum(dual, size) / jnp.maximum(primal, size), _LEAST_BALANCE)


def error_of(
    form: Form, iterate: Iterate, value: Array, size: Array, polishing: Array, polished: Array
) -> Array:
    """The residuals and the gap, in the units of the data; or the residual of the polish."""
    gap = _trees.dot(slacks(form, iterate), iterate.duals) + iterate.kappa
    gap /= size**2 + _trees.total(jnp.abs(form.offset * iterate.w))
    own, of_slacks = residuals(form, iterate, value)
    # Beside a bound, a steep operator need not match the dual: pushing against the bound will do.
    natural = form.residual(iterate.w, value)
    own = jnp.where(natural == value, own, jnp.minimum(jnp.abs(own), jnp.abs(natural)))
    errors = _trees.maximum(
        own / size, *map(form.unsliced, of_slacks / (size + iterate.slack)), gap
    )
    return _trees.max_norm(jnp.where(polishing, polished, errors))
