"""A guess at the active bounds, by over-relaxed Douglas-Rachford splitting on one factorisation.

The splitting has a variable for each bounded quantity: the entries of `x`, unless it is free, and
those of `rows @ x`.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..._jax import _trees
from ..._jax._arrays import cast
from ..._jax._loops import fori_loop
from ..._linalg._dense import cholesky, solve_triangular
from ..._linalg._lu import solve_once
from ..._linalg._tiny import LONGEST_UNROLLED, batch_last, outer_sum
from ._form import Form
from .kkt._condensed import condense

_RELAXATION = 1.7
_FIRST_PENALTY = 1.7
# The penalties of an equality and of a quantity with no bounds, relative to an inequality's.
_EQUALITY_PENALTY = 35.0
_UNBOUNDED_PENALTY = 1e-3
# The next penalty is this multiple of the duals' norm over the slacks', up to a largest change.
_BALANCE = 2.0
_LARGEST_CHANGE = 100.0
# The proximal term of a free `x`, which float32 must not lose.
_RIDGE = 2e-5


class Guess(NamedTuple):
    """What one round of sweeps leaves for the next."""

    # Its entries lie beyond the bounds that seem to be active.
    trial: Array
    x_dual: Array
    penalty: Array

    @classmethod
    def at(cls, form: Form, w: Array) -> "Guess":
        x_dual = jnp.zeros(0 if form.free else len(form.matrix), w.dtype)
        return cls(w, x_dual, jnp.asarray(_FIRST_PENALTY, w.dtype))


class _Boxes(NamedTuple):
    """A quantity is `-slack * y - shift`; `y` is `slope * v + intercept` within its bounds."""

    penalty: Array
    slack: Array
    shift: Array
    slope: Array
    intercept: Array
    lower: Array
    upper: Array

    def resolvent(self, v: Array) -> Array:
        """The quantities that the boxes allow, nearest to `v`."""
        y = jnp.clip(self.slope * v + self.intercept, self.lower, self.upper)
        return -self.slack * y - self.shift

    def reflection(self, v: Array) -> Array:
        """That of `v` in the boxes, times the penalty."""
        return self.penalty * (2 * self.resolvent(v) - v)


def improve(form: Form, guess: Guess, sweeps: int) -> Guess:
    """The guess after one more round."""
    dtype = guess.trial.dtype
    # A guess needs few digits, and half the bytes make it twice as fast.
    form, guess = cast((form, guess), jnp.float32)
    start, count = form.clip(guess.trial), guess.x_dual.size
    x, y, lam = form.split(start)
    q, y_offset, row_offset = form.split(form.offset)

    def joined(x_part: Array | float, row_part: Array) -> Array:
        return jnp.concatenate([jnp.full(count, x_part, x.dtype), row_part])

    # An entry of `x` is treated as a row of the identity, whose `y` is that entry itself.
    slack, shift = joined(-1, form.slack), joined(0, row_offset)
    bounded = slice(x.size - count, x.size + y.size)
    lower, upper = form.lower[bounded], form.upper[bounded]
    penalty = guess.penalty * _relative_penalty(lower, upper)
    inverse = 1 / (joined(0, form.weights) + penalty * slack**2)
    slope = -inverse * penalty * slack
    intercept = slope * shift - inverse * joined(0, y_offset)
    boxes = _Boxes(penalty, slack, shift, slope, intercept, lower, upper)

    x_penalty = jnp.full_like(x, _RIDGE * jnp.maximum(guess.penalty, 1)) if form.free else penalty
    block = condense(form.matrix, form.rows, x_penalty[: x.size], penalty[count:])
    x_step = _x_step(form, block, count, q, sweeps)
    v = -slack * start[bounded] - shift - joined(guess.x_dual, lam) / penalty
    v = x_step.sweep(boxes, v)

    dual, trial = penalty * (boxes.resolvent(v) - v), slope * v + intercept
    whole = jnp.concatenate([x_step.x(boxes.reflection(v))[count:], trial, dual[count:]])
    return cast(Guess(whole, dual[:count], _rebalanced(guess.penalty, boxes, trial, dual)), dtype)


def _rebalanced(penalty: Array, boxes: _Boxes, trial: Array, dual: Array) -> Array:
    """The penalty at which the inequalities' duals and slacks weigh alike."""
    room = jnp.maximum(jnp.minimum(trial - boxes.lower, boxes.upper - trial), 0)
    is_inequality = (boxes.lower < boxes.upper) & (room < jnp.inf)
    # A bound that is far away would drown the others.
    room = jnp.abs(boxes.slack) * jnp.minimum(room, 1 + jnp.abs(trial))
    duals, slacks = (_trees.norm(jnp.where(is_inequality, part, 0)) for part in (dual, room))
    change = jnp.clip(_BALANCE * duals / (slacks * penalty), 1 / _LARGEST_CHANGE, _LARGEST_CHANGE)
    return penalty * jnp.where(change > 0, change, 1)


class _XStep(NamedTuple):
    """The `x` that a reflection leads to, and the sweeps that use it."""

    x: Callable[[Array], Array]
    sweep: Callable[[_Boxes, Array], Array]


def _sweep(count: int, quantities: Callable[[Array], Array], boxes: _Boxes, v: Array) -> Array:
    """`quantities` gives those that a reflection leads to."""

    # Carried round the loop, the reflection is stored, and not computed again for each use.
    def once(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        v, reflection = carry
        v += _RELAXATION * (quantities(reflection) - (reflection / boxes.penalty + v) / 2)
        return v, boxes.reflection(v)

    return fori_loop(0, count, once, (v, boxes.reflection(v)))[0]


def _sweep_tiny(count: int, gains: Array, rest: Array, boxes: _Boxes, v: Array) -> Array:
    @batch_last
    def run(table: Array) -> Array:
        gains, (rest, v, *boxes) = jnp.split(table, [table.shape[1]])
        return _sweep(
            count, lambda r: sum(map(jnp.multiply, gains, r[:, None]), rest), _Boxes(*boxes), v
        )

    return run(jnp.vstack([gains, rest, v, *boxes]))


def _x_step(form: Form, block: Array, bounded: int, q: Array, sweeps: int) -> _XStep:
    """Solve `block @ x = r @ rows - q`, the first `bounded` rows being those of the identity."""
    sides = jnp.concatenate([jnp.eye(bounded, len(q), dtype=q.dtype), form.rows, -q[None]])
    if form.symmetric:
        lower = cholesky(block)
        left = right = solve_triangular(lower, sides.T, lower=True).T

        def x(r: Array) -> Array:
            return solve_triangular(lower, jnp.append(r, 1) @ right, lower=True, transpose_a=True)
    else:
        left, right = sides, solve_once(block.T, sides)

        def x(r: Array) -> Array:
            return jnp.append(r, 1) @ right

    # One product a sweep is quicker than two, unless its matrix is much the larger.
    is_short = 1 < len(sides) <= LONGEST_UNROLLED + 1
    if len(sides) > 3 * len(q) and not is_short:
        return _XStep(
            x, partial(_sweep, sweeps, lambda r: (left @ (jnp.append(r, 1) @ right))[:-1])
        )
    if form.symmetric:
        gains = outer_sum(right.T, right.T)
    else:
        gains = jnp.concatenate([right[:, :bounded], right @ form.rows.T], axis=1)
    gains, rest = gains[:-1, : len(sides) - 1], gains[-1, : len(sides) - 1]
    if is_short:
        return _XStep(x, partial(_sweep_tiny, sweeps, gains, rest))
    if form.symmetric:
        return _XStep(x, partial(_sweep, sweeps, lambda r: gains @ r + rest))
    return _XStep(x, partial(_sweep, sweeps, lambda r: r @ gains + rest))


def _relative_penalty(lower: Array, upper: Array) -> Array:
    penalty = jnp.where(lower == upper, _EQUALITY_PENALTY, jnp.ones_like(lower))
    return jnp.where(jnp.isfinite(lower) | jnp.isfinite(upper), penalty, _UNBOUNDED_PENALTY)
