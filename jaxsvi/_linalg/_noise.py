"""Repeatable vectors with no pattern, to probe a linear map with."""

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, PyTree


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
