"""The arguments that `assign` and `equilibrium` share, checked."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .._jax._traced import Traced
from ._classes import Fleet, VehicleClass
from ._cost import LinkCost, Links
from ._network import Network
from ._numbers import array_module, as_numbers
from ._routes import Routes


def check_network(network: Any) -> None:
    if not isinstance(network, Network):
        raise TypeError(f"network must be a traffic.Network, but is a {type(network).__name__}.")


def check_routes(routes: Any, network: Network, fleet: Fleet, name: str) -> Routes:
    if not isinstance(routes, Routes):
        raise TypeError(
            f"{name} must be the .routes of an assignment, but is a {type(routes).__name__}."
        )
    if routes._network_key != network._key:
        raise ValueError(f"{name} comes from a network with other links or other pairs.")
    if routes._class_keys != fleet.keys:
        raise ValueError(
            f"{name} comes from an assignment with other classes, or other links allowed to them."
        )
    return routes


def one_for_each(value: Any, name: str, count: int, what: str = "link") -> Any:
    """`value` as a vector of `count` entries, from that or a scalar."""
    array = as_numbers(value, name)
    if array.shape not in {(), (count,)}:
        raise ValueError(f"{name} has shape {array.shape}, but there are {count} {what}s.")
    return array_module(array).broadcast_to(array, (count,))


def as_fleet(network: Network, classes: Any, demand: Any = None) -> Fleet:
    """The classes given, or else the network's, or else one that makes all trips."""
    classes = network.classes if classes is None else classes
    if not isinstance(classes, Sequence) or not all(isinstance(c, VehicleClass) for c in classes):
        raise TypeError("classes must be a list of traffic.VehicleClass.")
    if classes and demand is not None:
        raise ValueError("demand is given, but each of the classes has its own.")
    members = classes or [VehicleClass(network.demand if demand is None else demand)]
    count, rows = network.tail.size, []
    for index, member in enumerate(members):
        owner = f"classes[{index}]." if classes else ""
        if member.allowed is not None and member.allowed.shape != (count,):
            shape = member.allowed.shape
            raise ValueError(f"{owner}allowed has shape {shape}, but there are {count} links.")
        trips = _for_each_pair(network, member.demand, owner + "demand")
        rows.append((trips, member.pce, one_for_each(member.toll, owner + "toll", count)))
    columns = (array_module(*column).stack(column) for column in zip(*rows, strict=True))
    allowed = tuple(member.allowed for member in members)
    keys, names = tuple(c._key for c in classes), tuple(c.name for c in members)
    return Fleet(*columns, allowed=allowed, keys=keys, names=names)


def _for_each_pair(network: Network, demand: Any, name: str) -> Any:
    demand = as_numbers(demand, name)
    if demand.ndim == 2:
        zones = network.zones.size
        if demand.shape != (zones, zones):
            raise ValueError(f"{name} has shape {demand.shape}, but there are {zones} zones.")
        xp, matrix = array_module(demand, network._cells), demand.ravel()
        demand = xp.asarray(matrix)[network._cells]
        unrouted = xp.count_nonzero(matrix) > xp.count_nonzero(demand)
        if xp is jnp or unrouted:
            message = f"{name} has trips between zones that are not among the network's pairs."
            demand = eqx.error_if(jnp.asarray(demand), unrouted, message)
    return one_for_each(demand, name, network.demand.size, "pair")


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
        curve = curve.with_capacity(array_module(capacity).where(capacity > 0, capacity, np.nan))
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
