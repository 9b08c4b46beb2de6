"""What every set provides."""

import abc
import operator
from collections.abc import Callable, Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from .._jax import _trees
from .._jax._arrays import cast
from .._jax._loops import after

Shape = int | Sequence[int]


class AbstractSet(eqx.Module):
    """A closed convex set. A subclass defines `zeros` and `project`.

    >>> class SumsToZero(AbstractSet):
    ...     def zeros(self, dtype):
    ...         return jnp.zeros(2, dtype)
    ...     def project(self, x):
    ...         return x - x.mean()
    >>> SumsToZero().project(jnp.array([1.0, 3.0])).tolist()
    [-1.0, 1.0]
    """

    @abc.abstractmethod
    def zeros(self, dtype: Any) -> PyTree:
        """The origin of the space that the set lies in."""

    @abc.abstractmethod
    def project(self, x: PyTree) -> PyTree:
        """The nearest point of the set, with finite derivatives in `x` and in the parameters."""

    @property
    def separable(self) -> bool:
        """Whether the set bounds each entry on its own."""
        return False

    def is_empty(self) -> Array:
        """Whether the parameters leave no point in the set."""
        return jnp.asarray(False)

    def residual(self, x: PyTree, force: PyTree) -> PyTree:
        """`x - project(x - force)`, which is zero when `-force` is normal to the set at `x`.

        A penalty has its proximal map for the projection, and its subgradients for the normals.
        """
        return _trees.subtract(x, self._prox(_trees.subtract(x, force), 1.0))

    def _prox(self, v: PyTree, step: PyTree) -> PyTree:
        """The proximal map, which for a set is the projection.

        `step` is a scalar or like a point. Only a separable set may have unequal steps.
        """
        return self.project(v)

    def _times(self, factor: ArrayLike) -> Self:
        """A penalty times a scalar or, if separable, one for each entry. A set stays as it is."""
        return self

    @property
    def _factorises(self) -> bool:
        """Whether the projection may call LAPACK, and so must not run beside another such."""
        return False

    def _bind(self, dtype: Any) -> Self:
        """The set as a `Problem` keeps it: a pytree of arrays in `dtype`."""
        return cast(self, dtype)


def in_turn(
    function: Callable[..., Any], domains: Sequence[AbstractSet], *arguments: Sequence[PyTree]
) -> list[Any]:
    """`function(domain, *its_arguments)` for each set; one by one for those that factorise."""
    results, last = [], None
    for domain, first, *rest in zip(domains, *arguments, strict=True):
        results.append(function(domain, after(last, first) if domain._factorises else first, *rest))
        last = results[-1] if domain._factorises else last
    return results


def as_shape(shape: Shape, name: str) -> tuple[int, ...]:
    entries: Any = shape if isinstance(shape, Sequence) else (shape,)
    try:
        sizes = tuple(map(operator.index, entries))
    except TypeError:
        raise TypeError(f"{name} must be an integer or a tuple of them, not {shape!r}.") from None
    if any(size < 0 for size in sizes):
        raise ValueError(f"{name} must not be negative, but is {shape!r}.")
    return sizes


def as_dimension(n: int, name: str) -> int:
    try:
        dimension = operator.index(n)
    except TypeError:
        raise TypeError(f"{name} must be an integer, not {n!r}.") from None
    if dimension < 1:
        raise ValueError(f"{name} must be at least 1, but is {dimension}.")
    return dimension
