"""Cartesian products."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from ._box import Reals
from ._set import AbstractSet, in_turn


def _is_set(node: Any) -> bool:
    return isinstance(node, AbstractSet)


class Product(AbstractSet):
    """The product of a pytree of sets and penalties. Its points are pytrees of the same structure.

    >>> from jaxsvi.sets import Orthant, Reals
    >>> both = Product({"free": Reals(1), "signed": Orthant(1)})
    >>> point = both.project({"free": -jnp.ones(1), "signed": -jnp.ones(1)})
    >>> point["free"].tolist(), point["signed"].tolist()
    ([-1.0], [0.0])
    """

    sets: PyTree

    def __init__(self, sets: PyTree) -> None:
        self.sets = sets
        if not self.factors:
            raise ValueError("Product needs at least one set.")
        for factor in self.factors:
            if not _is_set(factor):
                raise TypeError(f"Product takes a pytree of sets, but one leaf is {factor!r}.")

    @property
    def factors(self) -> list[AbstractSet]:
        """The sets, in the order of the pytree's leaves."""
        return jax.tree.leaves(self.sets, is_leaf=_is_set)

    @property
    def separable(self) -> bool:
        return all(factor.separable for factor in self.factors)

    def zeros(self, dtype: Any) -> PyTree:
        return self._map(lambda factor: factor.zeros(dtype))

    def is_empty(self) -> Array:
        return functools.reduce(jnp.logical_or, [factor.is_empty() for factor in self.factors])

    def project(self, x: PyTree) -> PyTree:
        return self._in_turn(lambda factor, part: factor.project(part), x)

    def residual(self, x: PyTree, force: PyTree) -> PyTree:
        return self._in_turn(lambda factor, *parts: factor.residual(*parts), x, force)

    def _prox(self, v: PyTree, step: PyTree) -> PyTree:
        steps = self._map(lambda _: step) if eqx.is_array_like(step) else step
        return self._in_turn(lambda factor, *parts: factor._prox(*parts), v, steps)

    def _times(self, factor: ArrayLike) -> "Product":
        return Product(self._map(lambda part: part._times(factor)))

    @property
    def _factorises(self) -> bool:
        return any(factor._factorises for factor in self.factors)

    def _bind(self, dtype: Any) -> "Product":
        return Product(self._map(lambda factor: factor._bind(dtype)))

    def _map(self, function: Callable[[AbstractSet], Any]) -> PyTree:
        return jax.tree.map(function, self.sets, is_leaf=_is_set)

    def _in_turn(self, function: Callable[..., Any], *points: PyTree) -> PyTree:
        structure = jax.tree.structure(self.sets, is_leaf=_is_set)
        parts = map(structure.flatten_up_to, points)
        return structure.unflatten(in_turn(function, self.factors, *parts))


def all_factors(*domains: AbstractSet) -> list[Any]:
    """The sets that these are products of, however deeply nested."""
    nested = (
        all_factors(*part.factors) if isinstance(part, Product) else [part] for part in domains
    )
    return [factor for factors in nested for factor in factors]


def is_whole_space(*domains: AbstractSet) -> bool:
    return all(isinstance(factor, Reals) for factor in all_factors(*domains))


def map_factors(function: Callable[..., Any], domain: AbstractSet, *points: PyTree) -> PyTree:
    """`function(factor, *parts)` for each of `all_factors(domain)`, in the structure of a point."""
    if isinstance(domain, Product):
        return domain._in_turn(functools.partial(map_factors, function), *points)
    return function(domain, *points)
