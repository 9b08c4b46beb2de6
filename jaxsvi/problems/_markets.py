"""Spatial price equilibria."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._jax._arrays import as_float
from .._problem._problem import Point, Problem
from .._problem._solution import Outcome
from .._solve._solve import solve
from ..sets import Orthant
from ..sets._set import as_shape

Price = Callable[[Array], Any]


class MarketEquilibrium(Outcome):
    """The answer of `spatial_price`. It can serve as `init` for a similar problem.

    Attributes:
        x: the shipments, with a row for each supplier and a column for each market.
        supply, demand: the row sums and the column sums of `x`.
        point: the solution of the `Problem` that was solved.
        success, result, steps, residual: as in `Solution`.

    >>> demand_price = lambda d: jnp.array([18.0, 5.0]) - d
    >>> found = spatial_price(lambda s: s + 2, demand_price, lambda x: 1 + x, (1, 2))
    >>> found.supply.round(3).tolist(), found.demand.round(3).tolist()
    ([5.0], [5.0, 0.0])
    """

    point: Point

    @property
    def x(self) -> Array:
        return self.point.x

    @property
    def supply(self) -> Array:
        return self.x.sum(axis=-1)

    @property
    def demand(self) -> Array:
        return self.x.sum(axis=-2)


def spatial_price(
    supply_price: Price,
    demand_price: Price,
    transport_cost: Price,
    shape: tuple[int, int],
    **options: Any,
) -> MarketEquilibrium:
    """Find shipments from `m` suppliers to `n` markets that leave no profit in trade.

    On each route, the supply price plus the transport cost is at least the demand price, and
    equals it if anything is shipped. A price may depend on every quantity, without symmetry.
    The shipments are differentiable in whatever the three functions close over.

    Args:
        supply_price: from the `m` supplies to their prices; monotone increasing.
        demand_price: from the `n` demands to their prices; monotone decreasing.
        transport_cost: from the `m` by `n` shipments to their unit costs; monotone increasing.
            Each of the three may also return one scalar for all.
        shape: `(m, n)`.
        **options: the keywords of `solve`.

    >>> demand_price = lambda d: jnp.array([18.0, 5.0]) - d
    >>> found = spatial_price(lambda s: s + 2, demand_price, lambda x: 1 + x, (1, 2))
    >>> found.x.round(3).tolist()
    [[5.0, 0.0]]

    Samuelson, "Spatial price equilibrium and linear programming", Amer. Econ. Rev. 42 (1952).
    """
    sizes = as_shape(shape, "shape")
    if len(sizes) != 2 or 0 in sizes:
        raise ValueError(f"shape must count the suppliers and the markets, but is {shape!r}.")
    loss = _LossOnTrade(supply_price, demand_price, transport_cost)
    found = solve(Problem(loss, Orthant(sizes)), **options)
    return MarketEquilibrium(found.result, found.steps, found.residual, found.point)


class _LossOnTrade(eqx.Module):
    """What a trader loses on one more unit along each route."""

    supply_price: Price
    demand_price: Price
    transport_cost: Price

    def __call__(self, x: Array) -> Array:
        paid = _price(self.supply_price, x.sum(axis=1), "supply_price")
        received = _price(self.demand_price, x.sum(axis=0), "demand_price")
        return paid[:, None] + _price(self.transport_cost, x, "transport_cost") - received[None, :]


def _price(function: Price, quantity: Array, name: str) -> Array:
    if not callable(function):
        raise TypeError(f"{name} must be callable, but is a {type(function).__name__}.")
    price = as_float(function(quantity), f"The value of {name}")
    if price.shape not in ((), quantity.shape):
        raise ValueError(
            f"{name} returns shape {price.shape}, but its argument has shape {quantity.shape}."
        )
    return jnp.broadcast_to(price, quantity.shape)
