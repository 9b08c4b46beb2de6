"""Pytrees of arrays as vectors."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree

Tree = TypeVar("Tree")

# Up to this many entries, leaves are joined into one array, which makes for fewer kernels. Larger
# ones may be sharded, and joining would gather them.
_LARGEST_JOINED = 1024
# XLA splits a reduction over a longer axis into three kernels.
_LONGEST_FUSED = 32


def add(left: Tree, right: Tree) -> Tree:
    return jax.tree.map(jnp.add, left, right)


def subtract(left: Tree, right: Tree) -> Tree:
    return jax.tree.map(jnp.subtract, left, right)


def multiply(left: Tree, right: Tree) -> Tree:
    return jax.tree.map(jnp.multiply, left, right)


def scale(factor: ArrayLike, tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: factor * leaf, tree)


def add_scaled(tree: Tree, factor: ArrayLike, direction: Tree) -> Tree:
    """`tree + factor * direction`."""
    return jax.tree.map(lambda leaf, move: leaf + factor * move, tree, direction)


def where(flag: ArrayLike, chosen: Tree, otherwise: Tree) -> Tree:
    return jax.tree.map(lambda one, other: jnp.where(flag, one, other), chosen, otherwise)


def frozen_unless(flag: ArrayLike, tree: Tree) -> Tree:
    """`tree`, with a derivative of exactly zero unless `flag`, even where NaN flows back to it."""
    return where(flag, tree, lax.stop_gradient(tree))


def zeros_like(tree: Tree) -> Tree:
    return jax.tree.map(jnp.zeros_like, tree)


def maximum(*trees: Tree) -> Tree:
    """The largest absolute value among the trees, entry by entry."""
    return jax.tree.map(lambda *leaves: functools.reduce(jnp.maximum, map(jnp.abs, leaves)), *trees)


def divide(left: Tree, right: Tree) -> Tree:
    return jax.tree.map(jnp.divide, left, right)


def unstack(pairs: PyTree) -> tuple[PyTree, PyTree]:
    """Two trees, from one whose leaves have a leading axis of two."""
    return jax.tree.map(lambda pair: pair[0], pairs), jax.tree.map(lambda pair: pair[1], pairs)


def unzip(kind: Any, tree: PyTree) -> list[PyTree]:
    """From a tree whose leaves are named tuples of this `kind`, a tree for each of their fields."""
    nodes, structure = jax.tree.flatten(tree, is_leaf=lambda node: isinstance(node, kind))
    return [structure.unflatten(parts) for parts in zip(*nodes, strict=True)]


def total(tree: PyTree) -> Array:
    return _reduce(jnp.sum, jnp.add, tree)


def dot(left: PyTree, right: PyTree) -> Array:
    return total(multiply(left, right))


def dots(*pairs: tuple[PyTree, PyTree]) -> Array:
    """The `dot` of each pair, in one reduction."""
    products = (multiply(*pair) for pair in pairs)
    return jax.vmap(total)(jax.tree.map(lambda *leaves: jnp.stack(leaves), *products))


def norm(tree: PyTree) -> Array:
    return jnp.sqrt(dot(tree, tree))


def magnitude(tree: PyTree) -> Array:
    """The max norm, as a scale only: on CPU, the maximum of a large array can skip NaN."""
    return _reduce(jnp.max, jnp.maximum, jax.tree.map(jnp.abs, tree))


def max_norm(tree: PyTree) -> Array:
    """The max norm, which is infinite if an entry is NaN."""
    return magnitude(jax.tree.map(lambda leaf: jnp.where(jnp.isnan(leaf), jnp.inf, leaf), tree))


def all_finite(tree: PyTree) -> Array:
    def zeros_if_finite(leaf: Array) -> Array:
        leaf = jnp.asarray(leaf)
        is_large_matrix = leaf.ndim == 2 and leaf.size > _LARGEST_JOINED
        return leaf @ (0 * leaf[0]) if is_large_matrix else leaf - leaf

    # Products and sums compile and run faster than reductions of flags.
    return jnp.isfinite(total(jax.tree.map(zeros_if_finite, tree)))


def _reduce(
    over_leaf: Callable[[Array], Array], combine: Callable[[Array, Array], Array], tree: PyTree
) -> Array:
    parts = [over_leaf(_folded(leaf)) for leaf in jax.tree.leaves(tree) if jnp.size(leaf)]
    return functools.reduce(combine, parts) if parts else jnp.asarray(0.0)


def _folded(leaf: Array) -> Array:
    """A small array with no long axis, padded with zeros."""
    *others, length = np.shape(leaf) or (1,)
    if not _LONGEST_FUSED < length <= _LARGEST_JOINED or max(others, default=0) > _LONGEST_FUSED:
        return leaf
    rows = -(-length // _LONGEST_FUSED)
    folded = jnp.pad(leaf, [(0, 0)] * len(others) + [(0, -length % rows)]).reshape(
        *others, rows, -1
    )
    # Without the mask, XLA would unfold it again.
    row, column = (lax.broadcasted_iota(jnp.int32, folded.shape, folded.ndim - i) for i in (2, 1))
    return jnp.where(row * folded.shape[-1] + column < length, folded, 0)


def count(flags: Array) -> Array:
    return total(flags.astype(jnp.float32))


def size(tree: PyTree) -> int:
    return Layout.of(tree).size


@dataclasses.dataclass(frozen=True)
class Layout:
    """The structure and shapes of a pytree, and the way between it and one flat vector."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, tree: PyTree) -> "Layout":
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(tuple(np.shape(leaf)) for leaf in leaves))

    @classmethod
    def vector(cls, length: int) -> "Layout":
        return cls(jax.tree.structure(0), ((length,),))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def zeros(self, dtype: Any) -> PyTree:
        return self.structure.unflatten([jnp.zeros(shape, dtype) for shape in self.shapes])

    def unflatten(self, vector: Array) -> PyTree:
        ends = itertools.accumulate(map(math.prod, self.shapes), initial=0)
        pieces = [
            vector[start:stop].reshape(shape)
            for (start, stop), shape in zip(itertools.pairwise(ends), self.shapes, strict=True)
        ]
        return self.structure.unflatten(pieces)

    def reshape(self, tree: PyTree) -> PyTree:
        """The entries of `tree`, in this layout."""
        return tree if Layout.of(tree) == self else self.unflatten(flatten(tree))

    def spread(self, *values: Any) -> PyTree:
        """What `join` gives for a tree with one of `values` all over each leaf."""
        if self.size > _LARGEST_JOINED:
            # NumPy's scalars, since `~` makes an integer of a Python bool.
            return self.structure.unflatten(np.asarray(values))
        return np.repeat(values, list(map(math.prod, self.shapes)))

    def join(self, tree: PyTree) -> PyTree:
        """`tree` as one flat array if it is small, and otherwise as it is."""
        return flatten(tree) if self.size <= _LARGEST_JOINED else tree

    def part(self, joined: PyTree) -> PyTree:
        """The inverse of `join`."""
        return self.unflatten(joined) if self.size <= _LARGEST_JOINED else joined

    def __str__(self) -> str:
        return f"shape {self.structure.unflatten(self.shapes)}"


def flatten(tree: PyTree) -> Array:
    """The leaves end to end, in the order that `Layout.unflatten` undoes."""
    leaves = [jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)]
    leaves = [leaf for leaf in leaves if leaf.size] or leaves
    return leaves[0] if len(leaves) == 1 else jnp.concatenate(leaves)
