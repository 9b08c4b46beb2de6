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

# On CPU each reduction in a program slows every call, even if it never runs: together they would
# take half the time of a small solve.
_LONGEST_FOLDED = 32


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


def total(tree: PyTree) -> Array:
    sums = [_sum(leaf) for leaf in jax.tree.leaves(tree) if leaf.size]
    return functools.reduce(jnp.add, sums) if sums else jnp.asarray(0.0)


def dot(left: PyTree, right: PyTree) -> Array:
    return total(multiply(left, right))


def norm(tree: PyTree) -> Array:
    return jnp.sqrt(dot(tree, tree))


def magnitude(tree: PyTree) -> Array:
    """The max norm, as a scale only: on CPU, the maximum of a large array can skip NaN."""
    largest = [_max(jnp.abs(leaf)) for leaf in jax.tree.leaves(tree) if jnp.size(leaf)]
    return functools.reduce(jnp.maximum, largest) if largest else jnp.asarray(0.0)


def max_norm(tree: PyTree) -> Array:
    """The max norm, which is NaN if an entry is."""
    long = [leaf for leaf in jax.tree.leaves(tree) if jnp.size(leaf) > _LONGEST_FOLDED]
    return jnp.where(has_nan(long), jnp.nan, magnitude(tree)) if long else magnitude(tree)


def has_nan(tree: PyTree) -> Array:
    return jnp.isnan(dot(tree, tree))


def all_finite(tree: PyTree) -> Array:
    def zeros_if_finite(leaf: Array) -> Array:
        leaf = jnp.asarray(leaf)
        return leaf @ (0 * leaf[0]) if leaf.ndim == 2 and leaf.size else leaf - leaf

    # Products and sums compile and run faster than reductions of flags.
    return jnp.isfinite(total(jax.tree.map(zeros_if_finite, tree)))


def peaks(matrix: Array, axis: int) -> Array:
    """The `magnitude` of each column (axis 0) or row (axis 1)."""
    if min(matrix.shape) > 0 and max(matrix.shape) <= _LONGEST_FOLDED:
        return _fold(jnp.maximum, jnp.moveaxis(jnp.abs(matrix), axis, 0))
    return jnp.max(jnp.abs(matrix), axis, initial=0)


def some(flags: Array) -> Array:
    """Whether any flag is set."""
    return _fold(jnp.logical_or, flags.ravel()) if _is_short(flags) else jnp.any(flags)


def _is_short(leaf: ArrayLike) -> bool:
    return 0 < jnp.size(leaf) <= _LONGEST_FOLDED


def _sum(leaf: Array) -> Array:
    return _fold(jnp.add, jnp.ravel(leaf)) if _is_short(leaf) else jnp.sum(leaf)


def _max(leaf: Array) -> Array:
    return _fold(jnp.maximum, jnp.ravel(leaf)) if _is_short(leaf) else jnp.max(leaf)


@functools.partial(jax.jit, static_argnums=0)
def _fold(combine: Callable[[Array, Array], Array], array: Array) -> Array:
    """Reduce the first axis by halves, entry by entry."""
    odd = []
    while half := len(array) // 2:
        odd += [array[-1]] * (len(array) % 2)
        array = combine(array[:half], array[half : 2 * half])
    return functools.reduce(combine, odd, array[0])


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

    def __str__(self) -> str:
        return f"shape {self.structure.unflatten(self.shapes)}"


def flatten(tree: PyTree) -> Array:
    """The leaves end to end, in the order that `Layout.unflatten` undoes."""
    leaves = [jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)]
    return leaves[0] if len(leaves) == 1 else jnp.concatenate(leaves)
