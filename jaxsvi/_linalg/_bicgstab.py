"""BiCGstab(2), of Sleijpen and Fokkema (1993).

Games and constraints put eigenvalues near the imaginary axis, where the BiCGstab(1) of JAX and
Lineax diverges and their restarted GMRES stalls. This needs a dozen vectors, however long it runs.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._jax import _trees
from .._jax._loops import while_loop
from .._jax._trees import add_scaled, dot
from ._noise import noise

Vector = TypeVar("Vector")


class _State(NamedTuple):
    solution: Any
    residual: Any
    direction: Any
    rho: Array
    alpha: Array
    error: Array
    best: Any
    best_error: Array
    cycles: Array


def bicgstab(
    apply: Callable[[Vector], Vector], rhs: Vector, target: ArrayLike, max_cycles: ArrayLike
) -> tuple[Vector, Array]:
    """The best solution of `apply(u) = rhs` met on the way to a residual of norm `target`.

    Also that residual's norm, as the recurrence has it. A cycle takes four products.
    """
    size = _trees.norm(rhs)
    rhs = _trees.scale(_ratio(1, size), rhs)

    def unfinished(state: _State) -> Array:
        return (state.error * size > target) & (state.error < jnp.inf) & (state.cycles < max_cycles)

    def cycle(state: _State) -> _State:
        solution, residuals, directions = state.solution, [state.residual], [state.direction]
        rho, alpha = state.rho, state.alpha
        for _ in range(2):
            previous, rho = rho, dot(shadow, residuals[-1])
            beta = alpha * _ratio(rho, previous)
            directions = [
                add_scaled(r, -beta, u) for r, u in zip(residuals, directions, strict=True)
            ]
            directions.append(apply(directions[-1]))
            alpha = _ratio(rho, dot(shadow, directions[-1]))
            solution = add_scaled(solution, alpha, directions[0])
            residuals = [
                add_scaled(r, -alpha, u) for r, u in zip(residuals, directions[1:], strict=True)
            ]
            residuals.append(apply(residuals[-1]))
        first, second = _least_squares(*residuals)
        solution = add_scaled(add_scaled(solution, first, residuals[0]), second, residuals[1])
        residual, direction = (
            add_scaled(add_scaled(vectors[0], -first, vectors[1]), -second, vectors[2])
            for vectors in (residuals, directions)
        )
        error = _trees.norm(residual)
        # The first cycle always counts, so that a NaN in the matrix shows in the answer.
        better = (error < state.best_error) | (state.cycles == 0)
        best, best_error = _trees.where(better, (solution, error), (state.best, state.best_error))
        return _State(
            solution,
            residual,
            direction,
            -second * rho,
            alpha,
            error,
            best,
            best_error,
            state.cycles + 1,
        )

    # Against the residual itself, a skew-symmetric matrix would break down at once.
    shadow = add_scaled(rhs, _trees.size(rhs) ** -0.5, noise(rhs, 0))
    origin, one = _trees.zeros_like(rhs), jnp.ones_like(size)
    start = _State(origin, rhs, origin, one, 0 * one, one, origin, one, jnp.int32(0))
    end = while_loop(unfinished, cycle, start)
    return _trees.scale(size, end.best), size * end.best_error


def _least_squares(vector: Vector, one: Vector, other: Vector) -> tuple[Array, Array]:
    """The combination of `one` and `other` that is nearest to `vector`."""
    square, overlap = dot(one, one), dot(one, other)
    slope = _ratio(overlap, square)
    across = add_scaled(other, -slope, one)
    second = _ratio(dot(vector, across), dot(across, across))
    return _ratio(dot(vector, one), square) - slope * second, second


def _ratio(numerator: ArrayLike, denominator: Array) -> Array:
    """Zero in place of a division by zero, which comes when a cycle converges half way."""
    return jnp.where(denominator == 0, 0, numerator / denominator)
