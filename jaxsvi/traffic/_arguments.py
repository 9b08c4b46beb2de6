"""The arguments that `assign` and `equilibrium` share, checked."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._jax._arrays import as_float
from .._jax._traced import Traced
from ._cost import LinkCost, Links
from ._network import Network
from ._routes import Routes


def check_network(network: Any) -> None:
    if not isinstance(network, Network):
        raise TypeError(f"network must be a traffic.Network, but is a {type(network).__name__}.")


def check_routes(routes: Any, network: Network, name: str) -> Routes:
    if not isinstance(routes, Routes):
        raise TypeError(
            f"{name} must be the .routes of an assignment, but is a {type(routes).__name__}."
        )
    if routes._network_key != network._key:
        raise ValueError(f"{name} comes from a network with other links or other pairs.")
    return routes


def one_for_each(value: Any, name: str, count: int, what: str = "link") -> Array:
    """`value` as a vector of `count` entries, from that or a scalar."""
    array = as_float(value, name)
    if array.shape not in {(), (count,)}:
        raise ValueError(f"{name} has shape {array.shape}, but there are {count} {what}s.")
    return jnp.broadcast_to(array.astype(float), (count,))


def as_links(
    network: Network, toll: Any, capacity: Any, link_cost: LinkCost | None, flow_limit: Any
) -> Links:
    count = network.tail.size
    curve = network._curve
    if link_cost is not None:
        if capacity is not None:
            raise ValueError("capacity is given, but link_cost replaces the curve that uses it.")
        curve = _traced(link_cost, count)
    elif capacity is not None:
        capacity = one_for_each(capacity, "capacity", count)
        # NaN makes the solve fail, where a negative load would pass for an empty road.
        curve = curve.with_capacity(jnp.where(capacity > 0, capacity, jnp.nan))
    toll = np.zeros(count) if toll is None else toll
    flow_limit = np.full(count, np.inf) if flow_limit is None else flow_limit
    return Links(
        curve, one_for_each(toll, "toll", count), one_for_each(flow_limit, "flow_limit", count)
    )


def _traced(link_cost: Any, count: int) -> Traced:
    if not callable(link_cost):
        raise TypeError(
            f"link_cost must be a function of the link flows, but is a {type(link_cost).__name__}."
        )
    traced = Traced(link_cost, jnp.zeros(count))
    if traced.program.output.shapes != ((count,),):
        raise ValueError(f"link_cost returns {traced.program.output}, but there are {count} links.")
    return traced
