"""The active-set step, which is semismooth Newton (Hintermüller, Ito and Kunisch 2002)."""

import jax.numpy as jnp
from jaxtyping import Array

from ._form import BoxForm
from ._kkt import condensed, condensed_shift, refine


def correct(form: BoxForm, trial: Array, goal: Array, rounds: Array) -> Array:
    """Solve to `goal` with the active bounds as equations, and say which are active next.

    An entry of `trial`, and of the answer, lies on or beyond the bound taken to be active.
    """
    pinned = form.on_bound(trial)
    # The shift keeps a singular system solvable, and refinement undoes it.
    shift = jnp.full_like(trial, condensed_shift(trial.dtype))
    solver = condensed(form, jnp.where(pinned, jnp.inf, shift))
    w, force, _ = refine(solver, form.force, form.project(trial), pinned, goal, rounds)
    # An entry that is let go must not jump to its other bound.
    reach = (form.upper - form.lower) / 2
    return w - jnp.where(pinned, jnp.clip(force, -reach, reach), 0)
