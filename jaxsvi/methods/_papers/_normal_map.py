"""Newton's method for a subproblem that has no closed form.

The unknown is z, with x = J(z) the projection or the LQP root, and the equation is Robinson's
normal map F(J(z)) + z - J(z) = 0. So F is only ever evaluated inside the set, and for LQP strictly
inside. A proximal term, which fades as the steps succeed, carries the method past singular
Jacobians and keeps it near the guess when there are many solutions.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._jax import _trees
from ..._jax._loops import per_device, when, while_loop
from ..._linalg._bicgstab import bicgstab
from ..._linalg._dense import spectral

Function = Callable[[Array], Array]

_LARGEST_DENSE = 400
_KRYLOV_RTOL = 1e-4
_KRYLOV_CYCLES = 200
_MAX_TRIALS = 1000
_FIRST_DAMPING = 1e-3
# Full steps cross kinks and curved valleys best, so the residual may rise to a falling ceiling.
_FIRST_CEILING = 100
_CEILING_DECAY = 0.8
# A line search that gets this short is caught at a kink, which it then steps across.
_SHORTEST_STEP = 2.0**-10


class _Step(NamedTuple):
    """A Newton step from `z` for the equation with `damping * (x - centre)` added."""

    z: Array
    direction: Array
    length: Array
    ceiling: Array
    centre: Array
    damping: Array


class _Candidate(NamedTuple):
    x: Array
    error: Array
    rounding: Array


class _Search(NamedTuple):
    step: _Step
    best: _Candidate
    trials: Array
    finished: Array


def solve_normal_map(
    operator: Function,
    resolvent: Callable[[Array], tuple[Array, Function]],
    guess: Array,
    size: Array,
) -> Array:
    """The x that solves the equation to rounding error, or the best one found.

    `operator` is F, scaled to a slope of about one, and `size` that of the terms that cancel in it.
    `resolvent` returns J(z) and its derivative. The answer is NaN if F is not finite at `guess`.
    """
    eps = jnp.finfo(guess.dtype).eps
    norm = jnp.linalg.norm

    def try_step(search: _Search) -> _Search:
        step = search.step
        z = step.z + step.length * step.direction
        x, resolvent_slope = resolvent(z)
        value, operator_slope = jax.linearize(operator, x)
        residual, proximal_term = value + (z - x), step.damping * (x - step.centre)
        merit = norm(residual + proximal_term)
        descends = merit < (1 - 1e-4 * step.length) * step.ceiling

        def next_step(_: _Step) -> _Step:
            # A solved proximal problem earns less damping, and a failed line search more.
            solved = merit <= norm(proximal_term) / 2
            change = jnp.where(solved, 0.01, jnp.where(descends, 1, 30))
            damping = jnp.clip(change * step.damping, 10 * eps, 1)
            centre = jnp.where(solved | ~descends, x, step.centre)
            damped = residual + damping * (x - centre)
            ceiling = jnp.where(
                step.ceiling < jnp.inf,
                jnp.maximum(_CEILING_DECAY * step.ceiling, norm(damped)),
                _FIRST_CEILING * norm(damped),
            )

            def jacobian(dz: Array) -> Array:
                dx = resolvent_slope(dz)
                return finite_part(operator_slope(dx)) + damping * dx + (dz - dx)

            direction = -finite_part(_solve_linear(jacobian, damped))
            return _Step(z, direction, jnp.ones_like(merit), ceiling, centre, damping)

        candidate = _Candidate(x, norm(residual), eps * (norm(x) + norm(z) + size))
        improved = candidate.error < 0.9 * search.best.error
        best = _trees.where(improved, candidate, search.best)
        finished = search.finished | (best.error <= jnp.where(improved, 1, 32) * best.rounding)
        accepted = descends | ((step.length <= _SHORTEST_STEP) & jnp.isfinite(merit))
        following = when(accepted & ~finished, next_step, step._replace(length=step.length / 2))
        trials = search.trials + 1
        return _Search(following, best, trials, finished | (trials >= _MAX_TRIALS))

    # The first trial is a forward step, which is exact if F is a multiple of the identity.
    forward = -operator(guess)
    zero, one, infinity, damping = (
        jnp.asarray(number, guess.dtype) for number in (0, 1, jnp.inf, _FIRST_DAMPING)
    )
    first = _Step(guess, forward, one, infinity, guess, damping)
    nothing = _Candidate(jnp.full_like(guess, jnp.nan), infinity, zero)
    start = _Search(first, nothing, jnp.int32(0), ~_trees.all_finite(forward))
    return while_loop(lambda search: ~search.finished, try_step, start).best.x


def finite_part(slope: Array) -> Array:
    """An operator such as √x is finite on the boundary, but its slope is not."""
    return jnp.where(jnp.isfinite(slope), slope, 0)


def _solve_linear(jacobian: Function, rhs: Array) -> Array:
    if rhs.size <= _LARGEST_DENSE:
        matrix = jax.vmap(jacobian, out_axes=1)(per_device(jnp.eye(rhs.size, dtype=rhs.dtype)))
        return spectral(jnp.linalg.solve, matrix, rhs)
    return bicgstab(jacobian, rhs, _KRYLOV_RTOL * jnp.linalg.norm(rhs), _KRYLOV_CYCLES)[0]
