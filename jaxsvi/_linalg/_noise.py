"""Repeatable vectors with no pattern, to probe a linear map with."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from .._jax import _trees
from .._jax._loops import fori_loop, per_device

_PROBES = 8
# Past this size the probes take turns, to save memory.
_LARGEST_BATCHED = 20_000


def noise(like: PyTree, seed: ArrayLike) -> PyTree:
    """Entries of random sign, kept away from zero, with a mean square of one.

    A hash of the index compiles and runs several times faster than `jax.random`.
    """
    leaves, structure = jax.tree.flatten(like)
    parts = []
    for index, leaf in enumerate(leaves):
        stream = jnp.asarray(seed, jnp.uint32) * len(leaves) + index + 1
        bits = jnp.arange(leaf.size, dtype=jnp.uint32) + stream * jnp.uint32(0x9E3779B9)
        for multiplier in (0x85EBCA6B, 0xC2B2AE35):
            bits = (bits ^ (bits >> 15)) * jnp.uint32(multiplier)
        uniform = bits.reshape(leaf.shape).astype(leaf.dtype) / 2.0**32 - 0.5
        parts.append(jnp.where(uniform < 0, uniform - 0.74, uniform + 0.74))
    return structure.unflatten(parts)


def squared_rows(linear: Callable[[PyTree], PyTree], weights: PyTree) -> PyTree:
    """For each row of a linear map, an estimate of `sum(weights * row**2)`."""
    scale = jax.tree.map(jnp.sqrt, weights)

    def squared_image(seed: Array) -> PyTree:
        return jax.tree.map(
            jnp.square, linear(per_device(_trees.multiply(scale, noise(scale, seed))))
        )

    def add_probe(seed: Array, total: PyTree) -> PyTree:
        return _trees.add(total, squared_image(seed))

    if _trees.size(weights) <= _LARGEST_BATCHED:
        squares = jax.vmap(squared_image)(jnp.arange(_PROBES, dtype=jnp.uint32))
        return jax.tree.map(lambda leaf: jnp.mean(leaf, axis=0), squares)
    nothing = _trees.zeros_like(jax.eval_shape(squared_image, jnp.uint32(0)))
    total = fori_loop(jnp.uint32(0), jnp.uint32(_PROBES), add_probe, nothing)
    return _trees.scale(1 / _PROBES, total)
