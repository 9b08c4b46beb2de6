"""Proofs that a problem has no solution, read off the direction in which its iterates run."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ..._jax import _trees
from ..._problem._results import RESULTS
from ..._problem._tolerance import Tolerance
from ._form import Form
from ._linearisation import RAY_ROUNDINGS, Linearisation
from .kkt import Solver, regularisation

# A ray is a proof if it excludes solutions up to eps to the first power times the size of the
# data. At the second power it is a hint, which stands if no solution turns up.
_RADIUS_POWERS = -0.75, -0.45
_ATOL_SHARE = 0.01
# A solution is taken to be at most this many times the typical data.
_FARTHEST = 1e4
# Beside a cost of this many times the typical data, the iterates lose sight of the others.
_OUTLYING = 100.0


class Verdict(NamedTuple):
    """What the iterate proves and what it hints at; `RESULTS.successful` if nothing."""

    proved: RESULTS
    hinted: RESULTS

    @classmethod
    def none(cls) -> "Verdict":
        return cls(RESULTS.successful, RESULTS.successful)


def tamed(form: Form, first: Form, typical: Array, flag: Array) -> Form:
    """`form`; if `flag`, with the `typical` size for each cost that is an outlier in `first`."""
    outliers = form.by_block(jnp.where(abs(first.offset) > _OUTLYING * typical, first.offset, 0), 0)
    outliers = jnp.where(flag, outliers, 0)
    return dataclasses.replace(form, offset=form.offset - outliers + jnp.sign(outliers) * typical)


def diagnose(
    form: Form,
    solver: Solver,
    w: Array,
    move: Array,
    is_multiplier: Array,
    runs_off: Array,
    per_value: Array,
    tolerance: Tolerance,
    linearisation: Linearisation | None,
) -> tuple[Verdict, Array]:
    """The verdict on an iterate and its last `move`, and a point whose large part is the proof.

    The move is rid of what has settled. But curvature leaves the root of the rest in both, and a
    gentle ray hardly draws the iterate. A step of inverse iteration finds the ray all the same.
    """
    eps = float(jnp.finfo(w.dtype).eps)
    origin, factors = form.clip(jnp.zeros_like(w)), np.power(eps, _RADIUS_POWERS).astype(w.dtype)
    flattest = solver(jnp.where(is_multiplier, 0, form.by_block(w - origin, 0)))
    flattest = jnp.where(abs(flattest) > eps**0.5 * _trees.magnitude(flattest), flattest, 0)
    # A matrix that is not symmetric can turn a ray into a normal, which the multipliers balance.
    is_turned = not form.symmetric and linearisation is None
    parts = jnp.stack([is_multiplier, ~is_multiplier | is_turned]).repeat(2, axis=0)
    parts &= (runs_off | (np.arange(4) == 2))[:, None]
    # Curved constraints balance where they were linearised.
    balanced = w if linearisation is None else linearisation.at
    rays = jnp.where(parts, jnp.stack([balanced, move, flattest, move]), 0)
    # The iterate shows how far out a solution would be, unless it has run off or drifted.
    typical = tolerance.scaling.typical_share
    farthest = jnp.where(parts, typical, jnp.minimum(_FARTHEST * typical, 1))
    reach = 2 * jnp.minimum(abs(w)[None], farthest)
    # No proof may rest on errors that the user allows. The default `atol` acts like `rtol`.
    atol = per_value * (0 if tolerance.atol_is_default else _ATOL_SHARE * tolerance.atol)
    margin = jnp.maximum(tolerance.rtol, RAY_ROUNDINGS * eps)
    # A hint forgives a slope that the solves' regularisation may have left.
    noises = np.maximum(RAY_ROUNDINGS * eps, [0, regularisation(w.dtype)]).astype(w.dtype)

    def excluded_by(ray: Array, reach: Array, place: Array) -> tuple[Array, Array]:
        """Farkas's lemma: within how many radii `ray . operator(w)` is negative all over the set.

        At a solution it cannot be, for a ray along which the set is unbounded.
        """
        is_blocked = jnp.isfinite(jnp.where(ray > 0, form.upper, form.lower))
        ray = form.on_cones(jnp.where(is_blocked, 0, ray))
        slope, own = form.on_cones(form.transposed_part(ray)), form.offset * ray
        # A huge entry of the data counts as far as the ray rests on it.
        size = _trees.magnitude(ray)
        scale = jnp.fmax(typical, _trees.magnitude(own) / size)
        radii = scale * factors[:, None]
        if linearisation is not None:
            size = jnp.where(place < 2, linearisation.summands(ray), size)
            radii = jnp.where(
                place < 2, linearisation.radii(place == 0, slope, scale, factors), radii
            )

        def excludes(radius: Array, noise: ArrayLike) -> Array:
            terms = slope * form.clip(jnp.sign(slope) * radius)
            # A slope that is only noise still counts out to its `reach`, beyond the iterate.
            terms = jnp.where(abs(slope) <= noise * size, abs(slope) * reach, terms)
            doubt = margin * (abs(own) + abs(terms)) + atol * abs(ray)
            return _trees.total(own + terms + doubt) < 0

        return ray, jnp.sum(jax.vmap(excludes)(radii, noises), dtype=jnp.int32)

    rays, excluded = jax.vmap(excluded_by)(rays, reach, jnp.arange(4))
    # Where both are hinted at, it is the constraints that must change first.
    best = jnp.argmax(jnp.where(np.arange(4) < 2, excluded + 2 * (excluded > 0), excluded))
    kind, ray = RESULTS.where(best < 2, RESULTS.infeasible, RESULTS.unbounded), rays[best]
    level = excluded[best]
    if linearisation is not None:
        # It relaxes convex constraints, so a proof of infeasibility needs no such test.
        level *= (best < 2) | linearisation.goes_on(ray, typical * factors)
    verdict = Verdict(*(RESULTS.where(level > n, kind, RESULTS.successful) for n in (1, 0)))
    is_replaced = (level > 0) & (is_multiplier == (best < 2))
    return verdict, jnp.where(is_replaced, origin + ray, w)
