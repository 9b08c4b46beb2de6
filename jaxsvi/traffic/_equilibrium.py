"""The equilibrium on fixed routes, as a pure JAX function."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from .._jax import _trees
from .._jax._arrays import as_float
from .._problem._problem import Point
from .._problem._solution import Outcome
from .._solve._solve import as_settings, as_start
from ._arguments import as_links, check_network, check_routes, one_for_each
from ._cost import LinkCost
from ._model import Loading, Split, split_trips
from ._network import Network
from ._routes import Routes


class Equilibrium(Outcome):
    """The answer of `equilibrium`.

    Attributes:
        flow: the flow on each link.
        cost: the cost of each link at that flow, `toll` included.
        limit_toll: the further toll that holds each link to its `flow_limit`; zero below it.
        pair_cost: the cost of each pair's cheapest route, both tolls included.
        x: the flow on each route. It is seldom unique, so differentiate the others.
        success, result, steps, residual: as in `Solution`.
    """

    flow: Array
    cost: Array
    limit_toll: Array
    pair_cost: Array
    x: Array

    @property
    def point(self) -> Point:
        """Route flows, link flows, and link costs with both tolls."""
        return Point(self.x, self.flow, self.cost + self.limit_toll)


def equilibrium(
    network: Network,
    routes: Routes,
    toll: ArrayLike | None = None,
    demand: ArrayLike | None = None,
    capacity: ArrayLike | None = None,
    *,
    link_cost: LinkCost | None = None,
    flow_limit: ArrayLike | None = None,
    init: Any = None,
    **options: Any,
) -> Equilibrium:
    """Wardrop's (1952) equilibrium among `routes`: no trip has a cheaper one than its own.

    It works under `jit`, `vmap` and `grad`, and is differentiable in every argument from `toll` to
    `flow_limit`. No route is added: after a large change, call `assign` again.

    Args:
        network: the network that the routes were found on, or a copy with other numbers.
        routes: the `.routes` of an assignment. The solve starts from their flows.
        toll: added to each link's cost.
        demand: in place of `network.demand`: a value for each pair, or a matrix between the zones.
        capacity: in place of `network.capacity`, in the cost curve.
        link_cost: in place of the cost curve: a monotone JAX function from all link flows to all
            link costs. It need not be symmetric, and may close over traced values.
        flow_limit: the most that each link may carry; infinite for no limit.
        init: an earlier equilibrium on the same routes, to start from.
        **options: `method`, `atol`, `rtol`, `max_steps`, `throw` and `progress`, as in `solve`.

    Example:
        >>> from jaxsvi import traffic
        >>> network = traffic.Network(
        ...     tail=[1, 1], head=[2, 2], free_flow_time=[1, 2], capacity=[1, 2], b=1, power=1,
        ...     origin=[1], destination=[2], demand=[5],
        ... )
        >>> routes = traffic.assign(network).routes
        >>> flow = lambda toll: traffic.equilibrium(network, routes, toll).flow
        >>> jax.jacobian(flow)(jnp.zeros(2)).round(4).tolist()
        [[-0.5, 0.5], [0.5, -0.5]]
    """
    check_network(network)
    check_routes(routes, network, "routes")
    links = as_links(network, toll, capacity, link_cost, flow_limit)
    demand = _as_demand(network, demand)
    route_flow, limit_toll = routes.flow, jnp.zeros_like(links.toll)
    if (start := as_start(init)) is not None:
        route_flow = one_for_each(start.x, "init.x", len(routes), "route")
        if start.y is not None and start.lam is not None:
            flow = one_for_each(start.y, "init.y", limit_toll.size)
            surplus = one_for_each(start.lam, "init.lam", flow.size) - links(flow)
            limit_toll = jnp.where(flow + surplus >= links.limit, jnp.maximum(surplus, 0), 0)
    # Under a caller's `jit` the routes are constants, and XLA would spend minutes on folding them.
    routes, demand = lax.optimization_barrier(routes), lax.optimization_barrier(demand)
    # Only the middle call is slow to compile, and it sees nothing but padded arrays.
    loading = _load(routes, demand, route_flow, limit_toll)
    split = split_trips(routes._choices.options, links, loading, as_settings(**options))
    return _spread(routes, demand, split)


def _as_demand(network: Network, demand: Any) -> Array:
    demand = as_float(network.demand if demand is None else demand, "demand")
    if demand.ndim == 2:
        zones = network.zones.size
        if demand.shape != (zones, zones):
            raise ValueError(f"demand has shape {demand.shape}, but there are {zones} zones.")
        unrouted = jnp.any(demand.ravel().at[network._cells].set(0) != 0)
        message = "demand has trips between zones that are not among the network's pairs."
        demand = eqx.error_if(demand, unrouted, message).ravel()[network._cells]
    return one_for_each(demand, "demand", network.demand.size, "pair")


@jax.jit
def _load(routes: Routes, demand: Array, route_flow: Array, limit_toll: Array) -> Loading:
    options, option, group, (link, pair) = routes._choices
    totals = jax.ops.segment_sum(demand, group, options.group_count)
    return Loading(
        # One pair's negative demand must fail the solve, whatever the others add to its group.
        totals=jnp.where(jnp.any(demand < 0), -1, totals),
        base_flow=jax.ops.segment_sum(demand[pair], link, limit_toll.size),
        option_flow=jax.ops.segment_sum(route_flow, option, options.group.size),
        limit_toll=limit_toll,
    )


@jax.jit
def _spread(routes: Routes, demand: Array, split: Split) -> Equilibrium:
    demand = _trees.frozen_unless(split.success, demand)
    options, option, group, (link, pair) = routes._choices
    chosen = jax.ops.segment_min(split.price, options.group, options.group_count)[group]
    shared = jax.ops.segment_sum((split.cost + split.limit_toll)[link], pair, demand.size)
    return Equilibrium(
        split.result,
        split.steps,
        split.residual,
        flow=split.flow,
        cost=split.cost,
        limit_toll=split.limit_toll,
        pair_cost=chosen + shared,
        x=split.share[option] * demand[routes.pair],
    )
