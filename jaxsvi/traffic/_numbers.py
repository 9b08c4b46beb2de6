"""Arrays that stay in NumPy unless they are traced."""

from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np


def as_numbers(value: Any, name: str) -> Any:
    """`value` in floats: in NumPy if it can be, so that nothing is compiled or rounded."""
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))
    try:
        array = jnp.asarray(value) if traced else np.asarray(value)
        if array.dtype.kind not in "biufV":
            raise TypeError(f"its type is {array.dtype}")
        return array.astype(float)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be an array of real numbers, but is a {type(value).__name__}: {error}"
        ) from None


def array_module(*arrays: Any) -> Any:
    """NumPy, which compiles nothing, unless one of these is JAX's."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np
