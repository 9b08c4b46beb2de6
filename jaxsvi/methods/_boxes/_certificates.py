"""Proofs that a problem has no solution, read off the direction in which its iterates run."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._jax import _trees
from ..._problem._results import RESULTS
from ._form import BoxForm

# A proof must hold by this many times the noise of its terms, and of the data.
_TERMS_MARGIN = 30
_DATA_MARGIN = 100


def diagnose(form: BoxForm, direction: Array, rtol: Array) -> RESULTS:
    """What `direction` proves, or `RESULTS.successful` if it proves nothing beyond `rtol`."""
    ray, nearest = form.open_direction(direction), form.project(jnp.zeros_like(direction))
    rays = jnp.stack([form.by_block(0, ray), form.by_block(ray, 0)])
    data = jnp.stack([form.by_block(nearest, form.offset), form.by_block(form.offset, 0)])
    infeasible, unbounded = jax.vmap(_excludes_solutions, (None, 0, 0, None))(
        form, rays, data, rtol
    )
    result = RESULTS.where(unbounded, RESULTS.unbounded, RESULTS.successful)
    return RESULTS.where(infeasible, RESULTS.infeasible, result)


def _excludes_solutions(form: BoxForm, ray: Array, data: Array, rtol: Array) -> Array:
    """Farkas's lemma: whether `ray . operator(w)` is negative all over the box.

    At a solution it cannot be, for a `ray` along which the box is unbounded.
    """
    noise = 1e-11 if ray.dtype == jnp.float64 else 2e-6
    ray = ray / _trees.magnitude(ray)
    sign = form.by_block(1, -1)
    slope = sign * form.transposed().linear_part(sign * ray)
    corner = jnp.where(slope > 0, form.upper, form.lower)
    # A slope towards an infinite bound makes the sum infinite, unless it is only noise.
    terms = jnp.where(jnp.abs(slope) > noise, slope * corner, 0) + form.offset * ray
    margin = jnp.maximum(_TERMS_MARGIN * noise, rtol) * jnp.abs(terms)
    return _trees.total(terms + margin) < -_DATA_MARGIN * noise * _trees.magnitude(data)
