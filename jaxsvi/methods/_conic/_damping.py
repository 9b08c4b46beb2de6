"""What the interior point method must mind where its form is only a callable's linearisation."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array

from ..._jax import _trees
from ..._jax._loops import while_loop
from ._embedding import Direction
from ._form import Form
from .kkt import Solver

# A step is halved until the nonlinear terms would correct it by less than this fraction.
_LARGEST_CORRECTION, _MOST_HALVINGS = 0.5, 30
_ROUNDINGS = 100


def is_monotone_along(form: Form, move: Array) -> Array:
    x = form.split(move)[0]
    terms, eps = x * (form.matrix @ x), jnp.finfo(x.dtype).eps
    # Along a null vector the terms are themselves rounding errors.
    return ~(_trees.total(terms + eps**0.5 * jnp.abs(terms) + _ROUNDINGS * eps * x**2) < 0)


def damped(
    nonlinear_part: Callable[[Array], Array],
    solver: Solver,
    w: Array,
    direction: Direction,
    length: Array,
    counts: Array,
) -> Array:
    """The length that passes Deuflhard's natural monotonicity test."""
    rounding, shortest = jnp.finfo(w.dtype).eps ** 0.5 * _trees.norm(w), 0.5**_MOST_HALVINGS

    def halve(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        move = direction.at(carry[0] / 2).w
        correction = solver(nonlinear_part(w + move))
        allowed = _LARGEST_CORRECTION * _trees.norm(move) + rounding
        return carry[0] / 2, ~(_trees.norm(correction) <= allowed) & (carry[0] > shortest)

    return while_loop(lambda carry: carry[1], halve, (2 * length, counts))[0]
