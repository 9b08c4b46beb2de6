"""Undamped active-set Newton steps (Hintermüller, Ito and Kunisch 2002)."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..._jax import _trees
from ..._jax._loops import when, while_loop
from ..._linalg._lu import solve_if_regular
from ...operators import Affine
from .._general._interior import may_be_singular
from .._method import Shortcut
from ._shortcut_flat import Flat
from ._shortcut_splitting import guess

_MOST_STEPS = 16
# After a worse overshoot, steps with safeguards get there sooner.
_LARGEST_RISE = 1e3


class _Iterate(NamedTuple):
    w: Array
    force: Array
    pinned: Array
    # The last move, relative to the point.
    change: Array
    steps: Array
    converged: Array
    proceed: Array


def newton(flat: Flat, w: Array, guided: bool, atol: Array, limit: Array) -> Shortcut:
    """Step from `w`; or if `guided`, from a round of splitting on the linearisation there."""
    limit, eps = jnp.minimum(limit, _MOST_STEPS), jnp.finfo(w.dtype).eps

    def advance(last: _Iterate) -> _Iterate:
        answer = _solve(flat.matrix(last.w), last.pinned, last.force)
        move = jnp.where(last.pinned, 0, answer)
        w = flat.project(last.w - move)
        force, pinned = flat.force(w), flat.holds(w, answer)
        settled = ~_trees.some(pinned != last.pinned)
        change = _trees.magnitude(move) / _trees.magnitude(w)
        sound = _trees.all_finite(answer + force)
        if may_be_singular(flat.problem):
            error = _trees.max_norm(flat.residual(w, force))
            converged = (error <= atol) | (settled & (change < eps**0.5))
            sound &= error <= ceiling
        else:
            # An affine problem is solved in any units. Rounding may flip a bound with no force.
            converged = settled | (change + last.change < eps**0.8)
        steps = last.steps + 1
        proceed = sound & ~converged & (steps < limit)
        return _Iterate(w, force, pinned, change, steps, sound & converged, proceed)

    ceiling = _LARGEST_RISE * _trees.magnitude(flat.force(w))
    if not guided:
        trial = w
    elif isinstance(flat.problem.f, Affine) or isinstance(flat.problem.g, Affine):
        # `limit` waits for the test of monotonicity, and two LAPACK calls must not run at once.
        trial = when(limit > 1, lambda w: guess(flat, w), w)
    else:
        trial = guess(flat, w)
    w = flat.project(trial)
    force, steps = flat.force(w), jnp.int32(guided)
    pinned = flat.holds(w, w - trial if guided else force)
    first = _Iterate(
        w, force, pinned, jnp.ones_like(atol), steps, jnp.asarray(False), steps < limit
    )
    end = while_loop(lambda last: last.proceed, advance, first)
    return Shortcut(flat.unpack(end.w), end.steps, end.converged)


def _solve(matrix: Array, pinned: Array, force: Array) -> Array:
    """How far back each free entry moves, and the force that each pinned one will then bear."""
    # Pivoting is accurate only among rows of one size.
    sizes = jnp.abs(matrix) @ jnp.ones_like(force)
    scale = 1 / jnp.where(sizes > 0, sizes, 1)
    columns = jnp.where(pinned[:, None], jnp.eye(len(force), dtype=bool), matrix.T * scale[None, :])
    answer = solve_if_regular(columns, scale * force, jnp.where(pinned, 1, scale @ jnp.abs(matrix)))
    return jnp.where(pinned, answer / scale, answer)
