"""Proofs that a problem has no solution, read off the direction in which its iterates run."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._jax import _trees
from ..._problem._results import RESULTS
from ._form import BoxForm


def diagnose(form: BoxForm, direction: Array) -> RESULTS:
    """What `direction` proves, or `RESULTS.successful` if it proves nothing."""
    ray = form.open_direction(direction)
    rays = jnp.stack([form.by_block(0, ray), form.by_block(ray, 0)])
    infeasible, unbounded = jax.vmap(_excludes_solutions, (None, 0))(form, rays)
    result = RESULTS.where(unbounded, RESULTS.unbounded, RESULTS.successful)
    return RESULTS.where(infeasible, RESULTS.infeasible, result)


def _excludes_solutions(form: BoxForm, ray: Array) -> Array:
    """Farkas's lemma: whether `ray . force(w)` is negative all over the box.

    At a solution it cannot be, for a `ray` along which the box is unbounded.
    """
    noise = 1e-11 if ray.dtype == jnp.float64 else 2e-6
    ray = ray / _trees.magnitude(ray)
    sign = form.by_block(1, -1)
    slope = sign * form.transposed().linear_part(sign * ray)
    corner = jnp.where(slope > 0, form.upper, form.lower)
    # A slope towards an infinite bound makes the sum infinite, unless it is only noise.
    terms = jnp.where(jnp.abs(slope) > noise, slope * corner, 0) + form.offset * ray
    return _trees.total(terms + 30 * noise * jnp.abs(terms)) < -100 * noise
