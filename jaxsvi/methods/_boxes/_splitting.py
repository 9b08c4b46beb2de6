"""A guess at the active bounds, by over-relaxed Douglas-Rachford splitting on one factorisation."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._jax._arrays import cast
from ..._jax._loops import fori_loop
from ..._linalg._lu import solve_once
from ..._linalg._tiny import batch_last, is_tiny, product
from ._form import BoxForm
from ._kkt import cholesky, condense

_SWEEPS = 50
_RELAXATION = 1.7
_PENALTY = 0.85
_EQUALITY_PENALTY = 30.0
_UNBOUNDED_PENALTY = 1e-3
_RIDGE = 2e-5


class _Boxes(NamedTuple):
    """A quantity is `-link * y - shift`; `y` is `slope * v + intercept` within its bounds."""

    penalty: Array
    link: Array
    shift: Array
    slope: Array
    intercept: Array
    lower: Array
    upper: Array

    def resolve(self, v: Array) -> Array:
        """The quantities that the boxes allow, nearest to `v`."""
        y = jnp.clip(self.slope * v + self.intercept, self.lower, self.upper)
        return -self.link * y - self.shift

    def pull(self, v: Array) -> Array:
        return self.penalty * (2 * self.resolve(v) - v)


def guess(form: BoxForm, start: Array) -> Array:
    """A trial point, whose entries lie beyond the bounds that seem to be active.

    The iterate `v` has an entry for each bounded quantity: those of `x`, unless it is free, and
    those of `rows @ x`.
    """
    dtype = start.dtype
    # A guess needs few digits, and half the bytes make it twice as fast.
    form, start = cast((form, start), jnp.float32)
    x, y, lam = form.split(start)
    q, y_offset, row_offset = form.split(form.offset)
    ones = jnp.ones(0 if form.free else x.size, x.dtype)

    def joined(x_part: Array | float, row_part: Array) -> Array:
        return jnp.concatenate([x_part * ones, row_part])

    # An entry of `x` is treated as a row of the identity, whose `y` is that entry itself.
    link, shift = joined(-1, form.link), joined(0, row_offset)
    bounded = slice(x.size - ones.size, x.size + y.size)
    lower, upper = form.lower[bounded], form.upper[bounded]
    penalty = _penalty(lower, upper) / joined(1, jnp.maximum(jnp.sum(form.rows**2, axis=1), 1))
    compliance = 1 / (joined(0, form.weights) + penalty * link**2)
    slope = -compliance * penalty * link
    intercept = slope * shift - compliance * joined(0, y_offset)

    boxes = _Boxes(penalty, link, shift, slope, intercept, lower, upper)

    x_penalty, row_penalty = jnp.split(penalty, [ones.size])
    block = condense(form, jnp.full_like(x, _RIDGE) if form.free else x_penalty, row_penalty)
    response = _response(form, block, ones.size, q)

    v = response.sweep(boxes, -link * start[bounded] - shift - joined(0, lam) / penalty)
    free_x = response.x(boxes.pull(v))[ones.size :]
    lam = (penalty * (boxes.resolve(v) - v))[ones.size :]
    return jnp.concatenate([free_x, slope * v + intercept, lam], dtype=dtype)


class _Response(NamedTuple):
    """The `x` that a pull on each bounded quantity leads to, and the sweeps that use it."""

    x: Callable[[Array], Array]
    sweep: Callable[[_Boxes, Array], Array]


def _sweep(quantities: Callable[[Array], Array], boxes: _Boxes, v: Array) -> Array:
    """`quantities` gives those that a pull leads to."""

    # Carried round the loop, the pull is stored, and not computed again for each use.
    def once(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        v, pull = carry
        v += _RELAXATION * (quantities(pull) - (pull / boxes.penalty + v) / 2)
        return v, boxes.pull(v)

    return fori_loop(0, _SWEEPS, once, (v, boxes.pull(v)))[0]


@batch_last
def _sweep_tiny(gains: Array, rest: Array, boxes: _Boxes, v: Array) -> Array:
    return _sweep(lambda pull: sum(map(jnp.multiply, gains, pull[:, None]), rest), boxes, v)


def _response(form: BoxForm, block: Array, bounded: int, q: Array) -> _Response:
    """Solve `block @ x = pull @ rows - q`, the first `bounded` rows being those of the identity."""
    sides = jnp.concatenate([jnp.eye(bounded, len(q), dtype=q.dtype), form.rows, -q[None]])
    # One product a sweep is quicker than two, unless its matrix is much the larger.
    square = len(sides) <= 3 * len(q)
    if form.symmetric:
        lower = cholesky(block).T
        right = lax.linalg.triangular_solve(lower, sides.T, left_side=True, lower=True).T
        left = right

        def x(pull: Array) -> Array:
            half = (jnp.append(pull, 1) @ right)[:, None]
            return lax.linalg.triangular_solve(
                lower, half, left_side=True, lower=True, transpose_a=True
            )[:, 0]
    else:
        left, right = sides, solve_once(block.T, sides)

        def x(pull: Array) -> Array:
            return jnp.append(pull, 1) @ right

    if not square:
        return _Response(
            x, partial(_sweep, lambda pull: (left @ (jnp.append(pull, 1) @ right))[:-1])
        )
    if form.symmetric:
        gains = product(right, right.T)
    else:
        gains = jnp.concatenate([right[:, :bounded], product(right, form.rows.T)], axis=1)
    count = len(sides) - 1
    gains, rest = gains[:count, :count], gains[count, :count]
    if is_tiny(gains):
        return _Response(x, partial(_sweep_tiny, gains, rest))
    if form.symmetric:
        return _Response(x, partial(_sweep, lambda pull: gains @ pull + rest))
    return _Response(x, partial(_sweep, lambda pull: pull @ gains + rest))


def _penalty(lower: Array, upper: Array) -> Array:
    penalty = jnp.where(lower == upper, _EQUALITY_PENALTY, jnp.full_like(lower, _PENALTY))
    return jnp.where(jnp.isfinite(lower) | jnp.isfinite(upper), penalty, _UNBOUNDED_PENALTY)
