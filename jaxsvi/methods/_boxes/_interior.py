"""The sure way: an infeasible interior point method with proximal terms.

S. Mehrotra, SIAM J. Optim. 2 (1992) 575; M. P. Friedlander and D. Orban, Math. Program. Comput.
4 (2012) 71.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..._jax import _trees
from ..._jax._loops import fori_loop
from ._form import BoxForm
from ._kkt import pivoted, pivoted_shift

_TO_BOUNDARY = 0.995
_FIRST_GROWTH = 100.0
_SMALLEST_SCALE = 1e-6


class Interior(NamedTuple):
    """A point, and a slack and a price for each lower (row 0) and upper (row 1) bound."""

    w: Array
    slack: Array
    price: Array
    # The size, as length times force, to which the point may grow before the method restarts.
    room: Array
    # The room that the next start gets, relative to its size.
    growth: Array


def unstarted(w: Array) -> Interior:
    """An iterate with no room, so that `advance` starts afresh from `w`."""
    sides = jnp.zeros((2, w.size), w.dtype)
    return Interior(w, sides, sides, jnp.zeros((), w.dtype), jnp.asarray(_FIRST_GROWTH, w.dtype))


def advance(form: BoxForm, interior: Interior) -> tuple[Interior, Array, Array]:
    """The next iterate, the trial point that it suggests, and where it may be running off to."""
    guess = jnp.where(jnp.isfinite(interior.w), interior.w, 0)
    length, force_size = _sizes(form, guess)
    # Steps stall if the start was much smaller than the solution.
    fits = length * force_size <= interior.room
    fresh = _start(form, guess, length, force_size, interior.growth)
    w, slack, price, room, growth = _trees.where(fits, interior, fresh)

    present, sign, distance = _sides(form, w)
    fixed = form.lower == form.upper
    balance = force_size / length
    shift = pivoted_shift(w.dtype)
    give = slack + shift / balance * price
    stiffness = _both(price / give) + shift * form.by_block(balance, 1 / balance)
    solver = pivoted(form, jnp.where(fixed, jnp.inf, stiffness), balance)
    force = form.force(w)
    gap = _trees.dot(slack, price)
    mean_gap = gap / jnp.maximum(_trees.total(present.astype(gap.dtype)), 1)

    def aim_at(_: Array, carry: tuple) -> tuple:
        """The Newton step towards `slack * price = aim`, and a better aim in its light."""
        aim = carry[0]
        pull = jnp.where(present, (aim - price * distance) / give, 0)
        move = jnp.where(fixed, 0, solver(_both(sign * (price + pull)) - force))
        price_move = pull - price / give * sign * move[None]
        slack_move = jnp.where(present, (aim - slack * price_move) / price - slack, 0)
        decay = jnp.where(present, jnp.maximum(-slack_move / slack, -price_move / price), 0)
        step = _TO_BOUNDARY / jnp.maximum(_trees.magnitude(jnp.maximum(decay, 0)), _TO_BOUNDARY)
        reach = jnp.minimum(step / _TO_BOUNDARY, 1)
        left = _trees.dot(slack + reach * slack_move, price + reach * price_move)
        # The second-order term of a step that is soon blocked would only mislead.
        curve = slack_move * price_move * jnp.where(reach < 0.1, reach, 1)
        aim = jnp.clip(left / gap, 0, 1) ** 3 * mean_gap - curve
        return aim, (move, slack_move, price_move), step

    _, moves, step = fori_loop(0, 2, aim_at, (jnp.zeros_like(slack), (w, slack, price), gap))
    w, slack, price = _trees.add_scaled((w, slack, price), step, moves)
    low, high = price > balance * slack
    trial = jnp.where(low, form.lower, jnp.where(high, form.upper, w))
    # If `w` runs off, one more solve strips it of all that is not along the ray it follows.
    ray = form.by_block(form.open_direction(w), 0)
    escape = form.by_block(ray - solver(form.linear_part(ray)), moves[0])
    return Interior(w, slack, price, room / (1 - step), growth), trial, escape


def _start(form: BoxForm, guess: Array, length: Array, force: Array, growth: Array) -> Interior:
    """A centred iterate, as far inside the bounds as `guess` is large."""
    w = form.project(guess)
    present, _, distance = _sides(form, w)
    slack = jnp.maximum(distance, length)
    price = jnp.where(present, force * (length / slack), 0)
    return Interior(w, slack, price, growth * length * force, growth**3)


def _both(sides: Array) -> Array:
    return sides[0] + sides[1]


def _sides(form: BoxForm, w: Array) -> tuple[Array, Array, Array]:
    """Which bounds need a barrier, their inward direction, and how far inside them `w` is."""
    bounds = jnp.stack([form.lower, form.upper])
    present = jnp.isfinite(bounds) & (form.lower < form.upper)[None]
    sign = jnp.array([[1], [-1]], w.dtype)
    return present, sign, jnp.where(present, sign * (w[None] - bounds), 0)


def _sizes(form: BoxForm, w: Array) -> tuple[Array, Array]:
    """The scale of the variables, and that of the forces on them."""
    both = jnp.stack([form.by_block(form.project(w), form.offset), form.by_block(form.offset, w)])
    length, force = jnp.maximum(_trees.peaks(both, axis=1), _SMALLEST_SCALE)
    return length, force
