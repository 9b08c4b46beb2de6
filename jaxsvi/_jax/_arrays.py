"""What users hand over, as floating-point arrays of one dtype."""

import numbers
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ._trees import Layout

Tree = TypeVar("Tree")


def as_float(value: Any, name: str) -> Array:
    """`value` as a real array. Integers become weak floats, so they do not decide the dtype."""
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be an array of real numbers, but is a {type(value).__name__}: {error}"
        ) from None
    if jnp.iscomplexobj(array):
        raise TypeError(f"{name} is complex, but must be real.")
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array * 1.0


def as_float_tree(value: Any, name: str) -> PyTree:
    """As `as_float` for each leaf. Nested lists of plain numbers are one array, not a pytree."""

    def is_numbers(node: Any) -> bool:
        return isinstance(node, list | tuple) and all(
            isinstance(entry, numbers.Number) or is_numbers(entry) for entry in node
        )

    return jax.tree.map(lambda leaf: as_float(leaf, name), value, is_leaf=is_numbers)


def common_dtype(tree: PyTree) -> np.dtype:
    """The widest float among the arrays, float32 at least; JAX's default if they leave it open."""
    floats = [leaf for leaf in jax.tree.leaves(tree) if eqx.is_inexact_array(leaf)]
    dtype = jnp.result_type(float, *floats)
    return np.dtype(jnp.promote_types(dtype, jnp.float32))


def cast(tree: Tree, dtype: Any) -> Tree:
    """`tree` with its floating-point arrays in `dtype`."""
    return jax.tree.map(
        lambda leaf: jnp.asarray(leaf, dtype) if eqx.is_inexact_array(leaf) else leaf, tree
    )


def conform(value: PyTree, layout: Layout, name: str, owner: str) -> PyTree:
    """`value` in the layout of `owner`, from that layout, a flat vector or scalars.

    Scalars stay scalars, one for each leaf: fast paths recognise them.
    """
    given = Layout.of(value)
    if given.shapes == ((),):
        return layout.structure.unflatten(jax.tree.leaves(value) * len(layout.shapes))
    if given.structure == layout.structure and all(
        shape in ((), wanted) for shape, wanted in zip(given.shapes, layout.shapes, strict=True)
    ):
        return value
    if given.shapes == ((layout.size,),):
        return layout.unflatten(jax.tree.leaves(value)[0])
    raise ValueError(f"{name} has {given}, but {owner} has {layout}.")


def fill(value: PyTree, layout: Layout, name: str, owner: str) -> PyTree:
    """As `conform`, with scalars spread over their leaf."""
    leaves = jax.tree.leaves(conform(value, layout, name, owner))
    return layout.structure.unflatten(list(map(jnp.broadcast_to, leaves, layout.shapes)))
