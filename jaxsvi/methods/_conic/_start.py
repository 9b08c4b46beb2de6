"""The interior point method's first iterate."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..._jax import _trees
from ._embedding import Bounds, Iterate
from ._form import Form
from ._polish import Polish

# How much of the way to an interior point a callable's start moves.
_INWARD = 0.1
# A warm start's share of the cold one: for each unit of its error, and at least.
_COLD_SHARE, _LEAST_COLD = 0.5, 1e-4


def first_iterate(form: Form, w: Array, inside: Array | None, size: ArrayLike = 1.0) -> Iterate:
    """A point near the origin whose slacks times their duals are the square of `size`.

    Only its slacks lie inside the bounds, unless `x` must be there too: that is then `w`, moved
    towards the point `inside`.
    """
    start, is_x = form.clip(jnp.zeros_like(w)), jnp.arange(w.size) < form.rows.shape[1]
    if inside is not None:
        start = jnp.where(is_x, w + _INWARD * (inside - w), start)
    present, _, distance = Bounds.at(form, start)
    slack = jnp.maximum(distance, size)
    if inside is not None:
        slack = jnp.where(is_x[None, form.bounded] & (distance > 0), distance, slack)
    units = [cone.unit(w.dtype) * size for cone in form.cones]
    start = form.with_members(start, _trees.add(form.members(start), units))
    kappa = jnp.square(jnp.asarray(size, w.dtype))
    return Iterate(start, slack, [jnp.where(present, kappa / slack, 0), *units], kappa)


def warmed(form: Form, cold: Iterate, polish: Polish) -> Iterate:
    """The polish's point and its normal, mixed with the more of `cold`, the larger their error.

    A. Skajaa, E. D. Andersen and Y. Ye, Math. Program. Comput. 5 (2013) 1.
    """
    w = polish.point(form)
    normal, (present, sign, distance) = w - polish.trial, Bounds.at(form, w)
    duals = [
        jnp.where(present, jnp.maximum(sign * normal[None, form.bounded], 0), 0),
        *form.members(normal),
    ]
    warm = Iterate(w, distance, duals, jnp.zeros_like(cold.kappa))
    share = jnp.maximum(_COLD_SHARE * polish.last_error, _LEAST_COLD)
    return _trees.where(
        share < 1, _trees.add_scaled(warm, share, _trees.subtract(cold, warm)), cold
    )
