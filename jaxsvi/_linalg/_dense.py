"""Dense factorisations and solves that cannot deadlock.

Before version 0.12, jaxlib spreads a large batched LAPACK call over its thread pool and blocks a
thread of that pool meanwhile. As many such calls at once as there are cores wait for each other
for ever. So a batch is cut into pieces that are too small to be spread.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._jax._batches import map_chunks, runs_on_one_cpu

Result = TypeVar("Result")

# jaxlib spreads a call whose members' costs add up to this.
_SMALLEST_SPREAD = 200_000
_FIRST_SAFE_VERSION = (0, 12)
_LARGEST_CONSTANT = 64
# OpenBLAS wakes its threads for a solve with this many entries, and a factor of this order. If
# another core is busy, a small call then waits many times its own length.
_SMALLEST_THREADED, _SMALLEST_THREADED_FACTOR = 1024, 128


def identity(order: int, dtype: Any, lower: bool = False) -> Any:
    """Or else ones strictly below the diagonal. A small one is a constant, and needs no kernel."""
    module = np if order <= _LARGEST_CONSTANT else jnp
    return module.tri(order, k=-1, dtype=dtype) if lower else module.eye(order, dtype=dtype)


def diagonal_matrix(values: Array) -> Array:
    return jnp.where(identity(len(values), bool), values[None, :], 0)


def cholesky(symmetric: Array) -> Array:
    """The lower factor, from the upper triangle; NaN if the matrix is not positive definite."""
    # LAPACK stores by columns, so the transpose saves a copy.
    return unspread(
        lambda matrix: lax.linalg.cholesky(matrix.T, symmetrize_input=False),
        len(symmetric) ** 3 // 3 + len(symmetric) ** 2,
        symmetric,
    )


def cholesky_solver(lower: Array) -> Callable[[Array], Array]:
    """The function that solves with the matrix that has this factor."""

    def solve(rhs: Array) -> Array:
        half = solve_triangular(lower, rhs, lower=True)
        return solve_triangular(lower, half, lower=True, transpose_a=True)

    return solve


def lu(matrix: Array) -> tuple[Array, Array]:
    """The factors in one matrix, and the pivots."""
    return unspread(lambda a: lax.linalg.lu(a)[:2], matrix.size * min(matrix.shape), matrix)


def solve_triangular(triangle: Array, rhs: Array, **options: bool) -> Array:
    """Solve for a vector, or for the columns of a matrix, with `lax.linalg`'s options."""

    def solve(triangle: Array, columns: Array) -> Array:
        return lax.linalg.triangular_solve(triangle, columns, left_side=True, **options)

    columns = rhs if rhs.ndim == 2 else rhs[:, None]
    order, count = columns.shape
    if columns.size < _SMALLEST_THREADED or order >= _SMALLEST_THREADED_FACTOR:
        return unspread(solve, order * rhs.size, triangle, columns).reshape(rhs.shape)
    groups = -(-count // ((_SMALLEST_THREADED - 1) // order))
    parts = jnp.pad(columns.T, ((0, -count % groups), (0, 0))).reshape(groups, -1, order)
    parts = lax.map(lambda part: solve_triangular(triangle, part.T, **options).T, parts)
    return parts.reshape(-1, order)[:count].T


def spectral(function: Callable[..., Result], matrix: Array, *others: Array) -> Result:
    """`function(matrix, *others)`, which costs no more than a singular value decomposition."""
    return unspread(function, 10 * max(matrix.shape) ** 3, matrix, *others)


def unspread(function: Callable[..., Result], cost: int, *arrays: Array) -> Result:
    """`function(*arrays)`, in which no LAPACK call has more than this `cost` by jaxlib's count."""
    if not _can_deadlock():
        return function(*arrays)
    cut = jax.custom_batching.custom_vmap(function)

    @cut.def_vmap
    def batch(size: int, batched: list[bool], *arrays: Array) -> tuple[Result, Any]:
        many = jax.vmap(function, [0 if flag else None for flag in batched])
        length = max((_SMALLEST_SPREAD - 1) // max(cost, 1), 1)
        if not isinstance(size, int):
            result = many(*arrays)
        elif size <= length:
            result = unspread(many, size * cost, *arrays)
        else:

            def piece(*arrays: Array) -> Result:
                return unspread(many, length * cost, *arrays)

            result = map_chunks(piece, arrays, tuple(batched), size, length)
        return result, jax.tree.map(lambda _: True, result)

    # `custom_vmap` has no reverse mode.
    call = jax.custom_jvp(cut)
    call.defjvp(lambda primals, tangents: jax.jvp(function, primals, tangents))
    return call(*map(jnp.asarray, arrays))


def _can_deadlock() -> bool:
    """Slicing a batch that may be sharded would gather it, so that one stays whole."""
    in_shard_map = jax.default_backend() == "cpu" and jax.sharding.get_abstract_mesh().manual_axes
    return jax.__version_info__ < _FIRST_SAFE_VERSION and bool(runs_on_one_cpu() or in_shard_map)
