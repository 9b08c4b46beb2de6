"""Gram matrices. XLA has no product for a symmetric result, so large ones go block by block."""

import itertools

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

# Lower blocks make slower products, and more of them take longer to compile.
_LOWEST_BLOCK = 140
_MOST_BLOCKS = 4


def gram(*factors: Array, upper_only: bool = False) -> Array:
    """The sum of each `factor @ factor.T`. If `upper_only`, the lower triangle may be wrong."""
    n = len(factors[0])
    count = min(n // _LOWEST_BLOCK, _MOST_BLOCKS)
    if count < 2:
        return sum((factor @ factor.T for factor in factors[1:]), factors[0] @ factors[0].T)
    # Multiples of 8 fill whole vector registers.
    starts = [8 * round(n * index / count / 8) for index in range(count)]
    panels = [
        (start, jnp.concatenate([factor[start:stop] for factor in factors], axis=1))
        for start, stop in itertools.pairwise([*starts, n])
    ]
    result = jnp.zeros((n, n), factors[0].dtype)
    for (row, left), (column, right) in itertools.combinations_with_replacement(panels, 2):
        block = left @ right.T
        result = lax.dynamic_update_slice(result, block, (row, column))
        if row != column and not upper_only:
            result = lax.dynamic_update_slice(result, block.T, (column, row))
    return result
