"""A generated, congested region of 2,000 zones, 40,000 links and a million pairs."""

import numpy as np

from jaxsvi import traffic


def region(side=100, zone_count=2000, destinations=500, load=0.9, seed=0):
    """A grid of two-way streets, of which every fifth is an arterial, with trips across all of it.

    Trips fall off with distance, and would fill the part `load` of all capacity if evenly spread.
    """
    rng = np.random.default_rng(seed)
    corner = np.arange(side * side).reshape(side, side)
    starts = np.append(corner[:, :-1], corner[:-1])
    ends = np.append(corner[:, 1:], corner[1:])
    street = np.where(ends - starts == 1, starts // side, starts % side)
    arterial = np.tile(street % 5 == 2, 2)
    capacity = np.where(arterial, 3000, 900) * rng.uniform(0.8, 1.2, arterial.size)

    zones = rng.choice(corner.size, zone_count, replace=False)
    others = [rng.choice(np.delete(zones, k), destinations, False) for k in range(zone_count)]
    origin, destination = np.repeat(zones, destinations), np.concatenate(others)
    blocks = np.abs(np.subtract(np.divmod(origin, side), np.divmod(destination, side))).sum(axis=0)
    demand = rng.exponential(size=blocks.size) * np.exp(-5 * blocks / side)
    return traffic.Network(
        np.append(starts, ends),
        np.append(ends, starts),
        free_flow_time=np.where(arterial, 0.6, 1.0) * rng.uniform(0.7, 1.3, arterial.size),
        capacity=capacity,
        origin=origin,
        destination=destination,
        demand=demand * load * capacity.sum() / (demand @ blocks),
    )
