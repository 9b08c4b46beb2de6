"""Fixed-point sweeps on the normal map with Anderson acceleration, while they gain digits quickly.

The first run needs only the operator. The second is Douglas-Rachford splitting on one inverse.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..._jax import _trees
from ..._jax._loops import when, while_loop
from ..._linalg._anderson import Anderson
from ..._problem._residual import Tolerance
from .._method import Shortcut
from ._shortcut_flat import Flat
from ._shortcut_splitting import Splitting

# Progress is judged after each round of this many sweeps.
_ROUND = 12
# An inverse costs about one sweep for this many unknowns.
_UNKNOWNS_PER_SWEEP = 4
# Small, since only a badly conditioned problem needs the inverse.
_PENALTY = 0.1
# Until the sweeps stall, aim this far below the tolerance: the error in x is a multiple of it.
_SURPLUS = 1e-2


class _Scheme(NamedTuple):
    """`move(z, w, force)` is the step from `z`, which is in `unit`s and projects to `w`."""

    unit: Array
    move: Callable[[Array, Array, Array], Array]
    memory: int
    # The run goes on while the end seems within this many more sweeps.
    budget: int


class _Run(NamedTuple):
    w: Array
    # The largest force that each entry has felt, which shows the size of its terms.
    felt: Array
    converged: Array
    steps: Array


class _Sweep(NamedTuple):
    run: _Run
    z: Array
    anderson: Anderson
    checkpoint: Array
    proceed: Array


def sweeps(flat: Flat, w: Array, tolerance: Tolerance, limit: Array) -> Shortcut:
    """Each run counts as one step."""

    def with_inverse(run: _Run) -> _Run:
        matrix = flat.matrix(run.w)

        def split(run: _Run) -> _Run:
            splitting = Splitting.of(matrix, _PENALTY)
            scheme = _Scheme(splitting.unit, splitting.move, memory=24, budget=300)
            return _run(flat, scheme, run, tolerance, True)

        return when(jnp.all(jnp.diagonal(matrix) > 0), split, run)

    force = flat.force(w)
    slopes = _secant(flat, w, force)
    length, budget = 1 / _trees.norm(slopes), len(w) // _UNKNOWNS_PER_SWEEP
    plain = _Scheme(jnp.ones_like(w), lambda z, w, force: w - z - length * force, 10, budget)
    felt = jnp.abs(force) + jnp.abs(slopes) * _trees.norm(w)
    run = _Run(w, felt, jnp.asarray(False), jnp.int32(0))
    run = _run(flat, plain, run, tolerance, limit > 0)
    run = when(~run.converged & (limit > 1), with_inverse, run)
    return Shortcut(flat.unpack(run.w), run.steps, run.converged)


def _secant(flat: Flat, w: Array, force: Array) -> Array:
    """The change in the force for a move of unit length against the residual."""
    direction = flat.residual(w, force)
    probe = flat.project(w - direction / _trees.norm(direction) * (1 + _trees.norm(w)) / 100)
    return (flat.force(probe) - force) / _trees.norm(probe - w)


def _run(flat: Flat, scheme: _Scheme, start: _Run, tolerance: Tolerance, wanted: ArrayLike) -> _Run:
    unit, budget = scheme.unit, scheme.budget
    # A purely absolute tolerance is taken at its word.
    aim = jnp.where(tolerance.rtol > 0, _SURPLUS, 1)

    def advance(last: _Sweep) -> _Sweep:
        w, count = flat.project(last.z * unit), last.anderson.filled
        force = flat.force(w)
        felt = jnp.fmax(last.run.felt, jnp.abs(force))
        excess = _trees.max_norm(flat.residual(w, force) / _goal(force, felt, tolerance))
        move = scheme.move(last.z, w, force)
        z, anderson = last.anderson.extrapolate(last.z, move)
        error, due = _trees.norm(move), count % _ROUND == 0
        needed = jnp.where(excess > 1, excess ** (_ROUND / budget), 2)
        hopeful = ~due | (last.checkpoint > needed * error)
        proceed = (excess > aim) & hopeful & (count < 2 * budget)
        run = last.run._replace(w=w, felt=felt, converged=excess <= 1)
        return _Sweep(run, z, anderson, jnp.where(due, error, last.checkpoint), proceed)

    run, unjudged = start._replace(steps=start.steps + 1), jnp.full((), jnp.inf, unit.dtype)
    anderson = Anderson.empty(scheme.memory, unit)
    first = _Sweep(run, start.w / unit, anderson, unjudged, jnp.asarray(wanted))
    return while_loop(lambda last: last.proceed, advance, first).run


def _goal(force: Array, felt: Array, tolerance: Tolerance) -> Array:
    """The residual to reach in each entry. One with small terms must not hide below `atol`."""
    (atol, rtol), numbers = tolerance, jnp.finfo(force.dtype)
    rounding = jnp.minimum(rtol, 8 * numbers.eps) * _trees.magnitude(felt)
    allowed = atol + jnp.maximum(rtol * _trees.magnitude(force), rounding)
    share = jnp.clip(300 * jnp.maximum(atol, rtol), 8000 * numbers.eps, 1e-3)
    return jnp.maximum(jnp.minimum(allowed, share * felt), numbers.tiny)
