"""Preconditioned conjugate gradients."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._jax import _trees
from .._jax._loops import while_loop

Vector = TypeVar("Vector")


class _State(NamedTuple):
    solution: Any
    residual: Any
    direction: Any
    energy: Array
    steps: Array


def conjugate_gradient(
    apply: Callable[[Vector], Vector],
    rhs: Vector,
    rtol: ArrayLike,
    max_steps: ArrayLike,
    precondition: Callable[[Vector], Vector] = lambda residual: residual,
    atol: ArrayLike = 0.0,
) -> tuple[Vector, Array]:
    """Solve `apply(u) = rhs` for a semidefinite `apply`; also say whether that converged.

    Newton's inner solves are cut short on purpose, and a derivative's may be singular. Lineax
    counts either as a failure, and traces `apply` several times where this traces it once.
    """
    target = jnp.maximum(rtol * _trees.norm(rhs), atol)

    def unfinished(state: _State) -> Array:
        return (_trees.norm(state.residual) > target) & (state.steps < max_steps)

    def advance(state: _State) -> _State:
        search = precondition(state.residual)
        energy = _trees.dot(state.residual, search)
        direction = _trees.add_scaled(search, energy / state.energy, state.direction)
        image = apply(direction)
        curvature = _trees.dot(direction, image)
        # With no curvature left, the rest of the residual is out of reach.
        length = jnp.where(curvature > 0, energy / curvature, 0)
        return _State(
            _trees.add_scaled(state.solution, length, direction),
            _trees.add_scaled(state.residual, -length, image),
            direction,
            energy,
            jnp.where(curvature > 0, state.steps + 1, jnp.asarray(max_steps, jnp.int32)),
        )

    origin = _trees.zeros_like(rhs)
    start = _State(origin, rhs, origin, jnp.ones_like(target), jnp.int32(0))
    end = while_loop(unfinished, advance, start)
    return end.solution, _trees.norm(end.residual) <= target
